"""Findings as labelled rows. The admin and inspect_driver both show these."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from drivers.formats.trust.outcome import outcome
from drivers.formats.windows import describe_versions

_CATALOG = {
    "matches": "matches the INF and its files",
    "repaired": "matches, once line ends are restored",
    "differs": "does not match",
    "unreadable": "cannot be read",
    "absent": "absent",
}


class Row(NamedTuple):
    label: str
    values: list[str]


class Section(NamedTuple):
    title: str
    rows: list[Row]


def report(findings: dict[str, Any]) -> Iterator[Section]:
    for inf in findings["infs"]:
        yield _section(
            inf["path"],
            {
                "Provider": [inf["provider"] or "not stated"],
                "Version": [inf["version"] or "not stated"],
                "Date": [inf["date"] or "not stated"],
                "Driver model": [inf["driver_model"]],
                "Catalog": [_CATALOG[inf["catalog"]]],
                "Signer": [inf["signer"]],
                "Time stamp": [(inf.get("signing", {}).get("time_stamp") or "")[:10]],
                "Signature": [outcome(inf)],
                "Line ends restored": list(inf["repaired"]),
                "Not in the catalog": inf["not_in_catalog"],
            },
        )
        for architecture, found in inf["architectures"].items():
            modules = [model["modules"] for model in found["all_models"].values()]
            yield _section(
                f"{inf['path']} on {architecture}",
                {
                    "Served to": [describe_versions(found["windows"])],
                    "Missing": found["missing"],
                    "Built for another processor": found["wrong_processor"],
                    "Models": list(found["all_models"]),
                    "Left out": list(found.get("dropped", ())),
                    "Render module": [each["render"] for each in modules],
                    "Configuration module": [each["configuration"] for each in modules],
                    "Data file": [each["data"] for each in modules],
                    "Dependent files": found["dependent_files"],
                    "Inside cabinets": found["in_cabinets"],
                    "Renamed": found["renames"],
                    "Shipped": found["files"],
                },
            )


def _section(title: str, rows: dict[str, list[str]]) -> Section:
    kept = {label: list(dict.fromkeys(filter(None, values))) for label, values in rows.items()}
    return Section(title, [Row(label, values) for label, values in kept.items() if values])
