"""One transport for each scheme of device URI. Each sends a job; IPP's can also ask and cancel."""

from printers.devices.device import Device
from printers.devices.transports import _ipp, _lpd, _socket
from printers.devices.transports._contract import (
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
from printers.devices.transports._ipp import ask, cancel, identify
from printers.devices.transports._ipp_client import (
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

_SENDERS = {"socket": _socket.send, "lpd": _lpd.send}


async def send(device: Device, job: OutgoingJob) -> Report:
    """Send a job, and return once the device has confirmed that it has all of it.

    A plain `DeviceError` means that the connection broke. `job.is_whole` then tells whether the
    device may have the whole job. The subclasses of that error say more.
    """
    return await _SENDERS.get(device.uri.scheme, _ipp.send)(device, job)
