"""PCs get only complete, approved drivers, and staff are told truthfully whether one installs."""

import gzip
import io
import re
import struct

import pytest
from django.contrib.admin.models import LogEntry
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command
from knox.models import AuthToken

from drivers import publishing, readiness, rechecks
from drivers.admin.confirming import compare
from drivers.archives.contents import Contents
from drivers.models import Driver, DriverPackage, PackageFindings, Publication, SupportFile
from drivers.options import set_switches
from printers.models import Printer, RegistryValue
from printers.webpnp import trials
from tests.support import packages
from tests.support.packages import AMD64, cabinet, dll, driver_files, szdd
from tests.support.signing import CODE, Party, signed_driver

PACKAGES = "/admin/drivers/driverpackage/"
ROOT = Party("Root")
SIGNER = Party("Acme", ROOT, [CODE])
SECOND_MODEL = '[Models.NTamd64]\n"Second" = Install\n'


def program():
    """Return a DLL with one section of 4,000 bytes."""
    head = bytearray(dll(AMD64))
    struct.pack_into("<H", head, 70, 1)
    section = struct.pack("<16xII16x", 4000, len(head) + 40)
    return bytes(head) + section + bytes(range(250)) * 16


def half(data):
    return data[: len(data) // 2]


def with_library(name, content, **options):
    return driver_files(files=["acme.gpd", "render.dll"], **options) | {name: content}


def verdicts_on(package):
    package.refresh_from_db()
    return [(r.verdict.level, r.verdict.headline) for r in readiness.rows_of([package])[package.pk]]


def messages_of(response):
    return [(each.level_tag, str(each)) for each in response.context["messages"]]


def send(client, files, **fields):
    file = SimpleUploadedFile("acme.zip", packages.zipped(files))
    return client.post(f"{PACKAGES}add/", {"file": file, **fields}, follow=True)


def command(*words):
    call_command(*map(str, words), stdout=(out := io.StringIO()))
    return out.getvalue()


def changes():
    return [each.change for each in Publication.objects.order_by("pk") if each.change]


@pytest.fixture
def trusting(settings):
    settings.DRIVER_ROOTS = ROOT.pem


@pytest.fixture
def api(client, staff):
    token = AuthToken.objects.create(staff("Driver publishers"))[1]
    client.defaults["HTTP_AUTHORIZATION"] = f"Bearer {token}"
    return client


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("render.dll", program()),
        ("render.dl_", szdd(program())),
        ("render.dll", szdd(program())),
        ("render.dl_", cabinet({"render.dll": program()})),
        ("render.dll", cabinet({"render.dll": program()}, compress=False)),
    ],
)
def test_a_file_that_is_cut_off_counts_as_missing(upload, add_printer, served, name, content):
    whole = upload(with_library(name, content))
    truncated = upload(with_library(name, half(content)), version="2")
    assert verdicts_on(truncated) == [("bad", "Cannot be installed")]
    assert any(f"{name} is damaged or cut off" in each for each in truncated.findings["warnings"])
    assert served(add_printer(whole.versions.get().driver)).files[name] == content


def test_a_damaged_source_cabinet_or_a_truncated_file_inside_a_whole_one(upload):
    extra = "[SourceDisksNames]\n2 = Disk,files.cab\n[SourceDisksFiles.amd64]\nrender.dll = 2\n"
    whole = cabinet({"render.dll": program()}, compress=False)
    contents = whole, whole[:-100], cabinet({"render.dll": half(program())})
    found = [upload(with_library("files.cab", each, extra=extra)) for each in contents]
    assert [bool(each.versions.get().slots) for each in found] == [True, False, False]


