"""The list of printers, and each printer's page."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin, messages
from django.db import models
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import URLPattern, path
from django.utils.text import Truncator, capfirst

from drivers import publishing
from drivers.admin.base import Admin, require, user_of
from drivers.admin.merging import merging
from drivers.storage.base import StorageError
from printers.admin import actions, devices, lists, server, sheets
from printers.admin.forms import PrinterForm, RegistryValueFormSet, RegistryValueHistoryForm
from printers.admin.lists import badge, lines, note, yes_no_filter
from printers.admin.trial import trial_view
from printers.agent import reports
from printers.driverless.setup import Setup, advice_on
from printers.models import (
    Assignment,
    BuildState,
    FormerName,
    Job,
    Printer,
    RegistryValue,
    Selection,
    WebPnp,
)
from printers.models.printer_queryset import PrinterQuerySet
from printers.portal import scripts
from printers.portal.coverage import coverage
from printers.portal.responses import streamed_attachment
from printers.portal.views import base_url_of
from printers.protocol.errors import FormatError
from printers.protocol.names import ipp_uri, name_key
from printers.protocol.windows.devmode import SETTINGS
from printers.status import GOOD, State, device_is, in_state, statuses_of
from printers.webpnp import trials

_MOST_ROWS = 20
_DOWNLOAD_TONES: dict[str, str] = {
    BuildState.QUEUED: "busy",
    BuildState.BUILDING: "busy",
    BuildState.READY: "good",
    BuildState.FAILED: "bad",
}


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


class ProfileFilter(admin.SimpleListFilter):
    title = "settings profile"
    parameter_name = "settings"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("foreign", "For another driver")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.with_foreign_profile() if self.value() else queryset


class StateFilter(admin.SimpleListFilter):
    title = parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return State.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        value = self.value()
        return queryset.filter(in_state(queryset, [value])) if value else queryset


class DeviceFilter(admin.SimpleListFilter):
    """Filters by the device's own state, whether or not its printer is paused or holding jobs."""

    title = "device problem"
    parameter_name = "device"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return [(each.value, each.label) for each in (State.STOPPED, State.OFF, State.UNKNOWN)]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        value = self.value()
        return queryset.filter(device_is(value)) if value else queryset


class _DownloadFilter(admin.SimpleListFilter):
    title = "driver download"
    parameter_name = "build_state__exact"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return BuildState.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        # A driverless printer is stored as "ready", although it has no driver download.
        value = self.value()
        return queryset.filter(build_state=value, driver__isnull=False) if value else queryset


def _is_changing(printer: Any) -> bool:
    """Return whether the printer's state is about to change without anyone's help."""
    is_preparing = printer.build_state in (BuildState.QUEUED, BuildState.BUILDING)
    is_printing = printer.overall.device == State.PRINTING
    awaits_first_poll = not hasattr(printer, "status")
    return is_printing or awaits_first_poll or (is_preparing and not printer.driverless)


def _download_badge(printer: Printer, prefix: str = "") -> str:
    return badge(_DOWNLOAD_TONES[printer.build_state], prefix + printer.get_build_state_display())


def _driver_badge(printer: Printer) -> str:
    """Return the driver's state for a list, or nothing if the driver is ready and will install."""
    obstacle = getattr(printer, "driver_obstacle", None)
    if obstacle and printer.build_state == BuildState.READY:
        words = obstacle.headline.removeprefix("Published, but ")
        return badge(obstacle.level, f"Driver: {capfirst(words)}")
    return "" if printer.build_state == BuildState.READY else _download_badge(printer, "Driver: ")


def _add_obstacles(printers: Iterable[Any]) -> None:
    """Set `driver_obstacle` and the `overall` status on each printer, in a few queries."""
    obstacles = trials.obstacles(printers)
    statuses = statuses_of(printers)
    for printer in printers:
        printer.driver_obstacle = obstacles.get(printer.pk)
        printer.overall = statuses[printer.pk]


