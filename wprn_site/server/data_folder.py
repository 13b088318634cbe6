"""The folder that WPRN_DATA_DIR names. All that is in it is private, except `static/`."""

import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from printers.persistence import sqlite_file

_FOLDERS = ("files", "tmp", "locks", "loops", "proxies")
_SEARCH = stat.S_IXGRP | stat.S_IXOTH


@cache
def prepare(*, check_database: bool = True) -> None:
    """Create the data folder or mend it, and keep this process's temporary files in it.

    This runs once, before the process opens the database.
    """
    folder, database = settings.DATA_DIR, sqlite_file.path()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in ("tmp", "locks", "loops"):
            (folder / name).mkdir(mode=0o700, exist_ok=True)
        with locked():
            if database and not database.exists():
                database.touch(0o600)  # SQLite gives its side files the same mode.
            _make_private([database, *sqlite_file.side_files(database)] if database else [])
            if database and check_database:
                sqlite_file.recover(database)
    except OSError as error:
        raise ImproperlyConfigured(
            f"Cannot use {error.filename or folder}: {error.strerror}. Run this as the user who "
            f"owns the data folder {folder}, or set WPRN_DATA_DIR to a writable folder."
        ) from error
    # /tmp is often held in memory, and an unpacked driver can take gigabytes.
    tempfile.tempdir = str(settings.SCRATCH_DIR)


@contextmanager
def locked() -> Iterator[None]:
    """Keep other WPRN processes with this data folder from starting."""
    descriptor = os.open(settings.DATA_DIR, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def let_proxy_reach_static() -> None:
    """Let other users pass through the data folder, which they still cannot list."""
    if _holds_only_ours():
        with suppress(PermissionError):
            settings.DATA_DIR.chmod(settings.DATA_DIR.stat().st_mode | _SEARCH)


def _make_private(database_files: list[Path]) -> None:
    folder = settings.DATA_DIR
    for path in (folder / "secret_key", *folder.glob("wprn.sqlite3*"), *database_files):
        _close_to_others(path)
    for name in _FOLDERS:
        if _close_to_others(folder / name):  # So the large folders are walked only once.
            for inner in (folder / name).rglob("*"):
                if not inner.is_symlink():
                    _close_to_others(inner)
    if _holds_only_ours():  # A folder such as /srv, which others use too, keeps its mode.
        _close_to_others(folder, but=_SEARCH if Path(settings.STATIC_ROOT).exists() else 0)


def _holds_only_ours() -> bool:
    ours = {*_FOLDERS, "static", "secret_key", "lost+found"}
    names = (path.name for path in settings.DATA_DIR.iterdir())
    return all(name in ours or name.startswith("wprn.sqlite3") for name in names)


def _close_to_others(path: Path, but: int = 0) -> bool:
    """Take away the rights of other users, and return whether they had any."""
    # Only its owner can change a mode, and a container's volume often belongs to root.
    with suppress(FileNotFoundError, PermissionError):
        mode = stat.S_IMODE(path.stat().st_mode)
        if unwanted := mode & 0o077 & ~but:
            path.chmod(mode & ~unwanted)
            return True
    return False
