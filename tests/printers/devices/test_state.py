"""A printer's state is true, and the same wherever it is shown."""

import asyncio
import ssl
import subprocess
import warnings
from datetime import timedelta

import pytest
import trustme
from django.utils import timezone

from printers.devices import observing, polling, probing
from printers.devices.device import Device, SnmpLogin
from printers.devices.observing import Observation
from printers.devices.statuses import forget_old_events, record, record_contact, status_after
from printers.devices.transports import ipp_client as transports_ipp_client
from printers.models import DeviceStatus, Job, OutputDevice, Printer, PrinterEvent, Sender
from printers.protocol import ipp
from printers.protocol.device import printer_mib
from printers.protocol.device.printer_mib import Reading
from printers.protocol.errors import FormatError
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import Operation, Tag
from printers.protocol.ipp.printer import supplies_of
from printers.status import State, status_of
from tests.support import ipp_client, snmp
from tests.support.devices import IppDevice, SocketDevice
from tests.support.environment import free_port, program, shared
from tests.support.polling import Rounds, described, markers, probe

ADMIN = "/admin/printers/printer/"


@pytest.fixture
def rounds(db, monkeypatch):
    monkeypatch.setattr(observing, "SNMP_ANSWER_SECONDS", 0.5)
    return Rounds()


def told(status):
    return status.state, status.report, status.problem


def events():
    return list(PrinterEvent.objects.order_by("pk").values_list("state", flat=True))


NOT_ACCEPTING = {"printer_is_accepting_jobs": values(Tag.BOOLEAN, False)}


@pytest.mark.parametrize(
    ("answer", "expected", "words"),
    [
        (described("media-empty-error"), "stopped", "Out of paper"),
        (described("media-empty"), "stopped", "Out of paper"),
        (described("media-jam-warning", 4), "stopped", "Paper jam"),
        (described("offline-report"), "stopped", "Offline"),
        (described("toner-empty-warning"), "stopped", "Out of toner"),
        (described(**NOT_ACCEPTING), "stopped", "Not accepting jobs"),
        (described(**markers("K", 0, "inkCartridge")), "stopped", "Out of ink or toner"),
        (described(**markers("Black toner", 0)), "stopped", "Out of black toner"),
        (described(**markers("Black Cartridge CF410X", 0)), "stopped", "Out of ink or toner"),
        (described("marker-ink-empty"), "stopped", "Out of ink"),
        (described("door-open-warning"), "stopped", "Door open"),
        (described(printer_state=None), "unknown", ""),
        (described(printer_state=4, **NOT_ACCEPTING), "printing", ""),
        (described("spool-area-full-error", 4), "printing", "Spool area full"),
        (described("wifi-not-configured-report media-empty-report"), "ready", ""),
        (described("media-empty-warning"), "ready", "A paper tray is empty"),
        (described("toner-low"), "ready", "Toner low"),
        (described(**markers("Drum", 0, "opc")), "ready", ""),
        (described(**markers("Toner", -3, "toner")), "ready", ""),
    ],
)
def test_what_an_ipp_device_says(answer, expected, words):
    status = status_after(1, None, Observation.of_description(answer))
    assert (status.state, status.in_words) == (expected, words)


@pytest.mark.parametrize(
    ("level", "low", "high", "room"),
    [(0, 0, 95, 100), (97, 0, 95, 3), (20, 90, 0, 80), (4, 5, 100, 4), (0, None, None, None)],
)
def test_a_waste_box_is_low_only_when_it_is_nearly_full(level, low, high, room):
    answer = described(**markers("Box", level, "waste-toner", low, high))
    assert supplies_of(answer) == [("Box (room left)", room)]


def test_a_waste_box_that_counts_upwards_is_not_called_full():
    box = {printer_mib.KIND: {"1.1": 4}, printer_mib.LEVEL: {"1.1": 0}}
    box[printer_mib.CAPACITY] = {"1.1": 100}
    for device_status, room in ((2, None), (5, 0)):
        assert (
            Reading(box | {printer_mib.DEVICE_STATUS: {"1": device_status}}).supplies[0][1] == room
        )
    supply = {"printer_supply_description": values(Tag.TEXT, "Box")}
    supply["printer_supply"] = values(Tag.OCTETS, "type=wasteToner;maxcapacity=9;level=0;")
    assert supplies_of(described(**supply))[0].percent is None
    assert supplies_of(described("marker-waste-full", **supply))[0].percent == 0


