"""The results of analysing a driver package, which the screens call checks.

They are stored as JSON with each upload, and `wprn inspect_driver --json` prints them.
"""

from dataclasses import asdict, dataclass, field
from enum import IntEnum, StrEnum
from typing import Any

from drivers.archives.windows import Architecture
from drivers.inf.printer_inf import Modules
from drivers.signing.catalog import LineEnds
from drivers.signing.outcome import Signature, SignatureFindings


class CatalogState(StrEnum):
    """How an INF and its files compare with their catalog, from best to worst."""

    MATCHES = "matches"
    REPAIRED = "repaired"
    DIFFERS = "differs"
    UNREADABLE = "unreadable"
    ABSENT = "absent"


class DllFit(IntEnum):
    """How well a driver's DLLs suit a processor that its INF lists."""

    # The processor can run none of the DLLs. PCs get such a driver only if the DLLs hold nothing
    # but resources.
    FOREIGN = 0
    UNKNOWN = 1
    NATIVE = 2


@dataclass
class ModelFindings:
    windows: list[str]
    modules: Modules
    device_ids: list[str] = field(default_factory=list)


@dataclass
class ArchitectureFindings:
    """What one INF offers to one processor. Paths are relative to the INF's folder."""

    models: list[str] = field(default_factory=list)  # As offered to the newest Windows.
    all_models: dict[str, ModelFindings] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    dependent_files: list[str] = field(default_factory=list)
    in_cabinets: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    wrong_processor: list[str] = field(default_factory=list)
    renames: list[str] = field(default_factory=list)
    windows: list[str] = field(default_factory=list)  # The Windows versions that get the driver.
    # The Windows versions that get the driver only with "Use despite missing files".
    windows_missing_files: list[str] = field(default_factory=list)
    fit: DllFit = DllFit.UNKNOWN
    dropped: dict[str, str] = field(default_factory=dict)  # Why each of these models is left out.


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
    signature: Signature = Signature.UNSIGNED
    signing: SignatureFindings = field(default_factory=SignatureFindings)
    # The start of the SHA-256 of each file that goes into a driver download.
    hashes: dict[str, str] = field(default_factory=dict)
    whole_folder_fault: str = ""  # Why "Include the whole folder" cannot be used, if it cannot.


@dataclass
class Findings:
    infs: list[InfFindings]
    warnings: list[str]
    code_page: str = ""
    # A build must unpack the uploaded file in the same way as its analysis did. Before data format
    # 3, analysis did not open installers.
    opens_installers: bool = True
    # The encodings that were detected, as `Encodings.known`. Early uploads have none stored.
    encodings: dict[str, str] | None = None

    def as_json(self) -> dict[str, Any]:
        return asdict(self)
