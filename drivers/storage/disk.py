import errno
import io
import os
import tempfile
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import IO

from django.core.files.storage import FileSystemStorage

from drivers.storage.base import CHUNK_BYTES, Composer, MissingError, StorageError, Stored
from drivers.storage.heads import HEAD_SUFFIX, Head, JoinedFiles, SharedTails

_UNFINISHED = "unfinished"
_STAMP = "owner.stamp"
_OVERWRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_NO_KERNEL_COPY = {errno.EXDEV, errno.ENOSYS, errno.EINVAL, errno.EOPNOTSUPP, errno.EPERM}


class DiskStore(JoinedFiles, FileSystemStorage, SharedTails):
    """Keeps objects as files in a folder."""

    writes_at_once = 1  # Heads are so small that threads would only contend.

    @property
    def description(self) -> str:
        return f"the folder {os.path.realpath(self.location)}"

    def put(self, key: str, source: Path) -> None:
        with self._durable_write(key) as out:
            _append(out, source, 0, source.stat().st_size)

    def put_bytes(self, key: str, data: bytes) -> None:
        with self._durable_write(key) as out:
            out.write(data)

    def add_bytes(self, key: str, data: bytes) -> None:
        # With no temporary file and no rename, the file system has one change to sync, not two.
        with self._errors():
            with self._created(key) as out:
                out.write(data)
                out.flush()
                os.fsync(out)
            sync_folder(self._path_text(key).rpartition("/")[0])

    def stamp(self, *, renew: bool = False) -> str:
        # No program that copies a file can keep the time of its inode's last change.
        file = self._path(_STAMP)
        with self._errors(), suppress(FileNotFoundError):
            if renew:
                _make_durable_folder(file.parent)
                file.touch(0o600)
            return str(file.stat().st_ctime_ns)
        return ""

    def move_in(self, key: str, source: Path) -> None:
        final = self._path(key)
        with self._errors():
            _make_durable_folder(final.parent)
            source.chmod(0o600)
            with source.open("rb") as stream:
                os.fsync(stream.fileno())
            try:
                source.replace(final)
            except OSError:  # The source is on another file system.
                return self.put(key, source)
            sync_folder(final.parent)

    def composer(self, source_key: str, start: int, stop: int) -> Composer:
        def compose(key: str, head: bytes) -> None:
            with self._errors(), self._atomic_write(key) as out:
                out.write(head)
                _append(out, self._path(source_key), start, stop)

        return compose

    def local_copy(self, key: str) -> AbstractContextManager[Path]:
        return nullcontext(self._path(key)) if self.is_whole(key) else super().local_copy(key)

    def discard_unfinished(self, folder: str, before: datetime | None = None) -> None:
        for key, stored in self._list(f"{_UNFINISHED}/{folder}").items():
            if not before or stored.modified < before:
                self._remove(key)

    def head_of(self, key: str) -> Head | None:
        # The builder looks for every new .webpnp before writing it, so most heads that are asked
        # for do not exist. A failed stat is several times cheaper than a failed read.
        return None if self._size(key + HEAD_SUFFIX) is None else super().head_of(key)

    def _write(self, key: str, data: bytes) -> None:
        # Only heads are written here. A head states its own length, so one that a kill or a power
        # cut leaves short is never sent, and is built again. A temporary file and an fsync are
        # therefore not needed, and they would take most of a build's time.
        with self._errors(), self._created(key) as out:
            out.write(data)

    def _created(self, key: str) -> IO[bytes]:
        try:
            descriptor = os.open(self._path_text(key), _OVERWRITING, 0o600)
        except FileNotFoundError:
            _make_durable_folder(self._path(key).parent)
            descriptor = os.open(self._path_text(key), _OVERWRITING, 0o600)
        return os.fdopen(descriptor, "wb", io.DEFAULT_BUFFER_SIZE)

    def _read(self, key: str, start: int, stop: int | None) -> Generator[bytes, None, None]:
        with self._errors():
            yield from _chunks(self._path_text(key), start, stop)

    def _size(self, key: str) -> int | None:
        with self._errors(), suppress(FileNotFoundError):
            return os.stat(self._path_text(key)).st_size  # noqa: PTH116
        return None

    def _list(self, folder: str) -> dict[str, Stored]:
        found = {}
        with self._errors():
            for path in self._path(folder).glob("*"):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    modified = datetime.fromtimestamp(status.st_mtime, UTC)
                    found[f"{folder}/{path.name}"] = Stored(status.st_size, modified)
        return found

    def _remove(self, key: str) -> None:
        with self._errors(), suppress(FileNotFoundError):
            os.unlink(self._path_text(key))  # noqa: PTH108

    def _path(self, key: str) -> Path:
        return Path(self._path_text(key))

    def _path_text(self, key: str) -> str:
        """Return a key's path as a string, with the folder's part cached.

        Django and pathlib are slow with paths, and one folder holds thousands of files.
        """
        folder, _, name = key.rpartition("/")
        return f"{_folder(self, folder)}/{name}" if name.strip(".") else self.path(key)

    @contextmanager
    def _durable_write(self, key: str) -> Iterator[IO[bytes]]:
        with self._errors():
            with self._atomic_write(key) as out:
                yield out
                out.flush()
                os.fsync(out.fileno())
            sync_folder(self._path(key).parent)

    @contextmanager
    def _atomic_write(self, key: str) -> Iterator[IO[bytes]]:
        """Yield a temporary file, which becomes the object if the block ends without an error."""
        final, drafts = self._path(key), self._path(f"{_UNFINISHED}/{key}").parent
        for folder in (final.parent, drafts):
            _make_durable_folder(folder)
        descriptor, draft = tempfile.mkstemp(dir=drafts)
        try:
            with os.fdopen(descriptor, "wb") as out:
                yield out
            Path(draft).replace(final)
        finally:
            Path(draft).unlink(missing_ok=True)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """Turn file errors into a StorageError whose message tells staff what to do."""
        try:
            yield
        except FileNotFoundError as error:
            raise MissingError(
                f"{error.filename} is missing. Run `wprn verify_storage`."
            ) from error
        except EOFError as error:
            raise StorageError(f"{error} is incomplete. Run `wprn verify_storage`.") from error
        except OSError as error:
            raise StorageError(
                f"Storage in {self.description} failed: {error.strerror}. "
                "Check its free space and permissions."
            ) from error


