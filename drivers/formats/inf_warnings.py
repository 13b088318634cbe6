"""Findings that staff should act on, in words."""

from collections.abc import Iterable, Iterator

from drivers.formats.findings import CatalogState, InfFindings
from drivers.formats.platform_analysis import PlatformAnalysis
from drivers.formats.windows import describe_versions

_USE_SCRIPT = "If it fails, use the PowerShell script on the printer's page."


def some(names: Iterable[str], shown: int = 8) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - shown} more" if len(unique) > shown else ""
    return ", ".join(unique[:shown]) + more


def warnings_about(inf: InfFindings, platforms: list[PlatformAnalysis]) -> Iterator[str]:
    if not inf.architectures:
        yield "it offers no printer model, so it adds no driver."
        return
    yield from _about_architectures(inf)
    yield from _about_sources(platforms)
    yield from _about_catalog(inf, platforms)
    if inf.driver_model == "v4":
        yield f"a v4 driver may not install over the web. {_USE_SCRIPT}"
    if renames := [each for found in inf.architectures.values() for each in found.renames]:
        yield f"it renames files ({some(renames, 3)}), which a web install forbids. {_USE_SCRIPT}"
    if not inf.date:
        yield "DriverVer is missing or has no valid date, so Windows ranks this driver as oldest."


def _about_architectures(inf: InfFindings) -> Iterator[str]:
    for architecture, found in inf.architectures.items():
        if found.wrong_processor:
            yield (
                f"not served to {architecture}, because its DLLs are built for another processor: "
                f"{some(found.wrong_processor, 3)}. Upload the {architecture} package as well if "
                "you have such clients."
            )
        elif found.missing:
            clients = f"{architecture} on {describe_versions(found.windows_missing_files)}"
            yield (
                f"not served to {clients if found.windows else architecture}, because files are "
                f"missing: {some(found.missing)}. Upload the whole package, or choose to serve it "
                "despite missing files."
            )


def _about_sources(platforms: list[PlatformAnalysis]) -> Iterator[str]:
    lookups = [lookup for platform in platforms for lookup in platform.required.values()]
    if outside := [lookup.expected for lookup in lookups if lookup.leaves_folder]:
        yield f"it looks outside its own folder for {some(outside)}. Such files are never shipped."
    if absent := [name for each in lookups if each.found for name in each.absent_translations]:
        yield f"clients in some languages need files that are not here: {some(absent)}."
    if infs := [name for platform in platforms for name in platform.absent_infs]:
        yield f"CopyINF names {some(infs)}, which the package does not hold."
    if classes := [name for platform in platforms for name in platform.required_classes]:
        yield f"clients need the class driver {some(classes)} as well, from Windows Update."


def _about_catalog(inf: InfFindings, platforms: list[PlatformAnalysis]) -> Iterator[str]:
    if inf.repaired:
        yield (
            f"line ends are restored in {some(inf.repaired)}. Something, often git, had changed "
            "them; the catalog's hashes prove the result."
        )
    if inf.catalog == CatalogState.ABSENT:
        named = [each.catalog_name for each in platforms if each.catalog_name and not each.catalog]
        cause = f"its catalog {some(named)} is absent" if named else "it has no catalog"
        yield f"{cause}, so it is unsigned. Current Windows refuses unsigned drivers by default."
    elif inf.catalog == CatalogState.UNREADABLE:
        yield "its catalog cannot be read, so Windows will treat it as unsigned. Download it again."
    elif not inf.signer:
        yield "its catalog has no signer, so Windows will treat it as unsigned."
    if inf.not_in_catalog:
        yield (
            f"the catalog does not match {some(inf.not_in_catalog)}. Windows will treat the driver "
            "as altered. Download it again from the vendor."
        )
