"""Compares an old print server's shares, and finds the printers that replace them."""

import re
from collections import defaultdict
from collections.abc import Mapping

from printers.models import ImportReport, Printer
from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.names import connections_in, name_key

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


class Shares:
    """All printers, indexed by name and by the shares that they replace."""

    def __init__(self, chosen: Mapping[str, str] = {}) -> None:
        """`chosen` maps a share's key to the name of the printer that staff chose for it."""
        printers = list(Printer.objects.select_related("driver"))
        self.by_name = {each.name_key: each for each in printers}
        claims = defaultdict(list)
        for printer in printers:
            for key in dict.fromkeys(map(share_key, connections_in(printer.replaces))):
                claims[key].append(printer)
        self.by_path = {key: each[0] for key, each in claims.items() if len(each) == 1}
        self._claims, self._chosen = dict(claims), chosen
        imported = ImportReport.objects.exclude(server="").values_list("server", flat=True)
        self._servers = {server_of(each) for each in (*claims, *imported)}

    def printer_at(self, path: str) -> Printer | None:
        """Return the printer that replaces this share. Having the share's name is not enough."""
        key = share_key(path)
        if key in self._chosen:
            return self.by_name.get(name_key(self._chosen[key]))
        return self.by_path.get(key)

    def answer_for(self, path: str) -> str:
        """Return the name that staff have entered for this share's printer, if any."""
        return self._chosen.get(share_key(path), "")

    def namesake_of(self, path: str) -> Printer | None:
        """Return the printer that has the share's name. It may be a different device."""
        return self.by_name.get(name_key(path.rpartition("\\")[2]))

    def why_unknown(self, path: str) -> str:
        """Return why `printer_at` has no printer for the share, and what to do about that."""
        key = share_key(path)
        if chosen := self._chosen.get(key):
            return f'there is no printer "{chosen}" to replace {path}'
        if rivals := self._claims.get(key):
            return f"{' and '.join(map(str, rivals))} both replace {path}, so choose one of them"
        if server_of(path) in self._servers:
            cause = "Its server has been imported, but this share was skipped or is not on it"
        else:
            cause = "Import its server first, or choose the printer that replaces it"
        if namesake := self.namesake_of(path):
            cause += f". {namesake} has the same name, but may be a different device"
        return f"no printer here replaces {path}. {cause}"

    def with_path(self, printer: Printer, *paths: str) -> str:
        """Return the printer's `replaces` value with any of these paths that it lacks added."""
        known = connections_in(printer.replaces)
        new = (path for path in paths if share_key(path) not in map(share_key, known))
        return ", ".join([*known, *new])
