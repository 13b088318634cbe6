"""Opens, raises and ends Alert rows as faults come and go.

    opened ─► raised ─► ended      raised: its fault has lasted as long as the recipient asks
       └────────────────► ended    a short fault, of which nobody is told

A fault that comes back within an hour opens a repeat. A repeat ends only once its fault has stayed
away for a while, so a device that comes and goes all day causes four messages at most.

Deleting a printer deletes its Alert rows, so the reported alerts are also kept in memory. If the
server restarts before the last message about a deleted printer is delivered, that message is lost.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from django.db import transaction
from django.db.models import Q

from printers.alerts.faults import (
    DEVICE_KINDS,
    Fault,
    is_expected,
    is_in_location,
    is_undecided,
    present_faults,
    unexpected_since,
)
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


_REPEATS_WITHIN = timedelta(hours=1)
# A repeat ends once its fault has been gone for this multiple of the recipient's delay, but never
# sooner than the shortest calm.
_CALM_PER_DELAY = 3
_SHORTEST_CALM = timedelta(minutes=5)
_TRACKED = [
    *("detail", "present_since", "lasted_before", "gone_since", "raised_at", "ended_at"),
    *("is_raise_sent", "is_end_sent"),
]


def track(recipients: Sequence[AlertRecipient], now: datetime) -> None:
    """Bring the alerts up to date with the faults. Only changed alerts are written."""
    faults = {(each.printer_id, each.kind): each for each in present_faults()}
    alerts = list(Alert.objects.filter(Q(ended_at=None) | Q(ended_at__gt=now - _REPEATS_WITHIN)))
    concerned = {pk for pk, _ in faults} | {a.printer_id for a in alerts if not a.ended_at}
    printers = Printer.objects.with_device_status().in_bulk(concerned)
    present = set(faults)
    changed, opened = [], []
    for recipient in recipients:
        own = [each for each in alerts if each.recipient_id == recipient.pk]
        open_now = {(each.printer_id, each.kind): each for each in own if not each.ended_at}
        ended = {
            (each.printer_id, each.kind)
            for each in own
            if each.ended_at and _counts_as_earlier(each)
        }
        for key in faults.keys() | open_now.keys():
            printer_id, kind = key
            printer = printers.get(printer_id)
            if not printer:
                continue
            is_wanted = is_in_location(printer.location, recipient.location)
            is_wanted = is_wanted and not is_expected(printer, kind, now)
            if alert := open_now.get(key):
                before = _values(alert)
                if key in faults or not is_undecided(printer, kind, present):
                    _advance(alert, faults.get(key), recipient, now, is_wanted)
                else:
                    _stop_clock(alert, now)
                # Drop a muted printer's alert only if the fault was never reported. A recipient who
                # was told of a fault is also told of its end.
                if printer.muted and alert.ended_at and not alert.is_raise_sent:
                    alert.is_raise_sent = alert.is_end_sent = True
                if _values(alert) != before:
                    changed.append(alert)
            elif is_wanted:
                opened.append(_open(recipient, printer, faults[key], key in ended, now))
    if changed or opened:
        with transaction.atomic():
            Alert.objects.bulk_update(changed, _TRACKED, batch_size=200)
            Alert.objects.bulk_create(opened, batch_size=200)


def _counts_as_earlier(alert: Alert) -> bool:
    """Return whether the same fault, if it comes back after this alert, is a repeat.

    A device's short faults add up, even if none was reported. A queue's short waits do not.
    """
    return bool(alert.raised_at) or alert.kind in DEVICE_KINDS


def _values(alert: Alert) -> list[object]:
    return [getattr(alert, name) for name in _TRACKED]


def _open(
    recipient: AlertRecipient, printer: Printer, fault: Fault, is_repeat: bool, now: datetime
) -> Alert:
    since = unexpected_since(printer, fault, now)
    alert = Alert(recipient=recipient, printer=printer, kind=fault.kind, is_repeat=is_repeat)
    alert.began_at = alert.present_since = since
    _advance(alert, fault, recipient, now, is_wanted=True)
    return alert


def _advance(
    alert: Alert, fault: Fault | None, recipient: AlertRecipient, now: datetime, is_wanted: bool
) -> None:
    """Update an open alert from its fault, which is None if the fault is gone. Nothing is saved.

    `is_wanted` is false if the recipient does not cover the printer, or staff expect the fault.
    """
    delay = timedelta(seconds=recipient.after)
    if not fault:
        _stop_clock(alert, now)
        alert.gone_since = alert.gone_since or now
        calm = max(_SHORTEST_CALM, _CALM_PER_DELAY * delay) if alert.is_repeat else timedelta()
        if now - alert.gone_since >= calm:
            alert.ended_at = now
        return
    alert.detail = fault.detail
    alert.gone_since = None
    if not is_wanted:
        alert.present_since = None
        if not alert.raised_at:
            alert.lasted_before = timedelta()
        return
    alert.present_since = alert.present_since or now
    if alert.kind == Alert.Kind.STUCK and fault.since:
        alert.present_since = max(alert.present_since, fault.since)
    if not alert.raised_at and alert.lasted(now) >= delay:
        alert.raised_at = now


def _stop_clock(alert: Alert, now: datetime) -> None:
    """Stop counting how long the fault lasts, and keep the time counted so far."""
    alert.lasted_before = alert.lasted(now)
    alert.present_since = None


def forget_ended(now: datetime) -> None:
    """Delete the ended alerts that need no message and are too old to cause a repeat."""
    needs_no_message = Q(raised_at=None) | Q(is_end_sent=True)
    old = Alert.objects.filter(needs_no_message, ended_at__lt=now - _REPEATS_WITHIN)
    if old.exists():
        old.delete()
