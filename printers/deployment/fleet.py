"""Each process's copy of the assignments and their printers, so that a check-in costs no query."""

import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from django.conf import settings
from django.db.models import Prefetch

from drivers.formats.windows import NEWEST_WINDOWS
from printers._revision_cache import RevisionCache, fingerprint_of
from printers.background import skipping_bad_row
from printers.deployment.installs import Drivers, Install, Json, described, settings_of
from printers.driverless import Setup
from printers.models import AgentKey, Assignment, BuildState, EntraGroup, Printer, WebPnp
from printers.protocol import targets
from printers.protocol.targets import Index, Kind, Pc, entra_id_in

_FRESH_SECONDS = 0.5


class Rule(NamedTuple):
    """An assignment. Of two, the greater is the more specific, or else the older."""

    rank: tuple[int, ...]
    printer_id: int
    audience: str
    is_default: bool
    is_offer: bool
    only_by_name: bool = False  # The group has a SID, which counts where a PC reports SIDs.


@dataclass(frozen=True)
class Member:
    """An assigned printer."""

    revision: int
    name: str
    uuid: str
    allowed_networks: str
    is_built: bool
    described: dict[str, Json]  # By base URL.
    installs: dict[str, Install]  # By architecture.
    setup: Setup = field(default_factory=Setup)


@dataclass(frozen=True)
class Fleet:
    index: Index[Rule] = field(default_factory=lambda: Index([]))
    members: dict[int, Member] = field(default_factory=dict)
    keys: dict[str, AgentKey] = field(default_factory=dict)  # By token, the newest last.
    # The revision and the members of each Entra group, by its ID.
    entra_groups: dict[str, tuple[int, frozenset[str]]] = field(default_factory=dict)

    def rules_for(self, pc: Pc) -> list[Rule]:
        """Return the assignments of the PC itself, without those of its `users`."""
        # In a look-up, staff may also name an Entra group among the groups.
        named = self.entra_groups.keys() & pc.groups if self.entra_groups else ()
        of_entra = [*self._entra_groups_of([pc.entra_device_id]), *named]
        return [*_by_sid(self.index.of(pc), pc.groups), *self.index.of_entra_groups(of_entra)]

    def rules_for_user(self, sid: str, groups: tuple[str, ...]) -> list[Rule]:
        of_entra = self._entra_groups_of([entra_id_in(sid), sid.casefold()])
        return [
            *_by_sid(self.index.of_groups(groups), groups),
            *self.index.of_entra_groups(of_entra),
        ]

    def _entra_groups_of(self, ids: list[str]) -> list[str]:
        return [
            key for key, (_, members) in self.entra_groups.items() if not members.isdisjoint(ids)
        ]


def _by_sid(rules: Iterable[Rule], groups: tuple[str, ...]) -> Iterator[Rule]:
    """Drop a match by name alone if SIDs were reported. Another group may have taken the name."""
    for rule in rules:
        if not rule.only_by_name:
            yield rule
        elif not any(each[:9].upper() == "S-1-5-21-" for each in groups):
            yield rule._replace(only_by_name=False)


