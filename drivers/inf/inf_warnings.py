"""Words the warnings about one INF that staff should act on.

Warnings are stored with the upload. `drivers.rechecks` later renews those that contain ALTERED,
`outcome.REFUSES` or `integrity.DAMAGED`, and marks the driver package as not reviewed if their text
differs. `drivers.readiness` looks for UNLISTED in stored warnings. Do not reword any of those.

Turns values in stored findings into the words that staff read.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from drivers.archives.contents import fault_of
from drivers.archives.windows import Architecture, describe_versions
from drivers.inf.findings import CatalogState, InfFindings
from drivers.inf.platform_analysis import PlatformAnalysis
from drivers.signing.outcome import refusal_of


def with_processor_label(library: str) -> str:
    """Return an entry of `wrong_processor` for display: "a.dll (amd64)" gives "a.dll (x64)"."""
    name, _, architecture = library.removesuffix(")").rpartition(" (")
    return f"{name} ({Architecture(architecture).short_label})"


OTHER_PROCESSOR = "{} PCs do not get this driver, because its DLLs are for another processor"
ALTERED = "the catalog does not match"
UNLISTED = "[SourceDisksFiles] does not list"
_MOST_CAUSES = 8
_USE_SCRIPT = "If it fails, use the PowerShell script on the printer's page."


def some(names: Iterable[str], shown: int = 8) -> str:
    """Return the first few distinct names as a list in words, such as "a, b and 3 more"."""
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - shown} more" if len(unique) > shown else ""
    return ", ".join(unique[:shown]) + more


def warnings_about(inf: InfFindings, platforms: list[PlatformAnalysis]) -> Iterator[str]:
    """Yield the warnings about an INF. Each is worded to follow the INF's path and a colon."""
    if not inf.architectures:
        yield "it offers no printer model, so it adds no driver."
        return
    yield from _about_architectures(inf)
    yield from _about_sources(platforms)
    yield from _about_catalog(inf, platforms)
    if inf.driver_model == "v4":
        yield f"a Type 4 driver may not install from the printer URL. {_USE_SCRIPT}"
    if renames := [each for found in inf.architectures.values() for each in found.renames]:
        yield (
            f"it renames files ({some(renames, 3)}), which Windows does not allow when it "
            f"installs from the printer URL. {_USE_SCRIPT}"
        )
    if not inf.date:
        yield "it has no valid date (DriverVer), so Windows treats this driver as the oldest."
    yield from _about_lists(platforms)


def about_dropped_models(platforms: list[PlatformAnalysis]) -> Iterator[str]:
    by_cause = defaultdict(list)
    for platform in platforms:
        for name, cause in platform.dropped.items():
            by_cause[cause].append(name if len(name) <= 80 else f"{name[:80]}…")
    for cause, names in list(by_cause.items())[:_MOST_CAUSES]:
        yield f"the model {some(names)} is left out, because {cause}."
    if rest := [name for names in list(by_cause.values())[_MOST_CAUSES:] for name in names]:
        yield f"{some(rest)} are left out too. `wprn inspect_driver --json` gives each one's cause."


def _about_lists(platforms: list[PlatformAnalysis]) -> Iterator[str]:
    # A CopyFiles section that this INF lacks may be in an INF that it includes.
    offers = [each for p in platforms for each in p.offers if not each.copies.includes]
    if lists := [f"[{name}]" for offer in offers for name in offer.copies.absent_lists]:
        yield f"CopyFiles names {some(lists)}, which is missing, so the install may fail."
    if unlisted := [name for platform in platforms for name in platform.unlisted]:
        yield (
            f"{UNLISTED} {some(unlisted)}, so Windows will not copy "
            "these files into its driver store. Get an intact INF from the vendor."
        )
    if not_dlls := [name for platform in platforms for name in platform.false_libraries]:
        yield f"{some(not_dlls)} is not a valid Windows DLL. Download the driver package again."


def _about_architectures(inf: InfFindings) -> Iterator[str]:
    for architecture, found in inf.architectures.items():
        processor = architecture.short_label
        if found.wrong_processor:
            libraries = map(with_processor_label, found.wrong_processor)
            yield (
                f"{OTHER_PROCESSOR.format(processor)}: {some(libraries, 3)}. "
                f"If you have such PCs, upload the {processor} driver package as well."
            )
        elif found.missing:
            pcs = f"{processor} PCs"
            if found.windows:
                pcs += f" with {describe_versions(found.windows_missing_files)}"
            yield (
                f"{pcs} do not get this driver, because files are missing: {some(found.missing)}. "
                "Upload the whole driver package. With “Use despite missing files” on, they get "
                "the driver as it is."
            )


def _about_sources(platforms: list[PlatformAnalysis]) -> Iterator[str]:
    lookups = [lookup for platform in platforms for lookup in platform.required.values()]
    by_fault = defaultdict(list)
    for name, fault in (pair for lookup in lookups for pair in lookup.faults.items()):
        by_fault[fault].append(name)
    for fault, names in by_fault.items():
        yield f"{some(names)} {fault}, and counts as missing."
    if outside := [lookup.expected for lookup in lookups if lookup.leaves_folder]:
        yield f"it looks outside its own folder for {some(outside)}. PCs never get such files."
    if absent := [name for each in lookups if each.found for name in each.absent_translations]:
        yield f"Windows in some languages needs files that are missing: {some(absent)}."
    if infs := [name for platform in platforms for name in platform.absent_infs]:
        yield f"CopyINF names {some(infs)}, which is not in the driver package."
    if classes := [name for platform in platforms for name in platform.required_classes]:
        yield f"PCs need the class driver {some(classes)} as well, from Windows Update."


def _about_catalog(inf: InfFindings, platforms: list[PlatformAnalysis]) -> Iterator[str]:
    if inf.repaired:
        yield (
            f"WPRN restored the line endings of {some(inf.repaired)}, which a tool such as Git "
            "had changed. The files now match the signed catalog, so there is nothing to do."
        )
    if inf.catalog == CatalogState.ABSENT:
        named = [each.catalog_name for each in platforms if each.catalog_name and not each.catalog]
        cause = f"its catalog {some(named)} is missing" if named else "it has no catalog"
        yield f"{cause}, so it is unsigned. Current Windows refuses unsigned drivers by default."
    elif inf.catalog == CatalogState.UNREADABLE:
        faults = (fault_of(each.catalog) for each in platforms if each.catalog)
        fault = next(filter(None, faults), "cannot be read")
        yield f"its catalog {fault}, so Windows will treat it as unsigned. Download it again."
    elif not inf.signer:
        yield "its catalog has no signer, so Windows will treat it as unsigned."
    elif refusal := refusal_of({"signature": inf.signature, "signing": vars(inf.signing)}):
        yield refusal
    if inf.not_in_catalog:
        yield (
            f"{ALTERED} {some(inf.not_in_catalog)}. Windows will treat the driver "
            "as altered. Download it again from the vendor."
        )
