import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

CHUNK_BYTES = 512 * 1024

# Stores, under a key, the given bytes followed by a tail that was chosen beforehand.
Composer = Callable[[str, bytes], None]


class StorageError(Exception):
    """Storage failed. The message is for staff."""


class MissingError(StorageError):
    """There is no object under this key."""


class Stored(NamedTuple):
    size: int
    modified: datetime


class ObjectStore(ABC):
    """What Django's storage API lacks. An object appears whole or not at all."""

    writes_at_once = 4

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def put(self, key: str, source: Path) -> None: ...

    def move_in(self, key: str, source: Path) -> None:
        """As `put`, for a temporary file that need not outlast it."""
        self.put(key, source)

    @abstractmethod
    def composer(self, source_key: str, start: int, stop: int) -> Composer:
        """The tail is this range of a stored object, which is copied inside the storage."""

    def linker(self, source_key: str, start: int, stop: int) -> Composer:
        """Like composer, but the tail may stay where it is. Only `read` then gives the whole."""
        return self.composer(source_key, start, stop)

    def is_whole(self, key: str) -> bool:
        """Whether the object is stored in one piece, as a client needs it at its direct URL."""
        return self.size_of(key) is not None

    def drop_whole(self, key: str) -> None:  # noqa: B027  Without heads there is nothing to do.
        """Give up the one-piece copy of an object that the linker has stored as well."""

    @abstractmethod
    def read(
        self, key: str, start: int = 0, stop: int | None = None
    ) -> Generator[bytes, None, None]: ...

    @abstractmethod
    def local_copy(self, key: str) -> AbstractContextManager[Path]: ...

    @abstractmethod
    def size_of(self, key: str) -> int | None:
        """None if there is no such object."""

    @abstractmethod
    def inventory(self, folder: str) -> dict[str, Stored]: ...

    @abstractmethod
    def remove(self, key: str) -> None: ...

    @abstractmethod
    def discard_unfinished(self, folder: str, before: datetime | None = None) -> None:
        """Remove what interrupted writes have left."""

    @property
    def has_direct_urls(self) -> bool:
        return type(self).direct_url is not ObjectStore.direct_url

    def direct_url(self, key: str, method: str) -> str | None:
        """Where a client can fetch a whole object without this server. This may block."""
        return None

    def sha256_of(self, key: str) -> str | None:
        if self.size_of(key) is None:
            return None
        digest = hashlib.sha256()
        for chunk in self.read(key):
            digest.update(chunk)
        return digest.hexdigest()
