"""Lists as people keep them, lists that are imported twice, and a policy's order."""

import io

import openpyxl
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError

from printers.agent import fleet
from printers.models import Printer
from printers.protocol.windows.targets import Pc
from tests.support.lists import item, xlsx

HEAD = ["name", "driver", "ip"]
ROW = ["a", "Acme Laser", "127.0.0.7"]


def stored(*fields):
    return list(Printer.objects.values_list(*fields))


def as_csv(rows):
    return "\n".join(map(",".join, rows))


def test_a_merged_cell_counts_in_each_of_its_rows(run):
    book = openpyxl.Workbook()
    for row in [
        ["Printers"],
        [*HEAD, "location", "comment"],
        [*ROW, "Floor 1"],
        ["b", None, "127.0.0.8"],
        [],
        ["c", None, "127.0.0.9"],
    ]:
        book.active.append(row)
    for cells in ("A1:E1", "B3:B6", "D3:E5", "A4:A5"):
        book.active.merge_cells(cells)
    book.save(out := io.BytesIO())
    run(out.getvalue())
    assert stored("name", "driver__name", "location", "comment") == [
        ("a", "Acme Laser", "Floor 1", ""),
        ("b", "Acme Laser", "Floor 1", ""),
        ("c", "Acme Laser", "", ""),
    ]


@pytest.mark.parametrize("saved", [xlsx, as_csv])
def test_a_column_without_a_heading_is_named_and_can_be_chosen(run, saved):
    data = saved([[*HEAD, "", ""], [*ROW, "", "Floor 1"]])
    said = run(data)
    assert "Column 5 has values but no heading" in said
    assert "Column 4" not in said
    assert "no heading" not in run(data, "--column", "Column 5=location")
    assert stored("location") == [("Floor 1",)]


def test_a_remark_beside_a_workbooks_list_is_no_printer(run):
    assert "1 new" in run(xlsx([HEAD, ROW, ["", "", "", "Ask Ann"]]))


@pytest.mark.parametrize("nothing", ["n/a", "N/A", "-", "–", "---", "k.A."])
def test_a_placeholder_gives_no_value_and_clears_none(run, nothing):
    more = ["paper", "duplex", "copies", "paused", "profile", "allowed_networks", "off_from"]
    data = as_csv([HEAD + more, ROW + [nothing] * len(more)])
    assert "1 new" in run(data)
    Printer.objects.update(allowed_networks="10.0.0.0/8", paper="A3")
    assert "1 unchanged" in run(data)


def test_an_unknown_network_does_not_open_a_printer(run):
    with pytest.raises(CommandError, match="Allowed networks") as refusal:
        run(as_csv([[*HEAD, "paper", "allowed_networks"], [*ROW, "tbd", "tbd"]]))
    assert "Paper" not in str(refusal.value)


@pytest.mark.parametrize("heading", ["New IP address", "IP (new)", "NewIP", "Neue IP-Adresse"])
def test_a_new_address_is_an_address(run, heading):
    run(f"name,driver,Old IP,{heading},New location\na,Acme Laser,127.0.0.6,127.0.0.7,Hall")
    assert stored("device_uri", "location") == [("socket://127.0.0.7:9100", "Hall")]


@pytest.mark.parametrize("heading", ["IP", "device_uri"])
def test_staff_choose_between_an_address_and_a_new_one(run, heading):
    data = f"name,driver,{heading},New IP\na,Acme Laser,127.0.0.6,127.0.0.7"
    with pytest.raises(CommandError, match=f'both "{heading}" and "New IP"'):
        run(data)
    run(data, "--column", f"{heading}=")
    assert stored("device_uri") == [("socket://127.0.0.7:9100",)]


def test_a_second_import_remembers_the_answers(run, admin_client):
    data = "name,driver,ip\na,Old PCL,127.0.0.7 (was 8)\n"
    run(data, "--driver", "Old PCL=Acme Laser", "--device", "a=127.0.0.7")
    said = run(data + "b,old pcl,127.0.0.9")
    assert "1 new, 0 changed, 1 unchanged" in said
    assert "so Acme Laser is used, as in an earlier import" in said
    file = SimpleUploadedFile("a.csv", data.encode())
    page = admin_client.post("/admin/printers/printer/import/", {"file": file})
    assert not page.context["planned"].errors
    assert "As before: Acme Laser" in page.text
    for changed in (data.replace("Old", "Other"), data.replace("was 8", "was 9")):
        with pytest.raises(CommandError, match="Row 2"):
            run(changed)


def test_a_remembered_answer_undoes_no_later_change(run):
    run(data := "name,driver,ip\na,Old PCL,127.0.0.7\n", "--driver", "Old PCL=Acme Laser")
    Printer.objects.update(driver=None)
    assert "0 changed, 1 unchanged" in run(data)


def test_a_list_of_new_names_adds_no_printer_twice(run):
    with pytest.raises(CommandError):
        run("Old name,New name,driver,IP\na,b,Acme Laser,127.0.0.7\n")


SALES, LEGAL = (rf'<FilterGroup name="CORP\{each}"/>' for each in ("Sales", "Legal"))
PC, ANY_PC, OTHER_PC = (f'<FilterComputer name="{each}"/>' for each in ("PC-1", "PC-*", "X"))
LAB, CORP = (f'<FilterOrgUnit name="{each}DC=corp"/>' for each in ("OU=Lab,", ""))
NEAR, WIDE = (f'<FilterIpRange min="10.0.0.0" max="10.0.{each}.255"/>' for each in (0, 7))


@pytest.mark.parametrize(
    ("filters", "default", "is_warned"),
    [
        ([SALES, LEGAL], "b", False),
        ([SALES, SALES, SALES], "a", False),
        ([LAB, SALES], "b", False),
        ([PC, OTHER_PC], "a", False),
        ([SALES, LAB], "a", True),
        ([PC, ANY_PC], "a", True),
        ([LAB, CORP], "a", True),
        ([NEAR, WIDE], "a", True),
    ],
)
def test_the_default_follows_the_policys_order_or_staff_are_told(
    run, driver, add_printer, filters, default, is_warned
):
    printers = {name: add_printer(driver, name, replaces=rf"\\old\{name}") for name in "ab"}
    items = (item(rf"\\old\{name}", each, 1) for name, each in zip("aba", filters, strict=False))
    data = f"<Printers>{''.join(items)}</Printers>"
    for said in (run(data), run(data)):
        assert ("gets a as its default printer. The policy gave it b" in said) == is_warned
    pc = Pc("PC-1", "10.0.0.5", "CN=PC-1,OU=Lab,DC=corp", (r"CORP\Sales", r"CORP\Legal"))
    rules = fleet.Index(fleet._rules(set())).of(pc)
    assert max(each for each in rules if each.is_default).printer_id == printers[default].pk
