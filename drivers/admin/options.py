"""Asks before a package's options, or a driver's install form, change what PCs get."""

from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import get_object_or_404, redirect

from drivers import publishing, uploads
from drivers.admin.base import Admin, parameters, require, user_of
from drivers.formats.errors import PackageError
from drivers.formats.text import code_page_named
from drivers.models import DriverPackage
from drivers.storage import StorageError

# A change form carries this field. A POST without it has been confirmed, or comes from a program.
ASK_FIRST = "ask_first"


def ask(
    site: Admin, request: HttpRequest, changes: list[str], printers: list[str], given: QueryDict
) -> HttpResponse:
    """Return the page that names the changes and their printers, and posts `given` again."""
    passed_on = [
        (name, value)
        for name, values in given.lists()
        if name not in (ASK_FIRST, "csrfmiddlewaretoken")
        for value in values
    ]
    facts = {"changes": changes, "printers": printers, "passed_on": passed_on}
    return site.page(request, "admin/drivers/confirm_options.html", "Change what PCs get?", **facts)


def reupload_view(site: Admin, request: HttpRequest, pk: int) -> HttpResponse:
    """Confirm, and then apply, the options with which a known package was uploaded again."""
    require(publishing.may_publish(user := user_of(request)))
    package, given = get_object_or_404(DriverPackage, pk=pk), parameters(request)
    try:
        options: dict[str, Any] = {name: True for name in DriverPackage.SWITCHES if given.get(name)}
        if name := given.get("code_page"):
            options["code_page"] = code_page_named(name)
        changes = uploads.changes_by(package, **options)
        if changes and request.method != "POST":
            return ask(site, request, changes, publishing.printers_of(package), given)
        uploads.apply_options(package, user, **options)
    except (PackageError, StorageError, ValueError) as error:
        messages.error(request, str(error))
    else:
        said = f"{package}: {' '.join(changes)} Printers follow shortly."
        messages.info(request, said if changes else f"{package} has these options already.")
    return redirect("admin:drivers_driverpackage_change", pk)