def test_a_damaged_file_that_an_earlier_release_published_is_taken_back(
    upload, add_printer, served, monkeypatch
):
    good = with_library("render.dl_", szdd(program()))
    printer = add_printer(upload(good).versions.get().driver)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Contents, "is_damaged", lambda self, source: False)
        truncated = upload(good | {"render.dl_": half(good["render.dl_"])}, version="2")
    publishing.publish([truncated], None)
    assert served(printer).files != good
    PackageFindings.objects.update(checked_with="")  # The upgrade's migration does this.
    rechecks.renew()
    assert Printer.objects.get().build_state == "queued"
    assert (served(printer).files, verdicts_on(truncated)) == (
        good,
        [("bad", "Cannot be installed")],
    )
    assert changes() == [
        "Found damaged files for 64-bit (x64), which count as missing: render.dll."
    ]


def test_an_incomplete_upload_is_nowhere_called_good(db, files, admin_client, trusting):
    content = signed_driver(SIGNER, files=["acme.gpd", "render.dll"])
    page = send(admin_client, content)
    assert messages_of(page) == [("error", "Uploaded acme.zip. PCs cannot install it.")]
    for words in ("silently", "Add a printer"):
        assert words not in page.text
    assert not Publication.objects.exists()
    for path in (PACKAGES, "/admin/drivers/driver/"):
        assert 'verdict bad">64-bit (x64): Cannot be installed' in admin_client.get(path).text
    set_switches(
        package := DriverPackage.objects.get(), None, {"serve_despite_missing_files": True}
    )
    assert verdicts_on(package) == [("warning", "Published, but files are missing")]


def test_trusting_a_publisher_is_offered_only_where_it_helps(upload, admin_client, trusting):
    signed, unsigned = upload(signed_driver(SIGNER)), upload(model="Other", version="2")
    assert verdicts_on(signed) == [("warning", "Published, but PCs must trust its publisher")]
    assert verdicts_on(unsigned) == [("bad", "Published, but Windows refuses it")]
    pages = [admin_client.get(f"{PACKAGES}{each.pk}/change/").text for each in (signed, unsigned)]
    assert [(each.count("Trust its publisher"), "silently" in each) for each in pages] == [
        (2, True),
        (0, False),
    ]
    set_switches(signed, None, {"trust_publisher": True})
    assert verdicts_on(signed) == [("warning", "Published, but its INF has an error")]
    listing = "[SourceDisksNames]\n1 = Disk\n[SourceDisksFiles]\nacme.gpd = 1\n"
    sound = upload(signed_driver(SIGNER, model="Sound", extra=listing), version="3")
    set_switches(sound, None, {"trust_publisher": True})
    assert verdicts_on(sound) == [("good", "Ready to install")]


def test_the_comparison_warns_of_altered_files_and_of_a_downgrade(upload, admin_client, trusting):
    old = upload(signed_driver(SIGNER, version="2.0"), version="2.0")
    new = upload(signed_driver(SIGNER, version="1.0") | {"acme.gpd": b"altered"})
    assert dict(compare(old, new).rows)["Signer"].endswith("so Windows refuses it)")
    assert "This is a downgrade" in admin_client.get(f"{PACKAGES}{new.pk}/publishing/").text
    newer = upload(version="3.0")
    assert "downgrade" not in admin_client.get(f"{PACKAGES}{newer.pk}/publishing/").text


def test_a_rejected_upload_reaches_no_later_printer(upload, add_printer, served, admin_client):
    old = upload(extra=SECOND_MODEL)
    first = add_printer(Driver.objects.get(name=packages.MODEL))
    new = upload(extra=f'{SECOND_MODEL}"Third" = Install\n', version="2.0")
    page = f"/admin/printers/printer/trial/{new.pk}/"
    admin_client.post(page, {"printers": [first.pk]})
    assert "On trial" in admin_client.get(f"/admin/drivers/driver/{first.driver_id}/change/").text
    admin_client.post(page, {"end": ""})
    assert (new.trials.count(), new.versions.waiting().count()) == (0, 2)
    admin_client.post(page, {"withdraw": ""})
    assert verdicts_on(new) == [("neutral", "Rejected")]
    live = {d.name: {v.package for v in d.live().values()} for d in Driver.objects.all()}
    assert live == {packages.MODEL: {old}, "Second": {old}, "Third": set()}
    assert changes() == ["On trial on Front desk.", "Trial ended.", "Rejected."]
    publishing.publish([new], None)
    assert (verdicts_on(new)[0][1][:9], new.is_rejected) == ("Published", False)


