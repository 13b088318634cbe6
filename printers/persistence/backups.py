"""A backup: one zip file with the database as of one moment, and the uploads that it names.

manifest.json     the `Manifest`
database/NAME     the SQLite file, or a CSV file for each PostgreSQL table
originals/HASH    each upload, under its key in storage
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DatabaseError, connection, transaction
from django.db.migrations.loader import MigrationLoader
from django.template.defaultfilters import pluralize

from drivers.locks import lock
from drivers.models import StorageOwner
from drivers.models.package import ORIGINALS
from drivers.storage import object_store
from drivers.storage.base import CHUNK_BYTES, MissingError, StorageError
from drivers.storage.disk import sync_folder
from drivers.uploads import all_uploads
from printers.models import Job, Printer
from printers.persistence import custody, job_numbers, snapshots, sqlite_file
from printers.persistence import mark as marks

_FORMAT = 1
_MANIFEST = "manifest.json"
_DATABASE = "database/"
_MEMBER = re.compile(r"database/\w[\w.]*|originals/[0-9a-f]{64}")
_ENGINES = {"sqlite": "SQLite", "postgresql": "PostgreSQL"}
_DRAFT_PREFIX = ".wprn-restore-"
_ATTEMPTS = 3


class BackupError(StorageError):
    """A backup cannot be made or restored. The message is for staff."""


class _LostUploadError(BackupError):
    """An upload that the database names is missing from storage, or damaged."""


@dataclass
class Manifest:
    format: int
    engine: str
    made_at: float
    migrations: list[tuple[str, str]]  # The last migration of each app.
    owner: str  # The token in `StorageOwner`.
    last_job: int
    files: dict[str, str]  # The SHA-256 of each member.

    @property
    def uploads(self) -> list[str]:
        return [name for name in self.files if not name.startswith(_DATABASE)]


def back_up(target: Path) -> Manifest:
    """Write a private backup. A file that is already there stays until the new one is whole."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(_LostUploadError):  # Staff may have deleted the upload just now.
            return _write(target)
    return _write(target)


def _write(target: Path) -> Manifest:
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryDirectory(prefix=f".{target.name}-", dir=target.parent) as drafts,
    ):
        with snapshots.frozen():
            manifest = _describe_database()
            uploads = {each.key: each for each in all_uploads()}
            snapshots.dump(Path(folder))
        (draft := Path(drafts, "backup")).touch(0o600)
        with zipfile.ZipFile(draft, "w") as archive:
            for path in sorted(Path(folder).iterdir()):
                name = _DATABASE + path.name
                archive.write(path, name, zipfile.ZIP_DEFLATED, compresslevel=1)
                with path.open("rb") as file:
                    manifest.files[name] = hashlib.file_digest(file, "sha256").hexdigest()
            for key, upload in uploads.items():
                with suppress(MissingError), archive.open(key, "w", force_zip64=True) as member:
                    manifest.files[key] = _copy(object_store().read(key), member.write)
                if manifest.files.get(key) != upload.sha256:
                    raise _LostUploadError(
                        f"No backup was made, because {upload} ({key}) is missing or damaged in "
                        f"{object_store().description}. Use the server's settings, upload the same "
                        "file again, or delete it in the admin."
                    )
            archive.writestr(_MANIFEST, json.dumps(asdict(manifest), indent=1))
        with draft.open("rb") as file:
            os.fsync(file)
        draft.replace(target)
    sync_folder(target.parent)
    return manifest


def _describe_database() -> Manifest:
    return Manifest(
        format=_FORMAT,
        engine=connection.vendor,
        made_at=time.time(),
        migrations=MigrationLoader(None).graph.leaf_nodes(),
        owner=StorageOwner.objects.get().token,
        last_job=job_numbers.last_known(),
        files={},
    )


def _copy(chunks: Iterable[bytes], write: Callable[[bytes], object]) -> str:
    """Write the chunks, and return their SHA-256."""
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
        write(chunk)
    return digest.hexdigest()


def restore(source: Path, *, replaces_other_site: bool) -> tuple[Manifest, list[str]]:
    """Replace the database, and put the uploads back. This process must not have SQLite open.

    The list describes each unfinished job that is newer than the backup, and so is gone.

    Until the one step that replaces the database, the site stays as it was. From that step on, any
    start does the rest, by `custody.take_over`.
    """
    file = sqlite_file.path()
    _require_stopped(file)
    # A file can replace another in one step only on the same file system.
    place = file.parent if file else settings.SCRATCH_DIR
    for abandoned in place.glob(f"{_DRAFT_PREFIX}*"):
        shutil.rmtree(abandoned)
    with (
        source.open("rb") as stream,
        tempfile.TemporaryDirectory(prefix=_DRAFT_PREFIX, dir=place) as name,
    ):
        folder = Path(name)
        with _reading(source):
            archive = zipfile.ZipFile(stream)
            manifest = _check_and_unpack(archive, folder)
        with lock(custody.MARK_LOCK):
            _require_stopped(file)
            dropped = _prepare_storage(manifest, file, replaces_other_site)
            for key in manifest.uploads:
                _put_back(archive, key, manifest.files[key])
            if file:
                connection.close()
                snapshots.replace_sqlite(folder, file)
            else:
                with transaction.atomic():
                    snapshots.replace_postgresql(folder, manifest.migrations)
                    job_numbers.skip_to(manifest.last_job)
    return manifest, dropped


