"""The admin's import of a list of printers."""

from functools import partial

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from drivers.admin.base import Admin, require, user_of
from printers.admin import previews
from printers.admin.answers import answers_in, columns_in, mark_of, preview_of
from printers.importers import read_list
from printers.protocol.errors import FormatError
from printers.spreadsheets.headings import MEANINGS, ColumnsError
from printers.spreadsheets.importing import Import
from printers.spreadsheets.reading import CODE_PAGES, COLUMNS, LARGEST_FILE


class SheetForm(forms.Form):
    file = forms.FileField(help_text="Nothing changes until you have seen a preview.")
    encoding = forms.ChoiceField(
        choices=[("", "Detect"), *((each, each) for each in ("utf-8", *CODE_PAGES))],
        required=False,
        help_text="Choose one only if letters look wrong in the preview.",
    )


def import_view(admin: Admin, request: HttpRequest) -> HttpResponse:
    require(admin.has_add_permission(request) and admin.has_change_permission(request))
    title = "Import a list of printers"
    page = partial(admin.page, request, "admin/printers/import.html", title, columns=COLUMNS)
    second_step = partial(_preview_or_apply, admin)
    return previews.handle_upload(request, SheetForm, LARGEST_FILE, second_step, page)


def _preview_or_apply(
    admin: Admin, request: HttpRequest, data: bytes, confirmed: bool
) -> HttpResponse:
    encoding, answers = request.POST.get("encoding", ""), answers_in(request.POST)
    mark = mark_of(answers, chosen := columns_in(request.POST))
    try:
        sheet = read_list(data, encoding, chosen)
    except ColumnsError as error:
        facts, meanings = {"refusal": str(error)}, dict.fromkeys(error.headings, "")
    else:
        planned = Import(sheet, answers)
        is_assigning = any(change.assignments for change in planned.changes)
        if is_assigning and not request.user.has_perm("printers.add_assignment"):
            raise FormatError("This file assigns printers, which you have no permission to do.")
        is_seen = request.POST.get("mark", "") == mark and "again" not in request.POST
        if confirmed and is_seen and not planned.errors:
            planned.apply(user_of(request))
            previews.forget(request)
            messages.success(request, f"Imported: {planned.summary}.")
            return redirect("admin:printers_printer_changelist")
        facts, meanings = preview_of(planned, sheet, answers), sheet.meanings
    return admin.page(
        request,
        "admin/printers/import_preview.html",
        "Preview of the import",
        columns=[(heading, read, chosen.get(heading)) for heading, read in meanings.items()],
        meanings=MEANINGS,
        encoding=encoding,
        mark=mark,
        previewed=previews.keep(request, data),
        **facts,
    )
