"""What analysis finds. As JSON, it is stored with each upload and printed by inspect_driver."""

from dataclasses import asdict, dataclass, field
from enum import IntEnum, StrEnum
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


class Signature(StrEnum):
    """From best to worst. Windows refuses all but the first two."""

    MICROSOFT = "microsoft"
    PUBLISHER = "publisher"
    EXPIRED = "expired"
    UNTRUSTED = "untrusted"
    UNSIGNED = "unsigned"
    INVALID = "invalid"

    @property
    def rank(self) -> int:
        return list(Signature).index(self)


class Fit(IntEnum):
    """What a driver's DLLs say of an architecture that its INF claims."""

    FOREIGN = 0  # It cannot run any. They hold only resources, or it would not be served at all.
    UNKNOWN = 1
    NATIVE = 2


@dataclass
class SignatureFindings:
    verdict: Signature = Signature.UNSIGNED
    publisher: str = ""
    certificate: str = ""  # The signer's, as DER in Base64.
    time_stamp: str | None = None
    valid_until: str | None = None  # None if a time stamp keeps it good.


@dataclass
class ModelFindings:
    windows: list[str]
    modules: Modules
    device_ids: list[str] = field(default_factory=list)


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
    fit: Fit = Fit.UNKNOWN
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
    hashes: dict[str, str] = field(
        default_factory=dict
    )  # The start of each shipped file's SHA-256.
    whole_folder_fault: str = ""  # Why Ship whole folder could not be built.


@dataclass
class Findings:
    infs: list[InfFindings]
    warnings: list[str]
    code_page: str = ""
    # A build must unpack an original as its analysis did. Before format 3, none was opened.
    opens_installers: bool = True

    def as_json(self) -> dict[str, Any]:
        return asdict(self)
