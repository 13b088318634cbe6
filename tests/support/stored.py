"""Stops, copies and replaces a site's database, as its administrator would."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

from printers.protocol.ipp.codes import Operation
from tests.support import postgres
from tests.support.environment import DATABASE_URL, program, wait_for
from tests.support.ipp_client import call, job_id


def print_job(site, document=b"x", printer="one", **attributes):
    url = f"{site.url}/printers/{printer}"
    return job_id(call(site.http, url, Operation.PRINT_JOB, document, **attributes))


def stages(site):
    return dict(site.ask("Job.objects.values_list('pk', 'stage')"))


def wait_until_printed(site):
    wait_for(lambda: not site.ask("Job.objects.unfinished().count()"))


def stop_cleanly(site):
    site.process.terminate()
    site.process.wait()
    site.stop()


def dump(site, file):
    """The database's own backup tool."""
    if url := site.env["WPRN_DATABASE_URL"]:
        subprocess.run([program("pg_dump"), "--format=custom", "--file", file, url], check=True)
    else:
        with closing(sqlite3.connect(site.data / "wprn.sqlite3")) as live:
            live.execute(f"VACUUM INTO '{file}'")
    return file


def load(site, file):
    if url := site.env["WPRN_DATABASE_URL"]:
        postgres.empty_database(url)
        subprocess.run([program("pg_restore"), "--dbname", url, file], check=True)
    else:
        site.data.mkdir(exist_ok=True)
        shutil.copyfile(file, site.data / "wprn.sqlite3")


def lose_database(site):
    if DATABASE_URL:
        postgres.empty_database(site.env["WPRN_DATABASE_URL"])
    for path in site.data.glob("wprn.sqlite3*"):
        path.unlink()


def lose_machine(site):
    lose_database(site)
    shutil.rmtree(site.data)
    site.env.pop("WPRN_S3_BUCKET", None)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
