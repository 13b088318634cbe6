import pytest

from drivers.inf.analysis import analyse
from drivers.inf.unpacking import unpack
from tests.support import packages


@pytest.fixture
def unpacked(tmp_path):
    """Return a function that unpacks an archive's bytes into a dict of content by path."""

    def unpacked(data):
        (path := tmp_path / "upload.bin").write_bytes(data)
        with unpack(path) as tree:
            return {file.path: file.location.read_bytes() for file in tree}

    return unpacked


@pytest.fixture
def analysed(tmp_path):
    """Return a function that zips a dict of files and returns the findings for the zip."""

    def analysed(files):
        (path := tmp_path / "upload.zip").write_bytes(packages.zipped(files))
        with unpack(path) as tree:
            return analyse(tree)

    return analysed
