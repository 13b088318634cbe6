"""Works out which drivers a driver package offers, and whether Windows will install them."""

from collections.abc import Iterator
from datetime import UTC, datetime

from rapidfuzz.distance import OSA

from drivers.archives import limits, paths
from drivers.archives.contents import Contents, Source, fault_of
from drivers.archives.errors import PackageError
from drivers.archives.tree import PackageFile, Tree
from drivers.archives.windows import Architecture
from drivers.inf.findings import CatalogState, Findings, InfFindings
from drivers.inf.inf_warnings import OTHER_PROCESSOR, about_dropped_models, warnings_about
from drivers.inf.payload import check_buildable, whole_folder_of
from drivers.inf.platform_analysis import PlatformAnalysis
from drivers.inf.printer_inf import Decoration, driver_version, is_v4, printer_infs
from drivers.inf.syntax import Inf
from drivers.signing.catalog import Catalog, is_listed, proven_line_ends, read_catalog
from drivers.signing.outcome import Signature, SignatureFindings
from drivers.signing.roots import Roots
from drivers.signing.trust import badness, judge


class CatalogCheck:
    """Checks the INFs of one driver package. Each catalog is read and verified only once."""

    def __init__(self, contents: Contents, roots: Roots | None = None) -> None:
        self._contents = contents
        self._roots = roots or Roots()
        self._signings: dict[PackageFile, SignatureFindings] = {}
        self._catalogs: dict[PackageFile, Catalog | None] = {}
        self._listed: dict[tuple[Catalog, Source], bool] = {}

    def record(self, findings: InfFindings, platforms: list[PlatformAnalysis]) -> None:
        """Fill in the catalog and signature findings with the worst state among the platforms."""
        severity = list(CatalogState).index
        states = [self._check(findings, platform) for platform in platforms]
        findings.inf_in_catalog = max(states, key=severity, default=CatalogState.ABSENT)
        findings.not_in_catalog = sorted(set(findings.not_in_catalog))
        findings.catalog = max(
            findings.inf_in_catalog,
            CatalogState.REPAIRED if findings.repaired else CatalogState.MATCHES,
            CatalogState.DIFFERS if findings.not_in_catalog else CatalogState.MATCHES,
            key=severity,
        )
        signings = (self._signing(platform.catalog) for platform in platforms)
        findings.signing = max(signings, key=badness, default=SignatureFindings())
        findings.signature = findings.signing.verdict

    def _signing(self, file: PackageFile | None) -> SignatureFindings:
        if not file or not self._read(file):
            return SignatureFindings(Signature.INVALID if file else Signature.UNSIGNED)
        if file not in self._signings:
            self._signings[file] = judge(file.location.read_bytes(), self._roots, datetime.now(UTC))
        return self._signings[file]

    def _check(self, findings: InfFindings, platform: PlatformAnalysis) -> CatalogState:
        """Record the files that are repaired or do not match, and return the INF's own state."""
        if not platform.catalog:
            return CatalogState.ABSENT
        catalog = self._read(platform.catalog)
        if not catalog:
            return CatalogState.UNREADABLE
        findings.signer = findings.signer or catalog.signer
        inf = Source(platform.file)
        sources = [inf, *(each for lookup in platform.required.values() for each in lookup.sources)]
        states = {}
        for source in dict.fromkeys(sources):
            path = platform.relative(source.file)
            if self._is_listed(catalog, source):
                states[source] = CatalogState.MATCHES
            elif not source.member and (ends := proven_line_ends(catalog, source.file.location)):
                states[source] = CatalogState.REPAIRED
                findings.repaired[path] = ends
            else:
                states[source] = CatalogState.DIFFERS
                findings.not_in_catalog.append(f"{path}/{source.member}".removesuffix("/"))
        return states[inf]

    def _read(self, file: PackageFile) -> Catalog | None:
        if file not in self._catalogs:
            try:
                fits = file.size <= limits.CATALOG_BYTES
                self._catalogs[file] = read_catalog(file.location.read_bytes()) if fits else None
            except PackageError:
                self._catalogs[file] = None
        return self._catalogs[file]

    def _is_listed(self, catalog: Catalog, source: Source) -> bool:
        if (catalog, source) not in self._listed:
            self._listed[catalog, source] = self._lists_any_form(catalog, source)
        return self._listed[catalog, source]

    def _lists_any_form(self, catalog: Catalog, source: Source) -> bool:
        """Return whether the catalog lists the file, either compressed or expanded.

        A file that this server cannot expand counts as listed, because `analyse` reports it once as
        unchecked.
        """
        stored = self._contents.stored_form(source)
        if stored and is_listed(catalog, stored.location):
            return True
        if self._contents.is_damaged(source):
            return False
        if not stored:
            return True
        expanded = self._contents.installed_form(source)
        return not expanded or (expanded != stored.location and is_listed(catalog, expanded))


_SECTIONS = ("SourceDisksFiles", "SourceDisksNames", "DestinationDirs", "Manufacturer", "Strings")


def faults_in(inf: Inf) -> Iterator[str]:
    """Yield each mistake as a clause, for the caller to join into a sentence."""
    yield from _misspelt_sections(inf)
    for line in dict.fromkeys(inf.lines("Manufacturer")):
        base, decorations = line.field(0), list(filter(None, line.fields[1:]))
        for each in decorations:
            if not Decoration.parse(each):
                yield f"Windows does not know the decoration {each[:80]}, and skips its models"
        for section in [f"{base}.{each}" for each in decorations] or [base]:
            if not inf.has_section(section):
                yield f"[Manufacturer] names [{section[:80]}], which is missing"
            for entry in inf.lines(section):
                if not entry.key and entry.field(0):
                    yield f"the line {entry.field(0)[:80]!r} in [{section[:80]}] names no model"