def _state_context(printer: Any) -> dict[str, Any]:
    """Return the context for the parts of a printer's page that update by themselves."""
    _add_obstacles([printer])
    jobs = Job.objects.filter(printer=printer)
    unfinished_jobs = jobs.unfinished().count()
    return {
        "printer": printer,
        "status": printer.overall,
        "download_state": _download_badge(printer),
        "is_changing": _is_changing(printer) or unfinished_jobs > 0,
        "jobs": jobs.for_display()[:_MOST_ROWS],
        "unfinished_jobs": unfinished_jobs,
        "undecided_jobs": jobs.needing_decision().count(),
        "trials": trials.standing().filter(printer=printer).select_related("package"),
        "without_driver": _without_driver(printer),
        "ipp_uris": [ipp_uri(url, printer.name) for url in settings.BASE_URLS],
        "urls": [printer.url(url) for url in settings.BASE_URLS],
        "coverage": coverage(WebPnp.objects.of(printer, settings.BASE_URLS[0])),
    }


def _without_driver(printer: Printer) -> dict[str, Any]:
    """Describe whether clients can print to this printer without a driver."""
    try:
        setup = Setup.of(printer)
    except FormatError:
        return {"tone": "bad", "words": "No: the device address is not valid."}
    tone, words = setup.verdict()
    abilities = {"colour": setup.device_color, "two-sided printing": setup.device_duplex}
    unknown = [name for name, each in abilities.items() if each is None]
    server_applies_options = setup.target and not setup.takes_ipp_options
    return {"tone": tone, "words": words, "unknown": unknown if server_applies_options else []}


