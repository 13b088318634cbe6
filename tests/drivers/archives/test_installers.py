import struct
import sys
import tempfile
import zlib

import pytest

from drivers.archives import limits, programs
from drivers.archives.errors import PackageError
from drivers.inf.analysis import analyse
from drivers.inf.unpacking import unpack
from tests.support import installers
from tests.support.environment import program
from tests.support.packages import AMD64, X86, dll, driver_files, inf, zipped

FILES = driver_files()
PAIRS = list(FILES.items())


def for_processor(decoration, machine):
    text = inf(decorations=[decoration], files=["acme.gpd", "render.dll"])
    return [("acme.inf", text), ("render.dll", dll(machine))]


BOTH = [("acme.gpd", b"x"), *for_processor("NTamd64", AMD64), *for_processor("NTx86", X86)]


def rar_5(files):
    """Return an uncompressed RAR 5 archive. The files must be small."""

    def number(value):
        return bytes([value & 0x7F | 0x80, value >> 7])

    def block(body):
        sized = bytes([len(body)]) + body
        return struct.pack("<I", zlib.crc32(sized)) + sized

    out = b"Rar!\x1a\x07\1\0" + block(b"\1\0\0")
    for name, data in files:
        size, checksum = number(len(data)), struct.pack("<I", zlib.crc32(data))
        named = b"\0\0" + bytes([len(name)]) + name.encode()
        out += block(b"\2\2" + size + b"\4" + size + b"\x20" + checksum + named) + data
    return out + block(b"\5\0\0")


def with_unshield(files):
    program("unshield")
    return zipped(installers.install_shield(files))


MAKERS = {
    "nsis": installers.nsis,
    "nsis-zlib": lambda files: installers.nsis(files, "zlib"),
    "msi": installers.msi,
    "msi-in-exe": lambda files: dll(X86) + installers.msi(files) + b"a signature",
    "install-shield": with_unshield,
    "rar-5": rar_5,
    "exe-rar-5": lambda files: dll(X86) + rar_5(files),
    "msi-in-nsis-in-zip": lambda files: zipped(
        {"setup.exe": installers.nsis([("a.msi", installers.msi(files))])}
    ),
}


@pytest.fixture
def inno(tmp_path, monkeypatch):
    """Return a function that installs a fake innoextract and returns a fake installer.

    Nothing on Linux makes a real Inno Setup installer. The fake program runs the given Python code.
    """

    def inno(code):
        (folder := tmp_path / "bin").mkdir()
        start = f"#!{sys.executable}\nimport os, sys, time\nif '--list' in sys.argv: sys.exit()\n"
        (folder / "innoextract").write_text(start + code)
        (folder / "innoextract").chmod(0o755)
        monkeypatch.setenv("PATH", str(folder))
        return dll(X86) + b"Inno Setup Setup Data (5.5.0)"

    return inno


@pytest.mark.parametrize("kind", MAKERS)
def test_installers_give_their_files(unpacked, kind):
    found = unpacked(MAKERS[kind](PAIRS))
    assert {path.rpartition("/")[2]: data for path, data in found.items()}.items() >= FILES.items()


@pytest.mark.parametrize("kind", ["nsis", "rar-5"])
def test_what_7_zip_opens_needs_no_system_program(unpacked, monkeypatch, kind):
    data = MAKERS[kind](PAIRS)
    monkeypatch.setenv("PATH", "")
    assert set(unpacked(data).values()) >= set(FILES.values())


@pytest.mark.parametrize("kind", ["nsis", "msi", "rar-5"])
def test_a_cut_off_installer_is_refused(unpacked, kind):
    with pytest.raises(PackageError, match="cut off"):
        unpacked(MAKERS[kind](PAIRS)[: -150 if kind != "msi" else 3000])


def processors(findings):
    offers = (pair for each in findings.infs for pair in each.architectures.items())
    return sorted(name for name, found in offers if found.windows)


@pytest.mark.parametrize(
    "make",
    [
        installers.nsis,
        lambda files: installers.nsis([files[n] for n in (0, 1, 3, 4, 2)]),
        lambda files: installers.msi(files, is_64_bit=lambda number: number in (1, 2)),
        lambda files: dll(X86) + installers.msi(files[:3]) + installers.msi([files[0], *files[3:]]),
    ],
    ids=["nsis", "nsis-in-another-order", "msi", "two-msi"],
)
def test_one_path_for_both_architectures_loses_neither(analysed, make):
    assert processors(analysed({"setup.exe": make(BOTH)})) == ["amd64", "x86"]


