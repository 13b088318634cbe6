import pytest

from printers.protocol.errors import FormatError
from printers.protocol.windows.devmode import DevMode
from printers.protocol.windows.reference_settings import read_export
from tests.support.environment import shared
from tests.support.lists import printui_export
from tests.support.parsers import REGEDIT


def test_a_real_printui_export():
    data = shared("corpus/settings/printui-export.dat").read_bytes()
    export = read_export(data)
    devmode = export.settings.devmode
    assert (len(export.settings.values), len(devmode.private)) == (128, 520)
    assert (export.driver_name, devmode.describe()["Paper"]) == ("Sharp Print System", "A4")
    assert devmode.encode() in data
    assert {each.type for each in export.settings.values} == {1, 3, 4, 7}


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\n"])
def test_a_regedit_export_however_it_is_saved(encoding, line_end):
    devmode = DevMode.plain().changed("x", {"paper": "A5"})
    text = REGEDIT.replace('"Port"', f'"Default DevMode"=hex:{devmode.encode().hex(",")}\n"Port"')
    export = read_export(text.replace("\n", line_end).encode(encoding))
    assert (export.driver_name, export.settings.devmode) == ("Acme Laser", devmode)
    assert [(each.key, each.name, each.type, each.text) for each in export.settings.values] == [
        ("PrinterDriverData", "Path", 1, 'C:\\a "ü"'),
        ("PrinterDriverData", "Trays", 4, "10"),
        ("PrinterDriverData", "Options", 3, "01 02 ff"),
        ("PrinterDriverData", "Big", 11, "1"),
    ]
    assert [each.name for each in export.left_out] == ["serverName"]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"anything else", "not a settings export"),
        (printui_export(DevMode.plain().encode())[:-9], "cut off"),
        (printui_export(bytes(220)), "DEVMODE claims"),
        (REGEDIT.replace("dword:", "dwort:").encode(), "Line 9"),
        (REGEDIT.replace("hex(b)", "hex(a)").encode(), "Registry type 10"),
        (REGEDIT.replace("Büro\\Ds", "Other\\Ds").encode(), "2 printers"),
    ],
    ids=range(6),
)
def test_what_does_not_parse_is_refused(data, reason):
    with pytest.raises(FormatError, match=reason):
        read_export(data)
