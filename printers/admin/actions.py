"""Bulk actions on printers."""

import hashlib
from typing import TypeVar

from django.contrib import admin, messages
from django.db import transaction
from django.forms import BaseForm
from django.http import HttpRequest, HttpResponse
from django.template.defaultfilters import pluralize

from drivers import history, readiness
from drivers.admin.base import Admin, user_of
from drivers.inf.inf_warnings import some
from printers.admin.forms import AssignForm, ChangeDriverForm, DefaultsForm, OffHoursForm
from printers.agent import assigning
from printers.driverless.setup import Setup, advice_on_defaults, advice_on_overrides
from printers.importing.lists import write_sheet
from printers.models import Assignment, Printer
from printers.models.printer_queryset import PrinterQuerySet, with_profiles
from printers.portal.responses import attachment
from printers.portal.views import base_url_of, label_sheet
from printers.protocol.errors import FormatError
from printers.protocol.windows.devmode import SETTINGS
from printers.serving import listing
from printers.serving import listing as serving_apple_profile
from printers.serving.listing import PROFILE_TYPE
from printers.webpnp.tasks import request_builds

_Form = TypeVar("_Form", bound=BaseForm)


@admin.action(description="Change the driver of selected printers", permissions=["change"])
def change_driver(
    site: Admin, request: HttpRequest, chosen: PrinterQuerySet
) -> HttpResponse | None:
    form = _form_for(request, chosen, ChangeDriverForm)
    if not form.is_valid():
        note = "PCs without the agent keep their current driver."
        return ask_first(site, request, chosen, form, "Change driver", note)
    driver = form.cleaned_data["driver"]
    printers = _change(request, chosen, f"Changed driver to {driver}", driver=driver)
    if warning := readiness.warning_about(driver):
        messages.warning(request, warning)
    warn_of_ignored_profiles(request, printers)
    return None


