"""Sends, queries and cancels jobs on an ipp, ipps, http or https device."""

import asyncio
from itertools import pairwise

import h11

from printers.devices.device import Device, DeviceError
from printers.devices.link import Link
from printers.devices.transports import ipp_client as client
from printers.devices.transports.contract import (
    BusyError,
    NotAcceptingError,
    NotTakenError,
    Progress,
    RefusedError,
    Report,
    SetupError,
    Transfer,
    hung_up,
)
from printers.protocol.device.identity import JOB_ATTRIBUTES, identity_of_job
from printers.protocol.ipp import Attributes, Group, Message, clipped, relay, values
from printers.protocol.ipp.codes import GroupTag, Operation, Status, Tag, is_success
from printers.protocol.ipp.requests import job_number

_ANSWER_SECONDS = 20
_ANSWER_AFTER_HANG_UP_SECONDS = 0.2
_ASKED_OF_A_JOB = (
    *("job-state", "job-state-reasons", "job-state-message", *JOB_ATTRIBUTES),
    *("job-impressions-completed", "job-impressions-completed-col"),
)
_MOST_PAGES = 10_000_000
_PROGRESS: dict[int | None, Progress] = {  # By job-state: RFC 8011, 5.3.7.
    3: Progress.QUEUED,
    4: Progress.HELD,
    5: Progress.PRINTING,
    6: Progress.STOPPED,
    7: Progress.CANCELED,
    8: Progress.ABORTED,
    9: Progress.DONE,
}
_TRY_LATER_STATUSES = (
    Status.BUSY,
    Status.SERVICE_UNAVAILABLE,
    Status.NOT_ACCEPTING_JOBS,
    Status.TEMPORARY_ERROR,
    Status.PRINTER_IS_DEACTIVATED,
    Status.TOO_MANY_JOBS,
    Status.TOO_MANY_DOCUMENTS,
)
_NOT_FOUND_STATUSES = (Status.NOT_FOUND, Status.GONE)
_FAULT_STATUSES = (Status.INTERNAL_ERROR, Status.DEVICE_ERROR)
_HTTP_ERRORS: dict[int, type[DeviceError]] = {
    **dict.fromkeys([429, 503], BusyError),
    **dict.fromkeys([*range(300, 400), 401, 403, 404, 405, 407, 426, 501, 508], SetupError),
    **dict.fromkeys([413, 415], RefusedError),
}


class IppTransfer(Transfer):
    """Sends a Print-Job.

    HTTP client libraries stop sending once an answer arrives, but a device may answer early and
    still need the rest of the document. So h11 is used directly.
    """

    async def connect(self) -> None:
        device = self._device
        versions = await client.versions_of(device)
        request = relay.request_for_device(self._job.request, device.uri.ipp_uri, versions)
        try:
            authorization = await client.authorization_for(device, request.version)
        except client.HttpError as error:
            raise self._meaning_of(error) from error
        http = h11.Connection(h11.CLIENT)
        self._head = client.head_of(http, device, request, self._job.size, authorization)
        self._link = await Link.to(device)
        self.link.expect_early_answer()
        self._answering = self._listen(self._read_report(http))

    async def settle(self) -> None:
        await super().settle()
        if self._answering.done():
            raise hung_up()

    async def send(self) -> None:
        await self.settle()
        await self.link.send(self._head)
        sending = asyncio.create_task(self._send_document())
        try:
            await asyncio.wait([sending, self._answering], return_when=asyncio.FIRST_COMPLETED)
            if sending.done() and isinstance(sending.exception(), DeviceError):
                # A device that refuses a job may answer, and hang up with the rest unread.
                await asyncio.wait([self._answering], timeout=_ANSWER_AFTER_HANG_UP_SECONDS)
            # Some devices accept a job early, and then read its document.
            if not self._answering.done() or self._answering.result().progress != Progress.CANCELED:
                await sending
        finally:
            sending.cancel()
            await asyncio.gather(sending, return_exceptions=True)

    async def confirmation(self) -> Report:
        return await self._answering

    async def _read_report(self, http: h11.Connection) -> Report:
        try:
            answer = await client.read_ipp_answer(self.link, http)
        except client.HttpError as error:
            raise self._meaning_of(error) from error
        if is_success(answer.code):
            number = job_number(answer.group(GroupTag.JOB))
            return _report(answer, Progress.QUEUED if number else Progress.UNTOLD)
        if answer.code == Status.JOB_CANCELED:
            return Report(Progress.CANCELED)
        if answer.code == Status.VERSION_NOT_SUPPORTED:
            client.forget_versions(self._device)
        raise _error_for(answer.code)(client.refusal_in(answer))

    def _meaning_of(self, error: client.HttpError) -> DeviceError:
        client.forget_login(self._device, error)
        # After HTTP 5xx the job may or may not print. After any other code it will not.
        default = NotTakenError if error.code < 500 else DeviceError
        return _HTTP_ERRORS.get(error.code, default)(error.detail)


