"""An import drops nothing without a note, and never matches a share to the wrong device."""

import io
import re
import tracemalloc

import openpyxl
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError

from printers.importing.headings import meaning_of
from printers.importing.lists import read_list
from printers.importing.plan import Import, one_import_at_a_time
from printers.importing.rows import Answers
from printers.models import Assignment, ImportReport, Printer
from printers.protocol.errors import FormatError
from tests.support import packages
from tests.support.environment import shared
from tests.support.lists import ACME, item, queue, server_export

PAGE = "/admin/printers/printer/import/"
SALES = r'<FilterGroup bool="AND" not="0" name="CORP\Sales" sid="S-1-5-21-1-1105"/>'


def policy(*items):
    return f"<Printers>{''.join(items)}</Printers>"


def conf(uri, *lines):
    return "\n".join(
        ["<Printer a>", "MakeModel Acme Laser", f"DeviceURI {uri}", *lines, "</Printer>"]
    )


def stored(*fields):
    return list(Printer.objects.order_by("pk").values_list(*fields, flat=len(fields) == 1))


def test_a_share_is_never_tied_to_a_printer_by_its_name_alone(run, move):
    run("name,driver,ip\nReception,Acme Laser,127.0.0.200")
    xml = policy(item(r"\\old\Reception", SALES, default=1))
    assert "Import its server first" in run(xml)
    assert "Another printer has this name" in move(
        server_export([queue(0, Name="Reception")], ACME)
    )
    said = run(xml)
    assert ("has been imported" in said, "server first" in said, "--share" in said) == (
        True,
        False,
        True,
    )
    assert (Assignment.objects.count(), stored("replaces")) == (0, [""])
    run(xml, "--share", r"\\OLD.example.org\reception=reception")
    assert (Assignment.objects.get().is_default, stored("replaces")) == (True, [r"\\old\Reception"])


def test_a_namesake_on_another_port_is_another_device(run, move):
    run("name,driver,ip\nBüro 0,Acme Laser,127.0.0.1:9101")
    assert "Another printer has this name" in move(server_export([queue(0)], ACME))
    own = '<PortPrinter><Properties localName="Büro 0" ipAddress="127.0.0.2"/></PortPrinter>'
    with pytest.raises(CommandError, match="Another printer has this name"):
        run(policy(own))


def test_an_unshared_queue_stays_off_the_portal(run, move, client):
    assert "Büro 1: it was not shared" in move(
        server_export([queue(0), queue(1, Shared="False")], ACME)
    )
    run("name,driver,ip,Shared\na,Acme Laser,127.0.0.7,True\nb,Acme Laser,127.0.0.8,False")
    assert "None of these printers was shared" in run(
        conf("socket://127.0.0.9", "Shared No").replace(" a>", " c>")
    )
    page = client.get("/printers/", REMOTE_ADDR="192.0.2.1").context["page"]
    assert [each.printer.name for each in page] == ["a", "Büro 0", "c"]


def test_group_policys_filters(run, driver, add_printer, check_in):
    for name in ("Hall", "Lab"):
        add_printer(driver, name, replaces=rf"\\old\{name}")
    once = '<FilterRunOnce hidden="1" not="0" bool="AND"/>'
    in_range = '<FilterIpRange bool="OR" not="0" min="10.0.0.1" max="10.0.0.254"/>'
    run(policy(item(r"\\old\Hall", once + SALES + in_range), item(r"\\old\Lab", SALES + once, 1)))
    assert list(
        Assignment.objects.order_by("is_default", "pk").values_list("target", "is_default")
    ) == [
        (r"CORP\Sales", False),
        ("10.0.0.1-10.0.0.254", False),
        (r"CORP\Sales", True),
    ]
    count = lambda **sent: len(check_in(**sent).json()["Printers"])
    assert [count(address=f"10.0.0.{n}") for n in (0, 1, 254, 255)] == [0, 1, 1, 0]
    assert count(Groups=[r"S-1-5-21-1-1105=CORP\Renamed"]) == count(Groups=[r"=CORP\Sales"]) == 2
    assert count(Groups=[r"S-1-5-21-1-9999=CORP\Sales"]) == 0
    second = policy(item(r"\\old\Hall", SALES, default=1))
    assert "Hall replaces Lab as the default" in run(second)
    assert Assignment.objects.get(is_default=True).printer.name == "Hall"
    assert "0 changed" in run(second)


