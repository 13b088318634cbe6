"""snmpsim on loopback. A recording's name is its community, or in version 3 any user's data."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil

from tests.support.environment import SHARED, wait_for

HOST, SUPPLY = "1.3.6.1.2.1.25.3", "1.3.6.1.2.1.43.11.1.1"
USER = ["--v3-user=reader", "--v3-auth-key=auth phrase", "--v3-auth-proto=SHA256"]
USER += ["--v3-priv-key=privacy phrase", "--v3-priv-proto=AES"]


def recording(model="Acme Laser 100", errors="0000", status=2, device_id="", level=40, serial=""):
    rows = {
        "1.3.6.1.2.1.1.1.0": f"4|{model}; firmware 1",
        "1.3.6.1.2.1.1.6.0": "4|Room <b>12</b>",
        f"{HOST}.2.1.3.1": f"4|{model}",
        f"{HOST}.2.1.5.1": f"2|{status}",
        f"{HOST}.5.1.2.1": f"4x|{errors}",
        **({"1.3.6.1.2.1.43.5.1.1.17.1": f"4|{serial}"} if serial else {}),
        f"{SUPPLY}.6.1.1": "4|Black toner",
        f"{SUPPLY}.6.1.2": "4|Drum",
        f"{SUPPLY}.8.1.1": "2|100",
        f"{SUPPLY}.8.1.2": "2|-2",
        f"{SUPPLY}.9.1.1": f"2|{level}",
        f"{SUPPLY}.9.1.2": "2|-3",
        "1.3.6.1.2.1.43.13.4.1.9.1.1": "2|3",
        "1.3.6.1.4.1.2699.1.2.1.2.1.1.3.1": f"4|{device_id}",
    }
    return "".join(f"{oid}|{value}\n" for oid, value in rows.items())


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def silent_agent():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        yield listener.getsockname()[1]


@contextmanager
def snmpsim(**recordings):
    """Yields its port. The real devices' recordings are served too, where they are at hand."""
    with tempfile.TemporaryDirectory(prefix="wprn-snmp-") as temporary:
        folder, port = Path(temporary), free_udp_port()
        (data := folder / "data").mkdir()
        for real in SHARED.glob("corpus/devices/snmp/*.snmprec"):
            shutil.copyfile(real, data / real.name)
        for name, content in recordings.items():
            (data / f"{name}.snmprec").write_text(content)
        command = [Path(sys.executable).with_name("snmpsim-command-responder")]
        command += [f"--cache-dir={folder}/cache", f"--logging-method=file:{folder}/log"]
        command += ["--v3-engine-id=auto", f"--data-dir={data}", *USER]
        command += [f"--agent-udpv4-endpoint=127.0.0.1:{port}"]
        env = os.environ | {"SNMPSIM_ALLOW_ROOT": "true"}
        with subprocess.Popen(command, env=env, cwd=folder) as process:
            try:
                # Its log says that it listens before it does.
                wait_for(lambda: psutil.Process(process.pid).net_connections("udp4"))
                yield port
            finally:
                process.kill()
