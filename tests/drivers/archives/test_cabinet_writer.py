import datetime
import io
import random
import tempfile
from pathlib import Path

import cabarchive
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.archives import limits
from drivers.archives.cabinet import Compression
from drivers.archives.cabinet_writer import Prepender, write_cabinet
from drivers.archives.errors import PackageError

DATE = datetime.date(2020, 2, 29)
sizes = st.sampled_from([0, 1, 3, 32767, 32768, 32769, 65536, 600_001])
contents = st.builds(
    lambda n, noisy: random.Random(n).randbytes(n) if noisy else bytes(n), sizes, st.booleans()
)
names = st.sampled_from(["a.dll", "sub/b.gpd", "ü.txt", "日本語/c", "with space.x"])


def written(files, compression=Compression.MSZIP):
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, str(number)) for number, name in enumerate(files)}
        for name, path in paths.items():
            path.write_bytes(files[name])
        index = write_cabinet(out := io.BytesIO(), paths, DATE, compression)
    return out.getvalue(), index


@settings(max_examples=40)
@given(st.dictionaries(names, contents), contents, st.sampled_from(list(Compression)[:2]))
def test_cabarchive_reads_back_what_was_written_and_prepended(files, front, compression):
    files, extra = files | {"x.inf": b"x"}, {"front": front + b"y"}
    data, index = written(files, compression)
    prepender = Prepender(index)
    joined = prepender.head(extra) + data[prepender.blocks_start :]
    for cabinet, expected in ((data, files), (joined, extra | files)):
        found = cabarchive.CabArchive(cabinet).items()
        assert {name.replace("\\", "/"): file.buf for name, file in found} == expected
    assert written(files, compression)[0] == data


@pytest.mark.parametrize("name", ["nul.txt", "a:b", "dot.", "x" * 256])
def test_names_that_windows_cannot_unpack_are_refused(name):
    with pytest.raises(PackageError):
        written({name: b"x"})


@pytest.mark.parametrize("limit", ["CABINET_FILES", "CABINET_FOLDER_BYTES", "CABINET_BYTES"])
def test_the_formats_own_limits(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(PackageError, match="cabinet format's limit"):
        written({"a": b"1", "b": b"2"})
