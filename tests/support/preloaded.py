"""Starts Django once, in the fork server, so that a forked `wprn` need not start it again.

Importing this module starts Django with no WPRN_* variable set. Each forked process then takes on
the settings of its own environment.
"""

import gc
import importlib
import os
import pkgutil
import sys

import django
from django.apps import apps
from django.conf import Settings, settings
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.db.migrations.loader import MigrationLoader
from django.urls import get_resolver

_MODULE = "wprn_site.settings"
# Django or an app reads these while it starts, so a process with other values must start afresh.
_READ_AT_START = ("DEBUG", "OIDC", "TIME_ZONE")
_LIBRARIES = [
    *("boto3", "django.db.backends.postgresql.base", "django.test", "jsonschema", "jwt", "uvloop"),
    *("drivers.inf.analysis", "drivers.storage.s3", "printers.serving.application"),
]


def adopt_settings():
    """Take the settings from the environment. Return False if that needs a fresh start."""
    del sys.modules[_MODULE]
    try:
        fresh = Settings(_MODULE)
    except ImproperlyConfigured:
        return False
    if any(getattr(fresh, name) != getattr(settings, name) for name in _READ_AT_START):
        return False
    for name in dir(sys.modules[_MODULE]):
        if name.isupper():
            setattr(settings, name, getattr(fresh, name))
    connections.settings = connections.configure_settings(settings.DATABASES)
    del connections["default"]
    return True


def _start_django():
    for name in [name for name in os.environ if name.startswith("WPRN_")]:
        del os.environ[name]
    os.environ["DJANGO_SETTINGS_MODULE"] = _MODULE
    django.setup()
    get_resolver().check()
    MigrationLoader(None)
    for name in _LIBRARIES:
        importlib.import_module(name)
    for app in ("drivers", "printers", "wprn_site"):
        folder = f"{apps.get_app_config(app).path}/management/commands"
        for command in pkgutil.iter_modules([folder]):
            importlib.import_module(f"{app}.management.commands.{command.name}")
    gc.freeze()  # Looking at all that is loaded would copy its pages into each forked process.


_start_django()
