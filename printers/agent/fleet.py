"""Caches the assignments and their printers in each process, so that a check-in needs no query."""

import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from django.conf import settings
from django.db.models import Prefetch, Q, QuerySet

from drivers.archives.windows import NEWEST_WINDOWS
from printers.agent.installs import DriverCache, Install, Json, described, settings_of
from printers.driverless.setup import Setup
from printers.models import AgentKey, Assignment, BuildState, EntraGroup, Printer, WebPnp
from printers.models.printer_queryset import with_profiles
from printers.protocol.windows import targets
from printers.protocol.windows.targets import Index, Kind, Pc, entra_id_in
from printers.runtime.loops import skipping_bad_row
from printers.runtime.revision_cache import RevisionCache, fingerprint_of

_FRESH_SECONDS = 0.5
NO_ADDRESS = (
    "A proxy hides this PC's address, so printers that depend on its network are neither added nor "
    "removed. List the proxy in WPRN_TRUSTED_PROXIES, or let the PC reach the server directly."
)


class Rule(NamedTuple):
    """An assignment. The more specific of two rules compares greater; in a tie, the older does."""

    rank: tuple[int, ...]
    printer_id: int
    audience: str
    is_default: bool
    is_offer: bool
    # This rule matches by name a group whose SID is known. See `_prefer_sids`.
    only_by_name: bool = False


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
    """A snapshot of everything that is needed to answer a check-in."""

    index: Index[Rule] = field(default_factory=lambda: Index([]))
    members: dict[int, Member] = field(default_factory=dict)  # By the printer's primary key.
    keys: dict[str, AgentKey] = field(default_factory=dict)  # By token, the newest last.
    # The revision and the members of each Entra group, by its ID.
    entra_groups: dict[str, tuple[int, frozenset[str]]] = field(default_factory=dict)
    # The UUIDs of the printers that a PC gets or lacks because of its address.
    by_address: frozenset[str] = frozenset()

    def rules_for(self, pc: Pc) -> list[Rule]:
        """Return the assignments of the PC itself, without those of its `users`."""
        # When staff preview a PC's printers, `pc.groups` may also hold Entra groups' IDs.
        named = self.entra_groups.keys() & pc.groups if self.entra_groups else ()
        of_entra = [*self._entra_groups_of([pc.entra_device_id]), *named]
        return [*_prefer_sids(self.index.of(pc), pc.groups), *self.index.of_entra_groups(of_entra)]

    def rules_for_user(self, sid: str, groups: tuple[str, ...]) -> list[Rule]:
        of_entra = self._entra_groups_of([entra_id_in(sid), sid.casefold()])
        return [
            *_prefer_sids(self.index.of_groups(groups), groups),
            *self.index.of_entra_groups(of_entra),
        ]

    def _entra_groups_of(self, ids: list[str]) -> list[str]:
        return [
            key for key, (_, members) in self.entra_groups.items() if not members.isdisjoint(ids)
        ]


def _prefer_sids(rules: Iterable[Rule], groups: tuple[str, ...]) -> Iterator[Rule]:
    """Drop a match by name alone if SIDs were reported. Another group may have taken the name."""
    for rule in rules:
        if not rule.only_by_name:
            yield rule
        elif not any(each[:9].upper() == "S-1-5-21-" for each in groups):
            yield rule._replace(only_by_name=False)


class _Fingerprints(NamedTuple):
    """Values that change whenever the rows of their tables do."""

    assignments: object = None
    printers: object = None
    keys: object = None
    entra_groups: object = None


class FleetCache:
    """Holds the current `Fleet`, and looks for changes in the database at most twice a second."""

    def __init__(self) -> None:
        self.fleet = Fleet()
        self._fingerprints = _Fingerprints()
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
        fingerprints = _Fingerprints(
            assignments=fingerprint_of(Assignment.objects.all()),
            printers=fingerprint_of(Printer.objects.all()),
            keys=list(usable.values_list("token", flat=True)),
            entra_groups=fingerprint_of(EntraGroup.objects.all()),
        )
        if fingerprints == self._fingerprints:
            return
        # Read the rules before the printers. A printer that a rule names but the members lack has
        # then been deleted or unassigned in between, and is rightly left out of plans.
        restricted = _restricted_defaults()
        index = self.fleet.index
        assignments_changed = fingerprints.assignments != self._fingerprints.assignments
        if assignments_changed or restricted != self._restricted:
            index = Index(_rules(restricted))
        keys = self.fleet.keys
        if fingerprints.keys != self._fingerprints.keys:
            keys = {key.token: key for key in usable}
        assigned = Printer.objects.filter(pk__in=Assignment.objects.values("printer")).order_by()
        self._members.refresh(assigned, partial(_read_members, drivers=DriverCache()))
        self._entra_groups.refresh(EntraGroup.objects.all(), _read_entra_groups)
        by_address = frozenset(map(str, placed_by_address().values_list("uuid", flat=True)))
        self.fleet = Fleet(index, self._members.values, keys, self._entra_groups.values, by_address)
        self._fingerprints = fingerprints
        self._restricted = restricted


