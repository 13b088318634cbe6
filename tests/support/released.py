"""The last release, for the tests of what was promised to its users."""

import io
import subprocess
import tarfile

import pytest

from tests.support.environment import ROOT

COMMIT = "1d0623951411e2ec65b7731178b9c34ab9a05bda"


def check_out(folder):
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy of the project lacks the history that holds the last release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
