"""Finds mistakes in an INF's own structure, which Windows either ignores or fails on."""

from collections.abc import Iterator

from rapidfuzz.distance import OSA

from drivers.archives.windows import Architecture
from drivers.inf.decorations import Decoration
from drivers.inf.syntax import Inf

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
