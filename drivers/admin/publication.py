from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from drivers.models import Publication


@admin.register(Publication)
class PublicationAdmin(admin.ModelAdmin):
    list_display = ["number", "at", "by_name", "what"]
    list_display_links = None
    search_fields = ["by_name", "upload_names"]
    fields = ["at", "by_name", "upload_names", "undoes"]

    @admin.display(ordering="pk")
    def number(self, publication: Publication) -> int:
        return publication.pk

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
