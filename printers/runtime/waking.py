"""Tells this machine's sender, and then the device's lane, that a device has new work.

The database is the queue, and senders look at it twice a second. A wake-up only saves that wait,
so a lost wake-up does no harm.
"""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import suppress

_socket_pair: list[socket.socket] = []  # Once open: the sender's end, and the end that wakes it.


def is_open() -> bool:
    return bool(_socket_pair)


def open_channel() -> socket.socket:
    """Return the socket on which the sender listens. Processes forked later can write to it."""
    if not _socket_pair:
        _socket_pair.extend(socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM))
        for end in _socket_pair:
            end.setblocking(False)
    return _socket_pair[0]


def wake(device_key: str) -> None:
    if _socket_pair and device_key:
        with suppress(OSError):
            _socket_pair[1].send(device_key.encode())


def woken_devices() -> Iterator[str]:
    with suppress(BlockingIOError):
        while True:
            yield _socket_pair[0].recv(8192).decode()


class ChangeNotifier:
    """Tells a lane's tasks that its jobs or printers have changed in the database."""

    def __init__(self) -> None:
        self._next = asyncio.Event()

    def notify(self) -> None:
        self._next.set()
        self._next = asyncio.Event()

    def subscribe(self) -> asyncio.Event:
        """Return an event that the next change sets.

        Subscribe before reading the rows, or a change between the two steps would be missed.
        """
        return self._next


async def wait_for_change(subscription: asyncio.Event, seconds: float) -> bool:
    """Wait up to `seconds` for a change, and return whether one has happened."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await subscription.wait()
    return subscription.is_set()
