"""The released names for IPP devices' job operations. See `printers.jobs`."""

from printers.protocol.ipp_codes import Status
from printers.released.devices._bridge import perform

__all__ = ["RETRIED", "perform"]

RETRIED = (Status.SERVICE_UNAVAILABLE, Status.BUSY, Status.NOT_ACCEPTING_JOBS)
