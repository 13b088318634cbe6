import html
import logging
import re
from datetime import timedelta

import pytest
from django.contrib.auth.models import Group
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from drivers.models import DriverPackage
from printers.models import Computer, DeviceStatus, Job, Printer, Selection
from printers.serving import journal
from wprn_site import environment
from wprn_site.access.groups import GROUPS
from wprn_site.server.logs import OneLineFormatter


def test_health_answers_under_any_host(db, client):
    assert client.get("/healthz", headers={"Host": "10.0.0.1"}).text == "ok\n"
    assert client.get("/printers/", headers={"Host": "10.0.0.1"}).status_code == 400


def test_metrics_need_their_token(printer, client, settings):
    assert client.get("/metrics", headers={"Authorization": "Bearer "}).status_code == 403
    settings.METRICS_TOKEN = "token"
    assert client.get("/metrics", headers={"Authorization": "Bearer wrong"}).status_code == 401
    Printer.objects.update(build_requested_at=timezone.now() - timedelta(hours=1))
    journal._write([], {("selections", "no_driver"): 3})
    text = client.get("/metrics", headers={"Authorization": "Bearer token"}).text
    samples = {
        (s.name, *s.labels.values()): s.value
        for f in text_string_to_metric_families(text)
        for s in f.samples
    }
    assert samples["wprn_selections_total", "no_driver"] == 3
    assert samples["wprn_build_backlog",] == 1
    assert samples["wprn_build_backlog_age_seconds",] >= 3600


def test_the_request_log_is_bounded(db, monkeypatch):
    monkeypatch.setattr(Selection, "KEPT", 3)
    journal._write(
        [
            journal.LoggedRequest(timezone.now(), str(n), "p", "", "", "served", "")
            for n in range(5)
        ],
        {},
    )
    assert [each.address for each in Selection.objects.all()] == ["4", "3", "2"]


def test_logins_are_throttled_by_user_and_address(admin_user, client):
    def log_in(password, address="10.0.0.1"):
        fields = {"username": admin_user.username, "password": password}
        return client.post("/admin/login/", fields, REMOTE_ADDR=address).status_code

    assert [log_in("wrong") for _ in range(5)] == [200, 200, 200, 200, 429]
    assert (log_in("password"), log_in("password", "10.0.0.2")) == (429, 302)


def test_pages_have_a_content_security_policy(db, client):
    for url in ("/printers/", "/admin/login/"):
        assert "default-src 'self'" in client.get(url)["Content-Security-Policy"]


def test_the_ready_made_groups_have_all_their_permissions(db):
    found = {g.name: {each.codename for each in g.permissions.all()} for g in Group.objects.all()}
    assert found == {name: set(codenames) for name, codenames in GROUPS.items()}


@pytest.mark.parametrize("group", GROUPS)
def test_each_group_can_open_every_page_that_it_is_shown(printer, client, django_user_model, group):
    user = django_user_model.objects.create(username="staff", is_staff=True)
    user.groups.add(Group.objects.get(name=group))
    client.force_login(user)
    urls, skipped = ["/admin/"], ("logout", "bundle", "publishing")
    for url in urls:
        response = client.get(url)
        assert response.status_code == 200, url
        links = re.findall(r'href="(/admin/[^"?]*)', response.text)
        urls += [
            each
            for each in dict.fromkeys(links)
            if each not in urls and not any(s in each for s in skipped)
        ]
    own = "usage/" if group == "Usage viewers" else f"printer/{printer.pk}/change/"
    assert f"/admin/printers/{own}" in urls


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


def test_a_log_record_is_one_line():
    record = logging.makeLogRecord(
        {"msg": "a\nb\x1b", "exc_info": (ValueError, ValueError("x\ny"), None)}
    )
    assert OneLineFormatter().format(record).endswith(r"a\nb\x1b\nValueError: x\ny")


def test_a_secret_can_come_from_a_file(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("s3cret\n")
    monkeypatch.setenv("WPRN_METRICS_TOKEN_FILE", str(tmp_path / "secret"))
    assert environment.read("WPRN_METRICS_TOKEN", str) == "s3cret"


def test_base_urls_are_normalised():
    assert environment.base_urls(" HTTP://A:80/, https://[::1]:8443,http://a") == [
        "http://a",
        "https://[::1]:8443",
    ]