@lru_cache(maxsize=64)
def _folder(store: DiskStore, name: str) -> str:
    return store.path(name)


def _append(out: IO[bytes], source: Path, start: int, stop: int) -> None:
    """Append a range of `source` to `out`, letting the kernel copy it where it can."""
    out.flush()
    if hasattr(os, "copy_file_range"):
        with source.open("rb") as stream:
            try:
                while count := os.copy_file_range(
                    stream.fileno(), out.fileno(), stop - start, start
                ):
                    start += count
            except OSError as error:
                if error.errno not in _NO_KERNEL_COPY:
                    raise
    out.seek(0, os.SEEK_END)
    out.writelines(_chunks(source, start, stop))


def _chunks(path: Path | str, start: int, stop: int | None) -> Iterator[bytes]:
    with io.FileIO(path) as stream:
        stop = os.fstat(stream.fileno()).st_size if stop is None else stop
        while start < stop:
            chunk = os.pread(stream.fileno(), min(CHUNK_BYTES, stop - start), start)
            if not chunk:
                raise EOFError(path)
            start += len(chunk)
            yield chunk


def _make_durable_folder(folder: Path) -> None:
    """Make the folder and its parents, private and so that they survive a power cut."""
    if not folder.is_dir():
        _make_durable_folder(folder.parent)
        folder.mkdir(0o700, exist_ok=True)
        sync_folder(folder.parent)


def sync_folder(folder: Path | str) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
