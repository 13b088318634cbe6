"""Sends a job's bytes, unchanged, to a socket:// (port 9100) device.

Such a device confirms a job by closing the connection in good order. A device that closes with
bytes unread resets the connection instead.
"""

import asyncio
from contextlib import closing

from printers.devices.device import Device, DeviceError, TurnedAwayError
from printers.devices.link import Link
from printers.devices.transports.contract import (
    OutgoingJob,
    Progress,
    Report,
    UnconfirmedError,
    send_document,
)

# A device's TCP stack acknowledges a small job even if nothing reads it. If the device then drops
# the job, it may send no reset once we have closed our side. So our side stays open this long.
_HOLD_SECONDS = 1
_RESET_FOLLOWS_SECONDS = 0.05
# How long the connection stays open after an unconfirmed job. A device that is still waking up
# would drop the job if it sent a status report to a closed socket.
_LINGER_SECONDS = 600

Listening = asyncio.Task[DeviceError | None]


async def send(device: Device, job: OutgoingJob) -> Report:
    link = await Link.to(device)
    listening = asyncio.create_task(_listen(link))
    try:
        await _write(link, job, listening)
        is_confirmed = await _finish(link, job, listening)
    except BaseException:
        listening.cancel()
        link.reset()
        raise
    if not is_confirmed:
        late = asyncio.create_task(_linger(link, listening))
        raise UnconfirmedError(
            "The device did not confirm the job by closing the connection.", late
        )
    link.close()
    return Report(Progress.DONE)


async def _write(link: Link, job: OutgoingJob, listening: Listening) -> None:
    if job.is_device_proven:
        # Such a device seldom hangs up, so the start of the job is recorded during the wait.
        await asyncio.gather(job.settle(listening), job.begin())
    else:
        await job.settle(listening)
        if not link.is_closed:
            await job.begin()
    # A device that has only closed its own side may still read, so the job is offered anyway.
    has_hung_up = listening.done() or link.is_closed
    try:
        await send_document(link, job)
        await link.flush()
    except DeviceError as error:
        if has_hung_up and (not job.is_whole or job.size == 1):
            raise TurnedAwayError("The device hangs up at once. It may be busy.") from error
        raise


async def _finish(link: Link, job: OutgoingJob, listening: Listening) -> bool:
    """End the job, and return whether the device has closed the connection in time."""
    if job.needs_confirmation and not job.is_device_proven:
        if listening.done():
            await asyncio.sleep(_HOLD_SECONDS)
        else:
            await asyncio.wait([listening], timeout=_HOLD_SECONDS)
    if listening.done():
        await asyncio.sleep(_RESET_FOLLOWS_SECONDS)
    link.end_sending()
    if not await job.wait_for_confirmation(listening):
        return False
    if error := listening.result():
        raise error
    return True


async def _linger(link: Link, listening: Listening) -> bool:
    """Keep the link open, and return whether the device closes it in good order after all."""
    with closing(link):
        try:
            return await asyncio.wait_for(listening, _LINGER_SECONDS) is None
        except TimeoutError:
            return False


async def _listen(link: Link) -> DeviceError | None:
    """Read until the device closes. A device that reports its status stalls if nobody reads."""
    try:
        while await link.receive():
            pass
    except DeviceError as error:
        return error
    return None
