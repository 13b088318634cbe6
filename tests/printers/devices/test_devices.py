"""What is read from devices, which drivers fit them, and what staff can do with them."""

import asyncio
import hashlib
import io
import json
import socket
import ssl
import subprocess
import time

import pytest
import trustme
from asgiref.sync import async_to_sync
from django.core.management import CommandError, call_command
from django.db import connection

from printers.devices import (
    matching,
    probing,
    snmp,
)
from printers.devices.device import Device, SnmpLogin
from printers.devices.polling import DevicePoller
from printers.devices.statuses import record_contact
from printers.importing.lists import write_sheet
from printers.models import DeviceStatus, Printer
from printers.protocol import ipp, networks
from printers.protocol.device import digest, printer_mib
from printers.protocol.device.device_id import DeviceId
from printers.protocol.device.printer_mib import Reading
from printers.protocol.device.uri import DeviceUri
from printers.protocol.documents import sample_page
from printers.protocol.errors import FormatError
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import GroupTag, PrinterState, Tag
from printers.runtime.database import on_request_thread
from tests.support.devices import IppDevice, SocketDevice
from tests.support.environment import free_port, program, shared
from tests.support.polling import probe
from tests.support.snmp import silent_agent

ADMIN = "/admin/printers/printer/"
ACME = DeviceId("Acme", "Laser 100")


def run(*arguments):
    call_command(*map(str, arguments), stdout=(out := io.StringIO()))
    return out.getvalue()


@pytest.fixture
def drivers(upload):
    models = {
        "Acme Laser 100 PCL6": f"USBPRINT\\{ACME.hardware_id.upper()}",
        "Acme Universal": "{11111111-2222-3333-4444-555555555555}, WSDPRINT\\1284_CID_AcmePS",
        "Acme Laser 100 series PS": "other",
        "Acme Laser 1000": "1284_CID_AcmePS",
        "Acme Laser 100 Fax": "fax",
    }
    lines = "".join(f'"{name}" = Install, {ids}\n' for name, ids in models.items())
    return upload(extra=f"[Models.NTamd64]\n{lines}")


@pytest.mark.parametrize(
    ("typed", "uri"),
    [
        ("127.000.0.07", "socket://127.0.0.7:9100"),
        (" Printer-3.example.org:9101 ", "socket://printer-3.example.org:9101"),
        ("::1", "socket://[::1]:9100"),
        ("localhost:631", "ipp://localhost:631/ipp/print"),
        ("[::1]:515", "lpd://[::1]:515/lp"),
        ("LPD://localhost/Raw", "lpd://localhost/Raw"),
    ],
)
def test_a_bare_address_is_a_device(typed, uri):
    assert str(DeviceUri.parse(typed)) == uri


@pytest.mark.parametrize(
    "typed", ["USB001", "LPT1:", "TS001", "lpd://a/b%0Ac", "lpd://u:p@a/b", "12"]
)
def test_what_is_no_device(typed):
    with pytest.raises(FormatError):
        DeviceUri.parse(typed)


@pytest.mark.parametrize(
    ("typed", "advice"), [("10.2.0.15/16", "Did you mean 10.2.0.0/16?"), ("lab", "List networks")]
)
def test_a_wrong_network_gets_advice(typed, advice):
    with pytest.raises(FormatError) as refusal:
        networks.parse(f"10.1.0.0/16, {typed}")
    assert f"'{typed}' is not a network. {advice}" in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "hardware_id"),
    [
        ("MFG:Brother;MDL:HL-2230 series;", "brotherhl-2230_serie1860"),
        (" Manufacturer : Kyocera ; MODEL:KM-2540", "kyocerakm-2540ee74"),
        ("MDL:no maker", ""),
    ],
)
def test_hardware_ids(text, hardware_id):
    assert DeviceId.parse(text).hardware_id == hardware_id


