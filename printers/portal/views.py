"""The portal's list of printers, each printer's page, and the files that the page links to."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, render
from django.utils import timezone
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from drivers.storage.base import StorageError
from printers import status
from printers.driverless.setup import Setup
from printers.models import Printer
from printers.models.printer_queryset import PrinterQuerySet
from printers.models.search import has_phrase, printers_matching
from printers.models.settings import client_settings
from printers.portal import scripts
from printers.portal.install_instructions import instructions_for
from printers.portal.responses import attachment
from printers.protocol import names, networks
from printers.protocol.errors import FormatError
from printers.protocol.windows import nfc
from printers.runtime import base_urls
from printers.serving import listing
from printers.serving.http import address_of
from printers.serving.listing import PROFILE_TYPE


class NfcTag(NamedTuple):
    title: str
    message: bytes

    @property
    def fits(self) -> list[str]:
        """Return the common kinds of tag that have room for this message."""
        return nfc.tags_that_fit(self.message)


def tags_of(printer: Printer, base_url: str) -> dict[str, NfcTag]:
    tags = {"url": NfcTag("Link to this page", nfc.url_message(base_url + printer.lasting_page))}
    if printer.unc_path or printer.wsd_id:
        addresses = printer.unc_path, printer.wsd_id, printer.wsd_address
        tags["windows"] = NfcTag("Windows pairing", nfc.handover_message(printer.name, *addresses))
    return tags


logger = logging.getLogger(__name__)

PAGE_SIZE = 60
_IDENTIFIED_FOR = timedelta(minutes=1)
_STATES = {"ready": "Ready", "trouble": "Needs attention", "paused": "Paused"}
_STATE_FILTERS = {"ready": status.GOOD, "trouble": status.FAULTS, "paused": status.SWITCHES}


class _Listed(NamedTuple):
    printer: Printer
    state: status.State


def base_url_of(request: HttpRequest) -> str:
    """Return the server address that the visitor has used, or else the most similar one."""
    return base_urls.choose(request.scheme or "http", request.get_host())


@require_safe
def printer_list(request: HttpRequest) -> HttpResponse:
    printers = Printer.objects.open_to(address_of(request))
    query = request.GET.get("q", "").replace("\0", "").strip()
    state = request.GET.get("state", "")
    if state in _STATE_FILTERS:
        states = status.states_of(printers)
        printers = printers.filter(status.in_state(states, _STATE_FILTERS[state]))
    # Python sorts the list, because no collation in both databases puts Room 3 before Room 12.
    found = printers_matching(printers, query, by_address=False).order_by()
    rows = found.values_list("location", "name", "pk")
    keys = [pk for *_, pk in sorted(rows, key=lambda row: _sort_key(query, *row[:2]))]
    page: Any = Paginator(keys, PAGE_SIZE).get_page(request.GET.get("page"))
    shown = _with_status().in_bulk(page.object_list)
    statuses = status.statuses_of(shown.values())
    page.object_list = [
        _Listed(shown[pk], statuses[pk].state) for pk in page.object_list if pk in shown
    ]
    context = {"page": page, "query": query, "state": state, "states": _STATES}
    return render(request, "printers/list.html", context)


@require_safe
@never_cache
def printer_page(request: HttpRequest, name: str) -> HttpResponse:
    printer = _printer(request, name, admits_staff=True)
    base_url = base_url_of(request)
    is_alias = name.startswith(".")
    is_renamed = not is_alias and names.name_key(name) != printer.name_key
    address = address_of(request)
    is_outside = not networks.allows(printer.allowed_networks, address)
    user_agent = request.headers.get("User-Agent", "")
    context = {
        "printer": printer,
        "status": status.status_of(printer),
        "is_outside": is_outside,
        "address": address,
        "defaults": _defaults_of(printer),
        "ways": [] if is_outside else instructions_for(printer, base_url, user_agent, address),
        "page_url": base_url + printer.lasting_page,
        "is_identified": printer.identified_at
        and timezone.now() - printer.identified_at < _IDENTIFIED_FOR,
        "former_name": name if is_renamed else "",
        "tags": tags_of(printer, base_url),
    }
    return render(request, "printers/detail.html", context)


def _defaults_of(printer: Printer) -> dict[str, str]:
    """Return the printing defaults by their labels, without those that can have no effect."""
    defaults = {}
    with suppress(FormatError):  # The admin reports a damaged profile, or an invalid address.
        defaults = client_settings(printer).devmode.labelled()
        for label in Setup.of(printer).impossible_defaults.values():
            del defaults[label]
    return defaults


@require_safe
@never_cache
def install_script(request: HttpRequest, name: str) -> HttpResponse:
    printer = _printer(request, name)
    try:
        script = scripts.install_script(printer, base_url_of(request))
    except scripts.NothingToInstallError as error:
        raise Http404 from error
    except StorageError as error:
        logger.error("%s", error)
        return render(request, "500.html", status=503)
    return attachment(script, scripts.script_name(printer), "text/plain; charset=utf-8")


@require_safe
def nfc_tag(request: HttpRequest, name: str, kind: str) -> HttpResponse:
    printer = _printer(request, name, admits_staff=True)
    if tag := tags_of(printer, base_url_of(request)).get(kind):
        return attachment(tag.message, f"{printer.name}-{kind}.ndef", "application/octet-stream")
    raise Http404


@require_safe
@never_cache
def apple_profile(request: HttpRequest, name: str) -> HttpResponse:
    printer = _printer(request, name)
    if not (listed := listing.usable([printer], "ios", "macos")):
        raise Http404
    content = listing.apple_profile(listed, base_url_of(request), printer.name, str(printer.uuid))
    return attachment(content, f"{printer.name}.mobileconfig", PROFILE_TYPE)


@require_safe
def label(request: HttpRequest, name: str) -> HttpResponse:
    return label_sheet(request, [_printer(request, name, admits_staff=True)])


def label_sheet(request: HttpRequest, printers: Iterable[Printer]) -> HttpResponse:
    base_url = base_url_of(request)
    labels = [(printer, base_url + printer.lasting_page) for printer in printers]
    return render(request, "printers/labels.html", {"labels": labels, "site": base_url})


def _sort_key(query: str, location: str, name: str) -> tuple[object, ...]:
    """Return a key that sorts the best matches first, and then by location and by name.

    Printers without a location go last.
    """
    rank = [not has_phrase(each, query) for each in (location, name)] if query else []
    return rank, not location, names.natural_key(location), location, names.natural_key(name), name


def _with_status() -> PrinterQuerySet:
    return Printer.objects.with_device_status().select_related("driver")


def _printer(request: HttpRequest, name: str, *, admits_staff: bool = False) -> Printer:
    """Return the printer that has or had this name, if the visitor's network may use it.

    With `admits_staff`, staff who may view printers are let in from any network. That is only for
    pages that install nothing.
    """
    name = name.replace("\0", "/")  # PostgreSQL refuses a NUL, and no name has a slash.
    renamed = _with_status().filter(former_names__name_key=names.name_key(name))
    printer = _with_status().named(name).first() or get_object_or_404(renamed)
    if networks.allows(printer.allowed_networks, address_of(request)):
        return printer
    if admits_staff and _may_view_printers(request):
        return printer
    raise PermissionDenied(networks.REFUSAL)


def _may_view_printers(request: HttpRequest) -> bool:
    """Return whether the admin would show printers to this visitor."""
    user = getattr(request, "user", None)
    if not user or not user.is_staff:
        return False
    return bool(user.has_perm("printers.view_printer") or user.has_perm("printers.change_printer"))
