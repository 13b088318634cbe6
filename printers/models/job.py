from datetime import timedelta

from django.db import models
from django.utils import timezone

from printers.models.printer import Printer
from printers.protocol.ipp_codes import JobState


class Job(models.Model):
    """A job on its way to a device, and whose it is. Completed means that the device took it."""

    ACTIVE = (JobState.PENDING, JobState.PROCESSING)
    KEPT, KEPT_FOR = 500, timedelta(days=7)  # For each printer.

    id = models.AutoField(primary_key=True)  # IPP's job-id has 32 bits.
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    name = models.CharField(max_length=255)  # Empty unless titles are to be kept.
    user = models.CharField(max_length=255)
    address = models.CharField(max_length=64, blank=True)
    size = models.PositiveBigIntegerField(default=0)
    state = models.PositiveSmallIntegerField(choices=[(s.value, s.name.lower()) for s in JobState])
    problem = models.TextField(blank=True)
    # Its client will send it anew, and CUPS would drop its job on seeing this one aborted.
    is_deferred = models.BooleanField(default=False)
    # An IPP device numbers its jobs itself, across all the printers that lead to it.
    device = models.TextField(blank=True)
    device_job = models.IntegerField(null=True, db_index=True)
    created_at = models.DateTimeField(auto_now_add=True)
    started_at = models.DateTimeField(null=True)
    # Renewed while bytes flow, which tells a long job from one whose process has died.
    seen_at = models.DateTimeField(auto_now_add=True, db_index=True)

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"Job {self.pk}"

    @property
    def outcome(self) -> str:
        if self.is_deferred:
            return "Put off; the PC tries again"
        words = {
            JobState.PENDING: "Waiting for the PC",
            JobState.PROCESSING: "Being sent",
            JobState.CANCELED: "Canceled",
            JobState.ABORTED: "Failed",
            JobState.COMPLETED: "Taken by the device",
        }
        return words[JobState(self.state)]

    @property
    def may_be_unprinted(self) -> bool:
        """An IPP device may hold a job in its own queue for a long time."""
        is_recent = timezone.now() - self.seen_at < timedelta(days=1)
        is_queued = self.device_job is not None and self.state == JobState.COMPLETED and is_recent
        return self.state in self.ACTIVE or is_queued


class SocketJob(Job):
    """Job, under its name in the first release."""

    class Meta:
        proxy = True
        default_permissions = []
