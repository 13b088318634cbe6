"""Remembers, across the steps of an import, the page to which Cancel returns."""

from contextlib import suppress
from urllib.parse import urlsplit

from django.http import HttpRequest
from django.urls import reverse

from drivers.admin.base import parameters


def return_url(request: HttpRequest) -> str:
    """Return the admin page from which the user began the import, or else the printer list.

    The first page takes the URL from the Referer header, and each form passes it on. Only a path
    inside the admin is accepted, so the link cannot lead to another host.
    """
    given = parameters(request).get("return_url") or request.headers.get("Referer", "")
    with suppress(ValueError):
        url = urlsplit(given)
        if url.path.startswith(reverse("admin:index")) and url.path != request.path:
            return f"{url.path}?{url.query}" if url.query else url.path
    return reverse("admin:printers_printer_changelist")
