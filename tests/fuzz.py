"""Coverage-guided fuzzing of each parser: python -m tests.fuzz [SECONDS_EACH [NAME...]]"""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import django

os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
with atheris.instrument_imports(include=["drivers", "printers"]):
    django.setup()
    from tests.support.parsers import CLEAN_REFUSALS, TARGETS


def fuzz(name, seconds, corpus):
    def attempt(data):
        with suppress(*CLEAN_REFUSALS):
            TARGETS[name].parse(data)

    for number, sample in enumerate(TARGETS[name].samples):
        Path(corpus, str(number)).write_bytes(sample)
    bounds = [f"-max_total_time={seconds}", "-timeout=10", "-max_len=8192", "-seed=1"]
    atheris.Setup([name, corpus, *bounds, f"-artifact_prefix={corpus}/"], attempt)
    atheris.Fuzz()


def main(seconds="20", *names):
    failures = 0
    for name in names or TARGETS:
        with (
            tempfile.TemporaryDirectory() as corpus
        ):  # The fuzzer ends its process, so each has one.
            command = [sys.executable, "-m", "tests.fuzz", "--one", name, seconds, corpus]
            run = subprocess.run(command, capture_output=True, text=True, errors="replace")
        done = re.search(r"Done (\d+) runs", run.stderr)
        failures += not done
        print(
            f"{name}: {done[1]} inputs, no fault"
            if done
            else f"{name}: {run.stdout}{run.stderr[-1500:]}",
            flush=True,
        )
    return failures


if __name__ == "__main__":
    sys.exit(fuzz(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main(*sys.argv[1:]))
