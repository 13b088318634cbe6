from printers.models.activity import Counter, Selection
from printers.models.device_status import DeviceStatus
from printers.models.job import Job, SocketJob
from printers.models.printer import BuildState, Printer
from printers.models.server import ServerSettings
from printers.models.settings import RegistryValue, SettingsProfile
from printers.models.trial import Trial
from printers.models.webpnp import WebPnp

__all__ = [
    "BuildState",
    "Counter",
    "DeviceStatus",
    "Job",
    "Printer",
    "RegistryValue",
    "Selection",
    "ServerSettings",
    "SettingsProfile",
    "SocketJob",
    "Trial",
    "WebPnp",
]
