"""The admin's CSV import."""

from functools import partial

from django import forms
from django.contrib import messages
from django.contrib.admin.models import ADDITION, CHANGE
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from drivers import history
from drivers.admin.base import Admin, require, user_of
from printers.admin import previews
from printers.spreadsheets.importing import Import
from printers.spreadsheets.reading import CODE_PAGES, COLUMNS, LARGEST_FILE, read_sheet

_SHOWN_ROWS = 500


class SheetForm(forms.Form):
    file = forms.FileField(help_text="Nothing changes until you have seen a preview.")
    encoding = forms.ChoiceField(
        choices=[("", "Detect"), *((each, each) for each in ("utf-8", *CODE_PAGES))],
        required=False,
        help_text="Choose one only if letters look wrong in the preview.",
    )


def import_view(admin: Admin, request: HttpRequest) -> HttpResponse:
    require(admin.has_add_permission(request) and admin.has_change_permission(request))
    title = "Import printers from CSV"
    page = partial(admin.page, request, "admin/printers/import.html", title, columns=COLUMNS)
    second_step = partial(_preview_or_apply, admin)
    return previews.handle_upload(request, SheetForm, LARGEST_FILE, second_step, page)


def _preview_or_apply(
    admin: Admin, request: HttpRequest, data: bytes, confirmed: bool
) -> HttpResponse:
    encoding = request.POST.get("encoding", "")
    sheet = read_sheet(data, encoding)
    planned = Import(sheet)
    if confirmed and not planned.errors:
        with transaction.atomic():
            planned.apply()
            for action, flag in (("add", ADDITION), ("update", CHANGE)):
                printers = [each.printer for each in planned.changes if each.action == action]
                history.record(user_of(request), printers, "Imported from CSV.", flag)
        previews.forget(request)
        messages.success(request, f"Imported: {planned.summary}.")
        return redirect("admin:printers_printer_changelist")
    shown = [each for each in planned.changes if each.errors] or planned.changes
    return admin.page(
        request,
        "admin/printers/import_preview.html",
        "Preview of the import",
        sheet=sheet,
        planned=planned,
        shown=sorted(shown, key=lambda each: each.action == "unchanged")[:_SHOWN_ROWS],
        more=max(len(shown) - _SHOWN_ROWS, 0),
        encoding=encoding,
        previewed="" if planned.errors else previews.keep(request, data),
    )
