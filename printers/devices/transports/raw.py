"""Sends a job's bytes, unchanged, to a socket:// (port 9100) or an lpd:// device."""

import asyncio
from contextlib import closing, suppress

from printers.devices.device import Device, DeviceError, TurnedAwayError
from printers.devices.link import Link
from printers.devices.transports.contract import (
    NotTakenError,
    Progress,
    QueueRefusedError,
    RefusedError,
    Report,
    Transfer,
    UnconfirmedError,
    hung_up,
)
from printers.protocol.device import lpd
from printers.protocol.ipp.requests import user_of

# A device's TCP stack acknowledges a small job even if nothing reads it. If the device then drops
# the job, it may send no reset once we have closed our side. So our side stays open this long.
_HOLD_SECONDS = 1
_LARGEST_UNREAD_BYTES = 8_000_000  # No TCP stack acknowledges more than this for an idle reader.
_RESET_FOLLOWS_SECONDS = 0.05
_KNOCK_SECONDS = 10
# RFC 1179 asks for 721 to 731. Most devices that check at all accept any port below 1024.
_LPD_SOURCE_PORTS = range(721, 1024)


class SocketTransfer(Transfer):
    """The device confirms a job by closing the connection in good order.

    A device that closes with bytes unread resets the connection instead.
    """

    async def connect(self) -> None:
        self._link = await Link.to(self._device)
        self._closing = self._listen(_read_to_end(self.link))

    async def send(self) -> None:
        await self.settle()
        # A device that has only closed its own side may still read, so the job is offered anyway.
        has_hung_up = self._closing.done()
        try:
            await self._send_document()
            await self.link.flush()
        except DeviceError as error:
            if has_hung_up and (not self.is_whole or self._job.size == 1):
                raise hung_up() from error
            raise
        if self._job.may_be_unread and self._job.size <= _LARGEST_UNREAD_BYTES:
            if self._closing.done():
                await asyncio.sleep(_HOLD_SECONDS)
            else:
                await asyncio.wait([self._closing], timeout=_HOLD_SECONDS)
        if self._closing.done():
            await asyncio.sleep(_RESET_FOLLOWS_SECONDS)
        self.link.end_sending()

    async def confirmation(self) -> Report:
        await self._closing
        return Report(Progress.DONE)


class LpdTransfer(Transfer):
    async def connect(self) -> None:
        job = self._job
        title = job.request.operation_group.text("job-name")
        queue = self._device.uri.queue
        self._messages = lpd.messages(queue, job.number, job.size, user_of(job.request), title)
        self._link = await Link.to(self._device, _LPD_SOURCE_PORTS)
        try:
            is_open = await self._is_accepted(self._messages.receive_job)
        except DeviceError as error:
            raise TurnedAwayError(error.detail) from error
        if not is_open:
            raise QueueRefusedError(
                "The device refused the job. Check the queue's name in its address."
            )

    async def send(self) -> None:
        messages = self._messages
        for message in (messages.announce_control, messages.control, messages.announce_data):
            if not await self._is_accepted(message):
                raise NotTakenError("The device would not receive the job. Its disk may be full.")
        await self._send_document(lpd.END_OF_FILE)

    async def confirmation(self) -> Report:
        if not (answer := await self.link.receive(1)):
            raise UnconfirmedError("The device did not confirm the job.")
        if answer != lpd.ACCEPTED:
            raise RefusedError(
                "The device received the job, and then refused it. Its disk may be full."
            )
        return Report(Progress.DONE)

    async def _is_accepted(self, message: bytes) -> bool:
        await self.link.send(message)
        if answer := await self.link.patiently(self.link.receive(1)):
            return answer == lpd.ACCEPTED
        raise DeviceError("The device broke off the connection.")


async def shows_life(device: Device) -> bool:
    """Return whether the device ends an empty connection, which its network card alone does not."""
    with closing(await Link.to(device)) as link:
        try:
            with suppress(DeviceError):
                link.end_sending()
                await asyncio.wait_for(_read_to_end(link), _KNOCK_SECONDS)
        except TimeoutError:
            return False
    return True


async def _read_to_end(link: Link) -> None:
    """Read until the device closes. A device that reports its status stalls if nobody reads."""
    while await link.receive():
        pass
