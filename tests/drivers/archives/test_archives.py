import io
import random
import stat
import struct
import subprocess
import tarfile
import tempfile
import zipfile
import zlib

import pytest

from drivers.archives import compressed_files, limits
from drivers.archives.errors import PackageError
from drivers.inf.unpacking import unpack
from tests.support.environment import program, shared
from tests.support.packages import (
    AMD64,
    cabinet,
    dll,
    driver_files,
    read_folder,
    with_raw_names,
    write_folder,
    zipped,
)

FILES = driver_files() | {"sub/data.bin": random.Random(4).randbytes(40_000) * 3, "empty": b""}
STUB = dll(AMD64) + b"Rar!\x1a\x07 MSCF\0\0\0\0 7z\xbc\xaf\x27\x1c code that names each format"


def tarred(files, mode="w:gz"):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode=mode) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return out.getvalue()


def seven_zipped(tmp_path, *flags):
    out, folder = tmp_path / "made.bin", write_folder(tmp_path / "in", FILES)
    subprocess.run([program("7z", "7zz"), "a", "-bso0", *flags, out, "."], cwd=folder, check=True)
    return out.read_bytes()


def rar(files, encoding="utf-8"):
    """Return an uncompressed RAR 4 archive. No free program writes the format."""

    def block(body):
        return struct.pack("<H", zlib.crc32(body) & 0xFFFF) + body

    out = b"Rar!\x1a\x07\0" + block(struct.pack("<BHH6x", 0x73, 0, 13))
    for name, data in files.items():
        raw, sizes = name.replace("/", "\\").encode(encoding), (len(data), len(data))
        fields = (0x74, 0x8000, 32 + len(raw), *sizes, 2, zlib.crc32(data), 0x21 << 16, 20, 0x30)
        out += block(struct.pack("<BHHIIBIIBBHI", *fields, len(raw), 0x20) + raw) + data
    return out + block(struct.pack("<BHH", 0x7B, 0x4000, 7))


PLAIN = {
    "zip": zipped(FILES),
    "zip-bzip2": zipped(FILES, zipfile.ZIP_BZIP2),
    "zip-lzma": zipped(FILES, zipfile.ZIP_LZMA),
    "zip-backslashes": zipped({"sub\\": b""} | {k.replace("/", "\\"): v for k, v in FILES.items()}),
    "zip-macos": zipped(FILES | {"__MACOSX/._acme.inf": b"x", "sub/.DS_Store": b"x"}),
    "cab": cabinet(FILES),
    "cab-stored": cabinet(FILES, compress=False),
    "tar": tarred(FILES, "w"),
    "tar-gz": tarred(FILES),
    "tar-xz": tarred(FILES, "w:xz"),
    "exe-zip": STUB + zipped(FILES),
    "exe-cab": STUB + cabinet(FILES) + b"a signature",
}


@pytest.mark.parametrize("kind", PLAIN)
def test_common_containers_need_no_system_program(unpacked, monkeypatch, kind):
    monkeypatch.setenv("PATH", "")
    assert unpacked(PLAIN[kind]) == FILES


