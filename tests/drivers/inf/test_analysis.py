import pytest

from drivers.archives.errors import PackageError
from drivers.inf.report import report
from tests.support.packages import (
    AMD64,
    ARM64,
    DISKS,
    X86,
    cabinet,
    catalog,
    dll,
    driver_files,
    inf,
    only,
)


@pytest.mark.parametrize(
    ("decorations", "expected"),
    [
        (["NTamd64"], {"amd64": "5.1 5.2 6.0 6.1 6.2 6.3 10.0"}),
        (["NTamd64.6.2"], {"amd64": "6.2 6.3 10.0"}),
        (["NT.6.1"], {"x86": "6.1 6.2 6.3 10.0"}),
        (["NTarm64.10.0...22000"], {"arm64": "10.0"}),
        (["NTarm", "NTia64.6.1"], {"arm": "6.2 6.3 10.0", "ia64": "6.1 6.2 6.3 10.0"}),
    ],
)
def test_decorations_decide_which_windows_is_served(analysed, decorations, expected):
    (found,) = analysed(driver_files(decorations=decorations)).infs
    assert {name: " ".join(each.windows) for name, each in found.architectures.items()} == expected


def test_an_empty_models_section_means_unsupported(analysed):
    files = driver_files(decorations=["NTamd64.6.0"])
    files["acme.inf"] = files["acme.inf"].replace(b", NTamd64.6.0", b", NTamd64.6.0, NTamd64.6.2")
    files["acme.inf"] += b"[Models.NTamd64.6.2]\r\n"
    found = only(analysed(files))
    assert (found.windows, found.models) == (["6.0", "6.1"], [])


@pytest.mark.parametrize(
    ("options", "present", "shipped"),
    [
        ({}, ["ACME.GPD", "setup.exe", "manual.pdf"], ["ACME.GPD"]),
        ({}, ["acme.gp_"], ["acme.gp_"]),
        ({"files": ["a.fl"]}, ["a.fl_"], ["a.fl_"]),
        ({"files": ["a.dll,b.dl_"]}, ["b.dl_"], ["b.dl_"]),
        ({"files": ["acme.gpd", "UNIDRV.DLL"]}, ["acme.gpd"], ["acme.gpd"]),
        ({"extra": DISKS.format(r"1 = d,,,\Common")}, ["common/acme.gpd"], ["common/acme.gpd"]),
        ({"extra": DISKS.format("1 = d,,,.\\WINX64\\")}, ["WINX64/acme.gpd"], ["WINX64/acme.gpd"]),
        (
            {"extra": DISKS.format("1 = d,,,x86\n[SourceDisksNames.amd64]\n1 = d,,,x64")},
            ["x86/acme.gpd", "x64/acme.gpd"],
            ["x64/acme.gpd"],
        ),
        (
            {"extra": DISKS.format("1 = d,,,%L%") + "[Strings]\nL=en\n[Strings.0407]\nL=de"},
            ["de/acme.gpd", "en/acme.gpd", "unnamed/acme.gpd"],
            ["de/acme.gpd", "en/acme.gpd"],
        ),
    ],
)
def test_files_are_found_as_windows_finds_them(analysed, options, present, shipped):
    found = only(analysed({"acme.inf": inf(**options)} | dict.fromkeys(present, b"x" * 20)))
    assert (sorted(set(found.files) - {"acme.inf"}), found.missing) == (shipped, [])


def test_a_source_cabinet_is_listed_and_shipped_whole(analysed):
    files = {
        "acme.inf": inf(extra=DISKS.format("1 = d,all.cab")),
        "all.cab": cabinet({"ACME.GPD": b"x"}),
    }
    found = only(analysed(files))
    assert (found.files, found.in_cabinets) == (["acme.inf", "all.cab"], ["ACME.GPD"])
    assert only(analysed(files | {"all.cab": b"no cabinet"})).missing == ["acme.gpd"]


def test_missing_files_are_named_and_stop_the_architecture(analysed):
    findings = analysed(driver_files(files=["acme.gpd", "lost.dll"]))
    assert (only(findings).missing, only(findings).windows) == (["lost.dll"], [])
    assert "files are missing: lost.dll" in findings.warnings[0]


