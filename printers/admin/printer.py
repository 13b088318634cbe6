from functools import partial
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin, messages
from django.db import models
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import get_object_or_404, redirect
from django.urls import URLPattern, path
from django.utils.html import format_html
from django.utils.text import Truncator

from drivers import publishing
from drivers.admin._merging import merging
from drivers.admin.base import Admin, require, user_of
from drivers.storage import StorageError
from printers import trials
from printers.admin import actions, devices, server, sheets
from printers.admin.forms import PrinterForm, RegistryValueFormSet
from printers.admin.trial import trial_view
from printers.deployment import reports
from printers.devices.state import State, device_is, state_is, state_of, verdict_on
from printers.driverless import Setup, advice_on
from printers.models import Assignment, FormerName, Job, Printer, RegistryValue, WebPnp
from printers.models.printer import PrinterQuerySet
from printers.portal import scripts
from printers.portal.coverage import coverage
from printers.portal.responses import streamed_attachment
from printers.portal.views import base_url_of
from printers.protocol.devmode import SETTINGS
from printers.protocol.errors import FormatError
from printers.protocol.names import ipp_uri, name_key
from printers.templatetags.printers import serves_nobody

_SHOWN = 20


class RegistryValueInline(admin.TabularInline):
    model = RegistryValue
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
        return super().formfield_for_dbfield(db_field, request, **kwargs, **exact)


class ProfileFilter(admin.SimpleListFilter):
    title = parameter_name = "settings"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("foreign", "Profile for another driver")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.with_foreign_profile() if self.value() else queryset


class StateFilter(admin.SimpleListFilter):
    title = parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return State.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(state_is(value)) if (value := self.value()) else queryset


class DeviceFilter(admin.SimpleListFilter):
    title, parameter_name = "device, paused or not", "device"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return [(each.value, each.label) for each in (State.STOPPED, State.OFF, State.UNKNOWN)]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(device_is(value)) if (value := self.value()) else queryset


def _without_driver(printer: Printer) -> dict[str, Any]:
    try:
        setup = Setup.of(printer)
    except FormatError:
        return {"tone": "bad", "words": "No: the device's address is not valid."}
    tone, words = setup.verdict()
    abilities = {"colour": setup.device_color, "two-sided printing": setup.device_duplex}
    unknown = [name for name, each in abilities.items() if each is None]
    is_own = setup.target and not setup.takes_ipp_options
    return {"tone": tone, "words": words, "unknown": unknown if is_own else []}


