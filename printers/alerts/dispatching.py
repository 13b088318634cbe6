"""Decides when each recipient gets a message, and records what has been delivered."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from printers import status
from printers.alerts import faults, messages, tracking
from printers.alerts.sending import DeliveryError, send
from printers.alerts.tracking import DeletionWatcher
from printers.models import Alert, AlertRecipient, Printer
from printers.runtime.loops import skipping_bad_row
from printers.runtime.threads import pool

logger = logging.getLogger(__name__)

LOOK_SECONDS = 3
_DIGEST_AT = time(8)
# Alerts are batched into one message until no new one has come for the quiet period. When several
# printers fail together, that period is longer than a round of polls, so that the message includes
# all of those printers.
_QUIET_PERIOD = timedelta(seconds=8)
_QUIET_PERIOD_FOR_MANY = timedelta(seconds=70)
_MANY_PRINTERS = 3
_LONGEST_BATCHING = timedelta(minutes=4)
_FIRST_RETRY = timedelta(seconds=15)
_LONGEST_RETRY = timedelta(minutes=10)


class _Delivery(NamedTuple):
    sending: Future[None]
    on_success: Callable[[], object]


class Dispatcher:
    """Sends the messages that are due.

    Each message is sent from a thread, so a service that hangs delays no other recipient.
    """

    def __init__(self) -> None:
        self._deliveries: dict[int, _Delivery] = {}
        self._deletions = DeletionWatcher()

    def step(self) -> None:
        """Record the finished deliveries, update the alerts, and start the deliveries due."""
        self._record_results()
        status.note_unannounced_changes()
        recipients = list(AlertRecipient.objects.all())
        if not recipients:
            return
        now = timezone.now()
        tracking.track(recipients, now)
        tracking.forget_ended(now)
        self._deletions.refresh(recipients)
        for recipient in recipients:
            if recipient.pk not in self._deliveries and (recipient.retry_at or now) <= now:
                with skipping_bad_row(recipient):
                    self._start_delivery(recipient, now)

    def _start_delivery(self, recipient: AlertRecipient, now: datetime) -> None:
        on_success: Callable[[], object]
        if due := _due_alerts(recipient, now):
            message = messages.about(due)
            on_success = partial(_mark_sent, due)
        elif orphaned := self._deletions.orphaned_for(recipient):
            message = messages.about_deleted(orphaned)
            on_success = partial(self._deletions.mark_sent, orphaned)
        elif low := _low_for_digest(recipient, now):
            message = messages.digest(low)
            on_success = partial(_mark_digest_done, recipient, now)
        else:
            return
        sending = pool("alerts").submit(send, recipient.url, message)
        self._deliveries[recipient.pk] = _Delivery(sending, on_success)

    def _record_results(self) -> None:
        for key, (sending, on_success) in list(self._deliveries.items()):
            if sending.done():
                with transaction.atomic():
                    error = sending.exception()
                    if not error:
                        on_success()
                    _record_outcome(key, error)
                # Delete last, so that the next step retries a database write that has failed.
                del self._deliveries[key]


def _unsent(recipient: AlertRecipient) -> QuerySet[Alert]:
    is_unsent = Q(is_raise_sent=False, printer__muted=False) | Q(
        ended_at__isnull=False, is_end_sent=False
    )
    return recipient.alerts.filter(is_unsent, raised_at__isnull=False)


def _due_alerts(recipient: AlertRecipient, now: datetime) -> list[Alert]:
    """Return the recipient's unsent alerts, or none while more alerts are likely to follow."""
    unsent = list(_unsent(recipient).select_related("printer"))
    if not unsent:
        return []
    moments = [each.ended_at or each.raised_at or now for each in unsent]
    if now - min(moments) >= _LONGEST_BATCHING:
        return unsent
    delay = timedelta(seconds=recipient.after)
    pending = recipient.alerts.filter(raised_at=None, ended_at=None, present_since__isnull=False)
    soon_raised = sum(delay - each.lasted(now) < _QUIET_PERIOD_FOR_MANY for each in pending)
    count = len({each.printer_id for each in unsent}) + soon_raised
    quiet_period = _QUIET_PERIOD_FOR_MANY if count >= _MANY_PRINTERS else _QUIET_PERIOD
    return unsent if now - max(moments) >= quiet_period else []


def _mark_sent(alerts: list[Alert]) -> None:
    for alert in alerts:
        alert.is_raise_sent = True
        alert.is_end_sent = bool(alert.ended_at)
    Alert.objects.bulk_update(alerts, ["is_raise_sent", "is_end_sent"], batch_size=200)


def _low_for_digest(recipient: AlertRecipient, now: datetime) -> list[Printer]:
    """Return the printers for today's list of low supplies, or none if no list is due."""
    local = timezone.localtime(now)
    if (
        not recipient.wants_digest
        or local.time() < _DIGEST_AT
        or recipient.digest_on == local.date()
    ):
        return []
    printers = Printer.objects.filter(status__is_low=True, muted=False).select_related("status")
    low = [
        each
        for each in printers.defer("status__encoded_capabilities")
        if faults.is_in_location(each.location, recipient.location)
    ]
    if not low:
        _mark_digest_done(recipient, now)
    return low


def _mark_digest_done(recipient: AlertRecipient, now: datetime) -> None:
    AlertRecipient.objects.filter(pk=recipient.pk).update(digest_on=timezone.localdate(now))


def _record_outcome(recipient_id: int, error: BaseException | None) -> None:
    """Record that a message was delivered, or else the cause and the time of the next try."""
    row = AlertRecipient.objects.filter(pk=recipient_id)
    now = timezone.now()
    outcome: dict[str, Any] = {"sent_at": now, "error": "", "failures": 0, "retry_at": None}
    if error and (recipient := row.first()):
        if isinstance(error, DeliveryError):
            cause = str(error)
        else:  # Only the type is named, because the error's text may quote the secret URL.
            cause = f"Sending failed unexpectedly ({type(error).__name__}). Check the URL."
        wait = min(_FIRST_RETRY * 2 ** min(recipient.failures, 10), _LONGEST_RETRY)
        outcome = {"error": cause, "failures": recipient.failures + 1, "retry_at": now + wait}
        logger.warning("A message to %r was not delivered. %s", str(recipient), cause)
    row.update(**outcome)


def send_test(recipient: AlertRecipient) -> None:
    """Send a test message now, or raise DeliveryError."""
    try:
        send(recipient.url, messages.test_message(recipient.location))
    except DeliveryError as error:
        _record_outcome(recipient.pk, error)
        raise
    _record_outcome(recipient.pk, None)