@admin.register(Printer)
class PrinterAdmin(Admin):
    form = PrinterForm
    inlines = [RegistryValueInline]
    list_display = ["name", "place", "state", "supplies", "driver_name"]
    list_filter = [
        StateFilter,
        DeviceFilter,
        yes_no_filter("status__is_low", "supplies", "Low", "Not low"),
        _DownloadFilter,
        yes_no_filter("muted", "alerts", "Muted", "Not muted"),
        yes_no_filter("direct", "job route", "Direct printing", "Through this server"),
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
            "Driverless printing (phones, Macs and Chromebooks)",
            {"fields": ["language", "can_color", "can_duplex", "mono_only"]},
        ),
        ("Printing defaults", {"fields": [*SETTINGS, "profile"]}),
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
            "SNMP (for the device's state and page counter)",
            {
                "classes": ["collapse"],
                "fields": [
                    "snmp_version",
                    "new_snmp_password",
                    "snmp_port",
                    "snmp_user",
                    "snmp_auth",
                    "snmp_privacy",
                    "new_snmp_privacy_password",
                    "skip_port_check",
                ],
            },
        ),
        (
            "NFC pairing",
            {"classes": ["collapse"], "fields": ["unc_path", "wsd_id", "wsd_address"]},
        ),
    ]

    class Media:
        js = [lists.SCRIPT]

    def get_queryset(self, request: HttpRequest) -> PrinterQuerySet:
        return Printer.objects.with_device_status().select_related("driver")

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        _add_obstacles(changelist.result_list)
        return changelist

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
            # The plus opens a pop-up window, in which an upload with a preview does not work.
            widget = form.base_fields[name].widget
            widget.can_delete_related = widget.can_add_related = False
        return form

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        # Filters in the URL would let a user guess a password, letter by letter.
        return "password" not in lookup and super().lookup_allowed(lookup, value, request)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Count what is deleted with the printers. Django would name every job and every PC."""
        counts = {"printers": len(objs)}
        if assigned := Assignment.objects.filter(printer__in=objs).count():
            counts["assignments (the agent then removes the printer from those PCs)"] = assigned
        if unprinted := Job.objects.unsettled().filter(printer__in=objs).count():
            advice = "move or cancel them first; a job that the device has may still print"
            counts[f"jobs that have not printed ({advice})"] = unprinted
        missing_permissions = set()
        if assigned and not request.user.has_perm("printers.delete_assignment"):
            missing_permissions.add("assignment")
        return [str(printer) for printer in objs], counts, missing_permissions, []

    def view_on_site(self, printer: Printer) -> str:
        return printer.get_absolute_url()

    def get_urls(self) -> list[URLPattern]:
        guard = self.admin_site.admin_view
        return [
            path("import/", guard(partial(sheets.import_view, self)), name="printers_import"),
            path("server/", guard(partial(server.import_view, self)), name="printers_server"),
            path("export/", guard(self.export_view), name="printers_export"),
            path("<int:pk>/bundle/", guard(self.bundle_view), name="printers_bundle"),
            path("states/", guard(self.states_view), name="printers_printer_states"),
            path("<int:pk>/state/", guard(self.state_view), name="printers_printer_state"),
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

    @admin.display(description="location", ordering="location")
    def place(self, printer: Printer) -> str:
        return lines(printer.location, note(self.address(printer)))

    @admin.display(description="driver", ordering="driver__name_key")
    def driver_name(self, printer: Printer) -> str:
        return printer.driver.name if printer.driver else "Driverless"

    @admin.display(ordering="status__state")
    def state(self, printer: Any) -> str:
        """Return a line for each state that applies, and one for a driver that is not ready."""
        status = printer.overall
        # A device that is ready is not worth a line beside a printer that cannot print.
        shown = [each for each in status.states if each == status.state or each not in GOOD]
        parts = [badge(each.tone, each.label) for each in shown]
        if hasattr(printer, "status") and printer.status.current_state == printer.status.state:
            parts.append(note(Truncator(printer.status.in_words).chars(60)))
        if printer.driver:
            parts.append(_driver_badge(printer))
            parts.append(note(Truncator(printer.build_error).chars(60)))
        if printer.muted:
            parts.append(note("Alerts are muted"))
        if printer.direct:
            parts.append(note("Direct printing"))
        return lists.refreshing_cell(printer, lines(*parts), _is_changing(printer))

    @admin.display(ordering="status__is_low")
    def supplies(self, printer: Printer) -> str:
        """Return the supplies that are low, or else the level of the emptiest one."""
        status = getattr(printer, "status", None)
        if not status:
            return note("Not reported")
        if status.is_low:
            return lines(badge("warning", "Low"), note(Truncator(status.low_supplies).chars(60)))
        levels = [(percent, name) for name, percent in status.supplies if percent is not None]
        if not levels:
            return note("Not reported")
        percent, name = min(levels)
        return lines(badge("good", "OK"), note(f"{Truncator(name).chars(30)} {percent}%"))

    def states_view(self, request: HttpRequest) -> HttpResponse:
        return lists.cells_response(self, request, self.state, _add_obstacles)

    def state_view(self, request: HttpRequest, pk: int) -> HttpResponse:
        """Return the parts of a printer's page that refresh.js keeps up to date."""
        require(self.has_view_permission(request))
        context = _state_context(get_object_or_404(self.get_queryset(request), pk=pk))
        context["has_change_permission"] = self.has_change_permission(request)
        return render(request, "admin/printers/printer/refreshed.html", context)

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        if kwargs.get("obj"):
            # Read the printer again, because a form with errors has changed the one that it holds.
            printer = self.get_queryset(request).get(pk=kwargs["obj"].pk)
            context |= _state_context(printer) | {
                "events": [(each, State(each.state)) for each in printer.events.all()[:50]],
                "driver_requests": Selection.objects.filter(printer=printer)[:_MOST_ROWS],
                "assignments": printer.assignments.all()[:_MOST_ROWS],
                "rollout": reports.rollout(printer),
            }
        return super().render_change_form(request, context, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if not change:
            devices.take_probed_community(request, obj)
        name_warnings = []
        had_this_name = obj.pk and obj.former_names.filter(name_key=name_key(obj.name)).exists()
        if "name" in form.changed_data and not had_this_name:
            name_warnings = FormerName.warnings_for([obj.name])
        obj.save()
        for switch, verb in (("paused", "paused"), ("holds_jobs", "held")):
            if getattr(obj, switch) and {switch, "direct"} & set(form.changed_data):
                actions.warn_of_bypass(request, Printer.objects.filter(pk=obj.pk), verb)
        for warning in (*name_warnings, *advice_on(obj)):
            messages.warning(request, warning)
        if obj.driver and obj.profile and not obj.profile_fits:
            messages.warning(
                request,
                f'The settings profile "{obj.profile}" is for {obj.profile.driver}, not for '
                f"{obj.driver}, so it is ignored. Export the settings again with this driver.",
            )

    def response_add(
        self, request: HttpRequest, obj: Any, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        if "_save" in request.POST and "_popup" not in request.POST:
            if obj.driver:
                next_step = "PCs can install it as soon as its driver download is ready."
            else:
                next_step = "It is driverless."
            messages.success(request, f"Added {obj}. {next_step}")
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
