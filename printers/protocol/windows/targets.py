"""Validates the targets of assignments, and finds the assignments that match a PC."""

import fnmatch
import re
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network, summarize_address_range
from typing import Generic, NamedTuple, TypeVar
from uuid import UUID

from printers.protocol.errors import FormatError
from printers.protocol.networks import plain_address

T = TypeVar("T")

_SID = re.compile(r"S-1(-[0-9]{1,20}){2,15}", re.IGNORECASE)
# The 8 is reported of the US government cloud.
_ENTRA_SID = re.compile("S-1-12-[18]" + "-([0-9]{1,10})" * 4, re.IGNORECASE)
_GUID = re.compile(r"\{?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})\}?", re.IGNORECASE)
_GROUP = re.compile(r"[^\\]+\\[^\\]+")
_NOT_IN_A_GROUP = re.compile(r'["/\[\]:;|=,+*?<>]')  # Windows allows none in an account's name.
_PATTERN = re.compile(r"[\w*?-]{1,63}")
_DN_PART = re.compile(r"(?:[^,\\]|\\.)++", re.DOTALL)


class Kind(StrEnum):
    """The kinds of target, the least specific first."""

    EVERYONE = "everyone"
    NETWORK = "network"
    OU = "ou"
    ENTRA = "entra"
    GROUP = "group"
    COMPUTER = "computer"


@dataclass(frozen=True)
class Pc:
    """A PC as its agent describes it. Only `address` is observed by the server itself."""

    name: str
    address: str = ""
    dn: str = ""
    groups: tuple[str, ...] = ()
    entra_device_id: str = ""
    users: tuple["PcUser", ...] = ()  # The users whose groups are not included in `groups`.


class PcUser(NamedTuple):
    sid: str
    groups: tuple[str, ...]  # The account itself comes first.


def entra_id_in(text: str) -> str:
    """Return the Entra object ID that this GUID or Entra user's SID stands for, or ""."""
    if found := _ENTRA_SID.fullmatch(text):
        numbers = [int(each) for each in found.groups()]
        # The SID's last four numbers are the ID's sixteen bytes.
        return str(UUID(bytes_le=struct.pack("<4I", *numbers))) if max(numbers) < 2**32 else ""
    return found[1].lower() if (found := _GUID.fullmatch(text)) else ""


def networks_in(target: str) -> list[IPv4Network | IPv6Network]:
    """Return the networks that make up a network, or a range like 10.1.0.5-10.1.0.99."""
    first, dash, last = target.partition("-")
    if not dash:
        return [ip_network(target)]
    ends = ip_address(first.strip()), ip_address(last.strip())
    if ends[0].version != ends[1].version or int(ends[0]) > int(ends[1]):
        raise ValueError(f"{target} is not a range from a lower address to a higher one")
    return list(summarize_address_range(*ends))


def tidied(kind: Kind, text: str) -> str:
    """Return a target as it is stored. Raise FormatError if it is invalid for its kind."""
    text = text.strip()
    if not text.isprintable():
        raise FormatError("This cannot contain line breaks or other control characters.")
    match kind:
        case Kind.EVERYONE if text:
            raise FormatError("Leave this empty when the printer is assigned to everyone.")
        case Kind.NETWORK:
            try:
                first, *rest = networks_in(text)
            except ValueError:
                raise FormatError(_network_error(text)) from None
            if isinstance(first, IPv6Network) and first.network_address.ipv4_mapped:
                raise FormatError("Write an IPv4 network in the usual way, like 10.1.0.0/16.")
            if all(each.is_multicast or each.is_unspecified for each in (first, *rest)):
                raise FormatError(f"No PC has an address in {text}. Enter one like 10.1.0.0/16.")
            return f"{first[0]}-{rest[-1][-1]}" if rest else str(first)
        case Kind.ENTRA:
            if not (group_id := entra_id_in(text)):
                raise FormatError("Enter the Entra group's object ID.")
            return group_id
        case Kind.COMPUTER if not _PATTERN.fullmatch(text):
            raise FormatError(
                "Enter one computer's name without its domain, or a pattern like LAB-*"
            )
        case Kind.GROUP if not (_GROUP.fullmatch(text) or _SID.fullmatch(text)):
            raise FormatError(r"Write the group as DOMAIN\Name, or enter its SID.")
        case Kind.GROUP if "." in text.partition("\\")[0]:
            raise FormatError(r"PCs know a group by its domain's short name, like CORP\Sales.")
        case Kind.GROUP if (tight := "\\".join(map(str.strip, text.split("\\")))) != text:
            raise FormatError(f"Leave out the spaces around the backslash: {tight}")
        case Kind.GROUP if odd := _NOT_IN_A_GROUP.search(text):
            raise FormatError(
                f"Windows allows no {odd[0]} in a group's name. Enter one group, by its "
                "pre-Windows 2000 name."
            )
        case Kind.OU:
            _check_dn(text)
    return text


