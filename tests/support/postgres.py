import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import psycopg

from tests.support.environment import free_port, program


def create_database(server_url, template_url=""):
    name = f"wprn_{uuid.uuid4().hex}"
    template = f" TEMPLATE {urlsplit(template_url).path[1:]}" if template_url else ""
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}{template}")
    return urlsplit(server_url)._replace(path=f"/{name}").geturl()


def drop_database(server_url, url):
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"DROP DATABASE {urlsplit(url).path[1:]} WITH (FORCE)")


def empty_database(url):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")


class Postgres:
    """A cluster of its own, which a test may stop."""

    def __init__(self):
        self._pg_ctl, self._port = program("pg_ctl"), free_port()
        self._user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
        self.url = f"postgres://wprn@127.0.0.1:{self._port}/postgres"

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="wprn-postgres-"))
        if self._user:
            shutil.chown(self._folder, self._user)
        self._control("init", "-o", "--username wprn --auth trust --encoding UTF8 --no-sync")
        self.start()
        return self

    def __exit__(self, *exception):
        self._control("stop", "-m", "immediate", check=False)
        shutil.rmtree(self._folder)

    def start(self):
        # No test cuts the power, so the cluster need not sync its files (-F).
        options = f"-h 127.0.0.1 -p {self._port} -k {self._folder} -F -c jit=off"
        self._control("start", "-o", options, "-l", self._folder / "log")

    def stop(self):
        self._control("stop", "-m", "fast")

    def _control(self, *arguments, check=True):
        command = [self._pg_ctl, "--silent", "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=check)


if __name__ == "__main__":  # python -m tests.support.postgres COMMAND...
    with Postgres() as cluster:
        sys.exit(subprocess.call(sys.argv[1:], env=os.environ | {"TEST_DATABASE_URL": cluster.url}))