@pytest.mark.parametrize("path", ["..", r"..\..\..\..\etc", r"C:\Windows"])
def test_an_inf_cannot_reach_outside_its_folder(analysed, path):
    files = {"in/acme.inf": inf(extra=DISKS.format(f"1 = d,,,{path}")), "acme.gpd": b"x"}
    found = only(analysed(files))
    assert (found.files, found.missing) == (["acme.inf"], ["acme.gpd"])


@pytest.mark.parametrize(("machine", "served"), [(AMD64, "amd64"), (X86, "x86"), (ARM64, "arm64")])
@pytest.mark.parametrize("packed", [False, True])
def test_dlls_are_served_only_to_their_own_processor(analysed, machine, served, packed):
    files = driver_files(
        decorations=["NTx86", "NTamd64", "NTarm64"], files=["acme.gpd", "render.dll"]
    )
    files |= (
        {"render.dl_": cabinet({"render.dll": dll(machine)})}
        if packed
        else {"render.dll": dll(machine)}
    )
    (found,) = analysed(files).infs
    assert [name for name, each in found.architectures.items() if each.windows] == [served]


SIGNED = driver_files()
UNIX = {name: data.replace(b"\r\n", b"\n") for name, data in SIGNED.items()}


@pytest.mark.parametrize(
    ("files", "listed", "state", "repaired"),
    [
        (SIGNED, SIGNED, "matches", []),
        (UNIX, UNIX, "matches", []),
        (UNIX, SIGNED, "repaired", ["acme.inf", "acme.gpd"]),
        (SIGNED, UNIX, "repaired", ["acme.inf", "acme.gpd"]),
        (SIGNED | {"acme.gpd": b"edited\n"}, SIGNED, "differs", []),
        (SIGNED | {"acme.inf": UNIX["acme.inf"] + b";\n"}, SIGNED, "differs", []),
    ],
)
def test_line_ends_are_restored_only_when_the_catalog_proves_them(
    analysed, files, listed, state, repaired
):
    (found,) = analysed(files | {"ACME.CAT": catalog(*listed.values())}).infs
    assert (found.catalog, list(found.repaired)) == (state, repaired)


def test_an_absent_or_unreadable_catalog(analysed):
    assert analysed(SIGNED).infs[0].catalog == "absent"
    assert analysed(SIGNED | {"acme.cat": b"junk"}).infs[0].catalog == "unreadable"


def test_what_may_not_install_over_the_web_is_said(analysed):
    files = driver_files(files=["new.gpd,acme.gpd"], extra="[Version]\nClassVer=4.0")
    warnings = " ".join(analysed(files).warnings)
    assert "a Type 4 driver" in warnings
    assert "acme.gpd to new.gpd" in warnings


def test_the_report_and_warnings_use_windows_words(analysed):
    files = driver_files(decorations=["NTx86", "NTamd64"], files=["acme.gpd", "render.dll"])
    findings = analysed(files | {"render.dll": dll(AMD64)})
    sections = {title: dict(rows) for title, rows in report(findings.as_json())}
    assert list(sections) == ["acme.inf", "acme.inf on x86", "acme.inf on x64"]
    assert sections["acme.inf"]["Driver type"] == ["Type 3"]
    assert sections["acme.inf on x86"]["DLLs for another processor"] == ["render.dll (x64)"]
    assert "for another processor: render.dll (x64)." in findings.warnings[0]


def test_other_infs_are_ignored_unless_copyinf_names_them(analysed):
    usb = {"usb.inf": b"[Version]\nClass=USB\n[SourceDisksFiles]\nusb.sys=1\n", "usb.sys": b"x"}
    assert only(analysed(driver_files() | usb)).files == ["acme.gpd", "acme.inf"]
    pulled = driver_files(extra="[Install]\nCopyINF=usb.inf") | usb
    assert only(analysed(pulled)).files == ["acme.gpd", "acme.inf", "usb.inf", "usb.sys"]
    with pytest.raises(PackageError, match="not of Class=Printer"):
        analysed(usb)