def test_rejecting_a_package_takes_it_from_no_printer(printer, served):
    assert "still get it" in trials.reject(DriverPackage.objects.get(), None)
    assert served(printer)


def test_a_rollback_does_not_count_printers_on_trial(upload, printer, add_printer, admin_client):
    add_printer(printer.driver, "Other")
    publishing.publish([second := upload(version="2.0")], None)
    trials.choose(third := upload(version="3.0"), [printer], None)
    page = admin_client.get(f"{PACKAGES}{second.pk}/publishing/?roll_back=").context
    assert (page["printer_count"], page["on_trial"]) == (1, [printer.name])
    assert admin_client.get(f"{PACKAGES}{third.pk}/publishing/").context["printer_count"] == 2


def test_trials_by_command_and_by_the_api(upload, printer, add_printer, api):
    package = upload(version="2.0")
    foreign = add_printer(upload(model="Other", version="3").versions.get().driver, "Foreign")
    assert "Front desk." in command("try_driver", package.name, "front DESK")
    with pytest.raises(CommandError, match="nothing for Foreign"):
        command("try_driver", package.pk, foreign.name)
    path, json = f"/api/v1/packages/{package.pk}/", "application/json"
    assert api.get(f"{path}trial/").json() == {"printers": [printer.name]}
    assert "none." in command("try_driver", package.pk, "--end")
    assert api.put(f"{path}trial/", {"printers": [foreign.name]}, json).status_code == 400
    assert api.put(f"{path}trial/", {"printers": [printer.name]}, json).json()["printers"]
    assert api.delete(f"{path}trial/").json() == {"printers": []}
    assert api.get(path).json()["state"] == "Waiting"
    assert "is rejected" in api.post(f"{path}reject/").json()["detail"]
    assert "is rejected" in command("reject_driver", package.pk)
    assert (api.get(path).json()["is_rejected"], changes().count("Rejected.")) == (True, 1)


WHOLE_FOLDER = "“Include the whole folder” is turned on."


def test_uploading_again_with_an_option_asks_first_and_is_recorded(printer, served, admin_client):
    served(printer)
    page = send(admin_client, driver_files(), ship_whole_folder="on")
    assert (WHOLE_FOLDER in page.text, printer.name in page.text) == (True, True)
    assert f'href="{PACKAGES}add/">Cancel' in page.text
    assert (DriverPackage.objects.get().ship_whole_folder, Printer.objects.get().build_state) == (
        False,
        "ready",
    )
    for _ in range(2):
        admin_client.post(page.request["PATH_INFO"], dict(page.context["passed_on"]))
    assert (changes(), Printer.objects.get().build_state) == ([WHOLE_FOLDER], "queued")
    assert Publication.objects.first().by_name == "admin"
    assert LogEntry.objects.filter(change_message=WHOLE_FOLDER).count() == 1


def test_a_command_and_the_api_must_confirm_too(printer, api, tmp_path):
    with pytest.raises(CommandError, match=r"Front desk.*add --confirm"):
        command("import_driver", tmp_path / "acme-1.0.zip", "--ship-whole-folder")

    def post(**fields):
        with (tmp_path / "acme-1.0.zip").open("rb") as file:
            return api.post("/api/v1/packages/", {"file": file, "code_page": "1250", **fields})

    assert (post().status_code, changes()) == (409, [])
    assert post(confirm=True).status_code == 200
    command("import_driver", tmp_path / "acme-1.0.zip", "--ship-whole-folder", "--confirm")
    path = f"/api/v1/drivers/{printer.driver_id}/"
    api.patch(path, {"install_form": "package"}, "application/json")
    assert [each[:23] for each in changes()] == [
        "The INF files are read ",
        WHOLE_FOLDER[:23],
        "The installation method",
    ]


