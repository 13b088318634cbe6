"""What a PC gets, and why."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from printers import networks
from printers.deployment._lookup import look_up
from printers.deployment.check_in import CheckIn
from printers.deployment.fleet import Copy, Fleet, Member, Rule
from printers.deployment.installs import Install, Json
from printers.models.computer import ClassReason, Computer
from printers.protocol.names import alias_of, printer_path
from printers.protocol.targets import Pc

_KNOWS_CLASS_DRIVER = 3  # The first generation of the agent that does.


class Choice(NamedTuple):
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
        if not (reason := self.class_reason(architecture, is_protected)):
            is_there = architecture in self.member.installs
            return (
                ""
                if is_there
                else "Its driver is not built yet. The printer's page in WPRN says why."
            )
        cause = {
            ClassReason.DRIVERLESS: "It has no vendor's driver.",
            ClassReason.PROTECTED: "This PC is in protected print mode, which refuses its driver.",
            ClassReason.PROCESSOR: f"Its driver does not serve {architecture} PCs. "
            "Upload a package that does.",
        }[ClassReason(reason)]
        if not self.member.setup.serves("windows"):
            return f"{cause} It cannot print without one yet. The printer's page in WPRN says why."
        if generation < _KNOWS_CLASS_DRIVER:
            return f"{cause} The current agent can add it without one, so deploy that."
        return ""


class Line(NamedTuple):
    """One printer of a plan, for people."""

    name: str
    default: bool
    offered: bool
    why: str
    problem: str


def as_last_reported(name: str, domain: str | None = None) -> tuple[Pc, str] | None:
    """A PC that has checked in, and its architecture."""
    found = look_up(Pc(name), domain)
    return (found.pc, found.reported.architecture) if found.reported else None


def explain(pc: Pc, architecture: str = "amd64") -> tuple[list[Line], list[str]]:
    """The PC's printers, and the names of assigned ones that do not allow its address."""
    fleet = Copy().refresh()
    own, by_user = fleet.rules_for(pc), {}
    for user in pc.users:
        by_user[user.groups[0] if user.groups else user.sid] = fleet.rules_for_user(*user)
    rules = [*own, *chain(*by_user.values())]
    chosen, lines = choices(fleet, rules, pc.address), []
    # Each user has a default of their own. With no user known, it is the PC's.
    defaults = {name: _default(own + each, chosen) for name, each in (by_user or {"": []}).items()}
    for choice in chosen.values():
        audiences = " and to ".join(
            rule.audience for rule in choice.rules if rule.is_offer == choice.is_offer
        )
        why = f"{'Offered' if choice.is_offer else 'Assigned'} to {audiences}."
        is_default = False
        for rule in choice.rules:
            if users := [name for name, default in defaults.items() if default == rule]:
                whose = f", and so of {' and '.join(users)}" if any(users) else ""
                why, is_default = f"{why} It is the default for {rule.audience}{whose}.", True
        problem = choice.problem(architecture)
        if not problem and (reason := choice.class_reason(architecture)):
            why = f"{why} It gets the IPP class driver, because {ClassReason(reason).label}."
        lines.append(Line(choice.member.name, is_default, choice.is_offer, why, problem))
    barred = {rule.printer_id for rule in rules} & fleet.members.keys() - chosen.keys()
    return sorted(lines), sorted(fleet.members[pk].name for pk in barred)


def choices(fleet: Fleet, rules: Iterable[Rule], address: str) -> dict[int, Choice]:
    found: dict[int, Choice] = {}
    for rule in sorted(set(rules), reverse=True):
        member = fleet.members.get(rule.printer_id)
        if member and networks.allows(member.allowed_networks, address):
            found.setdefault(rule.printer_id, Choice(member, [])).rules.append(rule)
    return found


def _default(rules: Iterable[Rule], chosen: dict[int, Choice]) -> Rule | None:
    return max((r for r in rules if r.is_default and r.printer_id in chosen), default=None)


def plan_for(fleet: Fleet, asked: CheckIn, base_url: str) -> tuple[Json, list[Choice]]:
    """Printers belong to the PC, so it gets those of all its users. Each user has a default."""
    # A proxy's address says nothing of the PC's network.
    own = fleet.rules_for(replace(asked.pc, address="") if asked.is_by_proxy else asked.pc)
    by_user = {user.sid: fleet.rules_for_user(user.sid, user.groups) for user in asked.users}
    chosen = choices(fleet, chain(own, *by_user.values()), asked.pc.address)
    # Windows has one version of a model. Should a trial make for two, the later upload counts.
    installs = (each.member.installs.get(asked.architecture) for each in chosen.values())
    newest = {i.model.lower(): i for i in sorted(filter(None, installs), key=lambda i: i.upload_id)}
    drivers: dict[str, Json] = {}
    printers = [_printer(each, asked, base_url, newest, drivers) for each in chosen.values()]
    defaults = ((sid, _default(own + rules, chosen)) for sid, rules in by_user.items())
    plan = {
        "Printers": printers,
        "Drivers": list(drivers.values()),
        "Defaults": [
            {"Sid": sid, "Printer": chosen[rule.printer_id].member.uuid}
            for sid, rule in defaults
            if rule
        ],
    }
    return plan, list(chosen.values())


def _printer(
    choice: Choice,
    asked: CheckIn,
    base_url: str,
    newest: dict[str, Install],
    drivers: dict[str, Json],
) -> Json:
    """Adds its driver to `drivers`."""
    member, described = choice.member, choice.member.described[base_url]
    printer = described | {"IsOffer": choice.is_offer}
    if problem := choice.problem(asked.architecture, asked.is_protected, asked.generation):
        return printer | {"Problem": problem}  # It stays in the plan, so that a PC keeps it.
    if reason := choice.class_reason(asked.architecture, asked.is_protected):
        url = base_url + printer_path(alias_of(member.uuid))
        # The queue's defaults reach the class driver by IPP.
        return printer | {"IppUrl": url, "ClassReason": reason, "Driver": "", "Settings": ""}
    own = member.installs[asked.architecture]
    install, files = newest[own.model.lower()], f"/agent/{member.uuid}"
    if install.driver["Id"] == own.driver["Id"]:
        publisher = install.driver["Publisher"] if install.driver["IsTrusted"] else ""
        place = {"Url": f"{files}/{install.driver['Id']}.cab", "Publisher": publisher}
        drivers[install.driver["Id"]] = install.driver | place
    return printer | {
        "Model": install.model,
        "Driver": install.driver["Id"],
        "SettingsUrl": f"{files}/{described['Settings']}.bin",
    }
