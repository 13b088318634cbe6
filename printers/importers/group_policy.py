"""Group Policy Preferences' Printers.xml. Its passwords are never read."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address, summarize_address_range
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from printers.importers.shares import Shares
from printers.protocol import targets
from printers.protocol.errors import FormatError
from printers.protocol.names import name_key
from printers.protocol.targets import Kind
from printers.spreadsheets.reading import MOST_ROWS, PORT_NAME, Row, Sheet, Target

_DEEPEST = 10
_SCOPE = (
    "The file does not say where its policy is linked, so each filter now holds for the whole site."
)


def read(content: str, encoding: str) -> Sheet:
    try:
        root = ElementTree.fromstring(content.lstrip(), forbid_dtd=True)
    except (ParseError, ValueError) as error:
        raise FormatError(f"This XML cannot be read: {error}. Copy it from SYSVOL again.") from None
    if root.tag != "Printers" or not 0 < len(root) <= MOST_ROWS:
        raise FormatError("This XML is no Printers.xml of Group Policy, or holds no printer.")
    if root.get("disabled") == "1":
        raise FormatError("This policy's printers are all disabled. Enable them, or leave it out.")
    rows: dict[str, Row] = {}
    notes, shares = list[str](), Shares()
    for number, item in enumerate(root, 1):
        lost: list[str] = []
        if row := _row(number, item, shares, lost):
            # A policy often names one printer several times, for several groups.
            first = rows.setdefault(key := name_key(row.cells["name"]), replace(row, targets=()))
            if first.cells.get("address") == row.cells.get("address"):
                rows[key] = replace(first, targets=first.targets + row.targets)
            else:
                lost.append("an earlier item has its name, but another device")
        notes += [f"Item {number}, {item.get('name', '')[:100]}: {each}." for each in lost]
    scope = [_SCOPE] if any(row.targets for row in rows.values()) else []
    return Sheet(list(rows.values()), encoding, [], notes=scope + notes)


def _row(number: int, item: Element, shares: Shares, lost: list[str]) -> Row | None:
    given = next((each.attrib for each in item.iter("Properties")), {})
    if item.get("disabled") == "1" or given.get("action") == "D":
        lost.append("it is disabled or deletes a printer, and so is left out")
        return None
    known = shares.printer_at(given.get("path", ""))
    if item.tag == "SharedPrinter":
        if not known:
            lost.append(f"no printer here replaces {given.get('path')}, so import its server first")
            return None
        cells = {"name": known.name, "replaces": shares.with_path(known, given["path"])}
    else:
        cells = _own_cells(item, given) | ({"driver": known.driver.name} if known else {})
    is_default = given.get("default") == "1"
    if is_default and given.get("skipLocal") == "1":
        is_default = False
        lost.append("it is not made the default, as it was so only on PCs without a local printer")
    filters = item.find("Filters")
    if filters is None or not len(filters):
        lost.append("it has no targeting, so assign it to the OU to which the policy is linked")
        return Row(number, cells)
    found = (Target(*each, is_default) for each in _sufficient(filters, lost, 0))
    return Row(number, cells, targets=tuple(found))


def _own_cells(item: Element, given: dict[str, str]) -> dict[str, str]:
    cells = {
        "name": given.get("localName") or given.get("name") or item.get("name", ""),
        "location": given.get("location", ""),
        "comment": given.get("comment", ""),
        PORT_NAME: given.get("port", ""),
        "address": given.get("ipAddress", ""),
        "port_number": given.get("portNumber", ""),
        "protocol": "lpr" if "LPR" in given.get("protocol", "") else "raw",
        "queue": given.get("lprQueue", ""),
    }
    return {name: text.strip() for name, text in cells.items() if text or name == "name"}


def _sufficient(filters: Element, lost: list[str], depth: int) -> Iterator[tuple[Kind, str]]:
    """The targets of which each alone satisfies the filters. Any other could widen them."""
    terms = list(filters)
    joined = [at for at, term in enumerate(terms) if at and term.get("bool", "").upper() != "OR"]
    # Only what follows the last AND stands alone, whichever of AND and OR binds more tightly.
    alone = max(joined, default=-1) + 1
    if alone:
        named = ", ".join(map(_described, terms[: min(alone, 6)]))
        lost.append(f"filters that are joined by AND are not carried over: {named}")
    for term in terms[alone:]:
        is_plain = term.get("not", "0") == "0"
        if is_plain and term.tag == "FilterCollection" and depth < _DEEPEST:
            yield from _sufficient(term, lost, depth + 1)
        elif is_plain and (found := _targets(term)):
            yield from found
        else:
            lost.append(f"this filter is not carried over: {_described(term)}")


def _targets(term: Element) -> list[tuple[Kind, str]]:
    def is_on(*flags: str) -> bool:
        return any(term.get(flag) == "1" for flag in flags)

    name = term.get("name", "")
    with suppress(FormatError, ValueError, TypeError):
        match term.tag:
            case "FilterGroup" | "FilterUser" if not is_on("localGroup", "primaryGroup"):
                is_named = "\\" in name and "." not in name.partition("\\")[0]
                return [_tidied(Kind.GROUP, name if is_named else term.get("sid", ""))]
            case "FilterComputer":
                return [_tidied(Kind.COMPUTER, name.partition(".")[0] if "*" not in name else name)]
            case "FilterOrgUnit" if not is_on("userContext", "directMember"):
                return [_tidied(Kind.OU, name)]
            case "FilterIpRange" if not is_on("useIPv6"):
                ends = (ip_address(term.get(end, "")) for end in ("min", "max"))
                return [(Kind.NETWORK, str(each)) for each in summarize_address_range(*ends)]
    return []


def _tidied(kind: Kind, text: str) -> tuple[Kind, str]:
    return kind, targets.tidied(kind, text[:500])


def _described(term: Element) -> str:
    marks = {"not": "not", "userContext": "the user's", "directMember": "directly in"}
    words = [word for flag, word in marks.items() if term.get(flag) == "1"]
    return " ".join([*words, term.tag.removeprefix("Filter"), term.get("name", "")[:200]]).strip()