@pytest.mark.parametrize("model", ["driverpackage", "driver"])
def test_a_change_form_asks_first(printer, admin_client, model):
    key = printer.driver_id if model == "driver" else DriverPackage.objects.get().pk
    path = f"/admin/drivers/{model}/{key}/change/"
    assert 'name="ask_first"' in admin_client.get(path).text
    fields = {"name": "a", "ship_whole_folder": "on", "install_form": "package", "ask_first": 1}
    page = admin_client.post(path, fields)
    assert (page.context["printers"], changes()) == ([printer.name], [])
    assert f'href="{path}">Cancel' in page.text
    admin_client.post(path, dict(page.context["passed_on"]))
    assert len(changes()) == 1


def test_another_code_page_gives_pcs_the_models_right_name(
    db, files, add_printer, served, tmp_path
):
    content = driver_files(model="NAME")
    content["acme.inf"] = content["acme.inf"].replace(b"NAME", "Εκτυπωτής".encode("cp1253"))
    folder = packages.write_folder(tmp_path / "greek", content)
    command("import_driver", folder, "--code-page=1251")
    garbled = served(printer := add_printer(Driver.objects.get())).dat.driver_name
    command("import_driver", folder, "--code-page=1253", "--confirm")
    assert Printer.objects.get().build_state == "queued"
    assert garbled != served(printer).dat.driver_name == "Εκτυπωτής"
    assert Driver.objects.get().name == Printer.objects.get().driver.name == "Εκτυπωτής"


def test_a_printers_only_package_cannot_be_deleted(upload, add_printer, admin_client):
    broken = upload(files=["acme.gpd", "render.dll"])
    add_printer(broken.versions.get().driver)
    delete = f"{PACKAGES}{broken.pk}/delete/"
    assert "Front desk has no other" in admin_client.post(delete, {"post": "yes"}).text
    upload(version="2.0")
    assert admin_client.post(delete, {"post": "yes"}).status_code == 302


@pytest.mark.parametrize(("group", "count"), [("Driver publishers", 1), ("Printer operators", 0)])
def test_only_a_publisher_adds_a_registry_value_that_runs_code(
    printer, client, staff, group, count
):
    staff(group)
    fields = {"printer": printer.pk, "key": r"CopyFiles\X", "name": "Module", "type": 1}
    for name in ("Module", "MODULE"):
        client.post("/admin/printers/registryvalue/add/", fields | {"name": name, "value": "a.dll"})
    assert RegistryValue.objects.count() == count


def test_files_for_macos_and_linux_are_checked_before_they_are_stored(driver, files, admin_client):
    def errors(content, path="add/", **fields):
        usual = {
            "driver": driver.pk,
            "kind": "ppd",
            "system": "linux,macos",
            "processor": "unknown",
        }
        given = usual | fields | {"file": SimpleUploadedFile("a.ppd", content)}
        page = admin_client.post(f"/admin/drivers/supportfile/{path}", given).text
        return " ".join(re.findall(r"errorlist[^>]*><li>([^<]*)", page))

    ppd, before = b'*PPD-Adobe: "4.3"\n', len(list(files.glob("originals/*")))
    assert "not a PPD" in errors(b"%PDF-1.7")
    assert "lower-case" in errors(ppd, languages="EN US")
    assert len(list(files.glob("originals/*"))) == before
    assert errors(ppd) == errors(gzip.compress(ppd)) == errors(b"%PDF", kind="printer-driver") == ""
    assert "already has this file" in errors(ppd, system="linux")
    assert "not a PPD" in errors(b"x", f"{SupportFile.objects.latest('pk').pk}/change/")
    assert SupportFile.objects.count() == 3


