"""Every interface gives the same answer to "Can this printer print?"."""

import re
from collections import Counter
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from knox.models import AuthToken

from printers import status
from printers.alerts.dispatching import Dispatcher
from printers.alerts.faults import present_faults
from printers.driverless import sandbox
from printers.driverless.setup import Setup
from printers.models import DeviceStatus, Job, Printer
from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Operation
from printers.runtime.database import on_request_thread
from printers.serving.details import DetailsCache
from printers.status import State
from tests.support import ipp_client

ADMIN = "/admin/printers/printer/"
IDLE, PROCESSING, STOPPED = 3, 4, 5
JAM = {"device": "stopped", "reasons": ["media-jam-error"]}
OFF = {"device": "off", "reasons": ["offline-report"]}
LONG_WAIT = {"job": "waiting", "waited": 30}
PIN_JOB = {"job": "at_device", "waited": 900, "is_held": True}

# The facts; the state; the IPP reasons; the state in IPP 1.0; and the kinds of alert.
TABLE = {
    "ready": ({}, "ready", ["none"], IDLE, []),
    "a new job": ({"job": "waiting"}, "ready", ["none"], IDLE, []),
    "a PIN job": (PIN_JOB, "ready", ["none"], IDLE, []),
    "low": ({"reasons": ["toner-low-warning"]}, "ready", ["toner-low-warning"], IDLE, []),
    "printing": ({"device": "printing", **LONG_WAIT}, "printing", ["none"], PROCESSING, []),
    "never heard": ({"device": None}, "unknown", ["none"], IDLE, []),
    "once ready": ({"age": 11}, "unknown", ["none"], IDLE, []),
    "once jammed": (JAM | {"age": 11}, "unknown", ["none"], IDLE, []),
    "jammed": (JAM | LONG_WAIT, "stopped", ["media-jam-error"], STOPPED, ["jam"]),
    "stopped": ({"device": "stopped"}, "stopped", ["other-error"], STOPPED, ["stopped"]),
    "off": (OFF | LONG_WAIT, "off", ["offline-report"], STOPPED, ["off"]),
    "stuck": (LONG_WAIT, "stuck", ["other-warning"], STOPPED, ["stuck"]),
    "stuck, unheard": (LONG_WAIT | {"age": 11}, "stuck", ["other-warning"], STOPPED, ["stuck"]),
    "no driver": ({"driver": None}, "not_set_up", ["other-warning"], STOPPED, ["stopped"]),
    "no driver, off": (
        OFF | {"driver": None},
        "off",
        ["offline-report"],
        STOPPED,
        ["stopped", "off"],
    ),
    "paused": ({"paused": True}, "paused", ["paused"], STOPPED, []),
    "paused, jammed": (JAM | {"paused": True}, "paused", ["paused"], STOPPED, ["jam"]),
    "both switches": ({"paused": True, "holds_jobs": True}, "paused", ["paused"], STOPPED, []),
    "holding": (LONG_WAIT | {"holds_jobs": True}, "holding", ["none"], IDLE, []),
    "holding, off": (OFF | {"holds_jobs": True}, "holding", ["offline-report"], IDLE, ["off"]),
}


def arrange(printer, device="ready", reasons=(), age=0, job="", waited=0, is_held=False, **fields):
    now = timezone.now()
    Printer.objects.filter(pk=printer.pk).update(**fields)
    if device:
        checked_at = now - timedelta(minutes=age)
        DeviceStatus.objects.create(
            printer=printer, state=device, reasons=list(reasons), checked_at=checked_at
        )
    if job:
        queued_at = now - timedelta(minutes=waited)
        Job.objects.create(
            printer=printer, stage=job, document="d", queued_at=queued_at, is_held=is_held
        )


def described(client, printer, version=(2, 0)):
    request = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES, version=version).encode()
    answer = client.post(f"/printers/{printer.name}", request, ipp.MEDIA_TYPE)
    return ipp.decode([answer.content]).group(GroupTag.PRINTER)


def test_the_table_has_every_state():
    assert {row[1] for row in TABLE.values()} == set(State.values)


