"""Ceph's S3 server, on loopback and in memory. Unlike moto, it checks signatures and parts."""

import subprocess
import uuid
from contextlib import ExitStack, contextmanager

from tests.support.environment import AWS, free_port, is_listening, program, wait_for

_CONFIG = """
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:{monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
ms mon client mode = crc
auth cluster required = none
auth service required = none
auth client required = none
run dir = {folder}
admin socket = {folder}/$name.sock
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/mon
mon data avail crit = 0
osd data = {folder}/osd
osd objectstore = memstore
osd pool default size = 1
osd pool default min size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd crush chooseleaf type = 0
osd pool default pg autoscale mode = off
paxos propose interval = 0.05
rgw data = {folder}/rgw
rgw frontends = beast endpoint=127.0.0.1:{port}
"""


@contextmanager
def ceph_s3(folder):
    """Yields its URL. It takes the dummy credentials that all tests have."""
    fsid, monitor, port = uuid.uuid4(), free_port(), free_port()
    for name in ("osd", "rgw"):
        (folder / name).mkdir(parents=True)
    (config := folder / "ceph.conf").write_text(
        _CONFIG.format(fsid=fsid, monitor=monitor, port=port, folder=folder)
    )

    def command(name, *arguments):
        return [program(name), "-c", config, *map(str, arguments)]

    def run(*arguments):
        subprocess.run(command(*arguments), check=True, capture_output=True, timeout=120)

    with ExitStack() as stack:

        def start(*arguments):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(command(*arguments, "-f"), **quiet))
            stack.callback(process.kill)

        address = f"[v2:127.0.0.1:{monitor}]"
        run("monmaptool", "--create", "--addv", "a", address, "--fsid", fsid, folder / "map")
        run("ceph-mon", "--mkfs", "-i", "a", "--monmap", folder / "map")
        start("ceph-mon", "-i", "a", "--public-addrv", address)
        run("ceph", "osd", "create")
        run("ceph-osd", "--mkfs", "-i", 0)
        start("ceph-osd", "-i", 0)
        start("radosgw")
        wait_for(lambda: is_listening(port), 120)
        keys = ["--access-key", AWS["AWS_ACCESS_KEY_ID"], "--secret", AWS["AWS_SECRET_ACCESS_KEY"]]
        run("radosgw-admin", "user", "create", "--uid", "wprn", "--display-name", "wprn", *keys)
        yield f"http://127.0.0.1:{port}"
