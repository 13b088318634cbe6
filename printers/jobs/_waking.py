"""Tells this machine's sender that a device has new work.

The database is the queue, and senders look at it twice a second. A wake-up only saves that wait,
so one that is lost does no harm.
"""

import socket
from collections.abc import Iterator
from contextlib import suppress

_ends: list[socket.socket] = []


def is_open() -> bool:
    return bool(_ends)


def open_channel() -> socket.socket:
    """Return the end on which the sender listens. Processes forked from now on can wake it."""
    if not _ends:
        _ends.extend(socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM))
        for end in _ends:
            end.setblocking(False)
    return _ends[0]


def wake(device_key: str) -> None:
    if _ends and device_key:
        with suppress(OSError):
            _ends[1].send(device_key.encode())


def woken_devices() -> Iterator[str]:
    with suppress(BlockingIOError):
        while True:
            yield _ends[0].recv(8192).decode()
