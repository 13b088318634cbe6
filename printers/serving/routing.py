"""Recognizes the print protocols' requests, by the URLconf and by each view's own test."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

from django.conf import settings
from django.http import HttpRequest
from django.urls import Resolver404, ResolverMatch, resolve

from printers.runtime.database import on_request_thread
from printers.serving.directory import directory
from printers.serving.http import Body, DjangoBody
from printers.serving.journal import journal

View = Callable[..., Any]  # An async view. The types of Django's `path` have none with arguments.
Test = Callable[[HttpRequest], bool]

# The key in `META` under which the short cut of `wprn serve` passes a request's unread body.
STREAMED_BODY = "wprn.body"
_LONGEST_CACHED_PATH = 512


def protocol_view(when: Test) -> Callable[[View], View]:
    """Return a decorator that marks a view as one of the print protocols'.

    A request for which `when` returns True needs no middleware, and may name any host.
    """

    def mark(view: View) -> View:
        @wraps(view)
        async def answer(request: HttpRequest, **arguments: Any) -> Any:
            if directory.is_kept_fresh:
                return await view(request, **arguments)
            with on_request_thread():
                response = await view(request, **arguments)
                if not journal.is_kept_flushed:
                    await journal.flush()
            return response

        vars(answer).update(csrf_exempt=True, is_protocol=when)
        return answer

    return mark


def body_of(request: HttpRequest) -> Body:
    return request.META.get(STREAMED_BODY) or DjangoBody(request)


def protocol_route(request: HttpRequest) -> ResolverMatch | None:
    """Return the request's route if the request is for a print protocol, or else None."""
    route = route_of(request.path_info)
    is_protocol = getattr(route.func, "is_protocol", None) if route else None
    return route if is_protocol and is_protocol(request) else None


def route_of(path: str) -> ResolverMatch | None:
    find = _route if len(path) <= _LONGEST_CACHED_PATH else _route.__wrapped__
    return find(settings.ROOT_URLCONF, path)


@lru_cache(maxsize=32_768)  # Resolving a path costs more than all the rest of a driver request.
def _route(urlconf: str, path: str) -> ResolverMatch | None:
    try:
        route = resolve(path, urlconf)
    except Resolver404:
        return None
    route.tried = None  # This list is large, and only Django's debug page reads it.
    return route


def asks_for_driver(request: HttpRequest) -> bool:
    """Return whether this is a driver request, whatever its path: [MS-WPRN] 2.2.4."""
    is_read = request.method in ("GET", "HEAD")
    return is_read and request.META.get("QUERY_STRING", "")[:9].lower() == "createexe"


def wants_page(request: HttpRequest) -> bool:
    """Return whether a request to a printer's URL is from a browser, and should get a page."""
    query = request.META.get("QUERY_STRING", "")
    if request.method not in ("GET", "HEAD") or "createexe" in query.lower():
        return False
    is_port = request.path_info.lower().removesuffix("/").endswith("/.printer")
    return "text/html" in request.META.get("HTTP_ACCEPT", "") or not (is_port or query)
