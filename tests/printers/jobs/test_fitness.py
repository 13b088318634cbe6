"""May this job go to this device? Every route to a device gives the same answer."""

import io
import time

import pytest
from asgiref.sync import async_to_sync
from django.core.management import CommandError, call_command
from knox.models import AuthToken

from printers import status
from printers.devices import observing, recognizing, statuses, vetting
from printers.devices.device import Device
from printers.devices.polling import DevicePoller
from printers.jobs import help_desk, store
from printers.jobs.states import Event
from printers.models import Job, OutputDevice, Printer
from printers.protocol.documents.formats import PDF, POSTSCRIPT
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, Operation, Status, Tag
from printers.protocol.ipp.requests import respond
from printers.protocol.ipp.structures import number_range
from printers.runtime.database import on_request_thread
from tests.support import documents, pages
from tests.support.queue import after
from tests.support.strict_devices import OldIppDevice, RawDevice

PRINT = Operation.PRINT_JOB
CAN_HOLD = {
    "job-password-supported": values(Tag.INTEGER, 4),
    "job-hold-until-supported": values(Tag.KEYWORD, "no-hold", "indefinite"),
}


def options(**given):
    tags = {int: Tag.INTEGER, str: Tag.KEYWORD, bytes: Tag.OCTETS}
    own = {name.replace("_", "-"): values(tags[type(each)], each) for name, each in given.items()}
    return {"groups": [Group(GroupTag.JOB, own)]}


HOLDS = [
    {"job_password": b"1234"},
    {"job_hold_until": "indefinite"},
    options(job_password=b"1234"),
    options(job_hold_until="indefinite"),
]
every_hold = pytest.mark.parametrize("hold", HOLDS, ids=["pin", "hold", "job's pin", "job's hold"])


def poll(printer):
    device = Device.of(Printer.objects.get(pk=printer.pk))
    observe = observing.observe_snmp if device.uri.is_raw else observing.observe_ipp
    statuses.record([(device, async_to_sync(observe)(device))])
    return status.status_of(Printer.objects.get(pk=printer.pk))


@every_hold
@pytest.mark.parametrize("kind", [RawDevice, OldIppDevice])
def test_a_hold_that_the_device_cannot_keep_is_refused(queue, connect, kind, hold):
    with kind() as device:
        printer = connect(device)
        if kind is OldIppDevice:
            poll(printer)
    for operation in (Operation.VALIDATE_JOB, Operation.CREATE_JOB, PRINT):
        answer = queue.call(printer, operation, b"Salaries", **hold)
        assert answer.code == Status.ATTRIBUTES_NOT_SUPPORTED
        assert "would print at once" in answer.operation_group.text("status-message")
    opened = {"job_id": queue.add(printer, b"", Operation.CREATE_JOB).pk, "last_document": True}
    answer = queue.call(printer, Operation.SEND_DOCUMENT, b"Salaries", **opened, **hold)
    assert (answer.code, queue.documents()) == (Status.ATTRIBUTES_NOT_SUPPORTED, [])


def test_no_hold_and_an_empty_pin_are_no_holds(queue, printer):
    assert queue.add(printer, job_password=b"", **options(job_hold_until="no-hold"))


@every_hold
def test_a_hold_reaches_a_device_that_keeps_it_and_moves_to_no_other(queue, connect, hold):
    with OldIppDevice() as device, OldIppDevice() as plain:
        device.described |= CAN_HOLD
        printer, others = connect(device), [connect(plain), connect(RawDevice())]
        poll(printer), poll(others[0])
        job = queue.add(printer, **hold)
        for other in others:
            with pytest.raises(help_desk.JobError, match="would print at once"):
                help_desk.move(job, other)
        queue.run()
    (sent,) = [each for each in device.requests if each.code == PRINT]
    found = (
        sent.operation_group.text("job-password"),
        sent.group(GroupTag.JOB).text("job-hold-until"),
    )
    assert found in (("1234", ""), ("", "indefinite"))


def test_a_pin_that_is_too_long_for_the_device_is_refused(queue, connect):
    with OldIppDevice() as device:
        device.described |= CAN_HOLD
        poll(printer := connect(device))
    assert queue.call(printer, PRINT, b"x", job_password=b"12345").code == 0x040B


@pytest.mark.parametrize("change", ["never polled", "feature turned off", "new address"])
def test_a_hold_is_checked_with_the_device_just_before_the_job_is_sent(queue, connect, change):
    with OldIppDevice() as device, RawDevice() as raw:
        printer = connect(device)
        if change != "never polled":
            device.described |= CAN_HOLD
            poll(printer)
        queue.add(printer, job_password=b"1234")
        device.described = {}
        if change == "new address":
            Printer.objects.update(device_uri=raw.uri)
        queue.run()
    assert (queue.stages(), device.offers, raw.offers) == (["failed"], 0, 0)
    assert len(queue.documents()) == 1