def _error_for(status: int) -> type[DeviceError]:
    if status in (Status.NOT_ACCEPTING_JOBS, Status.PRINTER_IS_DEACTIVATED):
        return NotAcceptingError
    if status in (*_TRY_LATER_STATUSES, Status.NOT_POSSIBLE):
        return BusyError
    if status in (*_NOT_FOUND_STATUSES, Status.NOT_AUTHENTICATED):
        return SetupError
    if status in (Status.TIMEOUT, Status.VERSION_NOT_SUPPORTED):
        return NotTakenError
    return DeviceError if status in _FAULT_STATUSES else RefusedError


async def ask(device: Device, number: int, user: str) -> Report:
    """Return what the device says of its job `number`, or raise `DeviceError`."""
    asked = {"requested-attributes": values(Tag.KEYWORD, *_ASKED_OF_A_JOB)}
    try:
        answer = await _call_about(device, Operation.GET_JOB_ATTRIBUTES, number, user, asked)
    except client.HttpError as error:
        if error.code in (400, 403, 405, 501):
            return Report(Progress.UNTOLD)
        raise
    if answer.code in (*_TRY_LATER_STATUSES, *_FAULT_STATUSES):
        raise DeviceError(client.refusal_in(answer))
    if answer.code in _NOT_FOUND_STATUSES:
        return Report(Progress.FORGOTTEN)
    return _report(answer, Progress.UNTOLD) if is_success(answer.code) else Report(Progress.UNTOLD)


async def cancel(device: Device, number: int, user: str) -> bool:
    """Return whether the device agrees to cancel its job `number`."""
    answer = await _call_about(device, Operation.CANCEL_JOB, number, user, {})
    return is_success(answer.code)


async def identify(device: Device, actions: list[str]) -> None:
    """Make the device flash or beep. If `actions` is empty, the device chooses how."""
    asked = {"identify-actions": values(Tag.KEYWORD, *actions)} if actions else {}
    answer = await _call(device, Operation.IDENTIFY_PRINTER, asked)
    if not is_success(answer.code):
        raise DeviceError(client.refusal_in(answer))


async def _call_about(
    device: Device, operation: Operation, number: int, user: str, more: Attributes
) -> Message:
    job = {"job-id": values(Tag.INTEGER, number), "requesting-user-name": values(Tag.NAME, user)}
    return await _call(device, operation, job | more)


async def _call(device: Device, operation: Operation, attributes: Attributes) -> Message:
    try:
        async with asyncio.timeout(_ANSWER_SECONDS):
            version = max(await client.versions_of(device))
            return await client.call(
                device, client.request_for(device, version, operation, attributes)
            )
    except TimeoutError:
        raise DeviceError(f"The device did not answer in {_ANSWER_SECONDS} seconds.") from None


def _report(answer: Message, default: Progress) -> Report:
    job = answer.group(GroupTag.JOB)
    reasons = [each for each in job.texts("job-state-reasons")[:8] if each != "none"]
    progress = _PROGRESS.get(job.number("job-state"), default)
    if progress == Progress.DONE and "job-completed-with-errors" in reasons:
        progress = Progress.DONE_WITH_ERRORS
    if progress == Progress.PRINTING and "printer-stopped" in reasons:
        progress = Progress.STOPPED
    message = clipped(job.text("job-state-message") or ", ".join(reasons), 255)
    identity = identity_of_job(job)
    pages = job.number("job-impressions-completed")
    if pages is None or not 0 <= pages <= _MOST_PAGES:
        return Report(progress, job_number(job), message, identity)
    return Report(progress, job_number(job), message, identity, pages, _color_pages(job, pages))


def _color_pages(job: Group, pages: int) -> int | None:
    """Return the sides printed in colour, or None unless the counts by kind add up to `pages`."""
    items = job.attributes.get("job-impressions-completed-col", [])
    counts = {
        name.text: max(value.number or 0, 0)
        for name, value in pairwise(items)
        if name.tag == Tag.MEMBER_NAME
    }
    if not counts or sum(counts.values()) != pages:
        return None
    return sum(count for name, count in counts.items() if "color" in name)
