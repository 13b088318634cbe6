"""The URLs at which clients fetch packages from storage."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

from drivers.storage import StorageError, object_store

REUSE_SECONDS = 180  # This leaves a minute of the shortest lifetime that a URL is given.
_PATIENCE_SECONDS = 5
# Signing may have to renew credentials over the network, which must not hold up the event loop.
_signers = ThreadPoolExecutor(2, "presigning")


class DirectUrls:
    """Signing costs more than all the rest of a selection, so a URL is handed out for a while."""

    def __init__(self) -> None:
        self._urls: dict[tuple[str, str], str | None] = {}
        self._until = 0.0

    async def get(self, key: str, method: str) -> str | None:
        store = object_store()
        if not store.has_direct_urls:
            return None
        if time.monotonic() > self._until:
            self._urls, self._until = {}, time.monotonic() + REUSE_SECONDS
        urls = self._urls
        if (key, method) not in urls:
            loop = asyncio.get_running_loop()
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    url = await loop.run_in_executor(_signers, store.direct_url, key, method)
            except TimeoutError:
                raise StorageError(
                    f"No URL for {store.description} was signed within {_PATIENCE_SECONDS} "
                    "seconds. Check S3, and where its credentials come from."
                ) from None
            urls[key, method] = url
        return urls[key, method]