def test_of_two_rows_for_one_supply_the_one_that_says_more_counts():
    def supplies(levels, capacities):
        columns = {printer_mib.NAME: [b"K", b"K"], printer_mib.LEVEL: levels}
        columns[printer_mib.CAPACITY] = capacities
        by_index = {
            oid: dict(zip(["1.1", "1.2"], row, strict=True)) for oid, row in columns.items()
        }
        return [percent for _, percent in Reading(by_index).supplies]

    assert supplies([0, -3], [-2, -2]) == supplies([-3, 0], [-2, -2]) == [None]
    assert supplies([0, 40], [-2, 80]) == [50]
    assert supplies([0, 0], [-2, -2]) == [0]
    assert supplies([0, 40], [80, 80]) == [0, 50]


@pytest.mark.parametrize(("number", "codec"), [(17, "cp932"), (1014, "utf-16-le"), (106, "utf-8")])
def test_snmp_text_is_in_the_devices_character_set(number, codec):
    columns = {printer_mib.NAME: {"1.1": "トナー".encode(codec), "1.2": b"Drum"}}
    columns |= {
        printer_mib.LOCALIZATION: {"1": 2},
        printer_mib.CHARACTER_SET: {"1.1": 4, "1.2": number},
    }
    assert [name for name, _ in Reading(columns).supplies] == ["トナー", "Drum"]


def test_real_devices_raise_no_false_alarm(rounds, driver, add_printer, settings):
    settings.SNMP = True
    japanese = shared("corpus/reported/snmp-shift-jis-supply-name/device.snmprec").read_text()
    with snmp.snmpsim(japanese=japanese) as port:
        for name in ("japanese", *(p.stem for p in shared("corpus/devices/snmp").iterdir())):
            add_printer(driver, name, snmp_port=port, snmp_password=name, skip_port_check=True)
        while DeviceStatus.objects.count() < Printer.objects.count():
            rounds()
    statuses = {each.printer.name: each for each in DeviceStatus.objects.all()}
    assert statuses["japanese"].supplies == [["ブラックトナー", 40]]
    assert {each.state for each in statuses.values()} == {"ready", "unknown"}
    assert {name for name, each in statuses.items() if each.is_low} == {"epson", "sharp", "xerox"}
    stopped = [
        path.stem
        for path in shared("corpus/devices/ipp").iterdir()
        if Observation.of_description(ipp.decode([path.read_bytes()]).group(4)).state == "stopped"
    ]
    assert stopped == ["Brother_MFC_J870DW"]


@pytest.mark.parametrize(
    "case",
    [
        "shown-offline-member-outside-collection",
        "shown-offline-unterminated-collection",
        "invalid-device-values-passed-to-clients",
        "empty-waste-box-called-low",
    ],
)
def test_an_odd_answer_is_read_and_only_valid_ipp_is_passed_on(
    rounds, driver, add_printer, ipp_device, client, case, tmp_path
):
    answer = shared(f"corpus/reported/{case}/answer.bin").read_bytes()
    ipp_device.odd_answer = lambda request, path: answer
    add_printer(driver, "p", device_uri=ipp_device.uri)
    assert rounds().state == State.READY
    status = DeviceStatus.objects.get()
    assert (status.supplies[0][1] in (60, 80), status.is_low) == (True, False)
    request = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
    ours = client.post("/printers/p", request, ipp.MEDIA_TYPE).content
    # ipptool checks every attribute of an answer. The stand-in replays ours to it.
    ipp_device.odd_answer = lambda request, path: (
        ours[:4] + request.request_id.to_bytes(4) + ours[8:]
    )
    (test := tmp_path / "a.test").write_text(
        "{ OPERATION Get-Printer-Attributes GROUP operation ATTR charset attributes-charset utf-8\n"
        "ATTR language attributes-natural-language en STATUS successful-ok }"
    )
    command = [program("ipptool"), "-t", "-V", "1.1", ipp_device.uri, test]
    assert "[PASS]" in subprocess.run(command, capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    "refusal", [500, b"\2\0\4\0\0\0\0\1\3", b"\2\0\0\0\0\0\0\1\4\x41\0", "hang"]
)
@pytest.mark.parametrize("over", ["media-col-database", "all"])
def test_a_device_that_fails_a_long_question_is_asked_for_less(
    rounds, driver, add_printer, ipp_device, monkeypatch, refusal, over
):
    def refuse(request, path):
        if over in request.operation_group.texts("requested-attributes"):
            return ipp_device.released.wait() if refusal == "hang" else refusal
        return None

    monkeypatch.setattr(
        transports_ipp_client, "_DESCRIPTION_SECONDS", 1.5 if refusal == "hang" else 30
    )
    ipp_device.odd_answer = refuse
    add_printer(driver, device_uri=ipp_device.uri)
    assert told(rounds()) == (State.READY, "Toner low", "")


