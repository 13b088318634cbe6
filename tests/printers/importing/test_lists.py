"""Lists of printers as other programs write them."""

import io
import re
import zipfile

import openpyxl
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError

from printers.models import Assignment, Printer
from printers.protocol import tables
from tests.support.lists import GROUP_POLICY, PRINTERS_CONF, item, xlsx

SHARE = r"\\old\Front desk"
IMPORT = "/admin/printers/printer/import/"
PORTS = "Name,DriverName,PortName,PrinterHostAddress,PortNumber,Protocol,LprQueueName\n"


def stored(*fields):
    return list(Printer.objects.values_list(*fields))


@pytest.mark.parametrize(
    ("cells", "uri"),
    [
        ("IP_127.0.0.31,127.0.0.99,9101,1,", "socket://127.0.0.99:9101"),
        ("Upstairs,localhost,515,2,PASSTHRU", "lpd://localhost/PASSTHRU"),
        ("IP_127.0.0.31,127.0.0.99,9100,LPR,", "lpd://127.0.0.99/lp"),
        ("IP_127.0.0.31,,9102,,", "socket://127.0.0.31:9102"),
        ("9101,::1,,,", "socket://[::1]:9101"),
        ("127.0.0.17_color,,,,", "socket://127.0.0.17:9100"),
        ("TCP_127.0.0.18,,,,", "socket://127.0.0.18:9100"),
        ("127.0.0.19:RAW,,,,", "socket://127.0.0.19:9100"),
        ("127.0.0.19:text,,,,", "lpd://127.0.0.19/text"),
        ("IP_127.0.0.20_9102,,,,", "socket://127.0.0.20:9102"),
        ("127.0.0.21_pdf,,,,", "socket://127.0.0.21:9100"),
    ],
)
def test_ports(run, cells, uri):
    run(f"{PORTS}a,Acme Laser,{cells}")
    assert stored("device_uri") == [(uri,)]


@pytest.mark.parametrize(
    "port",
    [
        "USB001",
        "WSD-1f2e.0036",
        '"IP_127.0.0.1,IP_127.0.0.2"',
        "Upstairs",
        "LPT1:",
        "XPS-Lab",
        "Floor2:",
        "127.0.0.1_127.0.0.2",
    ],
)
def test_other_ports_are_mapped_or_skipped(run, port):
    text = f"{PORTS}good,Acme Laser,127.0.0.7\nodd,Acme Laser,{port}"
    with pytest.raises(CommandError, match="Row 3: The port"):
        run(text)
    assert "Skipped odd: The port" in run(text, "--skip-bad-rows")
    run(text, "--device", "ODD=127.0.0.8")
    assert stored("device_uri") == [("socket://127.0.0.7:9100",), ("socket://127.0.0.8:9100",)]


@pytest.mark.parametrize("protocol", ["", "RAW", "LPR"])
def test_an_address_from_a_ports_name_is_warned_of(run, protocol):
    assert "from their ports' names" in run(f"{PORTS}a,Acme Laser,IP_127.0.0.7,,,{protocol},")


def test_software_printers_are_skipped_with_a_note(run):
    ports = [
        "Microsoft.Office.OneNote_16001_x64__8wekyb_S-1-5",
        r"Documents\*.pdf",
        "TS001",
        "nul:",
    ]
    rows = "".join(f"p{n},Other,{port}\n" for n, port in enumerate(ports))
    said = run(f"{PORTS}{rows}\\\\old\\a,Acme Laser,127.0.0.7")
    assert (said.count("software or redirected"), "another server" in said, stored()) == (
        4,
        True,
        [],
    )


def test_a_doubtful_port_is_softwares_by_its_driver_unless_staff_give_a_device(run):
    text = f"{PORTS}a,Acme PDF Writer,APW2:"
    assert "software or redirected" in run(text)
    said = run(
        text, "--driver=Acme PDF Writer=Acme Laser", "--device=a=127.0.0.7", "--device=b=::1"
    )
    assert (stored("name"), 'has no printer "b"' in said) == ([("a",)], True)


