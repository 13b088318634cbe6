"""The releases, for the tests of what was promised to their users."""

import io
import subprocess
import tarfile

import pytest

from tests.support.environment import ROOT

COMMITS = [
    "1d0623951411e2ec65b7731178b9c34ab9a05bda",
    "55f7733844b0a489eeb242f8def06eac44edf0e5",
    "6cfcdc98520fc064db115a181ea8f14e5b85d442",
]


def check_out(folder, commit=COMMITS[0], *paths):
    archive = subprocess.run(["git", "archive", commit, *paths], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy of the project lacks the history that holds this release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
