import logging
from collections.abc import Iterable
from typing import Any

from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.db.models import Q
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from drivers.storage import StorageError
from printers import base_urls, networks
from printers.devices.state import State, state_is
from printers.endpoints.http import address_of
from printers.models import Printer
from printers.models.printer import PrinterQuerySet
from printers.portal import scripts, tags
from printers.portal.responses import attachment
from printers.portal.ways import ways_to_install
from printers.protocol import names

logger = logging.getLogger(__name__)

PAGE_SIZE = 60
_MOST_WORDS = 8
_STATES = {"ready": "Ready", "trouble": "Needs attention", "paused": "Paused"}
_STATE_FILTERS = {
    "ready": (State.READY, State.PRINTING),
    "trouble": (State.STOPPED, State.OFF),
    "paused": (State.PAUSED, State.HOLDING),
}


def base_url_of(request: HttpRequest) -> str:
    return base_urls.choose(request.scheme or "http", request.get_host())


@require_safe
def printer_list(request: HttpRequest) -> HttpResponse:
    printers = _with_status().open_to(address_of(request))
    query, state = request.GET.get("q", "").replace("\0", "").strip(), request.GET.get("state", "")
    for word in query.split()[:_MOST_WORDS]:
        printers = printers.filter(
            Q(search_text__contains=names.search_key(word))
            | Q(driver__name_key__contains=word.lower())
        )
    if state in _STATE_FILTERS:
        printers = printers.filter(state_is(*_STATE_FILTERS[state]))
    # Sorted here, as no collation that both databases have puts Room 3 before Room 12.
    order = sorted(printers.order_by().values_list("location", "name", "pk"), key=_place)
    page: Any = Paginator([pk for *_, pk in order], PAGE_SIZE).get_page(request.GET.get("page"))
    shown = _with_status().in_bulk(page.object_list)
    page.object_list = [shown[pk] for pk in page.object_list if pk in shown]
    context = {"page": page, "query": query, "state": state, "states": _STATES}
    return render(request, "printers/list.html", context)


@require_safe
@never_cache
def printer_page(request: HttpRequest, name: str) -> HttpResponse:
    printer, base_url = _printer(request, name), base_url_of(request)
    context = {
        "printer": printer,
        "defaults": printer.client_settings().devmode.describe(),
        "ways": ways_to_install(printer, base_url, request.headers.get("User-Agent", "")),
        "page_url": base_url + printer.get_absolute_url(),
        "tags": tags.tags_of(printer, base_url),
    }
    return render(request, "printers/detail.html", context)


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
    printer = _printer(request, name)
    if tag := tags.tags_of(printer, base_url_of(request)).get(kind):
        return attachment(tag.message, f"{printer.name}-{kind}.ndef", "application/octet-stream")
    raise Http404


@require_safe
def label(request: HttpRequest, name: str) -> HttpResponse:
    return label_sheet(request, [_printer(request, name)])


def label_sheet(request: HttpRequest, printers: Iterable[Printer]) -> HttpResponse:
    base_url = base_url_of(request)
    labels = [(printer, base_url + printer.get_absolute_url()) for printer in printers]
    return render(request, "printers/labels.html", {"labels": labels})


def _place(row: tuple[str, str, int]) -> tuple[object, ...]:
    location, name, _ = row  # Printers with no location come last.
    return not location, names.natural_key(location), location, names.natural_key(name), name


def _with_status() -> PrinterQuerySet:
    return Printer.objects.select_related("driver", "status").defer("status__encoded_capabilities")


def _printer(request: HttpRequest, name: str) -> Printer:
    printer = get_object_or_404(_with_status().named(name.replace("\0", "/")))
    if not networks.allows(printer.allowed_networks, address_of(request)):
        raise PermissionDenied(networks.REFUSAL)
    return printer