@pytest.mark.parametrize(
    ("given", "uri", "note"),
    [
        ("hp:/net/A?ip=127.0.0.7&port=3", "socket://127.0.0.7:9102", ""),
        ("beh:/1/0/30/papercut:socket://127.0.0.7", "socket://127.0.0.7", "through papercut"),
        ("tea4cups:/ipp://127.0.0.7/ipp/print", "ipp://127.0.0.7/ipp/print", "through tea4cups"),
        ("cupspykota://lpd://127.0.0.7/q", "lpd://127.0.0.7/q", "through cupspykota"),
        ("ipp://127.0.0.7/q?encryption=required", "ipps://127.0.0.7/q", "required encryption"),
        (
            "http://127.0.0.7/q?encryption=always+waitjob=no",
            "ipps://127.0.0.7:80/q",
            "option waitjob",
        ),
        ("ipp://127.0.0.7/q?queue=a&version=1.1", "ipp://127.0.0.7/q?queue=a", "option version"),
        ("lpd://me@127.0.0.7/q?banner=on", "lpd://127.0.0.7/q", "user name is left out"),
    ],
)
@pytest.mark.parametrize("form", [conf, "name,driver,device_uri\na,Acme Laser,{}".format])
def test_no_part_of_a_device_uri_is_lost_without_a_note(run, form, given, uri, note):
    assert note in run(form(given))
    assert stored("device_uri") == [uri]


def test_safety_options_are_carried_over(run):
    run(conf("socket://127.0.0.7?snmp=false", "Option job-hold-until indefinite"))
    run("name,driver,ip,SNMPEnabled\nb,Acme Laser,127.0.0.8,False")
    assert stored("snmp_version", "holds_jobs") == [("off", True), ("off", False)]


@pytest.mark.parametrize(
    ("headings", "cells", "uri", "note"),
    [
        ("IP,Port,LPR Queue", "127.0.0.7,LPR,secure", "lpd://127.0.0.7/secure", ""),
        ("IP,LPR Queue", "127.0.0.7,secure", "lpd://127.0.0.7/secure", ""),
        ("IP,Port", "127.0.0.7,LPR", "lpd://127.0.0.7/lp", ""),
        ("IP,Port", "127.0.0.7,IP_127.0.0.9_9101", "socket://127.0.0.7:9101", ""),
        ("IP,Port", "127.0.0.7,ipps://127.0.0.7/a", "ipps://127.0.0.7/a", ""),
        (
            "IP,Protocol,Queue",
            "127.0.0.7,Raw,secure",
            "socket://127.0.0.7:9100",
            "the queue secure",
        ),
        ("IP,Port", "127.0.0.7,127.0.0.7_port2", "socket://127.0.0.7:9100", "may be wrong"),
        ("IP,Port", "127.0.0.7:9100,9102", "socket://127.0.0.7:9100", "the port 9102"),
    ],
)
def test_no_part_of_an_address_is_lost_without_a_note(run, headings, cells, uri, note):
    assert note in run(f"name,driver,{headings}\na,Acme Laser,{cells}")
    assert stored("device_uri") == [uri]


@pytest.mark.parametrize(
    ("heading", "meaning"),
    [
        *[
            (each, "driver")
            for each in ("PrinterDriverName", "name of the driver", "Druckertreiber")
        ],
        *[
            (each, "address")
            for each in ("PrinterIP", "Address (IP)", "PrinterIPAddress", "TCP/IP address")
        ],
        *[(each, "snmp_password") for each in ("community", "SNMP Community String")],
        *[(each, "") for each in ("Driver version", "MAC address", "Device", "Default")],
    ],
)
def test_headings_are_matched_by_their_words(heading, meaning):
    assert meaning_of(heading, {}) == meaning


