import re
from contextlib import suppress
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelect
from django.utils.datastructures import MultiValueDict

from drivers.models import Driver
from printers.deployment import assigning
from printers.models import Assignment, Printer
from printers.models.validation import as_validation_error, validate_device_uri, validate_driver
from printers.protocol import credentials
from printers.protocol.device_uri import DeviceUri
from printers.protocol.devmode import SETTINGS
from printers.protocol.errors import FormatError

_TIME_INPUT = forms.TimeInput({"type": "time"}, "%H:%M")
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


def password_field(label: str, help_text: str) -> forms.CharField:
    return forms.CharField(
        label=label,
        required=False,
        strip=False,
        max_length=credentials.PASSWORD_CHARACTERS,
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password"}),
        help_text=f"{help_text} It is never shown; leave this empty to keep it.",
    )


class PrinterForm(forms.ModelForm):
    new_password = password_field("Device password", "For the user in the URI.")
    new_snmp_password = password_field(
        "SNMP community or password", "If it is not “public”; in version 3, for authentication."
    )
    new_snmp_privacy_password = password_field("SNMP privacy password", "For version 3.")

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
        password, uri = self.cleaned_data.get("new_password"), self.cleaned_data.get("device_uri")
        if password and uri:
            # The model takes it from there, as it does for commands and spreadsheets.
            with as_validation_error("new_password"):
                self.cleaned_data["device_uri"] = credentials.with_password(uri, password)
        if uri:
            new = {n: self.cleaned_data.get(f"new_{n}", "") for n in Printer.SNMP_PASSWORDS}
            self.instance.bind_snmp_passwords(DeviceUri.parse(uri).host, **new)

    def clean_device_uri(self) -> str:
        """The model checks it too, but only after `clean` has needed it."""
        validate_device_uri(uri := self.cleaned_data["device_uri"])
        return str(uri)


class RegistryValueFormSet(forms.BaseInlineFormSet):
    may_publish = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.is_bound and self.instance.pk and self.management_form.is_valid():
            self._forget_deleted_rows()

    def _forget_deleted_rows(self) -> None:
        """Drop the posted rows that a colleague has deleted. One that was edited becomes new."""
        stored = {str(each.pk) for each in self.get_queryset()}
        rows, count = range(self.total_form_count()), self.initial_form_count()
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
            elif found[2] in places and not (
                int(found[2]) in gone and (found[1] or found[3] == "id")
            ):
                data.setlist(f"{found[1] or ''}{self.prefix}-{places[found[2]]}-{found[3]}", values)
        data[f"{self.prefix}-TOTAL_FORMS"] = str(len(order))
        data[f"{self.prefix}-INITIAL_FORMS"] = str(count - len(gone))
        self.data = data
        del self.management_form  # It is cached, with the former counts.

    def _is_edited(self, row: int) -> bool:
        keys = (f"{self.prefix}-{row}-{name}" for name in ("key", "name", "type", "value"))
        is_changed = any(
            self.data.get(key, "") != self.data.get(f"initial-{key}", "") for key in keys
        )
        return is_changed and not self.data.get(f"{self.prefix}-{row}-DELETE")

    def clean(self) -> None:
        super().clean()
        seen, shown = set(), {form.instance.pk for form in self.initial_forms}
        added = {str(each).lower(): each for each in self.get_queryset() if each.pk not in shown}
        for form in self.forms:
            if form.is_valid() and form.cleaned_data and not form.cleaned_data.get("DELETE"):
                if (place := str(form.instance).lower()) in seen:
                    form.add_error("name", "This name is given twice under one key.")
                elif place in added:
                    form.add_error(
                        "name",
                        f"Someone else has just added this name, as “{added[place].value[:200]}”. "
                        "Remove this row and save. You can then edit theirs.",
                    )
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


class DefaultsForm(forms.Form):
    KEEP = "keep"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, field in forms.fields_for_model(Printer, list(SETTINGS)).items():
            self.fields[name] = field
            if isinstance(field, forms.ChoiceField):
                offered: Any = field.choices
                field.choices, field.initial = [(self.KEEP, "As it is"), *offered], self.KEEP
            else:
                field.help_text = "Empty leaves it as it is."
        self.fields["copies"].validators += Printer._meta.get_field("copies").validators

    @property
    def chosen(self) -> dict[str, object]:
        given = {name: value for name, value in self.cleaned_data.items() if name in self.data}
        return {name: value for name, value in given.items() if value not in (self.KEEP, None)}


class OffHoursForm(forms.ModelForm):
    class Meta:
        model = Printer
        fields = ["off_from", "off_until", "off_at_weekends"]
        widgets = {"off_from": _TIME_INPUT, "off_until": _TIME_INPUT}

    def _post_clean(self) -> None:
        """Check only these fields, as the form stands for no one printer."""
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
        """Leave out the model's errors in fields that this form lacks. Saving reports those."""
        if hasattr(error, "error_dict"):
            error = {name: each for name, each in error.error_dict.items() if name in self.fields}
        super().add_error(field, error)


class AssignmentForm(forms.ModelForm):
    def clean(self) -> None:
        super().clean()
        if {"kind", "target"} <= self.cleaned_data.keys():
            self.instance.kind, self.instance.target = map(
                self.cleaned_data.get, ("kind", "target")
            )
            assigning.look_up_target(self.instance)
            self.cleaned_data["target"] = self.instance.target

    def _post_clean(self) -> None:
        """A group that was not found has its error already, and needs no second one."""
        if "target" not in self.errors:
            super()._post_clean()  # type: ignore[misc]


class AssignForm(AssignmentForm):
    class Meta:
        model = Assignment
        fields = ["kind", "target", "is_default", "is_offer"]
