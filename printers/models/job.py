from datetime import timedelta
from functools import cached_property
from typing import Self

from django.db import models
from django.db.models import Case, OuterRef, Q, Subquery, When

from printers.models.output_device import OutputDevice
from printers.models.printer import Printer
from printers.models.usage import CountedBy
from printers.protocol.ipp.codes import JobState


class _Stage(models.TextChoices):
    """Where a job is on its way to paper. `printers.jobs.states` has the moves between stages."""

    INCOMING = "incoming", "Arriving"
    WAITING = "waiting", "Waiting"
    SENDING = "sending", "Being sent"
    AT_DEVICE = "at_device", "At the printer"
    CANCELING = "canceling", "Being cancelled"
    PRINTED = "printed", "Printed"
    IN_DOUBT = "in_doubt", "May not have printed"
    FAILED = "failed", "Failed"
    CANCELED = "canceled", "Cancelled"


_STARTED = (_Stage.SENDING, _Stage.AT_DEVICE, _Stage.CANCELING)
_UNFINISHED = (_Stage.INCOMING, _Stage.WAITING, *_STARTED)
_IPP_STATES: dict[str, JobState] = {
    _Stage.INCOMING: JobState.PENDING,
    _Stage.WAITING: JobState.PENDING,
    _Stage.SENDING: JobState.PROCESSING,
    _Stage.AT_DEVICE: JobState.PROCESSING,
    _Stage.CANCELING: JobState.PROCESSING,
    _Stage.PRINTED: JobState.COMPLETED,
    _Stage.FAILED: JobState.ABORTED,
    _Stage.IN_DOUBT: JobState.ABORTED,
    _Stage.CANCELED: JobState.CANCELED,
}


class _Urgency(models.IntegerChoices):
    """How much attention a job needs. Lists of jobs are sorted by this."""

    UNFINISHED = 0
    NEEDS_DECISION = 1  # The job failed or may not have printed, and can be reprinted.
    SETTLED = 2


class JobQuerySet(models.QuerySet["Job"]):
    def unfinished(self) -> Self:
        return self.filter(urgency=_Urgency.UNFINISHED)

    def needing_decision(self) -> Self:
        """Return the jobs that failed or may not have printed, and that staff can still reprint."""
        return self.filter(urgency=_Urgency.NEEDS_DECISION)

    def settled(self) -> Self:
        """Return the jobs that have ended, and whose documents are deleted."""
        return self.filter(urgency=_Urgency.SETTLED)

    def unsettled(self) -> Self:
        """Return the jobs that take up room in the queue."""
        return self.filter(urgency__lt=_Urgency.SETTLED)

    def for_display(self) -> Self:
        """Put unfinished jobs first, and load all that `outcome` and `details` need."""
        device = OutputDevice.objects.filter(key=OuterRef("device"))
        return (
            self.select_related("printer")
            .defer("ticket", "document_key")
            .annotate(
                device_condition=Subquery(device.values("condition")),
                device_problem=Subquery(device.values("problem")),
            )
            .order_by("urgency", "-pk")
        )


