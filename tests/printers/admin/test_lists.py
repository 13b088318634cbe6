"""The admin's lists: what their rows say, their filters, and the states that update themselves."""

import re
from datetime import timedelta

import pytest
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from django.utils.html import strip_tags

from printers.models import (
    AlertRecipient,
    Assignment,
    BuildState,
    Computer,
    DeviceStatus,
    Installation,
    Job,
    Printer,
    Selection,
    SettingsProfile,
)
from tests.support.admin_lists import LISTS
from tests.support.parsers import BIN

PRINTERS, JOBS = "/admin/printers/printer/", "/admin/printers/job/"


def report(printer, state="ready", **fields):
    DeviceStatus.objects.create(printer=printer, state=state, checked_at=timezone.now(), **fields)


def cells(page, column):
    found = re.findall(rf'<td class="field-{column}">(.*?)</td>', page.text, re.DOTALL)
    return [strip_tags(each.replace("<br>", ". ")) for each in found]


def names(client, query):
    return [each.name for each in client.get(f"{PRINTERS}?{query}").context["cl"].result_list]


def test_a_printers_row_names_each_state_and_its_emptiest_supply(
    trusted_driver, add_printer, admin_client
):
    driver = trusted_driver
    report(add_printer(driver, "a"), supplies=[["Black", 80], ["Cyan", 45]])
    report(add_printer(driver, "b", paused=True), "off", supplies=[["Black", 3]], is_low=True)
    report(add_printer(None, "c"))
    Printer.objects.filter(name="a").update(build_state="ready")
    Printer.objects.filter(name="b").update(build_state="failed", build_error="No room")
    page = admin_client.get(PRINTERS)
    assert cells(page, "state") == [
        "Ready",
        "Paused. Not answering. Not set up for printing. Driver: Failed. No room",
        "Not set up for printing",
    ]
    assert cells(page, "supplies") == ["OK. Cyan 45%", "Low. Black 3%", "Not reported"]
    tones = re.findall(r'"verdict (\w+)">(?:Ready|Paused|Not )', page.text)
    assert tones == ["good", "warning", "bad", "bad", "bad"]


@pytest.mark.parametrize(
    "query",
    ["state=ready", "build_state__exact=ready"],
)
def test_ready_filters_leave_out_a_printer_that_is_not_set_up(
    driver, add_printer, admin_client, query
):
    report(add_printer(driver, "works"))
    report(useless := add_printer(None, "useless"))
    Printer.objects.update(build_state="ready")
    assert names(admin_client, query) == ["works"]
    assert names(admin_client, "state=not_set_up") == ["useless"]
    assert "<h3>Not set up" in admin_client.get(f"{PRINTERS}{useless.pk}/change/").text


def test_the_lists_filters_narrow_them(driver, add_printer, admin_client):
    report(add_printer(driver, "a", paused=True), "off", is_low=True)
    report(add_printer(driver, "b"))
    Printer.objects.filter(name="a").update(build_state="failed")
    for query in (
        "build_state__exact=failed",
        "device=off",
        "status__is_low__exact=1",
        "paused__exact=1",
    ):
        assert names(admin_client, query) == ["a"]
    page = admin_client.get(f"{PRINTERS}?_facets=True").text
    assert ("By supplies" in page, "Low (1)" in page, "OK or unknown (1)" in page) == (True,) * 3
    for name, windows, processor in (("a", "10.0", "amd64"), ("b", "6.1", "x86")):
        Selection.objects.create(
            time=timezone.now(), printer_name=name, windows=windows, architecture=processor
        )
    for query in ("windows=10.0", "architecture=amd64", "printer_name=a"):
        page = admin_client.get(f"/admin/printers/selection/?{query}")
        assert cells(page, "requested_printer") == ["a"]
        assert "x64" in cells(page, "pc")[0]


def test_no_list_makes_a_query_for_each_row(driver, add_printer, admin_client):
    def add_rows(name):
        now = timezone.now()
        profile = SettingsProfile.objects.create(name=name, driver=driver, bin_file=BIN.encode())
        report(printer := add_printer(driver, name, profile=profile))
        report(add_printer(None, f"{name} driverless"))
        printer.registry_values.create(name="a", value="b")
        Job.objects.create(printer=printer, stage="waiting")
        computer = Computer.objects.create(name_key=name, seen_at=now, has_errors=True)
        Installation.objects.create(computer=computer, printer=printer, error="No")
        Assignment.objects.create(printer=printer, kind="everyone", is_default=True)
        Selection.objects.create(time=now, printer=printer, outcome="served")
        AlertRecipient.objects.create(name=name)

    def queries(url):
        with CaptureQueriesContext(connection) as captured:
            assert admin_client.get(url).status_code == 200
        return len(captured)

    urls = [f"/admin/printers/{name}/" for name in LISTS]
    urls += [f"{PRINTERS}?state=ready", f"{PRINTERS}states/?keys=1,2,3,4,5,6"]
    add_rows("a")
    few = {url: queries(url) for url in urls}
    add_rows("b")
    add_rows("c")
    assert {url: queries(url) for url in urls} == few


