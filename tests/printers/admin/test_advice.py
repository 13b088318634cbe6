"""Every way of saving a printer warns of impossible defaults and of a reused name."""

import html
import io

import pytest
from django.core.management import call_command

from printers.admin import devices
from printers.api.serializers import PrinterSerializer
from printers.devices import probing
from printers.driverless.setup import Setup, media_traits
from printers.models import Printer, SettingsProfile
from printers.models.settings import printing_defaults
from printers.protocol.documents.media import PAPERS
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import Tag
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.devmode import DevMode
from tests.support.devices import IppDevice
from tests.support.environment import free_port
from tests.support.polling import Rounds
from tests.support.site import NOWHERE

ADMIN = "/admin/printers/printer/"
INLINE = {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
SMALL = [PAPERS["A4"], "custom_min_3x5in", "custom_max_8.5x14in"]
NO_A3, NO_TRAY = (
    f"The default “{each}” is not available on p." for each in ("Paper: A3", "Tray: Lower tray")
)


@pytest.fixture(autouse=True)
def no_usual_ports(monkeypatch):
    monkeypatch.setattr(probing, "RAW_PORTS", {})
    monkeypatch.setattr(probing, "IPP_PORT", free_port())
    monkeypatch.setattr(probing, "SECONDS", 30)


@pytest.fixture
def small(ipp_device):
    ipp_device.attributes |= {
        "printer-device-id": values(Tag.TEXT, "MFG:Acme;MDL:Laser;"),
        "printer-make-and-model": values(Tag.TEXT, "Acme Laser"),
        "media-supported": values(Tag.KEYWORD, *SMALL),
        "media-source-supported": values(Tag.KEYWORD, "auto", "manual", "tray-1"),
    }
    return ipp_device


@pytest.fixture
def save(admin_client, run):
    """Changes a printer by one of the routes, and returns what staff are told."""

    def save(route, printer, **fields):
        if route == "api":
            serializer = PrinterSerializer(printer, fields, partial=True)
            serializer.is_valid(raise_exception=True)
            serializer.save()
            return " ".join(serializer.data["warnings"])
        if route == "import":
            fields = {"name": printer.name} | fields
            return run(f"{','.join(fields)}\n{','.join(fields.values())}")
        if route == "action":
            url = ADMIN
            form = {"action": "set_defaults", "_selected_action": printer.pk, "confirmed": ""}
        else:
            url = f"{ADMIN}{printer.pk}/change/"
            form = (
                INLINE | printer.values_of(["name", "device_uri"]) | {"driver": printer.driver_id}
            )
        return messages_of(admin_client.post(url, form | fields, follow=True))

    return save


def messages_of(page):
    return " ".join(map(str, page.context["messages"]))


def profile_with(driver, **defaults):
    content = BinFile(DevMode.plain().changed("PC", defaults)).encode()
    return SettingsProfile.objects.create(name="Usual", driver=driver, bin_file=content)


@pytest.mark.parametrize("route", ["form", "action", "import", "api"])
def test_a_paper_or_tray_that_the_device_lacks(
    driver, add_printer, small, save, admin_client, route
):
    add_printer(driver, "p", device_uri=small.uri)
    Rounds()()
    assert "not available" not in save(route, Printer.objects.get(), paper="A4", tray="upper")
    assert "<dd>Upper tray" in admin_client.get("/printers/p/").text
    said = save(route, printer := Printer.objects.get(), paper="A3", tray="lower")
    assert (NO_A3 in said, NO_TRAY in said) == (True, True)
    assert NO_A3 in html.unescape(admin_client.get(f"{ADMIN}{printer.pk}/change/").text)
    assert admin_client.get("/printers/p/").context["defaults"] == {}


@pytest.mark.parametrize("route", ["form", "action"])
def test_a_profile_is_checked_too(driver, add_printer, save, route):
    traits = media_traits(SMALL, [])
    printer = add_printer(driver, "p", device_uri="ipp://127.0.0.1:9/", device_traits=traits)
    profile = profile_with(driver, paper="A3", color="mono")
    said = save(route, printer, profile=profile.pk, color="color")
    assert NO_A3 in said
    assert "profile's “Colour mode: Black and white” does not apply to p." in said


@pytest.mark.parametrize(
    ("papers", "trays", "defaults", "with_driver", "driverless"),
    [
        ([], [], {"paper": "A3", "tray": "lower"}, [], []),
        (["letterhead"], ["auto"], {"paper": "A3", "tray": "lower"}, [], []),
        (SMALL, ["main"], {"paper": "A4", "tray": "by-paper"}, [], []),
        (SMALL, ["main"], {"paper": "A5", "tray": "auto"}, [], ["paper"]),
        (SMALL, ["main"], {"paper": "Tabloid"}, ["paper"], ["paper"]),
        (SMALL, ["main"], {"tray": "manual"}, ["tray"], ["tray"]),
        (SMALL, ["tray-1", "tray-2"], {"tray": "lower"}, [], []),
        (SMALL, ["tray-1", "tray-2", "tray-3"], {"tray": "middle"}, [], ["tray"]),
    ],
)
def test_only_what_is_known_to_be_missing_counts(papers, trays, defaults, with_driver, driverless):
    traits = media_traits(papers, trays)
    by_ipp = {"device_uri": "ipp://127.0.0.1/", "device_traits": traits}
    by_ppd = {"device_uri": NOWHERE, "language": "postscript", "ppd_traits": traits}
    for known in (by_ipp, by_ppd):
        for driver_id, expected in ((1, with_driver), (None, driverless)):
            printer = Printer(driver_id=driver_id, **known, **defaults)
            assert list(Setup.of(printer).impossible_defaults) == expected


@pytest.mark.parametrize("route", ["form", "api"])
def test_a_reused_name_warns_of_clients(driver, add_printer, save, route):
    first, second = add_printer(driver, "Hall"), add_printer(driver, "Other")
    save(route, first, name="Annex")
    assert "used to be" not in save(route, Printer.objects.get(pk=first.pk), name="Hall")
    save(route, Printer.objects.get(pk=first.pk), name="Annex")
    said = save(route, second, name="Hall")
    assert "will now print on the device of the new Hall. Add Annex" in said
    assert "label" not in said
    assert "used to be" not in save(route, Printer.objects.get(pk=second.pk), location="East")


def form_after_probe(client, device, **asked):
    link = client.post(f"{ADMIN}probe/", {"address": device.uri} | asked).context["plain_link"]
    return client.get(link).context["adminform"].form.initial | INLINE


def test_add_by_address_yields_to_the_chosen_profile(driver, small, admin_client):
    profile = profile_with(driver, duplex="one-sided")
    form = form_after_probe(admin_client, small) | {"driver": driver.pk, "profile": profile.pk}
    page = admin_client.post(f"{ADMIN}add/", form | {"name": "p", "paper": "A3"}, follow=True)
    assert "“Two-sided printing” comes from the profile" in messages_of(page)
    assert NO_A3 in messages_of(page)
    admin_client.post(f"{ADMIN}add/", form | {"name": "q", "duplex": "short-edge"})
    sides = [printing_defaults(each)["duplex"] for each in Printer.objects.all()]
    assert sides == ["one-sided", "short-edge"]


def test_add_printer_warns_of_what_its_probe_found_missing(upload, small):
    driver = upload(model="Acme Laser 100").versions.get().driver
    small.attributes["printer-make-and-model"] = values(Tag.TEXT, driver.name)
    options = "--device-uri", small.uri, "--paper", "A3"
    call_command("add_printer", "p", *options, stdout=(out := io.StringIO()))
    assert NO_A3 in out.getvalue()


def test_each_tab_keeps_its_community(driver, ipp_device, admin_client, snmp_on, snmp_port):
    with IppDevice() as other:
        forms = [
            form_after_probe(admin_client, device, community=name, snmp_port=snmp_port)
            | {"name": name, "driver": driver.pk}
            for device, name in ((ipp_device, "first"), (other, "second"))
        ]
    for form in (*forms, forms[0] | {"name": "twin"}):
        admin_client.post(f"{ADMIN}add/", form)
    communities = Printer.objects.values_list("snmp_password", flat=True)
    assert list(communities) == ["first", "second", "first"]


def test_tabs_that_ask_at_the_same_time_both_count(admin_client, rf):
    requests = [rf.get("/"), rf.get("/")]
    for request in requests:
        request.session = admin_client.session
        request.session.keys()  # As logging in does, before the device is asked.
    for request in requests:
        devices._remember(request, probing.Found(device_uri=NOWHERE), devices.SnmpLogin())
        request.session.save()
    assert len(admin_client.session["probes"]) == 2


@pytest.mark.parametrize("is_on", [True, False])
def test_probes_use_snmp_only_if_it_is_on(ipp_device, admin_client, settings, snmp_port, is_on):
    settings.SNMP = is_on
    options = ipp_device.uri, "--snmp-port", str(snmp_port)
    call_command("probe_device", *options, stdout=(out := io.StringIO()))
    page = admin_client.post(f"{ADMIN}probe/", {"address": ipp_device.uri, "snmp_port": snmp_port})
    assert ("SNMP" in out.getvalue(), "SNMP" in page.text) == (is_on, is_on)
