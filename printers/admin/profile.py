from dataclasses import replace
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from drivers import publishing
from drivers.admin.base import Admin, require, user_of
from drivers.models import Driver
from printers.admin import previews
from printers.admin.forms import driver_field
from printers.models import SettingsProfile
from printers.protocol.reference_settings import LARGEST_EXPORT, read_export


class ExportForm(forms.Form):
    file = forms.FileField(label="Export", help_text="Nothing is saved until you have seen it.")


class ProfileForm(forms.ModelForm):
    driver = driver_field(help_text=SettingsProfile._meta.get_field("driver").help_text)

    class Meta:
        model = SettingsProfile
        fields = ["name", "driver"]


@admin.register(SettingsProfile)
class SettingsProfileAdmin(Admin):
    list_display = ["name", "driver", "printer_count"]
    search_fields = ["name", "driver__name"]
    autocomplete_fields = ["driver"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[SettingsProfile]:
        profiles = SettingsProfile.objects.select_related("driver").defer("bin_file")
        return profiles.annotate(printer_total=Count("printers")).order_by("name")

    @admin.display(description="printers", ordering="printer_total")
    def printer_count(self, profile: Any) -> int:
        return int(profile.printer_total)

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        require(self.has_add_permission(request))
        title = "Upload settings from a reference PC"
        page = partial(self.page, request, "admin/printers/profile_upload.html", title)
        return previews.handle_upload(
            request, ExportForm, LARGEST_EXPORT, self._preview_or_save, page
        )

    def _preview_or_save(self, request: HttpRequest, data: bytes, confirmed: bool) -> HttpResponse:
        export = read_export(data)
        withheld = []
        if not publishing.may_publish(user_of(request)):
            withheld = [value for value in export.settings.values if value.can_run_code]
            kept = tuple(value for value in export.settings.values if not value.can_run_code)
            export = replace(export, settings=replace(export.settings, values=kept))
        named = Driver.objects.filter(name_key=Driver.key_for(export.driver_name)).first()
        form = ProfileForm(request.POST if confirmed else None, initial={"driver": named})
        if form.is_valid():
            form.instance.bin_file = export.settings.encode()
            profile = form.save()
            self.log_addition(request, profile, "Uploaded.")
            previews.forget(request)
            messages.success(request, f'Saved "{profile}". Choose it on the printers that need it.')
            if export.driver_name and profile.driver != named:
                messages.warning(request, f"The export was made with {export.driver_name}.")
            return redirect("admin:printers_settingsprofile_change", profile.pk)
        return self.page(
            request,
            "admin/printers/profile_preview.html",
            "Preview of the settings",
            form=form,
            export=export,
            withheld=withheld,
            is_driver_known=bool(named),
            previewed=previews.keep(request, data),
        )
