"""Asks a device, just before a job is sent to it, whether it is the known one and can print."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from printers.devices import observing, recognizing, snmp
from printers.devices.device import Device, DeviceError, UnreachableError
from printers.devices.recognizing import UNNAMED, Sighting
from printers.devices.transports import ipp_client, raw
from printers.devices.transports.contract import BusyError, SetupError
from printers.models import OutputDevice
from printers.models.device_status import reason_in_words
from printers.protocol.device import conditions, printer_mib
from printers.protocol.device.identity import DEVICE_ATTRIBUTES, Identity, identity_of_device
from printers.protocol.ipp import Attributes, Group
from printers.protocol.ipp.codes import GroupTag, PrinterState, Status
from printers.runtime.database import write_in_database

_IPP_SECONDS = 5
_KNOWN_DEVICE_SECONDS = 30  # A device that has once said who it is must say so again.
_SNMP_SECONDS = 0.7  # For each of up to three tries.
_ASKED = ("printer-state", "printer-state-reasons", *DEVICE_ATTRIBUTES)
NO_LIFE = (
    "A job is in doubt at this device, which has not reacted since, so it is sent no more jobs. "
    "Restart the device. If its jobs do print, turn on “Count a job as printed once it is sent” on "
    "the printer's page."
)


class HeldBackError(DeviceError):
    """The device answers, but a job would be stuck or lost there. `condition` says why."""

    def __init__(self, condition: str, detail: str) -> None:
        super().__init__(detail)
        self.condition = condition


class Vetting:
    """The questions before one job. Each method raises `DeviceError` if the job must wait."""

    def __init__(self, device: Device, address: OutputDevice, is_silent: bool) -> None:
        self.is_silent = is_silent  # The device has yet to show life.
        self.is_answered: bool | None = None  # None if the device has not been asked.
        self._device = device
        self._address = address

    async def before_connecting(
        self, *, skips_questions: bool = False, must_tell: Sequence[str] = ()
    ) -> Attributes:
        """Return what an IPP device says. With `must_tell`, no job goes on without an answer."""
        is_suspect = self.is_silent or self._address.stranger
        told: Attributes = {}
        if self._device.uri.is_raw:
            if self._address.stranger:
                await self._ask_for_serial_number()
            self._refuse_stranger()
            if self.is_silent and not await raw.shows_life(self._device):
                raise HeldBackError(OutputDevice.Condition.SILENT, NO_LIFE)
        elif is_suspect or not skips_questions:
            told = await self._ask_by_ipp(must_tell)
        self.is_silent = False
        return told

    async def once_connected(self) -> None:
        """Ask a Raw or LPR device who it is. Before it takes a connection, it may still be off."""
        if self._device.uri.is_raw and self._address.identity and self.is_answered is None:
            await self._ask_for_serial_number()
            self._refuse_stranger()

    async def _ask_for_serial_number(self) -> None:
        self.is_answered = False
        with suppress(snmp.SilentError):
            columns = (printer_mib.SERIAL_NUMBER,)
            reading = await observing.read_snmp(self._device, columns, {}, _SNMP_SECONDS)
            self.is_answered = True
            await self._note(observing.identity_in(reading))

    async def _ask_by_ipp(self, must_tell: Sequence[str]) -> Attributes:
        is_known = bool(self._address.identity)
        try:
            async with asyncio.timeout(_KNOWN_DEVICE_SECONDS if is_known else _IPP_SECONDS):
                _, told = await ipp_client.describe(self._device, *_ASKED, *must_tell)
        except UnreachableError:
            raise
        except (DeviceError, TimeoutError) as error:
            self.is_answered = False
            self._refuse_stranger()
            if isinstance(error, DeviceError) and error.status == Status.BUSY:
                raise BusyError(error.detail) from error
            if self.is_silent and isinstance(error, TimeoutError):
                raise HeldBackError(OutputDevice.Condition.SILENT, NO_LIFE) from None
            if is_known:
                return await self._ask_again(error)
            if must_tell:
                cause = error.detail if isinstance(error, DeviceError) else ""
                note = f"The device does not say whether it can hold a job. {cause}"
                raise SetupError(note.strip()) from error
            return {}  # Some devices print, although they describe themselves badly.
        self.is_answered = True
        if is_known or "printer-state" in told.attributes:
            found = identity_of_device(told)
            if is_known and not found:  # Some tell more when they are asked for all.
                found = identity_of_device(await ipp_client.describe_patiently(self._device))
            await self._note(found)
        self._refuse_stranger()
        _refuse_if_stopped(told)
        return told.attributes

    async def _ask_again(self, error: Exception) -> Attributes:
        """Keep the job back, unless a device that has refused our question is the known one."""
        if not isinstance(error, ipp_client.RefusalError | ipp_client.HttpError):
            raise BusyError("The device does not say who it is.") from error
        if ipp_client.blames_settings(error):
            raise SetupError(error.detail) from error
        told = Group(GroupTag.PRINTER, {})
        with suppress(ipp_client.RefusalError, ipp_client.HttpError):
            told = await ipp_client.describe_patiently(self._device)
        await self._note(identity_of_device(told))
        self._refuse_stranger()
        self.is_answered = True
        _refuse_if_stopped(told)
        return told.attributes

    async def _note(self, found: Identity) -> None:
        sighting, key = Sighting(found or UNNAMED), self._address.key
        if recognizing.apply(self._address, sighting):
            # Staff may have confirmed a new device meanwhile, so the stored row decides.
            stored = (await write_in_database(recognizing.note, {key: sighting}))[key]
            self._address.identity, self._address.stranger = stored.identity, stored.stranger

    def _refuse_stranger(self) -> None:
        if self._address.stranger:
            problem = recognizing.stranger_in_words(self._address)
            raise HeldBackError(OutputDevice.Condition.STRANGER, problem)


async def has_stopped(device: Device) -> bool:
    """Return whether an IPP device says that it has stopped or is jammed."""
    try:
        async with asyncio.timeout(_IPP_SECONDS):
            _refuse_if_stopped((await ipp_client.describe(device, *_ASKED))[1])
    except (DeviceError, TimeoutError) as error:
        return isinstance(error, HeldBackError)
    return False


def _refuse_if_stopped(told: Group) -> None:
    """Raise for a device that has stopped. One that only lacks some paper or toner may print."""
    reasons = conditions.significant(told.texts("printer-state-reasons"))
    stopping = list(filter(conditions.stops_printing, reasons))
    is_jammed = any(map(conditions.JAM.fullmatch, stopping))
    if told.number("printer-state") == PrinterState.STOPPED or is_jammed:
        words = ", ".join(dict.fromkeys(map(reason_in_words, stopping))) or "no reason given"
        problem = f"The device has stopped ({words}), so its jobs stay on this server."
        raise HeldBackError(OutputDevice.Condition.STOPPED, problem)
