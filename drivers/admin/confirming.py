"""The page that says what a publication or a rollback will change, before it does."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from drivers.comparison import compare
from drivers.formats.windows import Architecture
from drivers.models import Driver, DriverPackage, Publication
from drivers.stack import Change, Switch

_SHOWN, _COMPARED = 100, 5


class Row(NamedTuple):
    """The drivers that change alike, and their printers."""

    switches: list[tuple[str, Switch]]
    drivers: list[str]
    printers: list[str]


def describe(changes: Iterable[Change]) -> dict[str, Any]:
    names, printers = {}, defaultdict(list)
    in_use = Driver.objects.filter(printers__isnull=False).order_by("printers__name_key")
    for pk, name, printer in in_use.values_list("pk", "name", "printers__name"):
        names[pk] = name
        printers[pk].append(printer)
    alike, undone = defaultdict(list), set()
    arriving: set[DriverPackage] = set()
    replacements: set[tuple[DriverPackage, DriverPackage]] = set()
    for change in changes:
        alike[change.switches].append(change.driver_id)
        arriving |= change.arriving
        replacements |= change.replacements
        undone.add(change.undoes or 0)
    rows = [
        Row(
            [(Architecture(each.architecture).label, each) for each in sorted(switches, key=str)],
            [names[pk] for pk in drivers if pk in names],
            [name for pk in drivers for name in printers[pk]],
        )
        for switches, drivers in alike.items()
    ]
    others = DriverPackage.objects.exclude(pk__in=[each.pk for each in arriving])
    trying = others.filter(trials__isnull=False).values_list(
        "trials__driver", "trials__printer__name"
    )
    changed = {pk for drivers in alike.values() for pk in drivers}
    return {
        "on_trial": sorted({name for driver, name in trying if driver in changed}),
        "rows": sorted(rows, key=lambda row: -len(row.printers))[:_SHOWN],
        "shown": _SHOWN,
        "driver_count": sum(map(len, alike.values())),
        "printer_count": sum(len(row.printers) for row in rows),
        "arriving": sorted(arriving, key=str),
        "comparisons": [compare(*pair) for pair in sorted(replacements, key=str)[:_COMPARED]],
        "undone": Publication.objects.filter(pk__in=undone),
    }