def test_inno_setups_names_for_one_path_lose_neither(analysed, inno):
    names = ["acme.gpd", "acme.inf@64bit", "render.dll@64bit", "acme.inf@32bit", "render.dll@32bit"]
    files = {name: data for name, (_, data) in zip(names, BOTH, strict=True)}
    setup = inno(f"for name, data in {files}.items(): open(name, 'wb').write(data)")
    assert processors(analysed({"setup.exe": setup})) == ["amd64", "x86"]


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("os.symlink('x', 'link'); time.sleep(60)", "is a link"),
        ("[open(str(n), 'w') for n in range(200)]; time.sleep(60)", "more than the limit"),
        ("[open(n, 'wb').write(bytes(60_000)) for n in 'ab']; time.sleep(60)", "expands past"),
        ("os.makedirs('/'.join(['x' * 200] * 6)); time.sleep(60)", "too long"),
    ],
    ids=["link", "count", "size", "path"],
)
def test_limits_hold_while_an_extractor_runs(unpacked, inno, monkeypatch, tmp_path, code, cause):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(limits, "FILE_COUNT", 100)
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 100_000)
    with pytest.raises(PackageError, match=cause):
        unpacked(inno(code))
    assert not list(scratch.iterdir())


def test_an_extractor_that_hangs_is_stopped(unpacked, inno, monkeypatch):
    monkeypatch.setattr(limits, "EXTRACTOR_SECONDS", 1)
    with pytest.raises(PackageError, match="innoextract cannot read"):
        unpacked(inno("time.sleep(60)"))


@pytest.mark.parametrize("kind", ["nsis", "msi", "install-shield"])
def test_an_installer_cannot_expand_past_the_limit(unpacked, monkeypatch, kind):
    data = MAKERS[kind]([*PAIRS, ("zeros", bytes(600_000))])
    monkeypatch.setattr(
        limits, "EXPANDED_BYTES", 1_000_000 if kind == "install-shield" else 500_000
    )
    with pytest.raises(PackageError, match="expands past"):
        unpacked(data)


def test_a_path_that_climbs_is_refused_before_unshield_writes(unpacked):
    with pytest.raises(PackageError, match="outside the driver package"):
        unpacked(with_unshield([("..\\..\\x", b"x")]))


def test_installers_count_towards_the_depth(unpacked, monkeypatch):
    monkeypatch.setattr(limits, "NESTING", 2)
    with pytest.raises(PackageError, match="nested past"):
        unpacked(MAKERS["msi-in-nsis-in-zip"](PAIRS))


def test_too_many_files_for_one_path_are_refused(unpacked, monkeypatch):
    monkeypatch.setattr(limits, "INSTALLER_VARIANTS", 1)
    with pytest.raises(PackageError, match="files for the same path"):
        unpacked(installers.nsis(BOTH))
    beside = [*((f"d/{name}", data) for name, data in PAIRS), ("a.txt", b"en"), ("a.txt", b"de")]
    assert unpacked(installers.nsis(beside))


@pytest.mark.parametrize(
    ("make", "package"),
    [
        (installers.msi, "msitools"),
        (with_unshield, "unshield"),
        (lambda files: dll(X86) + b"Inno Setup Setup Data (5.5.0)", "innoextract"),
    ],
)
def test_a_missing_extractor_is_named(analysed, admin_client, monkeypatch, make, package):
    setup = make(PAIRS)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(PackageError, match=f"apt install {package}"):
        analysed({"setup": setup})
    beside = {f"driver/{name}": data for name, data in FILES.items()}
    assert f"apt install {package}" in analysed(beside | {"setup": setup}).warnings[0]
    assert f"apt install {' '.join(programs.missing())}" in admin_client.get("/admin/").text
    assert package in programs.missing()


def test_an_intact_archive_with_no_inf_is_not_called_damaged(analysed):
    with pytest.raises(PackageError, match=r"holds no \.inf file") as refusal:
        analysed({"a.exe": dll(X86) + rar_5([("setup.exe", dll(X86))])})
    assert "cut off" not in str(refusal.value)


def test_a_broken_installer_beside_a_good_one_is_only_warned_of(analysed):
    setup = installers.nsis(PAIRS)
    assert "tool.exe" in analysed({"driver.exe": setup, "tool.exe": setup[:-150]}).warnings[0]


def test_an_original_from_before_installers_is_unpacked_as_it_was(tmp_path):
    (path := tmp_path / "a.zip").write_bytes(zipped({"a.msi": installers.msi(PAIRS)}))
    with unpack(path, installers=False) as tree:
        assert [file.path for file in tree] == ["a.msi"]


def test_an_msi_below_a_driver_is_opened_or_named(tmp_path):
    package = installers.msi(BOTH)
    content = driver_files() | {"other/a.msi": package, "other/cut.msi": package[:600]}
    (path := tmp_path / "upload").write_bytes(zipped(content))
    with unpack(path) as tree:
        findings = analyse(tree)
    assert len(findings.infs) == 3
    assert ["cut.msi" in each for each in findings.warnings].count(True) == 1


def test_no_other_package_is_asked_for_where_a_second_inf_serves(tmp_path):
    both = inf(decorations=["NTamd64", "NTx86"], files=["render.dll"])
    pairs = [("acme.inf", both), ("render.dll", dll(AMD64)), ("render.dll", dll(X86))]
    (path := tmp_path / "upload").write_bytes(installers.msi(pairs))
    with unpack(path) as tree:
        assert "do not get this driver" not in str(analyse(tree).warnings)
