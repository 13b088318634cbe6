import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db.models import ProtectedError

from drivers import publishing
from drivers.formats.errors import PackageError
from drivers.models import Driver, DriverPackage
from drivers.uploads import import_package
from tests.support import packages

UPLOAD = "/admin/drivers/driverpackage/add/"


def live(driver):
    return {slot.architecture: version.number for slot, version in driver.live().items()}


def test_the_same_upload_twice_is_harmless_in_any_container(upload, tmp_path, files):
    first = upload()
    folder = packages.write_folder(tmp_path / "in/wrapper", packages.driver_files()).parent
    assert upload() == import_package(folder).package == first
    assert len(list(files.glob("originals/*"))) == 1


def test_a_refused_upload_leaves_nothing(upload, files):
    with pytest.raises(PackageError):
        upload({"readme.txt": b"x"})
    assert not files.exists()
    assert not DriverPackage.objects.exists()


def test_x86_and_x64_uploads_join_one_driver_in_use(upload, printer, served):
    upload(model="ACME LASER", decorations=["NTx86"], version="1.1")
    assert live(Driver.objects.get()) == {"amd64": "1.0", "x86": "1.1"}
    assert served(printer, "x86").dat.driver_name == "ACME LASER"


def test_an_unused_driver_follows_the_newest_upload(upload, driver):
    upload(version="1.10")
    upload(version="1.9")
    assert live(driver) == {"amd64": "1.10"}


def test_a_new_version_waits_and_a_rollback_undoes_its_publication(upload, printer, served):
    old, new = served(printer).files, upload(version="2.0")
    assert served(printer).files == old
    publishing.publish([new], None)
    assert served(printer).files == packages.driver_files(version="2.0")
    assert publishing.publish([new], None) == []
    assert publishing.roll_back(Driver.objects.all(), None) == [printer.driver]
    assert served(printer).files == old
    assert publishing.roll_back(Driver.objects.all(), None) == []


def test_uploads_published_together_roll_back_together(upload, printer):
    upload(decorations=["NTx86"], version="1.1")
    pair = [upload(version="2.0"), upload(decorations=["NTx86"], version="2.1")]
    publishing.publish(pair, None)
    upload(decorations=["NTarm64"], version="3.0")
    publishing.roll_back(Driver.objects.all(), None)
    assert live(printer.driver) == {"amd64": "1.0", "x86": "1.1", "arm64": "3.0"}


def test_only_publishers_publish_and_the_history_says_who(
    upload, printer, client, django_user_model
):
    url = f"/admin/drivers/driverpackage/{upload(version='2.0').pk}/publishing/"
    for group, status in (("Printer operators", 403), ("Driver publishers", 302)):
        user = django_user_model.objects.create(username=group, is_staff=True)
        user.groups.add(Group.objects.get(name=group))
        client.force_login(user)
        assert live(printer.driver) == {"amd64": "1.0"}
        assert client.post(url, {"publish": ""}).status_code == status
    assert live(printer.driver) == {"amd64": "2.0"}
    client.post(
        "/admin/drivers/driver/", {"action": "roll_back", "_selected_action": printer.driver_id}
    )
    history = client.get(f"/admin/drivers/driver/{printer.driver_id}/history/").text
    assert "Published acme-2.0.zip." in history
    assert "Rolled back acme-2.0.zip." in history
    assert {entry.user for entry in LogEntry.objects.all()} == {user}


def test_what_is_in_use_cannot_be_deleted(
    upload, printer, admin_client, files, django_capture_on_commit_callbacks
):
    in_use, waiting = DriverPackage.objects.get(), upload(version="2.0")
    for each in (in_use, printer.driver):
        with pytest.raises(ProtectedError):
            each.delete()
    with django_capture_on_commit_callbacks(execute=True):
        for package in (in_use, waiting):
            admin_client.post(f"/admin/drivers/driverpackage/{package.pk}/delete/", {"post": "yes"})
    assert list(DriverPackage.objects.all()) == [in_use]
    assert [path.name for path in files.glob("originals/*")] == [in_use.sha256]


def test_staff_can_override_missing_files_and_ship_the_whole_folder(
    upload, add_printer, admin_client, served
):
    content = packages.driver_files(files=["acme.gpd", "lost.dll"]) | {"manual.pdf": b"x"}
    package = upload(content | {"CAB_IPP.DAT": b"not ours"})
    printer = add_printer(Driver.objects.get())
    assert printer.driver.live() == {}
    url = f"/admin/drivers/driverpackage/{package.pk}/change/"
    fields = {"name": "x", "serve_despite_missing_files": "on"}
    admin_client.post(url, fields)
    assert set(served(printer).files) == {"acme.inf", "acme.gpd"}
    admin_client.post(url, fields | {"ship_whole_folder": "on"})
    assert served(printer).files == content


def test_the_admin_shows_findings_as_text_and_refusals_on_the_form(admin_client, files):
    def post(data):
        return admin_client.post(
            UPLOAD, {"file": SimpleUploadedFile("a.zip", data)}, follow=True
        ).text

    assert "a.zip is not a zip" in post(b"junk")
    page = post(packages.zipped(packages.driver_files(model="<b>Laser", files=["lost.dll"])))
    assert "&lt;b&gt;Laser" in page
    assert "files are missing: lost.dll" in page


def test_overriding_missing_files_does_not_replace_a_version_in_use(upload, printer):
    package = upload(version="2.0", files=["acme.gpd", "lost.dll"])
    publishing.change_switches(package, serve_despite_missing_files=True)
    assert (live(printer.driver), package.versions.waiting().count()) == ({"amd64": "1.0"}, 1)
    publishing.publish([package], None)
    assert live(printer.driver) == {"amd64": "2.0"}


def test_publishing_what_changes_nothing_leaves_the_rollback_alone(upload, printer, admin_client):
    first = DriverPackage.objects.get()
    second, third = upload(version="2.0"), upload(version="3.0")
    publishing.publish([third], None)
    assert publishing.publish([second, third], None) == []
    assert not second.versions.waiting().exists()
    page = admin_client.get(f"/admin/drivers/driverpackage/{first.pk}/delete/").text
    assert "can no longer be rolled back" in page
