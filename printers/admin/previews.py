"""Uploads in two steps: a preview, then a confirmation."""

import base64
import hashlib
from collections.abc import Callable

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse

from printers.protocol.errors import FormatError

_KEY = "previewed_upload"


def handle_upload(
    request: HttpRequest,
    form_class: type[forms.Form],
    largest: int,
    preview_or_apply: Callable[[HttpRequest, bytes, bool], HttpResponse],
    form_page: Callable[..., HttpResponse],
) -> HttpResponse:
    """Show the upload form, or pass the uploaded file to `preview_or_apply`.

    The last argument of that call says whether the request was posted from a preview. The file then
    comes from the session, where `keep` put it.
    """
    form = form_class()
    data = None
    confirmed = "previewed" in request.POST
    if confirmed:
        data = base64.b64decode(request.session.get(_KEY, ""))
        if hashlib.sha256(data).hexdigest() != request.POST["previewed"]:
            data = None  # The file has been used, or a preview in another tab has replaced it.
            messages.error(
                request,
                "That preview was used, or a newer one has replaced it. Choose the file again.",
            )
    elif request.method == "POST":
        form = form_class(request.POST, request.FILES)
        if form.is_valid():
            data = form.cleaned_data["file"].read(largest + 1)
    if data is not None:
        try:
            return preview_or_apply(request, data, confirmed)
        except FormatError as error:
            messages.error(request, str(error))
    return form_page(form=form)


def keep(request: HttpRequest, data: bytes) -> str:
    """Keep the file until it is confirmed, and return a token for the preview's form.

    The file goes into the session, and not into the page, because it may hold passwords.
    """
    request.session[_KEY] = base64.b64encode(data).decode()
    return hashlib.sha256(data).hexdigest()


def forget(request: HttpRequest) -> None:
    request.session.pop(_KEY, None)
