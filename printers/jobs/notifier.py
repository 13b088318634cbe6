"""Wakes the tasks of one lane when the lane's jobs or printers change."""

import asyncio
from contextlib import suppress


class ChangeNotifier:
    """Tells a device's tasks that its jobs or printers have changed in the database."""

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