def test_a_device_that_goes_off_and_comes_back(rounds, driver, add_printer, settings, admin_client):
    settings.SNMP, port = True, free_port()
    with snmp.snmpsim(public=snmp.recording(level=3, errors="2000")) as snmp_port:
        printer = add_printer(driver, device_uri=f"127.0.0.1:{port}", snmp_port=snmp_port)
        assert told(rounds()) == (State.READY, "Toner low", "")
    assert rounds().state == State.READY  # One failure may only mean that it is busy.
    assert told(rounds())[:2] == (State.OFF, "Toner low")
    overview = admin_client.get("/admin/").text
    assert "Devices that do not answer: 1" in overview
    assert "Black toner 3%" in overview
    with SocketDevice(port) as device:
        assert rounds().state == State.READY
    assert (device.jobs, events()) == ([], ["ready", "off", "ready"])
    page = admin_client.get(f"{ADMIN}{printer.pk}/change/").text
    assert all(each in page for each in ("Supplies read", "refuses connections", "Acme Laser 100"))


def test_a_port_that_takes_connections_does_not_clear_a_jam(
    rounds, driver, add_printer, socket_device
):
    printer = add_printer(driver, device_uri=socket_device.uri)
    jam = Observation.of_reading(Reading({printer_mib.ERRORS: {"1": b"\4"}}))
    record([(Device.of(printer), jam)])
    assert rounds().state == State.STOPPED
    DeviceStatus.objects.update(checked_at=timezone.now() - timedelta(minutes=3))
    assert told(rounds(2))[:2] == (State.UNKNOWN, "Paper jam")


def test_the_port_is_never_tried_beside_a_job_or_against_the_switch(
    rounds, driver, add_printer, socket_device
):
    printer = add_printer(driver, "a", device_uri=socket_device.uri)
    job = Job.objects.create(printer=printer, stage="waiting", device=printer.device.output_key)
    assert rounds().state == State.UNKNOWN
    job.delete()
    twin = add_printer(driver, "b", device_uri=socket_device.uri, skip_port_check=True)
    assert rounds().state == State.UNKNOWN
    twin.delete()
    assert socket_device.knocks == []
    assert rounds().state == State.READY


def test_without_the_port_silence_after_snmp_means_off(rounds, driver, add_printer):
    printer = add_printer(driver, skip_port_check=True)
    ready = Observation.of_reading(Reading({printer_mib.DEVICE_STATUS: {"1": 2}}))
    record([(Device.of(printer), ready)])
    assert "stopped answering SNMP" in rounds(3).problem


def test_a_dead_port_behind_snmp_is_found(rounds, driver, add_printer, snmp_port, settings):
    settings.SNMP = True
    add_printer(driver, device_uri=f"127.0.0.1:{free_port()}", snmp_port=snmp_port)
    assert rounds().state == State.READY
    for target in rounds._poller._targets.values():
        target.port_due_at = 0
    assert rounds(2).state == State.OFF


def test_a_device_that_is_always_busy_needs_attention(
    rounds, driver, add_printer, ipp_device, monkeypatch
):
    add_printer(driver, device_uri=ipp_device.uri)
    ipp_device.odd_answer = lambda request, path: 503
    assert rounds().state == State.UNKNOWN
    monkeypatch.setattr(polling, "_LONGEST_BUSY_SECONDS", 0)
    assert rounds().state == State.STOPPED


