"""The WSGI application, for gunicorn and the like. docs/operation.md says what else must run."""

import os
from wsgiref.types import WSGIApplication

from django.core.wsgi import get_wsgi_application

from wprn_site.server import data_folder

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "wprn_site.settings")


def _application() -> WSGIApplication:
    data_folder.prepare()
    site = get_wsgi_application()  # Sets Django up, which the import below needs.
    from printers.serving.application import start_beside_wsgi

    start_beside_wsgi()
    return site


application = _application()
