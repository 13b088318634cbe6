"""The list of printers: its columns, filters and actions."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.utils.text import Truncator, capfirst

from drivers.admin.base import Admin, require
from printers.admin import actions, lists
from printers.admin.lists import badge, lines, note, yes_no_filter
from printers.models import (
    BuildState,
    Printer,
)
from printers.models.printer_queryset import PrinterQuerySet
from printers.models.search import printers_matching
from printers.protocol.errors import FormatError
from printers.status import GOOD, State, States, device_is, in_state, states_of, statuses_of
from printers.webpnp import trials

_DOWNLOAD_TONES: dict[str, str] = {
    BuildState.QUEUED: "busy",
    BuildState.BUILDING: "busy",
    BuildState.READY: "good",
    BuildState.FAILED: "bad",
}

_SUPPLIES_TONES = {"low": "warning", "unknown": "neutral", "ok": "good"}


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
        return queryset.filter(in_state(self._states, [value])) if value else queryset

    @cached_property
    def _states(self) -> dict[int, States]:
        """Read the states once, although Django filters by each choice to show its count."""
        return states_of(Printer.objects.all())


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


def is_changing(printer: Any) -> bool:
    """Return whether the printer's state is about to change without anyone's help."""
    is_preparing = printer.build_state in (BuildState.QUEUED, BuildState.BUILDING)
    is_printing = printer.overall.device == State.PRINTING
    awaits_first_poll = not hasattr(printer, "status")
    return is_printing or awaits_first_poll or (is_preparing and not printer.driverless)


def download_badge(printer: Printer, prefix: str = "") -> str:
    return badge(_DOWNLOAD_TONES[printer.build_state], prefix + printer.get_build_state_display())


def _driver_badge(printer: Printer) -> str:
    """Return the driver's state for a list, or nothing if the driver is ready and will install."""
    obstacle = getattr(printer, "driver_obstacle", None)
    if obstacle and printer.build_state == BuildState.READY:
        words = obstacle.headline.removeprefix("Published, but ")
        return badge(obstacle.level, f"Driver: {capfirst(words)}")
    return "" if printer.build_state == BuildState.READY else download_badge(printer, "Driver: ")


def add_states(printers: Iterable[Any]) -> None:
    """Set `driver_obstacle` and the `overall` status on each printer, in a few queries."""
    obstacles = trials.obstacles(printers)
    statuses = statuses_of(printers)
    for printer in printers:
        printer.driver_obstacle = obstacles.get(printer.pk)
        printer.overall = statuses[printer.pk]


class PrinterListAdmin(Admin):
    """The half of `PrinterAdmin` that makes the list."""

    list_display = ["name", "place", "state", "supplies", "driver_name"]
    list_filter = [
        StateFilter,
        DeviceFilter,
        yes_no_filter("status__is_low", "supplies", "Low", "OK or unknown"),
        _DownloadFilter,
        yes_no_filter("muted", "alerts", "Muted", "Not muted"),
        yes_no_filter("direct", "job route", "Direct printing", "Through this server"),
        ProfileFilter,
        ("driver", admin.RelatedOnlyFieldListFilter),
    ]
    search_fields = ["name"]  # Django shows the search box only if a field is named.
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

    class Media:
        js = [lists.SCRIPT]

    def get_queryset(self, request: HttpRequest) -> PrinterQuerySet:
        return Printer.objects.with_device_status().select_related("driver")

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        add_states(changelist.result_list)
        return changelist

    def has_assign_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perms(["printers.add_assignment", "printers.change_assignment"])

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        # Filters in the URL would let a user guess a password, letter by letter.
        return "password" not in lookup and super().lookup_allowed(lookup, value, request)

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        return printers_matching(queryset, search_term), False

    @admin.display(description="location", ordering="location")
    def place(self, printer: Printer) -> str:
        try:
            address = printer.device.address
        except FormatError:
            address = "Not valid"
        return lines(printer.location, note(address))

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
        return lists.refreshing_cell(printer, lines(*parts), is_changing(printer))

    @admin.display(ordering="status__is_low")
    def supplies(self, printer: Printer) -> str:
        status = getattr(printer, "status", None)
        if not status or not (status.supplies or status.is_low):
            return note("Not reported")
        state = status.supplies_state
        words = status.with_supplies_age(Truncator(status.supplies_in_words).chars(60))
        return lines(badge(_SUPPLIES_TONES[state], state.label), note(words))

    def states_view(self, request: HttpRequest) -> HttpResponse:
        return lists.cells_response(self, request, self.state, add_states)

    def export_view(self, request: HttpRequest) -> HttpResponse:
        require(self.has_view_permission(request))
        return actions.export(self, request, Printer.objects.all())
