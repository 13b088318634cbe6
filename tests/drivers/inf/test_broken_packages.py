"""Driver packages that Windows would fail on, and sound ones that only look broken."""

import io
import zlib

import pytest

from drivers.archives.compressed_files import expand_kwaj
from drivers.archives.errors import PackageError
from tests.support.environment import shared
from tests.support.packages import (
    AMD64,
    DISKS,
    MODEL,
    cabinet,
    catalog,
    dll,
    driver_files,
    inf,
    kwaj,
    only,
    read_folder,
    szdd,
)

POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n"
WITH_DLL = {"decorations": ["NTx86", "NTamd64"], "files": ["acme.gpd", "render.dll"]}
PACKERS = {
    "szdd": szdd,
    "kwaj-stored": lambda data: kwaj(0, data),
    "kwaj-inverted": lambda data: kwaj(1, bytes(each ^ 0xFF for each in data)),
    "kwaj-lzss": lambda data: kwaj(2, szdd(data)[14:]),
    "kwaj-mszip": lambda data: kwaj(4, sized(b"CK" + zlib.compress(data, wbits=-15))),
    "cabinet": lambda data: cabinet({"render.dll": data}),
}


def sized(block):
    return len(block).to_bytes(2, "little") + block


def small(name):
    return read_folder(shared(f"corpus/small/{name}"))


def warnings_of(findings):
    return " ".join(findings.warnings)


@pytest.mark.parametrize("name", ["render.dll", "render.dl_"])
@pytest.mark.parametrize("packer", PACKERS)
def test_compression_is_known_by_content(analysed, packer, name):
    plain = driver_files(**WITH_DLL)
    files = plain | {
        name: PACKERS[packer](dll(AMD64)),
        "acme.cat": catalog(*plain.values(), dll(AMD64)),
    }
    findings = analysed(files)
    assert findings.infs[0].catalog == "matches"
    assert only(findings, "x86").wrong_processor == ["render.dll (amd64)"]


def test_kwajs_huffman_method():
    # Fixed codes: a run of the two letters ab, then four bytes from two back.
    bits = "0" * 24 + "0000" + "00001" + f"{97:08b}{98:08b}" + "0010" + "000000" + "000010"
    packed = int(bits.ljust(72, "0"), 2).to_bytes(9)
    assert b"".join(expand_kwaj(io.BytesIO(kwaj(3, packed)), "x")) == b"ababab"


def test_a_catalog_hashes_a_cabinet_without_its_reserved_field(analysed):
    own = cabinet({"a": b"1", "b": b"2"})
    plain = driver_files(files=["acme.gpd", "own.cab"])
    files = plain | {"own.cab": own, "acme.cat": catalog(*plain.values(), own[:4] + own[8:])}
    assert analysed(files).infs[0].catalog == "matches"
    assert (
        analysed(files | {"own.cab": cabinet({"a": b"3", "b": b"2"})}).infs[0].catalog == "differs"
    )


@pytest.mark.parametrize("content", [None, b"", POINTER, cabinet({"acme.gpd": b"x"})[:-5]])
def test_a_lost_cabinet_is_named_in_place_of_its_members(analysed, content):
    files = {"acme.inf": inf(extra=DISKS.format("1 = d,all.cab"))}
    assert only(analysed(files | ({} if content is None else {"all.cab": content}))).missing == [
        "all.cab"
    ]


def test_where_files_lie_loose_the_lost_one_is_named(analysed):
    files = driver_files(**WITH_DLL, extra=DISKS.format("1 = d,all.cab") + "render.dll = 1")
    assert only(analysed(files)).missing == ["render.dll"]


def test_a_set_of_cabinets_is_followed_and_shipped(analysed):
    files = small("cabinet-set")
    findings = analysed(files)
    assert (only(findings).missing, only(findings).files) == ([], ["a.inf", "p1.cab", "p2.cab"])
    assert "unchecked" not in warnings_of(findings)
    del files["p2.cab"]
    assert only(analysed(files)).missing == ["p2.cab"]


