import itertools
import tempfile
from pathlib import Path

import pytest

from drivers.storage.base import StorageError
from drivers.storage.disk import DiskStore
from drivers.storage.s3 import S3Store

KEY, WHOLE = "webpnp/a", b"head-3456789"


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    if request.param == "disk":
        store = DiskStore(location=tmp_path / "files")
    else:
        bucket = request.getfixturevalue("bucket")
        store = S3Store(bucket_name=bucket.name, endpoint_url=bucket.url)
    (tmp_path / "source").write_bytes(b"0123456789end")
    store.put("builds/b", tmp_path / "source")
    store.linker("builds/b", 3, 10)(KEY, b"head-")
    return store


def test_a_head_reads_as_the_whole_object(store):
    assert not store.is_whole(KEY)
    assert store.size_of(KEY) == store.size(KEY) == len(WHOLE)
    assert {key: each.size for key, each in store.inventory("webpnp").items()} == {KEY: len(WHOLE)}
    assert store.exists(KEY)
    with store.local_copy(KEY) as copy, store.open(KEY) as file:
        assert copy.read_bytes() == file.read() == WHOLE


def test_ranges_cross_the_seam(store):
    for start, stop in itertools.combinations([0, 4, 5, 6, 12, None], 2):
        assert b"".join(store.read(KEY, start, stop)) == WHOLE[start:stop]


def test_an_object_whose_tail_is_lost_is_absent(store):
    store.remove("builds/b")
    assert store.size_of(KEY) is None
    assert store.inventory("webpnp")[KEY].size == 0
    with pytest.raises(StorageError, match="missing"):
        b"".join(store.read(KEY))


@pytest.mark.parametrize("length", [0, 20, -1])
def test_a_head_that_is_cut_short_is_absent(store, tmp_path, length):
    (tmp_path / "cut").write_bytes(b"".join(store.read(f"{KEY}.head"))[:length])
    store.put(f"{KEY}.head", tmp_path / "cut")
    assert store.size_of(KEY) is None


def test_a_whole_copy_is_dropped_only_where_a_head_takes_its_place(store):
    for key in (KEY, "webpnp/other"):
        store.composer("builds/b", 3, 10)(key, b"head-")
        store.drop_whole(key)
        assert b"".join(store.read(key)) == WHOLE
    assert (store.is_whole(KEY), store.is_whole("webpnp/other")) == (False, True)
    store.remove(KEY)
    assert list(store.inventory("webpnp")) == ["webpnp/other"]


def test_a_file_is_moved_in_from_any_file_system(store, tmp_path):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
        for number, folder in enumerate([tmp_path, Path(elsewhere)]):
            (folder / "new").write_bytes(WHOLE)
            store.move_in(f"builds/{number}", folder / "new")
            assert b"".join(store.read(f"builds/{number}")) == WHOLE
