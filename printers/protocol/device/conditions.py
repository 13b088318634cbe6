"""What a device's state reasons (RFC 8011, 5.4.12) and supply levels mean for printing."""

import re
from collections.abc import Iterable, Sequence

from printers.protocol.ipp.printer import Supply, bare_reason

JAM = re.compile(r".*\bjam(med)?\b.*")
NO_PAPER = re.compile(r"media-(empty|needed)|input-tray-empty")
NO_SUPPLY = re.compile(r"(toner|marker-(supply|toner|ink)|ink|developer)-(empty|missing)")
LOW_SUPPLY = re.compile(
    r"(toner|marker-(supply|toner|ink)|ink|developer)-(low|almost-empty|empty|missing)"
    r"|marker-waste-.*full|opc-(near-eol|life-over)"
)
# The RFC makes every reason without a suffix an error, but devices send "toner-low" and "sleep"
# without a suffix too. So only these reasons count as errors when they have no suffix.
_STOPS = re.compile(
    r"media-(empty|needed)|(input|output)-tray-missing|paused|shutdown"
    r"|output-area-full|marker-waste-full|opc-life-over|fuser-(over|under)-temp"
)
_OPEN = re.compile(r"(door|cover|interlock)-open")
_KEYWORD = re.compile(r"[a-z0-9._-]{1,255}")
_COLORANT_KIND = re.compile(r"(toner|ink|solid-?wax|ribbon-?wax)(-?(cartridge|ribbon))?", re.I)
_COLORANT_NAME = re.compile(
    r"(?!.*(waste|drum|staple|maintenance|imaging|developer|room left))"
    r"(.*\b(toner|ink|cartridge)\b)",
    re.I,
)
_PART_NAME = re.compile(
    r"waste|room left|drum|staple|maintenance|imaging(?! cartridge)|developer|fuser|transfer|belt"
    r"|roller|photoconductor|\bopc\b|trommel|tambo|fixier|resttoner",
    re.I,
)
_EMPTY = "marker-supply-empty-warning"


def significant(reasons: Iterable[str]) -> list[str]:
    """Return the reasons that matter, without mere reports like "wifi-not-configured-report"."""
    keywords = filter(_KEYWORD.fullmatch, dict.fromkeys(each.lower() for each in reasons))
    return [
        each
        for each in keywords
        if bare_reason(each) != "none" and (stops_printing(each) or not each.endswith("-report"))
    ][:32]


def stops_printing(reason: str) -> bool:
    """Return whether this reason stops a device until someone helps, whatever state it claims."""
    bare = bare_reason(reason)
    if bare in ("none", "spool-area-full"):  # A full spool area empties by itself.
        return False
    if reason.endswith("-error") or bare == "offline" or JAM.fullmatch(bare):
        return True
    if NO_SUPPLY.fullmatch(bare) or _OPEN.fullmatch(bare):
        return not reason.endswith("-report")
    return reason == bare and bool(_STOPS.fullmatch(bare))


def with_empty_supplies(
    reasons: Sequence[str], supplies: Sequence[Supply], kinds: Sequence[str]
) -> list[str]:
    """Add a reason for toner or ink that is at 0%, if the device gives none itself."""
    padded = [*kinds, *[""] * len(supplies)]
    is_empty = any(
        each.percent == 0 and _is_colorant(each.name, kind)
        for each, kind in zip(supplies, padded, strict=False)
    )
    is_reported = any(NO_SUPPLY.fullmatch(bare_reason(each)) for each in reasons)
    return [*reasons, _EMPTY] if is_empty and not is_reported else list(reasons)


def toners_among(supplies: Iterable[Supply]) -> list[Supply]:
    """Return the supplies that may be toner or ink. Devices give those any name, such as "K"."""
    return [Supply(*each) for each in supplies if not _PART_NAME.search(each[0])]


def has_toner_levels(supplies: Iterable[Supply]) -> bool:
    """Return whether the supplies include toner or ink, and the level of each is known."""
    toners = toners_among(supplies)
    return bool(toners) and all(each.percent is not None for each in toners)


def combined_supplies(by_ipp: list[Supply], by_snmp: list[Supply]) -> list[Supply]:
    """Return IPP's supplies, completed by SNMP's if IPP lacks a level of toner or ink."""
    if has_toner_levels(by_ipp) or all(each.percent is None for each in by_snmp):
        return by_ipp or by_snmp
    # The two protocols may name one cartridge differently, so SNMP's toners replace unknown ones.
    is_replaced = has_toner_levels(by_snmp)
    kept = [each for each in by_ipp if each.percent is not None or not is_replaced]
    known = [each for each in kept if each.percent is not None]
    added = [each for each in by_snmp if each.name not in dict(known)]
    return [each for each in kept if each in known or each.name not in dict(added)] + added


def _is_colorant(name: str, kind: str) -> bool:
    """Return whether a supply is toner or ink. Its name decides if its kind is unknown."""
    if kind in ("", "other", "unknown"):
        return bool(_COLORANT_NAME.match(name))
    return bool(_COLORANT_KIND.fullmatch(kind))
