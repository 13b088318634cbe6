"""Decides which printers a PC gets: as a plan for the agent, and as an explanation for staff."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from drivers.archives.windows import Architecture
from printers.agent.check_in import CheckIn
from printers.agent.fleet import NO_ADDRESS, Fleet, Member, Rule, fleet_for, placed_by_address
from printers.agent.installs import Install, Json
from printers.agent.lookup import LookedUp
from printers.models.computer import ClassReason, Computer
from printers.protocol import networks
from printers.protocol.names import alias_of, printer_path

_CLASS_DRIVER_GENERATION = 3  # The first agent generation that can use the IPP class driver.
_SEE_PRINTER_PAGE = "The printer's page in WPRN says why."
_KEPT = "The PC keeps it as it is."


class AssignedPrinter(NamedTuple):
    """A printer that a PC gets, with the assignments that give it."""

    member: Member
    rules: list[Rule]  # The most specific first.

    @property
    def is_offer(self) -> bool:
        return all(rule.is_offer for rule in self.rules)

    def class_reason(self, architecture: str, is_protected: bool = False) -> str:
        """Return why a PC cannot use the vendor's driver, or nothing if it can or soon will."""
        if not self.member.setup.has_driver:
            return ClassReason.DRIVERLESS
        if is_protected:
            return ClassReason.PROTECTED
        # During a rebuild, the drivers of the last build still count.
        is_settled = self.member.is_built or self.member.installs
        is_lacking = is_settled and architecture not in self.member.installs
        return ClassReason.PROCESSOR if is_lacking else ""

    def problem(
        self, architecture: str, is_protected: bool = False, generation: int = Computer.GENERATION
    ) -> str:
        """Return why a PC can use neither the vendor's driver nor the class driver, or ""."""
        reason = self.class_reason(architecture, is_protected)
        if not reason:
            if architecture in self.member.installs:
                return ""
            return f"The driver download is not ready yet. {_SEE_PRINTER_PAGE}"
        cause = {
            ClassReason.DRIVERLESS: "This printer has no vendor's driver.",
            ClassReason.PROTECTED: "This PC is in protected print mode, "
            "which blocks the vendor's driver.",
            ClassReason.PROCESSOR: f"The driver does not support {_processor(architecture)} PCs. "
            "Upload a driver package that does.",
        }[ClassReason(reason)]
        if not self.member.setup.serves("windows"):
            return f"{cause} Driverless printing is not available yet. {_SEE_PRINTER_PAGE}"
        if generation < _CLASS_DRIVER_GENERATION:
            return f"{cause} Deploy the current agent, which can add it as a driverless printer."
        return ""


def _processor(architecture: str) -> str:
    """Return Windows' name for an architecture. A PC may report one that is unknown."""
    try:
        return Architecture(architecture).label
    except ValueError:
        return architecture


class PlanLine(NamedTuple):
    """One printer of a plan, explained for staff."""

    name: str
    default: bool
    offered: bool
    why: str
    problem: str


def explain(found: LookedUp) -> tuple[list[PlanLine], list[str]]:
    """Return the PC's printers, and the names of assigned ones that do not allow its address."""
    pc = found.pc
    fleet = fleet_for(pc)
    own = fleet.rules_for(pc)
    by_user = {}
    for user in pc.users:
        account = user.groups[0] if user.groups else user.sid
        by_user[account] = fleet.rules_for_user(*user)
    rules = [*own, *chain(*by_user.values())]
    chosen = choices(fleet, rules, pc.address)
    # Each user has a default of their own. If no user is known, the PC's default is listed as "".
    defaults = {name: _default(own + each, chosen) for name, each in (by_user or {"": []}).items()}
    lines = [_explain_choice(each, defaults, found) for each in chosen.values()]
    barred = {rule.printer_id for rule in rules} & fleet.members.keys() - chosen.keys()
    if found.is_behind_proxy:
        # As in `plan_for`, the PC keeps what it has of the printers that depend on its address.
        kept = placed_by_address().filter(installations__computer=found.reported)
        names = dict(kept.exclude(pk__in=chosen).values_list("pk", "name"))
        lines += [PlanLine(name, False, False, _KEPT, NO_ADDRESS) for name in names.values()]
        barred -= names.keys()
    return sorted(lines), sorted(fleet.members[pk].name for pk in barred)