@pytest.mark.parametrize(
    ("status", "errors", "state", "reasons"),
    [
        (2, b"", PrinterState.IDLE, []),
        (None, None, None, []),
        (1, b"\0", None, []),
        (3, b"\x42", PrinterState.IDLE, ["media-empty-warning"]),
        (5, b"\x40", PrinterState.STOPPED, ["media-empty-error"]),
        (2, b"\x08\x08\xff", PrinterState.STOPPED, ["door-open-error", "output-area-full-error"]),
        (b"2", 7, None, []),
    ],
)
def test_states(status, errors, state, reasons):
    columns = {printer_mib.DEVICE_STATUS: {"1": 5, "2": status}, printer_mib.ERRORS: {"2": errors}}
    assert (Reading(columns).state, Reading(columns).reasons) == (state, reasons)


@pytest.mark.parametrize(
    ("level", "capacity", "percent"),
    [
        (40, 80, 50),
        (1, 9000, 1),
        (0, 100, 0),
        (-2, 100, None),
        (-3, -2, None),
        (0, 0, None),
        (5, -2, None),
        (0, -2, 0),
        (None, 100, None),
        (101, 100, None),
    ],
)
def test_an_unknown_level_is_no_percentage(level, capacity, percent):
    columns = {printer_mib.LEVEL: {"1.1": level}, printer_mib.CAPACITY: {"1.1": capacity}}
    assert Reading(columns).supplies == [("Supply 1", percent)]


@pytest.mark.parametrize(
    ("community", "model", "first_supply", "has_id"),
    [
        ("brother", "Brother MFC-L2710DW series", None, False),
        ("brother_hl5370dw", "Brother HL-5370DW series", None, True),
        ("canonprinter_lbp", "Canon LBP6670", 70, False),
        ("epson", "EPSON WF-C5790BA", 1, False),
        ("jetdirect_m880", "HP Color LaserJet flow MFP M880", 92, True),
        ("konica", "KONICA MINOLTA bizhub C3110", 29, False),
        ("okilan_9450g", "OKI UK LTD MC873", 59, True),
        ("samsungprinter_m4080fx", "Samsung M408x Series", 88, False),
        ("xerox", "Xerox AltaLink C8045", 20, True),
    ],
)
@pytest.mark.usefixtures("snmp_on")
def test_real_devices_by_snmp(snmp_port, community, model, first_supply, has_id):
    shared("corpus/devices/snmp")
    found = probe(port=snmp_port, password=community)
    assert (found.model, found.supplies[0].percent) == (model, first_supply)
    assert (bool(found.device_id.model), found.device_uri) == (has_id, "socket://127.0.0.1:9100")


def test_real_devices_by_ipp(ipp_device, snmp_port):
    for path in shared("corpus/devices/ipp").iterdir():
        described = ipp.decode([path.read_bytes()]).group(GroupTag.PRINTER)
        ipp_device.attributes = described.attributes
        found = probe(ipp_port=ipp_device.port, version="off")
        assert (found.model, found.device_uri) == (
            described.text("printer-make-and-model"),
            ipp_device.uri,
        )
        assert bool(found.device_id.model) == bool(described.text("printer-device-id")), path
        assert None not in (found.colour, found.duplex)


@pytest.mark.usefixtures("snmp_on")
def test_drivers_are_ranked_and_none_is_wrong(drivers, snmp_port):
    told = json.loads(run("probe_device", "127.0.0.1", "--snmp-port", snmp_port, "--json"))
    assert list(told["reasons"].items()) == [
        ("Acme Laser 100 PCL6", "hardware ID"),
        ("Acme Universal", "compatible ID"),
        ("Acme Laser 100 series PS", "model name"),
    ]
    assert told["supplies"] == [
        {"name": "Black toner", "percent": 40},
        {"name": "Drum", "percent": None},
    ]
    for model in ("Acme Laser 10", "Acme Laser", "Other Laser 100", ""):
        assert matching.fits_for(probing.Found(model=model)) == []


