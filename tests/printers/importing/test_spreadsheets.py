import csv
import io
import re

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError

from printers.importing.lists import read_list, write_sheet
from printers.importing.plan import Import
from printers.importing.rows import Answers
from printers.models import Printer

CLEAN = "name,driver,device_uri,location\nBüro,Acme Laser,socket://127.0.0.7:9100,Erdgeschoß\n"
POWERSHELL = (
    "#TYPE Microsoft.Management.Infrastructure.CimInstance#ROOT/StandardCimv2/MSFT_Printer\r\n"
    '"RenderingMode","Comment","DriverName","Location","Name","PortName","ShareName"\r\n'
    ',"","acme laser","Erdgeschoß","Büro","IP_127.0.0.7","b"\r\n'
)
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "excel": CLEAN.replace(",", ";").replace("\n", ";;\r\n").encode("cp1252"),
    "unicode-text": CLEAN.replace(",", "\t").encode("utf-16"),
    "sep": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "pasted": CLEAN.replace("Acme Laser", "Acme\xa0Laser ").encode(),
    "ms-dos": CLEAN.encode("cp850"),
    "print-server": (POWERSHELL + ",,Print To PDF,,PDF,PORTPROMPT:,").encode(),
    "mac": CLEAN.replace("\n", "\r").encode(),
    "title": ("Printers, by name\n\n" + CLEAN.replace("\n", "\n,,,\n\n")).encode(),
    "headings": CLEAN.replace("name,driver,device_uri", " NAME, Driver Name ,Device URI").encode(),
    "powershell": POWERSHELL.encode("utf-8-sig"),
    "powershell-unicode": POWERSHELL.encode("utf-16"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_reads_the_same(run, way):
    run(SAVED[way])
    found = Printer.objects.values_list("name", "driver__name", "device_uri", "location")
    assert list(found) == [("Büro", "Acme Laser", "socket://127.0.0.7:9100", "Erdgeschoß")]


@pytest.mark.parametrize(
    ("port", "uri"),
    [
        ("127.0.0.7_1", "socket://127.0.0.7:9100"),
        ("127.0.0.7:9101", "socket://127.0.0.7:9101"),
        ("IP_127.000.000.010", "socket://127.0.0.10:9100"),
        ("IP_localhost", "socket://localhost:9100"),
        ("http://127.0.0.7:631/ipp", "http://127.0.0.7:631/ipp"),
    ],
)
def test_port_names(run, port, uri):
    run(f"Name,DriverName,PortName\na,Acme Laser,{port}")
    assert Printer.objects.get().device_uri == uri


def test_all_or_nothing_with_every_error_by_its_row(run):
    rows = "a,Acme Lazer,socket://127.0.0.7,\n\nBÜRO,Acme Laser,,\n"
    rows += "b!,Acme Laser,socket://127.0.0.7,\nc,Acme Laser,,x,y"
    with pytest.raises(CommandError) as refusal:
        run(CLEAN + rows)
    assert re.findall(r"Row (\d):", str(refusal.value)) == ["3", "5", "6", "7"]
    assert 'Did you mean "Acme Laser"' in str(refusal.value)
    assert not Printer.objects.exists()


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ("a,b\n1,2", "No column with the printers' names"),
        ("name,driver\n", "no printers"),
        ('name,driver\n"a,b\nc,d\n', "Row 2 cannot be read"),
        ("name,Printer\na,b", 'Two columns mean the same: "name" and "Printer"'),
        ("Name,DriverName,PortName\na,Acme Laser,USB001", "names no network address"),
        (CLEAN.encode() + "é,".encode() + b"\xff", "Line 3 is not valid UTF-8"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_refusals(run, data, reason):
    with pytest.raises(CommandError, match=reason):
        run(data)


def test_an_update_changes_only_its_columns(run, served):
    run(CLEAN)
    assert "Would import: 0 new, 1 changed" in run("name,paper\nbüro,a3", "--dry-run")
    assert Printer.objects.get().paper == ""
    run("name,paper,copies\nbüro,a3,2.0")
    printer = Printer.objects.get()
    assert (printer.name, printer.location, printer.copies) == ("Büro", "Erdgeschoß", 2)
    assert served(printer).settings.devmode.describe()["Paper"] == "A3"


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@A1", "'=1", "a;=1", "'quoted'"])
def test_an_export_runs_nothing_holds_no_password_and_imports_unchanged(
    run, driver, add_printer, text
):
    add_printer(driver, text, comment=text, copies=2, device_uri="ipp://u:s3cret@127.0.0.7/")
    data = write_sheet(Printer.objects.all())
    cells = [cell for row in csv.reader(io.StringIO(data.decode())) for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) or "s3cret" in cell for cell in cells)
    assert "0 new, 0 changed, 1 unchanged" in run(data)


def test_the_admin_previews_before_it_imports(driver, admin_client):
    url = "/admin/printers/printer/import/"
    preview = admin_client.post(url, {"file": SimpleUploadedFile("a.csv", SAVED["excel"])})
    assert "Erdgeschoß" in preview.text
    assert not Printer.objects.exists()
    confirmation = {"previewed": preview.context["previewed"]}
    admin_client.post(url, confirmation)
    assert Printer.objects.get().build_state == "queued"
    assert "Choose the file again" in admin_client.post(url, confirmation).text


def test_a_list_from_a_client_pc_does_not_replace_the_device(run):
    run(CLEAN)
    assert "1 unchanged" in run("Name,PortName\nBüro,http://testserver/printers/B%C3%BCro/.printer")


def test_a_longer_list_takes_no_more_queries(driver, django_assert_max_num_queries):
    rows = "".join(f"p{n},Acme Laser,127.0.0.{n},A{n}\n" for n in range(1, 200))
    with django_assert_max_num_queries(10):
        planned = Import(read_list(f"name,driver,address,paper\n{rows}".encode()), Answers())
    assert [each.printer.name for each in planned.changes][:2] == ["p1", "p2"]
    assert planned.errors[-1].startswith('Row 200: Paper size: "A199" is not one of')