def _explain_choice(
    choice: AssignedPrinter, defaults: dict[str, Rule | None], found: LookedUp
) -> PlanLine:
    """Explain one printer. `defaults` holds the rule that gives each user's default printer."""
    audiences = [rule.audience for rule in choice.rules if rule.is_offer == choice.is_offer]
    if choice.is_offer:
        sentences = [f"Optional for {' and for '.join(audiences)}."]
    else:
        sentences = [f"Assigned to {' and to '.join(audiences)}."]
    is_default = False
    for rule in choice.rules:
        if users := [name for name, default in defaults.items() if default == rule]:
            is_default = True
            whose = f", and so for {' and '.join(users)}" if any(users) else ""
            sentences.append(f"It is the default for {rule.audience}{whose}.")
    problem = choice.problem(found.architecture, found.is_protected, found.generation)
    reason = choice.class_reason(found.architecture, found.is_protected)
    if reason and not problem:
        sentences.append(f"It gets the IPP class driver, because {ClassReason(reason).label}.")
    return PlanLine(choice.member.name, is_default, choice.is_offer, " ".join(sentences), problem)


def choices(fleet: Fleet, rules: Iterable[Rule], address: str) -> dict[int, AssignedPrinter]:
    """Group the rules by printer, and leave out the printers that do not allow the address."""
    found: dict[int, AssignedPrinter] = {}
    for rule in sorted(set(rules), reverse=True):
        member = fleet.members.get(rule.printer_id)
        if member and networks.allows(member.allowed_networks, address):
            found.setdefault(rule.printer_id, AssignedPrinter(member, [])).rules.append(rule)
    return found


def _default(rules: Iterable[Rule], chosen: dict[int, AssignedPrinter]) -> Rule | None:
    return max((r for r in rules if r.is_default and r.printer_id in chosen), default=None)


def plan_for(fleet: Fleet, asked: CheckIn, base_url: str) -> Json:
    """Return the plan that answers a check-in.

    Printers are installed for the whole PC, so the PC gets those of all its users. Only the
    default printer is chosen for each user.
    """
    own = fleet.rules_for(asked.pc)
    by_user = {user.sid: fleet.rules_for_user(user.sid, user.groups) for user in asked.users}
    chosen = choices(fleet, chain(own, *by_user.values()), asked.pc.address)
    # Windows keeps one version of a model. If a trial gives this PC two, the later upload wins.
    installs = (each.member.installs.get(asked.architecture) for each in chosen.values())
    oldest_first = sorted(filter(None, installs), key=lambda each: each.upload_id)
    newest = {each.model.lower(): each for each in oldest_first}
    drivers: dict[str, Json] = {}
    printers = [_plan_entry(each, asked, base_url, newest, drivers) for each in chosen.values()]
    if not asked.pc.address:
        # The agent removes a printer that its plan lacks, but keeps one that has a problem. The PC
        # may be outside the printer's networks, so the entry tells nothing about the printer.
        in_doubt = (fleet.by_address & asked.printers.keys()) - {each["Id"] for each in printers}
        printers += [{"Id": uuid, "Name": uuid, "Problem": NO_ADDRESS} for uuid in sorted(in_doubt)]
    defaults = ((sid, _default(own + rules, chosen)) for sid, rules in by_user.items())
    return {
        "Printers": printers,
        "Drivers": list(drivers.values()),
        "Defaults": [
            {"Sid": sid, "Printer": chosen[rule.printer_id].member.uuid}
            for sid, rule in defaults
            if rule
        ],
    }


def _plan_entry(
    choice: AssignedPrinter,
    asked: CheckIn,
    base_url: str,
    newest: dict[str, Install],
    drivers: dict[str, Json],
) -> Json:
    """Return one printer's entry for the plan, and add the printer's driver to `drivers`."""
    member = choice.member
    described = member.described[base_url]
    printer = described | {"IsOffer": choice.is_offer}
    if problem := choice.problem(asked.architecture, asked.is_protected, asked.generation):
        # The printer stays in the plan, so that a PC that already has it does not remove it.
        return printer | {"Problem": problem}
    if reason := choice.class_reason(asked.architecture, asked.is_protected):
        url = base_url + printer_path(alias_of(member.uuid))
        # No settings are sent, as the class driver reads the printer's defaults over IPP.
        return printer | {"IppUrl": url, "ClassReason": reason, "Driver": "", "Settings": ""}
    own = member.installs[asked.architecture]
    install = newest[own.model.lower()]
    files = f"/agent/{member.uuid}"
    # A driver can be downloaded only through a printer that uses it.
    if install.driver["Id"] == own.driver["Id"]:
        publisher = install.driver["Publisher"] if install.driver["IsTrusted"] else ""
        download = {"Url": f"{files}/{install.driver['Id']}.cab", "Publisher": publisher}
        drivers[install.driver["Id"]] = install.driver | download
    return printer | {
        "Model": install.model,
        "Driver": install.driver["Id"],
        "SettingsUrl": f"{files}/{described['Settings']}.bin",
    }
