"""Polls devices, stores their states, and says whether each printer is ready.

_polling ─► _observing ─► _store ─► a DeviceStatus row ─► _verdict ─► pages, IPP, API, metrics
   a job's sender ────────►  └─► a PrinterEvent for each change
"""

from printers.devices.state._observing import (
    BUSY_AFTER_JOB,
    Observation,
    observe_ipp,
    observe_port,
    observe_snmp,
    read_snmp,
    took_job_lately,
)
from printers.devices.state._polling import POLL_INTERVAL, DevicePoller
from printers.devices.state._store import (
    forget,
    forget_old_events,
    is_occupied,
    note_changes,
    record,
    record_contact,
    record_refusal,
    status_after,
)
from printers.devices.state._verdict import (
    State,
    Verdict,
    device_is,
    state_is,
    state_of,
    verdict_on,
)

__all__ = [
    "BUSY_AFTER_JOB",
    "POLL_INTERVAL",
    "DevicePoller",
    "Observation",
    "State",
    "Verdict",
    "device_is",
    "forget",
    "forget_old_events",
    "is_occupied",
    "note_changes",
    "observe_ipp",
    "observe_port",
    "observe_snmp",
    "read_snmp",
    "record",
    "record_contact",
    "record_refusal",
    "state_is",
    "state_of",
    "status_after",
    "took_job_lately",
    "verdict_on",
]
