"""Checks an INF and the files that it copies against its catalog."""

from datetime import UTC, datetime

from drivers.archives import limits
from drivers.archives.contents import Contents, Source
from drivers.archives.errors import PackageError
from drivers.archives.tree import PackageFile
from drivers.inf.findings import CatalogState, InfFindings
from drivers.inf.platform_analysis import PlatformAnalysis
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
