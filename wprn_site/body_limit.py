"""Django writes a whole request to disk before anything checks who sent it. This bounds that."""

from contextlib import suppress
from importlib import import_module

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error
from django.http import parse_cookie

from drivers.formats import limits
from printers.database import in_database
from printers.endpoints.exchange import Application, Exchange, Receive, Scope, Send

_ANYONE = limits.MIB
_STAFF = limits.UPLOAD_BYTES + limits.MIB


class BodyLimit:
    def __init__(self, application: Application) -> None:
        self._application = application

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(scope, receive, send)
        if exchange.header("transfer-encoding"):
            return await exchange.reply_text(411, "Send a Content-Length.")
        size = int(exchange.header("content-length") or 0)
        if size > _STAFF:
            return await exchange.reply_text(413, "The upload is larger than the limit of 2 GiB.")
        if size > _ANYONE and not await _is_logged_in(exchange):
            return await exchange.reply_text(403, "Log in again, then repeat the upload.")
        await self._application(scope, receive, send)


async def _is_logged_in(exchange: Exchange) -> bool:
    key = parse_cookie(exchange.header("cookie")).get(settings.SESSION_COOKIE_NAME)
    session = import_module(settings.SESSION_ENGINE).SessionStore(key)
    with suppress(Error):
        return bool(await in_database(session.get, SESSION_KEY))
    return False
