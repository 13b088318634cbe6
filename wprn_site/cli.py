"""The `wprn` command, which is also manage.py."""

import gc
import io
import os
import sys
from importlib.metadata import version

import django
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management import execute_from_command_line

from wprn_site.server import data_folder

# These commands need no data folder.
_STORES_NOTHING = {"inspect_driver", "fetch_webpnp", "help", "--help", "-h", "version", "--version"}


def main() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "wprn_site.settings")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.argv[1:] in (["--version"], ["version"]):
        return print(version("wprn"))
    try:
        settings.DATA_DIR  # noqa: B018  This reads every setting, and a bad one stops the start.
        if sys.argv[1:2] == ["restore"]:  # It replaces the database, which may well be damaged.
            data_folder.prepare(check_database=False)
        elif sys.argv[1:] and sys.argv[1] not in _STORES_NOTHING:
            data_folder.prepare()
    except ImproperlyConfigured as error:
        sys.exit(str(error))
    if sys.argv[1:2] != ["runserver"]:  # Its reloader starts Django, and survives a syntax error.
        start_django()
    execute_from_command_line(sys.argv)


def start_django() -> None:
    """Keep the garbage collector away from the loaded code, at the start and at the exit."""
    gc.disable()
    django.setup()
    gc.freeze()
    gc.enable()
