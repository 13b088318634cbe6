"""Turns stored findings into labelled rows, for the admin and for `wprn inspect_driver`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from drivers.archives.windows import Architecture, describe_versions
from drivers.inf.inf_warnings import with_processor_label
from drivers.signing.outcome import outcome

_CATALOG = {
    "matches": "matches the INF and its files",
    "repaired": "matches, after WPRN restored line endings",
    "differs": "does not match",
    "unreadable": "cannot be read",
    "absent": "missing",
}
_DRIVER_TYPES = {"v3": "Type 3", "v4": "Type 4"}


class Fact(NamedTuple):
    label: str
    values: list[str]


class Section(NamedTuple):
    title: str
    rows: list[Fact]


def report(findings: dict[str, Any]) -> Iterator[Section]:
    for inf in findings["infs"]:
        yield _section(
            inf["path"],
            {
                "Provider": [inf["provider"] or "not stated"],
                "Version": [inf["version"] or "not stated"],
                "Date": [inf["date"] or "not stated"],
                "Driver type": [_DRIVER_TYPES[inf["driver_model"]]],
                "Catalog": [_CATALOG[inf["catalog"]]],
                "Signer": [inf["signer"]],
                "Time stamp": [(inf.get("signing", {}).get("time_stamp") or "")[:10]],
                "Signature": [outcome(inf)],
                "Line endings restored": list(inf["repaired"]),
                "Not in the catalog": inf["not_in_catalog"],
            },
        )
        for architecture, found in inf["architectures"].items():
            modules = [model["modules"] for model in found["all_models"].values()]
            wrong_processor = [with_processor_label(each) for each in found["wrong_processor"]]
            yield _section(
                f"{inf['path']} on {Architecture(architecture).short_label}",
                {
                    "Works on": [describe_versions(found["windows"])],
                    "Missing": found["missing"],
                    "DLLs for another processor": wrong_processor,
                    "Models": list(found["all_models"]),
                    "Models left out": list(found.get("dropped", ())),
                    "Driver file": [each["render"] for each in modules],
                    "Config file": [each["configuration"] for each in modules],
                    "Data file": [each["data"] for each in modules],
                    "Dependent files": found["dependent_files"],
                    "Files inside .cab files": found["in_cabinets"],
                    "Renamed files": found["renames"],
                    "Files that PCs get": found["files"],
                },
            )


def _section(title: str, rows: dict[str, list[str]]) -> Section:
    """Return a section without repeated values, and without the rows that have no value."""
    kept = {label: list(dict.fromkeys(filter(None, values))) for label, values in rows.items()}
    return Section(title, [Fact(label, values) for label, values in kept.items() if values])
