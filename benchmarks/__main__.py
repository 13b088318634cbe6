"""python -m benchmarks [NAME...]. docs/performance.md describes each and records the figures."""

import os
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import django
import psutil

os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
django.setup()

from benchmarks import (  # noqa: E402
    admin,
    analysis,
    building,
    converting,
    fleet,
    interfaces,
    jobs,
    listing,
    moving,
    polling,
    serving,
    usage,
)

BENCHMARKS = {
    "interfaces": interfaces.slowest_first,
    "start": interfaces.start_of_a_command,
    "compression": building.compression,
    "further-printer": building.further_printer,
    "publishing": building.publishing,
    "memory": building.memory,
    "analysis": analysis.scaling,
    "signature": analysis.signature,
    "admin": admin.large_packages,
    "selection": serving.selection,
    "propagation": serving.propagation,
    "downloads": serving.downloads,
    "crowd": serving.crowd,
    "polling": polling.one_round,
    "usage": usage.page,
    "check-ins": fleet.check_ins,
    "import": moving.whole_server,
    "attributes": jobs.attributes,
    "get-printers": listing.get_printers,
    "bulk-cancel": jobs.bulk_cancel,
    "small-jobs": jobs.small_jobs,
    "large-job": jobs.large_job,
    "conversion": converting.beside_cupsd,
    "conversion-load": converting.selection_meanwhile,
    "long-queue": jobs.long_queue,
}
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def stop(number, frame):
    """End every process that was started. Leaving each `with` block then removes its folders."""
    for each in STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)  # A second Ctrl-C must not cut the clean-up short.
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    sys.exit(128 + number)


for each in STOP_SIGNALS:
    signal.signal(each, stop)
if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    print(name, flush=True)
    with tempfile.TemporaryDirectory(prefix="wprn-benchmark-") as folder:
        BENCHMARKS[name](Path(folder))
