"""The `wprn` command, which is also manage.py."""

import io
import os
import sys
import tempfile

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management import execute_from_command_line

_STORES_NOTHING = {"inspect_driver", "fetch_webpnp", "help", "--help", "-h", "version", "--version"}


def main() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "wprn_site.settings")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        data_dir = settings.DATA_DIR
        if sys.argv[1:] and sys.argv[1] not in _STORES_NOTHING:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            settings.SCRATCH_DIR.mkdir(exist_ok=True)
            # /tmp is often held in memory, and an unpacked driver can take gigabytes.
            tempfile.tempdir = str(settings.SCRATCH_DIR)
    except ImproperlyConfigured as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"Cannot use the data folder ({error}). Set WPRN_DATA_DIR to a writable folder.")
    execute_from_command_line(sys.argv)
