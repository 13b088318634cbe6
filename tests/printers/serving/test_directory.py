"""The one directory and journal of a process, and the list of printers that is made from them."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import async_to_sync
from django.core.management import call_command
from django.db import OperationalError
from django.utils import timezone

from printers.driverless import sandbox
from printers.models import DeviceStatus, Printer
from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Operation, Status
from printers.runtime.database import on_request_thread
from printers.serving import journal
from printers.serving.directory import directory
from printers.serving.listing import cups_list
from tests.support import ipp_client
from tests.support.site import WINDOWS_11

ASK = f"/printers/Front desk/.printer?createexe&{WINDOWS_11}"
GET_PRINTERS = 0x4002


@pytest.fixture
def add(add_printer, monkeypatch):
    """Adds a printer that works without a driver."""
    monkeypatch.setattr(sandbox, "why_unavailable", lambda: "")
    return lambda name, **fields: add_printer(None, name, language="postscript", **fields)


@pytest.fixture
def listed(client):
    def listed(address="127.0.0.1", **attributes):
        body = ipp_client.request(GET_PRINTERS, **attributes).encode()
        response = client.post("/", body, ipp.MEDIA_TYPE, REMOTE_ADDR=address)
        answer = ipp.decode([response.content])
        assert (answer.code, answer.request_id) == (Status.OK, 42)
        return answer.groups[1:]

    return listed


def names(groups):
    return [each.text("printer-name") for each in groups]


def test_under_plain_django_a_change_shows_at_once(printer, client):
    def state():
        body = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
        answer = client.post("/printers/Front desk", body, ipp.MEDIA_TYPE)
        return ipp.decode([answer.content]).group(GroupTag.PRINTER).text("printer-state-reasons")

    call_command("build_webpnp")
    assert (client.get(ASK).status_code, state()) == (302, "none")
    DeviceStatus.objects.create(printer=printer, state="stopped", checked_at=timezone.now())
    assert state() == "other-error"
    Printer.objects.update(allowed_networks="10.0.0.0/8")
    assert "your network" in client.get(ASK).text
    printer.delete()
    assert "no printer of this name" in client.get(ASK).text


def test_under_plain_django_a_request_asks_only_whether_something_changed(
    printer, client, monkeypatch, django_assert_num_queries
):
    call_command("build_webpnp")
    client.get(ASK)
    monkeypatch.setattr(journal, "_write", lambda lines, counts: None)
    with django_assert_num_queries(1):
        assert client.get(ASK).status_code == 302


def test_a_directory_that_is_kept_fresh_answers_with_no_query(
    printer, add, client, listed, monkeypatch, django_assert_num_queries
):
    add("Hall")
    call_command("build_webpnp")
    with on_request_thread():
        async_to_sync(directory.refresh)()
    monkeypatch.setattr(directory, "is_kept_fresh", True)
    monkeypatch.setattr(journal.journal, "note_selection", lambda line: None)
    with django_assert_num_queries(0):
        assert (client.get(ASK).status_code, names(listed())) == (302, ["Hall"])


def test_no_line_is_lost_between_threads_or_while_the_database_is_down(monkeypatch):
    written, own = [], journal.Journal()
    line = journal.LoggedRequest(timezone.now(), "", "p", "", "", "served", "")

    async def write(work, lines, counts):
        written.append((len(lines), counts.total()))
        if len(written) == 1:
            raise OperationalError

    def work(number):
        own.note_selection(line)
        if number % 100 == 0:
            asyncio.run(own.flush())

    monkeypatch.setattr(journal, "write_in_database", write)
    work(0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 2000)))
    asyncio.run(own.flush())
    assert [sum(each) for each in zip(*written[1:], strict=True)] == [2000, 2000]


def test_the_list_gives_what_is_asked_for(add, printer, listed):
    add("c", location="Étage 1")
    add("B", location="étage 1", allowed_networks="10.0.0.0/8")
    add("a")
    assert names(listed()) == ["a", "c"]
    assert names(listed("10.0.0.1")) == names(listed("10.0.0.1", limit=-1)) == ["a", "B", "c"]
    assert names(listed(limit=2)) == ["a", "c"]
    assert names(listed("10.0.0.1", first_printer_name="b", limit=1)) == ["B"]
    assert names(listed("10.0.0.1", printer_location="ÉTAGE 1")) == ["B", "c"]
    few = listed(requested_attributes=["printer-type", "printer-name", "no-such-thing"])
    assert [list(each.attributes) for each in few] == [["printer-name", "printer-type"]] * 2
    assert listed(requested_attributes="printer-description") == listed()


def test_the_list_follows_each_change(add, listed, monkeypatch):
    def told():
        (group,) = listed()
        return group.text("printer-state-reasons"), group.text("printer-make-and-model")

    hall = add("Hall")
    assert told() == ("none", "Printer")
    DeviceStatus.objects.create(printer=hall, state="off", checked_at=timezone.now())
    assert told() == ("other-error", "Printer")
    Printer.objects.update(paused=True, device_model="Laser 100")
    assert told() == ("paused", "Laser 100")
    monkeypatch.setattr(sandbox, "why_unavailable", lambda: "Install Ghostscript.")
    assert listed() == []


def test_a_list_that_was_never_read_is_not_called_empty(monkeypatch):
    monkeypatch.setattr(directory, "is_kept_fresh", True)
    monkeypatch.setattr(directory, "is_loaded", False)
    with pytest.raises(ipp.IppError, match="database is down"):
        asyncio.run(cups_list.answer(ipp_client.request(GET_PRINTERS), "", "http://a"))
