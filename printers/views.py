"""The views for driver requests, downloads and IPP.

The views are asynchronous, because a job may stream for an hour.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from asgiref.sync import sync_to_async
from django.db import Error
from django.http import HttpRequest
from django.http.response import HttpResponseBase
from django.shortcuts import redirect

from printers.portal.views import printer_list, printer_page
from printers.serving.directory import directory
from printers.serving.download import download_response, find_support_file, find_webpnp
from printers.serving.http import Body, ClientGoneError, DjangoBody, text_response
from printers.serving.ipp import ipp_response, server_response
from printers.serving.journal import journal
from printers.serving.routing import asks_for_driver, body_of, protocol_view, wants_page
from printers.serving.selection import selection_response


@protocol_view(when=lambda request: not wants_page(request))
async def printer(request: HttpRequest, name: str) -> HttpResponseBase:
    """Answer at a printer's URL: with its page for a browser, or else by the protocol asked."""
    if request.method not in ("GET", "HEAD"):
        return await _ipp(request, name)
    if wants_page(request):
        return await sync_to_async(printer_page)(request, name)
    return await selection_response(request, name)


@protocol_view(when=lambda request: not asks_for_driver(request))
async def download(request: HttpRequest, name: str, digest: str, kind: str) -> HttpResponseBase:
    """Send a driver download if `kind` is "webpnp", or else a support file."""
    if request.method not in ("GET", "HEAD"):
        return await _ipp(request, name)
    find = find_webpnp if kind == "webpnp" else find_support_file
    try:
        found = await find(await directory.find(name), digest.lower())
    except Error:
        return text_response(503, "The server's database is not available. Try again shortly.")
    return await download_response(request, found)


@protocol_view(when=lambda request: not asks_for_driver(request))
async def ipp(request: HttpRequest, name: str, job: str = "") -> HttpResponseBase:
    """Answer an IPP request. The URL's `job` is ignored, because the request names its job."""
    if request.method in ("GET", "HEAD"):
        return text_response(404, "A job has no page. Ask for it by IPP.")
    return await _ipp(request, name)


async def _ipp(request: HttpRequest, name: str) -> HttpResponseBase:
    if request.method != "POST":
        return text_response(405, "Use GET, HEAD or POST.", Allow="GET, HEAD, POST")
    return await _with_body(
        request, lambda body: ipp_response(request, body, name, directory, journal)
    )


@protocol_view(when=lambda request: request.method == "POST")
async def printers(request: HttpRequest) -> HttpResponseBase:
    """List the printers: as a page for people, or by CUPS-Get-Printers for ChromeOS and CUPS."""
    if request.method != "POST":
        return await sync_to_async(printer_list)(request)
    return await _with_body(request, partial(server_response, request))


@protocol_view(when=lambda request: request.method == "POST")
async def home(request: HttpRequest) -> HttpResponseBase:
    return await printers(request) if request.method == "POST" else redirect("printers:list")


async def _with_body(
    request: HttpRequest, answer: Callable[[Body], Awaitable[HttpResponseBase]]
) -> HttpResponseBase:
    body = body_of(request)
    if isinstance(body, DjangoBody) and body.is_withheld:
        advice = "Ask IT staff to run WPRN with `wprn serve`."
        return text_response(411, f"This web server cannot read chunked requests. {advice}")
    try:
        return await answer(body)
    except ClientGoneError:
        return text_response(400, "The request was cut off.")
