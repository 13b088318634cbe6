"""Compares an old server's shares, and decides whether a row's share belongs to a printer."""

import re
from collections.abc import Mapping

from printers.models import Printer
from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError

NAME_IS_TAKEN = (
    "Another printer has this name but a different device address. Rename that printer first."
)


def share_key(path: str) -> str:
    """Return the key by which share paths are compared.

    A server's short name and its full DNS name give the same key, as they do in the agent.
    """
    server, _, queue = path.strip().lstrip("\\").partition("\\")
    short = server if re.fullmatch(r"[0-9.]+", server) else server.partition(".")[0]
    return f"{short}\\{queue}".casefold()


def server_of(path: str) -> str:
    return share_key(path).partition("\\")[0]


def share_in(cells: Mapping[str, str]) -> str:
    """Return the share's path that a row's server and share names give, or ""."""
    # Print Management writes the server as "SERVER (local)".
    server = cells.get("server", "").lstrip("\\").partition(" ")[0]
    share = cells.get("share", "")
    is_path = re.fullmatch(r"[\w.-]+", server) and re.fullmatch(r"[^\\,]+", share)
    return rf"\\{server}\{share}" if is_path else ""


def is_same_device(printer: Printer, uri: str) -> bool:
    """Return whether the URI leads to the printer's device, even if by another protocol."""
    try:
        ours, theirs = printer.device, DeviceUri.parse(uri)
    except FormatError:
        return False
    # A print server box has several devices behind one host, each on its own port or queue.
    is_comparable = ours.scheme == theirs.scheme or not (ours.is_raw or theirs.is_raw)
    return ours.output_key == theirs.output_key if is_comparable else ours.host == theirs.host
