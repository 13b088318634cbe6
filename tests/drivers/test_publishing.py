import re
from datetime import timedelta
from functools import partial
from urllib.parse import urlencode

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command
from django.db import connection, transaction
from django.db.models import ProtectedError
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from django.utils.html import escape
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import options, publishing
from drivers.archives.errors import PackageError
from drivers.models import Driver, DriverPackage, DriverVersion, Publication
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


def test_no_upload_replaces_a_version_by_itself(upload, driver):
    newer, older = upload(version="1.10"), upload(version="0.9")
    assert live(driver) == {"amd64": "1.0"}
    assert [each.versions.get().awaits_publisher for each in (newer, older)] == [True, False]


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
    assert "Went back to the version before acme-2.0.zip." in history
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
    options.set_switches(package, None, {"serve_despite_missing_files": True})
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
    assert "cannot go back to a driver package" in page


def follow(client, page, button):
    """Submit the form that has this button, and return a function that submits it again."""
    (form,) = [each for each in re.findall(r"(?s)<form.*?</form>", page.text) if button in each]
    pairs = re.findall(r'<input type="hidden" name="(.*?)" value="(.*?)"', form)
    data, url = urlencode(pairs), page.wsgi_request.get_full_path()

    def send():
        return client.post(url, data, "application/x-www-form-urlencoded", follow=True)

    send()
    return send


def confirmation(client, driver, **asked):
    return client.get(f"/admin/drivers/driver/{driver.pk}/publishing/", asked)


def test_rolling_back_a_second_publication_keeps_the_first(upload, add_printer):
    first = upload(decorations=["NTamd64", "NTx86"])
    driver = add_printer(Driver.objects.get()).driver
    publishing.publish([upload(version="2.0")], None)
    publishing.publish([first], None)
    publishing.roll_back(Driver.objects.all(), None)
    assert live(driver) == {"amd64": "2.0", "x86": "1.0"}
    publishing.roll_back(Driver.objects.all(), None)
    assert live(driver) == {"amd64": "1.0", "x86": "1.0"}


@given(st.lists(st.integers(0, 3), max_size=8))
@settings(max_examples=25)
def test_a_rollback_restores_exactly_what_was_before(upload, printer, steps):
    with transaction.atomic():
        kinds = (["NTamd64", "NTx86"], ["NTx86"], ["NTamd64.10.0"])
        uploads = [upload(version=f"2.{n}", decorations=kind) for n, kind in enumerate(kinds)]
        publishing.publish(uploads[:1], None)
        before = []
        for step in steps:
            now = printer.driver.live()
            if step < 3 and publishing.publish([uploads[step]], None):
                before.append(now)
            elif step == 3 and before:
                publishing.roll_back(Driver.objects.all(), None)
                assert printer.driver.live() == before.pop()
        transaction.set_rollback(True)


def test_every_publication_is_a_row_with_who_and_when(upload, printer, admin_user, admin_client):
    publishing.publish([upload(version="2.0")], admin_user)
    publishing.roll_back(Driver.objects.all(), None)
    rollback, second, first = Publication.objects.all()
    assert (rollback.undoes, second.by, first.at < second.at < rollback.at) == (
        second,
        admin_user,
        True,
    )
    assert rollback.by_name.endswith("command")
    page = admin_client.get("/admin/drivers/publication/").text
    assert "Went back to the version before acme-2.0.zip" in page


def test_a_publication_stays_on_top_when_the_clock_goes_back(upload, printer):
    tomorrow = timezone.now() + timedelta(days=1)
    Publication.objects.update(at=tomorrow)
    DriverVersion.objects.update(published_at=tomorrow)
    publishing.publish([upload(version="2.0")], None)
    assert live(printer.driver) == {"amd64": "2.0"}


