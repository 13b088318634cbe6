"""Recognizes files that are not lists of printers, and says how to get a list instead."""

import io
import re
import zipfile
from contextlib import suppress

from drivers.archives import text

EXPORT_CSV = "Get-Printer | Export-Csv printers.csv -Encoding UTF8"
_GET_A_LIST = f"On the print server, run: {EXPORT_CSV}"
_SAVE_AS = "Open it, and save its list as .xlsx or CSV."
_UPLOAD_AS_DRIVER = "Upload it under Driver packages."
_BY_SIGNATURE = {
    b"%PDF": f"a PDF. {_GET_A_LIST}",
    b"MSCF": "a cabinet, such as a .printerExport file or a driver package. For a whole server, "
    f"use “Import a print server”. For a list, run: {EXPORT_CSV}",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file, or a workbook with a password. Save it as "
    ".xlsx with no password, or as CSV.",
    b"{\\rtf": f"a Rich Text document. {_GET_A_LIST}",
    b"regf": f"a registry hive. {_GET_A_LIST}",
    **dict.fromkeys([b"\x89PNG", b"\xff\xd8\xff", b"GIF8"], f"a picture. {_GET_A_LIST}"),
    **dict.fromkeys(
        [b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!"], "an archive. Extract the list from it first."
    ),
}
_BY_MEMBER = {
    r"word/document\.xml": "a Word document. Copy its table into Excel, and save that as .xlsx.",
    r"content\.xml": f"an OpenDocument file. {_SAVE_AS}",
    r"xl/workbook\.bin": f"a binary workbook. {_SAVE_AS}",
    r".*\.inf": f"a driver package. {_UPLOAD_AS_DRIVER}",
}
_BY_TEXT = {
    r"Windows Registry Editor|REGEDIT4": "a registry export. One printer's settings belong under "
    f"Settings profiles. For a list, run: {EXPORT_CSV}",
    r"\*PPD-Adobe": "a PPD file. Attach it to a driver under Files for macOS or Linux.",
    r"(?s:.*?)^\[version\]\s*$(?s:.*?)^\s*signature\s*=": f"an INF file. {_UPLOAD_AS_DRIVER}",
    r"(?s:.*?)<Objs\b": f"the output of Export-Clixml. Use Export-Csv instead: {EXPORT_CSV}",
    r"(?s:.*?)<Workbook\b": f"an Excel 2003 XML file. {_SAVE_AS}",
    r"(?s:.*?)<(GPO|Rsop)\b": r"a Group Policy report. Import Preferences\Printers\Printers.xml "
    "from the policy's folder in SYSVOL.",
    r"(<\?xml[^>]*>\s*)?(<!doctype html|<html|<table)": "a web page. Open it in Excel, and save "
    "its table as .xlsx or CSV.",
    r"\[\s*\{|\{\s*\"": f"JSON. Use Export-Csv in place of ConvertTo-Json: {EXPORT_CSV}",
    r"\w+ +: .*\r?\n\w+ +: ": f"the output of Format-List. Use Export-Csv instead: {EXPORT_CSV}",
    r"(device for|printer) \S+(: \w+:| is idle| now printing| disabled)|scheduler is": "the "
    "output of lpstat. Import /etc/cups/printers.conf instead.",
    r"(?s:.*?)^\s*(param\(|Add-Printer\b|@echo off|net use |rundll32\b|lpadmin |#!/)": "a script, "
    f"which WPRN does not run. Run it on a PC, then list that PC's printers with: {EXPORT_CSV}",
}


def explain_binary_file(data: bytes) -> str:
    """Return a refusal if the first bytes show that the file is not a list, or else ""."""
    description = next(
        (what for start, what in _BY_SIGNATURE.items() if data.startswith(start)), ""
    )
    if data.startswith(b"MZ") and b"\0" in data[:64]:
        description = "a program. If it is a vendor's driver, upload it under Driver packages."
    if data.startswith(b"PK\3\4"):
        description = _describe_zip(data)
    return f"This file is {description}" if description else ""


def _describe_zip(data: bytes) -> str:
    # A damaged zip is reported later, when it is read as a workbook.
    with suppress(Exception), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [each.lower() for each in archive.namelist()]
        if any(each.rpartition("/")[2] == "server.json" for each in names):
            return "the export of a whole server. Use “Import a print server” for it."
        if "xl/workbook.xml" not in names:
            found = (
                what for p, what in _BY_MEMBER.items() if any(re.fullmatch(p, n) for n in names)
            )
            return next(found, "a zip archive. Extract the list from it first.")
    return ""


def explain_text_file(data: bytes) -> str:
    """Return a refusal that names a file in which no list was found, or "" if it is unknown."""
    start = text.decode(data[:4096]).lstrip("\ufeff \t\r\n")
    for pattern, what in _BY_TEXT.items():
        if re.match(pattern, start, re.IGNORECASE | re.MULTILINE):
            return f"This file is {what}"
    if len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > len(start) / 20:
        return f"This file is neither text nor an Excel workbook. {_GET_A_LIST}"
    return ""
