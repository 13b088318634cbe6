import os
import shutil
import statistics
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support import packages, postgres
from tests.support.environment import DATABASE_URL
from tests.support.site import Site

MB = 1_000_000
WINE_DLLS = Path("/usr/lib/x86_64-linux-gnu/wine/x86_64-windows")


def say(text):
    print(f"  {text}", flush=True)


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def medians(rounds, **measures):
    """Peers take turns, so that a noisy moment hits them alike."""
    results = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return [statistics.median(result[name] for result in results) for name in measures]


def dll_driver(folder, megabytes, version="1.0"):
    """A driver package made of Wine's DLLs."""
    if not WINE_DLLS.is_dir():
        sys.exit("This needs real DLLs: apt install libwine")
    folder.mkdir(exist_ok=True)
    names, size = [], 0
    for dll in sorted(WINE_DLLS.glob("*.dll")):
        if size >= megabytes * MB:
            break
        shutil.copy(dll, folder)
        names, size = [*names, dll.name], size + dll.stat().st_size
    files = packages.driver_files(files=["acme.gpd", *names], version=version)
    return packages.write_folder(folder, files)


@contextmanager
def new_site(folder, **env):
    url = DATABASE_URL and postgres.create_database(DATABASE_URL)
    site = Site(folder, url)
    site.is_quick = False
    site.env |= env
    try:
        yield site
    finally:
        site.stop()
        shutil.rmtree(folder)
        os.sync()
        if url:
            postgres.drop_database(DATABASE_URL, url)


def names(count, start=0):
    return [f"p{number}" for number in range(start, start + count)]