def _misspelt_sections(inf: Inf) -> Iterator[str]:
    for name in inf.section_names:
        base, _, suffix = name.partition(".")
        for known in _SECTIONS:
            most_typos = 2 if len(known) > 10 else 1
            typos = OSA.distance(base, known.lower(), score_cutoff=most_typos)
            if 0 < typos <= most_typos:
                yield f"[{name}] looks like a misspelt [{known}], and Windows ignores it"
        is_disks = base in ("sourcedisksfiles", "sourcedisksnames")
        if is_disks and suffix.startswith("nt") and suffix[2:] in tuple(Architecture):
            yield f"[{name}] should be [{base}.{suffix[2:]}], and Windows ignores it"


_MOST_FAULTS = 8


def analyse(tree: Tree, roots: Roots | None = None) -> Findings:
    """Return the findings for every printer INF in an unpacked driver package.

    Raise PackageError if there is no printer INF, or if an INF cannot be used at all.
    """
    contents = Contents(tree)
    catalogs = CatalogCheck(contents, roots)
    findings = Findings(infs=[], warnings=list(tree.warnings), code_page=tree.code_page)
    for file, inf in printer_infs(tree):
        _check_fields(inf)
        all_platforms = [PlatformAnalysis(file, inf, each, tree, contents) for each in Architecture]
        platforms = [platform for platform in all_platforms if platform.has_models]
        found = _describe(file, inf, platforms, tree)
        usable = [p for p in platforms if not found.architectures[p.architecture].wrong_processor]
        catalogs.record(found, usable or platforms)
        findings.infs.append(found)
        warnings = [*warnings_about(found, usable), *about_dropped_models(all_platforms)]
        if faults := list(dict.fromkeys(faults_in(inf))):
            warnings.append(
                f"{'; '.join(faults[:_MOST_FAULTS])}. Get an intact INF from the vendor."
            )
        findings.warnings += [f"{file.path}: {each}" for each in warnings]
    _drop_needless_advice(findings)
    infs = (file for file in tree if file.path.lower().endswith(".inf"))
    findings.warnings += [f"{file.path} {fault}." for file in infs if (fault := fault_of(file))]
    if not findings.infs:
        raise _no_printer_inf(tree, findings.warnings)
    if damage := [each for each in contents.problems if each not in contents.unchecked]:
        findings.warnings.append(damage[0])
    if problems := contents.unchecked:
        first, *others = problems
        more = f" The same goes for {len(others)} more." if others else ""
        findings.warnings.append(f"PCs get some files unchecked. {first}{more}")
    findings.encodings = tree.encodings.known
    return findings


def _drop_needless_advice(findings: Findings) -> None:
    """Drop each warning about DLLs for the wrong processor if another INF covers that processor."""
    covered = {name for inf in findings.infs for name, a in inf.architectures.items() if a.windows}
    needless = [OTHER_PROCESSOR.format(architecture.short_label) for architecture in covered]
    findings.warnings = [w for w in findings.warnings if not any(each in w for each in needless)]


def _describe(
    file: PackageFile, inf: Inf, platforms: list[PlatformAnalysis], tree: Tree
) -> InfFindings:
    """Return one INF's findings, except for those about its catalog."""
    version, date = driver_version(inf)
    found = InfFindings(
        path=file.path,
        provider=inf.value("Version", "Provider"),
        version=version,
        date=date.isoformat() if date else None,
        driver_model="v4" if is_v4(inf) else "v3",
    )
    copied = {name for platform in platforms for name in platform.required}
    folder = paths.folder_of(file.path)
    for platform in platforms:
        offered = platform.findings(copied_for_others=copied - platform.required.keys())
        included = {name: each for name in offered.files if (each := tree.get(folder + name))}
        check_buildable(included)
        found.hashes |= {name: each.sha256[:16] for name, each in included.items()}
        found.architectures[platform.architecture] = offered
    try:
        check_buildable(whole_folder_of(file.path, tree))
    except PackageError as error:
        found.whole_folder_fault = str(error)
    return found


def _check_fields(inf: Inf) -> None:
    if field := inf.overlong_field:
        raise PackageError(
            f"{inf.name}: the field {field[:60]}… is longer than Windows' limit of "
            f"{limits.INF_FIELD_CHARACTERS} characters. Get an intact INF from the vendor."
        )


def _no_printer_inf(tree: Tree, warnings: list[str]) -> PackageError:
    """Return the error for an upload with no printer INF, with advice that suits its files."""

    def named(ending: str) -> list[str]:
        return [f.path for f in tree if f.path.lower().endswith(ending) and not fault_of(f)]

    cause = "It holds no .inf file."
    advice = "Upload the vendor's Windows printer driver package."
    if others := named(".inf"):
        cause = f"Its INF files, such as {others[0]}, are not for printers (not of Class=Printer)."
    elif programs := named(".exe"):
        advice = (
            f"If {programs[0]} installs the driver, run it on a PC. Then zip the driver's folder "
            "from System32\\DriverStore\\FileRepository, and upload that."
        )
    detail = " ".join(warnings[:2]) or advice
    return PackageError(f"The driver package has no printer INF. {cause} {detail}")
