"""The demo's further printers, with made-up assignments, PCs, jobs, events and usage."""

import json
import random
from datetime import timedelta

from django.conf import settings
from django.utils import timezone

from drivers.models import Driver
from printers.agent import plans, reports
from printers.agent.check_in import CheckIn
from printers.agent.fleet import FleetCache
from printers.models import AgentKey, Assignment, Computer, Job, Printer, PrinterEvent, Usage
from printers.models.usage import CountedBy
from printers.usage import recording

_USERS = [f"{team} (made up)" for team in ("sales", "accounts", "front desk", "workshop")]
_EVENTS = [(50, "stopped", "Out of paper."), (49, "ready", ""), (20, "off", ""), (9, "ready", "")]
_JOBS_A_DAY = 6


def add_history(printers: list[Printer]) -> None:
    now = timezone.now()
    today = timezone.localdate()
    chance = random.Random(1)
    PrinterEvent.objects.bulk_create(
        PrinterEvent(
            printer=printer,
            at=now - timedelta(hours=hours),
            state=state,
            detail=f"{detail} (Made up for the demo.)".strip(),
        )
        for printer in printers
        for hours, state, detail in _EVENTS
    )
    rows: list[Usage] = []
    for days in range(1, 365):
        for _ in range(chance.randrange(2 * _JOBS_A_DAY)):
            printer = chance.choice(printers[:-1])  # The last printer stays unused.
            pages = chance.choice([1, 1, 2, 4, 12, 30, None])
            row = Usage(
                job=-1 - len(rows),  # No real job has such a number.
                day=today - timedelta(days=days),
                user=chance.choice(_USERS),
                printer_key=printer.pk,
                printer=printer.name,
                location=printer.location,
                outcome="printed",
                pages=pages,
                color_pages=pages if pages is None or "colour" in printer.name else 0,
                counted_by=CountedBy.DEVICE if pages else "",
            )
            rows.append(row)
    recording.add_rows(rows)


# `connect_devices` finds the demo's printers by this stored text, so it must not change.
COMMENT = "Demo: a make-believe device, which prints nothing."
# For each printer: its location, its device's path, and its assignment's kind and target.
_PRINTERS = {
    "Demo reception": ("Demo building, floor 1", "/mono", "computer", "WPRN-DEMO-*"),
    "Demo post room": ("Demo building, floor 1", "/jammed", "network", "192.0.2.0/24"),
    "Demo colour": ("Demo building, floor 2", "/colour", "group", r"WPRN-DEMO\Sales"),
    "Demo workshop": (
        "Demo building, floor 12",
        "/mono",
        "ou",
        "OU=Workshop,DC=wprn-demo,DC=invalid",
    ),
}


def add_printers(driver: Driver) -> None:
    for name, (location, path, kind, target) in _PRINTERS.items():
        printer = Printer.objects.create(
            name=name,
            driver=driver,
            location=location,
            comment=COMMENT,
            device_uri=device_uri(9, path),
        )
        Assignment.objects.create(
            printer=printer, kind=kind, target=target, is_default=kind != "network"
        )
        for size in (48_000, 1_300_000):
            job = {"user": "demo", "address": "192.0.2.11", "stage": Job.Stage.PRINTED}
            Job.objects.create(printer=printer, size=size, **job)


def connect_devices(port: int) -> None:
    """Point the demo's printers at the simulated devices, whose port changes at each start."""
    paths = {name: path for name, (_, path, _, _) in _PRINTERS.items()}
    for name, path in (paths | {"demo": "/mono"}).items():
        own = Printer.objects.named(name).filter(
            comment=COMMENT, device_uri__startswith="ipp://127.0.0.1:"
        )
        own.update(device_uri=device_uri(port, path))
        # The device is the same, so the events that say "No status" are removed.
        PrinterEvent.objects.filter(printer__in=own, state="unknown").delete()


def add_computers() -> None:
    """Add four PCs by checking them in. The last one is still installing its printers."""
    fleet = FleetCache().refresh()
    key = AgentKey.current()
    known = []
    for number in range(1, 5):
        sent: dict[str, object] = {"Name": f"WPRN-DEMO-{number}", "Architecture": "amd64"}
        sent["Generation"] = Computer.GENERATION
        sent["Domain"] = "wprn-demo.invalid"
        sent["Groups"] = [r"=WPRN-DEMO\Sales"] if number % 2 else []
        address = f"192.0.2.{10 + number}"
        asked = CheckIn.read(json.dumps(sent).encode(), address)
        plan = plans.plan_for(fleet, asked, settings.BASE_URLS[0])
        version = {each["Id"]: each["Version"] for each in plan["Drivers"]}
        sent["Printers"] = [
            each | {"IsDone": number < 4, "Version": version.get(each.get("Driver"))}
            for each in plan["Printers"]
        ]
        asked = CheckIn.read(json.dumps(sent).encode(), address)
        known.append(reports.PcReport.of(asked, plan, key.pk))
    reports.write(known)


def device_uri(port: int, path: str) -> str:
    return f"ipp://127.0.0.1:{port}{path}"