def test_a_driver_download_is_refreshed_until_it_is_ready(
    trusted_driver, add_printer, admin_client, served
):
    report(printer := add_printer(trusted_driver))
    pages = [PRINTERS, f"{PRINTERS}{printer.pk}/change/"]
    parts = [f"{PRINTERS}states/?keys={printer.pk},junk,", f"{PRINTERS}{printer.pk}/state/"]
    for url in pages + parts:
        text = admin_client.get(url).text
        assert ("data-refresh" in text, f"{BuildState.QUEUED.label}</span>" in text) == (True, True)
        assert ("refresh.js" in text) == (url in pages)
    served(printer)
    for url in pages + parts:
        text = admin_client.get(url).text
        assert ("data-refresh" in text, "Ready</span>" in text) == (False, True)


def test_a_job_is_refreshed_until_it_ends(printer, client, staff, served):
    report(printer)
    served(printer)
    job = Job.objects.create(printer=printer, stage="waiting")
    urls = [JOBS, f"{JOBS}states/?keys={job.pk}", f"{PRINTERS}{printer.pk}/state/"]
    for group, has_buttons in (("Driver publishers", False), ("Printer operators", True)):
        staff(group)
        for url in urls:
            text = client.get(url).text
            assert ("data-refresh" in text, "Cancel job" in text) == (True, has_buttons)
    Job.objects.update(stage="printed")
    assert not any("data-refresh" in client.get(url).text for url in urls)


def test_refreshing_needs_the_permission_to_view(printer, client, staff):
    staff("Usage viewers")
    for url in (f"{PRINTERS}states/", f"{PRINTERS}{printer.pk}/state/", f"{JOBS}states/"):
        assert client.get(url, {"keys": printer.pk}).status_code == 403


def test_a_driver_that_windows_refuses_is_never_shown_as_ready(printer, admin_client, capsys):
    report(printer)
    Printer.objects.update(build_state="ready")
    refused = '"verdict bad">Driver: Windows refuses it'
    assert refused in admin_client.get(PRINTERS).text
    assert refused in admin_client.get(f"{PRINTERS}states/?keys={printer.pk}").text
    assert "Windows refuses it" in admin_client.get(f"{PRINTERS}{printer.pk}/change/").text
    assert "Printers whose driver may not install on PCs: 1" in admin_client.get("/admin/").text
    call_command("add_printer", "new", driver=printer.driver.name, device_uri=printer.device_uri)
    assert "Warning: Not all PCs can install" in capsys.readouterr().out


def test_stuck_jobs_show_although_the_device_says_that_it_is_ready(printer, admin_client):
    report(printer)
    job = Job.objects.create(printer=printer, stage="waiting", queued_at=timezone.now())
    pages = [PRINTERS, f"{PRINTERS}{printer.pk}/change/", "/printers/", printer.lasting_page]

    def says_stuck():
        texts = (admin_client.get(url, follow=True).text for url in pages)
        return {bool(re.search("Jobs are stuck</(span|h3)>", text)) for text in texts}

    def is_listed(state, urls=(PRINTERS, "/printers/")):
        return {printer.name in admin_client.get(url, {"state": state}).text for url in urls}

    assert (says_stuck(), is_listed("ready")) == ({False}, {True})
    assert is_listed("stuck", [PRINTERS]) == is_listed("trouble", ["/printers/"]) == {False}
    Job.objects.update(queued_at=job.queued_at - timedelta(hours=3))
    assert (says_stuck(), is_listed("ready")) == ({True}, {False})
    assert is_listed("stuck", [PRINTERS]) == is_listed("trouble", ["/printers/"]) == {True}
    assert "Printers whose jobs are stuck: 1" in admin_client.get("/admin/").text


def test_a_low_supply_is_named_even_if_its_level_is_unknown(printer, admin_client):
    supplies = [["Black", None], ["Cyan", 80]]
    report(printer, supplies=supplies, reasons=["toner-empty-error"], is_low=True)
    assert cells(admin_client.get(PRINTERS), "supplies") == ["Low. Out of toner"]


def test_a_new_printer_is_refreshed_until_its_device_has_answered(add_printer, admin_client):
    printer = add_printer(None)
    assert "data-refresh" in admin_client.get(PRINTERS).text
    report(printer)
    assert "data-refresh" not in admin_client.get(PRINTERS).text


def test_a_jobs_button_after_the_login_has_expired(queue, printer, client, admin_user):
    job = queue.add(printer)
    login = client.post(f"/admin/printers/job/{job.pk}/act/", {"do": "cancel"}).url
    client.force_login(admin_user)
    page = client.get(login.partition("next=")[2] + "?do=cancel", follow=True)
    assert f"Nothing was done to job {job.pk}" in page.text
    assert [each.stage for each in page.context["cl"].result_list] == ["waiting"]
