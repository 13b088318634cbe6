"""The WSGI application, for gunicorn and the like. docs/operation.md says what else must run."""

import os
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from django.core.wsgi import get_wsgi_application

from wprn_site.server import data_folder

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "wprn_site.settings")


def _application() -> WSGIApplication:
    data_folder.prepare()
    site = get_wsgi_application()  # Sets Django up, which the imports below need.
    from printers.serving.application import start_beside_wsgi
    from wprn_site.server import proxies

    def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        proxies.believe_if_trusted(environ)
        return site(environ, start_response)

    start_beside_wsgi()
    return application


application = _application()
