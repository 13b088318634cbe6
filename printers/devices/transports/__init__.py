"""Sends jobs to devices, with one kind of `Transfer` for each protocol."""

from printers.devices.device import Device
from printers.devices.transports.contract import OutgoingJob, Transfer
from printers.devices.transports.ipp import IppTransfer
from printers.devices.transports.raw import LpdTransfer, SocketTransfer

_KINDS: dict[str, type[Transfer]] = {"socket": SocketTransfer, "lpd": LpdTransfer}


def transfer_of(job: OutgoingJob, device: Device) -> Transfer:
    return _KINDS.get(device.uri.scheme, IppTransfer)(job, device)