@pytest.mark.parametrize(
    ("case", "field", "expected"),
    [
        ("list-community-heading", "snmp_password", ["office-ro"]),
        ("list-driver-headings", "color", ["color", "mono"]),
        ("list-format-table-text", "name", ["Front desk", "Store room"]),
        ("list-lpr-queue-lost", "device_uri", ["lpd://127.0.17.43/secure"]),
        (
            "cups-hplip-second-port",
            "device_uri",
            [f"socket://127.0.17.53:910{n}" for n in range(3)],
        ),
    ],
)
def test_reported_files(run, case, field, expected):
    run(next(shared(f"corpus/reported/{case}").glob("printers.*")).read_bytes())
    assert stored(field) == expected


def test_a_value_that_powershell_has_cut_is_refused(run):
    table = (
        "Name    DriverName PortName\n----    ---------- --------\nFron... Acme Laser 127.0.0.7\n"
    )
    with pytest.raises(CommandError, match=r'cut "Fron\.\.\." short.*Export-Csv'):
        run(table)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"%PDF-1.7", "a PDF"),
        (b"MSCF\0\0\0\0", "printerExport"),
        (b"\xd0\xcf\x11\xe0", "old Excel"),
        (packages.zipped({"word/document.xml": b""}), "Word document"),
        (packages.zipped(packages.driver_files()), "a driver package"),
        (packages.inf(), "INF"),
        ("Windows Registry Editor Version 5.00\r\n".encode("utf-16"), "registry export"),
        (b'<Objs Version="1.1.0.1">', "Export-Clixml"),
        (b"<!DOCTYPE html><table>", "a web page"),
        (b'[\n {"Name": "a"}]', "JSON"),
        (b"\nName       : a\nDriverName : b\n", "Format-List"),
        (b"device for a: socket://127.0.0.7\n", "lpstat"),
        (b"Add-Printer -Name a\n", "a script"),
        (bytes(range(256)), "neither text nor"),
    ],
)
def test_a_file_that_is_no_list_is_named(content, words):
    with pytest.raises(FormatError, match=f"This file is.*{words}"):
        read_list(content)


def test_a_sparse_workbook_takes_little_memory():
    book = openpyxl.Workbook(write_only=True)
    for sheet in (book.create_sheet(title) for title in "abc"):
        for _ in range(3000):
            sheet.append([*[None] * 199, 1])
    book.save(out := io.BytesIO())
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match="No column with the printers' names"):
            read_list(out.getvalue())
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def preview(client, content):
    return client.post(PAGE, {"file": SimpleUploadedFile("list.csv", content.encode())})


def submit(client, page, **answers):
    hidden = dict(
        re.findall(r'type="hidden" name="(previewed|mark|outcome|name)" value="(.*?)"', page.text)
    )
    return client.post(PAGE, hidden | answers, follow=True)


def test_a_bad_address_is_corrected_in_the_preview_and_the_report_is_kept(driver, admin_client):
    rows = ["a,IP_127.0.0.15", "b,127.0.0.41 (static)", "c,127.0.0.15", "=d,USB001"]
    page = preview(admin_client, "\n".join(["name,ip,driver", *(f"{r},Acme Laser" for r in rows)]))
    assert [each[1] for each in page.context["device_questions"]] == ["a", "b", "=d"]
    assert (
        "127.0.0.41 (static)&quot; is not a device address. Did you mean 127.0.0.41?" in page.text
    )
    answers = {"device_asked": ["a", "b"], "device_given": ["127.0.0.15", "127.0.0.41"]}
    page = submit(admin_client, page, **answers, skip_bad_rows="on")
    assert "Your answers change what is imported" in page.text
    assert "a, c have the same address, 127.0.0.15, so they print on one device" in page.text
    assert "Read the report" in submit(admin_client, page, **answers, skip_bad_rows="on").text
    url = f"/admin/printers/importreport/{ImportReport.objects.get(source='list.csv').pk}/"
    assert "same address" in admin_client.get(url).text
    assert '"Skipped","\'=d"' in admin_client.get(url, {"download": ""}).text