@pytest.mark.parametrize("remark", ["DHCP", "usb", "-", "?", "n/a", "none", "0.0.0.0", "x.x.x.x"])
def test_a_remark_is_no_address(run, remark):
    with pytest.raises(CommandError, match="Row 2: It has no device"):
        run(f"name,driver,IP\na,Acme Laser,{remark}")


def test_another_word_in_place_of_an_address_is_warned_of(run):
    said = run("name,driver,IP\na,Acme Laser,Broken\nb,Acme Laser,localhost", "--dry-run")
    assert "host names, and not remarks: broken." in said


def test_rows_without_a_driver_can_be_given_one(run):
    with pytest.raises(CommandError, match='--driver "=DRIVER NAME"'):
        run(text := "name,IP\na,127.0.0.7")
    assert "1 new" in run(text, "--driver", "=Acme Laser")


def test_an_empty_column_gives_way_to_a_filled_one(run):
    run("Name,DriverName,PortName,ServerName,SystemName,ShareName\na,Acme Laser,127.0.0.7,,OLD,s")
    assert stored("replaces") == [(r"\\OLD\s",)]


@pytest.mark.parametrize(
    ("entries", "is_paused"),
    [
        ("(A;;SWRC;;;WD)(A;OIIO;GA;;;CO)", False),
        ("(A;CI;0x20008;;;S-1-5-21-1-2-3-513)(D;OIIO;GA;;;AN)(D;;WO;;;AN)", False),
        ("(A;;SWRC;;;S-1-5-21-1-2-3-5130)", True),
        ("(A;;RC;;;WD)(A;;SWRC;;;BA)", True),
        ("(A;;0x20000;;;WD)", True),
        ("(A;OIIO;GA;;;AU)", True),
        ("(D;;SW;;;S-1-5-21-1-2-3-1104)(A;;SWRC;;;WD)", True),
        ("(XA;;SWRC;;;WD;(Member_of {SID(BA)}))", True),
    ],
)
def test_a_queue_for_only_some_users_arrives_paused(run, entries, is_paused):
    text = f'Name,DriverName,PortName,PermissionSDDL\na,Acme Laser,127.0.0.7,"G:SYD:{entries}"'
    assert ("so it is paused" in run(text), stored("paused")) == (is_paused, [(is_paused,)])
    Printer.objects.update(paused=False)
    assert ("but here everyone can" in run(text), stored("paused")) == (is_paused, [(False,)])


def test_a_disabled_policy_is_refused(run):
    with pytest.raises(CommandError, match="all disabled"):
        run(GROUP_POLICY.replace("<Printers>", '<Printers disabled="1">'))


def test_windows_direct_is_not_ours(run):
    assert "Ignored columns: Direct" in run(
        "Name,DriverName,PortName,Direct\na,Acme Laser,127.0.0.7,True"
    )
    assert stored("direct") == [(False,)]
    run("Name,PortName,direct\na,127.0.0.7,yes")
    assert stored("direct") == [(True,)]


@pytest.mark.parametrize("uri", ["ipp://127.0.0.7/ipp/print", "socket://127.0.0.7:9102"])
def test_a_hand_set_device_outlasts_another_import(run, driver, add_printer, uri):
    add_printer(driver, "a", device_uri=uri)
    assert "1 unchanged" in run(f"{PORTS}a,Acme Laser,IP_127.0.0.7")
    assert f"device_uri=socket://127.0.0.8:9100 (was {uri})" in run(f"{PORTS}a,,IP_127.0.0.8")


def test_lost_letters_are_warned_of(run):
    header = "name,driver,ip,comment\n"
    assert "-Encoding UTF8" in run(f"{header}B?ro 1,Acme Laser,127.0.0.7,")
    assert "lost" not in run(f"{header}Office,Acme Laser,127.0.0.7,Jammed? Call us")