class Job(models.Model):
    """A print job, from its first request to its end. Only `printers.jobs.store` writes one."""

    Stage = _Stage
    STARTED = _STARTED
    UNFINISHED = _UNFINISHED
    # Each printer's history keeps at most this many finished jobs, for at most this long.
    KEPT = 500
    KEPT_FOR = timedelta(days=7)
    # What `problem` holds while a sender converts a waiting job. It is stored, and compared later.
    BEING_PREPARED = "Being prepared for the printer"
    # What `problem` holds if the job had no content. This too is stored, and compared later.
    WAS_EMPTY = "The document was empty, so nothing was sent to the device."

    id = models.AutoField("job", primary_key=True)  # IPP's job-id has 32 bits.
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    name = models.CharField("title", max_length=255)  # Empty unless titles are to be kept.
    user = models.CharField(max_length=255)
    address = models.CharField("PC", max_length=64, blank=True)
    # The address that limits count the job against: the PC's, or that of an unlisted proxy.
    source = models.CharField(max_length=64, blank=True)
    size = models.PositiveBigIntegerField(default=0)
    is_test_page = models.BooleanField(default=False)
    # The ID of the printer's driver when the job arrived.
    made_by = models.BigIntegerField(null=True)
    # The key of the device address that the job was accepted for, or that staff moved it to, and
    # the media types that this device was known to print, separated by spaces.
    made_for = models.TextField(blank=True)
    device_formats = models.TextField(blank=True)
    # The document's media type, if the client has no driver. Empty for a job that passes untouched.
    format = models.CharField(max_length=20, blank=True)
    # The paper, sides and similar options that the client asked for.
    options = models.BinaryField(default=b"")
    # Why the document cannot be printed, as an IPP job-state-reasons keyword. If this is set,
    # `problem` is also shown to the person who printed the job.
    document_fault = models.CharField(max_length=30, blank=True)

    stage = models.CharField("state", max_length=10, choices=_Stage)
    problem = models.TextField(blank=True)  # Shown only to staff, as it may name addresses.
    urgency = models.GeneratedField(
        expression=Case(
            When(stage__in=[stage.value for stage in _UNFINISHED], then=_Urgency.UNFINISHED.value),
            When(~Q(document=""), then=_Urgency.NEEDS_DECISION.value),
            default=_Urgency.SETTLED.value,
        ),
        output_field=models.SmallIntegerField(),
        db_persist=True,
    )
    # The job was cancelled when the device may already have received all of it.
    may_still_print = models.BooleanField(default=False)
    # The ID of the new job, if staff have reprinted this one.
    reprinted_as = models.IntegerField(null=True)
    # The client was told to send the job again. Clients are not shown such a job, because CUPS
    # would drop its own copy on seeing this one aborted.
    is_deferred = models.BooleanField(default=False)

    # These three fields are erased once the job has printed or is cancelled.
    document = models.CharField(max_length=32, blank=True)  # The document's name in storage.
    document_key = models.BinaryField(default=b"")
    ticket = models.BinaryField(default=b"")  # The title and the IPP options, encrypted.

    device = models.TextField(blank=True)  # The key of the job's `OutputDevice`.
    device_job = models.IntegerField(null=True)  # An IPP device's own job ID.
    # What tells the job from a later one to which the device gives the same ID.
    device_job_identity = models.JSONField(null=True)
    is_held = models.BooleanField(default=False)  # The job waits to be released at its device.
    turn = models.BigIntegerField(
        default=0
    )  # Jobs are sent in this order, whatever the clock says.
    attempts = models.PositiveSmallIntegerField(default=0)  # How many sends were interrupted.

    # While a job is open, its client may send more documents. Each further document becomes a job
    # whose `part_of` is the ID of the first job.
    is_open = models.BooleanField(default=False)
    part_of = models.IntegerField(null=True)
    # The ID of the printer that the client sent the job to, if staff have moved the job since. The
    # client still asks that printer about the job.
    moved_from = models.BigIntegerField(null=True)
    # The ID of the printer that the job is to go to, once its sender has taken it back.
    moving_to = models.BigIntegerField(null=True)
    # The job ID that the client knows, for a job from before data format 7. Until then, clients
    # were given an IPP device's own job ID.
    old_number = models.IntegerField(null=True)

    # What `printers.usage` needs. Pages include copies, and are null while they are unknown.
    pages = models.PositiveIntegerField(null=True)
    color_pages = models.PositiveIntegerField(null=True)
    counted_by = models.CharField(max_length=10, choices=CountedBy, blank=True)
    is_being_counted = models.BooleanField(default=False)
    is_usage_due = models.BooleanField(default=False)  # The usage row is missing or out of date.

    created_at = models.DateTimeField(auto_now_add=True)
    queued_at = models.DateTimeField(null=True)  # When the document had arrived, or was moved.
    started_at = models.DateTimeField(null=True)
    seen_at = models.DateTimeField(auto_now_add=True, db_index=True)  # When the job last changed.

    printer_revision: int  # Only on the jobs that a sender reads.

    objects = JobQuerySet.as_manager()

    class Meta:
        default_permissions = ["view", "change"]
        indexes = [
            models.Index(fields=["stage", "device", "turn", "id"], name="job_turns"),
            models.Index(fields=["turn"], name="job_last_turn"),
            models.Index(fields=["stage", "device", "printer", "id"], name="job_queues"),
            models.Index(fields=["urgency", "-id"], name="job_list"),
            models.Index(fields=["seen_at"], condition=Q(is_open=True), name="open_jobs"),
            models.Index(fields=["id"], condition=Q(is_usage_due=True), name="jobs_due_for_usage"),
            # These fields are null for most jobs, so most writes need not touch their indexes.
            *(
                models.Index(
                    fields=[name], condition=Q((f"{name}__isnull", False)), name=f"job_{name}"
                )
                for name in ("part_of", "moved_from", "old_number")
            ),
        ]

    def __str__(self) -> str:
        return f"Job {self.pk}"

    @property
    def state(self) -> JobState:
        """Return the stage as IPP clients know it, which is coarser."""
        is_held = self.is_held and self.stage == _Stage.AT_DEVICE
        return JobState.HELD if is_held else _IPP_STATES[self.stage]

    @property
    def outcome(self) -> str:
        """Return what has become of the job, or why it waits, in words for any employee."""
        if self.is_deferred:
            return "Not accepted: the PC will send it again"
        if self.stage == _Stage.CANCELED and self.may_still_print:
            return "Cancelled, but it may still print"
        if self.stage == _Stage.PRINTED and self.problem == self.WAS_EMPTY:
            return "Nothing to print"
        label = _Stage(self.stage).label
        if self.reprinted_as:
            return f"{label}; reprinted as job {self.reprinted_as}"
        if self.stage == _Stage.FAILED and self.document_fault:
            return f"{label}: {self.problem.removesuffix('.')}"
        if self.moving_to:
            return "Being moved to another printer"
        if self.state == JobState.HELD:
            return f"{label}: held until it is released there"
        if self.stage == _Stage.WAITING and self.printer.holds_jobs:
            return "Waiting: IT staff are holding this printer's jobs"
        if (
            self.stage in (_Stage.WAITING, _Stage.SENDING, _Stage.AT_DEVICE)
            and self.device_condition
        ):
            return f"{label}: {OutputDevice.Condition(self.device_condition).label}"
        if self.stage != _Stage.WAITING:
            return label
        if self.problem == self.BEING_PREPARED:
            return self.BEING_PREPARED
        return "Waiting for its turn"

    @property
    def details(self) -> str:
        """Return the cause behind `outcome`, for staff."""
        is_due = self.stage == _Stage.WAITING and not self.printer.holds_jobs
        is_fault_in_outcome = self.document_fault and not self.reprinted_as
        if is_due and self.device_problem:
            cause = self.device_problem
        elif is_fault_in_outcome or self.problem == self.BEING_PREPARED:
            cause = ""
        else:
            cause = self.problem
        part = f"This is an additional document of job {self.part_of}." if self.part_of else ""
        return f"{cause} {part}".strip()

    @property
    def may_be_unprinted(self) -> bool:
        """Return whether the job is unfinished, so that it can be cancelled."""
        return self.stage in _UNFINISHED

    @property
    def needs_decision(self) -> bool:
        """Return whether the job failed or may not have printed, and staff can still reprint it."""
        return not self.may_be_unprinted and bool(self.document)

    # `for_display` sets these two properties for a whole list in one query.
    @cached_property
    def device_condition(self) -> str | None:
        return self._device_field("condition")

    @cached_property
    def device_problem(self) -> str | None:
        return self._device_field("problem")

    def _device_field(self, field: str) -> str | None:
        return OutputDevice.objects.filter(key=self.device).values_list(field, flat=True).first()
