from printers.models.activity import Counter, Selection
from printers.models.agent_key import AgentKey
from printers.models.assignment import Assignment
from printers.models.computer import Computer, Installation
from printers.models.device_status import DeviceStatus
from printers.models.job import Job, SocketJob
from printers.models.output_device import OutputDevice, Sender
from printers.models.printer import BuildState, Printer
from printers.models.server import ServerSettings
from printers.models.settings import RegistryValue, SettingsProfile
from printers.models.trial import Trial
from printers.models.webpnp import WebPnp

__all__ = [
    "AgentKey",
    "Assignment",
    "BuildState",
    "Computer",
    "Counter",
    "DeviceStatus",
    "Installation",
    "Job",
    "OutputDevice",
    "Printer",
    "RegistryValue",
    "Selection",
    "Sender",
    "ServerSettings",
    "SettingsProfile",
    "SocketJob",
    "Trial",
    "WebPnp",
]