@pytest.mark.parametrize(
    "header",
    [
        ["Printer", "Model", "IP address", "Room"],
        ["Druckername", "Treibername", "Anschlussname", "Standort"],
        ["Nom de l’imprimante", "Nom du pilote", "Adresse IP", "Emplacement"],
        ["NOMBRE DE LA IMPRESORA", "Nombre de controlador", "Dirección IP", "Ubicacion"],
    ],
)
@pytest.mark.parametrize("form", ["xlsx", "text"])
def test_headings_and_values_as_people_write_them(run, header, form):
    rows = [["Our printers"], [], [*header, "Duplex", "Colour", "Paper", "Paused", "Copies"]]
    rows.append(["Büro", "acme laser", "127.0.0.7", 12, "yes", "B&W", "US Letter", "WAHR", 2.0])
    rows.append(["b", "Acme Laser", "127.0.0.8", "", "Nein", True, "DIN A4", False, ""])
    text = "\r\n".join("\t".join(map(str, row)) for row in rows).encode("utf-16")
    run(xlsx(rows) if form == "xlsx" else text)
    assert stored("name", "location", "duplex", "color", "paper", "paused", "copies") == [
        ("b", "", "one-sided", "color", "A4", False, None),
        ("Büro", "12", "long-edge", "mono", "Letter", True, 2),
    ]


def test_a_likely_heading_gives_way_to_a_certain_one(run):
    said = run("name,Model,driver,IP,Room,location\na,Laser,Acme Laser,127.0.0.7,1,Hall")
    assert ("Ignored columns: Model, Room" in said, stored("location")) == (True, [("Hall",)])


def test_a_refusal_lists_the_ignored_columns_which_can_be_mapped(run):
    text = "name,Gerät,Wo\na,Acme Laser,127.0.0.7"
    with pytest.raises(CommandError, match="Ignored columns: Gerät, Wo"):
        run(text)
    run(text, "--column", "gerät=driver", "--column", "Wo=address")
    assert stored("device_uri") == [("socket://127.0.0.7:9100",)]


def test_a_workbook_is_held_to_the_limits(run):
    book = openpyxl.Workbook()
    book.active.append(["name"])
    book.active.cell(150_000, 1, "far down")
    book.save(out := io.BytesIO())
    with pytest.raises(CommandError, match="more than 100,000 rows"):
        run(out.getvalue())
    with zipfile.ZipFile(out, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(tables.LARGEST_EXPANDED))
    with pytest.raises(CommandError, match="more than 64 MiB of data"):
        run(out.getvalue())


def resubmit(client, page, button="again", **changes):
    """Post a preview's form again, as a browser would."""
    fields = {}
    for name, value in re.findall(
        r'type="(?:hidden|text)"[^>]*? name="(\w+)"[^>]*? value="(.*?)"', page.text
    ):
        fields.setdefault(name, []).append(value)
    return client.post(IMPORT, fields | {button: ""} | changes)


def test_print_managements_list_is_corrected_in_the_preview(driver, staff, client):
    staff("Printer operators")
    text = "Printer Name\tQueue Status\tServer Name\tDriver Name\tShare Name\tWo\r\n"
    text += (
        "a\tReady\tOLD (local)\tOther\tshare a\tHall\r\nb\tReady\tOLD (local)\tAcme Laser\t\t\r\n"
    )
    page = client.post(IMPORT, {"file": SimpleUploadedFile("a.txt", text.encode("utf-16"))})
    assert 'value="Import"' not in page.text
    answers = {"driver_given": "acme laser", "device_given": ["127.0.0.7", ""]}
    answers |= {"device_skipped": "b", "column_given": [""] * 5 + ["location"]}
    page = resubmit(client, page, **answers | {"device_given": ["ipp://u:s3cret@127.0.0.7/", ""]})
    assert ("s3cret" in page.text, 'value="Import"' in page.text) == (False, False)
    page = resubmit(client, page, "import", **answers)
    assert ("b is skipped" in page.text, stored()) == (True, [])
    resubmit(client, page, "import", **answers)
    assert stored("name", "location", "replaces") == [("a", "Hall", r"\\OLD\share a")]

    changed = b"Kennung;location;snmp_community\na;Lab;s3cret"
    page = client.post(IMPORT, {"file": SimpleUploadedFile("a.csv", changed)})
    assert "No column with the printers" in page.text
    page = resubmit(client, page, column_given=["name", "", ""])
    assert ("<del>Hall</del> → Lab" in page.text, "s3cret" in page.text) == (True, False)


