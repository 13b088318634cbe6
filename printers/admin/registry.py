"""Separate pages for registry values, for driver publishers, who may not edit a printer."""

from typing import Any

from django.contrib import admin
from django.db import models
from django.http import HttpRequest

from drivers import history, publishing
from drivers.admin.base import Admin, user_of
from printers.admin.forms import ONLY_PUBLISHERS, RegistryValueHistoryForm
from printers.models import RegistryValue


class RegistryValueForm(RegistryValueHistoryForm):
    may_publish = False

    def _post_clean(self) -> None:
        super()._post_clean()  # type: ignore[misc]
        if self.errors:
            return
        value: RegistryValue = self.instance
        others = RegistryValue.objects.filter(printer=value.printer_id).exclude(pk=value.pk)
        if any(str(other).lower() == str(value).lower() for other in others):
            self.add_error("name", "This printer already has a value of this name under this key.")
        elif self.has_changed() and value.as_value().can_run_code and not self.may_publish:
            self.add_error("key", ONLY_PUBLISHERS)


@admin.register(RegistryValue)
class RegistryValueAdmin(Admin):
    form = RegistryValueForm
    list_display = ["name", "key", "type", "printer"]
    list_select_related = ["printer"]
    search_fields = ["name", "key", "printer__name"]
    autocomplete_fields = ["printer"]
    # Spaces around a registry string are part of it.
    formfield_overrides = {models.TextField: {"strip": False}}

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> list[str]:
        return ["printer"] if obj else []

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        form: Any = super().get_form(request, *args, **kwargs)
        form.may_publish = publishing.may_publish(user_of(request))
        return form

    def construct_change_message(
        self, request: HttpRequest, form: Any, formsets: Any, add: bool = False
    ) -> Any:
        """Record the change in the history of the value's printer, too."""
        message = super().construct_change_message(request, form, formsets, add)
        value = form.instance
        if add:
            for_printer = f"Added the registry value {form.summary}."
        else:
            for_printer = f"In the registry value “{value}”: {message}"
        history.record(user_of(request), [value.printer], for_printer)
        return message

    def log_deletions(self, request: HttpRequest, queryset: Any) -> Any:
        for value in queryset:
            summary = RegistryValueHistoryForm.summary_of(value)
            history.record(
                user_of(request), [value.printer], f"Deleted the registry value {summary}."
            )
        return super().log_deletions(request, queryset)
