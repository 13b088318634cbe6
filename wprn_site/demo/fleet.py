"""The demo's further printers, with assignments, PCs and jobs. No real PC matches any of it."""

import json

from django.conf import settings

from drivers.models import Driver
from printers.agent import plans, reports
from printers.agent.check_in import CheckIn
from printers.agent.fleet import FleetCache
from printers.models import AgentKey, Assignment, Computer, Job, Printer, PrinterEvent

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
        plan, _ = plans.plan_for(fleet, asked, settings.BASE_URLS[0])
        version = {each["Id"]: each["Version"] for each in plan["Drivers"]}
        sent["Printers"] = [
            each | {"IsDone": number < 4, "Version": version.get(each.get("Driver"))}
            for each in plan["Printers"]
        ]
        planned = {each["Id"]: False for each in plan["Printers"]}
        known.append(
            reports.Report(CheckIn.read(json.dumps(sent).encode(), address), key.pk, planned)
        )
    reports.write(known)


def device_uri(port: int, path: str) -> str:
    return f"ipp://127.0.0.1:{port}{path}"
