"""The admin's import of a whole print server."""

import re
from pathlib import Path

from django import forms
from django.contrib import messages
from django.core.files.uploadedfile import TemporaryUploadedFile
from django.http import HttpRequest, HttpResponse

from drivers.admin.base import Admin, require, user_of
from drivers.archives.streams import file_sha256
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.admin.answers import ANSWERS_CHANGED, answers_in, mark_of, preview_of
from printers.agent.packaging import for_windows
from printers.importing import server_export
from printers.importing.server import ServerImport
from printers.portal.responses import attachment
from printers.protocol.errors import FormatError

PERMISSIONS = [
    *("printers.add_printer", "printers.change_printer", "printers.add_settingsprofile"),
    "drivers.add_driverpackage",
]


class ServerExportForm(forms.Form):
    file = forms.FileField(
        label="Exported zip file", help_text="Nothing changes until you have seen a preview."
    )


def import_view(site: Admin, request: HttpRequest) -> HttpResponse:
    require(request.user.has_perms(PERMISSIONS))
    if "script" in request.GET:
        script = for_windows(server_export.SCRIPT.read_text())
        return attachment(script, server_export.SCRIPT.name, "text/plain; charset=utf-8")
    form = ServerExportForm()
    digest = request.POST.get("previewed", "")
    try:
        if digest:
            return _preview_or_apply(site, request, digest)
        if request.method == "POST":
            form = ServerExportForm(request.POST, request.FILES)
            if form.is_valid():
                return _preview_or_apply(site, request, _keep(form.cleaned_data["file"]))
    except (FormatError, StorageError) as error:
        messages.error(request, str(error))
    return site.page(
        request,
        "admin/printers/import_server.html",
        "Import a print server",
        form=form,
    )


def _keep(upload: TemporaryUploadedFile) -> str:
    """Keep the export until it is confirmed, and return its SHA-256.

    It goes into object storage, because it is large, and because another web server may receive the
    confirmation.
    """
    path = Path(upload.temporary_file_path())
    with server_export.opened(path):
        digest = file_sha256(path)
        object_store().put(f"{server_export.WAITING}/{digest}", path)
    return digest


def _preview_or_apply(site: Admin, request: HttpRequest, digest: str) -> HttpResponse:
    store = object_store()
    key = f"{server_export.WAITING}/{digest}"
    answers = answers_in(request.POST)
    if not re.fullmatch("[0-9a-f]{64}", digest) or store.size_of(key) is None:
        raise FormatError("That preview has expired, or has been imported. Choose the file again.")
    is_done = request.POST.get("mark") == mark_of(answers, {}) and "again" not in request.POST
    if not is_done and "mark" in request.POST and "again" not in request.POST:
        messages.warning(request, ANSWERS_CHANGED)
    with store.local_copy(key) as path, server_export.opened(path) as export:
        server_import = ServerImport(export, user_of(request), answers)
        planned = server_import.apply() if is_done else server_import.preview()
    if is_done:
        store.remove(key)
    return site.page(
        request,
        "admin/printers/import_preview.html",
        f"{'Imported' if is_done else 'Preview of'} {export.name}",
        server=server_import,
        is_done=is_done,
        mark=mark_of(answers, {}),
        previewed=digest,
        **preview_of(planned, server_import.sheet, answers),
    )
