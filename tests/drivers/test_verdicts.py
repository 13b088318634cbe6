"""Every page gives the worst of a driver's parts, and a rejection holds on every route."""

import io
import struct

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command
from knox.models import AuthToken

from drivers import publishing, readiness
from drivers.archives import contents, pe
from drivers.models import Driver, DriverPackage, Publication, SupportFile
from printers import status
from printers.models import Printer, PrinterEvent, WebPnp
from printers.protocol.windows.registry import PrinterValue, RegistryType, data_from_text
from printers.webpnp import trials
from tests.support import packages
from tests.support.packages import AMD64, MODEL, X86, dll
from tests.support.signing import CODE, Party, signed_driver
from wprn_site.demo import DRIVER_FOLDER

PACKAGES = "/admin/drivers/driverpackage/"
ROOT = Party("Root")
SIGNER = Party("Acme", ROOT, [CODE])
FOLDERS = "[SourceDisksNames.x86]\n1 = ,,,i386\n[SourceDisksNames.amd64]\n1 = ,,,amd64\n"
FILES = "[SourceDisksFiles]\nrender.dll = 1\nui.dll = 1\n"
X86_FILES, X64_FILES = ("i386/render.dll", "i386/ui.dll"), ("amd64/render.dll", "amd64/ui.dll")


def download(*present, decorations=("NTx86", "NTamd64"), version="1.0"):
    options = {"files": ["render.dll", "ui.dll"], "extra": FOLDERS + FILES, "version": version}
    inf = packages.inf(decorations=decorations, **options).replace(b"DataFile = acme.gpd", b"")
    return {"acme.inf": inf} | {n: dll(X86 if n in X86_FILES else AMD64) for n in present}


def command(*words):
    call_command(*words, stdout=(out := io.StringIO()))
    return out.getvalue()


@pytest.fixture
def signatures_are_good(monkeypatch):
    summary = readiness._summary
    good = {"signature": "microsoft", "refusal": ""}
    monkeypatch.setattr(readiness, "_summary", lambda *given: summary(*given)._replace(**good))


# The files in a download, and the words that each page must then show. None means no fault.
STATES = {
    "whole": (download(*X86_FILES, *X64_FILES), None),
    "never had x86": (download(*X64_FILES), None),
    "an x64 file is missing": (download(*X86_FILES, X64_FILES[0]), "installed for 64-bit"),
    "an x86 file is missing": (download(X86_FILES[0], *X64_FILES), "installed for 32-bit"),
    "never had x64": (download(*X86_FILES), "x64"),
    "names no x64": (download(*X86_FILES, decorations=["NTx86"]), "No x64 version"),
}


@pytest.mark.usefixtures("signatures_are_good", "files")
@pytest.mark.parametrize("state", STATES)
def test_every_page_gives_the_worst_processors_verdict(admin_client, add_printer, state):
    files, words = STATES[state]
    file = SimpleUploadedFile("acme.zip", packages.zipped(files))
    uploaded = admin_client.post(f"{PACKAGES}add/", {"file": file}, follow=True)
    assert [each.level_tag for each in uploaded.context["messages"]] == [
        "error" if words else "success"
    ]
    assert uploaded.context["publishing_states"][0][0] == ("bad" if words else "good")
    printer = add_printer(driver := Driver.objects.get())
    command("build_webpnp")
    assert bool(readiness.warning_about(driver)) == bool(words)
    for page in ("", "printers/printer/", f"printers/printer/{printer.pk}/change/"):
        text = admin_client.get(f"/admin/{page}").text
        assert words in text if words else "Cannot be installed" not in text, page


@pytest.mark.usefixtures("signatures_are_good")
def test_a_32_bit_download_beside_a_64_bit_one_is_no_fault(upload):
    upload(download(*X64_FILES))
    package = upload(download(*X86_FILES))
    assert readiness.of_package(package, readiness.rows_of([package])[package.pk]).level == "good"
    assert readiness.obstacles(Driver.objects.all()) == {}


@pytest.mark.usefixtures("signatures_are_good")
def test_a_good_x86_version_hides_no_rejected_x64_one(upload):
    upload(download(*X86_FILES, decorations=["NTx86"]))
    trials.reject(upload(download(*X64_FILES, decorations=["NTamd64"])), None)
    (verdict,) = readiness.obstacles(Driver.objects.all()).values()
    assert verdict[:2] == ("bad", "x64 PCs get no driver: rejected")
    assert "was rejected" in Driver.objects.get().why_not_choosable


def test_rejecting_takes_no_x64_driver_from_printers(upload, add_printer):
    upload(download(*X86_FILES, decorations=["NTx86"]))
    package = upload(download(*X64_FILES, decorations=["NTamd64"]))
    add_printer(driver := Driver.objects.get())
    assert "still get it" in trials.reject(package, None)
    assert {slot.architecture for slot in driver.live()} == {"x86", "amd64"}


