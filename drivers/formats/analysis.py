"""Says what a driver package offers, and whether it will install."""

from drivers.formats import paths
from drivers.formats.cabinet_writer import check_capacity
from drivers.formats.catalog_check import CatalogCheck
from drivers.formats.contents import Contents
from drivers.formats.errors import PackageError
from drivers.formats.findings import Findings, InfFindings
from drivers.formats.inf import Inf
from drivers.formats.inf_warnings import warnings_about
from drivers.formats.platform_analysis import PlatformAnalysis
from drivers.formats.printer_files import printer_infs
from drivers.formats.printer_inf import driver_version, is_v4
from drivers.formats.tree import PackageFile, Tree
from drivers.formats.windows import Architecture


def analyse(tree: Tree) -> Findings:
    contents = Contents(tree)
    catalogs = CatalogCheck(contents)
    findings = Findings(infs=[], warnings=list(tree.warnings))
    for file, inf in printer_infs(tree):
        platforms = [PlatformAnalysis(file, inf, each, tree, contents) for each in Architecture]
        platforms = [platform for platform in platforms if platform.has_models]
        found = _describe(file, inf, platforms, tree)
        usable = [p for p in platforms if not found.architectures[p.architecture].wrong_processor]
        catalogs.record(found, usable or platforms)
        findings.infs.append(found)
        findings.warnings += [f"{file.path}: {each}" for each in warnings_about(found, usable)]
    if not findings.infs:
        raise _no_printer_inf(tree)
    if contents.problems:
        first, *others = contents.problems
        more = f" The same goes for {len(others)} more." if others else ""
        findings.warnings.append(f"Some files ship unchecked. {first}{more}")
    return findings


def _describe(
    file: PackageFile, inf: Inf, platforms: list[PlatformAnalysis], tree: Tree
) -> InfFindings:
    version, date = driver_version(inf)
    found = InfFindings(
        path=file.path,
        provider=inf.value("Version", "Provider"),
        version=version,
        date=date.isoformat() if date else None,
        driver_model="v4" if is_v4(inf) else "v3",
    )
    copied = {name for platform in platforms for name in platform.required}
    for platform in platforms:
        offered = platform.findings(copied_for_others=copied - platform.required.keys())
        _check_fits(offered.files, paths.folder_of(file.path), tree)
        found.architectures[platform.architecture] = offered
    return found


def _check_fits(names: list[str], folder: str, tree: Tree) -> None:
    files = [file for name in names if (file := tree.get(folder + name))]
    check_capacity(len(files), sum(file.size for file in files))
    for name in names:
        if not paths.fits_in_cabinet(name):
            raise PackageError(
                f"The INF names {name!r}, which is too long for a cabinet or is no valid file name "
                "on Windows. Get an intact package from the vendor."
            )


def _no_printer_inf(tree: Tree) -> PackageError:
    others = [file.path for file in tree if file.path.lower().endswith(".inf")]
    cause = (
        f"Its INF files, such as {others[0]}, are not of Class=Printer."
        if others
        else "It holds no .inf file."
    )
    cure = " ".join(tree.warnings[:2]) or "Upload the vendor's Windows printer driver package."
    return PackageError(f"The package has no printer INF. {cause} {cure}")
