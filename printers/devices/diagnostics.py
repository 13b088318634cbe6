"""What staff can ask of a printer's device. A device that fails raises `DeviceError`."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from asgiref.sync import async_to_sync
from django.conf import settings

from printers.database import in_database, on_request_thread
from printers.devices import snmp, snmp_status, status, transports
from printers.devices.device import Device, DeviceError
from printers.models import DeviceStatus, Printer
from printers.protocol import printer_mib, sample_page
from printers.protocol.device_id import DeviceId
from printers.protocol.ipp import Group
from printers.protocol.ipp_codes import GroupTag
from printers.protocol.printer_mib import Reading

_PATIENCE_SECONDS = 30


class SlowError(DeviceError):
    pass


def check_connection(printer: Printer) -> str:
    device, statuses = Device.of(printer), DeviceStatus.objects.filter(printer=printer)
    if device.uri.is_raw and status.is_busy_with_our_job(device):
        return "It is busy with a job just now, so no second connection was tried."
    _run(status.knock if device.uri.is_raw else status.poll, device)
    if failed := statuses.exclude(problem="").first():
        raise DeviceError(failed.problem)
    said = "It answers by IPP."
    if device.uri.is_raw:
        try:
            snmp_status.record([(printer.pk, _run(_ask_snmp, device, printer_mib.STATE_COLUMNS))])
        except snmp.SilentError as error:
            return f"It takes connections, so it can print. SNMP gives no state: {error}"
        said = "It takes connections, and answers by SNMP."
    known = statuses.first()
    reported = f" ({known.in_words})" if known and known.in_words else ""
    return f"{said} State: {known or 'Unknown'}{reported}."


def page_language(printer: Printer) -> sample_page.Language | None:
    """Return the safest language for a test page that the device is known to take."""
    device = Device.of(printer)
    taken = _run(_languages, device)
    if not taken and device.uri.is_raw:
        taken = _drivers_languages(printer)
    return next((each for name, each in sample_page.LANGUAGES.items() if name in taken), None)


async def _languages(device: Device) -> set[str]:
    if not device.uri.is_raw:
        described = await _polled_formats(device)
        formats = {each.lower() for each in described.texts("document-format-supported")}
        known = sample_page.LANGUAGES.items()
        return {name for name, language in known if language.media_type.lower() in formats}
    with suppress(snmp.SilentError):
        reading = await _ask_snmp(device, (printer_mib.LANGUAGE, *printer_mib.DEVICE_IDS))
        listed = DeviceId.parse(reading.first_text(*printer_mib.DEVICE_IDS)).language_names
        return reading.languages | {re.sub("^PCL5.?$", "PCL", each) for each in listed}
    return set()


async def _polled_formats(device: Device) -> Group:
    """Use the last poll where there is one, so that a device that is off or busy can get a page."""
    polled = await in_database(DeviceStatus.objects.filter(pk=device.printer_id).first)
    if polled and "document-format-supported" in polled.capabilities:
        return Group(GroupTag.PRINTER, polled.capabilities)
    return (await transports.describe(device, "document-format-supported"))[1]


def _drivers_languages(printer: Printer) -> set[str]:
    """What PCs send it, the device takes."""
    for version in printer.driver.live().values():
        found = version.package.findings_for(version.inf_path)["architectures"]
        model = found[version.architecture]["all_models"].get(version.model_name, {})
        if model.get("modules", {}).get("render", "").lower() == "pscript5.dll":
            return {"POSTSCRIPT"}
    words = {"POSTSCRIPT": r"\b(ps|postscript) ?3?\b", "PCL": r"\bpcl(?! ?(6|xl))"}
    return {name for name, word in words.items() if re.search(word, printer.driver.name_key)}


async def _ask_snmp(device: Device, columns: tuple[str, ...]) -> Reading:
    if not settings.SNMP or device.snmp.version == "off":
        raise snmp.SilentError("It is turned off here.")
    return await snmp.read(device.uri.host, device.snmp, columns, snmp_status.ANSWER_SECONDS)


def _run(work: Callable[..., Coroutine[Any, Any, Any]], *args: object) -> Any:
    async def patiently() -> Any:
        try:
            return await asyncio.wait_for(work(*args), _PATIENCE_SECONDS)
        except TimeoutError:
            raise SlowError(f"It gave no answer within {_PATIENCE_SECONDS} seconds.") from None

    with on_request_thread():
        return async_to_sync(patiently)()