def program(signature=0):
    """Return a DLL whose one section has 3,600 bytes and 496 of padding."""
    head = bytearray(dll(AMD64))
    struct.pack_into("<H", head, 70, 1)
    if signature:
        struct.pack_into("<II", head, 88 + 112 + 32, len(head) + 40 + 4096, signature)
    return (
        bytes(head)
        + struct.pack("<8xI4xII16x", 3600, 4096, len(head) + 40)
        + bytes(4096 + signature)
    )


@pytest.mark.parametrize(
    ("content", "is_cut"),
    [
        (program(), False),
        (program()[:-496], False),
        (program(9000)[:-9000], False),
        (b"MZ" + bytes(22) + b"\x1c\0" + b"\xff" * 80, False),
        (program()[:-300], True),
        (program()[:-1], True),
        (program()[:70], True),
        (program()[:30], True),
        (program(9000)[:-8000], True),
    ],
)
def test_a_program_is_cut_if_anything_but_padding_or_its_signature_is_gone(
    tmp_path, content, is_cut
):
    (tmp_path / "a.dll").write_bytes(content)
    assert pe.is_cut_off(tmp_path / "a.dll") == is_cut


def test_a_ppd_that_is_cut_before_its_paper_sizes_is_damaged(tmp_path):
    whole = (DRIVER_FOLDER / "wprndemo.ppd").read_bytes()
    verdicts = set()
    for end in range(whole.index(b"*NickName") + 12, whole.index(b"*PaperDimension") + 14):
        (tmp_path / "a.ppd").write_bytes(whole[:end])
        verdicts.add(contents._is_cut_ppd(tmp_path / "a.ppd"))
    assert (verdicts, contents._is_cut_ppd(DRIVER_FOLDER / "wprndemo.ppd")) == ({True}, False)


def test_a_cut_ppd_is_not_published(upload):
    files = {each.name: each.read_bytes() for each in DRIVER_FOLDER.iterdir()}
    cut = upload(files | {"wprndemo.ppd": files["wprndemo.ppd"][:600]})
    assert not cut.versions.published().exists()
    assert upload(files).versions.published().exists()


def test_an_intact_copy_replaces_an_altered_one_at_once(upload, add_printer):
    intact = signed_driver(SIGNER)
    upload(intact | {"acme.gpd": intact["acme.gpd"][:-5]})
    add_printer(driver := Driver.objects.get())
    package = upload(intact)
    assert {each.package for each in driver.live().values()} == {package}


def test_a_whole_download_replaces_one_without_x64_at_once(upload, add_printer, client):
    upload(download(*X86_FILES, X64_FILES[0]))
    printer = add_printer(driver := Driver.objects.get())
    command("build_webpnp")
    assert status.status_of(printer).state == "not_set_up"
    assert "no driver for 64-bit" in client.get(printer.get_absolute_url()).text
    package = upload(download(*X86_FILES, *X64_FILES))
    assert {each.package for each in driver.live().values()} == {package}


def test_another_copy_of_a_rejected_version_waits(upload):
    trials.reject(upload(files := download(*X64_FILES)), None)
    again = upload(files | {"readme.txt": b"More"})
    assert (again.versions.published().exists(), again.versions.waiting().exists()) == (False, True)


def test_a_rejection_that_cannot_be_taken_back_is_not_said_to_be(upload, admin_client):
    trials.reject(package := upload(), None)
    path = f"/admin/printers/printer/trial/{package.pk}/"
    assert "Nothing was changed" in admin_client.post(path, {"keep": 1}, follow=True).text


@pytest.fixture
def rejected(printer):
    command("build_webpnp")
    trials.reject(package := DriverPackage.objects.get(), None)
    return package


def test_no_route_gives_a_printer_a_rejected_driver(
    rejected, add_printer, admin_client, admin_user
):
    other, driver = add_printer(None, "Other"), Driver.objects.get()
    with pytest.raises(CommandError, match="was rejected"):
        command("add_printer", "New", "--driver", MODEL, "--device-uri", "socket://127.0.0.1:9")
    action = {"action": "change_driver", "_selected_action": other.pk, "confirmed": 1, "apply": 1}
    token = {"Authorization": f"Bearer {AuthToken.objects.create(admin_user)[1]}"}
    form = {"name": "New", "driver": driver.pk, "device_uri": "socket://127.0.0.1:9"}
    for answer in (
        admin_client.post("/admin/printers/printer/", action | {"driver": driver.pk}),
        admin_client.post("/admin/printers/printer/add/", form),
        admin_client.patch(
            f"/api/v1/printers/{other.pk}/", {"driver": MODEL}, "application/json", headers=token
        ),
    ):
        assert "was rejected" in answer.text
    assert driver.printers.count() == 1
    driver.printers.get().clean()  # The printer that has it can still be edited.