def _require_stopped(file: Path | None) -> None:
    def is_in_use() -> bool:
        if file:
            return sqlite_file.is_open_elsewhere(file) or custody.is_server_running()
        with connection.cursor() as cursor:  # Every server of every version holds an advisory lock.
            cursor.execute(
                "SELECT 1 FROM pg_locks JOIN pg_database ON database = pg_database.oid WHERE "
                "datname = current_database() AND locktype = 'advisory' AND pid <> pg_backend_pid()"
            )
            return bool(cursor.fetchone())

    if sqlite_file.lasts(is_in_use):
        raise BackupError(
            "Nothing was restored, because a server or a command is running with this database. "
            "Stop WPRN on every machine, and try again."
        )


@contextmanager
def _reading(source: Path) -> Iterator[None]:
    try:
        yield
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
        *(KeyError, TypeError, ValueError),
    ) as error:
        raise BackupError(
            f"Nothing was restored, because {source} is damaged, or was not made by `wprn backup`. "
            "Use another backup."
        ) from error


def _check_and_unpack(archive: zipfile.ZipFile, folder: Path) -> Manifest:
    """Check every byte of the backup, and write its database into the folder."""
    stored = json.loads(archive.read(_MANIFEST))
    migrations = [(app, name) for app, name in stored["migrations"]]
    if stored["format"] > _FORMAT or set(migrations) - MigrationLoader(None).graph.nodes.keys():
        raise BackupError(
            "Nothing was restored, because a later version of WPRN made this backup. "
            "Install that version first."
        )
    manifest = Manifest(**stored | {"migrations": migrations})
    if manifest.engine != connection.vendor:
        raise BackupError(
            f"Nothing was restored, because this is a backup of {_ENGINES[manifest.engine]}, and "
            f"these settings name {_ENGINES[connection.vendor]}. Correct WPRN_DATABASE_URL."
        )
    for name, expected in manifest.files.items():
        if not _MEMBER.fullmatch(name):
            raise ValueError(name)
        is_database = name.startswith(_DATABASE)
        copy = folder / name.removeprefix(_DATABASE) if is_database else None
        if _unpack(archive, name, copy) != expected:
            raise ValueError(name)
    if manifest.engine == "sqlite":
        copy = folder / snapshots.SQLITE_NAME
        if not copy.exists() or sqlite_file.whole_version(copy, with_wal=False) is None:
            raise ValueError(copy.name)
    return manifest


def _unpack(archive: zipfile.ZipFile, name: str, copy: Path | None) -> str:
    """Return a member's SHA-256. If a path is given, also write a private copy there."""
    with archive.open(name) as member:
        chunks = iter(partial(member.read, CHUNK_BYTES), b"")
        if not copy:
            return _copy(chunks, len)
        copy.touch(0o600)
        with copy.open("wb") as file:
            digest = _copy(chunks, file.write)
            file.flush()
            os.fsync(file)
        return digest


def _prepare_storage(manifest: Manifest, file: Path | None, replaces_other_site: bool) -> list[str]:
    """Refuse another site's storage, unless that site's database is the one to be replaced.

    Return a description of each job that the restore will drop.
    """
    is_present_owner, dropped = False, []
    # The present database knows best which jobs are waiting, and which numbers were given. But it
    # may also be empty, damaged, or not this storage's.
    with suppress(DatabaseError, ImproperlyConfigured, marks.ForeignStorageError):
        if file:
            sqlite_file.recover(file)
        custody.take_over()
        is_present_owner = True
        dropped = _jobs_to_drop(manifest, replaces_other_site)
    mark = marks.read()
    custody.require_abandoned(mark)
    if not mark:
        uploads = object_store().inventory(ORIGINALS).keys()
        if (uploads or marks.stored_documents()) and uploads.isdisjoint(manifest.uploads):
            raise marks.of_an_unmarked_site()
    elif manifest.owner not in (mark.owner, mark.heir):
        if not is_present_owner:
            raise marks.of_another_site(mark)
        marks.write(replace(mark, heir=manifest.owner))
    return dropped


def _jobs_to_drop(manifest: Manifest, replaces_other_site: bool) -> list[str]:
    is_same_site = StorageOwner.objects.filter(token=manifest.owner).exists()
    if not is_same_site and not replaces_other_site and (count := Printer.objects.count()):
        raise BackupError(
            f"Nothing was restored, because this is a backup of another site. It would replace "
            f"the site in {settings.DATA_DIR}, which has {count:,} printer{pluralize(count)}. "
            "If you want that, add --replace-other-site."
        )
    later = Job.objects.unfinished().filter(pk__gt=manifest.last_job if is_same_site else 0)
    rows = later.order_by("pk").values_list("pk", "user", "printer__name")
    return [f"Job {pk} of {user or 'an unknown user'}, for {name}" for pk, user, name in rows]


def _put_back(archive: zipfile.ZipFile, key: str, sha256: str) -> None:
    if object_store().sha256_of(key) != sha256:
        with tempfile.TemporaryDirectory() as folder:
            _unpack(archive, key, copy := Path(folder, "upload"))
            object_store().move_in(key, copy)
