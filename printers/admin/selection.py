from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from printers.models import Selection


@admin.register(Selection)
class SelectionAdmin(admin.ModelAdmin):
    list_display = [
        "when",
        "address",
        "printer_name",
        "windows",
        "architecture",
        "outcome",
        "reason",
    ]
    list_display_links = None
    list_filter = ["outcome", "windows", "architecture"]
    search_fields = ["^address", "printer_name"]
    search_help_text = "A PC's address, or a printer. A PC that is not listed never got this far."

    @admin.display(description="time", ordering="time")
    def when(self, selection: Selection) -> str:
        return f"{timezone.localtime(selection.time):%Y-%m-%d %H:%M:%S}"

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return super().changelist_view(request, {"title": "Why did this PC get no driver?"})

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
