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
from printers.driverless import Setup
from printers.jobs import _accepting, _canceling, _documents, _states
from printers.jobs._states import Event, Stage
from printers.models import Job, Printer
from printers.protocol import sample_page
from printers.protocol._formats import NAMES, PDF
from printers.protocol.ipp import IppError, Message, clipped, opening_group, values
from printers.protocol.ipp_codes import Operation, Status, Tag

_DOUBLE_CLICK = timedelta(seconds=10)


class JobError(IppError):
    """The job is in no state for what was asked. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.NOT_POSSIBLE, message)


def cancel(job: Job, *, wait: bool = True) -> str:
    """Cancel an unfinished job. With `wait`, a job that is under way gets a moment to stop."""
    parts = _naming(_further_documents(job), "canceled")
    is_canceled = _run(_canceling.cancel_and_wait, job) if wait else _canceling.request_cancel(job)
    if not is_canceled:
        raise JobError(f"{job} has already ended: {_in_lower_case(job)}.")
    if job.stage == Stage.CANCELING:
        return f"{job} is being canceled, but it may still print.{parts}"
    if job.stage != Stage.CANCELED:
        return f"{job} had already ended, and takes no more documents.{parts}"
    return f"{job} is {_in_lower_case(job)}.{parts}"


def _further_documents(job: Job) -> list[Job]:
    return list(Job.objects.unfinished().filter(part_of=job.pk).order_by("pk"))


def _naming(parts: list[Job], verb: str) -> str:
    numbers = ", ".join(str(part.pk) for part in parts)
    return f" Its further documents are {verb} too: {numbers}." if parts else ""


def dismiss(job: Job) -> str:
    """Delete the kept document of a job that has not surely printed, and need not be reprinted."""
    note = f"It was dismissed. {job.problem}".strip()
    if not _states.move(job, Event.DISCARD, ~Q(document=""), problem=note):
        raise JobError(f"{job} cannot be dismissed. {_why_not_kept(job)}")
    return f"{job} is dismissed, and its document is deleted."


def reprint(job: Job) -> str:
    """Queue the kept document of a job that has not surely printed, as a new job."""
    return _reprint(job, job.printer)


def _reprint(job: Job, printer: Printer) -> str:
    again = Job(
        printer=printer, device=_device(printer).uri.output_key, size=job.size, format=job.format
    )
    vars(again).update(_accepting.origin_of(job))
    again.enter(Stage.WAITING)
    if not _states.pass_on_document(job, again):
        raise JobError(f"{job} cannot be reprinted. {_why_not_kept(job)}")
    return f"{job} is queued again on {printer}, as job {again.pk}."


def _why_not_kept(job: Job) -> str:
    job = Job.objects.filter(pk=job.pk).first() or job
    if job.may_be_unprinted:
        return "It has not ended yet."
    if job.reprinted_as:
        return f"It was already reprinted, as job {job.reprinted_as}."
    if job.stage in (Stage.PRINTED, Stage.CANCELED):
        return f"It is {_in_lower_case(job)}, so its document is no longer kept."
    return "Its document is no longer kept, because it was dismissed or is over a day old."


def move(job: Job, printer: Printer) -> str:
    """Send a job to another printer, or reprint one there that has not surely printed."""
    if printer.pk == job.printer_id:
        raise JobError(f"{job} is already on {printer}.")
    _device(printer)
    if unfit := next(
        filter(None, (why_unfit(j, printer) for j in (job, *_further_documents(job)))), ""
    ):
        raise JobError(unfit)
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it, or choose another printer.")
    if not job.may_be_unprinted:
        said = _reprint(job, printer)
    elif not _reroute(job, printer):
        raise JobError(f"{job} cannot be moved now: {_in_lower_case(job)}.")
    elif job.stage == Stage.SENDING:
        said = (
            f"{job} is being broken off, and then goes to {printer}. If all of it was sent "
            "already, it will show as “May not have printed” there, for you to reprint."
        )
    else:
        said = f"{job} is moved to {printer}."
    parts = [part for part in _further_documents(job) if _reroute(part, printer)]
    held = f" {printer} is holding its jobs." if printer.holds_jobs else ""
    return f"{said}{_naming(parts, 'moved')}{held}"


def why_unfit(job: Job, printer: Printer) -> str:
    """Return why this printer could not print the job as it was made, or nothing if it could."""
    driver_id, former = job.made_by or job.printer.driver_id, job.printer
    if job.format:
        setup = Setup.of(printer)
        is_same = driver_id is not None and printer.driver_id == driver_id
        if job.format in setup.formats or (is_same and not setup.native_formats):
            return ""
        return f"{job} is {NAMES[job.format]}, which {printer} is not known to print."
    if driver_id is None:
        kinds = [(each.device_model, each.language) for each in (former, printer)]
        if any(kinds[0]) and kinds[0] == kinds[1]:
            return ""
        return f"{job} is in its device's own language. Choose a printer of the same model."
    if printer.driver_id == driver_id:
        return ""
    driver = former.driver if former.driver_id == driver_id else "that its printer had then"
    return (
        f"{job} was made for the driver {driver}, but {printer} uses {printer.driver or 'none'}. "
        "Choose a printer with the same driver."
    )


def _reroute(job: Job, printer: Printer) -> bool:
    changes = {"printer": printer, "moved_from": job.moved_from or job.printer_id, "attempts": 0}
    device = {"device": _device(printer).uri.output_key, "problem": ""}
    # A job that is being sent stays with its device until the sender has broken it off.
    return _states.move(
        job, Event.REROUTE, Q(stage=Stage.WAITING), **changes, **device
    ) or _states.move(job, Event.REROUTE, **changes)


class TestPage(NamedTuple):
    job: Job
    message: str


def print_test_page(printer: Printer, user: str, address: str) -> TestPage:
    """Queue a test page, unless one is already on its way."""
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it first.")
    device = _device(printer)
    setup = Setup.of(printer)
    # On these printers the page goes the way of users' own documents, through conversion.
    is_converted = PDF in setup.formats and (printer.driverless or printer.language)
    try:
        language = (
            sample_page.LANGUAGES["PDF"] if is_converted else diagnostics.page_language(printer)
        )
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
        _run(_accepting.print_job, job, request, Document.of(page), setup if is_converted else None)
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
