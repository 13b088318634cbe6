"""Decides when each recipient gets a message, and notes what has been delivered."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from printers.alerts import _faults, _messages, _sending, _tracking
from printers.alerts._sending import DeliveryError
from printers.background import skipping_bad_row
from printers.models import Alert, AlertRecipient, Printer

logger = logging.getLogger(__name__)

LOOK_SECONDS = 3
_DIGEST_AT = time(8)
# News is gathered into one message until none has come for a while. When several printers fail
# together, the wait is longer than a round of polls, so that it takes in all that will fail.
_QUIET, _QUIET_FOR_MANY, _MANY = timedelta(seconds=8), timedelta(seconds=70), 3
_LONGEST_GATHERING = timedelta(minutes=4)
_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=15), timedelta(minutes=10)


class _Delivery(NamedTuple):
    sending: Future[None]
    note_success: Callable[[], object]


class Dispatcher:
    """Each message is sent from a thread, so a receiver that hangs holds up no other."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(16, "alerts")
        self._deliveries: dict[int, _Delivery] = {}

    def step(self) -> None:
        self._note_results()
        if not (recipients := list(AlertRecipient.objects.all())):
            return
        _tracking.track(recipients, now := timezone.now())
        _tracking.forget_ended(now)
        for recipient in recipients:
            if recipient.pk not in self._deliveries and (recipient.retry_at or now) <= now:
                with skipping_bad_row(recipient):
                    self._start_delivery(recipient, now)

    def _start_delivery(self, recipient: AlertRecipient, now: datetime) -> None:
        note: Callable[[], object]
        if news := _news(recipient, now):
            message, note = _messages.about(news), partial(_note_told, news)
        elif low := _low_for_digest(recipient, now):
            message, note = _messages.digest(low), partial(_note_digest, recipient, now)
        else:
            return
        sending = self._threads.submit(_sending.send, recipient.url, message)
        self._deliveries[recipient.pk] = _Delivery(sending, note)

    def _note_results(self) -> None:
        for key, (sending, note_success) in list(self._deliveries.items()):
            if sending.done():
                with transaction.atomic():
                    if not (error := sending.exception()):
                        note_success()
                    _note_outcome(key, error)
                del self._deliveries[key]  # Last, so that a failed write is made again.


def _untold(recipient: AlertRecipient) -> QuerySet[Alert]:
    is_untold = Q(is_raise_sent=False, printer__muted=False) | Q(
        ended_at__isnull=False, is_end_sent=False
    )
    return recipient.alerts.filter(is_untold, raised_at__isnull=False)


def _news(recipient: AlertRecipient, now: datetime) -> list[Alert]:
    """Return what the recipient has not been told, unless more of it is about to follow."""
    if not (untold := list(_untold(recipient).select_related("printer"))):
        return []
    moments = [each.ended_at or each.raised_at or now for each in untold]
    if now - min(moments) >= _LONGEST_GATHERING:
        return untold
    delay, count = timedelta(seconds=recipient.after), len({each.printer_id for each in untold})
    pending = recipient.alerts.filter(raised_at=None, ended_at=None, present_since__isnull=False)
    count += sum(delay - each.lasted(now) < _QUIET_FOR_MANY for each in pending)
    return untold if now - max(moments) >= (_QUIET_FOR_MANY if count >= _MANY else _QUIET) else []


def _note_told(alerts: list[Alert]) -> None:
    for alert in alerts:
        alert.is_raise_sent, alert.is_end_sent = True, bool(alert.ended_at)
    Alert.objects.bulk_update(alerts, ["is_raise_sent", "is_end_sent"], batch_size=200)


def _low_for_digest(recipient: AlertRecipient, now: datetime) -> list[Printer]:
    """Return the printers for today's digest, or none if no digest is due."""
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
        if _faults.is_in_location(each.location, recipient.location)
    ]
    if not low:
        _note_digest(recipient, now)
    return low


def _note_digest(recipient: AlertRecipient, now: datetime) -> None:
    AlertRecipient.objects.filter(pk=recipient.pk).update(digest_on=timezone.localdate(now))


def _note_outcome(recipient_id: int, error: BaseException | None) -> None:
    row, now = AlertRecipient.objects.filter(pk=recipient_id), timezone.now()
    outcome: dict[str, Any] = {"sent_at": now, "error": "", "failures": 0, "retry_at": None}
    if error and (recipient := row.first()):
        known = isinstance(error, DeliveryError)
        cause = str(error) if known else f"Sending failed with a {type(error).__name__}."
        wait = min(_FIRST_RETRY * 2 ** min(recipient.failures, 10), _LONGEST_RETRY)
        outcome = {"error": cause, "failures": recipient.failures + 1, "retry_at": now + wait}
        logger.warning("A message to %r was not delivered. %s", str(recipient), cause)
    row.update(**outcome)


def send_test(recipient: AlertRecipient) -> None:
    """Send a test message now, or raise DeliveryError."""
    try:
        _sending.send(recipient.url, _messages.test_message(recipient.location))
    except DeliveryError as error:
        _note_outcome(recipient.pk, error)
        raise
    _note_outcome(recipient.pk, None)
