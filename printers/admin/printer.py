"""A printer's page in the admin, and the routes of all pages about printers."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

from django.conf import settings
from django.contrib import admin, messages
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import URLPattern, path

from drivers.admin.base import require
from drivers.archives.windows import WINDOWS_NAMES, Architecture, WindowsVersion
from drivers.storage.base import StorageError
from printers.admin import actions, devices, server, sheets
from printers.admin.forms import PrinterForm
from printers.admin.printer_list import PrinterListAdmin, add_states, download_badge, is_changing
from printers.admin.registry import RegistryValueInline
from printers.admin.trial import trial_view
from printers.agent.standing import rollout
from printers.devices import recognizing
from printers.driverless.setup import Setup, advice_on, advice_on_defaults, advice_on_overrides
from printers.models import (
    Assignment,
    FormerName,
    Job,
    Printer,
    Selection,
    WebPnp,
)
from printers.portal import scripts
from printers.portal.responses import streamed_attachment
from printers.portal.views import base_url_of
from printers.protocol.errors import FormatError
from printers.protocol.names import ipp_uri
from printers.protocol.windows.client_info import versions_served
from printers.protocol.windows.devmode import SETTINGS
from printers.status import State
from printers.webpnp import trials

_ALWAYS_SHOWN = (Architecture.AMD64, Architecture.X86, Architecture.ARM64)


class Coverage(NamedTuple):
    architectures: list[Architecture]
    rows: list[tuple[str, list[WebPnp | None]]]


def coverage(packages: Iterable[WebPnp]) -> Coverage:
    served = {(each.architecture, version): each for each in packages for version in each.windows}
    shown = list(dict.fromkeys([*_ALWAYS_SHOWN, *(Architecture(name) for name, _ in served)]))

    def package_for(architecture: Architecture, version: WindowsVersion) -> WebPnp | None:
        found = (served.get((architecture, each)) for each in versions_served(version))
        return next(filter(None, found), None)

    rows = [
        (name, [package_for(architecture, version) for architecture in shown])
        for version, name in reversed(WINDOWS_NAMES.items())
    ]
    return Coverage(shown, rows)


_MOST_ROWS = 20


def _state_context(printer: Any) -> dict[str, Any]:
    """Return the context for the parts of a printer's page that update by themselves."""
    add_states([printer])
    jobs = Job.objects.filter(printer=printer)
    unfinished_jobs = jobs.unfinished().count()
    return {
        "printer": printer,
        "status": printer.overall,
        "has_stranger": recognizing.has_stranger(printer),
        "download_state": download_badge(printer),
        "is_changing": is_changing(printer) or unfinished_jobs > 0,
        "jobs": jobs.for_display()[:_MOST_ROWS],
        "unfinished_jobs": unfinished_jobs,
        "undecided_jobs": jobs.needing_decision().count(),
        "trials": trials.standing().filter(printer=printer).select_related("package"),
        "without_driver": _without_driver(printer),
        "default_warnings": advice_on_defaults([printer]),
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
class PrinterAdmin(PrinterListAdmin):
    form = PrinterForm
    inlines = [RegistryValueInline]
    autocomplete_fields = ["driver"]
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
                "rollout": rollout(printer),
            }
        return super().render_change_form(request, context, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if not change:
            devices.apply_probe(request, obj)
        warnings = FormerName.warnings_for([obj] if "name" in form.changed_data else [])
        if "profile" in form.changed_data:
            warnings += advice_on_overrides([obj])
        obj.save()
        for switch, verb in (("paused", "paused"), ("holds_jobs", "held")):
            if getattr(obj, switch) and {switch, "direct"} & set(form.changed_data):
                actions.warn_of_bypass(request, Printer.objects.filter(pk=obj.pk), verb)
        for warning in (*warnings, *advice_on(obj)):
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

    def bundle_view(self, request: HttpRequest, pk: int) -> HttpResponseBase:
        require(self.has_view_permission(request))
        printer = get_object_or_404(Printer, pk=pk)
        try:
            bundle = scripts.bundle(printer, base_url_of(request))
        except (scripts.NothingToInstallError, StorageError) as error:
            messages.error(request, str(error))
            return redirect("admin:printers_printer_change", pk)
        return streamed_attachment(bundle, f"{printer.name}.zip", "application/zip")