def _check_dn(dn: str) -> None:
    parts = _dn_parts(dn)
    types = "".join(part[:3] if part[3:] else "?" for part in parts)
    lacks_comma = any(re.search(r"[ ;](ou|cn|dc)=", part) for part in parts)
    if lacks_comma or not re.fullmatch("(ou=|cn=)*(dc=)+", types):
        raise FormatError("Enter the whole distinguished name: OU=Sales,DC=example,DC=org")
    labels = ".".join(part[3:] for part in parts if part.startswith("dc=")).split(".")
    if not all(re.fullmatch(r"[\w-]+", label) for label in labels):
        raise FormatError("A domain's name has only letters, digits and hyphens in each DC= part.")
    if len(labels) != types.count("dc="):
        domain = ",".join(f"DC={label}" for label in labels)
        raise FormatError(f"Give each part of the domain's name its own DC=, as in {domain}")


def _network_error(text: str) -> str:
    """Return the message for text that is not a network or a range of addresses."""
    with suppress(ValueError):
        network = ip_network(text, strict=False)
        return f"{text} is not the start of a network. Did you mean {network}?"
    return (
        f'"{text}" is not a network or a range. Enter one network, like 10.1.0.0/16, or a range '
        "with the lower address first, like 10.1.0.5-10.1.0.99."
    )


def key_of(kind: Kind, target: str) -> str:
    """Return a key that is the same for every spelling of a target."""
    return ",".join(_dn_parts(target)) if kind == Kind.OU else target.casefold()


def specificity(kind: Kind, target: str) -> tuple[int, int]:
    """Return a sort key that is greater for a more specific target.

    The kind counts first. Within a kind, the smaller network, the deeper organizational unit or the
    pattern with more fixed letters is the more specific.
    """
    within = 0
    if kind == Kind.NETWORK:
        within = -sum(each.num_addresses for each in networks_in(target))
    elif kind == Kind.OU:
        within = len(_dn_parts(target))
    elif kind == Kind.COMPUTER:
        within = 2 * len(re.sub(r"[*?]", "", target)) + ("*" not in target)
    return list(Kind).index(kind), within


def _dn_parts(dn: str) -> list[str]:
    pairs = (part.casefold().partition("=") for part in _DN_PART.findall(dn))
    return [f"{name.strip()}={value.strip()}" for name, _, value in pairs]


class Index(Generic[T]):
    """Finds a PC's assignments, in a time that does not grow with those of other PCs."""

    def __init__(self, assignments: Iterable[tuple[Kind, str, T]]) -> None:
        self._exact: dict[tuple[Kind, str], list[T]] = defaultdict(list)
        # By IP version and the number of host bits, and then by the bits before those.
        self._networks: dict[tuple[int, int], dict[int, list[T]]] = defaultdict(dict)
        # By the letters before the first wildcard and after the last.
        self._patterns: dict[tuple[str, str], list[tuple[re.Pattern[str], T]]] = defaultdict(list)
        for kind, target, item in assignments:
            key = key_of(kind, target)
            if kind == Kind.NETWORK:
                for network in networks_in(target):
                    host_bits = network.max_prefixlen - network.prefixlen
                    by_prefix = self._networks[network.version, host_bits]
                    by_prefix.setdefault(int(network.network_address) >> host_bits, []).append(item)
            elif kind == Kind.COMPUTER and len(fixed := re.split(r"[*?]", key)) > 1:
                pattern = re.compile(fnmatch.translate(key))
                self._patterns[fixed[0], fixed[-1]].append((pattern, item))
            else:
                self._exact[kind, key].append(item)
        self._affix_lengths = {(len(start), len(end)) for start, end in self._patterns}

    def of_groups(self, groups: Iterable[str]) -> Iterator[T]:
        for group in groups:
            yield from self._exact.get((Kind.GROUP, group.casefold()), ())

    def of_entra_groups(self, group_ids: Iterable[str]) -> Iterator[T]:
        for group_id in group_ids:
            yield from self._exact.get((Kind.ENTRA, group_id), ())

    def of(self, pc: Pc) -> Iterator[T]:
        """Yield the assignments that match a PC's name, organizational unit, groups or address."""
        name = pc.name.casefold().partition(".")[0]
        parts = _dn_parts(pc.dn)
        yield from self._exact.get((Kind.EVERYONE, ""), ())
        yield from self._exact.get((Kind.COMPUTER, name), ())
        yield from self.of_groups(pc.groups)
        for at in range(len(parts)):
            yield from self._exact.get((Kind.OU, ",".join(parts[at:])), ())
        affixes = {(name[:start], name[len(name) - end :]) for start, end in self._affix_lengths}
        for ends in affixes:
            yield from (item for p, item in self._patterns.get(ends, ()) if p.match(name))
        with suppress(ValueError):
            address = plain_address(pc.address)
            for (version, host_bits), networks in self._networks.items():
                if version == address.version:
                    yield from networks.get(int(address) >> host_bits, ())
