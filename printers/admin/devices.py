"""The admin's pages and buttons that contact a device."""

from typing import Any, NamedTuple

from asgiref.sync import async_to_sync
from django import forms
from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse
from django.utils.http import urlencode

from drivers import history
from drivers.admin.base import Admin, require, user_of
from drivers.storage.base import StorageError
from printers.admin.forms import DeviceForm, UriInput
from printers.devices import diagnostics, matching, probing
from printers.devices.device import DeviceError, SnmpLogin
from printers.jobs import help_desk
from printers.models import Job, Printer
from printers.models.settings import profile_defaults
from printers.protocol.device.credentials import PASSWORD_CHARACTERS
from printers.protocol.device.uri import DeviceUri
from printers.protocol.documents.formats import NAMES
from printers.protocol.errors import FormatError
from printers.protocol.ipp import IppError
from printers.serving.http import address_of

# The session key under which "Add by address" leaves its results, the latest first.
_PROBES = "probes"
_MOST_PROBES = 30
_LEVELS = {"good": messages.SUCCESS, "warning": messages.WARNING, "bad": messages.ERROR}


def _port(label: str, usual: int) -> forms.IntegerField:
    help_text = f"Leave this empty for {usual}."
    return forms.IntegerField(
        label=label, required=False, min_value=1, max_value=65535, help_text=help_text
    )


class ProbeForm(forms.Form):
    address = forms.CharField(
        max_length=1000,
        widget=UriInput(attrs={"autofocus": True}),
        help_text="The device's IP address or host name. Nothing is printed.",
    )
    community = forms.CharField(
        label="SNMP community",
        required=False,
        max_length=PASSWORD_CHARACTERS,
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password"}),
        help_text="Leave this empty for “public”.",
    )
    ipp_port = _port("IPP port", 631)
    snmp_port = _port("SNMP port", 161)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not settings.SNMP:
            del self.fields["community"], self.fields["snmp_port"]


class _Probe(NamedTuple):
    """What the printer's form needs from a probe. A link's URL would reveal the community."""

    host: str
    uris: list[str]
    community: str
    is_by_snmp: bool
    model: str
    traits: dict[str, Any]
    proposed: dict[str, str]


def probe_view(site: Admin, request: HttpRequest) -> HttpResponse:
    """Ask a device what it is, and offer links that add it as a printer."""
    require(site.has_add_permission(request))
    form = ProbeForm(request.POST if request.method == "POST" else None)
    facts: dict[str, Any] = {}
    if form.is_valid():
        given = form.cleaned_data
        login = SnmpLogin(port=given.get("snmp_port"), password=given.get("community", ""))
        try:
            found = async_to_sync(probing.probe)(given["address"], given["ipp_port"], login)
        except FormatError as error:
            form.add_error("address", str(error))
        else:
            _remember(request, found, login)
            facts = _offers(found, login)
    return site.page(request, "admin/printers/probe.html", "Add by address", form=form, **facts)


def _offers(found: probing.Found, login: SnmpLogin) -> dict[str, Any]:
    """Return the page's context. Its links open the printer's form with the fields filled in."""
    fields = found.printer_fields | found.driverless_fields
    if login.port:
        fields["snmp_port"] = str(login.port)
    fields["name"] = matching.name_for(found)
    pinned = {"device_uri": found.tls_uri, "certificate_pin": found.fingerprint}
    if found.tls_uri == found.device_uri:
        fields |= pinned

    def link(**more: Any) -> str:
        return f"{reverse('admin:printers_printer_add')}?{urlencode(fields | more)}"

    fits = matching.fits_for(found)
    best = {"driver": fits[0].driver.pk} if fits else {}
    return {
        "found": found,
        "name": fields["name"],
        "fits": [(fit, link(driver=fit.driver.pk)) for fit in fits],
        "plain_link": link(),
        "is_driverless": bool(found.setup.formats),
        "without_driver": found.setup.verdict()[1],
        "language": NAMES.get(found.setup.language),
        "pinned_link": link(**best, **pinned),
        "same_device": [
            each
            for each in Printer.objects.filter(device_uri__contains=_host(found))[:200]
            if each.device.host == _host(found)
        ][:10],
    }


