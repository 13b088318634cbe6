"""Adding printers without a driver, finding them, and their pages in the portal."""

import io
import json
import plistlib
import re
import subprocess

import dns.zone
import pytest
from django.core.management import CommandError, call_command

from printers.agent.check_in import CheckIn
from printers.agent.fleet import FleetCache
from printers.agent.plans import plan_for
from printers.importing.lists import write_sheet
from printers.models import Assignment, Printer, WebPnp
from printers.protocol import ipp
from printers.protocol.documents import formats
from printers.webpnp import health
from tests.support import ipp_client
from tests.support.environment import program
from tests.support.site import NOWHERE, WINDOWS_11

AGENTS = {
    "iPhone and iPad": "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X)",
    "macOS": "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7)",
    "Android": "Mozilla/5.0 (Linux; Android 15)",
    "Chromebook": "Mozilla/5.0 (X11; CrOS x86_64 14541.0.0)",
}


def command(*words):
    call_command(*map(str, words), stdout=(out := io.StringIO()), stderr=io.StringIO())
    return out.getvalue()


@pytest.fixture
def add(add_printer):
    program("bwrap")
    return lambda name, **fields: add_printer(None, name, **{"language": "postscript"} | fields)


@pytest.fixture
def three(add, printer):
    """Make three printers. Two work without a driver, and one of those has allowed networks."""
    add("Lab", allowed_networks="10.0.0.0/8", location="Floor 12")
    return add("Büro 2.1 & co", location='Floor 2; "east"', can_color="yes")


def test_the_command_adds_one_and_selection_refuses_it(db, files, client):
    said = command(
        "add_printer", "A", "--driverless", "--device-uri", NOWHERE, "--language", "PCL 6"
    )
    assert "ipp://" in said
    assert Printer.objects.values_list("driver", "language", "build_state").get() == (
        None,
        "pclxl",
        "ready",
    )
    answer = client.get(f"/printers/A/.printer?createexe&{WINDOWS_11}")
    assert (answer.status_code, "is driverless" in answer.text) == (500, True)
    command("build_webpnp")
    assert not health.why_unable_to_serve()
    with pytest.raises(CommandError, match="either"):
        command("add_printer", "B", "--driverless", "--driver", "x", "--device-uri", NOWHERE)


@pytest.mark.usefixtures("snmp_on")
def test_the_language_is_proposed_from_the_device_id(
    db, files, socket_device, ipp_device, snmp_port
):
    ipp_device.odd_answer = lambda request, path: 404
    ports = "--snmp-port", snmp_port, "--ipp-port", ipp_device.port
    command("add_printer", "A", "--driverless", "--device-uri", socket_device.uri, *ports)
    assert Printer.objects.get().language == "postscript"


@pytest.mark.parametrize(
    ("names", "best"),
    [
        ("PJL PCL PCLXL POSTSCRIPT PDF", "postscript"),
        ("PJL PCL5E PCL6", "pclxl"),
        ("PJL PCL", "pcl5"),
        ("BRSCRIPT3", "postscript"),
        ("PCL3GUI PCL PCLM", ""),
        ("ZPL", ""),
    ],
)
def test_the_best_language(names, best):
    assert formats.best_language(names.split()) == best


def test_losing_its_driver_ends_a_printers_downloads(printer, served, driver):
    assert served(printer)
    Printer.objects.update(driver=None)
    assert not WebPnp.objects.live().exists()
    Printer.objects.update(driver=driver)
    assert served(printer)


def test_lists_carry_driverless_printers(run, printer):
    head = "name,device_uri,driver,driverless,language\n"
    run(f"{head}A,{NOWHERE},,yes,PostScript\n{printer},{NOWHERE},,ja,pcl5")
    assert list(Printer.objects.values_list("driver", "language")) == [
        (None, "postscript"),
        (None, "pcl5"),
    ]
    assert "2 unchanged" in run(write_sheet(Printer.objects.all()))
    assert "1 changed" in run("name,location\nA,Hall")
    for row, words in ((",", "needs a driver"), (f"{printer.driver},yes", "Clear one")):
        with pytest.raises(CommandError, match=words):
            run(f"{head}B,{NOWHERE},{row},")


def test_the_api_needs_a_driver_or_the_word_driverless(admin_user, client, driver):
    token = command("create_token", admin_user.username).split()[-1]
    given = {"content_type": "application/json", "headers": {"Authorization": f"Bearer {token}"}}
    post = lambda **more: client.post(
        "/api/v1/printers/", {"name": "A", "device_uri": NOWHERE} | more, **given
    )
    assert post().status_code == post(driverless=True, driver=driver.name).status_code == 400
    made = post(driverless=True, language="pdf").json()
    assert (made["driver"], made["driverless"], made["language"]) == (None, True, "pdf")
    patch = lambda **more: client.patch(f"/api/v1/printers/{made['id']}/", more, **given)
    assert patch(location="Hall").json()["driverless"]
    assert patch(driverless=False).status_code == 400
    assert not patch(driver=driver.name).json()["driverless"]


@pytest.mark.parametrize("path", ["/", "/printers/"])
def test_cups_get_printers_lists_what_this_client_may_use(three, client, path):
    request = ipp_client.request(0x4002)
    del request.operation_group.attributes["printer-uri"]

    def listed(address):
        answer = client.post(path, request.encode(), ipp.MEDIA_TYPE, REMOTE_ADDR=address)
        return [each.text("printer-name") for each in ipp.decode([answer.content]).groups[1:]]

    assert listed("127.0.0.1") == [three.name]
    assert listed("10.1.1.1") == [three.name, "Lab"]


