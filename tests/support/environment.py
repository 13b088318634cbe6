"""What tests and benchmarks take from the machine."""

import itertools
import os
import shutil
import socket
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
# Set to run everything on PostgreSQL. Its user must be allowed to create databases.
DATABASE_URL = os.environ.get("TEST_DATABASE_URL", "")
AWS = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
}
_SEARCH_PATH = os.pathsep.join(
    [
        os.environ.get("PATH", ""),
        "/usr/sbin",
        str(ROOT / ".tools/powershell"),
        *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)),
    ]
)


def isolated_environment():
    """The environment without the developer's own settings and credentials."""
    theirs = ("WPRN_", "AWS_", "DJANGO_", "CUPS_", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(theirs)}
    kept["WPRN_SNMP"] = "false"  # Or port 161 would be asked, where no test has started an agent.
    return kept | AWS | {"no_proxy": "127.0.0.1,localhost", "NO_PROXY": "127.0.0.1,localhost"}


def lacking(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(*names):
    """An outside checker. Without it a test is skipped, or in CI fails."""
    found = (shutil.which(name, path=_SEARCH_PATH) for name in names)
    return next(filter(None, found), None) or lacking(names[0])


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent; it is reference data from outside the project")
    return SHARED / path


def _own_ports():
    """Each worker has ports of its own, below those that the kernel gives to connections."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 10
    first, start = 20_000 + 1200 * worker, os.getpid() * 97
    return (first + number % 1200 for number in itertools.count(start))


_ports = _own_ports()


def free_port():
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", next(_ports))) as listener:
            return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition}"
        time.sleep(0.05)
    return result
