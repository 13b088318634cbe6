"""Puts a driver package's state and signatures into words, for its pages."""

import base64
import io
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from django.http import FileResponse, Http404
from django.utils.text import slugify

from drivers import stack
from drivers.models import DriverPackage
from drivers.readiness import Level
from drivers.signing.outcome import Signature, outcome
from drivers.stack import VersionState
from drivers.wording import join_with_and


class Signing(NamedTuple):
    """The INFs of one package that share a certificate and a verdict on their signature."""

    infs: list[str]
    outcome: str
    # The index of the first of these INFs if PCs must trust its publisher, and otherwise None.
    certificate: int | None


def signings_of(package: DriverPackage) -> list[Signing]:
    """Group a package's INFs by their signature."""
    infs = package.findings["infs"]
    alike = defaultdict(list)
    for number, inf in enumerate(infs):
        alike[outcome(inf), inf.get("signing", {}).get("certificate")].append(number)
    return [
        Signing(
            [infs[number]["path"] for number in numbers],
            verdict,
            numbers[0] if infs[numbers[0]].get("signature") == Signature.PUBLISHER else None,
        )
        for (verdict, _), numbers in alike.items()
    ]


def certificate(package: DriverPackage, number: int) -> FileResponse:
    """Return, as a .cer file, the publisher's certificate of the INF at index `number`."""
    if number not in (each.certificate for each in signings_of(package)):
        raise Http404
    signing = package.findings["infs"][number]["signing"]
    return FileResponse(
        io.BytesIO(base64.b64decode(signing["certificate"])),
        as_attachment=True,
        filename=f"{slugify(signing['publisher'])[:80] or 'publisher'}.cer",
        content_type="application/pkix-cert",
    )


_MAX_NAMED = 3  # More models than this are counted instead of named.
_IMPORTANT_STATES = (VersionState.LIVE, VersionState.WAITING, VersionState.ROLLED_BACK)
_STATE_LABELS = {
    VersionState.LIVE: "In use",
    VersionState.WAITING: "Waiting for approval",
    VersionState.ROLLED_BACK: "Publishing undone",
    VersionState.REPLACED: "Replaced by another version",
    VersionState.UNPUBLISHED: "Not published",
    VersionState.NOT_SERVED: "Cannot be installed",
}


def main_states(states: Collection[VersionState]) -> list[VersionState]:
    """Return which of the states of a package's versions are worth showing for the package."""
    ordered = [state for state in VersionState if state in states]
    important = [state for state in ordered if state in _IMPORTANT_STATES]
    return important or ordered[:1] or [VersionState.NOT_SERVED]


def publishing_states(package: DriverPackage, level_in_use: Level) -> list[tuple[Level, str]]:
    """Return lines such as "In use for 5 models", each with the level that gives its colour.

    "In use" gets `level_in_use`, so that a package which Windows refuses does not look good.
    """
    models = defaultdict(set)
    for version, state in stack.states(stack.drivers_of([package])):
        if version.package_id == package.pk:
            models[state].add(version.model_name)
    if package.is_rejected and VersionState.LIVE in models:
        return [(Level.WARNING, "Rejected, but printers still get it")]
    if package.is_rejected:
        return [(Level.NEUTRAL, "Rejected")]
    levels = {
        VersionState.LIVE: level_in_use,
        VersionState.WAITING: Level.WARNING,
        VersionState.NOT_SERVED: Level.BAD,
    }
    lines = []
    for state in main_states(models):
        text = _STATE_LABELS[state]
        if len(models) > 1:
            text += f" for {_name_or_count(models[state])}"
        lines.append((levels.get(state, Level.NEUTRAL), text))
    return lines


def _name_or_count(models: set[str]) -> str:
    return f"{len(models)} models" if len(models) > _MAX_NAMED else join_with_and(sorted(models))


def go_back(rollbacks: Iterable[stack.DriverChange]) -> str:
    """Return the label of the button that makes these rollbacks, or "" if there are none."""
    numbers = {number for change in rollbacks for number in change.arriving_numbers}
    if not numbers:
        return ""
    if len(numbers) > 1:
        return "Go back to the previous versions"
    (number,) = numbers
    return f"Go back to version {number}" if number else "Go back to the previous version"
