"""What staff are told about a driver package, at upload and as its certificate ages."""

import io
import json

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command
from django.utils import timezone

from drivers import publishing, rechecks
from drivers.models import Driver, DriverPackage, DriverVersion, PackageFindings, Slot
from drivers.signing import trust
from tests.support import packages
from tests.support.packages import AMD64, X86, dll, driver_files
from tests.support.signing import CODE, Party, days, signed_driver
from wprn_site import environment

ROOT = Party("Own Root")
SIGNER = Party("Acme", ROOT, [CODE], valid=(-10, 10))
ADD = "/admin/drivers/driverpackage/add/"


def page(package):
    return f"/admin/drivers/driverpackage/{package.pk}/change/"


def verdict_of(package):
    return DriverPackage.objects.get(pk=package.pk).findings["infs"][0].get("signature")


def test_a_publishers_certificate_is_offered(upload, settings, admin_client):
    settings.DRIVER_ROOTS = ROOT.pem
    package = upload(signed_driver(SIGNER))
    url = page(package).replace("change/", "certificate/0/")
    shown = admin_client.get(page(package)).text
    assert "only on PCs that trust its publisher, Acme" in shown
    assert url in shown
    assert admin_client.get(url).getvalue() == SIGNER.der


def test_no_certificate_is_offered_that_would_not_help(upload, admin_client):
    url = page(upload(signed_driver(SIGNER))).replace("change/", "certificate/0/")
    assert admin_client.get(url).status_code == 404


def test_a_verdict_follows_the_servers_roots_and_not_a_commands(upload, settings):
    package = upload(signed_driver(SIGNER))
    settings.DRIVER_ROOTS = ROOT.pem
    call_command("build_webpnp")
    assert verdict_of(package) == "untrusted"
    rechecks.renew()
    assert verdict_of(package) == "publisher"
    assert "refuses" not in " ".join(DriverPackage.objects.get().findings["warnings"])


def test_a_verdict_changes_when_the_certificate_runs_out(upload, settings, monkeypatch):
    settings.DRIVER_ROOTS = ROOT.pem
    package, later = upload(signed_driver(SIGNER)), days(11)
    DriverPackage.objects.update(reviewed=True)
    monkeypatch.setattr(timezone, "now", lambda: later)
    assert verdict_of(package) == "expired"
    monkeypatch.setattr(
        "drivers.inf.analysis.judge",
        lambda data, roots, _: trust.judge(data, roots, later),
    )
    rechecks.renew()
    now = DriverPackage.objects.get()
    assert (now.reviewed, now.warning_count) == (False, package.warning_count + 1)
    assert now.analysis.recheck_at is None


def test_an_original_that_cannot_be_read_is_tried_later(upload, files):
    (files / upload().key).write_bytes(b"damaged")
    PackageFindings.objects.update(checked_with="")
    rechecks.renew()
    assert PackageFindings.objects.get().recheck_at > timezone.now()


@pytest.mark.parametrize("saved", [ROOT.der, ROOT.pem, ROOT.pem.decode().encode("utf-16")])
def test_roots_are_read_as_people_save_them(tmp_path, saved):
    (path := tmp_path / "root.cer").write_bytes(saved)
    assert (
        environment.certificates(str(path)) == environment.certificates(str(tmp_path)) == ROOT.pem
    )
    path.write_bytes(b"0\3abc")
    with pytest.raises(ValueError, match="is not a certificate"):
        environment.certificates(str(path))


def folder_for(name, machine, decorations, version="1.0"):
    files = driver_files(decorations=decorations, files=["acme.gpd", "res.dll"], version=version)
    files["res.dll"] = dll(machine, only_resources=True)
    return {f"{name}/{path}": data for path, data in files.items()}


X64_FOLDER = folder_for("x64", AMD64, ["NTx86", "NTamd64"], "2.0")
X86_FOLDER = folder_for("x86", X86, ["NTx86"])


def served_infs():
    live = Driver.objects.get().live()
    return [live[Slot(each, "10.0")].inf_path for each in ("x86", "amd64")]


