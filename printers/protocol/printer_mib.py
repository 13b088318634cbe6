"""What a device's SNMP values mean: Host Resources MIB (RFC 2790), Printer MIB (RFC 3805)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from printers.protocol.ipp import clipped
from printers.protocol.ipp_codes import PrinterState
from printers.protocol.ipp_printer import Supply

# Each column's values, by the index that follows its OID.
Columns = Mapping[str, Mapping[str, object]]

_SYSTEM, _HOST, _PRINTER = "1.3.6.1.2.1.1", "1.3.6.1.2.1.25.3", "1.3.6.1.2.1.43"
SYSTEM_DESCRIPTION, LOCATION = f"{_SYSTEM}.1", f"{_SYSTEM}.6"
DESCRIPTION, DEVICE_STATUS = f"{_HOST}.2.1.3", f"{_HOST}.2.1.5"
PRINTER_STATUS, ERRORS = f"{_HOST}.5.1.1", f"{_HOST}.5.1.2"
CLASS, KIND, NAME, CAPACITY, LEVEL = (f"{_PRINTER}.11.1.1.{each}" for each in (4, 5, 6, 8, 9))
COLORANT, PAPER_PATH, LANGUAGE = (f"{_PRINTER}.{c}" for c in ("12.1.1.4", "13.4.1.9", "15.1.1.2"))
# The IEEE 1284 device ID: the PWG's place for it, and three older ones that many makers use.
DEVICE_IDS = tuple(
    f"1.3.6.1.4.1.{each}"
    for each in ("2699.1.2.1.2.1.1.3", "11.2.3.9.1.1.7", "2435.2.3.9.1.1.7", "253.8.51.1.2.1.20")
)
STATE_COLUMNS = (DEVICE_STATUS, PRINTER_STATUS, ERRORS, NAME, CLASS, KIND, CAPACITY, LEVEL)
IDENTITY_COLUMNS = (
    *(SYSTEM_DESCRIPTION, DESCRIPTION, *DEVICE_IDS),
    *(LOCATION, COLORANT, PAPER_PATH, LANGUAGE),
)

# hrPrinterDetectedErrorState's bits from the highest, as IPP's reasons.
_CONDITIONS = (
    *("media-low", "media-empty", "toner-low", "toner-empty", "door-open", "media-jam", "offline"),
    *("service-requested", "input-tray-missing", "output-tray-missing", "marker-supply-missing"),
    *("output-area-almost-full", "output-area-full", "input-tray-empty", "maintenance-overdue"),
)
_ALWAYS_STOPS = {"door-open", "media-jam"}
# A device that says it still works has another tray, or is only asleep.
_USUALLY_STOPS = {"media-empty", "toner-empty", "offline", "output-area-full"}
_RUNNING, _WARNING, _DOWN = 2, 3, 5
_IDLE, _PRINTING, _WARMING_UP = 3, 4, 5
_RECEPTACLE = 4
_KINDS = {3: "toner", 4: "waste-toner", 5: "ink", 6: "ink-cartridge", 8: "waste-ink", 9: "opc"}
_KINDS |= {10: "developer", 15: "fuser", 20: "transfer-unit", 21: "toner-cartridge", 32: "staples"}
_LANGUAGES: dict[object, str] = {3: "PCL", 6: "POSTSCRIPT", 54: "PDF"}
_TWO_SIDED_PATHS, _ONE_SIDED_PATH = {3, 4}, 5
_MOST_SUPPLIES = 32


@dataclass(frozen=True)
class Reading:
    """Devices leave out any value, and give any type in its place."""

    columns: Columns

    def _column(self, oid: str) -> Mapping[str, object]:
        return self.columns.get(oid, {})

    def _of_printer(self, oid: str) -> object:
        """The printer is one of the host's devices, beside its disks and scanner."""
        known = (index for each in (ERRORS, PRINTER_STATUS, LEVEL) for index in self._column(each))
        return self._column(oid).get(next(known, "1").partition(".")[0])

    @property
    def conditions(self) -> list[str]:
        bits = self._of_printer(ERRORS)
        flags = int.from_bytes(bits[:2].ljust(2, b"\0")) if isinstance(bits, bytes) else 0
        return [name for at, name in enumerate(_CONDITIONS) if flags & (0x8000 >> at)]

    @property
    def stopping(self) -> set[str]:
        works = self._of_printer(DEVICE_STATUS) == _WARNING
        return set(self.conditions) & (_ALWAYS_STOPS | (set() if works else _USUALLY_STOPS))

    @property
    def reasons(self) -> list[str]:
        stopping = self.stopping
        return [
            f"{name}-{'error' if name in stopping else 'warning'}"
            for name in self.conditions
            if name in stopping or name != "offline"
        ]

    @property
    def state(self) -> PrinterState | None:
        device, printer = self._of_printer(DEVICE_STATUS), self._of_printer(PRINTER_STATUS)
        if self.stopping or device == _DOWN:
            return PrinterState.STOPPED
        if printer == _PRINTING:
            return PrinterState.PROCESSING
        is_up = device in (_RUNNING, _WARNING) or printer in (_IDLE, _WARMING_UP)
        return PrinterState.IDLE if is_up else None

    @property
    def _supply_indexes(self) -> list[str]:
        return list(dict.fromkeys([*self._column(NAME), *self._column(LEVEL)]))[:_MOST_SUPPLIES]

    @property
    def supply_kinds(self) -> list[str]:
        kinds = (self._column(KIND).get(index) for index in self._supply_indexes)
        return [_KINDS.get(kind, "other") if isinstance(kind, int) else "other" for kind in kinds]

    @property
    def supplies(self) -> list[Supply]:
        supplies = []
        for index, kind in zip(self._supply_indexes, self.supply_kinds, strict=True):
            name = text_of(self._column(NAME).get(index), 100) or f"Supply {index.split('.')[-1]}"
            if self._column(CLASS).get(index) == _RECEPTACLE or kind.startswith("waste"):
                name += " (room left)"
            level, most = self._column(LEVEL).get(index), self._column(CAPACITY).get(index)
            supplies.append(Supply(name, _percent(level, most)))
        return supplies

    @property
    def has_colour(self) -> bool | None:
        inks = (*self._column(COLORANT).values(), *self._column(NAME).values())
        named = " ".join(map(text_of, inks)).lower()
        if re.search("cyan|magenta", named):
            return True
        return False if "black" in named else None

    @property
    def has_duplex(self) -> bool | None:
        paths = set(self._column(PAPER_PATH).values())
        return True if paths & _TWO_SIDED_PATHS else False if _ONE_SIDED_PATH in paths else None

    @property
    def languages(self) -> set[str]:
        return {_LANGUAGES[each] for each in self._column(LANGUAGE).values() if each in _LANGUAGES}

    @property
    def description(self) -> str:
        return text_of(self._of_printer(DESCRIPTION))

    def first_text(self, *oids: str) -> str:
        texts = (text_of(value, 1023) for oid in oids for value in self._column(oid).values())
        return next(filter(None, texts), "")


def text_of(value: object, size: int = 255) -> str:
    if not isinstance(value, bytes):
        return ""
    try:
        text = value.decode()
    except UnicodeDecodeError:
        text = value.decode("cp1252", errors="replace")
    return " ".join(clipped(text, size).split())


def _percent(level: object, capacity: object) -> int | None:
    """Negative values stand for "unknown" and "some left". What is left never rounds to 0."""
    if not isinstance(level, int) or not isinstance(capacity, int) or level < 0:
        return None
    if capacity <= 0:
        # With an unknown (negative) capacity, 0 still means empty. Capacity 0 says nothing.
        return 0 if level == 0 and capacity < 0 else None
    return max(100 * level // capacity, min(level, 1)) if level <= capacity else None
