"""Reads the Printers.xml of Group Policy Preferences. Passwords in the file are never read."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from printers.importing import ports
from printers.importing.headings import PORT_NAME
from printers.importing.reading import MOST_ROWS, Row, Sheet, Target
from printers.importing.shares import NAME_IS_TAKEN, Shares, is_same_device, share_key
from printers.models import Printer
from printers.protocol.errors import FormatError
from printers.protocol.names import connections_in, name_key
from printers.protocol.windows import targets
from printers.protocol.windows.targets import Kind

_MAX_FILTER_DEPTH = 10
_SID = re.compile(r"S-1(-[0-9]{1,20}){2,9}")
_VARIABLE = re.compile(r"%[^%\\]+%")  # Windows fills in %LogonDomain% and the like on each PC.
_SCOPE_NOTE = (
    "Printers.xml does not say where its policy is linked. Each assignment therefore applies to "
    "every PC with the agent that matches it, in any organizational unit."
)


def read(content: str, encoding: str, chosen_shares: Mapping[str, str] = {}) -> Sheet:
    """Return a row for each printer in the policy, with its item-level targeting as targets.

    `chosen_shares` maps a share's key to the name of the printer that replaces the share.
    """
    try:
        root = ElementTree.fromstring(content.lstrip(), forbid_dtd=True)
    except (ParseError, ValueError) as error:
        raise FormatError(
            f"This XML file cannot be read ({error}). Copy Printers.xml from SYSVOL again."
        ) from None
    if root.tag != "Printers" or not 0 < len(root) <= MOST_ROWS:
        raise FormatError("This is not a Group Policy Printers.xml, or it lists no printers.")
    if root.get("disabled") == "1":
        raise FormatError(
            "This policy's printers are all disabled. To import them, enable them first."
        )
    rows: dict[str, Row] = {}
    sids: dict[str, str] = {}
    notes: list[str] = []
    unknown: dict[str, tuple[str, str]] = {}
    shares = Shares(chosen_shares)
    for number, item in enumerate(root, 1):
        lost: list[str] = []
        path = _properties(item).get("path", "")
        if (
            item.tag == "SharedPrinter"
            and _installs_printer(item)
            and share_key(path) not in shares.by_path
        ):
            unknown[share_key(path)] = path, str(shares.namesake_of(path) or "")
        if row := _row(number, item, shares, lost):
            row = replace(
                row, targets=tuple(_disambiguated(each, sids, lost) for each in row.targets)
            )
            # A policy often names one printer several times, for several groups.
            key = name_key(row.cells["name"])
            first = rows.setdefault(key, replace(row, targets=()))
            if first.cells.get("address") == row.cells.get("address"):
                rows[key] = _merged(first, row)
            else:
                lost.append("it is left out, as an earlier item has its name but another address")
        notes += [f"Item {number}, {item.get('name', '')[:100]}: {each}." for each in lost]
    scope = [_SCOPE_NOTE] if any(row.targets for row in rows.values()) else []
    return Sheet(list(rows.values()), encoding, [], notes=scope + notes, unknown_shares=unknown)


def _disambiguated(target: Target, sids: dict[str, str], lost: list[str]) -> Target:
    """Return the target, named by its SID if a different, earlier group has the same name.

    `sids` maps each group name to the first SID that was seen with that name.
    """
    if not target.sid or sids.setdefault(target.target.casefold(), target.sid) == target.sid:
        return target
    lost.append(
        f"two groups are named {target.target}, so the second is assigned by its SID, {target.sid}"
    )
    return target._replace(target=target.sid, sid="")


def _merged(first: Row, later: Row) -> Row:
    """Merge two rows for one printer, which gets the old shares and the targets of both."""
    paths = ", ".join(each.cells["replaces"] for each in (first, later) if "replaces" in each.cells)
    replaces = {"replaces": ", ".join(connections_in(paths))} if paths else {}
    return replace(first, cells=first.cells | replaces, targets=first.targets + later.targets)


def _properties(item: Element) -> dict[str, str]:
    return next((each.attrib for each in item.iter("Properties")), {})


def _installs_printer(item: Element) -> bool:
    """Return whether the item is enabled, and its action is not Delete."""
    return item.get("disabled") != "1" and _properties(item).get("action") != "D"


def _driver_cells(known: Printer | None) -> dict[str, str]:
    if not known:
        return {}
    return {"driver": known.driver.name} if known.driver else {"driverless": "yes"}


def _row(number: int, item: Element, shares: Shares, lost: list[str]) -> Row | None:
    """Return the item's row, or None to leave the item out. Add what is not imported to `lost`."""
    given = _properties(item)
    path = given.get("path", "")
    problem = ""
    if not _installs_printer(item):
        lost.append("it is disabled or deletes a printer, so it is left out")
        return None
    known = shares.printer_at(path)
    if item.tag == "SharedPrinter":
        if not known and (answer := shares.answer_for(path)):
            problem = f'There is no printer "{answer}" to replace {path[:300]}. Check its spelling.'
            return Row(number, {"name": answer}, problem)
        if not known:
            lost.append(shares.why_unknown(path[:300]))
            return None
        cells = {"name": known.name, "replaces": shares.with_path(known, path)}
    else:
        cells = _port_printer_cells(item, given) | _driver_cells(known)
        namesake = shares.by_name.get(name_key(cells["name"]))
        device = ports.device_of(cells)
        if namesake and not (device and is_same_device(namesake, device.uri)):
            problem = NAME_IS_TAKEN
    is_default = given.get("default") == "1"
    if is_default and given.get("skipLocal") == "1":
        is_default = False
        lost.append(
            "it is not made the default printer, because the policy did that only on PCs "
            "without a local printer"
        )
    # "Apply once" is stored as a filter, but excludes no PC.
    filters = [each for each in item.iterfind("Filters/*") if each.tag != "FilterRunOnce"]
    if not filters:
        lost.append(
            "it has no item-level targeting. Assign it to the organizational unit to which the "
            "policy is linked"
        )
    found = (
        each._replace(is_default=is_default, order=number)
        for each in _sufficient_targets(filters, lost, 0)
    )
    return Row(number, cells, problem, tuple(found))


