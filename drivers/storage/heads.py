"""Stores an object as its first bytes (the head) and a reference to the rest (the tail).

The .webpnp files of one driver differ only in their heads. Their common tail is a range of the
compressed driver, so it need not be stored again for each printer.

KEY.head holds one line of JSON that locates the tail, and then the head's bytes. An object may be
stored both whole and as a head. The whole copy is always tried first, and is removed only after the
head is stored. A reader whose whole copy the clean-up removes therefore carries on from the head.
"""

import json
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

from django.core.files import File

from drivers.storage.base import Composer, MissingError, ObjectStore, Stored

HEAD_SUFFIX = ".head"
_READS_AT_ONCE = 8


class Layout(NamedTuple):
    """The size of a head, and the range of another object that is its tail."""

    head_size: int
    tail_key: str
    start: int
    stop: int


class Head(NamedTuple):
    layout: Layout
    data: bytes


class SharedTails(ObjectStore):
    """Adds heads to a store that keeps plain objects."""

    @abstractmethod
    def _write(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def _read(self, key: str, start: int, stop: int | None) -> Generator[bytes, None, None]:
        """Yield a range of a plain object. Raises MissingError if there is no such object."""

    @abstractmethod
    def _size(self, key: str) -> int | None: ...

    @abstractmethod
    def _list(self, folder: str) -> dict[str, Stored]: ...

    @abstractmethod
    def _remove(self, key: str) -> None: ...

    def linker(self, source_key: str, start: int, stop: int) -> Composer:
        def link(key: str, head: bytes) -> None:
            layout = json.dumps(Layout(len(head), source_key, start, stop)._asdict())
            self._write(key + HEAD_SUFFIX, f"{layout}\n".encode() + head)

        return link

    def head_of(self, key: str) -> Head | None:
        """Return the object's head, or None if the head is missing or damaged."""
        with suppress(MissingError, ValueError, TypeError):
            line, _, data = b"".join(self._read(key + HEAD_SUFFIX, 0, None)).partition(b"\n")
            layout = Layout(**json.loads(line))
            if len(data) == layout.head_size:
                return Head(layout, data)
        return None

    def is_whole(self, key: str) -> bool:
        return self._size(key) is not None

    def drop_whole(self, key: str) -> None:
        if self.head_of(key):
            self._remove(key)

    def read(
        self, key: str, start: int = 0, stop: int | None = None
    ) -> Generator[bytes, None, None]:
        try:
            with closing(self._read(key, start, stop)) as chunks:
                for chunk in chunks:
                    start += len(chunk)
                    yield chunk
            return
        except MissingError:
            if not (head := self.head_of(key)):
                raise
        layout = head.layout
        if piece := head.data[start:stop]:
            yield piece
        shift = layout.start - layout.head_size
        first = max(start + shift, layout.start)
        last = layout.stop if stop is None else stop + shift
        if first < last:
            yield from self._read(layout.tail_key, first, last)

    def local_copy(self, key: str) -> AbstractContextManager[Path]:
        return self._temporary_copy(key)

    @contextmanager
    def _temporary_copy(self, key: str) -> Iterator[Path]:
        with tempfile.NamedTemporaryFile(prefix="wprn-download-") as copy:
            copy.writelines(self.read(key))
            copy.flush()
            yield Path(copy.name)

    def size_of(self, key: str) -> int | None:
        if (size := self._size(key)) is not None:
            return size
        head = self.head_of(key)
        return _joined_size(head.layout, self._size) if head else None

    def inventory(self, folder: str) -> dict[str, Stored]:
        """List a folder's objects. A head is listed under its object's key, with the full size.

        The size is 0 if the head is damaged or its tail is missing.
        """
        listed = self._list(folder)
        whole = {key: found for key, found in listed.items() if not key.endswith(HEAD_SUFFIX)}
        heads = {key.removesuffix(HEAD_SUFFIX): listed[key] for key in listed.keys() - whole}
        layouts = self._layouts(folder, heads)
        tail_size = cache(self._size)
        for key in heads.keys() - whole.keys():
            layout = layouts[key, heads[key]]
            size = _joined_size(layout, tail_size) if layout else None
            whole[key] = Stored(size or 0, heads[key].modified)
        return whole

    def remove(self, key: str) -> None:
        self._remove(key)
        self._remove(key + HEAD_SUFFIX)

    @cached_property
    def _layout_cache(self) -> dict[str, dict[tuple[str, Stored], Layout | None]]:
        return {}

    def _layouts(
        self, folder: str, heads: dict[str, Stored]
    ) -> dict[tuple[str, Stored], Layout | None]:
        """Return each head's layout.

        Reading a head costs a request on S3, so layouts are cached until a head's size or time
        changes.
        """
        known = self._layout_cache.get(folder, {})

        def layout_of(item: tuple[str, Stored]) -> Layout | None:
            if known.get(item):
                return known[item]
            head = self.head_of(item[0])
            return head.layout if head else None

        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            found = dict(zip(heads.items(), pool.map(layout_of, heads.items()), strict=True))
        self._layout_cache[folder] = found
        return found


class JoinedFiles:
    """Lets Django's own storage API see an object that is stored as a head."""

    def exists(self: Any, name: str) -> bool:
        return bool(super().exists(name) or self.head_of(name))  # type: ignore[misc]

    def size(self: Any, name: str) -> int:
        return int(self.size_of(name) or super().size(name))  # type: ignore[misc]

    def _open(self: Any, name: str, mode: str = "rb") -> Any:
        if mode != "rb" or self.is_whole(name) or not self.head_of(name):
            return super()._open(name, mode)  # type: ignore[misc]
        with self.local_copy(name) as copy:
            return File(copy.open(mode), name)


def _joined_size(layout: Layout, size_of: Callable[[str], int | None]) -> int | None:
    """Return the size of head and tail together, or None if the tail is missing or too short."""
    has_tail = (size_of(layout.tail_key) or 0) >= layout.stop
    return layout.head_size + layout.stop - layout.start if has_tail else None
