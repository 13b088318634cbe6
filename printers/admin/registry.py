"""Registry values: on a printer's page, and on pages of their own for driver publishers."""

import re
from typing import Any

from django import forms
from django.contrib import admin
from django.db import models
from django.http import HttpRequest
from django.utils.datastructures import MultiValueDict
from django.utils.text import Truncator

from drivers import history, publishing
from drivers.admin.base import Admin, user_of
from drivers.admin.merging import merging
from printers.models import RegistryValue

_ONLY_PUBLISHERS = (
    "This value can make PCs load a program, so it needs the permission to publish drivers. "
    "Ask someone in the group Driver publishers to set it."
)
_SECRET_VALUE_NAME = re.compile(
    r"(?<!by)pass|pwd|secret|token|credential|community|pin(?!g)|key", re.IGNORECASE
)


class RegistryValueHistoryForm(forms.ModelForm):
    """Tells the history what it may show of a registry value. See `drivers.admin.merging`."""

    @property
    def secret_fields(self) -> list[str]:
        """Hide the data if the value's name, old or new, suggests a password."""
        names = f"{self.initial.get('name', '')} {self.instance.name}"
        return ["value"] if _SECRET_VALUE_NAME.search(names) else []

    @property
    def summary(self) -> str:
        return f"“{self.instance}”" if self.secret_fields else self.summary_of(self.instance)

    @staticmethod
    def summary_of(value: RegistryValue) -> str:
        if _SECRET_VALUE_NAME.search(value.name):
            return f"“{value}”"
        return f"“{value}” = “{Truncator(value.value).chars(200)}”"


class RegistryValueFormSet(forms.BaseInlineFormSet):
    """The registry values on a printer's page, which a colleague may be editing too."""

    may_publish = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.is_bound and self.instance.pk and self.management_form.is_valid():
            self._forget_deleted_rows()

    @classmethod
    def get_deletion_widget(cls) -> Any:
        return forms.CheckboxInput({"aria-label": "Delete this registry value"})

    def _forget_deleted_rows(self) -> None:
        """Drop the posted rows that a colleague has deleted. Add back those edited here."""
        stored = {str(each.pk) for each in self.get_queryset()}
        rows = range(self.total_form_count())
        count = self.initial_form_count()
        gone = [at for at in rows[:count] if self.data.get(f"{self.prefix}-{at}-id") not in stored]
        if not gone:
            return
        order = [*(at for at in rows if at not in gone), *filter(self._is_edited, gone)]
        places = {str(old): new for new, old in enumerate(order)}
        posted: Any = self.data
        data = MultiValueDict[str, Any]()
        for key, values in posted.lists():
            found = re.fullmatch(rf"(initial-)?{re.escape(str(self.prefix))}-([0-9]+)-(\w+)", key)
            if not found:
                data.setlist(key, values)
                continue
            initial, row, field = found.groups("")
            if row not in places:
                continue
            describes_deleted_row = int(row) in gone and (initial or field == "id")
            if not describes_deleted_row:
                data.setlist(f"{initial}{self.prefix}-{places[row]}-{field}", values)
        data[f"{self.prefix}-TOTAL_FORMS"] = str(len(order))
        data[f"{self.prefix}-INITIAL_FORMS"] = str(count - len(gone))
        self.data = data
        del self.management_form  # The cached form still has the old counts.

    def _is_edited(self, row: int) -> bool:
        keys = (f"{self.prefix}-{row}-{name}" for name in ("key", "name", "type", "value"))
        is_changed = any(
            self.data.get(key, "") != self.data.get(f"initial-{key}", "") for key in keys
        )
        return is_changed and not self.data.get(f"{self.prefix}-{row}-DELETE")

    def clean(self) -> None:
        super().clean()
        seen = set()
        shown = {form.instance.pk for form in self.initial_forms}
        added = {str(each).lower(): each for each in self.get_queryset() if each.pk not in shown}
        for form in self.forms:
            if form.is_valid() and form.cleaned_data and not form.cleaned_data.get("DELETE"):
                place = str(form.instance).lower()
                if place in seen:
                    form.add_error("name", "This name is given twice under one key.")
                elif place in added:
                    form.add_error(
                        "name",
                        f"Someone else has just added this name, as “{added[place].value[:200]}”. "
                        "Remove this row and save. You can then edit theirs.",
                    )
                elif self._needs_a_publisher(form):
                    form.add_error("key", _ONLY_PUBLISHERS)
                seen.add(place)

    def _needs_a_publisher(self, form: Any) -> bool:
        is_risky = form.has_changed() and form.instance.as_value().can_run_code
        return is_risky and not self.may_publish


class RegistryValueInline(admin.TabularInline):
    model = RegistryValue
    form = RegistryValueHistoryForm
    formset = RegistryValueFormSet
    extra = 0
    formfield_overrides = {models.TextField: {"widget": forms.Textarea({"rows": 2, "cols": 30})}}

    def get_formset(self, request: HttpRequest, obj: Any = None, **kwargs: Any) -> Any:
        formset: Any = super().get_formset(request, obj, **kwargs)
        formset.form = merging(formset.form)
        formset.may_publish = publishing.may_publish(user_of(request))
        return formset

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        # Spaces around a registry string are part of it.
        exact = {"strip": False} if db_field.name == "value" else {}
        field = super().formfield_for_dbfield(db_field, request, **kwargs, **exact)
        if field and not db_field.is_relation:  # Django gives the inputs in a table no label.
            field.widget.attrs["aria-label"] = f"Registry value: {db_field.verbose_name}"
        return field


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
            self.add_error("key", _ONLY_PUBLISHERS)


@admin.register(RegistryValue)
class RegistryValueAdmin(Admin):
    """Driver publishers need these pages, because they may not edit a printer."""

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
