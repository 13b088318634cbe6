"""A whole installation in real processes."""

import json
import os
import re
import signal
import ssl
import subprocess
import sys
from contextlib import suppress

import httpx
import psutil
import trustme

from tests.support import forking, packages
from tests.support.environment import ROOT, free_port, is_listening, isolated_environment, wait_for

WINDOWS_11, WINDOWS_11_X86, WINDOWS_XP = 167772681, 167772672, 83952128
NOWHERE = "socket://127.0.0.1:9"  # For printers that are sent no job.
WPRN = [sys.executable, str(ROOT / "manage.py")]
SERVERS = ["serve", "runserver", "gunicorn"]


class Site:
    is_quick = True  # A server is forked, and so is larger than one that is started afresh.

    def __init__(self, folder, database_url=""):
        self.folder, self.data = folder, folder / "data"
        self.port, self.https_port = free_port(), free_port()
        self.url, self.https_url = (
            f"http://127.0.0.1:{self.port}",
            f"https://127.0.0.1:{self.https_port}",
        )
        self.env = isolated_environment() | {
            "WPRN_DATA_DIR": str(self.data),
            "WPRN_BASE_URLS": self.url,
            "WPRN_DATABASE_URL": database_url,
        }
        self.wprn = WPRN
        self.constants = {}  # Values for the server, by dotted name, that shorten its long waits.
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
        self.process = None
        folder.mkdir(parents=True, exist_ok=True)

    def use_release(self, tree):
        self.wprn = [sys.executable, str(tree / "manage.py")]

    def run(self, *arguments, check=True):
        words = list(map(str, arguments))
        if self.wprn == WPRN:
            done = forking.run(words, self.env, self.folder)
        else:
            place = {"env": self.env, "cwd": self.folder}
            done = subprocess.run([*self.wprn, *words], capture_output=True, text=True, **place)
        assert "Traceback" not in done.stderr, done.stderr
        assert not check or done.returncode == 0, done.stderr
        return done

    def spawn(self, *arguments, program=None):
        with (self.folder / "log").open("ab") as log:
            if self.is_quick and not program and self.wprn == WPRN and arguments[0] == "serve":
                return forking.Forked(
                    list(map(str, arguments)), self.env, self.folder, [log.name] * 2, self.constants
                )
            command = [*(program or self.wprn), *map(str, arguments)]
            return subprocess.Popen(
                command, env=self.env, cwd=self.folder, stdout=log, stderr=log, process_group=0
            )

    def python(self, code):
        return self.run("shell", "--verbosity=0", "--command", code).stdout

    def ask(self, expression):
        code = f"import json; print(json.dumps({expression}, default=list))"
        return json.loads(self.python(code))

    def import_driver(self, *flags, **options):
        files = packages.driver_files(**options)
        (path := self.folder / "driver.zip").write_bytes(packages.zipped(files))
        self.run("import_driver", path, *flags)
        return files

    def add_printers(self, *rows):
        """Each row is a name, or a dict of columns."""
        rows = [row if isinstance(row, dict) else {"name": row} for row in rows]
        rows = [{"driver": packages.MODEL, "device_uri": NOWHERE} | row for row in rows]
        columns = list({name: None for row in rows for name in row})
        lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
        (path := self.folder / "printers.csv").write_text("\n".join(map("\t".join, lines)))
        self.run("import_printers", path)

    def use_tls(self):
        authority = trustme.CA()
        certificate = authority.issue_cert("127.0.0.1", common_name="127.0.0.1")  # Mono needs it.
        certificate.private_key_and_cert_chain_pem.write_to_path(self.folder / "server.pem")
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        self.env["WPRN_TLS_CERTIFICATE"] = str(self.folder / "server.pem")
        self.env["WPRN_BASE_URLS"] = f"{self.url},{self.https_url}"
        trust = ssl.create_default_context(cafile=self.folder / "ca.pem")
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False, verify=trust)

    def start(self, *flags, healthy=True):
        ports = ["--port", self.port, "--https-port", self.https_port]
        self.process = self.spawn("serve", *ports, "--processes", 1, *flags)
        return self._when_listening(healthy)

    def start_under(self, server):
        address = f"127.0.0.1:{self.port}"
        if server == "serve":
            return self.start()
        if server == "runserver":
            self.process = self.spawn("runserver", address, "--noreload")
        else:
            options = ["--bind", address, "--threads", 4, "--no-control-socket"]
            # Gunicorn drops a kept connection after 2 s, or after a large body that was refused
            # unread. Browsers then ask again, but httpx does not.
            options += ["--keep-alive", 0]
            gunicorn = [sys.executable, "-m", "gunicorn"]
            self.process = self.spawn("wprn_site.wsgi", *options, program=gunicorn)
        return self._when_listening()

    def _when_listening(self, healthy=True):
        wait_for(lambda: is_listening(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        health = self.http.get("/healthz")
        assert health.status_code == 200 or not healthy, health.text
        return self

    def stop(self):
        if self.process:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None
            wait_for(lambda: not is_listening(self.port))

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def child(self, name):
        started = wait_for(lambda: re.findall(rf"Started {name} as process (\d+)", self.log))
        return psutil.Process(int(started[-1]))

    def select(self, name, client=WINDOWS_11, base="", **options):
        return self.http.get(f"{base}/printers/{name}/.printer?createexe&{client}", **options)

    def location(self, name, client=WINDOWS_11, base=""):
        """Waits for the build."""
        return wait_for(lambda: self.select(name, client, base).headers.get("location"))

    def fetch(self, name, client=WINDOWS_11, base=""):
        return self.http.get(self.location(name, client, base)).raise_for_status().content

    def opened(self, name, client=WINDOWS_11, base=""):
        return packages.Opened(self.fetch(name, client, base))

    def log_in(self):
        self.python("User.objects.create_superuser('staff', password='long enough')")
        self.post_form("/admin/login/", username="staff", password="long enough", next="/admin/")

    def post_form(self, path, files=None, **fields):
        self.http.get("/admin/login/")
        fields["csrfmiddlewaretoken"] = self.http.cookies["csrftoken"]
        return self.http.post(path, data=fields, files=files)


def peak_memory(process):
    with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read())[1])