@pytest.mark.parametrize("ends", ["\n", "\r\n"])
def test_cups_printers_conf(run, ends):
    said = run(PRINTERS_CONF.replace("\n", ends), "--driver", "Acme Laser (recommended)=Acme Laser")
    assert stored("name", "device_uri", "location", "duplex", "paper", "paused") == [
        ("Hall", "socket://127.0.0.7:9101", "Room #1", "long-edge", "A4", False),
        ("Payroll", "lpd://127.0.0.8/raw", "", "", "", True),
    ]
    for note in ("Skipped PDF", "the option number-up, its quota", "only some users", "a class"):
        assert note in said


def test_group_policy(run, driver, add_printer):
    add_printer(driver, "Hall", replaces=r"\\old\hall")
    said = run(GROUP_POLICY)
    assert sorted(Assignment.objects.values_list("printer__name", "target", "is_default")) == [
        ("Hall", r"CORP\Sales", True),
        ("Hall", "OU=Lab,DC=corp", False),
        ("Label", "10.0.0.0-10.0.1.0", False),
    ]
    assert stored("device_uri")[1] == ("lpd://127.0.0.9/text",)
    assert ("no printer here replaces" in said, "hush" in said) == (True, False)
    assert "0 new, 0 changed, 2 unchanged" in run(GROUP_POLICY)


GROUP = r'<FilterGroup bool="{}" not="{}" name="CORP\{}"/>'


@pytest.mark.parametrize(
    ("filters", "carried"),
    [
        ("", []),
        (GROUP.format("AND", 1, "a"), []),
        (GROUP.format("AND", 0, "a") + GROUP.format("AND", 0, "b"), []),
        (
            "".join(GROUP.format(b, 0, n) for b, n in [("OR", "a"), ("AND", "b"), ("OR", "c")]),
            ["c"],
        ),
        ("".join(GROUP.format(b, 0, n) for b, n in [("AND", "a"), ("OR", "b"), ("AND", "c")]), []),
        (
            f'<FilterCollection not="1">{GROUP.format("AND", 0, "a")}</FilterCollection>',
            [],
        ),
        (GROUP.format("AND", 0, "a") + '<FilterWmi bool="OR" not="0"/>', ["a"]),
        ('<FilterOrgUnit not="0" name="OU=a,DC=b" directMember="1"/>', []),
        ('<FilterOrgUnit not="0" name="OU=a,DC=b" userContext="1"/>', []),
        (r'<FilterGroup not="0" name="CORP\a" primaryGroup="1"/>', []),
    ],
)
def test_targeting_is_listed_and_never_widened(run, printer, filters, carried):
    Printer.objects.update(replaces=SHARE)
    said = run(f"<Printers>{item(SHARE, filters)}</Printers>")
    assert [each.target[5:] for each in Assignment.objects.all()] == carried
    assert "Note: Item 1" in said


def test_xml_entities_and_assigning_without_the_permission_are_refused(run, printer, staff, client):
    with pytest.raises(CommandError, match="cannot be read"):
        run('<!DOCTYPE a [<!ENTITY b "c">]><Printers>&b;</Printers>')
    staff("add_printer", "change_printer")
    Printer.objects.update(replaces=SHARE)
    text = f"<Printers>{item(SHARE, GROUP.format('AND', 0, 'a'))}</Printers>"
    page = client.post(IMPORT, {"file": SimpleUploadedFile("a.xml", text.encode())})
    assert "no permission" in page.text
