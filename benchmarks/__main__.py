"""python -m benchmarks [NAME...]. docs/performance.md describes each and records the figures."""

import os
import sys
import tempfile
from pathlib import Path

import django

os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
django.setup()

from benchmarks import (  # noqa: E402
    admin,
    analysis,
    building,
    converting,
    fleet,
    jobs,
    listing,
    moving,
    polling,
    serving,
    usage,
)

BENCHMARKS = {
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

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    print(name, flush=True)
    with tempfile.TemporaryDirectory(prefix="wprn-benchmark-") as folder:
        BENCHMARKS[name](Path(folder))
