"""Overwrites the copies of jobs' rows that SQLite leaves in the unused middle of a page.

`secure_delete` overwrites a row where it lies. But when SQLite rearranges a full page, old bytes
may stay in the page's free space: about one job's key in 5,000 outlives its job in this way.
Such pages are found by reading the file (https://sqlite.org/fileformat2.html, "B-tree Pages").
Only SQLite writes: one row is lengthened until it fills its page, and is then shortened again.
"""

import os
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_TABLE = "printers_job"
_INTERIOR, _LEAF = 5, 13
_SPARE_BYTES = 4  # A longer row also needs more bytes to state its length.
_SHORTEST_SECRET = 16
_ROWS_AT_ONCE = 200


def overwrite(database: sqlite3.Connection, file: Path) -> bool:
    """Overwrite the remnants in the file, and return whether it had any. Empty the WAL first."""
    query = "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = ?"
    if not (table := database.execute(query, [_TABLE]).fetchone()):
        return False
    found: list[tuple[int, int]] = []
    with suppress(struct.error, IndexError):  # A page that is being written is read next time.
        found.extend(map(_first_row_and_room, filter(_has_remnants, _leaves(file, *table))))
    database.execute("PRAGMA secure_delete = ON")
    for start in range(0, len(found), _ROWS_AT_ONCE):
        with database:
            for row, room in found[start : start + _ROWS_AT_ONCE]:
                change = f"UPDATE {_TABLE} SET problem = {{}} WHERE id = :row"
                values = {"row": row, "filler": " " * (room - _SPARE_BYTES)}
                database.execute(change.format(":filler || problem"), values)
                database.execute(change.format("substr(problem, length(:filler) + 1)"), values)
    return bool(found)


@cache
def _descriptor(file: Path) -> int:
    """Open the file for good. To close it would release this process's SQLite locks."""
    return os.open(file, os.O_RDONLY)


def _leaves(file: Path, root: int, size: int) -> Iterator[bytes]:
    pending, seen = [root], {0}
    while pending:
        if (number := pending.pop()) in seen:
            continue
        seen.add(number)
        page = os.pread(_descriptor(file), size, (number - 1) * size)
        kind, _, cells = struct.unpack_from(">BHH", page)
        if kind == _LEAF and cells:
            yield page
        elif kind == _INTERIOR:
            places = (8, *struct.unpack_from(f">{cells}H", page, 12))
            pending += (int.from_bytes(page[at : at + 4]) for at in places)


def _gap(page: bytes) -> tuple[int, int]:
    """Return where the free space between the page's list of rows and the rows begins and ends."""
    cells, end = struct.unpack_from(">HH", page, 3)
    return 8 + 2 * cells, end


def _has_remnants(page: bytes) -> bool:
    start, end = _gap(page)
    return end - start - page.count(0, start, end) >= _SHORTEST_SECRET


def _first_row_and_room(page: bytes) -> tuple[int, int]:
    start, end = _gap(page)
    room = end - start + page[7]
    block, last = int.from_bytes(page[1:3]), 0
    while block > last:
        last = block
        block, size = struct.unpack_from(">HH", page, block)
        room += size
    _, after_length = _varint(page, int.from_bytes(page[8:10]))
    return _varint(page, after_length)[0], room


def _varint(page: bytes, at: int) -> tuple[int, int]:
    """Return the number at this offset, and the offset that follows it."""
    number = 0
    while page[at] & 0x80:
        number, at = number << 7 | page[at] & 0x7F, at + 1
    return number << 7 | page[at], at + 1