@pytest.mark.parametrize(
    ("changed", "stage"),
    [(["driver"], "printed"), (["device_uri"], "printed"), (["device_uri", "driver"], "failed")],
)
def test_a_drivers_job_goes_to_no_other_model(queue, connect, upload, changed, stage):
    with RawDevice() as old, RawDevice() as new:
        job = queue.add(connect(old))
        driver = upload(model="Other", version="2.0").versions.get().driver
        for name in changed:
            Printer.objects.update(**{name: {"driver": driver, "device_uri": new.uri}[name]})
        queue.run()
    assert (queue.stages(), len(old.printed + new.printed)) == ([stage], stage == "printed")
    if stage == "failed":
        with pytest.raises(help_desk.JobError, match="same driver"):
            help_desk.reprint(job)


def test_a_pdf_is_not_passed_on_after_its_printers_language_is_cleared(queue, connect):
    with RawDevice() as device:
        queue.add(connect(device, language="postscript"), pages.drawing(1), document_format=PDF)
        Printer.objects.update(language="")
        queue.run()
    assert ("not known to print" in queue.told()[0], device.offers) == (True, 0)


@pytest.mark.parametrize("declared", [POSTSCRIPT, "application/octet-stream"])
def test_the_copies_that_we_offer_are_made(queue, connect, declared):
    document = documents.postscript(2)
    with RawDevice() as device:
        printer = connect(device, language="postscript")
        answer = queue.call(printer, PRINT, document, document_format=declared, **options(copies=3))
        queue.run()
    assert (answer.code, device.printed, Job.objects.get().pages) == (0, [document * 3], 6)


@pytest.mark.parametrize(("most", "repeats", "asked"), [(1, 3, None), (99, 1, 3)])
def test_an_ipp_device_makes_its_own_copies_if_it_can(queue, connect, most, repeats, asked):
    with OldIppDevice() as device:
        device.described["copies-supported"] = number_range(1, most)
        device.described["document-format-supported"] = values(Tag.MEDIA_TYPE, POSTSCRIPT)
        poll(printer := connect(device))
        queue.add(printer, b"%!PS\n", document_format=POSTSCRIPT, **options(copies=3))
        queue.run()
    (sent,) = [each for each in device.requests if each.code == PRINT]
    assert (device.printed, sent.group(GroupTag.JOB).number("copies")) == (
        [b"%!PS\n" * repeats],
        asked,
    )


def test_copies_are_never_rounded_down(queue, connect):
    with RawDevice() as device:
        printer = connect(device, language="postscript")
        send = lambda copies: queue.call(printer, PRINT, b"%!PS\n", **options(copies=copies)).code
        assert [send(10_000), send(1000)] == [Status.ATTRIBUTES_NOT_SUPPORTED, Status.OK]
        queue.run()
    assert device.printed == [b"%!PS\n" * 1000]


def named(uuid):
    return {
        "printer-state": values(Tag.ENUM, 3),
        "printer-uuid": values(Tag.URI, f"urn:uuid:{uuid}"),
    }


@pytest.fixture(params=["button", "command", "api"])
def confirm(request, client, staff):
    token = AuthToken.objects.create(staff("Printer operators"))[1]

    def confirm(printer):
        """Return whether there was a new device to confirm."""
        if request.param == "button":
            page = f"/admin/printers/printer/{printer.pk}"
            has_button = 'name="confirm_device"' in client.get(f"{page}/change/").text
            client.post(f"{page}/help-desk/", {"confirm_device": ""})
            return has_button
        if request.param == "api":
            path = f"/api/v1/printers/{printer.pk}/confirm_device/"
            return (
                client.post(path, headers={"Authorization": f"Bearer {token}"}).status_code == 200
            )
        try:
            call_command("confirm_device", printer.name, stdout=io.StringIO())
        except CommandError:
            return False
        return True

    return confirm


def test_another_device_at_the_address_gets_no_job_until_staff_confirm(queue, connect, confirm):
    with OldIppDevice() as device:
        device.described = named("first")
        queue.add(printer := connect(device), b"before")
        queue.run()
        assert not confirm(printer)
        device.described = named("second")
        queue.add(printer, b"after")

        def look():
            assert (device.printed, poll(printer).state) == ([b"before"], "stopped")
            assert "UUID second, and the known one has the UUID first" in poll(printer).problem
            assert confirm(printer)

        queue.run(queue.says("must confirm"), after(0.3), look, queue.is_done)
        assert (device.printed, poll(printer).state) == ([b"before", b"after"], "ready")


@pytest.mark.parametrize("stranger", [named("second"), {"printer-state": values(Tag.ENUM, 3)}])
def test_jobs_go_on_by_themselves_when_the_known_device_is_back(queue, connect, stranger):
    with OldIppDevice() as device:
        device.described = named("first")
        poll(printer := connect(device))
        device.described = stranger
        queue.add(printer)
        back = lambda: vars(device).update(described=named("first"))
        queue.run(queue.says("must confirm"), back, queue.is_done)
    assert queue.stages() == ["printed"]


