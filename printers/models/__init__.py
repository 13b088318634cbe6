"""Django finds an app's models by importing this package, so each model is named here."""

from printers.models.activity import Counter, Selection
from printers.models.agent_key import AgentKey
from printers.models.alert import Alert, AlertRecipient
from printers.models.assignment import Assignment, EntraGroup
from printers.models.computer import Computer, Installation
from printers.models.device_status import DeviceStatus, PrinterEvent
from printers.models.import_report import ImportReport
from printers.models.job import Job
from printers.models.output_device import OutputDevice, Sender
from printers.models.printer import BuildState, Printer
from printers.models.printer_queryset import FormerName
from printers.models.settings import RegistryValue, SettingsProfile
from printers.models.usage import DailyReading, Usage, UsageTotal
from printers.models.vendor_ppd import VendorPpd
from printers.models.webpnp import ServerSettings, Trial, WebPnp

__all__ = [
    "AgentKey",
    "Alert",
    "AlertRecipient",
    "Assignment",
    "BuildState",
    "Computer",
    "Counter",
    "DailyReading",
    "DeviceStatus",
    "EntraGroup",
    "FormerName",
    "ImportReport",
    "Installation",
    "Job",
    "OutputDevice",
    "Printer",
    "PrinterEvent",
    "RegistryValue",
    "Selection",
    "Sender",
    "ServerSettings",
    "SettingsProfile",
    "Trial",
    "Usage",
    "UsageTotal",
    "VendorPpd",
    "WebPnp",
]