def _port_printer_cells(item: Element, given: dict[str, str]) -> dict[str, str]:
    """Return the cells of a TCP/IP or local printer item, which names a port and not a share."""
    is_lpr = "LPR" in given.get("protocol", "")
    community = given.get("snmpCommunity", "")
    cells = {
        "name": given.get("localName") or given.get("name") or item.get("name", ""),
        "location": given.get("location", ""),
        "comment": given.get("comment", ""),
        PORT_NAME: given.get("port", ""),
        "address": given.get("ipAddress", ""),
        "port_number": given.get("portNumber", ""),
        "protocol": "lpr" if is_lpr else "raw",
        "queue": given.get("lprQueue", "") if is_lpr else "",
        "snmp_password": "" if community == "public" else community,
    }
    return {name: text.strip() for name, text in cells.items() if text or name == "name"}


def _sufficient_targets(terms: list[Element], lost: list[str], depth: int) -> Iterator[Target]:
    """Yield each target that satisfies the filters on its own. Add the other filters to `lost`.

    Assigning by any other filter could give the printer to more PCs than the policy did.
    """
    joined = [at for at, term in enumerate(terms) if at and term.get("bool", "").upper() != "OR"]
    # Only what follows the last AND stands alone, whichever of AND and OR binds more tightly.
    alone = max(joined, default=-1) + 1
    if alone:
        named = ", ".join(map(_described, terms[: min(alone, 6)]))
        lost.append(f"targeting items that are joined by AND are not imported: {named}")
    for term in terms[alone:]:
        is_plain = term.get("not", "0") == "0"
        name = term.get("name", "")
        if is_plain and term.tag == "FilterCollection" and depth < _MAX_FILTER_DEPTH:
            yield from _sufficient_targets(list(term), lost, depth + 1)
        elif is_plain and (found := _target(term)):
            if found.kind == Kind.COMPUTER and "." in name and "." not in found.target:
                lost.append(
                    f"{name[:200]} is assigned as {found.target}, so a PC of that "
                    "name in another domain gets the printer too"
                )
            yield found
        else:
            lost.append(f"this targeting item is not imported: {_described(term)}")


def _target(term: Element) -> Target | None:
    """Return the assignment that means the same as this filter, or None if there is none."""

    def is_on(*flags: str) -> bool:
        return any(term.get(flag) == "1" for flag in flags)

    name = term.get("name", "")
    # A name with a %variable% differs on each PC, so match by SID.
    name = "" if _VARIABLE.search(name) else name
    with suppress(FormatError):
        match term.tag:
            case "FilterGroup" | "FilterUser" if not is_on("localGroup", "primaryGroup"):
                is_named = "\\" in name and "." not in name.partition("\\")[0]
                sid = term.get("sid", "") if _SID.fullmatch(term.get("sid", "")) else ""
                found = _tidied(Kind.GROUP, name if is_named else term.get("sid", ""))
                return found._replace(sid=sid if is_named else "")
            case "FilterComputer":
                return _tidied(Kind.COMPUTER, name.partition(".")[0] if "*" not in name else name)
            case "FilterOrgUnit" if not is_on("userContext", "directMember"):
                return _tidied(Kind.OU, name)
            case "FilterIpRange" if not is_on("useIPv6"):
                return _tidied(Kind.NETWORK, f"{term.get('min', '')}-{term.get('max', '')}")
    return None


def _tidied(kind: Kind, text: str) -> Target:
    return Target(kind, targets.tidied(kind, text[:500]), is_default=False)


def _described(term: Element) -> str:
    marks = {"not": "not", "userContext": "the user's", "directMember": "directly in"}
    words = [word for flag, word in marks.items() if term.get(flag) == "1"]
    return " ".join([*words, term.tag.removeprefix("Filter"), term.get("name", "")[:200]]).strip()
