"""A private cupsd on loopback, with browsing off."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.environment import (
    free_port,
    is_listening,
    isolated_environment,
    program,
    wait_for,
)


class Cups:
    def __init__(self, more_configuration=""):
        self._more_configuration = more_configuration

    def __enter__(self):
        cupsd, self.port = program("cupsd"), free_port()
        for client in ("lpadmin", "lp", "lpstat"):
            program(client)
        # Outside pytest's private folder: cupsd runs its backends as another user.
        self.folder = Path(tempfile.mkdtemp(prefix="wprn-cups-"))
        self.folder.chmod(0o755)
        folders = ("ServerRoot", "RequestRoot", "CacheDir", "StateDir", "TempDir")
        for name in folders:
            (self.folder / name).mkdir()
        (self.folder / "TempDir").chmod(0o1777)
        places = (*folders, "ErrorLog", "AccessLog", "PageLog", "Printcap")
        (self.folder / "files.conf").write_text("".join(f"{n} {self.folder / n}\n" for n in places))
        (self.folder / "cupsd.conf").write_text(
            f"Listen 127.0.0.1:{self.port}\nBrowsing No\nBrowseLocalProtocols none\n"
            "WebInterface No\nDefaultAuthType None\nLogLevel info\n"
            "<Location />\nOrder allow,deny\nAllow 127.0.0.1\n</Location>\n"
            "<Policy default>\nJobPrivateValues none\n"
            "<Limit All>\nOrder deny,allow\n</Limit>\n</Policy>\n" + self._more_configuration
        )
        self.env = isolated_environment() | {
            "CUPS_SERVER": f"127.0.0.1:{self.port}",
            "PATH": f"{os.environ['PATH']}:/usr/sbin",
        }
        files = ["-c", self.folder / "cupsd.conf", "-s", self.folder / "files.conf"]
        self._process = subprocess.Popen([cupsd, "-f", *files])
        wait_for(lambda: is_listening(self.port))
        return self

    def __exit__(self, *exception):
        self._process.terminate()
        self._process.wait()
        shutil.rmtree(self.folder)

    def run(self, *command):
        done = subprocess.run(
            command, env=self.env, cwd=self.folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def add_queue(self, name, device_uri, *options):
        self.run("lpadmin", "-p", name, "-E", "-v", device_uri, *options)
        return f"ipp://127.0.0.1:{self.port}/printers/{name}"