@pytest.mark.usefixtures("snmp_on")
def test_add_printer_needs_no_driver_where_the_fit_is_exact(drivers, snmp_port):
    asked = ["--device-uri", "127.0.0.1", "--snmp-port", snmp_port]
    with pytest.raises(CommandError, match="Choose one with --driver"):
        run("add_printer", "a", *asked, "--community", "jammed")
    run("add_printer", "a", *asked, "--color", "color")
    printer = Printer.objects.get()
    assert printer.driver.name == "Acme Laser 100 PCL6"
    assert (printer.location, printer.duplex, printer.color) == (
        "Room <b>12</b>",
        "long-edge",
        "color",
    )


@pytest.mark.parametrize(
    "address", ["169.254.0.1", "fe80::1%eth0", "::ffff:169.254.0.1", "0.0.0.0", "224.0.0.1"]
)
def test_link_local_addresses_are_refused(address):
    with pytest.raises(FormatError, match="link-local"):
        probing.check_address(address)


def test_the_address_is_checked_before_any_connection(monkeypatch, ipp_device):
    def refuse(address):
        raise FormatError(address)

    monkeypatch.setattr(probing, "check_address", refuse)
    with pytest.raises(FormatError, match=r"127\.0\.0\.1"):
        probe(ipp_device.uri, version="off")
    assert ipp_device.requests == []


@pytest.mark.usefixtures("snmp_on")
def test_a_probe_prints_nothing_and_gives_up_on_silence(socket_device, monkeypatch):
    monkeypatch.setattr(probing, "SECONDS", 1.5)
    with silent_agent() as port, socket.create_server(("127.0.0.1", 0)) as mute:
        found = probe(socket_device.uri, socket_device.port, port=port)
        with pytest.raises(FormatError, match="answers by IPP or SNMP"):
            probe(ipp_port=mute.getsockname()[1], port=port)
    assert (found.device_uri, found.model) == (socket_device.uri, "")
    assert (socket_device.jobs, len(socket_device.knocks)) == ([], 1)


def test_a_probe_follows_no_redirect(ipp_device):
    ipp_device.http_status = 307
    with pytest.raises(FormatError, match="HTTP 307"):
        probe(ipp_device.uri, version="off")
    assert len(ipp_device.requests) == 1


