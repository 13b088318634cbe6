"""Keeps jobs' documents in the server's storage, each encrypted with a key of its own.

A document is a sequence of frames. Each frame is 512 KiB of AES-256-GCM output, tag included,
except that the last may be shorter. A frame's nonce is its index, so that no frame can be altered
or moved unnoticed. The key and the document's size are only in the job's row.
"""

import fcntl
import hashlib
import itertools
import logging
import os
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import AEADEncryptionContext, Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from django.conf import settings

from drivers.storage import object_store
from drivers.storage.base import MissingError, StorageError
from printers.devices.device import Document
from printers.models import Job
from printers.protocol.documents.formats import START_BYTES
from printers.runtime.threads import in_thread, pool

logger = logging.getLogger(__name__)

FOLDER = "jobs"
_FRAME_BYTES = 512 * 1024
PLAIN_FRAME_BYTES = _FRAME_BYTES - 16
_SYNC_EVERY_FRAMES = 64
# Disk space to leave free, so that the database can still record that jobs have printed.
_RESERVED_BYTES = 256 * 1024**2
_DRAFT_PREFIX = "job-"
# The documents that are being counted, and for each whether to remove it after the count.
_pinned: dict[str, bool] = {}
_pinned_lock = threading.Lock()


class DamagedError(StorageError):
    """A document is missing from storage, or is not what was stored."""


def new_key() -> bytes:
    return AESGCM.generate_key(256)