@pytest.mark.parametrize("case", TABLE)
def test_every_interface_agrees(case, printer, admin_client, admin_user, settings):
    facts, expected, reasons, point_and_print_state, alerts = TABLE[case]
    state, get = State(expected), admin_client.get
    arrange(printer, **facts)

    assert f">{state.label}</h3>" in get(f"{ADMIN}{printer.pk}/change/").text
    listed = get(ADMIN, {"state": state}).text
    assert re.search(r'"verdict (\w+)">([^<]*)', listed).groups() == (state.tone, state.label)
    assert re.findall(r'printer/\?state=(\w+)"[^>]*>\s*<\w+>1<', get("/admin/").text) == [state]

    shown = f'{state.tone}">{state.label}<'
    assert shown in get(printer.get_absolute_url()).text
    for choice, tone in {"ready": "good", "trouble": "bad", "paused": "warning"}.items():
        assert (shown in get("/printers/", {"state": choice}).text) == (state.tone == tone)

    token = {"HTTP_AUTHORIZATION": f"Bearer {AuthToken.objects.create(admin_user)[1]}"}
    (row,) = get("/api/v1/printers/", {"state": state}, **token).json()["results"]
    assert (row["state"], row["jobs_stuck"]) == (state, state == State.STUCK)
    if state != State.READY:
        assert not get("/api/v1/printers/", {"state": "ready"}, **token).json()["results"]

    settings.METRICS_TOKEN = "t"
    metrics = get("/metrics", HTTP_AUTHORIZATION="Bearer t").text
    assert re.findall(r'wprn_printer_states{state="(\w+)"} 1', metrics) == [state]

    # Android sends nothing until the state is idle.
    told = described(admin_client, printer)
    assert told.number("printer-state") == (STOPPED if state == State.PAUSED else IDLE)
    assert told.texts("printer-state-reasons") == reasons
    assert told.text("printer-state-message") or state.tone in ("good", "neutral")
    assert described(admin_client, printer, (1, 0)).number("printer-state") == point_and_print_state

    assert [fault.kind for fault in present_faults()] == alerts


def test_a_fault_is_told_beside_a_pause(printer):
    arrange(printer, **JAM, paused=True, driver=None)
    found = status.status_of(Printer.objects.get())
    assert found.states == (State.PAUSED, State.STOPPED, State.NOT_SET_UP)
    assert found.report == (
        "This printer is not set up for printing. The device needs attention: Paper jam."
    )
    assert found.detail.startswith(f"{found.report} Choose a working driver")


@pytest.mark.parametrize("missing", ["", "Install it."])
def test_the_quick_search_for_printers_that_need_a_driver_is_exact(db, monkeypatch, missing):
    monkeypatch.setattr(sandbox, "why_unavailable", lambda: missing)
    kinds = [
        {"device_uri": uri, "language": language, "device_traits": traits}
        for uri in ("127.0.0.1", "127.0.0.1:631", "lpd://127.0.0.1/q", "ipps://127.0.0.1/p")
        for language in ("", "postscript", "pdf")
        for traits in ({}, {"formats": ["application/pdf"]}, {"formats": ["text/plain"]})
    ]
    Printer.objects.bulk_create(Printer(name=f"p{n}", **each) for n, each in enumerate(kinds))
    expected = {each.pk for each in Printer.objects.all() if Setup.of(each).needs_driver}
    assert 0 < len(expected) < len(kinds)
    assert set(status.needing_a_driver(Printer.objects.all())) == expected


def test_the_history_has_stuck_jobs_and_a_missing_driver(printer):
    arrange(printer, **LONG_WAIT)
    dispatcher = Dispatcher()
    dispatcher.step()
    dispatcher.step()
    Job.objects.all().delete()
    dispatcher.step()
    Printer.objects.update(driver=None)
    assert [each.state for each in printer.events.all()] == ["not_set_up", "ready", "stuck"]


def test_releasing_old_jobs_is_no_event_of_stuck_jobs(printer):
    arrange(printer, **LONG_WAIT, holds_jobs=True)
    Printer.objects.update(holds_jobs=False)
    assert [each.state for each in printer.events.all()] == ["ready", "holding"]


def test_an_empty_toner_is_named_once():
    reasons = ["marker-supply-empty-error", "marker-supply-low-warning"]
    heard = DeviceStatus(reasons=reasons, supplies=[["Black Toner", 0], ["Cyan Toner", 40]])
    assert heard.in_words == "Out of black toner"


def test_a_web_process_learns_of_stuck_jobs_without_a_query_for_each_request(
    printer, django_assert_num_queries
):
    def run(work, *arguments):
        with on_request_thread():
            return async_to_sync(work)(*arguments)

    cache = DetailsCache()
    assert run(cache.get, printer.pk, printer.driver_id).causes == ()
    arrange(printer, **LONG_WAIT)
    for _ in range(2):
        run(cache._refresh)
        with django_assert_num_queries(0):
            assert run(cache.get, printer.pk, printer.driver_id).causes == (State.STUCK,)


def test_the_first_page_asks_nothing_twice(printer, admin_client):
    arrange(printer, **LONG_WAIT, driver=None)
    with CaptureQueriesContext(connection) as captured:
        assert "Jobs are stuck" in admin_client.get("/admin/").text
    # The same question may be put with a slightly later time.
    asked = Counter(re.sub(r"\d\d:\d\d:[\d.]+", "", each["sql"]) for each in captured)
    assert [sql for sql, count in asked.items() if count > 1 and "COUNT(" in sql] == []