def test_publishing_is_confirmed_first(upload, printer, admin_client):
    package = upload(version="2.0", decorations=["NTamd64", "NTx86"])
    page = admin_client.get(f"/admin/drivers/driverpackage/{package.pk}/publishing/?publish")
    for said in (
        *("and 1 printer<", "Front desk", "64-bit (x64)", "32-bit (x86)"),
        *("1.0 from acme-1.0.zip", escape(package.findings["warnings"][0]), "keep their current"),
    ):
        assert said in page.text
    assert live(printer.driver) == {"amd64": "1.0"}
    follow(admin_client, page, 'value="Publish"')
    assert live(printer.driver) == {"amd64": "2.0", "x86": "2.0"}


def test_a_lists_actions_are_confirmed_first_and_work_once(upload, printer, admin_client):
    publishing.publish([upload(version="2.0")], None)
    for model, action, chosen, button, version in (
        ("driverpackage", "publish", upload(version="3.0"), "Publish", "3.0"),
        ("driver", "roll_back", printer.driver, "Go back to version 2.0", "2.0"),
    ):
        before, fields = live(printer.driver), {"index": 0, "_selected_action": chosen.pk}
        page = admin_client.post(f"/admin/drivers/{model}/", fields | {"action": action})
        assert live(printer.driver) == before
        assert "was already sent" in follow(admin_client, page, f'value="{button}"')().text
        assert live(printer.driver) == {"amd64": version}


def test_one_rollback_form_sent_twice_goes_back_once(upload, printer, admin_client):
    for version in ("2.0", "3.0", "4.0"):
        publishing.publish([upload(version=version)], None)
    page = confirmation(admin_client, printer.driver, roll_back="")
    assert "undoes the publishing of acme-4.0.zip" in page.text
    follow(admin_client, page, 'value="Go back to version 3.0"')()
    assert live(printer.driver) == {"amd64": "3.0"}
    unnamed = admin_client.post(page.wsgi_request.path, {"roll_back": ""})
    assert ("to version 2.0?" in unnamed.text, live(printer.driver)) == (True, {"amd64": "3.0"})


def test_a_confirmation_lapses_when_someone_else_publishes(upload, printer, admin_client):
    page = confirmation(admin_client, printer.driver, publish=upload(version="2.0").pk)
    publishing.publish([upload(version="3.0")], None)
    follow(admin_client, page, 'value="Publish"')
    assert live(printer.driver) == {"amd64": "3.0"}


def test_lists_say_what_is_live_waiting_or_rolled_back(upload, printer, admin_client):
    for version in ("2.0", "3.0"):
        publishing.publish([upload(version=version)], None)
    publishing.roll_back(Driver.objects.all(), None)
    upload(version="4.0")
    page = admin_client.get("/admin/drivers/driverpackage/").text
    states = re.findall(r'class="verdict \w+">[^:]*: ([\w ]*)', page)
    assert states == [
        "Waiting for approval",
        "Publishing undone",
        "Published",
        "Replaced by another version",
    ]


def test_a_packages_page_says_which_models_are_in_use(upload, printer, admin_client):
    extra = "[Models.NTamd64]\n" + "".join(f'"M{n}" = Install\n' for n in range(5))
    package = upload(version="2.0", extra=extra)
    page = admin_client.get(f"/admin/drivers/driverpackage/{package.pk}/change/").text
    assert ">In use for 5 models<" in page
    assert f'warning">Waiting for approval for {packages.MODEL}<' in page
    assert "Go back to" not in page


def test_the_button_that_goes_back_names_the_version(upload, printer, admin_client):
    publishing.publish([package := upload(version="2.0")], None)
    for path in (f"driverpackage/{package.pk}", f"driver/{printer.driver_id}"):
        assert "Go back to version 1.0…" in admin_client.get(f"/admin/drivers/{path}/change/").text


@pytest.mark.parametrize("model", [packages.MODEL, "Unused"])
def test_without_the_publish_permission_an_upload_reaches_no_pc(printer, client, staff, model):
    staff("add_driverpackage")
    files = packages.driver_files(model=model, decorations=["NTx86"], version="2")
    fields = {"ship_whole_folder": "on", "serve_despite_missing_files": "on"}
    client.post(UPLOAD, fields | {"file": SimpleUploadedFile("a.zip", packages.zipped(files))})
    package = DriverPackage.objects.get(name="a.zip")
    assert (package.ship_whole_folder, package.serve_despite_missing_files) == (False, False)
    assert list(package.versions.values_list("published_at", "awaits_publisher")) == [(None, True)]


