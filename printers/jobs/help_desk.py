"""What staff do with jobs. Each action returns a message for them, or raises `JobError`."""

from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

from asgiref.sync import async_to_sync
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from drivers.locks import lock
from printers.devices import diagnostics
from printers.devices.device import Device, DeviceError, Document
from printers.driverless.setup import Setup
from printers.jobs import accepting, canceling, documents, states
from printers.jobs.states import Event, Stage
from printers.models import Job, Printer
from printers.protocol.documents import sample_page
from printers.protocol.documents.formats import NAMES, PDF, normalized
from printers.protocol.ipp import IppError, Message, clipped, opening_group, values
from printers.protocol.ipp.codes import Operation, Status, Tag
from printers.runtime.database import on_request_thread

_DOUBLE_CLICK = timedelta(seconds=10)


class JobError(IppError):
    """The action is not possible for this job or printer. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.NOT_POSSIBLE, message)


def cancel(job: Job, *, wait: bool = True) -> str:
    """Cancel an unfinished job. With `wait`, a job that is under way gets a moment to stop."""
    parts = _parts_note(_further_documents(job), "cancelled")
    is_canceled = _run(canceling.cancel_and_wait, job) if wait else canceling.request_cancel(job)
    if not is_canceled:
        raise JobError(f"{job} has already ended: {_in_lower_case(job)}.")
    if job.stage == Stage.CANCELING:
        return f"{job} is being cancelled, but it may still print.{parts}"
    if job.stage != Stage.CANCELED:
        return f"{job} had already ended. No more documents can be added to it.{parts}"
    return f"{job} is {_in_lower_case(job)}.{parts}"


def _further_documents(job: Job) -> list[Job]:
    return list(Job.objects.unfinished().filter(part_of=job.pk).order_by("pk"))


def _parts_note(parts: list[Job], verb: str) -> str:
    """Return a sentence that says what was done to a job's further documents, or "" if none."""
    numbers = ", ".join(str(part.pk) for part in parts)
    return f" The jobs for its other documents are {verb} too: {numbers}." if parts else ""


def dismiss(job: Job) -> str:
    """Delete the document of a job that failed or may not have printed, without reprinting it."""
    note = f"The job was dismissed. {job.problem}".strip()
    if not states.move(job, Event.DISCARD, ~Q(document=""), problem=note):
        raise JobError(f"{job} cannot be dismissed. {_why_not_kept(job)}")
    return f"{job} is dismissed, and its document is deleted."


def reprint(job: Job) -> str:
    """Queue the document of a job that failed or may not have printed, as a new job."""
    return _reprint(job, job.printer)


def _reprint(job: Job, printer: Printer) -> str:
    copy = Job(
        printer=printer, device=_device(printer).uri.output_key, size=job.size, format=job.format
    )
    vars(copy).update(accepting.origin_of(job))
    copy.enter(Stage.WAITING)
    if not states.transfer_document(job, copy):
        raise JobError(f"{job} cannot be reprinted. {_why_not_kept(job)}")
    return f"{job} is queued again on {printer}, as job {copy.pk}.{_held_note(printer)}"


def _held_note(printer: Printer) -> str:
    return f" {printer} is holding its jobs." if printer.holds_jobs else ""


def _why_not_kept(job: Job) -> str:
    """Return why the job has no document to reprint or dismiss."""
    job = Job.objects.filter(pk=job.pk).first() or job
    if job.may_be_unprinted:
        return "It has not ended yet."
    if job.reprinted_as:
        return f"It was already reprinted, as job {job.reprinted_as}."
    if job.stage in (Stage.PRINTED, Stage.CANCELED):
        return f"It was {_in_lower_case(job)}, so its document is no longer kept."
    return "Its document is no longer kept, because the job was dismissed or ended over a day ago."


def move(job: Job, printer: Printer) -> str:
    """Send a job to another printer. If it failed or may not have printed, reprint it there."""
    if printer.pk == job.printer_id:
        raise JobError(f"{job} is already on {printer}.")
    _device(printer)  # This raises if the printer's settings are not valid.
    for each in (job, *_further_documents(job)):
        if unfit := why_unfit(each, printer):
            raise JobError(unfit)
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it, or choose another printer.")
    if not job.may_be_unprinted:
        message = _reprint(job, printer)
    elif not _reroute(job, printer):
        raise JobError(f"{job} cannot be moved now: {_in_lower_case(job)}.")
    elif job.stage == Stage.SENDING:
        message = (
            f"{job} is being stopped, and will then be sent to {printer}. If all of it was already "
            "sent, it will show as “May not have printed” there, and you can reprint it."
            f"{_held_note(printer)}"
        )
    else:
        message = f"{job} is moved to {printer}.{_held_note(printer)}"
    parts = [part for part in _further_documents(job) if _reroute(part, printer)]
    return message + _parts_note(parts, "moved")


