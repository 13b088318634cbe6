import datetime
import os
import shutil
import subprocess
import zipfile
from itertools import count

from benchmarks.common import MB, dll_driver, medians, names, new_site, say, seconds
from drivers.formats.cabinet_writer import write_cabinet
from tests.support import packages
from tests.support.environment import program
from tests.support.s3 import Bucket, moto_server
from tests.support.site import peak_memory

DRIVER_MB = 75
# What a worker runs for one queued build, timed without the start of Python.
TIMED_TASK = """
import time
from drivers.storage import object_store
from printers.building.tasks import build_due_printers
driver = Driver.objects.get().pk
object_store().size_of("warm-up")
start = time.perf_counter()
build_due_printers.call(driver)
print(time.perf_counter() - start)
assert not Printer.objects.exclude(build_state="ready")
"""


def gcab(driver):
    command = [
        program("gcab"),
        "-cz",
        "../gcab.cab",
        *sorted(each.name for each in driver.iterdir()),
    ]
    return seconds(lambda: subprocess.run(command, cwd=driver, check=True))


def task(site):
    os.sync()
    return float(site.python(TIMED_TASK))


def copies(source, folder, number, durable):
    """`durable` includes waiting for the disk, once at the end."""

    def copy():
        for each in range(number):
            shutil.copyfile(source, folder / str(each))
        if durable:
            os.sync()

    folder.mkdir()
    os.sync()
    try:
        return seconds(copy)
    finally:
        shutil.rmtree(folder)


def compression(folder):
    driver = dll_driver(folder / "driver", DRIVER_MB)
    files = {path.name: path for path in sorted(driver.iterdir())}

    def ours():
        with (folder / "ours.cab").open("wb") as out:
            write_cabinet(out, files, datetime.date(2020, 1, 1))

    def cabarchive():
        (folder / "cabarchive.cab").write_bytes(packages.cabinet(packages.read_folder(driver)))

    with new_site(folder / "site") as site:
        site.run("import_driver", driver)
        site.add_printers("one")

        def first_printer():
            site.python("DriverBuild.objects.all().delete(); Printer.objects.get().save()")
            shutil.rmtree(site.data / "files/webpnp", ignore_errors=True)
            return task(site)

        peer, *times = medians(
            5,
            gcab=lambda: gcab(driver),
            ours=lambda: seconds(ours),
            cabarchive=lambda: seconds(cabarchive),
            whole=first_printer,
        )
    size = (folder / "gcab.cab").stat().st_size
    plain = sum(path.stat().st_size for path in files.values())
    say(f"gcab: {plain / MB:.0f} MB to {size / MB:.1f} MB in {peer:.2f} s")
    for name, time in zip(("ours", "cabarchive"), times, strict=False):
        ratio = (folder / f"{name}.cab").stat().st_size / size
        say(f"{name}: {time:.2f} s, {peer / time:.1f} times gcab's speed, {ratio:.3f} of its size")
    say(f"a whole first build, from the original: {times[2]:.2f} s, {peer / times[2]:.1f} times")


def further_printer(folder):
    driver, numbers = dll_driver(folder / "driver", DRIVER_MB), count(step=100)

    def add(site, number):
        site.add_printers(*names(number, next(numbers)))
        return task(site) / number

    with new_site(folder / "site") as site:
        site.run("import_driver", driver)
        add(site, 1)
        (stored,) = site.data.glob("files/webpnp/*")
        peer, alone, batch, durable, cached = medians(
            5,
            gcab=lambda: gcab(driver),
            alone=lambda: add(site, 1),
            batch=lambda: add(site, 20),
            durable=lambda: copies(stored, folder / "copies", 20, True) / 20,
            cached=lambda: copies(stored, folder / "copies", 20, False) / 20,
        )
    for name, time in (("one of 20 printers", batch), ("a printer in a task of its own", alone)):
        say(f"{name}: {1000 * time:.1f} ms, {peer / time:.0f} times gcab's speed")
    say(f"a plain copy: {1000 * durable:.1f} ms to disk, {1000 * cached:.1f} ms to the page cache")
    with (
        moto_server() as port,
        Bucket(port) as bucket,
        new_site(folder / "s3", **bucket.env) as site,
    ):
        site.run("import_driver", driver)
        add(site, 1)
        bucket.uploaded = 0
        add(site, 1)
        say(f"on S3 it uploads {bucket.uploaded / 1024**2:.2f} MiB")


def publishing(folder):
    for number in (125, 250, 500):
        with new_site(folder / "site") as site:
            site.import_driver()
            site.add_printers(*names(number))
            site.run("build_webpnp")
            site.run("import_driver", dll_driver(folder / "driver", 50, "2.0"), "--publish")
            time = task(site)
            builds = site.ask("DriverPackage.objects.latest('pk').builds.count()")
            largest = max(site.data.glob("files/webpnp/*"), key=lambda path: path.stat().st_size)
            total = number * largest.stat().st_size
            shutil.copy(largest, folder / "sample")
        durable, cached = (
            copies(folder / "sample", folder / "c", number, d) for d in (True, False)
        )
        say(
            f"{number} printers, {total / 1e9:.1f} GB, compressed {builds} time: {time:.1f} s, "
            f"{time / durable:.2f} of copying to disk, "
            f"{time / cached:.2f} of copying to the page cache"
        )


def memory(folder):
    driver = dll_driver(folder / "driver", 500)
    with zipfile.ZipFile(folder / "upload.zip", "w") as archive:
        for path in driver.iterdir():
            archive.write(path, path.name)
        with archive.open("setup.bin", "w") as padding:
            padding.writelines(os.urandom(MB) for _ in range(500))
    with moto_server() as port, Bucket(port) as bucket:
        for name, env in (("disk", {}), ("S3", bucket.env)):
            with (
                new_site(folder / "site", **env) as site,
                (folder / "upload.zip").open("rb") as file,
            ):
                site.start().log_in()
                site.http.timeout = 600
                assert site.post_form(
                    "/admin/drivers/driverpackage/add/", {"file": file}
                ).is_redirect
                site.add_printers("one")
                site.location("one")
                web, worker = (peak_memory(site.child(n)) / MB for n in ("http server", "worker"))
                say(
                    f"{name}: a 1 GB upload peaks at {web:.0f} MB, "
                    f"building its 500 MB driver at {worker:.0f} MB"
                )
