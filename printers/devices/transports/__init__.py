"""Sends jobs to devices, with one transport for each URI scheme.

Only the IPP transport can also ask about a job and cancel it.
"""

from printers.devices.device import Device
from printers.devices.transports import ipp, lpd, raw
from printers.devices.transports.contract import (
    BusyError,
    NotAcceptingError,
    NotTakenError,
    OutgoingJob,
    Progress,
    QueueRefusedError,
    RefusedError,
    Report,
    SetupError,
    UnconfirmedError,
)
from printers.devices.transports.ipp import ask, cancel, identify
from printers.devices.transports.ipp_client import (
    VIA_MARK,
    HttpError,
    RefusalError,
    describe,
    describe_patiently,
)

__all__ = [
    "VIA_MARK",
    "BusyError",
    "HttpError",
    "NotAcceptingError",
    "NotTakenError",
    "OutgoingJob",
    "Progress",
    "QueueRefusedError",
    "RefusalError",
    "RefusedError",
    "Report",
    "SetupError",
    "UnconfirmedError",
    "ask",
    "cancel",
    "describe",
    "describe_patiently",
    "identify",
    "send",
]

_SENDERS = {"socket": raw.send, "lpd": lpd.send}


async def send(device: Device, job: OutgoingJob) -> Report:
    """Send a job, and return once the device has confirmed receiving the whole job.

    A plain `DeviceError` means that the connection broke. `job.is_whole` then tells whether the
    device may have the whole job. Each subclass of `DeviceError` gives a more exact cause.
    """
    return await _SENDERS.get(device.uri.scheme, ipp.send)(device, job)