def test_a_refusal_just_after_a_job_is_not_off(rounds, driver, add_printer):
    printer = add_printer(driver, device_uri=f"127.0.0.1:{free_port()}")
    record_contact(Device.of(printer), "")
    OutputDevice.objects.create(key=printer.device.output_key, took_job_at=timezone.now())
    assert rounds(3).state == State.READY
    OutputDevice.objects.update(took_job_at=timezone.now() - observing.BUSY_AFTER_JOB)
    assert rounds().state == State.OFF


def test_a_device_that_calls_itself_ready_but_refuses_jobs(rounds, driver, add_printer, ipp_device):
    wrong, _ = (add_printer(driver, name, device_uri=ipp_device.uri) for name in "ab")
    key, sender = wrong.device.output_key, Sender.objects.create(seen_at=timezone.now())
    Job.objects.create(printer=wrong, stage="waiting", device=key)
    OutputDevice.objects.create(key=key, sender=sender, condition="error", problem="HTTP 401")
    assert told(rounds())[::2] == (State.STOPPED, "HTTP 401")
    assert status_of(Printer.objects.last()).state == State.READY
    sender.delete()
    assert rounds().state == State.UNKNOWN  # No job has shown that the fault is gone.


def test_a_state_that_nothing_confirms_becomes_unknown(rounds, driver, add_printer):
    printer = add_printer(driver, skip_port_check=True)
    record([(Device.of(printer), Observation.of_description(described(**markers("K", 5))))])
    DeviceStatus.objects.update(checked_at=timezone.now() - DeviceStatus.HOLDS_FOR)
    # This holds before any poll.
    assert status_of(Printer.objects.get()).state == State.UNKNOWN
    rounds()
    assert (events(), DeviceStatus.objects.get().supplies) == (["ready", "unknown"], [["K", 5]])


def test_an_answer_from_a_former_device_is_dropped(printer):
    device = Device.of(printer)
    record([(device, Observation(DeviceStatus.State.READY, model="Old"))])
    Printer.objects.update(device_uri="socket://127.0.0.2:9")
    record_contact(device, "It is off.")
    assert (events(), Printer.objects.get().device_model) == (["ready", "unknown"], "")


def test_pausing_is_an_event_and_warns_of_jobs_that_bypass_it(driver, add_printer, admin_client):
    printer = add_printer(driver, direct=True)
    action = {"action": "pause", "_selected_action": printer.pk}
    for _ in range(2):
        assert "are not paused: Front desk" in admin_client.post(ADMIN, action, follow=True).text
    assert "still print" in admin_client.get(f"{ADMIN}{printer.pk}/change/").text
    printer.save()
    assert events() == ["paused", "unknown"]


def test_events_are_bounded_but_the_latest_stays(printer, monkeypatch):
    monkeypatch.setattr(PrinterEvent, "KEPT", 2)
    for problem in ("a", "", "b"):
        record_contact(Device.of(printer), problem)
    forget_old_events()
    assert events() == ["ready", "off"]
    PrinterEvent.objects.update(at=timezone.now() - PrinterEvent.KEPT_FOR)
    forget_old_events()
    assert events() == ["off"]


def old_tls(ciphers, version):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA(key_type=trustme.KeyType.RSA).issue_cert(
        "127.0.0.1", key_type=trustme.KeyType.RSA
    ).configure_cert(tls)
    tls.set_ciphers(f"{ciphers}:@SECLEVEL=0")
    with warnings.catch_warnings(action="ignore"):
        tls.minimum_version = tls.maximum_version = version
    return tls


@pytest.mark.parametrize(
    ("ciphers", "version"),
    [("AES256-GCM-SHA384", ssl.TLSVersion.TLSv1_2), ("AES128-SHA", ssl.TLSVersion.TLSv1)],
)
def test_an_old_tls_device_works_once_it_is_pinned(rounds, driver, add_printer, ciphers, version):
    with IppDevice(old_tls(ciphers, version)) as device:
        add_printer(driver, device_uri=device.uri)
        assert "certificate pin" in rounds().problem
        Printer.objects.update(certificate_pin=probe(device.uri, version="off").fingerprint)
        assert rounds().state == State.READY


