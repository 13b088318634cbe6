"""Parses the agent's check-in. A PC can send anything, so every text and list is cut to a limit."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped
from printers.protocol.windows.targets import Pc, entra_id_in

LARGEST = 1024**2  # In bytes.
_MAX_GROUPS = 1000
_MAX_USERS = 50
_MAX_PRINTERS = 1000


class User(NamedTuple):
    sid: str
    groups: tuple[str, ...]  # The account itself comes first.
    error: str


class Reported(NamedTuple):
    """What a PC reports about one printer. The fields are those of `Installation`."""

    is_done: bool = False
    build: str = ""
    driver_version: str = ""
    error: str = ""
    defaults_by: str = ""
    note: str = ""
    class_reason: str = ""


class Check(NamedTuple):
    """The result of check.ps1."""

    day: str
    has_passed: bool
    lines: list[str]


@dataclass(frozen=True)
class CheckIn:
    pc: Pc
    domain: str
    architecture: str
    agent_version: str
    trouble: str  # The error of a run that failed today or yesterday. It may be solved by now.
    problem: str  # What failed in the latest run, apart from any one printer.
    users: tuple[User, ...]
    printers: dict[str, Reported]  # By UUID.
    generation: int = 1
    check: Check | None = None
    is_protected: bool = False  # Windows is in protected print mode.

    @classmethod
    def read(cls, body: bytes, address: str) -> Self:
        """Parse the body of a check-in that came from `address`, or raise FormatError."""
        try:
            sent = json.loads(body)
        except (ValueError, RecursionError):
            sent = None
        if not isinstance(sent, dict) or not (name := _text(sent, "Name", 63).strip()):
            raise FormatError("A check-in is a JSON object with the computer's Name.")
        return cls(
            pc=Pc(
                name,
                # A proxy's address says nothing of the PC's network.
                "" if sent.get("IsByProxy") is True else clipped(address, 64),
                _text(sent, "Dn", 1000),
                _groups(sent),
                entra_id_in(_text(sent, "EntraDeviceId", 40)),
            ),
            domain=_text(sent, "Domain", 255),
            architecture=_text(sent, "Architecture", 10).lower(),
            agent_version=_text(sent, "Agent", 32),
            trouble=_text(sent, "Trouble", 500),
            problem=_text(sent, "Problem", 500),
            users=tuple(
                User(_text(each, "Sid", 200), _groups(each), _text(each, "Error", 500))
                for each in _items(sent, "Users", dict, _MAX_USERS)
            ),
            printers={
                _text(each, "Id", 36): Reported(
                    each.get("IsDone") is True,
                    _text(each, "Driver", 64),
                    _text(each, "Version", 64),
                    _text(each, "Error", 700),
                    _text(each, "DefaultsBy", 5),
                    _text(each, "Note", 200),
                    _text(each, "ClassReason", 10),
                )
                for each in _items(sent, "Printers", dict, _MAX_PRINTERS)
            },
            generation=int(sent["Generation"]) if sent.get("Generation") in range(1000) else 1,
            check=_check(sent.get("Check")),
            is_protected=sent.get("IsProtected") is True,
        )

    @property
    def is_entra_only(self) -> bool:
        """Return whether the PC is in Entra ID and in no Active Directory domain."""
        has_entra_user = any(entra_id_in(each.sid) for each in self.users)
        return not self.pc.dn and (bool(self.pc.entra_device_id) or has_entra_user)

    @property
    def name_key(self) -> str:
        return f"{self.pc.name}.{self.domain}".casefold()


def _check(sent: object) -> Check | None:
    if not isinstance(sent, dict) or not isinstance(report := sent.get("Report"), str):
        return None
    lines = [clipped(line, 500) for line in report.splitlines()[:40]]
    return Check(_text(sent, "Day", 10), sent.get("HasPassed") is True, lines)


def _text(sent: dict[str, Any], name: str, size: int) -> str:
    value = sent.get(name)
    return clipped(value, size) if isinstance(value, str) else ""


def _items(sent: dict[str, Any], name: str, kind: type, limit: int) -> list[Any]:
    value = sent.get(name)
    if not isinstance(value, list):
        return []
    return [each for each in value[:limit] if isinstance(each, kind)]


def _groups(sent: dict[str, Any]) -> tuple[str, ...]:
    """Return the name and the SID of each group, as an assignment may use either."""
    groups = []
    for entry in _items(sent, "Groups", str, _MAX_GROUPS):
        sid, _, name = clipped(entry, 500).partition("=")
        groups += [name, sid]
    return tuple(filter(None, groups))
