from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelect

from drivers.models import Driver
from printers.models import Printer
from printers.models.validation import as_validation_error, validate_driver
from printers.protocol import credentials

ONLY_PUBLISHERS = (
    "This value can make PCs load a program, so it needs the permission to publish drivers."
)


class UriInput(forms.TextInput):
    stored = ""

    def format_value(self, value: Any) -> str | None:
        """A form that comes back with errors must not show a password typed into the URI."""
        if not value or value == self.stored:
            return value or None
        return credentials.without_password(value)


class PrinterForm(forms.ModelForm):
    new_password = forms.CharField(
        label="Device password",
        required=False,
        strip=False,
        max_length=credentials.PASSWORD_CHARACTERS,
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password"}),
        help_text="For the user in the URI. It is never shown; leave this empty to keep it.",
    )

    class Meta:
        widgets = {"device_uri": UriInput(attrs={"class": "vTextField"})}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk and (field := self.fields.get("device_uri")):
            field.widget.stored = str(self.instance.device)

    def clean(self) -> None:
        super().clean()
        password, uri = self.cleaned_data.get("new_password"), self.cleaned_data.get("device_uri")
        if password and uri:
            # The model takes it from there, as it does for commands and spreadsheets.
            with as_validation_error("new_password"):
                self.cleaned_data["device_uri"] = credentials.with_password(uri, password)


class RegistryValueFormSet(forms.BaseInlineFormSet):
    may_publish = False

    def clean(self) -> None:
        super().clean()
        seen = set()
        for form in self.forms:
            if form.is_valid() and form.cleaned_data and not form.cleaned_data.get("DELETE"):
                if (place := str(form.instance).lower()) in seen:
                    form.add_error("name", "This name is given twice under one key.")
                elif self._needs_a_publisher(form):
                    form.add_error("key", ONLY_PUBLISHERS)
                seen.add(place)

    def _needs_a_publisher(self, form: Any) -> bool:
        is_risky = form.has_changed() and form.instance.as_value().can_run_code
        return is_risky and not self.may_publish


def driver_field(**options: Any) -> forms.ModelChoiceField:
    widget = AutocompleteSelect(Printer._meta.get_field("driver"), admin.site)
    return forms.ModelChoiceField(Driver.objects.all(), widget=widget, **options)


class ChangeDriverForm(forms.Form):
    driver = driver_field(label="New driver", validators=[validate_driver])
