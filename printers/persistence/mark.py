"""The mark: a small file in storage that says which database the storage belongs to.

A restore takes the database back in time, but not the mark. So the mark also holds what must not be
forgotten: the highest job number, and which jobs were still waiting when the server stopped.
"""

import json
from dataclasses import asdict, dataclass, field, fields

from django.db import connection
from django.db.migrations.recorder import MigrationRecorder

from drivers.models import DriverPackage, StorageOwner, SupportFile
from drivers.models.package import ORIGINALS
from drivers.storage import object_store
from drivers.storage.base import MissingError, StorageError
from printers.models import Job, ServerSettings

KEY = "owner.json"
_DOCUMENTS = "jobs"
_OWN_STORAGE = "Give this installation storage of its own (WPRN_DATA_DIR or WPRN_S3_BUCKET)"
_CURES = (
    f"{_OWN_STORAGE}, or name the other one's database in WPRN_DATABASE_URL. If that database is "
    "lost, restore its backup, or empty the storage."
)


class ForeignStorageError(StorageError):
    """The storage belongs to another database."""

    def __init__(self, fault: str, cure: str) -> None:
        super().__init__(
            f"Storage in {object_store().description} {fault}, so nothing in it was changed. {cure}"
        )


@dataclass
class Mark:
    owner: str  # The token in `StorageOwner`, which every copy of the database shares.
    born: str  # When the database was set up. This identifies a backup that has no token yet.
    heir: str = ""  # The token of a backup that is being restored in the owner's place.
    database: str = ""  # Which copy of the database uses the storage. See `this_database`.
    former_databases: list[str] = field(default_factory=list)
    generation: int = 0  # A database with a lower generation than this has been restored.
    last_job: int = 0  # No job has a higher number.
    written_at: float = 0
    running_in: str = ""  # The machine and data folder of a server, until the server stops cleanly.
    waiting: list[int] = field(default_factory=list)  # The unsent jobs, if no server is running.
    stamp: str = ""  # See `ObjectStore.stamp`.


def read() -> Mark | None:
    try:
        stored = json.loads(b"".join(object_store().read(KEY)))
        return Mark(**{each.name: stored[each.name] for each in fields(Mark)})
    except MissingError:
        return None
    except (ValueError, TypeError, KeyError):
        raise ForeignStorageError(
            f"has a damaged {KEY}, the file that names its database",
            "If no other installation uses this storage, delete that file.",
        ) from None


def write(mark: Mark) -> None:
    store = object_store()
    mark.stamp = store.stamp(renew=True)
    store.put_bytes(KEY, json.dumps(asdict(mark)).encode())


def require_own_storage() -> None:
    """Raise StorageError unless the storage is this database's. Call this before any sweep."""
    mark = read()
    require_same_site(mark)
    if mark and mark.database != this_database():
        raise in_use_by_a_copy()


def require_same_site(mark: Mark | None) -> None:
    """Raise ForeignStorageError unless the storage is free, or this database is its owner's."""
    if not mark:
        is_free = not object_store().inventory(ORIGINALS) and not stored_documents()
        if is_free or _has_used_storage():
            return
        raise of_an_unmarked_site()
    if owner := StorageOwner.objects.first():
        is_same_site = owner.token in (mark.owner, mark.heir)
    else:  # This is a new database, or a backup that an older version has made.
        is_same_site = mark.born == born() and _has_used_storage()
    if not is_same_site:
        raise of_another_site(mark)
    here = this_database()
    # An old SQLite file that is copied back is a restore, and not a database that was left behind.
    is_old_file = here.startswith("sqlite") and mark.database.startswith("sqlite")
    if here in mark.former_databases and not is_old_file:
        raise ForeignStorageError(
            "has been taken over by a copy of this database, as after a move or a restore",
            "Name the copy in WPRN_DATABASE_URL. To go back to this database for good, stop every "
            f"server and delete {KEY} from the storage.",
        )


def of_another_site(mark: Mark) -> ForeignStorageError:
    fault = f"belongs to another installation, whose database was set up on {mark.born[:10]}"
    return ForeignStorageError(fault, _CURES)


def of_an_unmarked_site() -> ForeignStorageError:
    return ForeignStorageError("holds the uploads or jobs of another installation", _CURES)


def in_use_by_a_copy() -> ForeignStorageError:
    return ForeignStorageError(
        "is in use by a server with another copy of this database",
        f"{_OWN_STORAGE}, or stop that server first.",
    )


def stored_documents() -> set[str]:
    return {key.removeprefix(f"{_DOCUMENTS}/") for key in object_store().inventory(_DOCUMENTS)}


def _has_used_storage() -> bool:
    """Return whether the database shows that it has used this storage, without the mark's word."""
    store = object_store()
    if ServerSettings.objects.filter(storage=store.description).exists():
        return True
    uploads = [
        *DriverPackage.objects.values_list("sha256", flat=True),
        *SupportFile.objects.values_list("sha256", flat=True),
    ]
    documents = Job.objects.unsettled().values_list("document", flat=True)
    return bool(
        store.inventory(ORIGINALS).keys() & {f"{ORIGINALS}/{each}" for each in uploads}
        or stored_documents().intersection(documents)
    )


def born() -> str:
    return str(MigrationRecorder(connection).migration_qs.earliest("pk").applied.isoformat())


def this_database() -> str:
    """Return a name for this database that a dump of it does not keep when it is restored."""
    query = {
        "sqlite": "PRAGMA application_id",  # See `sqlite_file.recover`.
        "postgresql": f"""
            SELECT system_identifier, oid, '{StorageOwner._meta.db_table}'::regclass::oid
            FROM pg_control_system(), pg_database WHERE datname = current_database()
        """,
    }[connection.vendor]
    with connection.cursor() as cursor:
        cursor.execute(query)
        return " ".join(map(str, [connection.vendor, *cursor.fetchone(), born()]))


def is_from_a_dump() -> bool:
    """Return whether this database was ever restored from a dump."""
    query = {
        "sqlite": "PRAGMA application_id",
        # Each migration writes its row in a transaction of its own. A restore writes all in one.
        "postgresql": "SELECT count(DISTINCT xmin::text) = 1 FROM django_migrations",
    }[connection.vendor]
    with connection.cursor() as cursor:
        cursor.execute(query)
        return bool(cursor.fetchone()[0])
