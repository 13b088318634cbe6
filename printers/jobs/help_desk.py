"""What staff do with jobs. An action on many jobs is one transaction, so no job slips past it."""

from collections.abc import Callable
from datetime import timedelta
from enum import Enum, auto
from functools import cache, partial
from typing import Any, NamedTuple

from asgiref.sync import async_to_sync
from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from drivers.locks import lock
from printers.devices import diagnostics, recognizing, statuses
from printers.devices.device import DeviceError, Document
from printers.jobs import accepting, documents, fitness, operations, store, tickets
from printers.jobs.fitness import Destination
from printers.jobs.states import Event, Stage
from printers.models import Job, Printer
from printers.protocol.device.uri import key_of
from printers.protocol.documents import sample_page
from printers.protocol.documents.formats import NAMES, PDF, normalized
from printers.protocol.ipp import IppError, Message, clipped, opening_group, values
from printers.protocol.ipp.codes import Operation, Status, Tag
from printers.runtime.clock import lately
from printers.runtime.database import on_request_thread

_DOUBLE_CLICK = timedelta(seconds=10)
_NO_OPTIONS = Message((2, 0), Operation.PRINT_JOB, 1)


class JobError(IppError):
    """The action is not possible for this job or printer. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.NOT_POSSIBLE, message)


class Effect(Enum):
    DONE = auto()
    UNCERTAIN = auto()  # The job is still being stopped, or may print where it was.
    REFUSED = auto()


class Answer(NamedTuple):
    """What an action has done to one job."""

    effect: Effect
    message: str
    printer_id: int  # The printer that the job was on.


def _for_one(action: Callable[..., list[Answer]], job: Job, *arguments: Any) -> str:
    """Return the message of an action on one job, or raise `JobError`. `job` is read again."""
    answers = action(Job.objects.filter(pk=job.pk), *arguments)
    store.reload(job)
    job._state.fields_cache.pop("printer", None)
    if not answers or answers[0].effect == Effect.REFUSED:
        raise JobError(answers[0].message if answers else f"{job} is no longer listed.")
    return answers[0].message


def cancel(job: Job) -> str:
    return _for_one(cancel_all, job)


def dismiss(job: Job) -> str:
    return _for_one(dismiss_all, job)


def reprint(job: Job) -> str:
    return _for_one(reprint_all, job)


def move(job: Job, printer: Printer) -> str:
    return _for_one(move_all, job, printer)


def cancel_all(chosen: QuerySet[Job]) -> list[Answer]:
    """Cancel unfinished jobs. Those that are under way get a moment to stop."""
    with transaction.atomic():
        families = _locked_with_parts(chosen)
        canceled = [each for family in families for each in family if store.cancel(each)]
    _await_senders(canceled)
    numbers = {each.pk for each in canceled}
    answers = []
    for job, *parts in families:
        rest = _parts_note([each for each in parts if each.pk in numbers], "cancelled")
        effect = Effect.DONE
        if job.pk not in numbers and not rest:
            effect, words = Effect.REFUSED, f"has already ended: {_in_lower_case(job)}."
        elif job.stage == Stage.CANCELING:
            effect, words = Effect.UNCERTAIN, "is being cancelled, but it may still print."
        elif job.stage != Stage.CANCELED:
            effect, words = Effect.UNCERTAIN, f"had already ended: {_in_lower_case(job)}."
        else:
            effect = Effect.UNCERTAIN if job.may_still_print else Effect.DONE
            words = f"is {_in_lower_case(job)}."
        answers.append(Answer(effect, f"{job} {words}{rest}", job.printer_id))
    return answers


def _locked_with_parts(chosen: QuerySet[Job]) -> list[list[Job]]:
    """Return a list for each chosen job: the job, and its further documents that are not chosen."""
    numbers = set(chosen.values_list("pk", flat=True))
    jobs = sorted(store.locked(store.with_further_documents(numbers)), key=_turn_of)
    families = {job.pk: [job] for job in jobs if job.pk in numbers}
    for job in jobs:
        if job.part_of and job.pk not in numbers:
            families[job.part_of].append(job)
    return list(families.values())


def _turn_of(job: Job) -> tuple[int, int]:
    return job.turn, job.pk


def _parts_note(parts: list[Job], verb: str) -> str:
    """Return a sentence that says what was done to a job's further documents, or "" if none."""
    numbers = ", ".join(str(part.pk) for part in parts)
    return f" The jobs for its other documents are {verb} too: {numbers}." if parts else ""