def test_a_failed_handshake_names_tls():
    with IppDevice(old_tls("aNULL", ssl.TLSVersion.TLSv1_2)) as device:
        with pytest.raises(FormatError, match="TLS handshake"):
            probe(device.uri, version="off")
        assert device.requests == []


@pytest.mark.parametrize("path", ["/ipp/print", "/ipp/lp"])
@pytest.mark.parametrize("page", ["/", "/web/index.html?lang=en#top"])
def test_a_pasted_web_address_leads_to_the_uri_that_answers(ipp_device, page, path):
    ipp_device.odd_answer = lambda request, asked: None if asked == path else 404
    wanted = f"ipp://127.0.0.1:{ipp_device.port}{path}"
    assert probe(f"http://127.0.0.1:{ipp_device.port}{page}", version="off").device_uri == wanted
    assert probe(f"http://127.0.0.1{page}", ipp_device.port, version="off").device_uri == wanted


def test_a_web_address_is_also_asked_on_the_port_of_ipp():
    given = probing.DeviceUri.parse("https://127.0.0.1/")
    found = probing._ipp_candidates(given, None, is_named=False, is_web_page=True)
    assert {uris[0].port for uris in found} == {probing.IPP_PORT, 443}


@pytest.mark.usefixtures("snmp_on")
def test_no_uri_that_never_answered_is_offered_silently(ipp_device, snmp_port):
    ipp_device.odd_answer = lambda request, path: 404
    with pytest.raises(FormatError, match=r"not as a printer at the path .* HTTP 404"):
        probe(f"http://127.0.0.1:{ipp_device.port}/", port=snmp_port)
    found = asyncio.run(probing.probe("http://127.0.0.1/", free_port(), SnmpLogin(port=snmp_port)))
    assert found.warning.startswith("socket://127.0.0.1:9100 accepted no connection")


def test_add_by_address_keeps_the_model_and_suggests_a_free_name(driver, admin_client, ipp_device):
    ipp_device.attributes["printer-make-and-model"] = values(Tag.TEXT, "Acme 5/6, fast")
    asked = {"address": ipp_device.uri, "snmp_port": snmp.free_udp_port()}
    inline = {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
    for _ in range(2):
        link = admin_client.post(f"{ADMIN}probe/", asked).context["plain_link"]
        initial = admin_client.get(link).context["adminform"].form.initial
        admin_client.post(f"{ADMIN}add/", initial | inline | {"driver": driver.pk})
    assert list(Printer.objects.values_list("name", "device_model")) == [
        ("Acme 5-6- fast", "Acme 5/6, fast"),
        ("Acme 5-6- fast 2", "Acme 5/6, fast"),
    ]


def test_an_unsaved_address_is_tested_and_nothing_is_stored(
    driver, add_printer, admin_client, ipp_device
):
    printer = add_printer(driver, device_uri=f"ipp://u:s3cret@127.0.0.1:{free_port()}/q")

    def test(uri):
        url, fields = f"{ADMIN}{printer.pk}/help-desk/", {"test_connection": "", "device_uri": uri}
        return admin_client.post(url, fields, HTTP_ACCEPT="application/json").json()

    assert test(ipp_device.uri)["tone"] == "good"
    assert test("no such thing")["tone"] == "bad"
    ipp_device.attributes["printer-state-reasons"] = values(Tag.KEYWORD, "media-jam")
    said = test(ipp_device.uri)
    assert (said["tone"], "Paper jam. These settings are not saved" in said["message"]) == (
        "bad",
        True,
    )
    assert (Printer.objects.get().login, DeviceStatus.objects.count()) == (printer.login, 0)


def test_the_poller_reads_only_changed_printers_until_its_copy_is_old(
    driver, add_printer, rounds, monkeypatch
):
    changed, other = add_printer(driver, "a"), add_printer(driver, "b")
    rounds()
    asked, read = [], polling._read_settings
    monkeypatch.setattr(polling, "_read_settings", lambda ids: asked.append(set(ids)) or read(ids))
    Printer.objects.filter(pk=changed.pk).update(skip_port_check=True)
    rounds()
    rounds._poller._loaded_at -= DeviceStatus.HOLDS_FOR.total_seconds()
    rounds()
    assert asked == [{changed.pk}, {changed.pk, other.pk}]