@pytest.mark.parametrize(
    ("content", "fault"), [(b"", "is empty"), (POINTER, "is a Git LFS pointer")]
)
def test_a_file_that_is_there_by_name_only_counts_as_missing(analysed, content, fault):
    findings = analysed(driver_files(**WITH_DLL) | {"render.dll": content})
    assert (only(findings).missing, only(findings).windows) == (["render.dll"], [])
    assert f"render.dll {fault}" in warnings_of(findings)
    assert f"its catalog {fault}" in warnings_of(analysed(driver_files() | {"acme.cat": content}))
    with pytest.raises(PackageError, match=fault):
        analysed({"acme.inf": content})


def test_a_web_page_named_as_a_dll_is_warned_of(analysed):
    findings = analysed(driver_files(**WITH_DLL) | {"render.dll": b"<html>"})
    assert "render.dll is not a valid Windows DLL" in warnings_of(findings)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("[SourceDiskFiles]\nacme.gpd = 1", "misspelt [SourceDisksFiles]"),
        ("[SourceDisksFiles.NTamd64]\nacme.gpd = 1", "should be [sourcedisksfiles.amd64]"),
        ("[SourceDisksFiles]\nother.gpd = 1", "does not list acme.gpd"),
        ("[Install]\nCopyFiles = Gone", "CopyFiles names [Gone]"),
        ("[Manufacturer]\nB = Lost, NTamd64", "names [Lost.NTamd64], which is missing"),
        ("[Manufacturer]\nB = Models, NTx64", "does not know the decoration NTx64"),
        ("[Models.NTamd64]\nTwo", "'Two' in [Models.NTamd64] names no model"),
        ("[Models.NTamd64]\n%Undef% = Install", "%Undef% is left out"),
        ("[Models.NTamd64]\nTwo = NoSuch", "Two is left out, because its install section [NoSuch]"),
        (f"[Models.NTamd64]\n{'x' * 261} = Install", "limit of 260"),
    ],
)
def test_a_break_in_the_inf_is_named(analysed, extra, words):
    findings = analysed(driver_files(extra=extra))
    assert words in warnings_of(findings)
    assert list(only(findings).all_models) == [MODEL]


def test_a_percent_sign_may_be_part_of_a_name(analysed):
    assert only(analysed(driver_files(model="100%% and 50%%"))).models == ["100% and 50%"]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (driver_files(files=["CAB_IPP.DAT"]) | {"cab_ipp.dat": b"x"}, "keeps for itself"),
        (driver_files(files=["x" * 301]) | {"x" * 301: b"x"}, "limit of 255 bytes"),
        (driver_files(extra=f"[Other]\nA = {'x' * 4097}"), "limit of 4096 characters"),
    ],
    ids=["reserved", "path", "field"],
)
def test_what_cannot_be_built_or_read_is_refused(analysed, files, cause):
    with pytest.raises(PackageError, match=cause):
        analysed(files)


@pytest.mark.parametrize("spelt", ['"01/02/2020,1.0"', '"01/02/2020", "1.0"', '"01/02/2020, 1.0"'])
def test_a_quoted_driver_version(analysed, spelt):
    files = driver_files()
    files["acme.inf"] = files["acme.inf"].replace(b"01/02/2020,1.0", spelt.encode())
    (found,) = analysed(files).infs
    assert (found.date, found.version) == ("2020-01-02", "1.0")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("empty-dll", "a.dll is empty"),
        ("misspelt-section", "misspelt"),
        ("undefined-names", "[Gone]"),
        ("missing-cabinet", "missing: data.cab."),
        ("kwaj-file", "x86 PCs do not get this driver"),
        ("szdd-under-full-name", "x86 PCs do not get this driver"),
    ],
)
def test_the_small_packages(analysed, name, words):
    assert words in warnings_of(analysed(small(name)))