def test_the_profile_is_read_back_by_libplist(three, tmp_path, client):
    def entries(*words):
        command("export_profile", path := tmp_path / "p.mobileconfig", *words)
        binary = subprocess.check_output([program("plistutil"), "-i", path, "-f", "bin", "-o", "-"])
        (payload,) = plistlib.loads(binary, fmt=plistlib.FMT_BINARY)["PayloadContent"]
        assert payload["PayloadType"] == "com.apple.airprint"
        return [each["ResourcePath"] for each in payload["AirPrint"]]

    assert entries() == entries("--location", "floor 2") == [three.lasting_page.strip("/")]
    with pytest.raises(CommandError):
        entries("--location", "2 floor")
    assert len(entries("--printer", "lab", "--location", "floor 2")) == 2
    with pytest.raises(CommandError, match="only if you name it with --printer"):
        entries("--location", "floor 12")
    assert client.get("/printers/Lab/printer.mobileconfig").status_code == 403
    assert client.get("/printers/Front desk/printer.mobileconfig").status_code == 404


def test_the_records_are_read_back_by_bind_and_dnspython(three, add, tmp_path):
    for end in "ab":
        add("x" * 100 + end, location="é" * 200)
    head = "$TTL 60\n@ SOA ns.example. root.example. 1 1 1 1 1\n@ NS ns.example.\n"
    (path := tmp_path / "zone").write_text(head + command("export_dns", "--zone", "print.example."))
    subprocess.run([program("named-checkzone"), "-i", "local", "print.example", path], check=True)
    zone = dns.zone.from_file(str(path), "print.example")
    found = {
        r.target.labels[0]: r.target for r in zone.find_rdataset("_universal._sub._ipp._tcp", "PTR")
    }
    assert len(found) == 3
    texts = zone.find_rdataset(found[three.name.encode()], "TXT")[0].strings
    told = dict(each.decode().split("=", 1) for each in texts)
    assert (told["note"], told["Color"]) == (three.location, "T")
    assert "SRGB24" in told["URF"]
    with pytest.raises(CommandError, match="domain name"):
        command("export_dns", "--zone", "a b")


@pytest.mark.parametrize("system", AGENTS)
def test_each_visitor_gets_their_own_steps_or_another_printer(three, printer, client, system):
    def first_way(printer):
        page = client.get(printer.get_absolute_url(), headers={"User-Agent": AGENTS[system]}).text
        return re.search(r'<details class="card way".*?</details>', page, re.DOTALL)[0]

    works, does_not = first_way(three), first_way(printer)
    assert f"<summary>{system}<" in works
    assert not re.search("does not work|PowerShell|-m raw|Mopria", works)
    assert "does not work" in does_not
    assert re.findall(r'<li><a href="([^"]+)', does_not) == [three.get_absolute_url()]


def test_a_printer_that_serves_nobody_is_never_green(add, admin_client):
    add("A", language="")
    for path in ("/printers/", "/printers/A/", "/admin/printers/printer/"):
        assert "Not set up for printing" in admin_client.get(path).text


def test_clients_without_a_driver_never_bypass_the_server(add, client):
    page = client.get(add("A", direct=True).get_absolute_url()).text
    assert NOWHERE not in page
    assert "-m everywhere" in page


def test_search_matches_numbers_whole_and_ranks_locations_first(add, client):
    for name, location in [("Printer 2", "Floor 1"), ("B", "Floor 12"), ("C", "Floor 02, east")]:
        add(name, location=location)
    add("D", location="Floor 4", device_model="Acme 2100")
    found = lambda q: re.findall("<strong>(.*?)<", client.get("/printers/", {"q": q}).text)
    assert found("floor 2") == ["C"]
    assert found("acme 2100") == ["D"]
    assert "Acme 2100" in client.get("/printers/").text


def test_old_names_lead_to_their_printer_until_they_are_reused(add, client, run):
    printer = add("First")
    Printer.objects.update(name="Second")
    printer.refresh_from_db()
    printer.name = "Third"
    printer.save()
    for name in ("first", "Second"):
        assert "is now called “Third”" in client.get(f"/printers/{name}/").text
    assert printer.lasting_page.encode() in client.get("/printers/First/url.ndef").content
    said = run(f"name,device_uri,driverless\nFIRST,{NOWHERE},yes")
    assert "Third used to be named FIRST" in said
    assert "<h1>FIRST" in client.get("/printers/First/").text
    assert "<h1>Third" in client.get(printer.lasting_page).text


@pytest.mark.parametrize(
    ("name", "sent", "reason", "problem"),
    [
        ("Plain", {}, "driverless", ""),
        ("Both", {}, None, ""),
        ("Both", {"Architecture": "arm64"}, "processor", ""),
        ("Both", {"IsProtected": True}, "protected", ""),
        ("Plain", {"Generation": 1}, None, "Deploy the current agent"),
        ("Front desk", {"IsProtected": True}, None, "protected print mode"),
    ],
)
def test_which_driver_a_pc_is_sent(
    add, add_printer, printer, settings, name, sent, reason, problem
):
    add("Plain")
    add_printer(printer.driver, "Both", language="postscript")
    command("build_webpnp")
    Assignment.objects.create(printer=Printer.objects.get(name=name), kind="everyone")
    body = json.dumps({"Name": "PC", "Architecture": "amd64", "Generation": 3} | sent).encode()
    plan = plan_for(FleetCache().refresh(), CheckIn.read(body, "127.0.0.1"), settings.BASE_URLS[0])
    (wanted,) = plan["Printers"]
    assert (wanted.get("ClassReason"), "IppUrl" in wanted) == (reason, bool(reason))
    assert problem in wanted["Problem"] if problem else "Problem" not in wanted
    assert bool(plan["Drivers"]) == (not reason and not problem)
