"""The ASGI application, which `wprn serve` runs."""

import os
from typing import Any

from django.core.asgi import get_asgi_application

from wprn_site.server import data_folder

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "wprn_site.settings")


def _application() -> Any:
    data_folder.prepare()
    pages: Any = get_asgi_application()  # Sets Django up, which the imports below need.
    from printers.serving.application import ProtocolApplication
    from wprn_site.server.request_limits import BodyLimit

    return ProtocolApplication(BodyLimit(pages))


application = _application()