def test_a_rejection_is_offered_for_a_package_in_use_and_can_be_taken_back(printer, admin_client):
    package = DriverPackage.objects.get()
    page, trial = f"{PACKAGES}{package.pk}/change/", f"/admin/printers/printer/trial/{package.pk}/"
    assert "Reject it…" in admin_client.get(page).text
    assert "Take back the rejection…" in admin_client.post(trial, {"withdraw": 1}, follow=True).text
    admin_client.post(trial, {"keep": 1})
    assert not Driver.objects.get().why_not_choosable


def test_publishing_a_kept_package_again_ends_its_rejection(rejected):
    publishing.publish([rejected], None)
    assert not DriverPackage.objects.get().is_rejected


def test_a_trial_leaves_a_rejection_and_then_its_download_is_gone(upload, printer, client):
    trials.reject(package := upload(version="2.0"), None)
    trials.start(package, [printer], None)
    command("build_webpnp")
    url = WebPnp.objects.live().filter(upload=package).first().get_absolute_url()
    assert DriverPackage.objects.get(pk=package.pk).is_rejected
    assert (package.versions.waiting().count(), client.head(url).status_code) == (0, 200)
    trials.reject(package, None)
    command("build_webpnp")
    assert client.head(url).status_code == 404
    package.delete()
    assert client.head(url).status_code == 404


def test_a_stale_reject_page_notices_a_colleagues_publication(upload, printer, admin_client):
    path = f"/admin/printers/printer/trial/{(package := upload(version='2.0')).pk}/"
    as_of = admin_client.get(path).context["form"]["as_of"].value()
    publishing.publish([package], None)
    page = admin_client.post(path, {"as_of": as_of, "withdraw": 1}, follow=True)
    assert "Nothing was changed" in page.text
    assert not DriverPackage.objects.get(pk=package.pk).is_rejected


def test_the_history_tells_packages_apart_and_names_who_deleted(upload, admin_client):
    both = [upload(version=each) for each in ("1.0", "2.0")]
    DriverPackage.objects.update(name="driver.zip")
    publishing.publish([DriverPackage.objects.get(pk=both[1].pk)], None)
    admin_client.post(f"{PACKAGES}{both[0].pk}/delete/", {"post": "yes"})
    chosen = {"action": "delete_selected", "_selected_action": both[1].pk, "post": "yes"}
    admin_client.post(PACKAGES, chosen)
    deletions = Publication.objects.filter(change="Deleted.").order_by("pk")
    assert [(each.by_name, each.summary) for each in deletions] == [
        ("admin", f"driver.zip (no. {both[0].pk}, version 1.0): Deleted."),
        ("admin", f"driver.zip (no. {both[1].pk}, version 2.0): Deleted."),
    ]


def test_a_driver_that_has_lost_its_package_cannot_be_chosen(driver, admin_client):
    SupportFile.objects.create(driver=driver, name="a.ppd", size=1, sha256="0" * 64)
    DriverPackage.objects.get().delete()
    asking = {"app_label": "printers", "model_name": "printer", "field_name": "driver"}
    assert admin_client.get("/admin/autocomplete/", asking).json()["results"] == []
    with pytest.raises(CommandError, match="no driver package any more"):
        command("add_printer", "New", "--driver", MODEL, "--device-uri", "socket://127.0.0.1:9")


def test_a_printer_whose_only_way_to_print_cannot_be_prepared_is_not_set_up(upload, add_printer):
    upload(download(X64_FILES[0], decorations=["NTamd64"]))
    printer = add_printer(Driver.objects.get())
    with pytest.raises(CommandError):
        command("build_webpnp")
    status.note_unannounced_changes()
    assert status.states_of(Printer.objects.all())[printer.pk][0] == "not_set_up"
    assert PrinterEvent.objects.latest("pk").state == "not_set_up"
    upload(download(*X64_FILES, decorations=["NTamd64"]))
    command("build_webpnp")
    status.note_unannounced_changes()
    assert PrinterEvent.objects.latest("pk").state != "not_set_up"


@pytest.mark.parametrize("kind", [RegistryType.REG_SZ, RegistryType.REG_MULTI_SZ])
@pytest.mark.parametrize(
    ("text", "is_risky"),
    [
        *((r"\\srv\share\x.hta", True), ("x.com", True), ("x.dll", True), ("X.DLL.", True)),
        *((r"\\srv@SSL\share\x", True), ("//srv/share/x", True), (r"C:\Temp\x", True)),
        *((r"%TEMP%\x", True), ("one\nx.lnk\ntwo", True), ("https://a.example/x.msi", True)),
        *((r"\\сервер\share\драйвер", True), (r"plugins\x (1).dll", True), ("www.x.dll", True)),
        *((r"\Users\x", True), ("smtp.example.com", False), (r"CORP\ann", False)),
        *(("https://print.example.com/help", False), ("it@example.com", False)),
        *(("Floor 2 / Room 5.1", False), ("1.2.3", False), ("scan.company.example", False)),
    ],
)
def test_a_value_that_names_a_program_or_a_path_needs_a_publisher(kind, text, is_risky):
    assert PrinterValue("Key", "Name", kind, data_from_text(kind, text)).can_run_code == is_risky