@pytest.mark.usefixtures("snmp_on")
def test_the_admin_offers_a_self_signed_certificate_for_pinning(drivers, staff, client, snmp_port):
    certificate, tls = trustme.CA().issue_cert("127.0.0.1"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    certificate.configure_cert(tls)
    der = ssl.PEM_cert_to_DER_cert(certificate.cert_chain_pems[0].bytes().decode())
    staff("Printer operators")
    with IppDevice(tls) as device:
        device.attributes["printer-make-and-model"] = values(Tag.TEXT, "Acme Laser 100 (<script>)")
        asked = {"ipp_port": device.port, "snmp_port": snmp_port, "community": "jammed"}
        page = client.post(f"{ADMIN}probe/", {"address": "127.0.0.1", **asked})
        device.attributes["printer-device-id"] = values(Tag.TEXT, "MFG:Acme;MDL:Laser 100;")
        with pytest.raises(CommandError, match="--certificate-pin"):
            run("add_printer", "a", "--device-uri", device.uri, "--snmp-version", "off")
    assert "(<script>" not in page.text
    assert "jammed" not in page.text
    initial = client.get(page.context["fits"][0][1]).context["adminform"].form.initial
    assert initial["certificate_pin"] == hashlib.sha256(der).hexdigest()
    inline = {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
    client.post(f"{ADMIN}add/", initial | inline | {"name": "a"})
    assert Printer.objects.values_list("device_uri", "snmp_password").get() == (
        device.uri,
        "jammed",
    )


def test_snmp_passwords_are_never_shown_and_stay_with_their_host(printer, staff, client):
    staff("Printer operators")
    fields = {"name": "a", "driver": printer.driver_id, "device_uri": "127.0.0.1"}
    fields |= {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
    url, stored = f"{ADMIN}{printer.pk}/change/", Printer.objects.values_list("snmp_password")
    assert (
        "s3cret" not in client.post(url, fields | {"name": "", "new_snmp_password": "s3cret"}).text
    )
    client.post(url, fields | {"new_snmp_password": "s3cret"})
    client.post(url, fields | {"device_uri": "lpd://127.0.0.1/a"})
    assert stored.get() == ("s3cret",)
    assert "s3cret" not in client.get(url).text + write_sheet(Printer.objects.all()).decode()
    assert client.get(f"{ADMIN}?snmp_password__startswith=s").status_code == 400
    client.post(url, fields | {"device_uri": "127.0.0.2", "new_snmp_password": "s3cret"})
    assert stored.get() == ("s3cret",)
    Printer.objects.update(device_uri="127.0.0.3")
    assert stored.get() == ("",)


@pytest.mark.usefixtures("snmp_on")
def test_a_wrong_version_3_password_gives_no_state(snmp_port):
    login = SnmpLogin("3", snmp_port, "reader", "sha256", "", "wrong phrase", "privacy phrase")
    with pytest.raises(snmp.SilentError):
        asyncio.run(snmp.read("127.0.0.1", login, printer_mib.STATE_COLUMNS, 0.3))


def help_desk(client, printer, **button):
    page = client.post(f"{ADMIN}{printer.pk}/help-desk/", button, follow=True)
    return " ".join(map(str, page.context["messages"]))


def test_the_help_desk_tests_a_connection(
    driver, add_printer, staff, client, socket_device, ipp_device, snmp_port, settings
):
    staff("Printer operators")
    printer = add_printer(driver, device_uri=socket_device.uri, snmp_port=snmp_port)
    assert "No status: SNMP is turned off" in help_desk(client, printer, test_connection="")
    assert "Nothing was sent" in help_desk(client, printer, test_page="")
    settings.SNMP = True
    assert "answers by SNMP. State: Ready" in help_desk(client, printer, test_connection="")
    assert "in PostScript" in help_desk(client, printer, test_page="")
    assert (socket_device.jobs, len(socket_device.knocks)) == ([], 2)
    off = add_printer(driver, "off", device_uri=f"127.0.0.1:{free_port()}")
    assert "refuses connections" in help_desk(client, off, test_connection="")
    by_ipp = add_printer(driver, "ipp", device_uri=ipp_device.uri)
    assert "Toner low" in help_desk(client, by_ipp, test_connection="")


def test_an_update_may_give_a_new_host_its_community(driver, add_printer):
    add_printer(driver, device_uri="127.0.0.8", snmp_password="old", snmp_privacy_password="old")
    Printer.objects.update(device_uri="socket://127.0.0.9:9100", snmp_password="new")
    assert Printer.objects.values_list(*Printer.SNMP_PASSWORDS).get() == ("new", "")


@pytest.mark.parametrize("language", ["PDF", "POSTSCRIPT"])
def test_ghostscript_reads_the_test_page(language, tmp_path):
    (page := tmp_path / "page").write_bytes(sample_page.LANGUAGES[language].write(["Büro (1)\\"]))
    command = [program("gs"), "-q", "-dPDFSTOPONERROR", "-sDEVICE=txtwrite", "-o", "-", page]
    assert subprocess.check_output(command, text=True).strip() == "Buro (1)\\"


def test_no_name_reaches_a_pcl_device_as_a_command():
    assert b"?E?x\r\n" in sample_page.LANGUAGES["PCL"].write(["\x1bE\nx"])


def test_the_strongest_digest_challenge_is_chosen():
    offers = ['Basic realm="x", Digest realm="a\\"b", nonce=1', "Digest nonce=2,algorithm=SHA-256"]
    assert digest.best_challenge(offers[:1]) == {"realm": 'a"b', "nonce": "1"}
    assert digest.best_challenge(offers)["nonce"] == "2"
    assert digest.best_challenge(['Digest nonce=1, qop="auth-int"', "Basic nonce=1"]) is None


def test_defaults_are_set_for_many_printers(driver, add_printer, staff, client):
    staff("Printer operators")
    keys = [add_printer(driver, name, paper="A4", color="mono").pk for name in "ab"]
    action = {"action": "set_defaults", "_selected_action": keys, "confirmed": ""}
    assert "at least one" in client.post(ADMIN, action | {"paper": "keep"}).text
    assert client.post(ADMIN, action | {"copies": 0}).context["form"].errors
    client.post(ADMIN, action | {"paper": "keep", "color": "", "duplex": "long-edge"})
    assert set(Printer.objects.values_list("paper", "color", "duplex")) == {("A4", "", "long-edge")}


def test_people_find_printers_as_they_would_say_them(driver, add_printer, staff, client):
    for name, location in [("a", "Room 12"), ("p10", "room 3"), ("p9", "room 3"), ("Büro", "")]:
        add_printer(driver, name, location=location, device_uri=f"127.0.0.{len(location) + 1}")
    assert [each.printer.name for each in client.get("/printers/").context["page"]] == [
        "p9",
        "p10",
        "a",
        "Büro",
    ]
    assert [each.printer.name for each in client.get("/printers/?q=BURO").context["page"]] == [
        "Büro"
    ]
    staff("Printer operators")
    for query, name in [("buro", "Büro"), ("127.0.0.8", "a")]:
        assert [
            each.name for each in client.get(ADMIN, {"q": query}).context["cl"].result_list
        ] == [name]


@pytest.mark.parametrize(
    ("name", "in_its_id", "is_believed"),
    [
        ("Acme FS-1020MFP", "FS-1020D", False),
        ("Acme BP-30M28", "Acme BP-30C25", False),
        ("Acme FS-3140MFP+", "FS-3140MFP", False),
        ("Acme 4250dtn", "4250 series", True),
    ],
)
def test_a_siblings_device_id_is_not_believed(ipp_device, name, in_its_id, is_believed):
    ipp_device.attributes["printer-make-and-model"] = values(Tag.TEXT, name)
    ipp_device.attributes["printer-device-id"] = values(Tag.TEXT, f"MFG:Acme;MDL:{in_its_id};")
    assert bool(probe(ipp_device.uri, version="off").device_id.model) == is_believed


@pytest.mark.parametrize("is_raw", [False, True])
def test_a_slow_database_does_not_keep_devices_from_being_polled(
    driver, add_printer, ipp_device, snmp_port, settings, is_raw
):
    settings.SNMP = is_raw
    add_printer(driver, **{"snmp_port": snmp_port} if is_raw else {"device_uri": ipp_device.uri})

    def slowly(execute, *query):
        time.sleep(0.1)
        return execute(*query)

    async def poll():
        poller = DevicePoller()
        while not await DeviceStatus.objects.filter(state="ready").aexists():
            await poller.keep_polling(0.05)

    with on_request_thread(), connection.execute_wrapper(slowly):
        async_to_sync(asyncio.wait_for)(poll(), 20)
    assert DeviceStatus.objects.get().is_by_snmp == is_raw


def test_snmp_does_not_hide_that_a_device_refuses_jobs(driver, add_printer, snmp_port, settings):
    settings.SNMP, port = True, free_port()
    printer = add_printer(driver, device_uri=f"127.0.0.1:{port}", snmp_port=snmp_port)
    record_contact(Device.of(printer), "It refuses connections.")

    async def one_round():
        poller = DevicePoller()
        await poller.keep_polling(0.1)
        await asyncio.gather(*poller._running)
        await poller.keep_polling(0)

    def state_after_a_round():
        with on_request_thread():
            async_to_sync(one_round)()
        return DeviceStatus.objects.values_list("state", "is_by_snmp").get()

    assert state_after_a_round() == ("off", False)
    with SocketDevice(port):
        assert state_after_a_round() == ("ready", True)
