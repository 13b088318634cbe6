"""Notices printers that are deleted while they have an alert, so that the alert can be ended.

Deleting a printer deletes its Alert rows, so the reported alerts are also kept in memory. If the
server restarts before the last message about a deleted printer is delivered, that message is lost.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from printers.models import Alert, AlertRecipient, Printer


class ReportedAlert(NamedTuple):
    """An alert whose recipient has been told of the fault, but not of its end."""

    recipient_id: int
    printer_id: int
    printer_name: str
    kind: str


class DeletionWatcher:
    def __init__(self) -> None:
        self._reported: set[ReportedAlert] = set()
        self._orphaned: set[ReportedAlert] = set()

    def refresh(self, recipients: Sequence[AlertRecipient]) -> None:
        """Find the reported alerts whose printers have been deleted since the last call."""
        rows = Alert.objects.filter(is_raise_sent=True, is_end_sent=False)
        fields = rows.values_list("recipient", "printer", "printer__name", "kind")
        reported = {ReportedAlert(*each) for each in fields}
        gone = self._reported - reported
        existing = Printer.objects.only("pk").in_bulk({each.printer_id for each in gone})
        self._orphaned |= {each for each in gone if each.printer_id not in existing}
        self._reported = reported
        recipient_ids = {each.pk for each in recipients}
        self._orphaned = {each for each in self._orphaned if each.recipient_id in recipient_ids}

    def orphaned_for(self, recipient: AlertRecipient) -> list[ReportedAlert]:
        """Return the alerts of deleted printers whose end this recipient has not been sent."""
        return [each for each in self._orphaned if each.recipient_id == recipient.pk]

    def mark_sent(self, alerts: Iterable[ReportedAlert]) -> None:
        self._orphaned.difference_update(alerts)
