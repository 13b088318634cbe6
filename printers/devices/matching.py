"""Finds the stored drivers that fit a device. Finding none is better than finding a wrong one."""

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
# Words that follow the model in a driver's name, and only give its language, kind or version.
_NOISE = re.compile(
    r"series|printer|driver|class|pcl[0-9]?[a-z]?|xl|ps[0-9]?|postscript[0-9]?|xps|gdi|kx|kpdl"
    r"|ufr|ii|lt|v[34]|[356][ce]?"
)


class Reason(StrEnum):
    """Why a driver fits a device. The most reliable reason comes first."""

    HARDWARE_ID = "hardware ID"
    COMPATIBLE_ID = "compatible ID"
    NAME = "model name"


class Fit(NamedTuple):
    driver: Driver
    reason: Reason


def fits_for(found: Found) -> list[Fit]:
    """Return the drivers that fit a probed device, the best first."""
    named = _by_name(found)
    candidates = {
        Reason.HARDWARE_ID: _by_id([found.device_id.hardware_id]),
        Reason.COMPATIBLE_ID: _by_id(found.device_id.compatible_ids),
        Reason.NAME: named,
    }
    fits: dict[Driver, Fit] = {}
    for reason, drivers in candidates.items():
        for driver in sorted(drivers, key=lambda each: (each not in named, len(each.name))):
            # A driver for one specific model may share a compatible ID with other models, and yet
            # not fit them.
            if reason != Reason.COMPATIBLE_ID or driver in named or not _names_a_model(driver):
                fits.setdefault(driver, Fit(driver, reason))
    return list(fits.values())[:_MOST_FITS]


def exact_fit(found: Found, fits: list[Fit]) -> Driver | None:
    """Return the driver for exactly this model, or None if there is none or several are as good."""
    by_id = [fit.driver for fit in fits if fit.reason == Reason.HARDWARE_ID]
    names = {"".join(_words(name)) for name in (found.model, found.device_id.name)}
    candidates = by_id or [fit.driver for fit in fits]
    same_name = [driver for driver in candidates if "".join(_words(driver.name)) in names]
    name_points_elsewhere = any(
        fit.driver not in by_id and _words(fit.driver.name) == _words(found.model) for fit in fits
    )
    if len(by_id) == 1 and not name_points_elsewhere:
        return by_id[0]
    return same_name[0] if len(same_name) == 1 else None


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
    # A name with no number, such as "Laser Printer", identifies no model.
    keys = {key for key in map(_model_key, names) if re.search("[0-9]", key)}
    matching = [pk for pk, n in Driver.objects.values_list("pk", "name") if _model_key(n) in keys]
    return list(Driver.objects.filter(pk__in=matching))


def _names_a_model(driver: Driver) -> bool:
    """Return whether the driver's name has a model number, unlike a universal driver's."""
    return bool(re.search("[0-9]{3}", re.sub(r"\(.*|\bv[0-9.]+", "", driver.name.lower())))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+\+?", name.lower())


def _model_key(name: str) -> str:
    """Return the make and model in a name, in a form that can be compared."""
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
