"""Sends a job's bytes, unchanged, to an lpd:// device."""

import asyncio

from printers.devices.device import Device, DeviceError, TurnedAwayError
from printers.devices.link import Link
from printers.devices.transports.contract import (
    NotTakenError,
    OutgoingJob,
    Progress,
    QueueRefusedError,
    RefusedError,
    Report,
    UnconfirmedError,
    send_document,
)
from printers.protocol.device import lpd
from printers.protocol.ipp.requests import user_of

# RFC 1179 asks for 721 to 731. Most devices that check at all accept any port below 1024.
_SOURCE_PORTS = range(721, 1024)


async def send(device: Device, job: OutgoingJob) -> Report:
    title = job.request.operation_group.text("job-name")
    messages = lpd.messages(device.uri.queue, job.number, job.size, user_of(job.request), title)
    link = await Link.to(device, _SOURCE_PORTS)
    try:
        await _open_queue(link, messages.receive_job)
        await job.begin()
        for message in (messages.announce_control, messages.control, messages.announce_data):
            if await _ask(link, message) != lpd.ACCEPTED:
                raise NotTakenError("The device would not receive the job. Its disk may be full.")
        await send_document(link, job, lpd.END_OF_FILE)
        await _await_last_answer(link, job)
    except UnconfirmedError:
        link.close()
        raise
    except BaseException:
        link.reset()
        raise
    link.close()
    return Report(Progress.DONE)


async def _open_queue(link: Link, message: bytes) -> None:
    try:
        answer = await _ask(link, message)
    except DeviceError as error:
        raise TurnedAwayError(error.detail) from error
    if answer != lpd.ACCEPTED:
        raise QueueRefusedError(
            "The device refused the job. Check the queue's name in its address."
        )


async def _ask(link: Link, message: bytes) -> bytes:
    await link.send([message])
    if answer := await link.patiently(link.receive(1)):
        return answer
    raise DeviceError("The device broke off the connection.")


async def _await_last_answer(link: Link, job: OutgoingJob) -> None:
    answering = asyncio.create_task(link.receive(1))
    try:
        if not await job.wait_for_confirmation(answering) or not answering.result():
            raise UnconfirmedError("The device did not confirm the job.")
    finally:
        answering.cancel()
    if answering.result() != lpd.ACCEPTED:
        raise RefusedError(
            "The device received the job, and then refused it. Its disk may be full."
        )