def _await_senders(jobs: list[Job]) -> None:
    if any(each.stage in Job.STARTED for each in jobs):
        _run(operations.until_senders_have_reacted, jobs)


@transaction.atomic
def dismiss_all(chosen: QuerySet[Job]) -> list[Answer]:
    """Delete the documents of jobs that failed or may not have printed, without reprinting them."""
    answers = []
    for job in store.locked(chosen):
        note = f"The job was dismissed. {job.problem}".strip()
        if job.document and store.move(job, Event.DISCARD, problem=note):
            effect, message = Effect.DONE, f"{job} is dismissed, and its document is deleted."
        else:
            effect, message = Effect.REFUSED, f"{job} cannot be dismissed. {_why_not_kept(job)}"
        answers.append(Answer(effect, message, job.printer_id))
    return answers


@transaction.atomic
def reprint_all(chosen: QuerySet[Job]) -> list[Answer]:
    """Queue the documents of jobs that failed or may not have printed, as new jobs."""
    printers = _Printers()
    return [_reprint(job, job.printer_id, printers) for job in store.locked(chosen)]


class _Printers:
    """Reads each printer once for an action."""

    def __init__(self) -> None:
        self.row = cache(lambda printer_id: Printer.objects.get(pk=printer_id))
        self.destination = cache(Destination.load)

    def why_unfit(self, job: Job, printer_id: int) -> str:
        """Return why the job cannot go to this printer, or "" if it can."""
        if not (target := self.destination(printer_id)):
            return f"The settings of {self.row(printer_id)} are not valid. Correct them first."
        return why_unfit(job, self.row(job.printer_id), target)

    def held_note(self, printer_id: int) -> str:
        return _held_note(self.row(printer_id))


def why_unfit(job: Job, own: Printer, target: Destination) -> str:
    """Return why a job of the printer `own` cannot go to the target, or "" if it can."""
    ticket = tickets.readable_ticket_of(job) or _NO_OPTIONS
    return fitness.why_unfit(job, ticket, target, (own.device_model, own.language))


def _reprint(job: Job, printer_id: int, printers: _Printers) -> Answer:
    refusal = printers.why_unfit(job, printer_id) if job.needs_decision else _why_not_kept(job)
    target = printers.destination(printer_id)
    if refusal or not target:
        return Answer(Effect.REFUSED, f"{job} cannot be reprinted. {refusal}", job.printer_id)
    place = {"printer_id": printer_id, "device": target.device.key, "stage": Stage.WAITING}
    copy = Job(
        **accepting.origin_of(job) | target.approval | place, size=job.size, format=job.format
    )
    store.transfer_document(job, copy)
    message = f"{job} is queued again on {target.name}, as job {copy.pk}."
    return Answer(Effect.DONE, message + printers.held_note(printer_id), job.printer_id)


def _held_note(printer: Printer) -> str:
    return f" {printer} is holding its jobs." if printer.holds_jobs else ""


def _why_not_kept(job: Job) -> str:
    """Return why the job has no document to reprint or dismiss."""
    if job.may_be_unprinted:
        return "It has not ended yet."
    if job.reprinted_as:
        return f"It was already reprinted, as job {job.reprinted_as}."
    if job.stage in (Stage.PRINTED, Stage.CANCELED):
        return f"It was {_in_lower_case(job)}, so its document is no longer kept."
    return "Its document is no longer kept, because the job was dismissed or ended over a day ago."


def move_all(chosen: QuerySet[Job], printer: Printer) -> list[Answer]:
    """Send jobs to another printer. One that failed or may not have printed is reprinted there.

    A job that is under way is first taken back from its device, which gets a moment for that.
    """
    printers = _Printers()
    answers: dict[int, Answer] = {}
    with transaction.atomic():
        families = _locked_with_parts(chosen)
        origins = {job.pk: job.printer_id for job, *_ in families}
        for job, *parts in families:
            if refusal := _why_unmovable([job, *parts], printer, printers):
                answers[job.pk] = Answer(Effect.REFUSED, refusal, job.printer_id)
                continue
            if not job.may_be_unprinted:
                answers[job.pk] = _reprint(job, printer.pk, printers)
            for each in (job, *parts):
                _reroute(each, printers.destination(printer.pk))
    _await_senders([each for family in families for each in family if each.moving_to])
    told = []
    for job, *parts in families:
        answer = answers.get(job.pk) or _after_move(job, origins[job.pk], printer, printers)
        moved = [each for each in parts if printer.pk in (each.printer_id, each.moving_to)]
        told.append(answer._replace(message=answer.message + _parts_note(moved, "moved")))
    return told


