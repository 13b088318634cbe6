"""Django writes a whole request to disk before anything checks who sent it. This bounds that."""

from contextlib import suppress
from importlib import import_module

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error
from django.http import HttpRequest, HttpResponse, parse_cookie
from django.utils.deprecation import MiddlewareMixin
from rest_framework.exceptions import AuthenticationFailed

from drivers.api.access import StaffToken
from drivers.formats import limits
from printers.database import in_database
from printers.endpoints.exchange import Application, Exchange, Receive, Scope, Send
from printers.endpoints.http import content_length, text_response
from printers.endpoints.routing import protocol_route

_ANYONE = limits.MIB
_STAFF = limits.UPLOAD_BYTES + limits.MIB


class BodyLimit:
    def __init__(self, application: Application) -> None:
        self._application = application

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(scope, receive, send)
        size = int(exchange.header("content-length") or 0)
        token = exchange.header("authorization")
        is_staff = size > _ANYONE and (await _is_logged_in(exchange) or await _has_token(token))
        if refusal := _refusal(size, bool(exchange.header("transfer-encoding")), is_staff):
            return await exchange.respond(refusal)
        await self._application(scope, receive, send)


class BodyLimitMiddleware(MiddlewareMixin):
    """The same under WSGI, where nothing has been read by the time that middleware runs."""

    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        if protocol_route(request):
            return None
        size = content_length(request)
        is_chunked = size is None and "Transfer-Encoding" in request.headers
        token = request.headers.get("Authorization", "")
        is_staff = (size or 0) > _ANYONE and (SESSION_KEY in request.session or _is_valid(token))
        return _refusal(size or 0, is_chunked, is_staff)


def _refusal(size: int, is_chunked: bool, is_staff: bool) -> HttpResponse | None:
    if is_chunked:
        return text_response(411, "Send a Content-Length.")
    if size > _STAFF:
        return text_response(413, "The upload is larger than the limit of 2 GiB.")
    if size > _ANYONE and not is_staff:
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
        return await in_database(_is_valid, header)
    return False


def _is_valid(header: str) -> bool:
    with suppress(AuthenticationFailed):
        token = header.partition(" ")[2].strip().encode(errors="replace")
        return bool(StaffToken().authenticate_credentials(token))
    return False
