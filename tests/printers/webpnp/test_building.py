import os
from datetime import timedelta

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone
from django_tasks_db.models import DBTaskResult

from drivers import publishing
from drivers.archives import cabinet_writer
from drivers.models import Driver, DriverBuild
from drivers.options import set_switches
from drivers.storage import object_store, presigning
from drivers.uploads import import_package
from printers.models import Printer, WebPnp
from printers.protocol.windows.registry import RegistryType
from printers.serving import directory
from printers.webpnp import builder, cleanup, tasks, verifying
from tests.support import packages
from tests.support.site import NOWHERE
from wprn_site.demo import DRIVER_FOLDER


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_saving_queues_a_build_and_builds_nothing(printer, files):
    assert DBTaskResult.objects.ready().exists()
    assert not list(files.glob("webpnp/*"))
    tasks.build_due_printers.call(printer.driver_id)
    assert Printer.objects.get().build_state == "ready"
    assert len(list(files.glob("webpnp/*"))) == 1


def test_a_run_with_nothing_changed_writes_nothing(printer, served, files):
    served(printer)
    before = snapshot(files), list(Printer.objects.values()), list(WebPnp.objects.values())
    call_command("build_webpnp")
    assert (
        snapshot(files),
        list(Printer.objects.values()),
        list(WebPnp.objects.values()),
    ) == before


def test_deleted_objects_come_back_byte_for_byte(printer, served, files):
    served(printer)
    before = packages.read_folder(files)
    for path in [*files.glob("webpnp/*"), *files.glob("builds/*")]:
        path.unlink()
    call_command("build_webpnp")
    assert packages.read_folder(files) == before


def test_printers_and_models_share_one_build(upload, add_printer, served):
    upload(extra='[Models.NTamd64]\n"Other" = Install')
    printers = [add_printer(driver, driver.name) for driver in Driver.objects.all()]
    assert [served(each).dat.driver_name for each in printers] == [packages.MODEL, "Other"]
    assert DriverBuild.objects.count() == 1


def test_clients_below_version_6_never_get_the_package_form(printer, served):
    Driver.objects.update(install_form="package")
    assert served(printer, windows="5.2").dat.packages == ()
    (name,) = served(printer, windows="6.0").dat.packages
    assert name.startswith("acme.inf_amd64_")


def test_line_ends_are_restored_in_what_is_served(upload, add_printer, served):
    signed = packages.driver_files()
    signed["acme.cat"] = packages.catalog(*signed.values())
    upload(signed | {"acme.inf": signed["acme.inf"].replace(b"\r\n", b"\n")})
    assert served(add_printer(Driver.objects.get())).files == signed


def test_registry_values_reach_the_bin(printer, served):
    for kind in RegistryType:
        printer.registry_values.create(name=kind.name, type=kind, value="10")
    assert [(each.name, each.type) for each in served(printer).settings.values] == [
        (k.name, k) for k in RegistryType
    ]


@pytest.mark.parametrize(
    ("device", "port"),
    [
        ("ipp://127.0.0.7/ipp/print", "http://127.0.0.7:631/ipp/print"),
        ("ipps://127.0.0.7:8443", "https://127.0.0.7:8443/"),
        ("socket://127.0.0.7", "http://testserver/printers/Front%20desk/.printer"),
    ],
)
def test_a_direct_port_points_at_the_device(driver, add_printer, served, device, port):
    assert served(add_printer(driver, device_uri=device, direct=True)).dat.port_url == port


def test_a_renamed_printer_offers_nothing_until_it_is_rebuilt(printer, served):
    served(printer)
    printer.name = "Hall"
    printer.save()
    assert not WebPnp.objects.offered().exists()
    assert served(printer).dat.base_name.endswith("\\Hall")


def test_a_failure_is_recorded_spares_other_drivers_and_backs_off(printer, upload, add_printer):
    upload(model="Broken", files=["lost.dll"], version="2")
    broken, delays = add_printer(Driver.objects.get(name="Broken"), "broken"), []
    for _ in range(10):
        with pytest.raises(CommandError, match="1 of 2 printers failed"):
            call_command("build_webpnp")
        broken.refresh_from_db()
        delays.append(broken.build_retry_at - timezone.now())
    assert "No published version" in broken.build_error
    assert delays[0] <= timedelta(seconds=5) < delays[3] < timedelta(minutes=14) < delays[-1]
    assert Printer.objects.get(pk=printer.pk).build_state == "ready"
    DBTaskResult.objects.all().delete()
    tasks.resume_builds()
    assert not DBTaskResult.objects.exists()


def test_superseded_objects_go_only_after_the_grace_period(printer, served, files):
    served(printer)
    for path in files.rglob("*"):
        os.utime(path, (0, 0))
    printer.paper = "A3"
    printer.save()
    served(printer)
    assert cleanup.sweep() == 0
    long_ago = timezone.now() - cleanup.GRACE
    WebPnp.objects.exclude(retired_at=None).update(retired_at=long_ago)
    assert cleanup.sweep() == 1
    assert list(object_store().inventory("webpnp")) == [WebPnp.objects.get().key]
    printer.delete()
    WebPnp.objects.update(retired_at=long_ago)
    assert cleanup.sweep() == 1  # Only the build is removed. The newer .webpnp is too young.
    assert len(list(files.glob("originals/*"))) == 1
    assert cleanup.GRACE.total_seconds() > max(presigning.LIFETIMES)
    assert min(presigning.LIFETIMES) - directory.REUSE_SECONDS >= 60


