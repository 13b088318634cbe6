import datetime
import os
import shutil
import subprocess
import zipfile
from itertools import count

from benchmarks.common import MB, dll_driver, medians, names, new_site, say, seconds
from drivers.archives.cabinet_writer import write_cabinet
from tests.support import packages
from tests.support.environment import program
from tests.support.s3 import Bucket, moto_server
from tests.support.site import peak_memory

DRIVER_MB = 75
# What a worker runs for one queued build, timed without the start of Python.
TIMED_TASK = """
import time
from drivers.storage import object_store
from printers.webpnp.tasks import build_due_printers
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


def copies(source, folder, number):
    """Into the page cache, which is the fastest that a copy can be. 100 exist at a time."""
    folder.mkdir()
    os.sync()
    try:
        total = 0
        for each in range(number):
            (folder / str(each % 100)).unlink(missing_ok=True)
            total += seconds(shutil.copyfile, source, folder / str(each % 100))
        return total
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
            for made in ("builds", "webpnp"):
                shutil.rmtree(site.data / "files" / made, ignore_errors=True)
            return task(site)

        peer, own, whole = medians(
            15, gcab=lambda: gcab(driver), ours=lambda: seconds(ours), whole=first_printer
        )
    size = (folder / "gcab.cab").stat().st_size
    plain = sum(path.stat().st_size for path in files.values())
    say(f"gcab: {plain / MB:.0f} MB to {size / MB:.1f} MB in {peer:.2f} s")
    for name, time in (("ours", own), ("cabarchive", seconds(cabarchive))):
        ratio = (folder / f"{name}.cab").stat().st_size / size
        say(f"{name}: {time:.2f} s, {peer / time:.1f} times gcab's speed, {ratio:.3f} of its size")
    say(f"a whole first build, from the original: {whole:.2f} s, {peer / whole:.1f} times")


def further_printer(folder):
    driver, numbers = dll_driver(folder / "driver", DRIVER_MB), count(step=100)

    def add(site, number):
        site.add_printers(*names(number, next(numbers)))
        return task(site) / number

    with new_site(folder / "site") as site:
        site.run("import_driver", driver)
        add(site, 1)
        peer, alone, batch = medians(
            5, gcab=lambda: gcab(driver), alone=lambda: add(site, 1), batch=lambda: add(site, 20)
        )
    for name, time in (("one of 20 printers", batch), ("a printer in a task of its own", alone)):
        say(f"{name}: {1000 * time:.1f} ms, {peer / time:.0f} times gcab's speed")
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
    versions = count(2)

    def publish(site):
        site.import_driver("--publish", size=8 * MB, version=str(next(versions)))
        return task(site)

    with new_site(folder / "few") as few, new_site(folder / "many") as many:
        for site, number in ((few, 500), (many, 5000)):
            site.import_driver(size=8 * MB)
            site.add_printers(*names(number))
            site.run("build_webpnp")
        (package,) = many.data.glob("files/builds/*")
        room = sum(512 * path.stat().st_blocks for path in many.data.glob("files/**/*"))
        short, long, copying = medians(
            3,
            few=lambda: publish(few),
            many=lambda: publish(many),
            copying=lambda: copies(package, folder / "copies", 5000),
        )
    say(f"5,000 printers on an 8 MB driver take {room / MB:.0f} MB")
    say(f"a new version: {long:.2f} s, {long / copying:.2f} of copying their packages")
    say(f"{long / short:.1f} times as long as for 500")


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
