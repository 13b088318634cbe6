"""The admin's import of a list of printers."""

from functools import partial
from typing import Any

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import reverse
from django.utils.html import format_html

from drivers.admin.base import Admin, require, user_of
from printers.admin import previews
from printers.admin.answers import (
    ANSWERS_CHANGED,
    answers_in,
    columns_in,
    mark_of,
    outcome_of,
    preview_of,
)
from printers.importing.headings import (
    COLUMNS,
    MEANINGS,
    ColumnsError,
    column_label,
    encoding_label,
)
from printers.importing.lists import read_list
from printers.importing.plan import Import, keep_report, one_import_at_a_time
from printers.importing.reading import CODE_PAGES, LARGEST_FILE, Sheet
from printers.protocol.errors import FormatError

_PRINTERS_CHANGED = (
    "Nothing has been imported yet. Some of these printers have changed since your preview, so "
    "here is a new preview. Check it, and click Import again."
)


class SheetForm(forms.Form):
    file = forms.FileField(help_text="Nothing changes until you have seen a preview.")
    encoding = forms.ChoiceField(
        choices=[
            ("", "Detect automatically"),
            *((each, encoding_label(each)) for each in ("utf-8", *CODE_PAGES)),
        ],
        required=False,
        help_text="Change this only if letters such as ü or é look wrong in the preview.",
    )


def import_view(admin: Admin, request: HttpRequest) -> HttpResponse:
    require(admin.has_add_permission(request) and admin.has_change_permission(request))
    title = "Import a list of printers"
    page = partial(
        admin.page,
        request,
        "admin/printers/import.html",
        title,
        columns=COLUMNS,
    )

    def second_step(request: HttpRequest, data: bytes, confirmed: bool) -> HttpResponse:
        with one_import_at_a_time():
            return _preview_or_apply(admin, request, data, confirmed)

    return previews.handle_upload(request, SheetForm, LARGEST_FILE, second_step, page)


def _preview_or_apply(
    admin: Admin, request: HttpRequest, data: bytes, confirmed: bool
) -> HttpResponse:
    """Import the list if the user has confirmed a preview that still holds, or else preview it."""
    encoding = request.POST.get("encoding", "")
    answers = answers_in(request.POST)
    name = str(request.FILES.get("file") or request.POST.get("name", ""))
    chosen = columns_in(request.POST)
    mark = mark_of(answers, chosen)
    try:
        sheet = read_list(data, encoding, chosen, answers.shares)
    except ColumnsError as error:
        facts: dict[str, Any] = {"refusal": str(error)}
        meanings = dict.fromkeys(error.headings, "")
    else:
        planned = Import(sheet, answers)
        for each in (a for change in planned.changes for a in change.assignments):
            if not request.user.has_perm(f"printers.{'change' if each.pk else 'add'}_assignment"):
                raise FormatError(
                    "This file assigns printers, but you have no permission to add or change "
                    "assignments. This needs the group Printer operators."
                )
        if confirmed and "again" not in request.POST and not planned.errors:
            if request.POST.get("mark", "") != mark:
                messages.warning(request, ANSWERS_CHANGED)
            elif request.POST.get("outcome") not in (None, outcome_of(planned)):
                messages.warning(request, _PRINTERS_CHANGED)
            else:
                return _apply(request, planned, sheet, name)
        facts = preview_of(planned, sheet, answers) | {"outcome": outcome_of(planned)}
        facts["read_as"] = encoding_label(sheet.encoding)
        meanings = sheet.meanings
    return admin.page(
        request,
        "admin/printers/import_preview.html",
        "Preview of the import",
        columns=[
            (heading, column_label(guess), chosen.get(heading))
            for heading, guess in meanings.items()
        ],
        meanings=[(each, column_label(each)) for each in MEANINGS],
        encoding=encoding,
        mark=mark,
        file_name=name,
        previewed=previews.keep(request, data),
        **facts,
    )


def _apply(request: HttpRequest, planned: Import, sheet: Sheet, name: str) -> HttpResponse:
    planned.apply(user_of(request))
    report = keep_report(planned, sheet, name or "a list", user_of(request))
    previews.forget(request)
    url = reverse("admin:printers_importreport_change", args=[report.pk])
    message = format_html('Imported: {}. <a href="{}">Read the report</a>.', planned.summary, url)
    messages.success(request, message)
    return redirect("admin:printers_printer_changelist")