def _host(found: probing.Found) -> str:
    return DeviceUri.parse(found.device_uri).host


def _remember(request: HttpRequest, found: probing.Found, login: SnmpLogin) -> None:
    probe = _Probe(
        host=_host(found),
        uris=[found.device_uri, found.tls_uri],
        community=login.password,
        is_by_snmp="SNMP" in found.answered_by,
        model=found.model,
        traits=found.traits,
        proposed=found.printer_fields,
    )
    # Read the session again, because another tab may have probed while this one waited.
    earlier = request.session.load().get(_PROBES, [])
    request.session[_PROBES] = [probe, *earlier][:_MOST_PROBES]


def apply_probe(request: HttpRequest, printer: Printer) -> None:
    """Give a new printer what "Add by address" has learned of its device, in whichever tab."""
    probes = [_Probe(*each) for each in request.session.get(_PROBES, [])]
    probes = [each for each in probes if each.host == printer.device.host]
    if not probes:
        return
    probe = max(
        probes,
        key=lambda each: (printer.device_uri in each.uris, each.is_by_snmp, bool(each.community)),
    )
    if not printer.snmp_password and printer.snmp_version not in ("3", "off"):
        printer.give_snmp_passwords(snmp_password=probe.community)
    if printer.device_uri in probe.uris:
        printer.device_model, printer.device_traits = probe.model, probe.traits
    # The form was filled in before staff chose a profile, so the profile comes first.
    for name in profile_defaults(printer):
        if name in probe.proposed and getattr(printer, name) == probe.proposed[name]:
            setattr(printer, name, "")
            label = forms.fields_for_model(Printer, [name])[name].label
            messages.info(
                request,
                f"“{label}” comes from the profile “{printer.profile}”, in place of "
                "the one that Add by address proposed.",
            )


def help_desk_view(site: Admin, request: HttpRequest, pk: int) -> HttpResponse:
    """Handle the buttons on a printer's page, such as Print a test page and Test connection."""
    require(site.has_change_permission(request))
    printer = get_object_or_404(Printer, pk=pk)
    user = user_of(request)
    number = request.POST.get("cancel", "")
    try:
        if number.isdecimal():
            job = Job.objects.filter(printer=printer, pk=int(number[:12])).first()
            messages.success(
                request, help_desk.cancel(job) if job else "That job is no longer listed."
            )
            if job:
                history.record(user, [printer], f"Cancelled job {job.pk}.")
        elif "test_page" in request.POST:
            page = help_desk.print_test_page(printer, user.get_username(), address_of(request))
            messages.info(request, page.message)
        elif "confirm_device" in request.POST:
            messages.success(request, help_desk.confirm_device(printer))
            history.record(user, [printer], "Confirmed the new device at its address.")
        elif "test_connection" in request.POST:
            tone, message = _test_connection(request, printer)
            if request.headers.get("Accept") == "application/json":
                return JsonResponse({"tone": tone, "message": message})
            messages.add_message(request, _LEVELS[tone], message)
    except DeviceError as error:
        messages.error(request, f"{printer.device.address}: {error.detail}")
    except (IppError, StorageError) as error:
        messages.warning(request, str(error))
    return redirect(site.origin_url(request))


def _test_connection(request: HttpRequest, printer: Printer) -> tuple[str, str]:
    """Test the posted device settings, or else the saved ones. Return a tone and a message."""
    saved = printer.values_of(Printer.DEVICE_FIELDS)
    note = ""
    if "device_uri" in request.POST:
        form = DeviceForm(request.POST, instance=printer)
        if not form.is_valid():
            return "bad", " ".join(str(each) for errors in form.errors.values() for each in errors)
        if printer.values_of(Printer.DEVICE_FIELDS) != saved:
            note = " These settings are not saved yet."
    try:
        result = diagnostics.check_connection(printer, is_saved=not note)
    except DeviceError as error:
        return "bad", f"{printer.device.address}: {error.detail}{note}"
    except ValueError as error:
        return "bad", f"The device's settings are not valid. {error}"
    tone = "warning" if printer.paused or printer.holds_jobs else "good"
    return tone, f"{printer.device.address}: {result}{note}"
