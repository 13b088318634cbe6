"""Reads who may print from a Windows queue's security descriptor, in its text form."""

import re

_ENTRY = re.compile(r"\((X?[AD]);(\w*);(\w*);[^;()]*;[^;()]*;([\w-]+)")
# The groups Everyone, Authenticated Users, Users and Domain Users.
_ALL = re.compile(r"WD|AU|BU|DU|S-1-(1-0|5-11|5-32-545|5-21-[0-9-]+-513)")
# PRINTER_ACCESS_USE, and the generic rights, each of which includes it.
_PRINTING_NAMES, _PRINTING_BITS = {"SW", "GA", "GR", "GW", "GX"}, 0xF000_0008
_INHERIT_ONLY = "IO"  # Such an entry is about the queue's documents.


def restricts_printing(descriptor: str) -> bool:
    """Return whether the descriptor denies printing to anyone, or does not allow it to all.

    An empty descriptor gives False, because Get-Printer fills it in only when given -Full.
    """
    entries = [
        (kind, trustee)
        for kind, flags, rights, trustee in _ENTRY.findall(descriptor.upper())
        if _INHERIT_ONLY not in _pairs(flags) and _includes_printing(rights)
    ]
    is_allowed = any(kind == "A" and _ALL.fullmatch(trustee) for kind, trustee in entries)
    is_denied = any(kind.endswith("D") for kind, _ in entries)
    return bool(descriptor) and (is_denied or not is_allowed)


def _includes_printing(rights: str) -> bool:
    if re.fullmatch("0X[0-9A-F]{1,8}", rights):
        return bool(int(rights, 16) & _PRINTING_BITS)
    return not _PRINTING_NAMES.isdisjoint(_pairs(rights))


def _pairs(text: str) -> list[str]:
    return re.findall("..", text)
