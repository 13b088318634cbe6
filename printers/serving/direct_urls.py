"""The signed URLs at which clients fetch driver downloads straight from storage."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

from drivers.storage import object_store
from drivers.storage.base import StorageError

REUSE_SECONDS = 180  # Even a URL with the shortest lifetime is then still valid for a minute.
_SIGNING_TIMEOUT_SECONDS = 5
# Signing may have to renew credentials over the network, which must not hold up the event loop.
_signers = ThreadPoolExecutor(2, "presigning")


class DirectUrls:
    """Caches signed URLs, because signing costs more than all the rest of a driver request."""

    def __init__(self) -> None:
        self._urls: dict[tuple[str, str], str | None] = {}
        self._until = 0.0

    async def get(self, key: str, method: str) -> str | None:
        """Return a signed URL for a stored object, or None if the storage offers no such URLs."""
        store = object_store()
        if not store.has_direct_urls:
            return None
        if time.monotonic() > self._until:
            self._urls = {}
            self._until = time.monotonic() + REUSE_SECONDS
        urls = self._urls
        if (key, method) not in urls:
            loop = asyncio.get_running_loop()
            try:
                async with asyncio.timeout(_SIGNING_TIMEOUT_SECONDS):
                    url = await loop.run_in_executor(_signers, store.direct_url, key, method)
            except TimeoutError:
                raise StorageError(
                    f"Signing a download URL for {store.description} took more than "
                    f"{_SIGNING_TIMEOUT_SECONDS} seconds. Check S3, and the source of its "
                    "credentials."
                ) from None
            urls[key, method] = url
        return urls[key, method]