@pytest.mark.parametrize("content", [bytes(900), b"<html>404</html>", b"SZDD\x88"])
def test_what_a_failed_download_leaves_is_no_library(upload, content):
    assert verdicts_on(upload(with_library("render.dl_", content))) == [
        ("bad", "Cannot be installed")
    ]


def test_a_rejected_package_is_withdrawn_from_an_architecture_and_from_rollbacks(upload, printer):
    first, x86 = DriverPackage.objects.get(), upload(decorations=["NTx86"], version="1.1")
    publishing.publish([upload(version="2.0")], None)
    for package in (x86, first):
        assert "no printer gets it" in trials.reject(package, None)
    assert publishing.roll_back(Driver.objects.all(), None) == []
    assert {version.number for version in printer.driver.live().values()} == {"2.0"}


def test_a_rejection_overtakes_an_open_publish_page(upload, printer, admin_client):
    path = f"{PACKAGES}{(package := upload(version='2.0')).pk}/publishing/"
    as_of = admin_client.get(path).context["as_of"]
    trials.reject(package, None)
    admin_client.post(path, {"as_of": as_of})
    assert verdicts_on(package) == [("neutral", "Rejected")]


def test_a_trial_that_ends_in_any_way_is_recorded_and_stays_ended(upload, printer):
    for version in ("2.0", "3.0"):
        trials.choose(package := upload(version=version), [printer], None)
    other = upload(model="Other", version="4").versions.get().driver
    for driver in (other, printer.driver):
        Printer.objects.update(driver=driver)
    assert trials.printers_trying(package) == []
    assert changes().count("Trial ended on Front desk.") == 2


def test_a_rollback_skips_a_rejected_version_that_printers_had_kept(upload, printer):
    publishing.publish([second := upload(version="2.0")], None)
    trials.reject(second, None)
    assert verdicts_on(second)[0][1] == "Rejected, but PCs still get it"
    publishing.publish([upload(version="3.0")], None)
    publishing.roll_back(Driver.objects.all(), None)
    assert {version.number for version in printer.driver.live().values()} == {"1.0"}


def test_a_rejected_package_in_use_is_not_green(trusted_driver, add_printer):
    add_printer(trusted_driver)
    trials.reject(package := DriverPackage.objects.get(), None)
    assert verdicts_on(package) == [("warning", "Rejected, but PCs still get it")]


def test_a_rejection_overtakes_an_open_trial_page(upload, printer, admin_client):
    path = f"/admin/printers/printer/trial/{(package := upload(version='2.0')).pk}/"
    as_of = admin_client.get(path).context["form"]["as_of"].value()
    trials.reject(package, None)
    page = admin_client.post(path, {"as_of": as_of, "printers": [printer.pk]}, follow=True)
    assert ("Nothing was changed" in page.text, package.trials.count()) == (True, 0)


def test_a_refused_version_on_trial_is_red_on_its_printers(
    trusted_driver, upload, add_printer, admin_client
):
    tried, _ = (add_printer(trusted_driver, name) for name in ("Tried", "Other"))
    trials.reject(package := upload(version="2.0"), None)
    assert "stays rejected" in command("try_driver", package.pk, "Tried")
    assert verdicts_on(package) == [("neutral", "Rejected")]
    assert list(trials.obstacles(Printer.objects.all())) == [tried.pk]
    for page in ("/admin/", f"/admin/printers/printer/{tried.pk}/change/"):
        assert "Windows refuses the version on trial" in admin_client.get(page).text


def test_a_switch_does_not_publish_a_rejected_package(upload):
    files = with_library("render.dll", program())
    del files["render.dll"]
    trials.reject(package := upload(files), None)
    set_switches(package, None, {"serve_despite_missing_files": True})
    assert not Driver.objects.get().live()
