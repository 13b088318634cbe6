import os
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.common import medians, say, seconds
from drivers.inf.analysis import analyse
from drivers.inf.unpacking import unpack
from drivers.signing.roots import Roots
from drivers.signing.trust import judge
from tests.support import packages
from tests.support.environment import SHARED


def timed(folder):
    with unpack(folder) as tree:
        return medians(5, analysis=lambda: seconds(analyse, tree))[0]


def scaling(folder):
    times = []
    for models in (1000, 10_000):
        extra = "".join(
            f'[Models.NTamd64]\n"M{n}" = I{n}\n[I{n}]\nCopyFiles = Files, @f{n}.gpd\n'
            for n in range(models)
        )
        times.append(
            timed(packages.write_folder(folder / str(models), packages.driver_files(extra=extra)))
        )
    say(
        f"1,000 models: {times[0]:.2f} s; "
        f"ten times the INF takes {times[1] / times[0]:.1f} times as long"
    )
    corpus = {}
    for entry in SHARED.glob("corpus/inf/*"):
        command = [sys.executable, SHARED / "tools/stand_in.py", entry, folder / entry.name]
        subprocess.run(command, check=True)
        corpus[entry.name] = timed(folder / entry.name)
    if corpus:
        slowest = max(corpus, key=corpus.get)
        say(f"the slowest of {len(corpus)} real INFs, {slowest}: {corpus[slowest]:.2f} s")


def signature(folder):
    """On a real package, which DRIVER names: a folder or an archive."""
    if not (source := os.environ.get("DRIVER")):
        return say("skipped: name a signed driver package in DRIVER")
    with unpack(Path(source)) as tree:
        catalogs = [f.location.read_bytes() for f in tree if f.path.lower().endswith(".cat")]
        now, roots = datetime.now(UTC), Roots(b"")
        whole, checking = medians(
            7,
            whole=lambda: seconds(analyse, tree, roots),
            checking=lambda: seconds(lambda: [judge(each, roots, now) for each in catalogs]),
        )
    say(
        f"{1000 * checking:.1f} ms, {checking / (whole - checking):.3f} of the rest of the analysis"
    )