@admin.action(description="Set defaults of selected printers", permissions=["change"])
def set_defaults(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> HttpResponse | None:
    form = _form_for(request, chosen, DefaultsForm)
    if form.is_valid() and not form.chosen:
        form.add_error(None, "Choose at least one default to change.")
    if not form.is_valid():
        return ask_first(site, request, chosen, form, "Set defaults")
    values = form.chosen
    printers = with_profiles(chosen)
    colorless = list(filter(_lacks_color, printers)) if values.get("color") == "color" else []
    skipped = {printer.pk for printer in colorless}
    others = [printer for printer in printers if printer.pk not in skipped]
    with transaction.atomic():
        _update(request, others, **values)
        _update(request, colorless, **{name: values[name] for name in values if name != "color"})
    changed = others if values.keys() == {"color"} else printers
    if changed or not colorless:
        labels = ", ".join(str(form[name].label).lower() for name in values)
        _announce(request, f"Changed {labels}", len(changed))
    if colorless:
        messages.warning(
            request,
            "Colour was not made the default on these printers, which print in black and white "
            f"only: {some(map(str, colorless), 10)}.",
        )
    printers = with_profiles(_by_key(printers))
    # The colour default was not set where it cannot work, unless a profile has brought it.
    for warning in advice_on_defaults(
        printers, SETTINGS if "profile" in values else {*values} - {"color"}
    ):
        messages.warning(request, warning)
    if values.get("profile"):
        warn_of_ignored_profiles(request, _by_key(printers))
        for warning in advice_on_overrides(printers):
            messages.warning(request, warning)
    return None


def _lacks_color(printer: Printer) -> bool:
    """Return whether the printer is limited to black and white, or its device has no colour."""
    try:
        return printer.mono_only or Setup.of(printer).device_color is False
    except FormatError:  # The device address is not valid.
        return printer.can_color == "no"


def warn_of_ignored_profiles(request: HttpRequest, printers: PrinterQuerySet) -> None:
    if names := list(printers.with_foreign_profile().values_list("name", flat=True)):
        messages.warning(
            request,
            "These printers ignore their settings profile, because it is for another driver: "
            f"{some(names, 10)}.",
        )


@admin.action(description="Assign selected printers to PCs", permissions=["assign"])
def assign(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> HttpResponse | None:
    form = _form_for(request, chosen, AssignForm)
    if form.is_valid() and form.instance.is_default and chosen.count() > 1:
        form.add_error("is_default", "Only one printer can be the default.")
    if not form.is_valid() or not chosen:
        note = "A printer that is already the default for these PCs stays the default."
        return ask_first(site, request, chosen, form, "Assign", note)
    count = assigning.assign(chosen, form.instance, user_of(request), keeps_defaults=True)
    wanted = form.instance
    defaults = Assignment.objects.filter(
        kind=wanted.kind, target_key=wanted.target_key, is_default=True
    )
    kept = []
    if wanted.is_offer:
        kept = list(defaults.filter(printer__in=chosen).values_list("printer__name", flat=True))
    if count or not kept:
        messages.success(request, f"Assignments added or changed for {wanted.audience}: {count}.")
    for name in kept:
        messages.warning(
            request,
            f"{name} is unchanged, because it is the default for {wanted.audience}. To make it "
            'optional, untick "Default printer" on its assignment first.',
        )
    if form.instance.caution:
        messages.warning(request, form.instance.caution)
    form.instance.printer = chosen[0]
    if replaced := assigning.make_only_default(form.instance, user_of(request)):
        messages.warning(request, replaced)
    return None


@admin.action(
    description="Prepare the driver downloads of selected printers again", permissions=["change"]
)
def rebuild(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    _announce(request, "Preparing the driver download again", request_builds(chosen))


@admin.action(description="Pause selected printers", permissions=["change"])
def pause(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    warn_of_bypass(request, _change(request, chosen, "Paused", paused=True), "paused")


@admin.action(description="Resume selected printers", permissions=["change"])
def resume(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    _change(request, chosen, "Resumed", paused=False)


@admin.action(description="Hold the jobs of selected printers", permissions=["change"])
def hold_jobs(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    warn_of_bypass(request, _change(request, chosen, "Holding jobs", holds_jobs=True), "held")


def warn_of_bypass(request: HttpRequest, printers: PrinterQuerySet, verb: str) -> None:
    """Warn that pausing or holding does not stop direct printing. `verb` is "paused" or "held"."""
    if direct := list(printers.filter(direct=True).values_list("name", flat=True)):
        messages.warning(
            request,
            f"Jobs that PCs send straight to the device are not {verb}: {some(direct, 10)}.",
        )


@admin.action(description="Mute alerts about selected printers", permissions=["change"])
def mute(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    _change(request, chosen, "Muted alerts", muted=True)


@admin.action(description="Unmute alerts about selected printers", permissions=["change"])
def unmute(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    _change(request, chosen, "Unmuted alerts", muted=False)


@admin.action(
    description="Set the hours when selected printers are switched off", permissions=["change"]
)
def set_off_hours(
    site: Admin, request: HttpRequest, chosen: PrinterQuerySet
) -> HttpResponse | None:
    form = _form_for(request, chosen, OffHoursForm)
    if not form.is_valid():
        note = (
            "In these hours, a device that is off or a job that is waiting causes no alert. "
            "Leave everything empty for devices that are always on."
        )
        return ask_first(site, request, chosen, form, "Set the switched-off hours", note)
    _change(request, chosen, "Changed the switched-off hours", **form.cleaned_data)
    return None


@admin.action(description="Release the held jobs of selected printers", permissions=["change"])
def release_jobs(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> None:
    _change(request, chosen, "Released jobs", holds_jobs=False)


@admin.action(description="Print QR labels for selected printers", permissions=["view"])
def labels(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> HttpResponse:
    return label_sheet(request, chosen)


@admin.action(description="Download an Apple profile of selected printers", permissions=["view"])
def apple_profile(
    site: Admin, request: HttpRequest, chosen: PrinterQuerySet
) -> HttpResponse | None:
    listed = listing.usable(chosen, "ios", "macos")
    if unfit := {*chosen} - {each.printer for each in listed}:
        names = some(sorted(map(str, unfit)))
        messages.error(
            request,
            f"These printers need a driver, so an Apple profile cannot add them: {names}. "
            "Untick them and try again.",
        )
        return None
    scope = "/".join(sorted(str(each.printer.uuid) for each in listed))
    content = serving_apple_profile.apple_profile(listed, base_url_of(request), "Printers", scope)
    return attachment(content, "printers.mobileconfig", PROFILE_TYPE)


@admin.action(description="Export selected printers as CSV", permissions=["view"])
def export(site: Admin, request: HttpRequest, chosen: PrinterQuerySet) -> HttpResponse:
    return attachment(write_sheet(chosen), "printers.csv", "text/csv; charset=utf-8")


def _form_for(request: HttpRequest, chosen: PrinterQuerySet, form_class: type[_Form]) -> _Form:
    """Return an action's form. It is not valid if the printers differ from those that were shown.

    The action finds its printers again through the list's filters, and a colleague's change can
    move a printer into or out of those filters.
    """
    if "confirmed" not in request.POST:
        return form_class()
    form = form_class(request.POST)
    if request.POST.get("shown") not in (None, _fingerprint(chosen)):
        form.add_error(
            None,
            "Nothing was changed yet, because the selected printers are no longer the ones that "
            "you were shown. Check the printers above, and confirm again.",
        )
    return form


def _fingerprint(printers: PrinterQuerySet) -> str:
    keys = sorted(printers.values_list("pk", flat=True))
    return hashlib.sha256(str(keys).encode()).hexdigest()


def ask_first(
    site: Admin,
    request: HttpRequest,
    chosen: PrinterQuerySet,
    form: BaseForm,
    verb: str,
    note: str = "",
) -> HttpResponse:
    """Return the page that asks for an action's details, and then posts the action again."""
    facts = {"printers": chosen, "selected": request.POST.getlist("_selected_action"), "note": note}
    facts["shown"] = _fingerprint(chosen)
    return site.page(request, "admin/printers/action.html", verb, form=form, **facts)


def _change(
    request: HttpRequest, chosen: PrinterQuerySet, summary: str, **fields: object
) -> PrinterQuerySet:
    """Update the chosen printers, tell the user, and return the printers."""
    printers = list(chosen)
    _update(request, printers, **fields)
    _announce(request, summary, len(printers))
    return _by_key(printers)


@transaction.atomic
def _update(request: HttpRequest, printers: list[Printer], **fields: object) -> None:
    """Update the printers, and record each one's old and new values in its history."""
    if printers and fields:
        stored = _by_key(printers)
        stored.lock()  # A colleague's save must not come between reading and writing the values.
        history.record_update(user_of(request), stored.only("name", *fields), **fields)
        stored.update(**fields)


def _by_key(printers: list[Printer]) -> PrinterQuerySet:
    """Select the printers by key, because a change may take them out of the list's filter."""
    return Printer.objects.filter(pk__in=[printer.pk for printer in printers])


def _announce(request: HttpRequest, summary: str, count: int) -> None:
    messages.success(request, f"{summary}: {count} printer{pluralize(count)}.")