def test_a_package_is_kept_while_its_successor_fails_to_build(
    upload, printer, served, files, admin_client
):
    old = DriverPackage.objects.get()
    served(printer)
    publishing.publish([new := upload(version="2.0")], None)
    (files / new.key).write_bytes(b"rot")
    with pytest.raises(CommandError, match="is damaged"):
        call_command("build_webpnp")
    url = f"/admin/drivers/driverpackage/{old.pk}/delete/"
    assert "Front desk uses this driver package" in admin_client.post(url, {"post": "y"}).text
    upload(version="2.0")
    served(printer)
    assert admin_client.post(url, {"post": "y"}).status_code == 302


def test_findings_read_and_write_as_a_field(upload):
    package = DriverPackage.objects.defer("findings").get(pk=upload().pk)
    package.findings = package.findings | {"warnings": ["changed"]}
    package.save(update_fields=["findings"])
    version = DriverVersion.objects.select_related("package").defer("package__findings").get()
    assert version.package.findings["warnings"] == ["changed"]


def test_queries_do_not_grow_with_a_packages_models(upload, add_printer, admin_client):
    def queries(count):
        extra = "[Models.NTamd64]\n" + "".join(f'"M{count} {n}" = Install\n' for n in range(count))
        upload(model=f"M{count}", extra=extra)
        for driver in Driver.objects.filter(name__startswith=f"M{count} ")[: count // 2]:
            add_printer(driver, driver.name)
        counts, own = [], "/admin/drivers/driverpackage/{pk}/"

        def note(work):
            with CaptureQueriesContext(connection) as captured:
                result = work()
            counts.append(len(captured))
            return result

        pk = note(lambda: upload(model=f"M{count}", extra=extra, version="2")).pk
        for method, path, fields in (
            ("get", "/admin/drivers/driverpackage/", {}),
            ("get", "/admin/drivers/driver/", {"package": pk}),
            ("get", f"{own}change/", {}),
            ("get", f"{own}publishing/", {}),
            ("post", f"{own}publishing/", {}),
            ("get", f"{own}publishing/", {"roll_back": ""}),
            ("post", f"{own}publishing/", {"roll_back": ""}),
            ("get", f"{own}delete/", {}),
            ("post", f"{own}delete/", {"post": "yes"}),
        ):
            response = note(partial(getattr(admin_client, method), path.format(pk=pk), fields))
            assert response.status_code == (200 if method == "get" else 302)
        return counts

    few, many = queries(24), queries(70)  # Both sizes fit into one of SQLite's batches.
    assert [after <= before for before, after in zip(few, many, strict=True)] == [True] * 10


def test_a_rollback_lapses_when_the_version_that_it_showed_is_deleted(
    upload, printer, admin_client
):
    publishing.publish([shown := upload(version="2.0")], None)
    publishing.publish([upload(version="3.0")], None)
    page = confirmation(admin_client, printer.driver, roll_back="")
    shown.delete()
    follow(admin_client, page, 'value="Go back to version 2.0"')
    assert live(printer.driver) == {"amd64": "3.0"}


def test_ceasing_to_serve_an_incomplete_upload_names_its_printers(
    upload, printer, served, admin_client
):
    package = upload(version="2.0", files=("acme.gpd", "gone.txt"))
    options.set_switches(package, None, {"serve_despite_missing_files": True})
    publishing.publish([DriverPackage.objects.get(pk=package.pk)], None)
    served(printer)
    url = f"/admin/drivers/driverpackage/{package.pk}/change/"
    assert "Front desk used this driver" in admin_client.post(url, {"name": "a"}, follow=True).text


def test_someone_who_may_only_upload_is_not_sent_to_a_forbidden_page(staff, client, files):
    staff("add_driverpackage")
    file = SimpleUploadedFile("a.zip", packages.zipped(packages.driver_files()))
    page = client.post("/admin/drivers/driverpackage/add/", {"file": file}, follow=True)
    assert "Uploaded a.zip" in page.text
