"""Limits a request's body and query. Only staff may send a large body.

Without a limit, Django would write the whole body to disk before it checks who sent the request.
"""

import re
from contextlib import suppress
from importlib import import_module

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error
from django.http import HttpRequest, HttpResponse, JsonResponse, parse_cookie
from django.utils.deprecation import MiddlewareMixin
from rest_framework.exceptions import AuthenticationFailed

from drivers.api.access import StaffToken
from drivers.archives import limits
from printers.runtime.database import in_database
from printers.serving.exchange import Application, Exchange, Receive, Scope, Send
from printers.serving.http import content_length, text_response
from printers.serving.routing import protocol_route

_MOST_CHARACTERS = 2000
_MOST_WORDS = 40
_SEARCHES = ("q", "search", "term")
_NOT_FOR_THE_DATABASE = ("groups", "next", "_changelist_filters")


class QueryLimitMiddleware(MiddlewareMixin):
    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        if not request.path_info.startswith(("/admin/", "/api/")) and "q" not in request.GET:
            return None
        for name, values in request.GET.lists():
            if complaint := _complaint(name, " ".join(values)):
                if request.path_info.startswith("/api/"):
                    return JsonResponse({name[:100]: [complaint]}, status=400)
                return text_response(400, f"{complaint} Go back, and shorten it.")
        return None


def _complaint(name: str, value: str) -> str:
    if name in _SEARCHES and len(re.findall(r"[^\s,]+", value)) > _MOST_WORDS:
        return f"A search takes up to {_MOST_WORDS} words."
    if name not in _NOT_FOR_THE_DATABASE and len(value) > _MOST_CHARACTERS:
        return f"A search or a filter takes up to {_MOST_CHARACTERS} characters."
    return ""


_LIMIT_FOR_ANYONE = limits.MIB
_LIMIT_FOR_STAFF = limits.UPLOAD_BYTES + limits.MIB


class BodyLimit:
    """Applies the limit under ASGI, before Django reads the body."""

    def __init__(self, application: Application) -> None:
        self._application = application

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(scope, receive, send)
        size = int(exchange.header("content-length") or 0)
        token = exchange.header("authorization")
        is_staff = size > _LIMIT_FOR_ANYONE and (
            await _is_logged_in(exchange) or await _has_token(token)
        )
        if refusal := _refusal(size, bool(exchange.header("transfer-encoding")), is_staff):
            return await exchange.respond(refusal)
        await self._application(scope, receive, send)


class BodyLimitMiddleware(MiddlewareMixin):
    """Applies the limit under WSGI, where the body is still unread when middleware runs."""

    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        if protocol_route(request):
            return None
        size = content_length(request)
        is_chunked = size is None and "Transfer-Encoding" in request.headers
        token = request.headers.get("Authorization", "")
        is_staff = (size or 0) > _LIMIT_FOR_ANYONE and (
            SESSION_KEY in request.session or _is_valid_token(token)
        )
        return _refusal(size or 0, is_chunked, is_staff)


def _refusal(size: int, is_chunked: bool, is_staff: bool) -> HttpResponse | None:
    if is_chunked:
        return text_response(411, "Send a Content-Length. This address takes no chunked request.")
    if size > _LIMIT_FOR_STAFF:
        return text_response(413, "The upload is larger than the limit of 2 GiB.")
    if size > _LIMIT_FOR_ANYONE and not is_staff:
        return text_response(403, "Log in again, then repeat the upload.")
    return None


async def _is_logged_in(exchange: Exchange) -> bool:
    key = parse_cookie(exchange.header("cookie")).get(settings.SESSION_COOKIE_NAME)
    session = import_module(settings.SESSION_ENGINE).SessionStore(key)
    with suppress(Error):
        return bool(await in_database(session.get, SESSION_KEY))
    return False


async def _has_token(header: str) -> bool:
    with suppress(Error):
        return await in_database(_is_valid_token, header)
    return False


def _is_valid_token(header: str) -> bool:
    with suppress(AuthenticationFailed):
        token = header.partition(" ")[2].strip().encode(errors="replace")
        return bool(StaffToken().authenticate_credentials(token))
    return False
