"""Runs inside a site: fills it as a year of use would, and names a path for each of its routes."""

import json
import re
from datetime import timedelta
from itertools import product

from django.apps import apps
from django.conf import settings
from django.db import transaction
from django.urls import get_resolver, reverse
from django.utils import timezone

from printers import models, status
from printers.agent import plans, reports
from printers.agent.check_in import CheckIn
from printers.agent.fleet import FleetCache
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.devmode import DevMode
from printers.usage import recording

# For each printer.
PCS, PRINTED_JOBS, USAGE_ROWS = 2, 3, 20


@transaction.atomic
def fill():
    """Add devices' states, jobs, usage, assignments and PCs. Print a PC's key and check-in."""
    now, printers = timezone.now(), list(models.Printer.objects.order_by("pk"))
    models.DeviceStatus.objects.bulk_create(
        models.DeviceStatus(
            printer=printer,
            state="ready" if at % 20 else "stopped",
            reasons=[] if at % 20 else ["media-jam-error"],
            supplies=[
                [f"{name} toner", at % 100] for name in ("Black", "Cyan", "Magenta", "Yellow")
            ],
            checked_at=now,
        )
        for at, printer in enumerate(printers)
    )
    status.note_changes(models.Printer.objects.all())
    models.Job.objects.bulk_create(
        models.Job(printer=printer, user=f"user{at}", stage="printed", size=100_000, pages=2)
        for at, (_, printer) in enumerate(product(range(PRINTED_JOBS), printers))
    )
    for turn in range(USAGE_ROWS):
        recording.add_rows(
            [
                models.Usage(
                    job=1_000_000 + turn * len(printers) + at,
                    day=now.date() - timedelta(days=(turn * 17 + at) % 330),
                    user=f"user{(at + turn) % len(printers)}",
                    printer_key=printer.pk,
                    printer=printer.name,
                    location=printer.location,
                    outcome="printed",
                    pages=turn + 1,
                    color_pages=0,
                )
                for at, printer in enumerate(printers)
            ]
        )
    for at, printer in enumerate(printers):
        printer.assignments.create(kind="computer", target=f"R{at}-*")
    models.RegistryValue.objects.bulk_create(
        [models.RegistryValue(printer=printers[0], name="Duplexer", type=1, value="yes")]
    )
    defaults = BinFile(DevMode.plain()).encode()
    models.SettingsProfile.objects.create(
        name="Plain", driver=printers[0].driver, bin_file=defaults
    )
    key, fleet, known = models.AgentKey.current(), FleetCache().refresh(), []
    for number, room in product(range(PCS), range(len(printers))):
        sent = {"Name": f"R{room}-{number}", "Architecture": "amd64"}
        plan = plans.plan_for(fleet, _check_in(sent), settings.BASE_URLS[0])
        sent["Printers"] = [each | {"IsDone": True} for each in plan["Printers"]]
        known.append(reports.PcReport.of(_check_in(sent), plan, key.pk))
    reports.write(known)
    print(json.dumps([key.token, sent]))


def _check_in(sent):
    return CheckIn.read(json.dumps(sent).encode(), "127.0.0.1")


def routes(patterns=None, prefix="", namespace=""):
    """Yield each route as `resolve` spells it, with its pattern and its name."""
    for each in get_resolver().url_patterns if patterns is None else patterns:
        route = prefix + (str(each.pattern).removeprefix("^") if prefix else str(each.pattern))
        if hasattr(each, "url_patterns"):
            inner = f"{namespace}{each.namespace}:" if each.namespace else namespace
            yield from routes(each.url_patterns, route, inner)
        else:
            yield route, each, each.name and namespace + each.name


def print_paths():
    """Print a path for each named route. It is null if there is no sample for a part of it."""
    paths = {}
    for route, pattern, name in routes():
        samples = {"name": "p1", "kind": "url", "app_label": "printers", "number": 0}
        samples |= dict.fromkeys(["pk", "id", "object_id"], _first_key(route, pattern))
        parts = {part: samples.get(part) for part in pattern.pattern.regex.groupindex}
        if name:
            paths[name] = None if None in parts.values() else reverse(name, kwargs=parts)
    print(json.dumps(paths))


def _first_key(route, pattern):
    if view := getattr(pattern.callback, "cls", None):
        rows = getattr(view, "queryset", None)
    elif found := re.match(r"admin/(\w+)/(\w+)/.*<", route):
        rows = apps.get_model(*found.groups()).objects
    else:
        rows = None
    return None if rows is None else rows.values_list("pk", flat=True).order_by("pk").first()
