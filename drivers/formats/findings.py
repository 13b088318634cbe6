"""What analysis finds. As JSON, it is stored with each upload and printed by inspect_driver."""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

from drivers.formats.printer_inf import Modules
from drivers.formats.signatures import LineEnds
from drivers.formats.windows import Architecture


class CatalogState(StrEnum):
    """From best to worst."""

    MATCHES = "matches"
    REPAIRED = "repaired"
    DIFFERS = "differs"
    UNREADABLE = "unreadable"
    ABSENT = "absent"


@dataclass
class ModelFindings:
    windows: list[str]
    modules: Modules


@dataclass
class ArchitectureFindings:
    """Paths are relative to the INF."""

    models: list[str] = field(default_factory=list)  # As offered to the newest Windows.
    all_models: dict[str, ModelFindings] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    dependent_files: list[str] = field(default_factory=list)
    in_cabinets: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    wrong_processor: list[str] = field(default_factory=list)
    renames: list[str] = field(default_factory=list)
    windows: list[str] = field(default_factory=list)  # The versions served.
    windows_missing_files: list[str] = field(default_factory=list)  # Served only on override.


@dataclass
class InfFindings:
    path: str
    provider: str
    version: str
    date: str | None
    driver_model: str
    catalog: CatalogState = CatalogState.ABSENT
    inf_in_catalog: CatalogState = CatalogState.ABSENT
    signer: str = ""
    not_in_catalog: list[str] = field(default_factory=list)
    repaired: dict[str, LineEnds] = field(default_factory=dict)
    architectures: dict[Architecture, ArchitectureFindings] = field(default_factory=dict)


@dataclass
class Findings:
    infs: list[InfFindings]
    warnings: list[str]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)
