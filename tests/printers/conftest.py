import io

import pytest
from django.core.management import call_command


@pytest.fixture
def run(driver, tmp_path):
    """Imports a list of printers, and returns what the command says."""

    def run(data, *flags):
        (path := tmp_path / "in.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        call_command("import_printers", path, *flags, stdout=(out := io.StringIO()))
        return out.getvalue()

    return run
