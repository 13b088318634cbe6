"""Whom an assignment is for, and which assignments a PC matches."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import ip_network
from typing import Generic, TypeVar

from printers.protocol.addresses import plain_address
from printers.protocol.errors import FormatError

T = TypeVar("T")

_SID = re.compile(r"S-1(-[0-9]{1,20}){2,15}", re.IGNORECASE)
_GROUP = re.compile(r"[^\\]+\\[^\\]+")
_PATTERN = re.compile(r"[\w*?-]{1,63}")
_DN_PART = re.compile(r"(?:[^,\\]|\\.)++", re.DOTALL)


class Kind(StrEnum):
    """The least specific first."""

    EVERYONE = "everyone"
    NETWORK = "network"
    OU = "ou"
    GROUP = "group"
    COMPUTER = "computer"


@dataclass(frozen=True)
class Pc:
    """As it describes itself. Only its address is seen by the server."""

    name: str
    address: str = ""
    dn: str = ""
    groups: tuple[str, ...] = ()


def tidied(kind: Kind, text: str) -> str:
    """A target as it is stored. Raises FormatError if it is none of this kind."""
    text = text.strip()
    if not text.isprintable():
        raise FormatError("It cannot hold line breaks or other control characters.")
    match kind:
        case Kind.EVERYONE if text:
            raise FormatError("Leave this empty for everyone, or choose another kind.")
        case Kind.NETWORK:
            try:
                return str(ip_network(text))
            except ValueError as error:
                raise FormatError(f"{error}. Give one network, like 10.1.0.0/16.") from None
        case Kind.COMPUTER if not _PATTERN.fullmatch(text):
            raise FormatError("Give one computer's name without its domain, or a pattern: LAB-*")
        case Kind.GROUP if not (_GROUP.fullmatch(text) or _SID.fullmatch(text)):
            raise FormatError(r"Write the group as DOMAIN\Name, or give its SID.")
        case Kind.GROUP if "." in text.partition("\\")[0]:
            raise FormatError(r"PCs know a group by its domain's short name, like CORP\Sales.")
        case Kind.OU:
            parts = _dn_parts(text)
            is_whole = parts and parts[-1].startswith("dc=")
            if not is_whole or not all(re.fullmatch(r"(ou|cn|dc)=.+", part) for part in parts):
                raise FormatError("Give the whole distinguished name: OU=Sales,DC=example,DC=org")
    return text


def key_of(kind: Kind, target: str) -> str:
    """The same for every spelling of a target."""
    return ",".join(_dn_parts(target)) if kind == Kind.OU else target.casefold()


def specificity(kind: Kind, target: str) -> tuple[int, int]:
    within = 0
    if kind == Kind.NETWORK:
        within = -ip_network(target).num_addresses
    elif kind == Kind.OU:
        within = len(_dn_parts(target))
    elif kind == Kind.COMPUTER:
        within = 2 * len(re.sub(r"[*?]", "", target)) + ("*" not in target)
    return list(Kind).index(kind), within


def _dn_parts(dn: str) -> list[str]:
    pairs = (part.casefold().partition("=") for part in _DN_PART.findall(dn))
    return [f"{name.strip()}={value.strip()}" for name, _, value in pairs]


class Index(Generic[T]):
    """Finds a PC's assignments in a time that does not grow with those of other PCs."""

    def __init__(self, assignments: Iterable[tuple[Kind, str, T]]) -> None:
        self._exact: dict[tuple[Kind, str], list[T]] = defaultdict(list)
        # By IP version and the number of host bits, and then by the bits before those.
        self._networks: dict[tuple[int, int], dict[int, list[T]]] = defaultdict(dict)
        # By the letters before the first wildcard and after the last.
        self._patterns: dict[tuple[str, str], list[tuple[re.Pattern[str], T]]] = defaultdict(list)
        for kind, target, item in assignments:
            key = key_of(kind, target)
            if kind == Kind.NETWORK:
                network = ip_network(target)
                free = network.max_prefixlen - network.prefixlen
                own = self._networks[network.version, free]
                own.setdefault(int(network.network_address) >> free, []).append(item)
            elif kind == Kind.COMPUTER and len(fixed := re.split(r"[*?]", key)) > 1:
                pattern = re.compile(fnmatch.translate(key))
                self._patterns[fixed[0], fixed[-1]].append((pattern, item))
            else:
                self._exact[kind, key].append(item)
        self._shapes = {(len(start), len(end)) for start, end in self._patterns}

    def of_groups(self, groups: Iterable[str]) -> Iterator[T]:
        for group in groups:
            yield from self._exact.get((Kind.GROUP, group.casefold()), ())

    def of(self, pc: Pc) -> Iterator[T]:
        name, parts = pc.name.casefold().partition(".")[0], _dn_parts(pc.dn)
        yield from self._exact.get((Kind.EVERYONE, ""), ())
        yield from self._exact.get((Kind.COMPUTER, name), ())
        yield from self.of_groups(pc.groups)
        for at in range(len(parts)):
            yield from self._exact.get((Kind.OU, ",".join(parts[at:])), ())
        for ends in {(name[:start], name[len(name) - end :]) for start, end in self._shapes}:
            yield from (item for p, item in self._patterns.get(ends, ()) if p.match(name))
        with suppress(ValueError):
            address = plain_address(pc.address)
            for (version, free), networks in self._networks.items():
                if version == address.version:
                    yield from networks.get(int(address) >> free, ())