def placed_by_address() -> QuerySet[Printer]:
    """Return the assigned printers that a PC gets or lacks because of its address."""
    deciding = Assignment.objects.filter(Q(kind=Kind.NETWORK) | ~Q(printer__allowed_networks=""))
    return Printer.objects.filter(pk__in=deciding.values("printer")).order_by()


def fleet_for(pc: Pc) -> Fleet:
    """Read every assignment, but only the printers of this PC and its users."""
    groups = _read_entra_groups(list(EntraGroup.objects.values_list("pk", flat=True)))
    # A group that staff have entered counts even before its members are read.
    groups = {each: (0, frozenset[str]()) for each in pc.groups if entra_id_in(each)} | groups
    fleet = Fleet(Index(_rules(_restricted_defaults())), entra_groups=groups)
    rules = chain(fleet.rules_for(pc), *(fleet.rules_for_user(*user) for user in pc.users))
    return replace(fleet, members=_read_members([rule.printer_id for rule in rules], DriverCache()))


def _restricted_defaults() -> set[int]:
    defaults = Assignment.objects.filter(is_default=True)
    return set(defaults.exclude(printer__allowed_networks="").values_list("pk", flat=True))


def _read_entra_groups(ids: list[str]) -> dict[str, tuple[int, frozenset[str]]]:
    rows = EntraGroup.objects.filter(pk__in=ids).values_list("pk", "revision", "members")
    return {key: (revision, frozenset(members.split())) for key, revision, members in rows}


def _rules(restricted: set[int]) -> Iterator[tuple[Kind, str, Rule]]:
    """Yield every rule, with the kind and the target under which to index it.

    `restricted` holds the primary keys of the defaults whose printers have allowed networks. Such
    a default ranks just above its target's unrestricted default, which covers the other networks.
    """
    unrestricted_defaults: dict[tuple[str, str], int] = {}
    for each in Assignment.objects.order_by("pk"):
        place = each.pk
        audience = (each.kind, each.target_key)
        if each.pk in restricted:
            place = unrestricted_defaults.get(audience, place)
        elif each.is_default:
            unrestricted_defaults.setdefault(audience, place)
        kind = Kind(each.kind)
        specificity = targets.specificity(kind, each.target)
        rank = *specificity, -place, each.pk in restricted, -each.pk
        rule = Rule(rank, each.printer_id, each.audience, each.is_default, each.is_offer)
        yield kind, each.target, rule._replace(only_by_name=bool(each.sid))
        if each.sid:
            yield kind, each.sid, rule


def _read_members(ids: list[int], drivers: DriverCache) -> dict[int, Member]:
    printers = Printer.objects.filter(pk__in=ids).prefetch_related(
        Prefetch("registry_values", to_attr="listed_values"),
        Prefetch("packages", WebPnp.objects.live().order_by("pk"), to_attr="live_packages"),
    )
    members = {}
    for printer in with_profiles(printers):
        with skipping_bad_row(printer):
            members[printer.pk] = _member(printer, printer.live_packages, drivers)
        if printer.pk not in members:
            members[printer.pk] = _member_without_driver(printer)
    return members


def _member_without_driver(printer: Printer) -> Member:
    """Return a placeholder for a printer with an invalid row, so that PCs do not remove it."""
    plain = Printer(name=printer.name, uuid=printer.uuid, revision=printer.revision)
    plain.listed_values = []  # type: ignore[attr-defined]
    return replace(_member(plain, [], DriverCache()), allowed_networks=printer.allowed_networks)


def _member(printer: Printer, packages: list[WebPnp], drivers: DriverCache) -> Member:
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
