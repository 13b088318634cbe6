"""Coverage-guided fuzzing of each parser: python -m tests.fuzz [SECONDS_EACH [NAME...]]"""

import multiprocessing
import os
import re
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


def fuzz(name, seconds, folder):
    def attempt(data):
        with suppress(*CLEAN_REFUSALS):
            TARGETS[name].parse(data)

    log = os.open(folder / f"{name}.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, sys.stdout.fileno())
    os.dup2(log, sys.stderr.fileno())
    (corpus := folder / name).mkdir()
    for number, sample in enumerate(TARGETS[name].samples):
        (corpus / str(number)).write_bytes(sample)
    bounds = [f"-max_total_time={seconds}", "-timeout=10", "-max_len=8192", "-seed=1"]
    atheris.Setup([name, str(corpus), *bounds, f"-artifact_prefix={corpus}/"], attempt)
    atheris.Fuzz()


def fuzz_together(names, seconds, folder):
    """The fuzzer ends its process, so each parser has one. Forking saves instrumenting again."""
    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=fuzz, args=[name, seconds, folder]) for name in names]
    for process in processes:
        process.start()
    for process in processes:
        process.join()


def report(name, folder):
    """Print what came of one parser's run, and return whether it found no fault."""
    log = (folder / f"{name}.log").read_text(errors="replace")
    done = re.search(r"Done (\d+) runs", log)
    print(f"{name}: {done[1]} inputs, no fault" if done else f"{name}: {log[-4000:]}", flush=True)
    return bool(done)


def main(seconds="20", *names):
    names, cores, failures = list(names or TARGETS), len(os.sched_getaffinity(0)), 0
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, len(names), cores):
            batch = names[start : start + cores]
            fuzz_together(batch, seconds, Path(folder))
            failures += sum(not report(name, Path(folder)) for name in batch)
    return failures


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