@pytest.mark.parametrize("path", [PAGE, "/admin/printers/printer/server/"])
@pytest.mark.parametrize(
    ("referer", "expected"),
    [
        ("http://testserver/admin/", "/admin/"),
        ("http://testserver/admin/printers/printer/?q=a", "/admin/printers/printer/?q=a"),
        ("http://elsewhere.example/page", "/admin/printers/printer/"),
        ("http://[", "/admin/printers/printer/"),
        ("", "/admin/printers/printer/"),
    ],
)
def test_cancel_returns_to_where_the_import_began(
    driver, files, admin_client, path, referer, expected
):
    first = admin_client.get(path, headers={"Referer": referer})
    passed_on = re.search(r'name="return_url" value="(.*?)"', first.text)[1]
    content = b"name,location\na,Hall" if path == PAGE else server_export([queue(0)], {})
    second = admin_client.post(
        path,
        {"file": SimpleUploadedFile("list", content), "return_url": passed_on},
        headers={"Referer": f"http://testserver{path}"},
    )
    assert f'name="return_url" value="{expected}"' in second.text
    assert "Preview again" in second.text
    for page in (first, second):
        assert f'href="{expected}">Cancel</a>' in page.text


def test_the_preview_and_the_report_use_the_labels_of_the_printers_page(driver, admin_client):
    page = preview(admin_client, "\ufeffname,driver,device_uri,color\na,Acme Laser,127.0.0.7,mono")
    assert "The file was read as UTF-8." in page.text
    assert "Colour mode:</span> Black and white" in page.text
    assert '<option value="device_uri">Device address</option>' in page.text
    submit(admin_client, page)
    ((_, _, details),) = ImportReport.objects.get().lines
    assert "Device address: socket://127.0.0.7:9100; Colour mode: Black and white" in details
    assert "Copies: " in preview(admin_client, "name,copies\na,many").text


def test_an_import_does_not_overwrite_a_change_since_its_preview(printer, admin_client):
    page = preview(admin_client, "name,location\nFront desk,Hall")
    Printer.objects.update(location="Attic")
    page = submit(admin_client, page)
    assert "changed since your preview" in page.text
    assert stored("location") == ["Attic"]
    submit(admin_client, page)
    assert stored("location") == ["Hall"]


def test_an_overtaken_import_says_so(driver, add_printer):
    planned = Import(read_list(b"name,driver,ip\na,Acme Laser,127.0.0.7"), Answers())
    add_printer(driver, "a")
    with pytest.raises(FormatError, match="someone has just added"), one_import_at_a_time():
        planned.apply()


def test_mapping_a_driver_says_that_the_settings_go(driver, move):
    export = server_export([queue(0, "Old model")], {})
    assert "its settings, such as paper" in move(export, "--driver", "Old model=Acme Laser")


@pytest.mark.parametrize("column", ["IP", "device_uri"])
@pytest.mark.parametrize(
    ("port", "uri"),
    [
        ("TCP 9102", "socket://127.0.0.2:9102"),
        ("RAW 9101", "socket://127.0.0.2:9101"),
        ("9101.0", "socket://127.0.0.2:9101"),
        ("9102/tcp", "socket://127.0.0.2:9102"),
        ("LPR raw1", "lpd://127.0.0.2/raw1"),
        ("LPR (queue1)", "lpd://127.0.0.2/queue1"),
        ("IPPS 443", "ipps://127.0.0.2:443/ipp/print"),
        ("9100/9101", ""),
    ],
)
def test_a_port_in_words_is_used_or_named(run, column, port, uri):
    said = run(f"Name,Driver,{column},Port\na,Acme Laser,127.0.0.2,{port}")
    assert ("was not understood" in said) == (not uri)
    assert stored("device_uri")[0].replace(":515", "") == (uri or "socket://127.0.0.2:9100")


def test_a_bare_device_uri_takes_the_other_columns(run):
    rows = "127.0.0.2,9102,,", "127.0.0.3,,LPR,raw1", "127.0.0.4,,ipps,", "socket://h.test,,ipps,"
    lines = (f"p{at},Acme Laser,{row}" for at, row in enumerate(rows))
    said = run("\n".join(["name,driver,device_uri,Port Number,Protocol,LPR Queue", *lines]))
    assert [(p.device.scheme, p.device.port) for p in Printer.objects.order_by("pk")[:3]] == [
        ("socket", 9102),
        ("lpd", 515),
        ("ipps", 631),
    ]
    assert "p3: its device address does not use the protocol ipps" in said


