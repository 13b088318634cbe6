from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse

from drivers.models import Publication


@admin.register(Publication)
class PublicationAdmin(admin.ModelAdmin):
    """The driver history, which is read-only."""

    list_display = ["number", "at", "by_name", "what"]
    list_display_links = None
    search_fields = ["by_name", "upload_names"]
    fields = ["at", "by_name", "upload_names", "undoes"]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return super().changelist_view(request, {"title": "Driver history"} | (extra_context or {}))

    @admin.display(ordering="pk")
    def number(self, publication: Publication) -> int:
        return publication.pk

    @admin.display(description="change")
    def what(self, publication: Publication) -> str:
        return publication.summary

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("drivers.view_driver")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
