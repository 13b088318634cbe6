"""Finds the stored drivers that fit a device. It names none sooner than a wrong one."""

import itertools
import re
from enum import StrEnum
from typing import NamedTuple

from django.db.models import Q

from drivers.models import Driver, DriverVersion
from printers.devices.probing import Found
from printers.models import Printer
from printers.protocol import names

_MOST_FITS = 20
# What follows a model in a driver's name and says only which language it speaks, or its version.
_NOISE = re.compile(
    r"series|printer|driver|class|pcl[0-9]?[a-z]?|xl|ps[0-9]?|postscript[0-9]?|xps|gdi|kx|kpdl"
    r"|ufr|ii|lt|v[34]|[356][ce]?"
)


class Reason(StrEnum):
    """The surest first."""

    HARDWARE_ID = "hardware ID"
    COMPATIBLE_ID = "compatible ID"
    NAME = "model name"


class Fit(NamedTuple):
    driver: Driver
    reason: Reason


def fits_for(found: Found) -> list[Fit]:
    named = _by_name(found)
    candidates = {
        Reason.HARDWARE_ID: _by_id([found.device_id.hardware_id]),
        Reason.COMPATIBLE_ID: _by_id(found.device_id.compatible_ids),
        Reason.NAME: named,
    }
    fits: dict[Driver, Fit] = {}
    for reason, drivers in candidates.items():
        for driver in sorted(drivers, key=lambda each: (each not in named, len(each.name))):
            # A compatible ID in a driver for one model says nothing of another model.
            if reason != Reason.COMPATIBLE_ID or driver in named or not _names_a_model(driver):
                fits.setdefault(driver, Fit(driver, reason))
    return list(fits.values())[:_MOST_FITS]


def exact_fit(found: Found, fits: list[Fit]) -> Driver | None:
    """The one driver for this very model, if there is no second as good."""
    by_id = [fit.driver for fit in fits if fit.reason == Reason.HARDWARE_ID]
    names = {"".join(_words(name)) for name in (found.model, found.device_id.name)}
    same = [d for d in by_id or [f.driver for f in fits] if "".join(_words(d.name)) in names]
    if by_id and any(
        f.driver not in by_id and _words(f.driver.name) == _words(found.model) for f in fits
    ):
        return same[0] if len(same) == 1 else None  # Its ID and its name point to two drivers.
    return next((each[0] for each in (by_id, same) if len(each) == 1), None)


def _by_id(ids: list[str]) -> list[Driver]:
    lookups = [Q(device_ids__contains=DriverVersion.joined([each])) for each in ids[:16] if each]
    if not lookups:
        return []
    versions = DriverVersion.objects.filter(Q(*lookups, _connector=Q.OR))
    return list(Driver.objects.filter(pk__in=versions.values("driver")))


def _by_name(found: Found) -> list[Driver]:
    makers = {word for name in found.other_names for word in _words(name)[:1]}
    models = filter(None, [found.model, found.device_id.model])
    names = [found.model, found.device_id.name, *(f"{a} {b}" for b in models for a in makers)]
    # A name with no number, such as "Laser Printer", is no model's.
    keys = {key for name in names if re.search("[0-9]", key := _model_key(name))}
    matching = [pk for pk, n in Driver.objects.values_list("pk", "name") if _model_key(n) in keys]
    return list(Driver.objects.filter(pk__in=matching))


def _names_a_model(driver: Driver) -> bool:
    return bool(re.search("[0-9]{3}", re.sub(r"\(.*|\bv[0-9.]+", "", driver.name.lower())))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+\+?", name.lower())


def _model_key(name: str) -> str:
    words = _words(name.partition("(")[0])
    while words and _NOISE.fullmatch(words[-1]):
        words.pop()
    return "".join(words)


def name_for(found: Found) -> str:
    """Suggest a name that no printer has yet, from the device's location and model."""
    wanted = " - ".join(filter(None, [found.location[:40].strip(), found.model[:60].strip()]))
    base = names.made_valid(wanted.encode()[:120].decode(errors="ignore")) or "Printer"
    numbered = (f"{base} {number}" for number in itertools.count(2))
    return next(
        n for n in itertools.chain([base], numbered) if not Printer.objects.named(n).exists()
    )
