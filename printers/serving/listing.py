"""Chooses the printers that a kind of client can use without a driver."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from django.db.models import prefetch_related_objects

from printers.driverless.setup import Setup
from printers.models import Printer
from printers.protocol.errors import FormatError
from printers.protocol.names import name_key, search_score
from printers.runtime.loops import skipping_bad_row

_IN_A_ROW = 2  # With a lower score, "Floor 2" would include "Floor 4, room 2".


class Listed(NamedTuple):
    printer: Printer
    setup: Setup


def usable(printers: Iterable[Printer], *systems: str) -> list[Listed]:
    """Return the printers that one of these operating systems can use without a driver."""
    listed = []
    printers = list(printers)
    prefetch_related_objects(printers, "profile")
    for printer in printers:
        with skipping_bad_row(printer):
            setup = Setup.of(printer)
            if any(map(setup.serves, systems)):
                listed.append(Listed(printer, setup))
    return listed


def chosen_printers(names: Collection[str] = (), location: str = "") -> list[Printer]:
    """Return the printers for a list that anyone may read.

    These are the named printers and those at the location, or all if neither is given. A printer
    with allowed networks is included only if it is named.
    """
    printers = {each.name_key: each for each in Printer.objects.select_related("driver")}
    if unknown := [name for name in names if name_key(name) not in printers]:
        raise FormatError(f'There is no printer "{unknown[0]}".')
    named = set(map(name_key, names))

    def is_included(printer: Printer) -> bool:
        is_there = search_score(location, printer.location) == _IN_A_ROW if location else not named
        return is_there and not printer.allowed_networks

    return [each for key, each in printers.items() if key in named or is_included(each)]
