"""Locks each device for one sender, so that the device gets one job at a time from all servers."""

from datetime import datetime, timedelta
from uuid import UUID

from django.db import connection, transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from printers.models import OutputDevice, Printer, Sender

HEARTBEAT_SECONDS = 2
_HEARTBEATS_MISSED = 5
_MAY_SEND = """
    SELECT 1 FROM printers_outputdevice AS device, printers_printer AS printer
    WHERE device.key = %s AND device.sender_id = %s
    AND printer.id = %s AND printer.device_uri = %s AND NOT printer.holds_jobs
"""


@transaction.atomic
def claim(device_key: str, sender_id: UUID) -> OutputDevice | None:
    """Lock the device for this sender and return it. Return None if another sender has it."""
    Sender.objects.get_or_create(pk=sender_id, defaults={"seen_at": timezone.now()})
    device, _ = OutputDevice.objects.get_or_create(key=device_key)
    available = OutputDevice.objects.filter(Q(sender=None) | Q(sender=sender_id), key=device_key)
    return device if available.update(sender=sender_id) else None


def held(device_key: str, sender_id: UUID) -> QuerySet[OutputDevice]:
    """Return a query that finds the device only while this sender has it.

    A sender loses its devices when another sender takes it for dead.
    """
    return OutputDevice.objects.filter(key=device_key, sender=sender_id)


def may_send(device_key: str, sender_id: UUID, printer: Printer) -> bool:
    """Return whether this sender may begin a job of this printer.

    The sender must still have the device, and the printer must have the same device address and not
    be holding jobs. This is raw SQL because it runs for each job, and building the query with the
    ORM takes a quarter of a sender's time.
    """
    sender = str(sender_id) if connection.features.has_native_uuid_field else sender_id.hex
    with connection.cursor() as cursor:
        cursor.execute(_MAY_SEND, [device_key, sender, printer.pk, printer.device_uri])
        return cursor.fetchone() is not None


def release(device_key: str, sender_id: UUID, took_job_at: datetime | None) -> None:
    held(device_key, sender_id).update(
        sender=None, took_job_at=took_job_at, condition="", problem=""
    )


def held_by_others(sender_id: UUID) -> set[str]:
    others = OutputDevice.objects.filter(sender__isnull=False).exclude(sender=sender_id)
    return set(others.values_list("key", flat=True))


def unregister(sender_id: UUID) -> None:
    """Delete the sender's row, which frees all of its devices."""
    Sender.objects.filter(pk=sender_id).delete()


def is_any_sender_alive() -> bool:
    return Sender.objects.filter(seen_at__gt=timezone.now() - timedelta(minutes=1)).exists()


class Heartbeat:
    """Shows that one sender is alive, and frees the devices of senders that have died.

    Another sender counts as dead once its heartbeat count has not changed during several of this
    sender's heartbeats. While the database is locked or down, this sender's heartbeats fail too, so
    an outage makes no sender look dead.
    """

    def __init__(self, sender_id: UUID) -> None:
        self._sender_id = sender_id
        # For each other sender and its heartbeat count, how often that count was seen unchanged.
        self._missed: dict[tuple[UUID, int], int] = {}

    @transaction.atomic
    def beat(self) -> None:
        own = Sender.objects.filter(pk=self._sender_id)
        own.update(heartbeats=F("heartbeats") + 1, seen_at=timezone.now())
        others = Sender.objects.exclude(pk=self._sender_id).values_list("pk", "heartbeats")
        self._missed = {seen: self._missed.get(seen, -1) + 1 for seen in others}
        for (other, heartbeats), missed in self._missed.items():
            if missed >= _HEARTBEATS_MISSED:
                Sender.objects.filter(pk=other, heartbeats=heartbeats).delete()