def test_a_new_uuid_with_the_same_serial_number_is_the_same_device(connect):
    with OldIppDevice() as device:
        printer = connect(device)
        for uuid in ("first", "second"):
            device.described = named(uuid) | {"printer-device-id": values(Tag.TEXT, "MFG:A;SN:7;")}
            assert poll(printer).state == "ready"


def test_a_raw_device_is_known_by_its_serial_number(queue, connect, snmp_port, settings):
    settings.SNMP = True
    with RawDevice() as device:
        printer = connect(device, snmp_port=snmp_port, snmp_password="first")
        assert poll(printer).state == "ready"
        Printer.objects.update(snmp_password="second")  # snmpsim then plays another device.
        queue.add(printer)
        queue.run(queue.says("serial number B200, and the known one has the serial number A100"))
        assert (poll(printer).state, device.printed) == ("stopped", [])
        help_desk.confirm_device(printer)
        queue.run()
    assert device.printed == [b"A page"]


def test_a_confirmed_device_gets_no_job_of_an_earlier_driver(queue, connect, upload):
    with OldIppDevice() as device:
        device.described = named("first")
        poll(printer := connect(device))
        queue.add(printer)
        device.described = named("second")
        poll(printer)
        Printer.objects.update(driver=upload(model="Other", version="2.0").versions.get().driver)
        help_desk.confirm_device(printer)
        queue.run()
    assert (queue.stages(), device.offers) == (["failed"], 0)


def test_a_device_under_two_names_has_one_queue(queue, driver, add_printer):
    async def one_round():
        poller = DevicePoller()
        for _ in range(10):
            await poller.keep_polling(0.05)

    with OldIppDevice() as device, OldIppDevice() as sibling:
        device.described = sibling.described = named("first")
        uris = [device.uri, device.uri.replace("127.0.0.1", "localhost"), sibling.uri]
        printers = [add_printer(driver, f"p{n}", device_uri=uri) for n, uri in enumerate(uris)]
        early = queue.add(printers[1], b"early")
        with on_request_thread():
            async_to_sync(one_round)()
        queue.add(printers[0], b"late"), queue.add(printers[2], b"other")
        queue.run()
    keys = list(Job.objects.order_by("pk").values_list("device", flat=True))
    assert (keys[0] == keys[1] != keys[2], early.device != keys[0]) == (True, True)
    assert sorted(device.printed) == [b"early", b"late"]
    assert not OutputDevice.objects.exclude(stranger={}).exists()


def test_a_device_that_names_itself_only_when_asked_for_everything_is_no_stranger(
    queue, connect, ipp_device
):
    def answer_without_uuid(request, path):
        asked = request.operation_group.texts("requested-attributes")
        state = Group(GroupTag.PRINTER, {"printer-state": values(Tag.ENUM, 3)})
        return "printer-uuid" in asked and respond(request, state).encode()

    ipp_device.attributes |= named("first")
    ipp_device.odd_answer = answer_without_uuid
    poll(printer := connect(ipp_device))
    queue.add(printer)
    queue.run()
    assert queue.stages() == ["printed"]


def test_a_job_does_not_fail_for_the_printer_from_which_it_was_just_moved(queue, connect):
    job = queue.add(connect(RawDevice()))
    help_desk.move(Job.objects.get(), connect(RawDevice()))
    assert (store.move(job, Event.FAIL), queue.stages()) == (False, ["waiting"])


@pytest.mark.parametrize("habit", ["refuses", "is slow"])
def test_a_stranger_that_does_not_name_itself_promptly_gets_no_job(
    queue, connect, ipp_device, habit, monkeypatch
):
    def answer(request, path):
        if request.code != Operation.GET_PRINTER_ATTRIBUTES:
            return None
        if habit == "refuses":
            return respond(request, status=Status.NOT_AUTHORIZED).encode()
        return time.sleep(0.5)

    monkeypatch.setattr(vetting, "_IPP_SECONDS", 0.1)
    monkeypatch.setattr(vetting, "_KNOWN_DEVICE_SECONDS", 0.2)
    ipp_device.attributes |= named("first")
    poll(printer := connect(ipp_device))
    ipp_device.odd_answer = answer
    queue.add(printer)
    queue.run(queue.says("must confirm" if habit == "refuses" else "busy"), after(0.5))
    assert (queue.stages(), ipp_device.begun) == (["waiting"], 0)


def test_a_known_device_that_wants_a_password_is_no_stranger(queue, connect, ipp_device):
    ipp_device.attributes |= named("first")
    poll(printer := connect(ipp_device))
    refusal = Status.NOT_AUTHENTICATED
    ipp_device.odd_answer = lambda request, path: respond(request, status=refusal).encode()
    queue.add(printer)
    queue.run(queue.says("not authenticated"))
    assert (queue.stages(), recognizing.has_stranger(printer)) == (["waiting"], False)
