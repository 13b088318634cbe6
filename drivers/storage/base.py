import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

CHUNK_BYTES = 512 * 1024

# Called with a key and a head (some bytes). It stores an object that consists of the head followed
# by a tail, which was fixed when the Composer was made.
Composer = Callable[[str, bytes], None]


class StorageError(Exception):
    """Storage failed. The message is for staff."""


class MissingError(StorageError):
    """There is no object under this key."""


class Stored(NamedTuple):
    size: int
    modified: datetime


class ObjectStore(ABC):
    """The storage operations that Django's own API lacks. A reader never sees half an object."""

    writes_at_once = 4  # How many threads a builder writes with.

    @property
    @abstractmethod
    def description(self) -> str:
        """The storage's place, in words. Servers record and compare this text: do not reword it."""

    @abstractmethod
    def put(self, key: str, source: Path) -> None: ...

    @abstractmethod
    def put_bytes(self, key: str, data: bytes) -> None: ...

    def add_bytes(self, key: str, data: bytes) -> None:
        """Like `put_bytes`, but quicker, for a new key that nobody reads before it returns."""
        self.put_bytes(key, data)

    def stamp(self, *, renew: bool = False) -> str:
        """Return a text that changes when it is renewed, or when the storage is copied."""
        return ""

    def move_in(self, key: str, source: Path) -> None:
        """Store a temporary file as `put` does. The file may be moved instead of copied."""
        self.put(key, source)

    @abstractmethod
    def composer(self, source_key: str, start: int, stop: int) -> Composer:
        """Return a Composer whose tail is a range of a stored object, copied within the storage."""

    def linker(self, source_key: str, start: int, stop: int) -> Composer:
        """Return a Composer that may store a reference to the tail instead of a copy.

        Such an object has no direct URL, and must be fetched with `read`.
        """
        return self.composer(source_key, start, stop)

    def is_whole(self, key: str) -> bool:
        """Return whether the object is stored in one piece, which its direct URL requires."""
        return self.size_of(key) is not None

    def drop_whole(self, key: str) -> None:  # noqa: B027  Without heads there is nothing to do.
        """Remove the one-piece copy of an object, if `linker` has stored the object as well."""

    @abstractmethod
    def read(
        self, key: str, start: int = 0, stop: int | None = None
    ) -> Generator[bytes, None, None]: ...

    @abstractmethod
    def local_copy(self, key: str) -> AbstractContextManager[Path]: ...

    @abstractmethod
    def size_of(self, key: str) -> int | None:
        """Return the object's size, or None if there is no such object."""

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
        """Return a URL from which a client can fetch a whole object without this server.

        None means that this server must send the object itself. The call may block.
        """
        return None

    def sha256_of(self, key: str) -> str | None:
        """Read the object and return its SHA-256, or None if there is no such object."""
        if self.size_of(key) is None:
            return None
        digest = hashlib.sha256()
        for chunk in self.read(key):
            digest.update(chunk)
        return digest.hexdigest()
