"""Finds the printers that stand for an old server's shares."""

import re
from collections import defaultdict
from collections.abc import Mapping

from printers.models import ImportReport, Printer
from printers.protocol.device_uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.names import connections_in, name_key


def share_key(path: str) -> str:
    """The same for a server's short name and its full one, as it is for the agent."""
    server, _, queue = path.strip().lstrip("\\").partition("\\")
    short = server if re.fullmatch(r"[0-9.]+", server) else server.partition(".")[0]
    return f"{short}\\{queue}".casefold()


def _server_of(path: str) -> str:
    return share_key(path).partition("\\")[0]


class Shares:
    def __init__(self, chosen: Mapping[str, str] = {}) -> None:
        """`chosen` has the printer that staff have named for a share, by the share's key."""
        printers = list(Printer.objects.select_related("driver"))
        self.by_name = {each.name_key: each for each in printers}
        claims = defaultdict(list)
        for printer in printers:
            for key in dict.fromkeys(map(share_key, connections_in(printer.replaces))):
                claims[key].append(printer)
        self.by_path = {key: each[0] for key, each in claims.items() if len(each) == 1}
        self._claims, self._chosen = dict(claims), chosen
        imported = ImportReport.objects.exclude(server="").values_list("server", flat=True)
        self._servers = {_server_of(each) for each in (*claims, *imported)}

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
        return self.by_name.get(name_key(path.rpartition("\\")[2]))

    def why_unknown(self, path: str) -> str:
        """Return why `printer_at` has no printer for the share, with the cure."""
        if chosen := self._chosen.get(key := share_key(path)):
            return f'there is no printer "{chosen}" to replace {path}'
        if rivals := self._claims.get(key):
            return f"{' and '.join(map(str, rivals))} both replace {path}, so say which is meant"
        if _server_of(path) in self._servers:
            cause = "Its server has been imported, but this share was skipped or is not on it"
        else:
            cause = "Import its server first, or say which printer replaces it"
        if namesake := self.namesake_of(path):
            cause += f". {namesake} has its name, but may be another device"
        return f"no printer here replaces {path}. {cause}"

    def with_path(self, printer: Printer, *paths: str) -> str:
        """What it is to replace from now on."""
        known = connections_in(printer.replaces)
        new = (path for path in paths if share_key(path) not in map(share_key, known))
        return ", ".join([*known, *new])


def is_same_device(printer: Printer, uri: str) -> bool:
    """Return whether the URI leads to the printer's device, if perhaps by another protocol."""
    try:
        ours, theirs = printer.device, DeviceUri.parse(uri)
    except FormatError:
        return False
    # A print server box has several devices behind one host, each on its own port or queue.
    is_comparable = ours.scheme == theirs.scheme or not (ours.is_raw or theirs.is_raw)
    return ours.output_key == theirs.output_key if is_comparable else ours.host == theirs.host
