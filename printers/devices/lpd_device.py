"""Sends a job's bytes, unchanged, to an lpd:// device."""

import asyncio
import shutil
import tempfile
from contextlib import suppress
from typing import IO

from printers.devices.device import Device, DeviceError, Document
from printers.devices.link import Link
from printers.protocol import lpd
from printers.protocol.ipp import IppError
from printers.protocol.ipp_codes import Status

LARGEST_WAITING_JOB = 1024**3
_ROOM_TO_LEAVE = 256 * 1024**2
_CHUNK_BYTES = 256 * 1024


async def send(device: Device, document: Document, number: int, user: str, title: str) -> None:
    """Returns once the device has taken all of it."""
    if await document.is_empty():
        return  # To many daemons, a size of 0 means "until the connection ends".
    with tempfile.TemporaryFile() as file:
        if document.size is None:
            document = await _waiting_in(file, document)
        *opening, announce_data = lpd.messages(
            device.uri.queue, number, document.size or 0, user, title
        )
        link = await Link.to(device)
        try:
            for message in (*opening, announce_data):
                await _say(link, message)
            while chunk := await document.read():
                await link.send([chunk])
            await link.flush()
            await link.send([lpd.END_OF_FILE])
            await link.patiently(_last_answer(link))
        except BaseException:
            link.reset()
            raise
        link.close()


async def _say(link: Link, message: bytes) -> None:
    await link.send([message])
    if await link.patiently(link.receive(1)) != lpd.ACCEPTED:
        raise DeviceError("It refused the job. Check the queue's name in the device URI.")


async def _last_answer(link: Link) -> None:
    """Some daemons hang up instead. They have every byte, and a retry would print it again."""
    answer = b""
    with suppress(DeviceError):
        answer = await link.receive(1)
    if answer not in (lpd.ACCEPTED, b""):
        raise DeviceError("It took the job's bytes, and then refused them. Its disk may be full.")


async def _waiting_in(file: IO[bytes], document: Document) -> Document:
    """LPD states a job's size before its bytes, and this client has not."""
    while chunk := await document.read():
        if document.bytes_read > LARGEST_WAITING_JOB:
            raise IppError(Status.TOO_LARGE, "This printer takes jobs of up to 1 GiB.")
        await asyncio.to_thread(_write, file, chunk)
    file.seek(0)
    return Document(b"", lambda: asyncio.to_thread(file.read, _CHUNK_BYTES), document.bytes_read)


def _write(file: IO[bytes], chunk: bytes) -> None:
    try:
        # Jobs must not take the last of the room that the database needs.
        if shutil.disk_usage(tempfile.gettempdir()).free < _ROOM_TO_LEAVE:
            raise OSError
        file.write(chunk)
        file.flush()
    except OSError:
        raise IppError(Status.BUSY, "The server's disk is full. Try again shortly.") from None
