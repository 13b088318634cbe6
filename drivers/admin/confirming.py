"""Works out what publishing or going back would change, for the page that confirms it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from django.db.models import F

from drivers.archives.windows import Architecture
from drivers.comparison import compare
from drivers.models import Driver, DriverPackage, DriverVersion, Publication
from drivers.stack import Change, Switch

_MOST_ROWS = 100
_MOST_COMPARISONS = 5


class DriverGroup(NamedTuple):
    """Drivers that all go between the same versions, and the printers that use them."""

    switches: list[tuple[str, Switch]]
    drivers: list[str]
    printers: list[str]


def describe(changes: Iterable[Change]) -> dict[str, Any]:
    """Return the template context that describes these changes."""
    changes = list(changes)
    arriving = {upload for change in changes for upload in change.arriving}
    is_rollback = any(change.undoes for change in changes)
    trying = _tried_architectures(set() if is_rollback else arriving)
    names = {}
    printers = defaultdict(list)
    in_use = Driver.objects.filter(printers__isnull=False).order_by("printers__name_key")
    for pk, name, printer in in_use.values_list("pk", "name", "printers__name"):
        names[pk] = name
        printers[pk].append(printer)
    alike = defaultdict(list)
    undone = set()
    replacements: set[tuple[DriverPackage, DriverPackage]] = set()
    for change in changes:
        alike[change.switches].append(change.driver_id)
        replacements |= change.replacements
        undone.add(change.undoes or 0)
    rows = [
        DriverGroup(
            [(Architecture(each.architecture).label, each) for each in sorted(switches, key=str)],
            [names[pk] for pk in drivers if pk in names],
            [
                name
                for pk in drivers
                for name in printers[pk]
                if any(each.architecture not in trying.get((pk, name), ()) for each in switches)
            ],
        )
        for switches, drivers in alike.items()
    ]
    changed = {pk for drivers in alike.values() for pk in drivers}
    downgrades = {each for change in changes if not change.undoes for each in change.downgrades}
    return {
        "on_trial": sorted({name for driver, name in trying if driver in changed}),
        "rows": sorted(rows, key=lambda row: -len(row.printers))[:_MOST_ROWS],
        "shown": _MOST_ROWS,
        "driver_count": sum(map(len, alike.values())),
        "printer_count": sum(len(row.printers) for row in rows),
        "downgrades": sorted(downgrades, key=str)[:10],
        "arriving": sorted(arriving, key=str),
        "comparisons": [
            compare(*pair) for pair in sorted(replacements, key=str)[:_MOST_COMPARISONS]
        ],
        "undone": Publication.objects.filter(pk__in=undone),
    }


def _tried_architectures(arriving: set[DriverPackage]) -> dict[tuple[int, str], set[str]]:
    """Return the architectures on which each printer keeps its trial, by driver and printer name.

    Publishing the driver package on trial, or a later one, ends a trial. Going back ends none.
    """
    newest = max((upload.pk for upload in arriving), default=0)
    tried = DriverVersion.objects.filter(
        package__gt=newest,
        package__trials__driver=F("driver"),
        package__trials__printer__driver=F("driver"),
    )
    found = defaultdict(set)
    for driver_id, printer, architecture in tried.values_list(
        "driver", "package__trials__printer__name", "architecture"
    ):
        found[driver_id, printer].add(architecture)
    return dict(found)
