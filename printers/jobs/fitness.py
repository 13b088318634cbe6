"""The one answer to "May this job go to this device?".

It is asked when a job is accepted, moved or reprinted, and again just before the job is sent,
because staff may have changed the printer's address, driver or language in between.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

from printers.devices import recognizing
from printers.devices.device import Device
from printers.driverless.attributes import MAX_COPIES, Knowledge
from printers.driverless.routing import offered_copies
from printers.driverless.setup import Setup, traits_of
from printers.driverless.vendor_ppds import load_ppd
from printers.jobs import tickets
from printers.models import Job, OutputDevice, Printer
from printers.protocol.documents.formats import NAMES
from printers.protocol.ipp import Attributes, Group, Message
from printers.protocol.ipp.codes import GroupTag
from printers.protocol.ipp.structures import ranges_in

HOLD_ABILITIES = (
    *("job-password-supported", "job-password-encryption-supported"),
    *("job-hold-until-supported", "job-hold-until-time-supported", "job-release-action-supported"),
)


@dataclass(frozen=True)
class Destination:
    """A printer and its device, as they are at one moment."""

    printer_id: int
    name: str
    driver_id: int | None
    device: Device
    known: Knowledge
    # Only senders and staff need the rest.
    revision: int = 0
    device_uri: str = ""
    kind: tuple[str, str] = ("", "")  # The device's model, and the printer's language.
    is_printed_once_sent: bool = False
    stored_address: OutputDevice | None = None

    @classmethod
    def of(cls, printer: Printer) -> Self:
        """Return what the printer's row tells. Raise ValueError if its settings are not valid."""
        return cls(
            printer_id=printer.pk,
            name=printer.name,
            driver_id=printer.driver_id,
            device=Device.of(printer),
            known=Knowledge(Setup.of(printer)),
            revision=printer.revision,
            device_uri=printer.device_uri,
            kind=(printer.device_model, printer.language),
            is_printed_once_sent=printer.printed_once_sent,
        )

    @classmethod
    def load(cls, printer_id: int, polled: Attributes | None = None) -> Self | None:
        """Read all that is known of a printer. Return None if it is gone or not valid.

        `polled` is what the device has just said, in place of what its last poll has stored.
        """
        printers = Printer.objects.select_related("vendor_ppd", "status")
        if not (printer := printers.filter(pk=printer_id).first()) or not Device.of_valid(printer):
            return None
        if polled is not None:
            printer.device_traits |= traits_of(polled)
        elif status := getattr(printer, "status", None):
            polled = status.capabilities
        target = cls.of(printer)
        known = Knowledge(target.setup, polled or {}, load_ppd(printer.vendor_ppd))
        return replace(target, known=known, stored_address=recognizing.row_of(target.device))

    @property
    def setup(self) -> Setup:
        return self.known.setup

    @property
    def address(self) -> OutputDevice:
        """Return the row that remembers which device has this printer's address."""
        return self.stored_address or OutputDevice(key=self.device.uri.output_key)

    @property
    def approval(self) -> dict[str, Any]:
        """Return the fields by which a job remembers that it was found fit for this device."""
        return {
            "made_for": self.device.uri.output_key,
            "device_formats": " ".join(self.setup.native_formats),
        }


def why_unfit(
    job: Job, ticket: Message, target: Destination, kind: tuple[str, str] = ("", "")
) -> str:
    """Return why the job must not go there, or "" if it may.

    For a job of another printer, `kind` is that printer's.
    """
    return _why_unreadable(job, target, kind) or why_unhonoured(ticket, target)


def _why_unreadable(job: Job, target: Destination, kind: tuple[str, str]) -> str:
    setup = target.setup
    is_same_device = job.made_for == target.device.uri.output_key
    is_same_driver = job.made_by is not None and job.made_by == target.driver_id
    is_own_printer = job.printer_id == target.printer_id
    if job.format:
        # A printer with no known language passes everything on. That is safe only for a job that
        # was accepted on the same terms.
        is_passed_on = not setup.native_formats and not job.device_formats
        if job.format in setup.formats or (is_passed_on and (is_own_printer or is_same_driver)):
            return ""
        return f"The job is {NAMES[job.format]}, which {target.name} is not known to print."
    if setup.takes_only_driverless and not job.is_test_page:
        return f"The job may be in colour, and {target.name} is for black and white only."
    if is_same_driver or (is_own_printer and is_same_device):
        return ""
    if job.made_by is not None:
        return (
            f"The job was made with a driver that {target.name} does not use. Choose a printer "
            "with the same driver."
        )
    if is_own_printer:
        is_alike = set(job.device_formats.split()) <= set(setup.native_formats)
    else:
        is_alike = any(kind) and kind == target.kind
    if is_alike:
        return ""
    return "The job was made for one model of device. Choose a printer of the same model."


def why_unhonoured(ticket: Message, target: Destination, told: Attributes | None = None) -> str:
    """Return why the job's copies, pages or hold would be lost there, or "" if not."""
    if not (refused := unhonoured(ticket, target, told)):
        return ""
    if "copies" in refused:
        return f"{target.name} makes at most {MAX_COPIES:,} copies."
    if "page-ranges" in refused:
        return "A page range must begin at page 1 or later, and cannot run backwards."
    what = "keep a job until its PIN is entered" if "job-password" in refused else "hold a job"
    return f"{target.name} cannot {what}, so the job would print at once."


def unhonoured(ticket: Message, target: Destination, told: Attributes | None = None) -> Attributes:
    """Return the options without which the job must not print, and that would be lost there.

    `told` is what the device has just said, in place of what its last poll has stored.
    """
    if offered_copies(ticket, target.setup) > MAX_COPIES:
        return {"copies": ticket.group(GroupTag.JOB).attributes["copies"]}
    ranges = ticket.group(GroupTag.JOB).attributes.get("page-ranges", [])
    if ranges and sum(0 < first <= last for first, last in ranges_in(ranges)) < len(ranges):
        return {"page-ranges": ranges}
    holds = tickets.holds_in(ticket)
    if not holds or target.device.uri.is_raw:
        return holds
    if told is None and not target.known.polled:
        return {}  # The device itself is asked before it is sent such a job.
    device = Group(GroupTag.PRINTER, target.known.polled if told is None else told)
    return {
        name: items for name, items in holds.items() if not _can_hold(device, name, ticket, holds)
    }


def _can_hold(device: Group, name: str, ticket: Message, holds: Attributes) -> bool:
    asked = holds[name][0]
    if name == "job-password":
        hashed_by = ticket.operation_group.text("job-password-encryption") or "none"
        longest = device.number("job-password-supported") or 0
        if hashed_by == "none":
            return len(asked.data) <= longest
        return longest > 0 and hashed_by in device.texts("job-password-encryption-supported")
    if name == "job-hold-until-time":
        offer = device.attributes.get("job-hold-until-time-supported")
        return bool(offer and offer[0].data.strip(b"\0"))
    offered = device.texts(f"{name}-supported")
    # CUPS also takes a time of day, which no list can name.
    return asked.text in offered or (asked.text[:1].isdigit() and "indefinite" in offered)
