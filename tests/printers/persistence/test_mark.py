import os

import pytest

from printers.persistence import custody, mark
from wprn_site.server import maintenance


@pytest.fixture
def claimed(db, files):
    with custody.for_command():
        return mark.read()


def test_the_upkeep_removes_nothing_from_storage_that_has_changed_hands(claimed, files):
    (files / "builds").mkdir()
    (theirs := files / "builds/theirs").touch()
    os.utime(theirs, (0, 0))
    mark.require_own_storage()
    claimed.owner = "another"
    mark.write(claimed)
    with pytest.raises(mark.ForeignStorageError, match="another installation"):
        maintenance.tidy()
    assert theirs.exists()


def test_a_damaged_mark_is_not_taken_for_free_storage(claimed, files):
    (files / mark.KEY).write_bytes(b"{")
    with pytest.raises(mark.ForeignStorageError, match="delete that file"):
        custody.take_over()


def test_a_database_that_was_left_in_a_move_is_refused(claimed):
    claimed.former_databases, claimed.database = [claimed.database], "postgresql 1 2 3"
    mark.write(claimed)
    with pytest.raises(mark.ForeignStorageError, match="has been taken over"):
        custody.take_over()