class Draft:
    """A document on its way into storage. Its methods block, and may be called from any thread."""

    def __init__(self, address: str = "") -> None:
        """Make an empty draft for the client at this address."""
        self.name = secrets.token_hex(16)
        self.key = new_key()
        self.size = 0
        self.start = b""  # The document's first bytes, which show its format.
        self._address = address
        # A frame is encrypted as its bytes arrive, so a client that pauses holds no memory.
        self._frame: AEADEncryptionContext | None = None
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._may_be_stored = False
        self._is_discarded = False

    @cached_property
    def _path(self) -> Path:
        return Path(settings.SCRATCH_DIR, f"{_prefix_of(self._address)}{self.name}")

    def store_small(self, data: bytes) -> None:
        """Store a whole document of at most one frame, which needs no temporary file."""
        with self._writing():
            self.start, self.size = data[:START_BYTES], len(data)
            if data:
                _require_room()
                self._may_be_stored = True
                frame = AESGCM(self.key).encrypt(_nonce(0), data, None)
                object_store().add_bytes(f"{FOLDER}/{self.name}", frame)

    def write(self, data: bytes) -> None:
        with self._writing():
            self.start = (self.start + data[:START_BYTES])[:START_BYTES]
            rest = memoryview(data)
            while rest:
                room = PLAIN_FRAME_BYTES - self.size % PLAIN_FRAME_BYTES
                piece, rest = rest[:room], rest[room:]
                self._frame = self._frame or self._begin_frame()
                self._opened().write(self._frame.update(piece))
                self.size += len(piece)
                if len(piece) == room:
                    self._end_frame()

    def store(self) -> None:
        """Move the document into storage, where it survives a power cut. Skip an empty one."""
        with self._writing():
            self._end_frame()
            if self._file:
                self._file.flush()
                if self.size >= _SYNC_EVERY_FRAMES * PLAIN_FRAME_BYTES:
                    os.fsync(self._file)  # See `_sync_early`.
                self._may_be_stored = True
                object_store().move_in(f"{FOLDER}/{self.name}", self._path)
                self._drop_file()

    def discard(self) -> None:
        with self._lock:
            self._is_discarded = True
            self._drop_file()
            if self._may_be_stored:
                _remove(self.name)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Hold the draft's lock, and turn an error of the disk into a `StorageError`."""
        with self._lock:
            if self._is_discarded:
                raise StorageError("The upload was cancelled.")
            try:
                yield
            except OSError as error:
                raise _folder_failure(error.strerror or str(error)) from error

    def _opened(self) -> IO[bytes]:
        if not self._file:
            self._path.parent.mkdir(mode=0o700, exist_ok=True)
            self._file = self._path.open("xb")
            fcntl.flock(self._file, fcntl.LOCK_EX)  # See `remove_abandoned_drafts`.
        return self._file

    def _begin_frame(self) -> AEADEncryptionContext:
        _require_room()
        nonce = _nonce(self.size // PLAIN_FRAME_BYTES)
        return Cipher(algorithms.AES(self.key), modes.GCM(nonce)).encryptor()

    def _end_frame(self) -> None:
        if frame := self._frame:
            self._frame = None
            self._opened().write(frame.finalize() + frame.tag)
            if self.size % (_SYNC_EVERY_FRAMES * PLAIN_FRAME_BYTES) == 0:
                in_background(_sync_early, self._path)

    def _drop_file(self) -> None:
        if self._file:
            with suppress(OSError), closing(self._file):
                self._path.unlink(missing_ok=True)
            self._file = None


def _prefix_of(address: str) -> str:
    return f"{_DRAFT_PREFIX}{hashlib.sha256(address.encode()).hexdigest()[:16]}-"


def arriving_bytes(address: str) -> int:
    """Return how much all of this machine's processes have received of a client's uploads."""
    size = 0
    for path in settings.SCRATCH_DIR.glob(f"{_prefix_of(address)}*"):
        with suppress(FileNotFoundError):
            size += path.stat().st_size
    return size


def room_on_disk() -> int:
    """Return how many more bytes of documents the data folder's disk may take."""
    try:
        disk = shutil.disk_usage(settings.DATA_DIR)
    except OSError as error:
        raise _folder_failure(error.strerror or str(error)) from error
    return disk.free - min(_RESERVED_BYTES, disk.total // 20)


def _require_room() -> None:
    if room_on_disk() < 0:
        raise _folder_failure("the disk is full")


def _sync_early(path: Path) -> None:
    """Sync a large draft to disk while more of it arrives, so that the final sync is short.

    An error is ignored here. Linux reports it again to the sync on the draft's own descriptor.
    """
    with suppress(OSError), path.open("rb") as file:
        os.fsync(file)


def open_document(job: Job, copies: int) -> Document:
    """Return copies of a job's document. Reading raises `DamagedError` before any altered byte."""
    stored = job.document, bytes(job.document_key), job.size
    frames = itertools.chain.from_iterable(decrypted(*stored) for _ in range(copies))
    return read_in_thread(frames, job.size * copies)


def read_in_thread(chunks: Iterator[bytes], size: int) -> Document:
    return Document(b"", partial(in_thread, "documents", next, chunks, b""), size)


def decrypted(name: str, key: bytes, size: int) -> Generator[bytes, None, None]:
    """Yield a stored document's bytes. Raise `DamagedError` if it is missing, altered or short."""
    cipher = AESGCM(key)
    try:
        with closing(object_store().read(f"{FOLDER}/{name}")) as chunks:
            for index, frame in enumerate(_in_frames(chunks)):
                plain = cipher.decrypt(_nonce(index), frame, None)
                yield plain
                size -= len(plain)
    except MissingError as error:
        raise DamagedError(f"The document is missing from {object_store().description}.") from error
    except InvalidTag as error:
        raise DamagedError("The stored document is damaged. Print it again from the PC.") from error
    if size:
        raise DamagedError("The stored document is incomplete. Print it again from the PC.")


def _in_frames(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        while len(rest) >= _FRAME_BYTES:
            yield rest[:_FRAME_BYTES]
            rest = rest[_FRAME_BYTES:]
    if rest:
        yield rest


def _nonce(index: int) -> bytes:
    return index.to_bytes(12, "big")


def stored_names() -> set[str]:
    return {key.removeprefix(f"{FOLDER}/") for key in object_store().inventory(FOLDER)}


def remove_soon(name: str) -> None:
    """Remove a document in another thread, so that slow storage holds up no database write."""
    with _pinned_lock:
        if name in _pinned:
            _pinned[name] = True
            return
    in_background(_remove, name)


def pin(name: str) -> Callable[[], None]:
    """Keep this process from removing a document, until the returned function is called."""

    def unpin() -> None:
        with _pinned_lock:
            is_unwanted = _pinned.pop(name, False)
        if is_unwanted:
            remove_soon(name)

    with _pinned_lock:
        _pinned.setdefault(name, False)
    return unpin


def _remove(name: str) -> None:
    try:
        object_store().remove(f"{FOLDER}/{name}")
    except StorageError as error:
        logger.warning(
            "Job document %s could not be deleted, and will be tried again: %s", name, error
        )


def remove_abandoned_drafts() -> None:
    """Remove the drafts that a killed process has left. A running process keeps its own locked."""
    for path in Path(settings.SCRATCH_DIR).glob(f"{_DRAFT_PREFIX}*"):
        with suppress(OSError), path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if path.stat().st_mtime < time.time() - 5:  # A new draft may not be locked yet.
                path.unlink()


def _folder_failure(cause: str) -> StorageError:
    return StorageError(f"Jobs cannot be written to {settings.SCRATCH_DIR}: {cause}.")


def in_background(work: Callable[..., object], *args: Any) -> None:
    pool("documents").submit(work, *args)
