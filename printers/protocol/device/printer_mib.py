"""What a device's SNMP values mean: Host Resources MIB (RFC 2790), Printer MIB (RFC 3805)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from printers.protocol.ipp import clipped
from printers.protocol.ipp.codes import PrinterState
from printers.protocol.ipp.lenient import decoded
from printers.protocol.ipp.printer import Supply

# Each column's values, by the index that follows its OID.
Columns = Mapping[str, Mapping[str, object]]

_SYSTEM, _HOST, _PRINTER = "1.3.6.1.2.1.1", "1.3.6.1.2.1.25.3", "1.3.6.1.2.1.43"
SYSTEM_DESCRIPTION, LOCATION = f"{_SYSTEM}.1", f"{_SYSTEM}.6"
DESCRIPTION, DEVICE_STATUS = f"{_HOST}.2.1.3", f"{_HOST}.2.1.5"
PRINTER_STATUS, ERRORS = f"{_HOST}.5.1.1", f"{_HOST}.5.1.2"
CLASS, KIND, NAME, CAPACITY, LEVEL = (f"{_PRINTER}.11.1.1.{each}" for each in (4, 5, 6, 8, 9))
COLORANT, PAPER_PATH, LANGUAGE = (f"{_PRINTER}.{c}" for c in ("12.1.1.4", "13.4.1.9", "15.1.1.2"))
LOCALIZATION, CHARACTER_SET = f"{_PRINTER}.5.1.1.2", f"{_PRINTER}.7.1.1.4"
SERIAL_NUMBER = f"{_PRINTER}.5.1.1.17"
COUNTER_UNIT, COUNTER = f"{_PRINTER}.10.2.1.3", f"{_PRINTER}.10.2.1.4"
# The IEEE 1284 device ID: the PWG's place for it, and three older ones that many makers use.
DEVICE_IDS = tuple(
    f"1.3.6.1.4.1.{each}"
    for each in ("2699.1.2.1.2.1.1.3", "11.2.3.9.1.1.7", "2435.2.3.9.1.1.7", "253.8.51.1.2.1.20")
)
STATE_COLUMNS = (DEVICE_STATUS, PRINTER_STATUS, ERRORS, NAME, CLASS, KIND, CAPACITY, LEVEL)
IDENTITY_COLUMNS = (
    *(SYSTEM_DESCRIPTION, DESCRIPTION, *DEVICE_IDS),
    *(LOCATION, COLORANT, PAPER_PATH, LANGUAGE, LOCALIZATION, CHARACTER_SET),
)

# hrPrinterDetectedErrorState's bits from the highest, as IPP's reasons.
_CONDITIONS = (
    *("media-low", "media-empty", "toner-low", "toner-empty", "door-open", "media-jam", "offline"),
    *("service-requested", "input-tray-missing", "output-tray-missing", "marker-supply-missing"),
    *("output-area-almost-full", "output-area-full", "input-tray-empty", "maintenance-overdue"),
)
_ALWAYS_STOPS = {"door-open", "media-jam"}
# These stop a device unless its status is only "warning": it may have another tray, or be asleep.
_USUALLY_STOPS = {"media-empty", "toner-empty", "offline", "output-area-full"}
_RUNNING, _WARNING, _DOWN = 2, 3, 5
_IDLE, _PRINTING, _WARMING_UP = 3, 4, 5
_RECEPTACLE = 4
_KINDS = {3: "toner", 4: "waste-toner", 5: "ink", 6: "ink-cartridge", 8: "waste-ink", 9: "opc"}
_KINDS |= {10: "developer", 15: "fuser", 20: "transfer-unit", 21: "toner-cartridge", 32: "staples"}
_LANGUAGES: dict[object, str] = {3: "PCL", 6: "POSTSCRIPT", 47: "PCLXL", 54: "PDF"}
_TWO_SIDED_PATHS, _ONE_SIDED_PATH = {3, 4}, 5
_MOST_SUPPLIES = 32
_PAGE_UNITS = (None, 7, 8)  # Impressions or sheets. Other devices count lines, hours or metres.
# Python's codec for each of IANA's numbers for a character set.
_CODECS: dict[object, str] = {17: "cp932", 2024: "cp932", 18: "euc_jp", 38: "euc_kr", 2026: "big5"}
_CODECS |= dict.fromkeys([113, 114, 2025], "gb18030") | {2004: "hp_roman8", 2084: "koi8_r"}
_CODECS |= dict.fromkeys([1000, 1013, 1015], "utf-16-be") | {1014: "utf-16-le"}
_CODECS |= dict.fromkeys([1001, 1017, 1018], "utf-32-be") | {1019: "utf-32-le"}
_CODECS |= {number: f"iso8859_{number - 3}" for number in range(5, 13)} | {111: "iso8859_15"}
_CODECS |= {2250 + number: f"cp125{number}" for number in range(9)}


@dataclass(frozen=True)
class Reading:
    """The SNMP values read from one device. Any value may be missing or have the wrong type."""

    columns: Columns

    def _column(self, oid: str) -> Mapping[str, object]:
        return self.columns.get(oid, {})

    def _of_printer(self, oid: str) -> object:
        """Return a column's value for the printer.

        The host's tables also have rows for its other devices, such as disks and a scanner.
        """
        known = (index for each in (ERRORS, PRINTER_STATUS, LEVEL) for index in self._column(each))
        return self._column(oid).get(next(known, "1").partition(".")[0])

    @property
    def conditions(self) -> list[str]:
        bits = self._of_printer(ERRORS)
        flags = int.from_bytes(bits[:2].ljust(2, b"\0")) if isinstance(bits, bytes) else 0
        return [name for at, name in enumerate(_CONDITIONS) if flags & (0x8000 >> at)]

    @property
    def stopping(self) -> set[str]:
        """Return the conditions that stop the device from printing."""
        works = self._of_printer(DEVICE_STATUS) == _WARNING
        stops = _ALWAYS_STOPS if works else _ALWAYS_STOPS | _USUALLY_STOPS
        return set(self.conditions) & stops

    @property
    def reasons(self) -> list[str]:
        """Return the conditions as IPP state reasons."""
        stopping = self.stopping
        return [
            f"{name}-{'error' if name in stopping else 'warning'}"
            for name in self.conditions
            if name in stopping or name != "offline"
        ]

    @property
    def state(self) -> PrinterState | None:
        device = self._of_printer(DEVICE_STATUS)
        printer = self._of_printer(PRINTER_STATUS)
        if self.stopping or device == _DOWN:
            return PrinterState.STOPPED
        if printer == _PRINTING:
            return PrinterState.PROCESSING
        is_up = device in (_RUNNING, _WARNING) or printer in (_IDLE, _WARMING_UP)
        return PrinterState.IDLE if is_up else None

    @cached_property
    def _supply_indexes(self) -> list[str]:
        """Return the index of each supply's row.

        A row with no capacity is left out if another row of the same name says more.
        """
        names, levels, capacities = map(self._column, (NAME, LEVEL, CAPACITY))
        indexes = list(dict.fromkeys([*names, *levels]))[:_MOST_SUPPLIES]

        def weight(index: str) -> tuple[bool, bool]:
            return _percent(1, capacities.get(index)) is not None, levels.get(index) != 0

        def is_duplicate(index: str) -> bool:
            twins = [each for each in indexes if names.get(each) == names.get(index)]
            return (
                bool(names.get(index)) and not weight(index)[0] and max(twins, key=weight) != index
            )

        return [index for index in indexes if not is_duplicate(index)]

    @property
    def needs_character_set(self) -> bool:
        """Return whether a supply's name is more than ASCII, so that its character set matters."""
        names = (each for each in self._column(NAME).values() if isinstance(each, bytes))
        return any(re.search(rb"[^ -~]", each.rstrip(b"\0")) for each in names)

    def _localized(self, value: object, size: int = 255) -> str:
        """Decode a value in the character set that the device says it uses."""
        sets = self._column(CHARACTER_SET)
        current = self._of_printer(LOCALIZATION)
        chosen = (number for index, number in sets.items() if index.endswith(f".{current}"))
        codec = _CODECS.get(next(chosen, None) or next(iter(sets.values()), None), "")
        # Some devices name a wide character set, and send ASCII all the same.
        is_ascii = isinstance(value, bytes) and re.fullmatch(rb"[ -~]*\0?", value)
        return text_of(value, size, "" if is_ascii else codec)

    @property
    def page_count(self) -> int | None:
        """Return the pages that the device has printed in its life, including photocopies."""
        counts = [
            count
            for index, count in self._column(COUNTER).items()
            if isinstance(count, int) and self._column(COUNTER_UNIT).get(index) in _PAGE_UNITS
        ]
        return counts[0] if counts and 0 <= counts[0] < 2**32 else None

    @property
    def supply_kinds(self) -> list[str]:
        kinds = (self._column(KIND).get(index) for index in self._supply_indexes)
        return [_KINDS.get(kind, "other") if isinstance(kind, int) else "other" for kind in kinds]

    @property
    def supplies(self) -> list[Supply]:
        supplies = []
        for index, kind in zip(self._supply_indexes, self.supply_kinds, strict=True):
            name = self._localized(self._column(NAME).get(index), 100)
            name = name or f"Supply {index.split('.')[-1]}"
            percent = _percent(self._column(LEVEL).get(index), self._column(CAPACITY).get(index))
            if self._column(CLASS).get(index) == _RECEPTACLE or kind.startswith("waste"):
                name += " (room left)"
                # A device with no room left would warn. If it does not, its 0 means an empty box.
                if percent == 0 and self._of_printer(DEVICE_STATUS) == _RUNNING:
                    percent = None
            supplies.append(Supply(name, percent))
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
        if paths & _TWO_SIDED_PATHS:
            return True
        return False if _ONE_SIDED_PATH in paths else None

    @property
    def languages(self) -> set[str]:
        return {_LANGUAGES[each] for each in self._column(LANGUAGE).values() if each in _LANGUAGES}

    @property
    def description(self) -> str:
        return self._localized(self._of_printer(DESCRIPTION))

    def first_text(self, *oids: str) -> str:
        """Return the first text that is not empty in these columns, or ""."""
        texts = (self._localized(v, 1023) for oid in oids for v in self._column(oid).values())
        return next(filter(None, texts), "")


def text_of(value: object, size: int = 255, codec: str = "") -> str:
    """Return an SNMP string as one line of text, or "" if the value is not a string."""
    if not isinstance(value, bytes):
        return ""
    return " ".join(clipped(decoded(value, codec).removeprefix("\ufeff"), size).split())


def _percent(level: object, capacity: object) -> int | None:
    """Return a supply's level in percent, or None if it is unknown.

    Negative values stand for "unknown" and "some left". A level above 0 never rounds to 0%.
    """
    if not isinstance(level, int) or not isinstance(capacity, int) or level < 0:
        return None
    if capacity <= 0:
        # With an unknown (negative) capacity, 0 still means empty. Capacity 0 says nothing.
        return 0 if level == 0 and capacity < 0 else None
    return max(100 * level // capacity, min(level, 1)) if level <= capacity else None
