import html
import re
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from drivers.models import DriverPackage
from printers.models import Computer, DeviceStatus, Job, Printer


def test_the_first_page_names_what_needs_attention(printer, upload, admin_client, settings):
    settings.BASE_URLS = ["http://localhost:8631"]
    upload(version="2.0")
    Printer.objects.update(build_state="failed", build_error="The disk is full.")
    page = admin_client.get("/admin/").text
    for said in (
        "cannot reach http://localhost:8631",
        "The disk is full.",
        "waiting for approval: 1",
        "with warnings: 2",
    ):
        assert said in page


def set_device(printer, state, hours_ago=0):
    checked_at = timezone.now() - timedelta(hours=hours_ago)
    DeviceStatus.objects.update_or_create(
        printer=printer, defaults={"state": state, "checked_at": checked_at}
    )


@pytest.fixture
def healthy(trusted_driver, add_printer, served, settings, monkeypatch):
    """A printer that is ready, on a server on which nothing needs attention."""
    monkeypatch.setattr("drivers.archives.programs.missing", dict)
    settings.BASE_URLS = ["http://testserver"]
    served(printer := add_printer(trusted_driver))
    DriverPackage.objects.update(reviewed=True)
    set_device(printer, "ready")
    return printer


def add_job(printer, stage, minutes_ago=0):
    queued_at = timezone.now() - timedelta(minutes=minutes_ago)
    return Job.objects.create(printer=printer, stage=stage, document="d", queued_at=queued_at)


@pytest.mark.parametrize(
    ("change", "tone", "words"),
    [
        (lambda p: None, "good", "Everything is printing"),
        (lambda p: add_job(p, "sending"), "good", "Everything is printing"),
        (lambda p: set_device(p, "off"), "bad", "1 of 1 printer cannot print"),
        (lambda p: set_device(p, "stopped"), "bad", "cannot print"),
        (lambda p: Printer.objects.update(driver=None), "bad", "cannot print"),
        (lambda p: add_job(p, "in_doubt"), "bad", "1 job failed or may not have printed"),
        (lambda p: Printer.objects.update(build_state="failed"), "bad", "This server cannot"),
        (lambda p: add_job(p, "waiting", minutes_ago=180), "bad", "Jobs are stuck on 1 printer"),
        (lambda p: Printer.objects.update(paused=True), "warning", "is paused"),
        (lambda p: Printer.objects.update(holds_jobs=True), "warning", "holding jobs"),
        (lambda p: add_job(p, "sending", minutes_ago=11), "bad", "Jobs are stuck"),
        (lambda p: DriverPackage.objects.update(trust_publisher=False), "warning", "1 thing needs"),
        (lambda p: DeviceStatus.objects.all().delete(), "neutral", "has no status"),
        (lambda p: set_device(p, "ready", hours_ago=48), "neutral", "has no status"),
        (lambda p: p.delete(), "neutral", "no printers yet"),
    ],
)
def test_the_first_page_is_green_only_if_all_is_well(healthy, admin_client, change, tone, words):
    change(healthy)
    page = admin_client.get("/admin/").text
    shown = re.search(r'"answer tone-(\w+)">\s*<h2 id="answer">(.*?)<', page)
    assert (shown[1], words in shown[2]) == (tone, True), shown[2]
    assert ('"tone-good"' in page) <= (tone != "neutral" and not re.search("cannot p|stuck", words))
    is_guide_first = page.index("Set up your first printer") < shown.start()
    assert is_guide_first == (not Printer.objects.exists())


@pytest.mark.parametrize(
    ("rights", "headings"),
    [
        (["Usage viewers"], []),
        (["view_printer"], ["Printers"]),
        (["view_job", "view_computer"], ["Jobs", "PCs"]),
    ],
)
def test_the_first_page_counts_only_what_the_user_may_view(
    healthy, client, staff, rights, headings
):
    Computer.objects.create(seen_at=timezone.now())
    staff(*rights)
    shown = client.get("/admin/").context
    assert [heading for heading, _ in shown["counts"]] == headings
    assert shown["summary"].tone == "neutral"


def test_each_count_links_to_a_list_of_that_many_rows(healthy, add_printer, upload, admin_client):
    def grow(round):
        for state in ("ready", "printing", "off", "stopped", "unknown"):
            for switch in ("muted", "paused", "holds_jobs"):
                name = f"{state} {switch} {round}"
                set_device(add_printer(healthy.driver, name, **{switch: True}), state)
        add_printer(healthy.driver, f"never asked {round}")
        add_printer(None, f"driverless {round}")
        for stage, minutes_ago in (("sending", 0), ("sending", 11), ("failed", 0)):
            add_job(healthy, stage, minutes_ago)
        for days, has_errors in ((0, False), (0, True), (8, False)):
            seen_at = timezone.now() - timedelta(days=days)
            name = f"{round} {days} {has_errors}"
            Computer.objects.create(
                name=name, name_key=name, seen_at=seen_at, has_errors=has_errors
            )
        upload(version=f"2.{round}")
        with CaptureQueriesContext(connection) as queries:
            return admin_client.get("/admin/").text, len(queries)

    admin_client.get("/admin/")  # The first request also fills caches.
    (_, few), (page, many) = grow(1), grow(2)
    assert few == many
    tiles = re.findall(r'href="([^"]+)"><b>(\d+)</b>', page)
    notices = re.findall(r'<h3><a href="([^"]+)">[^<]*: (\d+)</a>', page)
    assert (len(tiles), len(notices) >= 10) == (9 + 2 + 3 + 1, True)
    for url, count in tiles + notices:
        assert admin_client.get(html.unescape(url)).context["cl"].result_count == int(count), url


def test_the_headline_counts_every_printer_that_is_red(healthy, add_printer, admin_client):
    add_job(healthy, "waiting", minutes_ago=180)
    add_printer(None, "no driver")
    page = admin_client.get("/admin/").text
    assert "2 of 2 printers cannot print" in page
    assert "Printers that are not set up for printing: 1" in page
