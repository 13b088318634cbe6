"""Finds the printers that stand for an old server's shares."""

import re

from printers.models import Printer
from printers.protocol.names import connections_in, name_key


def share_key(path: str) -> str:
    """The same for a server's short name and its full one, as it is for the agent."""
    server, _, queue = path.strip().lstrip("\\").partition("\\")
    short = server if re.fullmatch(r"[0-9.]+", server) else server.partition(".")[0]
    return f"{short}\\{queue}".casefold()


class Shares:
    def __init__(self) -> None:
        printers = list(Printer.objects.select_related("driver"))
        self.by_name = {each.name_key: each for each in printers}
        self.by_path = {share_key(path): p for p in printers for path in connections_in(p.replaces)}

    def printer_at(self, path: str) -> Printer | None:
        """Or else the one of the share's name, unless that came from another server."""
        named = self.by_name.get(name_key(path.rpartition("\\")[2]))
        is_free = named and not named.replaces and path.startswith("\\\\")
        return self.by_path.get(share_key(path)) or (named if is_free else None)

    def with_path(self, printer: Printer, *paths: str) -> str:
        """What it is to replace from now on."""
        known = connections_in(printer.replaces)
        new = (path for path in paths if share_key(path) not in map(share_key, known))
        return ", ".join([*known, *new])