def why_unfit(job: Job, printer: Printer) -> str:
    """Return why this printer cannot print the job's document, or "" if it can."""
    former = job.printer
    driver_id = job.made_by or former.driver_id
    setup = Setup.of(printer)
    if job.format:
        # A printer with no known language passes everything on. That is safe only if the job's own
        # printer has the same driver, and would have done the same.
        is_same = driver_id is not None and printer.driver_id == driver_id
        if job.format in setup.formats or (
            is_same and _passes_all(printer) and _passes_all(former)
        ):
            return ""
        return f"{job} is {NAMES[job.format]}, which {printer} is not known to print."
    if setup.takes_only_driverless:
        return f"{job} may be in colour, and {printer} is for black and white only."
    if driver_id is None:
        kinds = [(each.device_model, each.language) for each in (former, printer)]
        if any(kinds[0]) and kinds[0] == kinds[1]:
            return ""
        return f"{job} was made for one model of device. Choose a printer of the same model."
    if printer.driver_id == driver_id:
        return ""
    is_current = former.driver_id == driver_id
    made_with = f"the driver {former.driver}" if is_current else f"an earlier driver of {former}"
    return (
        f"{job} was made with {made_with}, but {printer} uses {printer.driver or 'no driver'}. "
        "Choose a printer with the same driver."
    )


def _passes_all(printer: Printer) -> bool:
    try:
        return not Setup.of(printer).native_formats
    except ValueError:  # The printer's settings are not valid.
        return False


def _reroute(job: Job, printer: Printer) -> bool:
    """Give a job that is waiting or being sent to another printer. Return whether that worked."""
    changes = {"printer": printer, "moved_from": job.moved_from or job.printer_id, "attempts": 0}
    device = {"device": _device(printer).uri.output_key, "problem": ""}
    if states.move(job, Event.REROUTE, Q(stage=Stage.WAITING), **changes, **device):
        return True
    # A job that is being sent keeps its device until the sender has interrupted the send.
    return states.move(job, Event.REROUTE, **changes)


class TestPage(NamedTuple):
    job: Job
    message: str


def print_test_page(printer: Printer, user: str, address: str) -> TestPage:
    """Queue a test page, unless one is already on its way."""
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it first.")
    device = _device(printer)
    setup = Setup.of(printer)
    # On these printers the test page is converted, as users' own documents are.
    is_converted = PDF in setup.formats and (printer.driverless or printer.language)
    try:
        language = (
            sample_page.LANGUAGES["PDF"] if is_converted else diagnostics.page_language(printer)
        )
    except DeviceError as error:
        raise JobError(
            f"Nothing was sent: the device at {device.uri.address} did not say which printer "
            f"languages it supports. {error.detail}"
        ) from error
    if not language:
        raise JobError(
            "Nothing was sent: WPRN makes test pages only in PostScript, PCL, PDF or text, and the "
            f"device of {printer} is not known to support any of them. Print a test page from a PC."
        )
    lines = ["WPRN test page", printer.name, printer.location, device.uri.address]
    page = language.write([*lines, f"Sent by {user}, {timezone.localtime():%Y-%m-%d %H:%M}"])
    request = _test_page_request(user, language)
    is_recent = Q(created_at__gt=timezone.now() - _DOUBLE_CLICK) & ~Q(stage=Stage.CANCELED)
    recent_pages = Job.objects.filter(Q(stage__in=Job.UNFINISHED) | is_recent, is_test_page=True)
    with lock("test page"):  # The two requests of a double click may reach two processes.
        if earlier := recent_pages.filter(printer=printer).last():
            message = (
                f"A test page was already queued, as job {earlier.pk}: {_in_lower_case(earlier)}."
            )
            return TestPage(earlier, message)
        job = accepting.new_job(device, request, address)
        job.is_test_page = True
        _run(accepting.print_job, job, request, Document.of(page), setup if is_converted else None)
    name = NAMES.get(normalized(language.media_type), "plain text")
    return TestPage(job, f"A test page in {name} is queued as job {job.pk}.{_held_note(printer)}")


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
        transaction.on_commit(partial(documents.remove_soon, name))


def _in_lower_case(job: Job) -> str:
    """Return the job's outcome, to be used in the middle of a sentence."""
    return job.outcome[0].lower() + job.outcome[1:]


def _device(printer: Printer) -> Device:
    try:
        return Device.of(printer)
    except ValueError:
        raise JobError(f"The settings of {printer} are not valid. Correct them first.") from None


def _run(work: Any, *args: object) -> Any:
    """Call an async function from synchronous code."""
    with on_request_thread():
        return async_to_sync(work)(*args)
