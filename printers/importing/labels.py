"""The words in which people are shown a list's columns, values and encoding."""

import re
from typing import Any

from django.utils.text import capfirst

from printers.models import Printer

_FIELDS: dict[str, Any] = {field.name: field for field in Printer._meta.fields}
# These are not fields of a printer, or their field's own label is never shown.
_OTHER_LABELS = {
    "driverless": "Driverless",
    "snmp_password": "SNMP community or password",
    "snmp_privacy_password": "SNMP privacy password",
    "port_name": "Port name",
    "address": "IP address or host name",
    "port_number": "Port number",
    "protocol": "Port protocol",
    "queue": "LPR queue name",
    "server": "Old server name",
    "share": "Old share name",
    "permissions": "Old permissions (SDDL)",
    "shared": "Shared on the old server",
    "snmp_enabled": "SNMP status enabled",
}
_ENCODINGS = {
    "xlsx": "an Excel workbook",
    "cp1252": "Western European (Windows-1252)",
    "cp1250": "Central European (Windows-1250)",
    "cp1251": "Cyrillic (Windows-1251)",
    "cp932": "Japanese (Shift JIS)",
    "gbk": "Simplified Chinese (GBK)",
    "cp949": "Korean (Windows-949)",
    "cp950": "Traditional Chinese (Big5)",
    "cp850": "Western European (MS-DOS 850)",
}


def encoding_label(encoding: str) -> str:
    """Return the name by which an administrator knows one of Python's encodings."""
    if found := re.match(r"utf-[0-9]+", encoding):
        return found[0].upper()
    return _ENCODINGS.get(encoding, encoding)


def column_label(name: str) -> str:
    """Return a column's label, which for a printer's field is the label on the printer's page."""
    if name in _OTHER_LABELS:
        return _OTHER_LABELS[name]
    return str(capfirst(_FIELDS[name].verbose_name if name in _FIELDS else name))


def value_label(name: str, text: str) -> str:
    """Return the label of the choice that a cell holds, or else the cell's own text."""
    if not text or name not in _FIELDS:
        return text
    return str(dict(_FIELDS[name].choices or []).get(text, text))
