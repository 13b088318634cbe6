"""Reads what an INF says about printers: its models, their modules and the files to copy.

A decoration is a suffix of a section's name, such as NTamd64.10.0, which says whom it is for.
"""

import datetime
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from drivers.archives import limits
from drivers.archives.errors import PackageError
from drivers.archives.tree import PackageFile, Tree
from drivers.archives.windows import NEWEST_WINDOWS, Architecture, WindowsVersion
from drivers.inf.syntax import Inf

_DECORATION = re.compile(r"nt(x86|amd64|ia64|arm64|arm)?((?:\.[0-9a-fx]{0,10}){0,5})")
_WORKSTATION, _DOMAIN_CONTROLLER, _SERVER = 1, 2, 3
_WINDOWS_2000 = WindowsVersion(5, 0)
_NEWEST_BUILD = 2**40


@dataclass(frozen=True)
class Decoration:
    """A parsed suffix: NT[architecture][.major[.minor[.product type[.suite mask[.build]]]]]"""

    suffix: str
    architecture: Architecture | None
    version: WindowsVersion
    product_type: int
    suite_mask: int
    build: int

    @classmethod
    def parse(cls, suffix: str) -> "Decoration | None":
        found = _DECORATION.fullmatch(suffix.lower())
        if not found:
            return None
        parts = [*found[2].split(".")[1:], *[""] * 5][:5]
        try:
            major, minor, product_type, suite_mask, build = map(_number, parts)
        except ValueError:
            return None
        architecture = Architecture(found[1]) if found[1] else None
        version = WindowsVersion(major, minor)
        return cls(suffix, architecture, version, product_type, suite_mask, build)


def _number(part: str) -> int:
    return int(part or "0", 16 if part.startswith("0x") else 10)


def newest_section(
    base: str, decorations: list[Decoration], architecture: Architecture, version: WindowsVersion
) -> str | None:
    """Return the section that the latest desktop build of this Windows version reads."""
    usable = _usable(decorations, architecture, version)
    return _section(base, usable, architecture, version, _WORKSTATION, _NEWEST_BUILD)


def possible_sections(
    base: str, decorations: list[Decoration], architecture: Architecture, version: WindowsVersion
) -> list[str]:
    """Return every section that some PC with this Windows version reads.

    A driver request names neither the PC's build nor its edition, so all have to be allowed for.
    """
    usable = _usable(decorations, architecture, version)
    sections = [
        _section(base, usable, architecture, version, product_type, 0)
        for product_type in (_WORKSTATION, _SERVER, _DOMAIN_CONTROLLER)
    ]
    sections += [
        f"{base}.{each.suffix}"
        for each in usable
        if each.suite_mask or (each.build and each.version == version)
    ]
    return [section for section in dict.fromkeys(sections) if section]


def _usable(
    decorations: list[Decoration], architecture: Architecture, version: WindowsVersion
) -> list[Decoration]:
    if version == _WINDOWS_2000:  # Windows 2000 ignores decorations.
        return []
    return [
        each
        for each in decorations
        if (each.architecture or Architecture.X86) == architecture and each.version <= version
    ]


def _section(
    base: str,
    usable: list[Decoration],
    architecture: Architecture,
    version: WindowsVersion,
    product_type: int,
    build: int,
) -> str | None:
    """Return the section whose decoration fits best. Only x86 falls back to the plain section."""
    applying = [
        each
        for each in usable
        if each.product_type in (0, product_type)
        and not each.suite_mask
        and (each.version < version or each.build <= build)
    ]
    if not applying:
        return base if architecture == Architecture.X86 else None
    best = max(
        applying,
        key=lambda each: (each.version, each.build, each.product_type, bool(each.architecture)),
    )
    return f"{base}.{best.suffix}"


def read_inf(file: PackageFile, tree: Tree) -> Inf:
    if file.size > limits.INF_BYTES:
        raise PackageError(
            f"{file.path} is larger than the limit of {limits.INF_BYTES // limits.MIB} MiB "
            "for an INF. Remove it from the driver package, or get an intact one from the vendor."
        )
    return Inf(tree.encodings.decode(file.location.read_bytes(), tree.code_page), file.path)