class Copy:
    def __init__(self) -> None:
        self.fleet = Fleet()
        self._stamps: list[object] = [None] * 4
        self._members = RevisionCache[int, Member]()
        self._entra_groups = RevisionCache[str, tuple[int, frozenset[str]]]()
        self._restricted: set[int] = set()
        self._read_at = -_FRESH_SECONDS
        self._lock = threading.Lock()

    @property
    def is_fresh(self) -> bool:
        return time.monotonic() - self._read_at < _FRESH_SECONDS

    def refresh(self) -> Fleet:
        with self._lock:
            if not self.is_fresh:
                self._read()
                self._read_at = time.monotonic()
            return self.fleet

    def _read(self) -> None:
        usable = AgentKey.objects.filter(is_revoked=False)
        stamps: list[object] = [
            fingerprint_of(Assignment.objects.all()),
            fingerprint_of(Printer.objects.all()),
            list(usable.values_list("token", flat=True)),
            fingerprint_of(EntraGroup.objects.all()),
        ]
        if stamps == self._stamps:
            return
        old = self.fleet
        # The index first: a printer that is missing from the members has then been deleted.
        defaults = Assignment.objects.filter(is_default=True)
        restricted = set(
            defaults.exclude(printer__allowed_networks="").values_list("pk", flat=True)
        )
        is_same = (stamps[0], restricted) == (self._stamps[0], self._restricted)
        index = old.index if is_same else Index(_rules(restricted))
        keys = old.keys if stamps[2] == self._stamps[2] else {key.token: key for key in usable}
        assigned = Printer.objects.filter(pk__in=Assignment.objects.values("printer")).order_by()
        self._members.refresh(assigned, partial(_read_members, drivers=Drivers()))
        self._entra_groups.refresh(EntraGroup.objects.all(), _read_entra_groups)
        self.fleet = Fleet(index, self._members.values, keys, self._entra_groups.values)
        self._stamps = stamps
        self._restricted = restricted


def _read_entra_groups(ids: list[str]) -> dict[str, tuple[int, frozenset[str]]]:
    rows = EntraGroup.objects.filter(pk__in=ids).values_list("pk", "revision", "members")
    return {key: (revision, frozenset(members.split())) for key, revision, members in rows}


def _rules(restricted: set[int]) -> Iterator[tuple[Kind, str, Rule]]:
    """Yield every rule. `restricted` has the keys of the defaults that allow only some networks.

    Such a default ranks just above its target's open default, which serves the other networks.
    """
    open_defaults: dict[tuple[str, str], int] = {}
    for each in Assignment.objects.order_by("pk"):
        place, audience = each.pk, (each.kind, each.target_key)
        if each.pk in restricted:
            place = open_defaults.get(audience, place)
        elif each.is_default:
            open_defaults.setdefault(audience, place)
        specificity = targets.specificity(kind := Kind(each.kind), each.target)
        rank = *specificity, -place, each.pk in restricted, -each.pk
        rule = Rule(rank, each.printer_id, each.audience, each.is_default, each.is_offer)
        yield kind, each.target, rule._replace(only_by_name=bool(each.sid))
        if each.sid:
            yield kind, each.sid, rule


def _read_members(ids: list[int], drivers: Drivers) -> dict[int, Member]:
    printers = Printer.objects.filter(pk__in=ids).prefetch_related(
        Prefetch("registry_values", to_attr="listed_values"),
        Prefetch("packages", WebPnp.objects.live().order_by("pk"), to_attr="live_packages"),
        "profile",
    )
    members = {}
    for printer in printers:
        with skipping_bad_row(printer):
            members[printer.pk] = _member(printer, printer.live_packages, drivers)
        if printer.pk not in members:
            members[printer.pk] = _member_without_driver(printer)
    return members


def _member_without_driver(printer: Printer) -> Member:
    """Stand in for a printer whose row is not valid. If it left the plan, PCs would remove it."""
    plain = Printer(name=printer.name, uuid=printer.uuid, revision=printer.revision)
    plain.listed_values = []  # type: ignore[attr-defined]
    return replace(_member(plain, [], Drivers()), allowed_networks=printer.allowed_networks)


def _member(printer: Printer, packages: list[WebPnp], drivers: Drivers) -> Member:
    settings_file = settings_of(printer)
    return Member(
        revision=printer.revision,
        name=printer.name,
        uuid=str(printer.uuid),
        allowed_networks=printer.allowed_networks,
        is_built=printer.build_state == BuildState.READY,
        described={url: described(printer, url, settings_file) for url in settings.BASE_URLS},
        setup=Setup.of(printer) if printer.device_uri else Setup(),
        installs={
            package.architecture: install
            for package in packages
            if str(NEWEST_WINDOWS) in package.windows and (install := drivers.install_of(package))
        },
    )
