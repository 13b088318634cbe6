"""What staff can ask of a printer's device. A device that fails raises `DeviceError`."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from asgiref.sync import async_to_sync

from printers.database import in_database, on_request_thread
from printers.devices import snmp, state, transports
from printers.devices.device import Device, DeviceError
from printers.models import DeviceStatus, Job, Printer
from printers.protocol import printer_mib, sample_page
from printers.protocol.device_id import DeviceId
from printers.protocol.ipp import Group
from printers.protocol.ipp_codes import GroupTag

_PATIENCE_SECONDS = 30


class SlowError(DeviceError):
    pass


def check_connection(printer: Printer, is_saved: bool = True) -> str:
    """Return how the device answers. Nothing is stored of settings that are not saved."""
    device = Device.of(printer)
    if not device.uri.is_raw:
        seen, said = [_run(state.observe_ipp, device)], "It answers by IPP."
    elif Job.objects.filter(device=device.uri.output_key, stage=Job.Stage.SENDING).exists():
        return "It is busy with a job just now, so no second connection was tried."
    else:
        seen, said = _run(_observe_raw, device)
    if seen[0].is_turned_away and state.took_job_lately(device):
        return "It refuses connections just now, and is probably printing its last job."
    status = state.status_after(printer.pk, None, seen[-1])
    if is_saved:
        for each in seen:
            state.record([(device, each)])
        status = DeviceStatus.objects.filter(printer=printer).first() or status
    if seen[-1].problem:
        raise DeviceError(seen[-1].problem)
    verdict = state.verdict_on(printer, status)
    if verdict.state == state.State.READY and not seen[-1].is_report:
        return said
    told = f"{said} State: {verdict.state.label}. {verdict.detail}".strip()
    if verdict.state == state.State.STOPPED:
        raise DeviceError(told)
    return told


async def _observe_raw(device: Device) -> tuple[list[state.Observation], str]:
    if (contact := await state.observe_port(device)).problem:
        return [contact], ""
    try:
        return [
            contact,
            await state.observe_snmp(device),
        ], "It takes connections, and answers by SNMP."
    except snmp.SilentError as error:
        return [contact], f"It takes connections, so it can print. SNMP gives no state: {error}"


def page_language(printer: Printer) -> sample_page.Language | None:
    """Return the safest language for a test page that the device is known to take."""
    device = Device.of(printer)
    named = {"postscript": "POSTSCRIPT", "pcl5": "PCL", "pdf": "PDF"}.get(printer.language)
    taken = {named} if named else _run(_languages, device)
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
        reading = await state.read_snmp(device, (printer_mib.LANGUAGE, *printer_mib.DEVICE_IDS), {})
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
    if not printer.driver:
        return set()
    for version in printer.driver.live().values():
        found = version.package.findings_for(version.inf_path)["architectures"]
        model = found[version.architecture]["all_models"].get(version.model_name, {})
        if model.get("modules", {}).get("render", "").lower() == "pscript5.dll":
            return {"POSTSCRIPT"}
    words = {"POSTSCRIPT": r"\b(ps|postscript) ?3?\b", "PCL": r"\bpcl(?! ?(6|xl))"}
    return {name for name, word in words.items() if re.search(word, printer.driver.name_key)}


def _run(work: Callable[..., Coroutine[Any, Any, Any]], *args: object) -> Any:
    async def patiently() -> Any:
        try:
            return await asyncio.wait_for(work(*args), _PATIENCE_SECONDS)
        except TimeoutError:
            raise SlowError(f"It gave no answer within {_PATIENCE_SECONDS} seconds.") from None

    with on_request_thread():
        return async_to_sync(patiently)()
