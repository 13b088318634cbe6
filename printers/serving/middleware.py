"""Adapts Django's request handling to Web Point-and-Print and IPP."""

from typing import Any

from asgiref.sync import async_to_sync
from django.http import HttpRequest
from django.middleware import common
from django.utils.deprecation import MiddlewareMixin

from printers.serving.proxies import identify_client
from printers.serving.routing import asks_for_driver, protocol_route, protocol_view
from printers.serving.selection import selection_response

_selection = protocol_view(when=asks_for_driver)(selection_response)


class ProxyMiddleware(MiddlewareMixin):
    """Finds the client behind a proxy. This comes first, as everything else needs the answer."""

    def process_request(self, request: HttpRequest) -> None:
        identify_client(request)


class BadPathMiddleware(MiddlewareMixin):
    """Answers HTTP 500 to a driver request whose path is not a printer's: [MS-WPRN] 3.2.5.

    A URLconf cannot do this, because a URLconf does not see the query string.
    """

    def process_request(self, request: HttpRequest) -> Any:
        if asks_for_driver(request) and not protocol_route(request):
            # Pass the whole path as the printer's name. No printer has such a name, so the view
            # refuses the request and logs it.
            return async_to_sync(_selection)(request, name=request.path_info)
        return None


class CommonMiddleware(common.CommonMiddleware):
    """Skips the host check for the print protocols, as a PC may know the server by any name."""

    def process_request(self, request: HttpRequest) -> Any:
        return None if protocol_route(request) else super().process_request(request)
