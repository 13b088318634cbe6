import io

import pytest
from django.core.management import call_command


@pytest.fixture
def move(db, files, tmp_path):
    def move(data, *flags):
        (path := tmp_path / "old.zip").write_bytes(data)
        call_command("import_server", path, *flags, stdout=(out := io.StringIO()))
        return out.getvalue()

    return move