@pytest.mark.parametrize("uploads", [[X64_FOLDER | X86_FOLDER], [X86_FOLDER, X64_FOLDER]])
def test_x86_clients_get_the_x86_inf(upload, uploads):
    for files in uploads:
        publishing.publish([upload(files)], None)
    assert served_infs() == ["x86/acme.inf", "x64/acme.inf"]
    DriverVersion.objects.update(fit=1)
    PackageFindings.objects.update(checked_with="")
    call_command("build_webpnp")
    assert served_infs() == ["x86/acme.inf", "x64/acme.inf"]


def test_without_dlls_the_inf_for_one_architecture_wins(upload):
    folders = {"a": ["NTx86", "NTamd64"], "b": ["NTx86"]}
    upload(
        {
            f"{f}/{n}": data
            for f in folders
            for n, data in driver_files(decorations=folders[f]).items()
        }
    )
    assert served_infs() == ["b/acme.inf", "a/acme.inf"]


def test_a_whole_folder_that_cannot_be_built_is_refused(db, files, tmp_path, admin_client):
    long_path = "/".join(["x" * 150] * 2)
    folder = packages.write_folder(tmp_path / "in", driver_files() | {long_path: b"x"})
    for _ in ("new", "already there"):
        with pytest.raises(CommandError, match="limit of 255 bytes"):
            call_command("import_driver", folder, "--ship-whole-folder")
        call_command("import_driver", folder)
    fields = {"name": "a", "ship_whole_folder": "on"}
    assert "limit of 255" in admin_client.post(page(DriverPackage.objects.get()), fields).text
    assert not DriverPackage.objects.get().ship_whole_folder


GREEK = driver_files() | {"acme.inf": packages.inf(model="Ταχύς").decode().encode("cp1253")}


def test_an_inf_stands_for_its_folder_and_its_code_page_can_be_named(tmp_path):
    path = packages.write_folder(tmp_path, GREEK) / "acme.inf"
    call_command(
        "inspect_driver", path, "--json", "--code-page=1253", stdout=(out := io.StringIO())
    )
    found = json.loads(out.getvalue())["infs"][0]["architectures"]["amd64"]
    assert (found["models"], found["missing"]) == (["Ταχύς"], [])


def test_uploading_again_with_a_code_page_corrects_the_names(db, files, client, staff):
    def post(code_page):
        file = SimpleUploadedFile("a.zip", packages.zipped(GREEK))
        return client.post(ADD, {"file": file, "code_page": code_page}).text

    staff("add_driverpackage")
    post("")
    assert "Ask a driver publisher" in post("1253")
    assert all("is not a code page" in post(each) for each in ("hex", "utf-16", "9"))
    staff("Driver publishers")
    post("windows-1253")
    assert (Driver.objects.get().name, bool(Driver.objects.get().live())) == ("Ταχύς", True)
    (inf,) = DriverPackage.objects.get().findings["infs"]
    assert inf["architectures"]["amd64"]["models"] == ["Ταχύς"]


def test_uploading_again_with_a_code_page_finds_a_garbled_file(db, files, tmp_path):
    text = packages.inf(files=["acme.gpd", "Ταχύς.gpd"]).decode().encode("cp1253")
    folder = packages.write_folder(tmp_path / "d", driver_files() | {"acme.inf": text})
    (folder / "Ταχύς.gpd").write_bytes(b"x")
    call_command("import_driver", folder, "--code-page=1251")
    assert not Driver.objects.get().live()
    call_command("import_driver", folder, "--code-page=1253")
    assert Driver.objects.get().live()


def test_uploading_again_turns_a_switch_on(db, files, client, staff):
    staff("Driver publishers")
    for switches in ({}, {"ship_whole_folder": "on"}, {}):
        file = SimpleUploadedFile("a.zip", packages.zipped(driver_files()))
        client.post(ADD, {"file": file, **switches})
        assert DriverPackage.objects.get().ship_whole_folder or not switches
    assert DriverPackage.objects.get().ship_whole_folder


def test_what_cannot_be_served_is_not_said_to_need_publishing(printer, tmp_path):
    lacking = driver_files(version="2.0", files=["acme.gpd", "gone.gpd"])
    folder = packages.write_folder(tmp_path / "d", lacking)
    call_command("import_driver", folder, "--publish", stdout=(out := io.StringIO()))
    assert (": cannot be installed" in out.getvalue(), "add --publish" in out.getvalue()) == (
        True,
        False,
    )
