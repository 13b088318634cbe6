"""The reports of past imports."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import URLPattern, path

from drivers.admin.base import Admin, require
from printers.models import ImportReport
from printers.portal.responses import attachment
from printers.protocol.tables import as_csv

_MAX_LINES_SHOWN = 2000


@admin.register(ImportReport)
class ImportReportAdmin(Admin):
    list_display = ["source", "at", "user", "summary"]
    actions = None

    def get_queryset(self, request: HttpRequest) -> Any:
        return ImportReport.objects.defer("lines", "answers")

    def get_urls(self) -> list[URLPattern]:
        guard = self.admin_site.admin_view
        name = "printers_importreport"
        return [
            path("", guard(self.changelist_view), name=f"{name}_changelist"),
            path("<int:pk>/", guard(self.report_view), name=f"{name}_change"),
        ]

    def has_module_permission(self, request: HttpRequest) -> bool:
        return self.has_view_permission(request)

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("printers.add_printer")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def report_view(self, request: HttpRequest, pk: int) -> HttpResponse:
        require(self.has_view_permission(request))
        report = get_object_or_404(ImportReport, pk=pk)
        if "download" in request.GET:
            content = as_csv([["kind", "printer", "details"], *report.lines])
            return attachment(content, f"import-{pk}.csv", "text/csv; charset=utf-8")
        facts = {"report": report, "lines": report.lines[:_MAX_LINES_SHOWN]}
        return self.page(request, "admin/printers/import_report.html", str(report), **facts)
