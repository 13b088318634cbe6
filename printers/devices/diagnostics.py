"""Tests a printer's device for staff. A device that fails raises `DeviceError`."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from asgiref.sync import async_to_sync

from printers.devices import observing, snmp, statuses
from printers.devices.device import Device, DeviceError
from printers.devices.transports import ipp_client
from printers.driverless.setup import Setup
from printers.models import DeviceStatus, Job, Printer
from printers.protocol.device import printer_mib
from printers.protocol.device.device_id import DeviceId
from printers.protocol.documents import sample_page
from printers.protocol.documents.formats import PCL5, PDF, POSTSCRIPT
from printers.protocol.ipp import Group
from printers.protocol.ipp.codes import GroupTag
from printers.runtime.database import in_database, on_request_thread

_TIMEOUT_SECONDS = 30


class SlowError(DeviceError):
    """The device did not finish a test in time."""


def check_connection(printer: Printer, is_saved: bool = True) -> str:
    """Contact the device, and return a message that says how it answered.

    The device's state is stored only if `is_saved` says that the printer's settings are saved.
    """
    device = Device.of(printer)
    if not device.uri.is_raw:
        seen = [_run(observing.observe_ipp, device)]
        summary = "The device answers by IPP."
    elif Job.objects.filter(device=device.key, stage=Job.Stage.SENDING).exists():
        return "The device is busy with a job, so it was not tested. Try again shortly."
    else:
        seen, summary = _run(_observe_raw, device)
    if seen[0].is_turned_away and observing.took_job_lately(device):
        return "The device refuses connections just now. It is probably printing its last job."
    status = statuses.status_after(printer.pk, None, seen[-1])
    if is_saved:
        for each in seen:
            statuses.record([(device, each)])
        status = DeviceStatus.objects.filter(printer=printer).first() or status
    if seen[-1].problem:
        raise DeviceError(seen[-1].problem)
    state = DeviceStatus.State(status.current_state)
    if state == DeviceStatus.State.READY and not seen[-1].is_report:
        return summary
    message = f"{summary} State: {state.label}. {status.detail}".strip()
    if state == DeviceStatus.State.STOPPED:
        raise DeviceError(message)
    return message


async def _observe_raw(device: Device) -> tuple[list[observing.Observation], str]:
    """Try a socket or LPD device's port, and then SNMP. Return what was seen, and a summary."""
    contact = await observing.observe_port(device)
    if contact.problem:
        return [contact], ""
    try:
        report = await observing.observe_snmp(device)
    except snmp.SilentError as error:
        return [contact], f"The device accepts connections, so it can print. No status: {error}"
    return [contact, report], "The device accepts connections, and answers by SNMP."


def page_language(printer: Printer) -> sample_page.Language | None:
    """Return the safest language for a test page that the device is known to take."""
    device = Device.of(printer)
    named = {POSTSCRIPT: "POSTSCRIPT", PCL5: "PCL", PDF: "PDF"}.get(Setup.of(printer).language)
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
        reading = await observing.read_snmp(
            device, (printer_mib.LANGUAGE, *printer_mib.DEVICE_IDS), {}
        )
        listed = DeviceId.parse(reading.first_text(*printer_mib.DEVICE_IDS)).language_names
        return reading.languages | {re.sub("^PCL5.?$", "PCL", each) for each in listed}
    return set()


async def _polled_formats(device: Device) -> Group:
    """Return attributes that list the device's document formats.

    The last poll is used if there is one, so that a test page can be queued for a device that is
    off or busy.
    """
    polled = await in_database(DeviceStatus.objects.filter(pk=device.printer_id).first)
    if polled and "document-format-supported" in polled.capabilities:
        return Group(GroupTag.PRINTER, polled.capabilities)
    return (await ipp_client.describe(device, "document-format-supported"))[1]


def _drivers_languages(printer: Printer) -> set[str]:
    """Return the languages that the printer's driver sends, which the device must understand."""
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
    """Run asynchronous work from a request's thread, or raise SlowError after a timeout."""

    async def with_timeout() -> Any:
        try:
            return await asyncio.wait_for(work(*args), _TIMEOUT_SECONDS)
        except TimeoutError:
            raise SlowError(f"The device did not answer in {_TIMEOUT_SECONDS} seconds.") from None

    with on_request_thread():
        return async_to_sync(with_timeout)()