def test_a_rollback_does_not_revive_a_corrupt_file(printer, upload, served, files):
    old = served(printer).files
    (stored,) = files.glob("webpnp/*")
    publishing.publish([upload(version="2.0")], None)
    served(printer)
    stored.write_bytes(stored.read_bytes()[:-1] + b"?")
    call_command("verify_storage")
    publishing.roll_back(Driver.objects.all(), None)
    assert served(printer).files == old


def test_defaults_left_empty_stay_the_drivers_own(printer, served):
    assert served(printer).settings.devmode.describe() == {}


def test_ending_an_override_withdraws_the_package(upload, add_printer, served):
    package = upload(files=["acme.gpd", "lost.dll"])
    set_switches(package, None, {"serve_despite_missing_files": True})
    assert served(add_printer(Driver.objects.get()))
    set_switches(package, None, {"serve_despite_missing_files": False})
    tasks.build_due_printers.call(Driver.objects.get().pk)
    assert not WebPnp.objects.offered().exists()


def test_200_printers_take_little_more_room_than_one(upload, add_printer, served, files):
    def room():
        return sum(path.stat().st_blocks for path in files.rglob("*"))

    driver = upload(size=8 * 1024**2).versions.get().driver
    first = served(add_printer(driver))
    one = room()
    Printer.objects.bulk_create(
        Printer(name=f"p{number}", driver=driver, device_uri=NOWHERE) for number in range(199)
    )
    assert served(Printer.objects.get(name="p198")).files == first.files
    assert room() <= 1.5 * one


def store_whole(files):
    """Store the .webpnp in one piece, as the first release did, and return its path."""
    package = WebPnp.objects.get()
    content = b"".join(object_store().read(package.key))
    object_store().remove(package.key)
    (files / package.key).write_bytes(content)
    WebPnp.objects.update(is_whole=True)
    return files / package.key


def test_a_whole_package_stays_while_its_build_is_damaged(printer, served, files):
    before = served(printer).files
    whole, (build,) = store_whole(files), files.glob("builds/*")
    build.write_bytes(build.read_bytes()[:-1] + b"?")
    assert (cleanup.reclaim_room(), whole.exists()) == (0, True)
    call_command("verify_storage")
    assert (served(printer).files, whole.exists()) == (before, False)


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"?" + data[1:]])
def test_a_damaged_whole_package_gives_way_to_a_sound_head(printer, served, files, damage):
    before = served(printer).files
    whole = store_whole(files)
    whole.write_bytes(damage(whole.read_bytes()))
    assert (served(printer).files, whole.exists()) == (before, False)


def test_verify_storage_reads_back_with_a_reader_of_its_own(printer, monkeypatch, capsys):
    monkeypatch.setattr(cabinet_writer, "block_checksum", lambda *block: 1)
    call_command("build_webpnp")
    with pytest.raises(CommandError, match="cabarchive reports"):
        call_command("verify_storage", "--check")
    monkeypatch.setattr(verifying, "LARGEST_CONTENT", 1000)
    call_command("verify_storage", "--check")
    assert "Could not be unpacked for checking: Front desk" in capsys.readouterr().out


def test_a_download_that_finds_nothing_queues_its_build(printer, served, files, client):
    served(printer)
    object_store().remove((package := WebPnp.objects.get()).key)
    assert client.get(package.url).status_code == 503
    assert Printer.objects.get().build_state == "queued"


def test_a_ready_printer_with_no_package_for_this_server_is_unhealthy(
    printer, served, settings, admin_client
):
    served(printer)
    settings.BASE_URLS = ["http://localhost"]
    health = admin_client.get("/healthz")
    assert (health.status_code, "download for http://localhost" in health.text) == (503, True)
    assert "cannot hand out drivers" in admin_client.get("/admin/").text


def test_a_site_whose_first_build_never_comes_is_unhealthy(printer, client):
    assert client.get("/healthz").status_code == 200
    Printer.objects.update(build_requested_at=timezone.now() - timedelta(minutes=6))
    assert client.get("/healthz").status_code == 503


def test_one_worker_gets_through_more_drivers_than_were_queued(upload, add_printer):
    upload(extra="[Models.NTamd64]\n" + "".join(f'"M{n}" = Install\n' for n in range(14)))
    Printer.objects.bulk_create(
        Printer(name=each.name, driver=each, device_uri=NOWHERE) for each in Driver.objects.all()
    )
    assert DBTaskResult.objects.count() == 10
    while result := DBTaskResult.objects.ready().first():
        result.delete()
        tasks.build_due_printers.call(*result.args_kwargs["args"])
    assert set(Printer.objects.values_list("build_state", flat=True)) == {"ready"}


def test_a_build_does_not_use_an_original_that_has_changed(printer, files):
    (original,) = files.glob("originals/*")
    original.write_bytes(packages.zipped(packages.driver_files() | {"acme.gpd": b"changed"}))
    with pytest.raises(CommandError, match=r"stored copy of acme-1\.0\.zip is damaged"):
        call_command("build_webpnp")


def test_a_printer_says_that_it_is_being_built_while_it_is(printer, served, monkeypatch):
    seen, plan = [], builder.plan

    def watched_plan(*arguments, **options):
        seen.append(Printer.objects.get().build_state)
        return plan(*arguments, **options)

    monkeypatch.setattr(builder, "plan", watched_plan)
    served(printer)
    assert set(seen) == {"building"}


def test_a_build_gives_a_postscript_printer_its_drivers_ppd(files, add_printer, served):
    driver = import_package(DRIVER_FOLDER, user=None).package.versions.first().driver
    served(add_printer(driver, language="postscript"))
    printer = Printer.objects.get()
    assert (printer.vendor_ppd_id is not None, printer.ppd_traits["color"]) == (True, True)
    assert "A4" not in printer.ppd_traits["missing_paper"]
