"""Keeps an admin form from overwriting what a colleague has changed while it was open.

Each field posts the value that it first showed, in a hidden input. A field that the user left
alone takes the stored value. If both people changed a field, the form is refused once, with an
error that gives the colleague's value.

The history gets each field's old and new value, where Django only names the fields.
"""

from contextlib import suppress
from typing import Any

from django import forms
from django.core.exceptions import ValidationError
from django.db import connection
from django.http import HttpRequest

from drivers import history
from drivers.locks import lock_row


class RecordsValues:
    """A ModelAdmin mixin.

    A form may list `secret_fields`, whose values stay out of the history. An inline form may give
    a `summary` of its row, which is recorded when the row is added or deleted.
    """

    def construct_change_message(
        self, request: HttpRequest, form: Any, formsets: Any, add: bool = False
    ) -> Any:
        if add or not isinstance(form, forms.ModelForm):
            return super().construct_change_message(request, form, formsets, add)  # type: ignore[misc]
        sentences = _changes_in(form)
        for formset in formsets or []:
            sentences += _changes_in_rows(formset)
        return " ".join(sentences) or "No fields changed."


def _changes_in(form: forms.ModelForm) -> list[str]:
    """Describe what a saved form has changed. Its `initial` holds the values from before."""
    stored = [name for name in form.fields if name in form.initial]
    new = forms.model_to_dict(form.instance, stored)
    secret = getattr(form, "secret_fields", ())
    sentences = history.describe_changes(type(form.instance), form.initial, new, secret)
    for name in form.changed_data:
        # These are fields like a new password, and an address in which only a password was typed.
        if name not in new or form.initial[name] == new[name]:
            sentences.append(f"{form[name].label}: changed.")
    return sentences


def _changes_in_rows(formset: Any) -> list[str]:
    kind = formset.model._meta.verbose_name
    sentences = []
    for form in formset.forms:
        row = form.instance
        summary = getattr(form, "summary", f"“{row}”")
        # Rows are compared by identity, as a deleted row has lost its primary key.
        if any(row is each for each in formset.new_objects):
            sentences.append(f"Added the {kind} {summary}.")
        elif any(row is each for each in formset.deleted_objects):
            sentences.append(f"Deleted the {kind} {summary}.")
        elif any(row is each for each, _ in formset.changed_objects):
            sentences += [f"In the {kind} “{row}”:", *_changes_in(form)]
    return sentences


class MergingForm(forms.ModelForm):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        stored = self._stored_fields()
        shown = {name for name in stored if self.add_initial_prefix(name) in self.data}
        for name in stored:
            # An empty multiple choice posts no hidden value, and a script may post none at all.
            is_list = isinstance(self.fields[name], forms.ModelMultipleChoiceField)
            if not self.is_bound or name in shown or (is_list and shown):
                self.fields[name].show_hidden_initial = True

    def _stored_fields(self) -> list[str]:
        """Return the fields that edit a stored value. Passwords and files are never shown."""
        is_plain = {
            name: not (
                field.disabled or field.widget.is_hidden or field.widget.needs_multipart_form
            )
            for name, field in self.fields.items()
        }
        return [name for name in self.initial if self.instance.pk and is_plain.get(name)]

    def clean(self) -> Any:
        for name in self._stored_fields():
            if self.fields[name].show_hidden_initial:
                self._merge(name)
        return super().clean()

    def _merge(self, name: str) -> None:
        field = self.fields[name]
        bound = self[name]
        key = bound.html_initial_name
        stored = bound.initial
        seen = field.hidden_widget().value_from_datadict(self.data, self.files, key)
        if not field.has_changed(stored, seen):
            return
        if name not in self.changed_data:
            with suppress(ValidationError):
                self.cleaned_data[name] = field.clean(field.prepare_value(stored))
            self._replace_posted(bound.html_name, field, stored)
        elif field.has_changed(stored, bound.data):
            now = _in_words(field, stored)
            self.add_error(
                name,
                f"Someone else has changed this to “{now}” since you opened this page. Save again "
                "to replace that with your value.",
            )
        self._replace_posted(key, field, stored)

    def _replace_posted(self, key: str, field: forms.Field, stored: Any) -> None:
        """Put the stored value into the form's data, which a page with errors shows again."""
        raw = field.prepare_value(stored)
        values = raw if isinstance(raw, list) else [raw]
        self.data = self.data.copy()  # type: ignore[attr-defined]
        self.data.setlist(key, ["" if each is None else str(each) for each in values])


def _in_words(field: forms.Field, stored: Any) -> str:
    if isinstance(field, forms.ModelChoiceField):
        found = stored if isinstance(stored, list) else field.queryset.filter(pk=stored)  # type: ignore[union-attr]
        return ", ".join(map(str, found))
    labels = dict(field.choices) if isinstance(field, forms.ChoiceField) else {}  # type: ignore[arg-type]
    return str(labels.get(stored, "" if stored is None else stored))[:200]


def merging(form: type[forms.ModelForm]) -> type[forms.ModelForm]:
    """Return a subclass of the form that merges edits before the form's own `clean` runs."""
    merged: Any = type(form.__name__, (MergingForm, form), {})
    merged.base_fields = form.base_fields  # These have the admin's widgets.
    merged._meta = form._meta
    return merged  # type: ignore[no-any-return]


class MergesEdits(RecordsValues):
    """A ModelAdmin mixin that merges two people's edits, and records old and new values."""

    model: Any

    def get_form(self, request: HttpRequest, obj: Any = None, *args: Any, **kwargs: Any) -> Any:
        form = super().get_form(request, obj, *args, **kwargs)  # type: ignore[misc]
        return merging(form) if obj else form

    def get_object(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Return the object. When saving, first wait for a colleague who is saving it too."""
        found = super().get_object(request, *args, **kwargs)  # type: ignore[misc]
        if (
            found
            and request.method == "POST"
            and connection.in_atomic_block
            and lock_row(self.model, found.pk)
        ):
            return super().get_object(request, *args, **kwargs)  # type: ignore[misc]
        return found