def printer_infs(tree: Tree) -> Iterator[tuple[PackageFile, Inf]]:
    for file in tree:
        if file.path.lower().endswith(".inf"):
            inf = read_inf(file, tree)
            if is_printer_inf(inf):
                yield file, inf


_PRINTER_CLASS_GUID = "{4d36e979-e325-11ce-bfc1-08002be10318}"
_GUID = re.compile(r"\{[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\}", re.IGNORECASE)
_FLAG = re.compile(r"0x[0-9a-f]+|\d+", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})\s*[-/.]\s*(\d{1,2})\s*[-/.]\s*(\d{1,4})", re.ASCII)
_LONGEST_ID = 200  # Windows' MAX_DEVICE_ID_LEN.

# The render and configuration modules of the data sections in Windows' own ntprint.inf.
_INBOX_DATA_SECTIONS = {
    "pscript_data": {"driverfile": "PSCRIPT5.DLL", "configfile": "PS5UI.DLL"},
    "unidrv_data": {"driverfile": "UNIDRV.DLL", "configfile": "UNIDRVUI.DLL"},
    "unidrv_bidi_data": {"driverfile": "UNIDRV.DLL", "configfile": "UNIDRVUI.DLL"},
}


@dataclass(frozen=True)
class Model:
    name: str
    install_section: str

    @property
    def is_core_driver(self) -> bool:
        """Return whether this is a vendor's shared core driver, which nobody installs alone.

        An INF lists such a driver as a model whose name is a GUID.
        """
        return bool(_GUID.fullmatch(self.name))


@dataclass(frozen=True)
class Modules:
    """A model's main files: the INF's DriverFile, ConfigFile and DataFile."""

    render: str
    configuration: str
    data: str


@dataclass
class Copies:
    """The files and other INFs that some install sections ask for. The dicts are ordered sets."""

    files: dict[tuple[str, str], None] = field(default_factory=dict)  # (destination, source)
    infs: dict[str, None] = field(default_factory=dict)
    includes: dict[str, None] = field(default_factory=dict)
    absent_lists: list[str] = field(default_factory=list)  # Missing sections that CopyFiles names.


def is_printer_inf(inf: Inf) -> bool:
    return (
        inf.value("Version", "Class").lower() == "printer"
        or inf.value("Version", "ClassGUID").lower() == _PRINTER_CLASS_GUID
    )


def is_v4(inf: Inf) -> bool:
    return inf.value("Version", "ClassVer").startswith("4")


def driver_version(inf: Inf) -> tuple[str, datetime.date | None]:
    """Return the version and the date in DriverVer. Vendors omit or misspell either."""
    # If one pair of quotes holds both the date and the version, they are parsed as one field.
    parts = ",".join(inf.values("Version", "DriverVer")).split(",")
    values = [each.strip() for each in parts if each.strip()]
    found = _DATE.fullmatch(values[0]) if values else None
    date = _date(*map(int, found.groups())) if found else None
    if len(values) == 1 and not date and "/" not in values[0]:
        return values[0], None
    return (values[1] if len(values) > 1 else ""), date


def _date(month: int, day: int, year: int) -> datetime.date | None:
    """Return the date, allowing for year-first and day-first order and for two-digit years."""
    if month > 31:
        year, month, day = month, day, year
    elif month > 12:
        month, day = day, month
    if year < 100:
        year += 1900 if year >= 80 else 2000
    try:
        return datetime.date(year, month, day) if 1980 <= year <= 2107 else None
    except ValueError:
        return None


def catalog_name(inf: Inf, architecture: Architecture) -> str:
    keys = (f"CatalogFile.nt{architecture}", "CatalogFile.nt", "CatalogFile")
    return next(filter(None, (inf.value("Version", key) for key in keys)), "")


