import re
from typing import Any
from urllib.parse import quote

from django import forms
from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelect

from drivers.models import Driver
from printers.models import Printer
from printers.models.validation import validate_driver


class UriInput(forms.TextInput):
    def format_value(self, value: Any) -> str | None:
        """A form that comes back with errors must not show a password typed into the URI."""
        return re.sub(r"(//[^:/@]*):.*@", r"\1@", value) if value else None


class PrinterForm(forms.ModelForm):
    new_password = forms.CharField(
        label="Device password",
        required=False,
        strip=False,
        max_length=255,
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password"}),
        help_text="For the user in the URI. It is never shown; leave this empty to keep it.",
    )

    class Meta:
        widgets = {"device_uri": UriInput(attrs={"class": "vTextField"})}

    def clean(self) -> None:
        super().clean()
        password, uri = self.cleaned_data.get("new_password"), self.cleaned_data.get("device_uri")
        if password and uri:
            # The model takes it from there, as it does for commands and spreadsheets.
            with_password, has_user = re.subn(
                r"(//[^:/@]+)(:[^/]*)?@", rf"\1:{quote(password, '')}@", uri, count=1
            )
            self.cleaned_data["device_uri"] = with_password
            if not has_user:
                self.add_error("new_password", "Name its user in the URI: ipps://user@host/…")


class RegistryValueFormSet(forms.BaseInlineFormSet):
    def clean(self) -> None:
        super().clean()
        seen = set()
        for form in self.forms:
            if form.is_valid() and form.cleaned_data and not form.cleaned_data.get("DELETE"):
                if (place := str(form.instance).lower()) in seen:
                    form.add_error("name", "This name is given twice under one key.")
                seen.add(place)


def driver_field(**options: Any) -> forms.ModelChoiceField:
    widget = AutocompleteSelect(Printer._meta.get_field("driver"), admin.site)
    return forms.ModelChoiceField(Driver.objects.all(), widget=widget, **options)


class ChangeDriverForm(forms.Form):
    driver = driver_field(label="New driver", validators=[validate_driver])
