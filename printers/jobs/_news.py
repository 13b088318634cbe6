import asyncio
from contextlib import suppress


class News:
    """Tells a device's tasks that its jobs or printers have changed in the database."""

    def __init__(self) -> None:
        self._next = asyncio.Event()

    def announce(self) -> None:
        self._next.set()
        self._next = asyncio.Event()

    def subscribe(self) -> asyncio.Event:
        """Return an event that the next change sets. Call this first, and then read the rows."""
        return self._next


async def wait_for_news(subscription: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await subscription.wait()
    return subscription.is_set()
