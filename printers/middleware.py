from typing import Any

from asgiref.sync import async_to_sync
from django.http import HttpRequest
from django.http.response import HttpResponseBase
from django.middleware import common
from django.utils.deprecation import MiddlewareMixin

from printers import views
from printers.endpoints.routing import asks_for_driver, protocol_route


class BadPathMiddleware(MiddlewareMixin):
    """A request for a driver at a path that is no printer's gets 500: [MS-WPRN] 3.2.5.

    A URLconf cannot do this, because it does not see the query.
    """

    def process_request(self, request: HttpRequest) -> HttpResponseBase | None:
        if asks_for_driver(request) and not protocol_route(request):
            # The whole path stands for the name. No printer has it, so this is refused and logged.
            return async_to_sync(views.selection)(request, request.path_info)
        return None


class CommonMiddleware(common.CommonMiddleware):
    """Lets the protocols answer under any host. A PC may know the server by any of its names."""

    def process_request(self, request: HttpRequest) -> Any:
        return None if protocol_route(request) else super().process_request(request)
