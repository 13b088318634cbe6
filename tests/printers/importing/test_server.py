import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from django.contrib.admin.models import LogEntry
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command

from drivers.models import DriverPackage, Publication
from printers.models import Printer, SettingsProfile
from tests.support import lists, packages
from tests.support.environment import isolated_environment, program, shared
from tests.support.lists import ACME, queue, server_export
from tests.support.pc.running import QUIET_POWERSHELL

PAGE = "/admin/printers/printer/server/"


def everything():
    return [
        list(each.objects.values())
        for each in (Printer, SettingsProfile, DriverPackage, Publication)
    ]


def test_the_scripts_own_zip_is_imported(move, served, tmp_path):
    packages.write_folder(tmp_path / "acme.inf_amd64_1", ACME[packages.MODEL] | {"acme.PNF": b"x"})
    (tmp_path / "settings.dat").write_bytes(lists.printui_export(lists.queue_settings("a", 1)))
    call_command("import_server", script := tmp_path / "export.ps1", "--write-script")
    command = [
        program("pwsh"),
        "-NoProfile",
        "-File",
        Path(__file__).with_name("export_server.ps1"),
    ]
    env = isolated_environment() | QUIET_POWERSHELL | {"COMPUTERNAME": "OLD", "HOME": str(tmp_path)}
    subprocess.run([*command, script, tmp_path / "made.zip", tmp_path], env=env, check=True)
    move((tmp_path / "made.zip").read_bytes())
    printer = Printer.objects.get()
    assert (printer.name, printer.device_uri) == ("Büro [1]", "socket://127.0.0.99:9101")
    assert printer.replaces == r"\\OLD\Büro [1], \\OLD\b1"
    opened = served(printer)
    assert (opened.files, opened.settings.devmode.describe()) == (
        ACME[packages.MODEL],
        {"Paper": "A3"},
    )


def test_80_printers_on_real_drivers(move, tmp_path):
    drivers = {}
    for entry in sorted(shared("corpus/inf").iterdir())[::4]:
        subprocess.run(
            [sys.executable, shared("tools/stand_in.py"), entry, tmp_path / entry.name], check=True
        )
        expected = json.loads((entry / "expected.json").read_text())
        if models := expected.get("amd64", {}).get("models"):
            drivers[models[0]] = packages.read_folder(tmp_path / entry.name)
    names = list(drivers)
    data = server_export([queue(n, names[n // 2 % len(names)]) for n in range(80)], drivers)
    preview = move(data, "--dry-run")
    assert everything() == [[]] * 4
    assert set(preview.replace("Would import", "Imported").splitlines()) <= set(
        move(data).splitlines()
    )
    assert "80 new, 0 changed, 0 unchanged." in preview
    assert (DriverPackage.objects.count(), SettingsProfile.objects.count()) == (
        len(names),
        2 * len(names),
    )
    before = everything()
    assert "0 new, 0 changed, 80 unchanged" in move(data)
    assert everything() == before


def test_what_is_left_is_reported_and_nothing_is_overwritten(move, driver, add_printer):
    add_printer(driver, "Büro 0", device_uri="ipp://127.0.0.1/", location="By hand")
    add_printer(driver, "Büro 1", device_uri="127.0.9.9")
    queues = [queue(0), queue(1), queue(2, Name='A/4 "x"'), queue(3, "Gone"), queue(4, "Junk")]
    queues += [
        queue(5, PortName="USB001", PrinterHostAddress=""),
        queue(6, PortName="TS001", PrinterHostAddress=""),
    ]
    queues += [queue(7, PermissionSDDL="G:SYD:(A;;SWRC;;;S-1-5-21-1-2-3-1104)", Shared="False")]
    data = server_export(queues, ACME | {"Junk": {"readme.txt": b"x"}})
    said = move(data)
    for note in (
        "Büro 1: Another printer",
        'Büro 3: There is no driver "Gone"',
        "d1 is left out",
        "USB001",
    ):
        assert note in said
    assert list(Printer.objects.values_list("name", "location", "replaces", "paused")) == [
        ("A-4 -x-", "", r'\\OLD\A/4 "x", \\OLD\p2', False),
        ("Büro 0", "By hand", r"\\OLD\Büro 0, \\OLD\p0", False),
        ("Büro 1", "", "", False),
        ("Büro 7", "", "", True),
    ]
    Printer.objects.filter(name="A-4 -x-").update(name="Renamed")
    assert "2 new, 0 changed" in move(
        data, "--driver", "Gone=Acme Laser", "--device", "Büro 5=127.0.0.9"
    )
    assert [Printer.objects.get(name=f"Büro {n}").profile_fits for n in (3, 5)] == [False, True]


def test_a_name_from_another_server_is_the_same_printer_only_by_its_address(
    move, driver, add_printer
):
    add_printer(driver, "Büro 0", device_uri="127.0.0.9", replaces=r"\\other\a")
    restricted = {"PermissionSDDL": "G:SYD:(A;;SWRC;;;BA)"}
    data = server_export([queue(0, PortName="WSD-1", PrinterHostAddress="", **restricted)], ACME)
    assert "Another printer has this name" in move(data)
    assert "but here everyone can" in move(data, "--device", "Büro 0=127.0.0.9")
    assert Printer.objects.get().replaces == r"\\other\a, \\OLD\Büro 0, \\OLD\p0"


def test_a_drivers_name_in_another_letter_case_shares_its_profile(move):
    for number, name in enumerate([packages.MODEL, packages.MODEL.upper()]):
        assert "1 new" in move(server_export([queue(number, name)], {name: ACME[packages.MODEL]}))
    assert SettingsProfile.objects.count() == 1


@pytest.mark.parametrize(
    "data", [b"junk", packages.zipped({"server.json": b"[]"}), packages.zipped({})]
)
def test_another_file_is_refused(move, data):
    with pytest.raises(CommandError, match=r"export-server\.ps1"):
        move(data)


@pytest.mark.parametrize("may_publish", [False, True])
def test_the_admin_previews_and_holds_to_the_permissions(files, staff, client, may_publish):
    staff("Printer operators", "add_driverpackage", *["publish_driver"] * may_publish)
    file = SimpleUploadedFile("old.zip", server_export([queue(0)], ACME))
    page = client.post(PAGE, {"file": file})
    assert ("1 new" in page.text, everything()) == (True, [[]] * 4)
    confirmation = {name: page.context[name] for name in ("previewed", "mark")}
    assert "Imported OLD" in client.post(PAGE, confirmation).text
    assert "expired" in client.post(PAGE, confirmation).text
    assert bool(Printer.objects.get().driver.live()) == may_publish
    assert LogEntry.objects.filter(object_repr="Büro 0").count() == 1
    assert list(files.glob("imports/*")) == []


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_damage_is_named_however_the_export_was_compressed(move, method):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        archive.writestr("server.json", json.dumps(list(range(500))))
    whole = out.getvalue()
    with pytest.raises(CommandError, match="or it is damaged"):
        move(whole[:50] + b"\xff" * 40 + whole[90:])


def test_an_export_that_lost_bytes_from_its_middle_is_called_damaged(move):
    whole = packages.zipped({"server.json": json.dumps(list(range(500))).encode()})
    with pytest.raises(CommandError, match="or it is damaged"):
        move(whole[:50] + whole[90:])