class Platform:
    """An INF as PCs with one processor read it."""

    def __init__(self, inf: Inf, architecture: Architecture) -> None:
        self.inf = inf
        self.architecture = architecture
        self._manufacturers = [
            (line.field(0), [*filter(None, map(Decoration.parse, line.fields[1:]))])
            for line in dict.fromkeys(inf.lines("Manufacturer"))
        ]

    def models_sections(self, version: WindowsVersion) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(
                section
                for base, decorations in self._manufacturers
                for section in possible_sections(base, decorations, self.architecture, version)
            )
        )

    def newest_models(self) -> list[Model]:
        sections = (
            newest_section(base, decorations, self.architecture, NEWEST_WINDOWS)
            for base, decorations in self._manufacturers
        )
        return self.models(dict.fromkeys(filter(None, sections)))

    def models(self, sections: Iterable[str]) -> list[Model]:
        lines = (line for section in sections for line in self.inf.lines(section))
        return [*dict.fromkeys(Model(line.key, line.field(0)) for line in lines if line.key)]

    def device_ids(self, sections: Iterable[str]) -> dict[str, list[str]]:
        """Return each model's hardware and compatible IDs, in lower case and without the bus."""
        found: dict[str, dict[str, None]] = {}
        for line in (line for section in sections for line in self.inf.lines(section)):
            ids = (each.rpartition("\\")[2].strip().lower() for each in line.fields[1:])
            usable = (each for each in ids if 0 < len(each) <= _LONGEST_ID and each[0] != "{")
            found.setdefault((line.key or "").lower(), {}).update(dict.fromkeys(usable))
        return {name: list(ids) for name, ids in found.items()}

    def install_section(self, name: str) -> str | None:
        """Return the most specific variant of this section that the INF has, or None."""
        candidates = (f"{name}.NT{self.architecture}", f"{name}.NT", name)
        return next(filter(self.inf.has_section, candidates), None)

    def modules(self, model: Model) -> Modules:
        section = self.install_section(model.install_section) or model.install_section
        shared = self.inf.value(section, "DataSection")

        def entry(key: str) -> str:
            return (
                self.inf.value(section, key)
                or self.inf.value(self.install_section(shared) or shared, key)
                or _INBOX_DATA_SECTIONS.get(shared.lower(), {}).get(key, "")
            )

        render = entry("driverfile") or model.install_section
        data = entry("datafile") or model.install_section
        return Modules(render, entry("configfile") or render, data)

    def copies(self, install_sections: Iterable[str]) -> Copies:
        copies = Copies()
        lists: dict[str, None] = {}
        for section in self._with_related(install_sections):
            lists |= dict.fromkeys(self.inf.values(section, "CopyFiles"))
            copies.infs |= dict.fromkeys(self.inf.values(section, "CopyINF"))
            copies.includes |= dict.fromkeys(self.inf.values(section, "Include"))
        for name in lists:
            copies.files |= dict.fromkeys(self._copy_list(name))
            if not name.startswith("@") and not self.inf.has_section(name):
                copies.absent_lists.append(name)
        return copies

    def _with_related(self, install_sections: Iterable[str]) -> Iterator[str]:
        """Yield the install sections, their co-installer sections, and all that they refer to."""
        waiting = list(dict.fromkeys(install_sections))
        seen: set[str] = set()
        for name in waiting:
            section = self.install_section(name)
            if section and section.lower() not in seen:
                seen.add(section.lower())
                yield section
                yield f"{section}.CoInstallers"
                waiting += self.inf.values(section, "Needs")
                waiting += self.inf.values(section, "DataSection")

    def _copy_list(self, name: str) -> Iterator[tuple[str, str]]:
        """Yield the destination and source of each file in a CopyFiles entry. @name is one file."""
        if name.startswith("@"):
            yield name[1:].strip(), name[1:].strip()
            return
        for line in self.inf.lines(name):
            destination = line.key or line.field(0)
            source = "" if line.key else line.field(1)
            if not source or _FLAG.fullmatch(source):
                source = destination
            if destination:
                yield destination, source