@pytest.mark.parametrize("kind", PLAIN)
def test_a_cut_off_container_is_refused_and_leaves_nothing(unpacked, monkeypatch, tmp_path, kind):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with pytest.raises(PackageError, match="cut off"):
        unpacked(PLAIN[kind][: len(PLAIN[kind]) // 2])
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("stub", "flags"),
    [(b"", ["-tzip", "-mm=Deflate64"]), (b"", ["-t7z"]), (STUB, ["-t7z"])],
    ids=["deflate64", "7z", "exe-7z"],
)
def test_what_7_zip_writes(unpacked, tmp_path, stub, flags):
    assert unpacked(stub + seven_zipped(tmp_path, *flags)) == FILES


@pytest.mark.parametrize("stub", [b"", STUB], ids=["rar", "exe-rar"])
def test_rar_needs_no_program_of_the_system(unpacked, stub, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert unpacked(stub + rar(FILES)) == FILES


@pytest.mark.parametrize("flags", [["-tzip"], ["-t7z"], ["-t7z", "-mhe"]])
def test_encrypted_archives_are_refused(unpacked, tmp_path, flags):
    with pytest.raises(PackageError, match="is encrypted"):
        unpacked(seven_zipped(tmp_path, "-psecret", *flags))


@pytest.mark.parametrize("name", ["lzx-signed.cab", "quantum.cab"])
def test_lzx_and_quantum_cabinets(unpacked, tmp_path, monkeypatch, name):
    source = shared(f"corpus/cabinets/{name}")
    subprocess.run([program("cabextract"), "-q", "-d", tmp_path / "out", source], check=True)
    assert unpacked(source.read_bytes()) == read_folder(tmp_path / "out")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(PackageError, match="apt install cabextract"):
        unpacked(source.read_bytes())


def test_szdd_expands_as_7_zip_does():
    source = shared("corpus/cabinets/szdd.in_")
    theirs = subprocess.run([program("7z", "7zz"), "x", "-so", source], capture_output=True).stdout
    with source.open("rb") as stream:
        assert b"".join(compressed_files.expand_szdd(stream, "x")) == theirs != b""


@pytest.mark.parametrize(
    ("folder", "encoding"),
    [
        ("Treiber für Büro", "cp437"),
        ("ソフト表示", "cp932"),
        ("打印机驱动程序乗", "gbk"),
        ("Драйвер", "cp866"),
        ("Ovladač tiskárny", "cp852"),
        ("Sterownik główny", "cp852"),
    ],
)
def test_zip_and_rar_names_in_a_code_page(unpacked, folder, encoding):
    files = {f"{folder}/{name}": data for name, data in driver_files().items()}
    assert unpacked(with_raw_names(files, encoding)) == files
    assert unpacked(rar(files, encoding)) == unpacked(rar(files)) == files


def test_a_zip_within_a_zip_is_opened_but_a_drivers_own_archive_is_not(unpacked):
    own = driver_files() | {"fonts.zip": zipped({"a.ttf": b"x"})}
    found = unpacked(zipped({"readme.txt": b"", "x64.zip": zipped(own)}))
    assert found == {"readme.txt": b""} | {f"x64.zip/{name}": data for name, data in own.items()}


def test_a_cut_off_inner_archive_matters_only_if_it_might_be_the_driver(analysed):
    broken = {"tools/setup.zip": zipped(FILES)[:200]}
    whole = {f"driver/{name}": data for name, data in driver_files().items()}
    assert "tools/setup.zip is damaged" in analysed(broken | whole).warnings[0]
    with pytest.raises(PackageError, match="cut off"):
        analysed(broken | {"x86.zip": zipped(FILES)})


def linked_zip():
    out, member = io.BytesIO(), zipfile.ZipInfo("link")
    member.external_attr = (stat.S_IFLNK | 0o777) << 16
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(member, "target")
    return out.getvalue()


def linked_tar(kind):
    out, member = io.BytesIO(), tarfile.TarInfo("link")
    member.type, member.linkname = kind, "target"
    with tarfile.open(fileobj=out, mode="w") as archive:
        archive.addfile(member)
    return out.getvalue()


def nested(depth):
    return zipped({"inner.zip": nested(depth - 1)} if depth else FILES)


REFUSED = {
    "parent": (zipped({"../x": b""}), "outside the driver package"),
    "parent-backslash": (cabinet({"a\\..\\..\\x": b"x"}), "outside the driver package"),
    "absolute": (tarred({"/x": b""}), "outside the driver package"),
    "drive": (zipped({"C:\\x": b""}), "outside the driver package"),
    "zip-link": (linked_zip(), "is a link"),
    "tar-link": (linked_tar(tarfile.SYMTYPE), "is a link"),
    "tar-hard-link": (linked_tar(tarfile.LNKTYPE), "is a link"),
    "case": (zipped({"A.dll": b"1", "a.DLL": b"2"}), "contents differ"),
    "file-and-folder": (zipped({"a": b"1", "A/b": b"2"}), "both a file and a folder"),
    "nesting": (nested(limits.NESTING + 1), "nested past the limit"),
    "installer": (dll(AMD64) + b"Inno Setup", "Inno Setup installer"),
    "text": (b"<html>", "is not a zip"),
    "empty": (b"", "is not a zip"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_their_cause(unpacked, case):
    data, cause = REFUSED[case]
    with pytest.raises(PackageError, match=cause):
        unpacked(data)


def test_names_that_differ_by_case_alone_may_hold_the_same_bytes(unpacked):
    assert unpacked(zipped({"A.dll": b"1", "a.DLL": b"1"})) == {"A.dll": b"1"}


@pytest.mark.parametrize("kind", ["zip", "cab", "tar-gz"])
@pytest.mark.parametrize(
    ("limit", "cause"),
    [("FILE_COUNT", "more than"), ("EXPANDED_BYTES", "expands"), ("UPLOAD_BYTES", "larger")],
)
def test_limits(unpacked, monkeypatch, kind, limit, cause):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(PackageError, match=cause):
        unpacked(PLAIN[kind])


def test_a_link_in_a_folder_is_refused(tmp_path):
    folder = write_folder(tmp_path / "in", FILES)
    (folder / "link").symlink_to(folder / "acme.inf")
    with pytest.raises(PackageError, match="is a link"), unpack(folder):
        pass
