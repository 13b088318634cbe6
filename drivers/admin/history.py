"""Puts a form's old and new values into the history, where Django only names the fields."""

from typing import Any

from django import forms
from django.http import HttpRequest

from drivers import history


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