@admin.register(Printer)
class PrinterAdmin(Admin):
    form = PrinterForm
    inlines = [RegistryValueInline]
    list_display = ["name", "location", "address", "state", "supplies", "build", "driver"]
    list_filter = [
        StateFilter,
        DeviceFilter,
        "status__is_low",
        "build_state",
        "muted",
        "direct",
        ProfileFilter,
        ("driver", admin.RelatedOnlyFieldListFilter),
    ]
    search_fields = ["name", "location", "comment", "driver__name", "device_uri"]
    autocomplete_fields = ["driver"]
    actions: Any = [
        actions.assign,
        actions.change_driver,
        actions.set_defaults,
        actions.rebuild,
        actions.pause,
        actions.resume,
        actions.hold_jobs,
        actions.release_jobs,
        actions.mute,
        actions.unmute,
        actions.set_off_hours,
        actions.labels,
        actions.apple_profile,
        actions.export,
    ]
    fieldsets = [
        (
            None,
            {
                "fields": [
                    "name",
                    "driver",
                    "device_uri",
                    "location",
                    "comment",
                    "replaces",
                    "paused",
                    "holds_jobs",
                ]
            },
        ),
        (
            "Phones, Macs, Chromebooks and other clients without a driver",
            {"fields": ["language", "can_color", "can_duplex", "mono_only"]},
        ),
        ("Defaults", {"fields": [*SETTINGS, "profile"]}),
        (
            "Alerts",
            {
                "classes": ["collapse"],
                "fields": ["muted", "off_from", "off_until", "off_at_weekends"],
            },
        ),
        (
            "Access and security",
            {
                "classes": ["collapse"],
                "fields": ["allowed_networks", "new_password", "certificate_pin", "direct"],
            },
        ),
        (
            "For a device that does not confirm its jobs",
            {"classes": ["collapse"], "fields": ["printed_once_sent"]},
        ),
        (
            "How the device's state and page counter are read (SNMP)",
            {
                "classes": ["collapse"],
                "fields": [
                    *("snmp_version", "new_snmp_password", "snmp_port", "snmp_user", "snmp_auth"),
                    *("snmp_privacy", "new_snmp_privacy_password", "skip_port_check"),
                ],
            },
        ),
        (
            "NFC pairing",
            {"classes": ["collapse"], "fields": ["unc_path", "wsd_id", "wsd_address"]},
        ),
    ]

    def get_queryset(self, request: HttpRequest) -> PrinterQuerySet:
        printers = Printer.objects.select_related("driver", "status")
        return printers.defer("status__encoded_capabilities")

    def has_assign_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perms(["printers.add_assignment", "printers.change_assignment"])

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        if not obj or self.has_change_permission(request, obj):
            return self.fieldsets
        return [
            (title, options | {"fields": [f for f in options["fields"] if "password" not in f]})
            for title, options in self.fieldsets
        ]

    def get_form(self, *args: Any, **kwargs: Any) -> Any:
        form = super().get_form(*args, **kwargs)
        for name in {"driver", "profile"} & form.base_fields.keys():
            # The cross would look like "clear this field", and delete the driver for everyone.
            # The plus opens a pop-up, which an upload in two steps cannot use.
            widget = form.base_fields[name].widget
            widget.can_delete_related = widget.can_add_related = False
        return form

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        # A filter in the URL would give a password away, letter by letter.
        if lookup == "status__state__exact":  # Bookmarks from before the filter by state use it.
            return True
        return "password" not in lookup and super().lookup_allowed(lookup, value, request)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Django's own would name each of its jobs, and each PC that has it."""
        counts = {"printers": len(objs)}
        if assigned := Assignment.objects.filter(printer__in=objs).count():
            counts["assignments (the agent then removes the printer from those PCs)"] = assigned
        if unprinted := Job.objects.unsettled().filter(printer__in=objs).count():
            counts["jobs that have not printed (move them to another printer first)"] = unprinted
        needs = (
            {"assignment"}
            if assigned and not request.user.has_perm("printers.delete_assignment")
            else set()
        )
        return [str(printer) for printer in objs], counts, needs, []

    def view_on_site(self, printer: Printer) -> str:
        return printer.get_absolute_url()

    def get_urls(self) -> list[URLPattern]:
        guard = self.admin_site.admin_view
        return [
            path("import/", guard(partial(sheets.import_view, self)), name="printers_import"),
            path("server/", guard(partial(server.import_view, self)), name="printers_server"),
            path("export/", guard(self.export_view), name="printers_export"),
            path("<int:pk>/bundle/", guard(self.bundle_view), name="printers_bundle"),
            path("probe/", guard(partial(devices.probe_view, self)), name="printers_probe"),
            path(
                "<int:pk>/help-desk/",
                guard(partial(devices.help_desk_view, self)),
                name="printers_help_desk",
            ),
            path("trial/<int:pk>/", guard(partial(trial_view, self)), name="printers_trial"),
            *super().get_urls(),
        ]

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        found, may_repeat = super().get_search_results(request, queryset, search_term)
        return found | queryset.described_by(search_term), may_repeat

    @admin.display(ordering="device_uri")
    def address(self, printer: Printer) -> str:
        try:
            return printer.device.address
        except FormatError:
            return "Not valid"

    @admin.display(ordering="build_state")
    def build(self, printer: Printer) -> str:
        if printer.driverless:
            return "Driverless"
        error = f": {Truncator(printer.build_error).chars(50)}" if printer.build_error else ""
        return printer.get_build_state_display() + error

    @admin.display(ordering="status__state")
    def state(self, printer: Printer) -> str:
        verdict = state_of(printer)
        notes = [
            Truncator(verdict.report).chars(60),
            "Muted" * printer.muted,
            "Direct" * printer.direct,
        ]
        shown = verdict.state.tone, verdict.state.label
        if serves_nobody(printer):
            shown, notes = ("bad", "Not set up for printing"), [f"Device: {shown[1]}", *notes]
        return format_html(
            '<span class="verdict {}">{}</span><br><span class="quiet">{}</span>',
            *(*shown, ". ".join(filter(None, notes))),
        )

    @admin.display(description="lowest supply", ordering="status__is_low")
    def supplies(self, printer: Printer) -> str:
        status = getattr(printer, "status", None)
        known = [(p, name) for name, p in status.supplies if p is not None] if status else []
        if not status or not known:
            return "Low" if status and status.is_low else ""
        percent, name = min(known)
        shown = f"{Truncator(name).chars(30)} {percent}%"
        return (
            format_html('<span class="verdict warning">{}</span>', shown)
            if status.is_low
            else shown
        )

    @admin.display(description="device", ordering="status__state")
    def device_state(self, printer: Printer) -> str:
        return str(verdict_on(Printer(), getattr(printer, "status", None)).state.label)

    @admin.display(ordering="paused")
    def jobs(self, printer: Printer) -> str:
        if printer.paused:
            return "Paused"
        return "Held" if printer.holds_jobs else "Direct" if printer.direct else "Accepted"

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        if kwargs.get("obj"):
            # Read anew: a form with errors has changed its own copy.
            printer = self.get_queryset(request).get(pk=kwargs["obj"].pk)
            own_jobs = Job.objects.filter(printer=printer)
            context |= {
                "printer": printer,
                "verdict": state_of(printer),
                "events": [(each, State(each.state)) for each in printer.events.all()[:50]],
                "trials": trials.standing().filter(printer=printer).select_related("package"),
                "jobs": own_jobs.for_display()[:_SHOWN],
                "unfinished_jobs": own_jobs.unfinished().count(),
                "undecided_jobs": own_jobs.needing_decision().count(),
                "assignments": printer.assignments.all()[:_SHOWN],
                "without_driver": _without_driver(printer),
                "ipp_uris": [ipp_uri(url, printer.name) for url in settings.BASE_URLS],
                "rollout": reports.rollout(printer),
                "urls": [printer.url(url) for url in settings.BASE_URLS],
                "coverage": coverage(WebPnp.objects.of(printer, settings.BASE_URLS[0])),
            }
        return super().render_change_form(request, context, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if not change:
            devices.take_probed_community(request, obj)
        reused = FormerName.warnings_for([obj.name]) if "name" in form.changed_data else []
        is_own = obj.pk and obj.former_names.filter(name_key=name_key(obj.name)).exists()
        obj.save()
        for switch, verb in (("paused", "paused"), ("holds_jobs", "held")):
            if getattr(obj, switch) and {switch, "direct"} & set(form.changed_data):
                actions.warn_of_bypass(request, Printer.objects.filter(pk=obj.pk), verb)
        for warning in (*([] if is_own else reused), *advice_on(obj)):
            messages.warning(request, warning)
        if obj.driver and obj.profile and not obj.profile_fits:
            messages.warning(
                request,
                f'The settings profile "{obj.profile}" is for {obj.profile.driver}, not for '
                f"{obj.driver}, so it is left out. Export the settings again with this driver.",
            )

    def response_add(
        self, request: HttpRequest, obj: Any, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        if "_save" in request.POST and "_popup" not in request.POST:
            said = (
                "Its URL works as soon as the build is ready."
                if obj.driver
                else "It is driverless."
            )
            messages.success(request, f"Added {obj}. {said}")
            return redirect("admin:printers_printer_change", obj.pk)
        return super().response_add(request, obj, *args, **kwargs)

    def export_view(self, request: HttpRequest) -> HttpResponse:
        require(self.has_view_permission(request))
        return actions.export(self, request, Printer.objects.all())

    def bundle_view(self, request: HttpRequest, pk: int) -> HttpResponseBase:
        require(self.has_view_permission(request))
        printer = get_object_or_404(Printer, pk=pk)
        try:
            bundle = scripts.bundle(printer, base_url_of(request))
        except (scripts.NothingToInstallError, StorageError) as error:
            messages.error(request, str(error))
            return redirect("admin:printers_printer_change", pk)
        return streamed_attachment(bundle, f"{printer.name}.zip", "application/zip")
