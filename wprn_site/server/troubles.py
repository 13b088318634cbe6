"""What is wrong with this server as a whole. /healthz and the admin's first page show it."""

from collections.abc import Iterator
from typing import NamedTuple

from printers.jobs import upkeep
from printers.runtime.loops import stale_loops
from printers.webpnp.health import why_unable_to_serve


class Trouble(NamedTuple):
    title: str
    detail: str


def troubles() -> Iterator[Trouble]:
    if detail := why_unable_to_serve():
        yield Trouble("This server cannot hand out drivers", detail)
    if detail := upkeep.why_unable_to_print():
        yield Trouble("This server cannot print", detail)
    if stale := stale_loops():
        yield Trouble(
            "Some of this server's background work is stuck",
            f"This work has not succeeded for too long: {', '.join(stale)}. "
            "The server's log has the cause.",
        )
