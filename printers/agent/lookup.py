"""Builds a `Pc` from what staff enter to preview its printers, and warns of likely mistakes."""

import difflib
from dataclasses import dataclass, field, replace

from django.core.exceptions import ValidationError
from django.db.models import Q

from printers.agent.fleet import NO_ADDRESS, placed_by_address
from printers.models import Assignment, Computer
from printers.people import entra_syncing
from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped
from printers.protocol.windows import targets
from printers.protocol.windows.targets import Kind, Pc


@dataclass
class LookedUp:
    pc: Pc
    architecture: str = "amd64"
    reported: Computer | None = None  # Set if `pc` comes from this computer's last check-in.
    warnings: list[str] = field(default_factory=list)
    is_protected: bool = False
    generation: int = Computer.GENERATION

    @property
    def is_behind_proxy(self) -> bool:
        return bool(self.reported) and not self.pc.address


def look_up(
    typed: Pc,
    domain: str | None = None,
    may_use_reports: bool = True,
    architecture: str = "",
    is_protected: bool = False,
) -> LookedUp:
    """Return the PC that `typed` describes, or raise ValidationError.

    If only a name is given, the rest comes from that PC's last check-in. Otherwise only what was
    typed counts, apart from the PC's processor, print mode and agent.
    """
    name = clipped(typed.name, 320).strip().removesuffix("$").rpartition("\\")[2]
    known = _computers_named(name, domain) if may_use_reports else []
    if typed.address or typed.dn or typed.groups:
        found = _from_typed(replace(typed, name=name), known)
    else:
        found = _from_last_check_in(name, known, may_use_reports)
    if known:
        found.architecture = known[0].architecture or found.architecture
        found.is_protected, found.generation = known[0].is_protected, known[0].agent_generation
    found.architecture = architecture or found.architecture
    found.is_protected |= is_protected
    if found.is_behind_proxy and placed_by_address().exists():
        found.warnings.append(NO_ADDRESS)
    found.warnings += [
        f"The Entra group {group} may have other members than WPRN knows. {trouble}"
        for group, trouble in entra_syncing.troubled_groups()
    ]
    return found


def _from_typed(typed: Pc, known: list[Computer]) -> LookedUp:
    warnings = []
    if known:
        warnings.append(
            f"This uses only what you entered. To use what {known[0]} has reported, "
            "enter its name and nothing else."
        )
    _check_dn(typed.dn, warnings)
    groups = tuple(_full_group_name(each, warnings) for each in typed.groups)
    return LookedUp(replace(typed, groups=groups), warnings=warnings)


def _computers_named(name: str, domain: str | None) -> list[Computer]:
    """Return the computers with this short or full name, the most recently seen first."""
    short, _, suffix = name.partition(".")
    known = Computer.objects.filter(name__iexact=short).order_by("-seen_at")
    if domain is not None or suffix:
        known = known.filter(domain__iexact=suffix.removesuffix(".") or clipped(domain or "", 255))
    return list(known)


def _from_last_check_in(name: str, known: list[Computer], may_use_reports: bool) -> LookedUp:
    if known:
        last = known[0]
        others = ", ".join(each.name_key for each in known[1:6])
        found = LookedUp(last.as_pc(), reported=last)
        if others:
            found.warnings.append(f"This is {last.name_key}. Other PCs of this name: {others}.")
        if last.memberships.get("is_cut"):
            found.warnings.append(
                f"{last} has more groups than WPRN stores, so it may get more printers than these."
            )
        return found
    cause = "Your account lacks the permission to view computers."
    if may_use_reports:
        names = Computer.objects.values_list("name_key", flat=True)
        short = {each.partition(".")[0]: each.removesuffix(".") for each in names}
        near = difflib.get_close_matches(name.casefold().partition(".")[0], short, 3)
        hint = f" Did you mean {' or '.join(short[each] for each in near)}?" if near else ""
        cause = f'No PC named "{name}" has checked in.{hint}'
    advice = (
        "So printers that are assigned by network, group or organizational unit are left out. "
        "To include them, enter the PC's address, groups and distinguished name."
    )
    return LookedUp(Pc(name), warnings=[f"{cause} {advice}"])


def _check_dn(dn: str, warnings: list[str]) -> None:
    """Refuse a malformed distinguished name, and warn if its organizational unit is unknown."""
    if not dn:
        return
    try:
        key = targets.key_of(Kind.OU, targets.tidied(Kind.OU, dn))
    except FormatError:
        advice = "Enter the whole distinguished name, like CN=PC-1,OU=Sales,DC=example,DC=org."
        raise ValidationError({"dn": advice}) from None
    ou = key.partition(",")[2] if key.startswith("cn=") else key
    assigned = Assignment.objects.filter(kind=Kind.OU).values_list("target_key", flat=True)
    reported = Computer.objects.exclude(dn="").values_list("dn", flat=True)
    if ou not in assigned and not any(
        targets.key_of(Kind.OU, each).endswith(ou) for each in reported
    ):
        warnings.append(f"No assignment names {ou}, and no PC has reported it. Check its spelling.")


def _full_group_name(group: str, warnings: list[str]) -> str:
    """Return the group as PCs report it. A bare name is completed from the assignments."""
    assigned = Assignment.objects.filter(Q(kind=Kind.GROUP) | Q(kind=Kind.ENTRA))
    rows = list(assigned.only("kind", "target", "sid", "target_name"))
    wanted = group.casefold()
    for each in rows:
        if wanted in (each.target.casefold(), each.sid.casefold()):
            return each.target if each.kind == Kind.ENTRA else group
    matches = {
        each.target.casefold(): each
        for each in rows
        if wanted in (each.target_name.casefold(), each.target.casefold().rpartition("\\")[2])
    }
    if len(matches) > 1:
        options = " or ".join(
            f"{each.target} ({each.audience})" if each.target_name else each.target
            for each in matches.values()
        )
        raise ValidationError({"groups": f'"{group}" may be {options}. Enter one.'})
    if not matches:
        warnings.append(f'No assignment names the group "{group}". Check its spelling and domain.')
        return group
    (match,) = matches.values()
    if match.kind == Kind.GROUP:
        warnings.append(f'"{group}" is taken to be {match.target}.')
    return match.target