def test_an_imported_restricted_default_leaves_the_open_one(run, driver, add_printer):
    add_printer(driver, "Lab", replaces=r"\\old\Lab")
    add_printer(driver, "Plotter", replaces=r"\\old\Plotter", allowed_networks="10.0.0.0/8")
    for name in ("Lab", "Plotter"):
        run(policy(item(rf"\\old\{name}", SALES, default=1)))
    assert Assignment.objects.filter(is_default=True).count() == 2


def test_namesake_groups_variables_and_mistyped_answers_are_named(run, admin_client):
    run("name,driver,ip\nReception,Acme Laser,127.0.0.200")
    second = SALES.replace("1105", "1106").replace("AND", "OR")
    variable = r'<FilterGroup bool="OR" name="%LogonDomain%\Sales"/>'
    xml = policy(item(r"\\old\Reception", SALES + second + variable))
    page = admin_client.post(PAGE, {"file": SimpleUploadedFile("Printers.xml", xml.encode())})
    assert "Reception has the same name, but may be a different device" in page.text
    with pytest.raises(CommandError, match='no printer "Recepton"'):
        run(xml, "--share", r"\\old\Reception=Recepton")
    said = run(xml, "--share", r"\\old\Reception=Reception")
    assert "two groups are named" in said
    assert "not imported: Group %LogonDomain%" in said
    assert [each.target for each in Assignment.objects.all()] == [r"CORP\Sales", "S-1-5-21-1-1106"]


@pytest.mark.parametrize(
    "table", ["Name Location\n---- --------\na    Hall", "Name,Location\na,Hall"]
)
def test_a_pasted_prompt_is_no_printer(db, table):
    sheet = read_list(f"{table}\n\nPS C:\\Users\\ann> ".encode())
    assert [row.cells["name"] for row in sheet.rows] == ["a"]


def test_two_servers_queues_of_one_name_are_one_printer_only_on_one_device(run):
    def from_server(server, address):
        return run(f"name,server,share,driver,ip\nHall,{server} (local),Hall,Acme Laser,{address}")

    from_server("LONDON", "127.0.0.1")
    with pytest.raises(CommandError, match="Another printer has this name"):
        from_server("PARIS", "127.0.0.2")
    assert r"\\PARIS\Hall is left out" in from_server("PARIS", "")
    from_server("ROME", "127.0.0.1")
    from_server("london", "127.0.0.3")
    assert stored("replaces", "device_uri") == [
        (r"\\LONDON\Hall, \\ROME\Hall", "socket://127.0.0.3:9100")
    ]


def test_an_existing_printer_is_warned_of_when_a_list_knows_it_only_by_name(run, printer):
    said = run(
        "name,server,share,shared\nFront desk,old,Desk,False\nFront desk 2,,,True",
        "--skip-bad-rows",
    )
    assert ("Only their names match" in said, "here everyone can use it" in said) == (True, True)
    assert stored("allowed_networks") == [""]


def test_a_policys_group_is_known_by_its_sid(run, driver, add_printer):
    for name in ("Hall", "Lab"):
        add_printer(driver, name, replaces=rf"\\old\{name}")
    run(policy(item(r"\\old\Hall", SALES, default=1)))
    renamed = SALES.replace("Sales", "Verkauf")
    assert "Lab replaces Hall" in run(policy(item(r"\\old\Lab", renamed, default=1)))
    namesake = SALES.replace("1105", "77")
    assert "assigned by its SID" in run(policy(item(r"\\old\Hall", namesake)))
    assert list(Assignment.objects.values_list("target", "sid", "is_default")) == [
        (r"CORP\Sales", "S-1-5-21-1-1105", False),
        (r"CORP\Sales", "S-1-5-21-1-1105", True),
        ("S-1-5-21-1-77", "", False),
    ]


@pytest.mark.parametrize("name", ["pc1.other.example", "pc1"])
def test_a_computers_dropped_domain_is_named(run, driver, add_printer, name):
    add_printer(driver, "Hall", replaces=r"\\old\Hall")
    said = run(policy(item(r"\\old\Hall", f'<FilterComputer type="DNS" name="{name}"/>')))
    assert ("in another domain" in said) == ("." in name)
