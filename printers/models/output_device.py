from uuid import uuid4

from django.db import models


class Sender(models.Model):
    """A process that sends jobs to devices. Deleting the row frees the devices that it claimed."""

    id = models.UUIDField(primary_key=True, default=uuid4)
    # Other senders watch this count rise to see that this sender is alive, so no two machines need
    # to agree on the time.
    heartbeats = models.BigIntegerField(default=0)
    seen_at = models.DateTimeField()

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"Sender {self.pk}"


class OutputDevice(models.Model):
    """A device that takes one job at a time. Several printers may share it."""

    class Condition(models.TextChoices):
        """Why the device is not printing its jobs. A label follows a stage: "Waiting: ..."."""

        BUSY = "busy", "the printer is busy"
        OFF = "off", "the printer is off or not answering"
        STOPPED = "stopped", "the printer has stopped, and may be jammed or out of paper"
        ERROR = "error", "IT staff must correct a fault"
        UNSURE = "unsure", "the printer has not confirmed a job yet"
        SILENT = "silent", "the printer does not react, and may need to be restarted"
        STRANGER = "stranger", "IT staff must confirm that the printer has been replaced"

    key = models.TextField(primary_key=True)  # See `DeviceUri.output_key`.
    # The sender that has claimed the device. Only that sender may send it jobs.
    sender = models.ForeignKey(Sender, models.SET_NULL, null=True, related_name="+")
    condition = models.CharField(max_length=10, choices=Condition, blank=True)
    problem = models.TextField(blank=True)  # The condition in detail, for staff.
    took_job_at = models.DateTimeField(null=True)
    # A job went into doubt here, and the device gets no other until it has shown life.
    is_silent = models.BooleanField(default=False)

    # Only `printers.devices.recognizing` writes these three.
    identity = models.JSONField(default=dict)  # The serial number and UUID of the known device.
    stranger = models.JSONField(default=dict)  # Those of another device that has this address now.
    place = models.TextField(blank=True, db_index=True)  # The key with the host's IP address.

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.key
