"""Confirms a change of a package's options or a driver's installation method before it is made."""

from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse

from drivers import publishing, uploads
from drivers.admin.base import Admin, parameters, require, user_of
from drivers.archives.errors import PackageError
from drivers.archives.text import code_page_named
from drivers.models import DriverPackage
from drivers.options import printers_of
from drivers.storage.base import StorageError

# A hidden field of the change forms. A POST without this field is not confirmed again: it comes
# from the confirmation page, or from a script.
ASK_FIRST = "ask_first"


def ask(
    site: Admin,
    request: HttpRequest,
    changes: list[str],
    printers: list[str],
    given: QueryDict,
    cancel_url: str = "",
) -> HttpResponse:
    """Return a page that lists the changes and their printers, and posts `given` if confirmed.

    Cancel leads to `cancel_url`, or else back to the change form that posted this request.
    """
    passed_on = [
        (name, value)
        for name, values in given.lists()
        if name not in (ASK_FIRST, "csrfmiddlewaretoken")
        for value in values
    ]
    facts = {
        "changes": changes,
        "printers": printers,
        "passed_on": passed_on,
        "cancel_url": cancel_url or request.get_full_path(),
    }
    return site.page(request, "admin/drivers/confirm_options.html", "Change what PCs get?", **facts)


def reupload_view(site: Admin, request: HttpRequest, pk: int) -> HttpResponse:
    """Confirm, and then apply, the options with which a known package was uploaded again."""
    user = user_of(request)
    require(publishing.may_publish(user))
    package = get_object_or_404(DriverPackage, pk=pk)
    given = parameters(request)
    try:
        options: dict[str, Any] = {name: True for name in DriverPackage.SWITCHES if given.get(name)}
        if name := given.get("code_page"):
            options["code_page"] = code_page_named(name)
        changes = uploads.changes_by(package, **options)
        if changes and request.method != "POST":
            upload_url = reverse("admin:drivers_driverpackage_add")
            return ask(site, request, changes, printers_of(package), given, upload_url)
        uploads.apply_options(package, user, **options)
    except (PackageError, StorageError, ValueError) as error:
        messages.error(request, str(error))
    else:
        message = f"{package}: {' '.join(changes)} Its printers will be updated shortly."
        messages.info(request, message if changes else f"{package} has these options already.")
    return redirect("admin:drivers_driverpackage_change", pk)