def _why_unmovable(family: list[Job], printer: Printer, printers: _Printers) -> str:
    job = family[0]
    if printer.pk == job.printer_id:
        return f"{job} is already on {printer}."
    if unfit := next(filter(None, (printers.why_unfit(j, printer.pk) for j in family)), ""):
        return f"{job} cannot be moved. {unfit}"
    if printer.paused:
        return f"{printer} is paused. Resume it, or choose another printer."
    if job.stage in (Stage.INCOMING, Stage.CANCELING):
        return f"{job} cannot be moved now: {_in_lower_case(job)}."
    return ""


def _reroute(job: Job, target: Destination | None) -> None:
    if target and job.stage == Stage.WAITING:
        place = store.place_on(job, target.printer_id, target.device)
        store.move(job, Event.REROUTE, problem="", **place, **target.approval)
    elif target:
        store.move(job, Event.REROUTE, moving_to=target.printer_id)


def _after_move(job: Job, origin_id: int, printer: Printer, printers: _Printers) -> Answer:
    if job.printer_id == printer.pk:
        message = f"{job} is moved to {printer}.{_held_note(printer)}"
        return Answer(Effect.DONE, message, origin_id)
    origin = printers.row(origin_id)
    if job.moving_to:
        words = f"is being taken back from {origin}. If that works, it goes to {printer}."
    elif job.stage == Stage.IN_DOUBT:
        words = f"had already reached {origin}, and may print there. To reprint it, move it again."
    else:
        words = f"has ended at {origin}: {_in_lower_case(job)}."
    return Answer(Effect.UNCERTAIN, f"{job} {words}", origin_id)


@transaction.atomic
def confirm_device(printer: Printer) -> str:
    """Make the device that has taken over the printer's address the printer's own."""
    address = recognizing.row_of(_destination(printer).device)
    if not recognizing.adopt_stranger(address):
        raise JobError(f"No other device has been seen at the address of {printer}.")
    rows = Printer.objects.values_list("pk", "device_uri")
    sharing = Printer.objects.filter(pk__in=[pk for pk, uri in rows if key_of(uri) == address.key])
    statuses.forget(sharing)
    sharing.update()  # With a new revision, the printers are read and polled again.
    store.forget_device(address.key)
    return (
        f"{printer} now uses the new device, and its waiting jobs go there. If the device is "
        "another model, check the printer's driver and language."
    )


class TestPage(NamedTuple):
    job: Job
    message: str


def print_test_page(printer: Printer, user: str, address: str) -> TestPage:
    """Queue a test page, unless one is already on its way."""
    if printer.paused:
        raise JobError(f"{printer} is paused. Resume it first.")
    target = _destination(printer)
    device, setup = target.device, target.setup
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
    is_recent = Q(created_at__range=lately(_DOUBLE_CLICK)) & ~Q(stage=Stage.CANCELED)
    recent_pages = Job.objects.filter(Q(stage__in=Job.UNFINISHED) | is_recent, is_test_page=True)
    with lock("test page"):  # The two requests of a double click may reach two processes.
        if earlier := recent_pages.filter(printer=printer).last():
            message = (
                f"A test page was already queued, as job {earlier.pk}: {_in_lower_case(earlier)}."
            )
            return TestPage(earlier, message)
        job = accepting.new_job(target, request, address, address)
        job.is_test_page, job.format = True, PDF if is_converted else ""
        _run(accepting.print_job, job, request, Document.of(page), target)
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


def _destination(printer: Printer) -> Destination:
    try:
        return Destination.of(printer)
    except ValueError:
        raise JobError(f"The settings of {printer} are not valid. Correct them first.") from None


def _run(work: Any, *args: object) -> Any:
    """Call an async function from synchronous code."""
    with on_request_thread():
        return async_to_sync(work)(*args)
