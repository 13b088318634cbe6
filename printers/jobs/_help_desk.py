"""What staff do with jobs. Each function returns what to tell them, or raises `JobError`."""

from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

from asgiref.sync import async_to_sync
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from drivers.locks import lock
from printers.database import on_request_thread
from printers.devices import diagnostics
from printers.devices.device import Device, DeviceError, Document
from printers.jobs import _accepting, _canceling, _documents, _states
from printers.jobs._states import Event, Stage
from printers.models import Job, Printer
from printers.protocol import sample_page
from printers.protocol.ipp import IppError, Message, clipped, opening_group, values
from printers.protocol.ipp_codes import Operation, Status, Tag

_DOUBLE_CLICK = timedelta(seconds=10)


class JobError(IppError):
    """The job is in no state for what was asked. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.NOT_POSSIBLE, message)


def cancel(job: Job, *, wait: bool = True) -> str:
    """Cancel an unfinished job. With `wait`, a job that is under way gets a moment to stop."""
    is_canceled = _run(_canceling.cancel_and_wait, job) if wait else _canceling.request_cancel(job)
    if not is_canceled:
        raise JobError(f"{job} has already ended: {_in_lower_case(job)}.")
    if job.stage == Stage.CANCELING:
        return f"{job} is being canceled. A part of it may still print."
    return f"{job} is canceled."


def dismiss(job: Job) -> str:
    """Delete the kept document of a job that has not surely printed, and need not be reprinted."""
    if not _states.move(job, Event.DISCARD, ~Q(document="")):
        raise JobError(f"{job} needs no decision: {_in_lower_case(job)}.")
    return f"{job} is dismissed, and its document is deleted."


def reprint(job: Job) -> str:
    """Queue the kept document of a job that has not surely printed, as a new job."""
    return _reprint(job, job.printer)


def _reprint(job: Job, printer: Printer) -> str:
    if job.may_be_unprinted:
        raise JobError(f"{job} has not ended yet, so it cannot be reprinted.")
    owner = {"name": job.name, "user": job.user, "address": job.address}
    again = Job(printer=printer, device=_device(printer).uri.output_key, size=job.size, **owner)
    again.enter(Stage.WAITING)
    if not _states.pass_on_document(job, again, "Reprinted as job"):
        raise JobError(
            f"{job} cannot be reprinted, because its document is no longer kept. It has printed, "
            "or was reprinted, canceled or dismissed, or is over a day old."
        )
    return f"{job} is queued again on {printer}, as job {again.pk}."


def move(job: Job, printer: Printer) -> str:
    """Send a waiting job to another printer, or reprint one there that has not surely printed."""
    if printer.pk == job.printer_id:
        raise JobError(f"{job} is already on {printer}.")
    if printer.driver_id != job.printer.driver_id:
        raise JobError(
            f"{job} was made by the driver {job.printer.driver}, but {printer} uses "
            f"{printer.driver}. Choose a printer with the same driver."
        )
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it, or choose another printer.")
    if not job.may_be_unprinted:
        return _reprint(job, printer)
    changes = {"printer": printer, "device": _device(printer).uri.output_key, "attempts": 0}
    origin = job.moved_from or job.printer_id
    if not _states.move(job, Event.REROUTE, moved_from=origin, problem="", **changes):
        raise JobError(f"{job} cannot be moved, because it is not waiting: {_in_lower_case(job)}.")
    return f"{job} is moved to {printer}."


class TestPage(NamedTuple):
    job: Job
    message: str


def print_test_page(printer: Printer, user: str, address: str) -> TestPage:
    """Queue a test page, unless one is already on its way."""
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it first.")
    device = _device(printer)
    try:
        language = diagnostics.page_language(printer)
    except DeviceError as error:
        said = f"Nothing was sent: {device.uri.address} did not say what it prints. {error.detail}"
        raise JobError(said) from error
    if not language:
        raise JobError(
            "Nothing was sent: the device is not known to take PostScript, PCL, PDF or text, and "
            "any other language needs its driver. Print a test page from a PC."
        )
    lines = ["WPRN test page", printer.name, printer.location, device.uri.address]
    page = language.write([*lines, f"Sent by {user}, {timezone.localtime():%Y-%m-%d %H:%M}"])
    request = _test_page_request(user, language)
    is_recent = Q(created_at__gt=timezone.now() - _DOUBLE_CLICK) & ~Q(stage=Stage.CANCELED)
    on_its_way = Job.objects.filter(Q(stage__in=Job.UNFINISHED) | is_recent, is_test_page=True)
    with lock("test page"):  # The two requests of a double click may reach two processes.
        if earlier := on_its_way.filter(printer=printer).last():
            said = (
                f"A test page was already queued, as job {earlier.pk}: {_in_lower_case(earlier)}."
            )
            return TestPage(earlier, said)
        job = _accepting.new_job(device, request, address)
        job.is_test_page = True
        _run(_accepting.print_job, job, request, Document.of(page))
    return TestPage(job, f"A test page is queued as job {job.pk}, as {language.media_type}.")


def _test_page_request(user: str, language: sample_page.Language) -> Message:
    attributes = {
        "requesting-user-name": values(Tag.NAME, clipped(user, 255)),
        "job-name": values(Tag.NAME, "WPRN test page"),
        "document-format": values(Tag.MEDIA_TYPE, language.media_type),
    }
    return Message((2, 0), Operation.PRINT_JOB, 1, [opening_group(attributes)])


def remove_documents_of(printer: Printer) -> None:
    """Remove the documents of a printer's jobs, once the printer's deletion is committed."""
    kept = Job.objects.unsettled().filter(printer=printer).exclude(document="")
    for name in kept.values_list("document", flat=True):
        transaction.on_commit(partial(_documents.remove_soon, name))


def _in_lower_case(job: Job) -> str:
    return job.outcome[0].lower() + job.outcome[1:]


def _device(printer: Printer) -> Device:
    try:
        return Device.of(printer)
    except ValueError:
        raise JobError(f"The settings of {printer} are not valid. Correct them first.") from None


def _run(work: Any, *args: object) -> Any:
    with on_request_thread():
        return async_to_sync(work)(*args)
