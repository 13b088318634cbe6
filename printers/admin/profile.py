"""Settings profiles: uploading a reference PC's settings, and replacing them."""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db import transaction
from django.db.models import Count, F, Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.defaultfilters import pluralize
from django.urls import URLPattern, path

from drivers import history, publishing
from drivers.admin.base import Admin, require, user_of
from drivers.inf.inf_warnings import some
from drivers.models import Driver
from printers.admin import actions, previews
from printers.admin.forms import driver_field
from printers.admin.lists import badge
from printers.driverless.setup import advice_on_defaults
from printers.models import Printer, SettingsProfile
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.reference_settings import LARGEST_EXPORT, read_export


class SettingsExportForm(forms.Form):
    file = forms.FileField(
        label="Settings file", help_text="You see a preview before anything is saved."
    )


class ProfileForm(forms.ModelForm):
    driver = driver_field(help_text=SettingsProfile._meta.get_field("driver").help_text)

    class Meta:
        model = SettingsProfile
        fields = ["name", "driver"]


@admin.register(SettingsProfile)
class SettingsProfileAdmin(Admin):
    list_display = ["name", "driver", "printer_count", "state"]
    search_fields = ["name", "driver__name"]
    autocomplete_fields = ["driver"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[SettingsProfile]:
        profiles = SettingsProfile.objects.select_related("driver").defer("bin_file")
        return profiles.annotate(
            printer_total=Count("printers"),
            driven_total=Count("printers", filter=Q(printers__driver__isnull=False)),
            user_total=Count("printers", filter=Q(printers__driver=F("driver"))),
        ).order_by("name")

    @admin.display(description="printers", ordering="printer_total")
    def printer_count(self, profile: Any) -> int:
        return int(profile.printer_total)

    @admin.display(ordering="user_total")
    def state(self, profile: Any) -> str:
        if count := profile.driven_total - profile.user_total:
            printers = f"{count} printer{pluralize(count)}"
            return badge("warning", f"Ignored by {printers} with another driver")
        return badge("good", "In use") if profile.user_total else badge("neutral", "Not used")

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(self.replace_view)
        own = path("<int:pk>/replace/", view, name="printers_settingsprofile_replace")
        return [own, *super().get_urls()]

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        require(self.has_add_permission(request))
        return self._upload(request, "Upload settings from a reference PC", None)

    def replace_view(self, request: HttpRequest, pk: int) -> HttpResponse:
        require(self.has_change_permission(request))
        profile = get_object_or_404(SettingsProfile, pk=pk)
        return self._upload(request, f"Replace the settings of {profile}", profile)

    def _upload(
        self, request: HttpRequest, title: str, profile: SettingsProfile | None
    ) -> HttpResponse:
        page = partial(self.page, request, "admin/printers/profile_upload.html", title)
        preview_or_save = partial(self._preview_or_save, profile)
        return previews.handle_upload(
            request, SettingsExportForm, LARGEST_EXPORT, preview_or_save, page
        )

    def _preview_or_save(
        self, profile: SettingsProfile | None, request: HttpRequest, data: bytes, confirmed: bool
    ) -> HttpResponse:
        """Show the uploaded settings, or save them. Without a `profile`, they make a new one."""
        export = read_export(data)
        withheld = []
        if not publishing.may_publish(user_of(request)):
            # A value that is already in the profile was approved by a publisher, and may stay.
            approved = profile.settings.values if profile else ()
            values = export.settings.values
            withheld = [each for each in values if each.can_run_code and each not in approved]
            kept = tuple(each for each in values if each not in withheld)
            export = replace(export, settings=replace(export.settings, values=kept))
        named = Driver.objects.filter(name_key=Driver.key_for(export.driver_name)).first()
        changes = _differences(profile.settings, export.settings) if profile else []
        shown = _fingerprint(profile)
        if confirmed and request.POST.get("shown", shown) != shown:
            confirmed = False
            messages.warning(
                request,
                "Nothing was saved yet, because someone changed this profile after your preview. "
                "Check the differences below, and save again.",
            )
        form = ProfileForm(
            request.POST if confirmed else None,
            instance=profile,
            initial={"driver": named.pk} if named else {},
        )
        before = forms.model_to_dict(form.instance, ["name", "driver"])
        if not form.is_valid():
            return self.page(
                request,
                "admin/printers/profile_preview.html",
                "Preview of the settings",
                form=form,
                export=export,
                withheld=withheld,
                is_driver_known=bool(named),
                previewed=previews.keep(request, data),
                shown=shown,
                replaced=before["name"],
                changes=changes,
                printer_count=profile.printers.count() if profile else 0,
            )
        form.instance.bin_file = export.settings.encode()
        with transaction.atomic():
            saved = form.save()  # This queues new driver downloads for the profile's printers.
            if profile:
                after = forms.model_to_dict(saved, before)
                changes += history.describe_changes(SettingsProfile, before, after)
                self.log_change(request, saved, " ".join(["Replaced the settings file.", *changes]))
            else:
                self.log_addition(request, saved, "Uploaded.")
        previews.forget(request)
        if profile:
            next_step = "The driver downloads of its printers are being prepared again."
        else:
            next_step = "Choose it on the printers that need it."
        messages.success(request, f'Saved "{saved}". {next_step}')
        if export.driver_name and saved.driver != named:
            messages.warning(
                request,
                f"The settings were exported with {export.driver_name}, so {saved.driver} may "
                "misread them.",
            )
        actions.warn_of_ignored_profiles(request, Printer.objects.filter(profile=saved))
        for warning in advice_on_defaults(saved.printers.all()):
            messages.warning(request, warning)
        return redirect("admin:printers_settingsprofile_change", saved.pk)


def _fingerprint(profile: SettingsProfile | None) -> str:
    """Return a value that differs whenever the profile's name, driver or file does."""
    if not profile:
        return ""
    heading = f"{profile.driver_id} {profile.name}\0".encode()
    return hashlib.sha256(heading + bytes(profile.bin_file)).hexdigest()


def _differences(old: BinFile, new: BinFile) -> list[str]:
    """Return a sentence for each difference between two files' settings."""
    sentences = []
    before = old.devmode.labelled()
    after = new.devmode.labelled()
    for label in before | after:
        if before.get(label) != after.get(label):
            old_value = before.get(label, "Not set")
            new_value = after.get(label, "Not set")
            sentences.append(f"{label}: “{old_value}” → “{new_value}”.")
    if old.devmode.private != new.devmode.private:
        sentences.append("The driver's own settings: changed.")
    # A driver's registry values are many, and mostly binary, so only their names are given.
    old_values = {f"{each.key}\\{each.name}": each for each in old.values}
    new_values = {f"{each.key}\\{each.name}": each for each in new.values}
    kept = [name for name in new_values if name in old_values]
    for verb, names in (
        ("added", [name for name in new_values if name not in old_values]),
        ("changed", [name for name in kept if old_values[name] != new_values[name]]),
        ("removed", [name for name in old_values if name not in new_values]),
    ):
        if names:
            sentences.append(f"Registry values {verb}: {some(names, 20)}.")
    return sentences
