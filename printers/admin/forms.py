"""The forms for printers, their bulk actions and their assignments."""

from contextlib import suppress
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelect

from drivers.models import Driver
from printers.agent import assigning
from printers.models import Assignment, Printer, SettingsProfile
from printers.models.validation import as_validation_error, validate_device_uri, validate_driver
from printers.protocol.device import credentials
from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.windows.devmode import SETTINGS

_TIME_INPUT = forms.TimeInput({"type": "time"}, "%H:%M")


class UriInput(forms.TextInput):
    """The input for a device address."""

    stored = ""  # The saved address, which holds no password and is shown as it is.

    def format_value(self, value: Any) -> str | None:
        """Remove a password that was typed into the address, when the form is shown again."""
        if not value or value == self.stored:
            return value or None
        return credentials.without_password(value)


def password_field(label: str, help_text: str) -> forms.CharField:
    return forms.CharField(
        label=label,
        required=False,
        strip=False,
        max_length=credentials.PASSWORD_CHARACTERS,
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password"}),
        help_text=f"{help_text} The saved one is never shown. Leave this empty to keep it.",
    )


class PrinterForm(forms.ModelForm):
    new_password = password_field("Device password", "For the user named in the device address.")
    new_snmp_password = password_field(
        "SNMP community or password",
        "The community, if it is not “public”. For SNMP version 3, the authentication password.",
    )
    new_snmp_privacy_password = password_field("SNMP privacy password", "For SNMP version 3.")

    class Meta:
        widgets = {
            "device_uri": UriInput(attrs={"class": "vTextField"}),
            "off_from": _TIME_INPUT,
            "off_until": _TIME_INPUT,
        }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk and (field := self.fields.get("device_uri")):
            with suppress(FormatError):  # The form is where an invalid address gets corrected.
                field.widget.stored = str(self.instance.device)

    def clean(self) -> None:
        super().clean()
        password = self.cleaned_data.get("new_password")
        uri = self.cleaned_data.get("device_uri")
        if password and uri:
            # The model moves the password out of the address, as it does for commands and imports.
            with as_validation_error("new_password"):
                self.cleaned_data["device_uri"] = credentials.with_password(uri, password)
        if uri:
            new = {n: self.cleaned_data.get(f"new_{n}", "") for n in Printer.SNMP_PASSWORDS}
            self.instance.bind_snmp_passwords(DeviceUri.parse(uri).host, **new)

    def clean_device_uri(self) -> str:
        """Validate the address early. `clean` parses it before the model's validators run."""
        uri = self.cleaned_data["device_uri"]
        validate_device_uri(uri)
        return str(uri)


def driver_field(**options: Any) -> forms.ModelChoiceField:
    widget = AutocompleteSelect(Printer._meta.get_field("driver"), admin.site)
    return forms.ModelChoiceField(Driver.objects.all(), widget=widget, **options)


class ChangeDriverForm(forms.Form):
    driver = driver_field(label="New driver", validators=[validate_driver])


class DefaultsForm(forms.Form):
    """Leaves alone, sets or clears each printing default, and the settings profile."""

    KEEP = "keep"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, field in forms.fields_for_model(Printer, list(SETTINGS)).items():
            self.fields[name] = field
            if isinstance(field, forms.ChoiceField):
                offered: Any = field.choices
                values = [(value, label) for value, label in offered if value]
                self._offer(field, "Clear (use the profile's or driver's default)", values)
            else:
                field.help_text = "Leave this empty to keep each printer's number of copies."
                field.validators += Printer._meta.get_field("copies").validators
                self.fields["clear_copies"] = forms.BooleanField(
                    label="Clear the number of copies", required=False
                )
        profiles = SettingsProfile.objects.values_list("pk", "name", "driver__name")
        self.fields["profile"] = forms.ChoiceField(
            label="Settings profile",
            required=False,
            help_text="A printer ignores a profile that is for another driver.",
        )
        self._offer(
            self.fields["profile"],
            "Clear (no profile)",
            [(str(pk), f"{name} ({driver})") for pk, name, driver in profiles],
        )

    def _offer(self, field: Any, clear_label: str, values: list[tuple[str, str]]) -> None:
        field.choices = [(self.KEEP, "Leave unchanged"), ("", clear_label), *values]
        field.initial = self.KEEP

    def clean(self) -> None:
        if self.cleaned_data.get("clear_copies") and self.cleaned_data.get("copies"):
            self.add_error("copies", "Enter a number of copies or clear it, but not both.")

    @property
    def chosen(self) -> dict[str, object]:
        """Return the new values, by the name of the printer's field."""
        values = {
            name: value
            for name, value in self.cleaned_data.items()
            if name in self.data and value not in (self.KEEP, None)
        }
        if values.pop("clear_copies", False):
            values["copies"] = None
        if "profile" in values:
            values["profile"] = int(values["profile"]) if values["profile"] else None
        return values


class OffHoursForm(forms.ModelForm):
    class Meta:
        model = Printer
        fields = ["off_from", "off_until", "off_at_weekends"]
        widgets = {"off_from": _TIME_INPUT, "off_until": _TIME_INPUT}

    def _post_clean(self) -> None:
        """Validate only the off hours, because this form is for many printers at once."""
        try:
            Printer(**self.cleaned_data).clean_off_hours()
        except forms.ValidationError as error:
            self.add_error(None, error)


class DeviceForm(PrinterForm):
    """The part of a printer's form that says how to reach its device."""

    class Meta:
        model = Printer
        fields = ["device_uri", "certificate_pin", *Printer.SNMP_OPTIONS]

    def add_error(self, field: Any, error: Any) -> None:
        """Ignore the model's errors about fields that this form lacks. Saving reports those."""
        if hasattr(error, "error_dict"):
            error = {name: each for name, each in error.error_dict.items() if name in self.fields}
        super().add_error(field, error)


class AssignmentForm(forms.ModelForm):
    def clean(self) -> None:
        super().clean()
        if {"kind", "target"} <= self.cleaned_data.keys():
            self.instance.kind = self.cleaned_data["kind"]
            self.instance.target = self.cleaned_data["target"]
            assigning.look_up_target(self.instance)
            self.cleaned_data["target"] = self.instance.target

    def _post_clean(self) -> None:
        """Skip the model's checks if the group was not found, or that would show two errors."""
        if "target" not in self.errors:
            super()._post_clean()  # type: ignore[misc]


class AssignForm(AssignmentForm):
    class Meta:
        model = Assignment
        fields = ["kind", "target", "is_default", "is_offer"]
