"""What staff can try on a printer's device. Each returns what to tell them, or raises IppError."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from asgiref.sync import async_to_sync
from django.conf import settings
from django.utils import timezone

from printers.database import on_request_thread
from printers.devices import ipp_device, ipp_jobs, jobs, snmp, snmp_status, socket_jobs, status
from printers.devices.device import Device, DeviceError, Document
from printers.models import DeviceStatus, Job, Printer
from printers.protocol import printer_mib, sample_page
from printers.protocol.device_id import DeviceId
from printers.protocol.ipp import Attributes, IppError, Message, clipped, opening_group, values
from printers.protocol.ipp_codes import JobState, Operation, Status, Tag, is_success
from printers.protocol.ipp_requests import Addresses
from printers.protocol.printer_mib import Reading

_PATIENCE_SECONDS = 30


class SlowError(DeviceError):
    pass


def check_connection(printer: Printer) -> str:
    device, statuses = Device.of(printer), DeviceStatus.objects.filter(printer=printer)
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


def print_sample(printer: Printer, user: str, address: str) -> str:
    device = Device.of(printer)
    taken = _run(_languages, device) or (
        _drivers_languages(printer) if device.uri.is_raw else set()
    )
    name = next((each for each in sample_page.LANGUAGES if each in taken), None)
    if not name:
        raise IppError(
            Status.NOT_POSSIBLE,
            "Nothing was sent: the device is not known to take PostScript, PCL, PDF or text, and "
            "any other language needs its driver. Print a test page from a PC.",
        )
    language = sample_page.LANGUAGES[name]
    lines = ["WPRN test page", printer.name, printer.location, device.uri.address]
    page = language.write([*lines, f"Sent by {user}, {timezone.localtime():%Y-%m-%d %H:%M}"])
    more = {
        "job-name": values(Tag.NAME, "WPRN test page"),
        "document-format": values(Tag.MEDIA_TYPE, language.media_type),
    }
    own = Job.objects.filter(
        printer=printer, user=user, address=address, created_at__gte=timezone.now()
    )
    try:
        _perform(device, _request(Operation.PRINT_JOB, user, more), page, address)
    except SlowError:
        note = "The device has not confirmed the test page. It may still print it."
        own.filter(problem=jobs.HUNG_UP).update(problem=note)
        raise IppError(Status.TIMEOUT, f"{note} Look there before you send another.") from None
    finally:
        own.update(is_deferred=False)  # No PC will try it again.
    return f"The device has taken a test page, as {language.media_type}."


def cancel(job: Job) -> str:
    is_at_device = job.device_job is not None and job.state != JobState.PROCESSING
    if is_at_device and job.may_be_unprinted:
        same = Job.objects.filter(device=Device.of(job.printer).key, device_job=job.device_job)
        if same.order_by("pk").last() != job:  # Its number now belongs to a newer job.
            raise jobs.has_ended()
        number = {"job-id": values(Tag.INTEGER, job.device_job or 0)}
        request = _request(Operation.CANCEL_JOB, job.user, number)
        _perform(Device.of(job.printer), request, b"", job.address)
    elif not jobs.move(job, Job.ACTIVE, JobState.CANCELED):
        raise jobs.has_ended()
    return "The job is canceled."


def _request(operation: Operation, user: str, more: Attributes) -> Message:
    named = {"requesting-user-name": values(Tag.NAME, clipped(user, 255))}
    return Message((2, 0), operation, 1, [opening_group(named | more)])


def _perform(device: Device, request: Message, page: bytes, address: str) -> None:
    perform = socket_jobs.perform if device.uri.is_raw else ipp_jobs.perform
    answer = _run(perform, device, request, Document.of(page), Addresses("", "", address))
    if answer.code in (Status.NOT_POSSIBLE, Status.NOT_FOUND) and not page:
        raise jobs.has_ended()
    if not is_success(answer.code):
        raise DeviceError(ipp_device.refusal_in(answer))


async def _languages(device: Device) -> set[str]:
    if not device.uri.is_raw:
        _, described = await ipp_device.describe(device, "document-format-supported")
        formats = {each.lower() for each in described.texts("document-format-supported")}
        known = sample_page.LANGUAGES.items()
        return {name for name, language in known if language.media_type.lower() in formats}
    with suppress(snmp.SilentError):
        reading = await _ask_snmp(device, (printer_mib.LANGUAGE, *printer_mib.DEVICE_IDS))
        listed = DeviceId.parse(reading.first_text(*printer_mib.DEVICE_IDS)).language_names
        return reading.languages | {re.sub("^PCL5.?$", "PCL", each) for each in listed}
    return set()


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
