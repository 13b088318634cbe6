from collections.abc import Iterable
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

from django.db import models
from django.db.models import Case, OuterRef, Q, Subquery, When

from printers.models.output_device import OutputDevice
from printers.models.printer import Printer
from printers.models.usage import CountedBy
from printers.protocol.ipp_codes import JobState


class _Stage(models.TextChoices):
    INCOMING = "incoming", "Arriving"
    WAITING = "waiting", "Waiting"
    SENDING = "sending", "Being sent"
    AT_DEVICE = "at_device", "At the printer"
    CANCELING = "canceling", "Being canceled"
    PRINTED = "printed", "Printed"
    IN_DOUBT = "in_doubt", "May not have printed"
    FAILED = "failed", "Failed"
    CANCELED = "canceled", "Canceled"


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
    UNFINISHED = 0
    NEEDS_DECISION = 1  # It has not surely printed, and its document is still kept.
    SETTLED = 2


def _stage_for(state: int) -> str:
    """Return the stage of a job that a program has given only an IPP state."""
    return next(stage for stage, each in _IPP_STATES.items() if each == state)


class JobQuerySet(models.QuerySet["Job"]):
    def unfinished(self) -> Self:
        return self.filter(urgency=_Urgency.UNFINISHED)

    def needing_decision(self) -> Self:
        """Return the jobs that have not surely printed, and that staff can still reprint."""
        return self.filter(urgency=_Urgency.NEEDS_DECISION)

    def settled(self) -> Self:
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

    def update(self, **fields: Any) -> int:
        """Keep `stage` and `state` in step, whichever of the two is given."""
        if "stage" in fields:
            fields["state"] = _IPP_STATES[fields["stage"]]
        elif isinstance(fields.get("state"), int):
            fields["stage"] = _stage_for(fields["state"])
        return super().update(**fields)

    def bulk_create(self, objs: Iterable[Any], *args: Any, **kwargs: Any) -> list[Any]:
        jobs = list(objs)
        for job in jobs:
            job.align_stage_and_state()
        return super().bulk_create(jobs, *args, **kwargs)


class Job(models.Model):
    """A print job, from its first request to its end. Only `printers.jobs` changes one."""

    Stage = _Stage
    STARTED, UNFINISHED = _STARTED, _UNFINISHED
    ACTIVE = (JobState.PENDING, JobState.PROCESSING)  # The IPP states of the unfinished stages.
    KEPT, KEPT_FOR = 500, timedelta(days=7)  # The history of finished jobs, for each printer.

    id = models.AutoField("job", primary_key=True)  # IPP's job-id has 32 bits.
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    name = models.CharField("title", max_length=255)  # Empty unless titles are to be kept.
    user = models.CharField(max_length=255)
    address = models.CharField("PC", max_length=64, blank=True)
    size = models.PositiveBigIntegerField(default=0)
    is_test_page = models.BooleanField(default=False)
    made_by = models.BigIntegerField(null=True)  # The key of its printer's driver at the time.
    # The format of a job from a client without a driver. Any other job passes untouched.
    format = models.CharField(max_length=20, blank=True)
    options = models.BinaryField(default=b"")  # Paper, sides and the like, as its client asked.
    # Why its document cannot be printed, as an IPP reason. `problem` is then for its sender too.
    document_fault = models.CharField(max_length=30, blank=True)

    stage = models.CharField("state", max_length=10, choices=_Stage)
    # The stage as IPP clients know it, which is coarser.
    state = models.PositiveSmallIntegerField(choices=[(s.value, s.name.lower()) for s in JobState])
    problem = models.TextField(blank=True)  # For staff, as it may name addresses.
    urgency = models.GeneratedField(
        expression=Case(
            When(stage__in=[stage.value for stage in _UNFINISHED], then=_Urgency.UNFINISHED.value),
            When(~Q(document=""), then=_Urgency.NEEDS_DECISION.value),
            default=_Urgency.SETTLED.value,
        ),
        output_field=models.SmallIntegerField(),
        db_persist=True,
    )
    # It was canceled when its device may already have had all of it.
    may_still_print = models.BooleanField(default=False)
    reprinted_as = models.IntegerField(null=True)
    # Its client was told to send it anew, and CUPS would drop its job on seeing this one aborted.
    is_deferred = models.BooleanField(default=False)

    # These three are erased once the job has printed or is canceled.
    document = models.CharField(max_length=32, blank=True)  # Its name in storage.
    document_key = models.BinaryField(default=b"")
    ticket = models.BinaryField(default=b"")  # The title and the IPP options, encrypted.

    device = models.TextField(blank=True)  # The key of its `OutputDevice`.
    device_job = models.IntegerField(null=True, db_index=True)  # An IPP device's own number for it.
    attempts = models.PositiveSmallIntegerField(default=0)  # The sends that broke off.

    # Its client may send more documents. Each further one becomes a job that names this one.
    is_open = models.BooleanField(default=False)
    part_of = models.IntegerField(null=True)
    # After staff have moved a job, its client still asks for it at the printer with this key.
    moved_from = models.BigIntegerField(null=True)
    # Before format 7, a client knew an IPP device's job by the device's number.
    old_number = models.IntegerField(null=True)

    # What `printers.usage` needs. Pages include copies, and are null while they are unknown.
    pages = models.PositiveIntegerField(null=True)
    color_pages = models.PositiveIntegerField(null=True)
    counted_by = models.CharField(max_length=10, choices=CountedBy, blank=True)
    is_being_counted = models.BooleanField(default=False)
    is_usage_due = models.BooleanField(default=False)  # Its usage row is missing or out of date.

    created_at = models.DateTimeField(auto_now_add=True)
    queued_at = models.DateTimeField(null=True)  # When its document was whole.
    started_at = models.DateTimeField(null=True)
    seen_at = models.DateTimeField(auto_now_add=True, db_index=True)  # When it last changed.

    objects = JobQuerySet.as_manager()

    class Meta:
        default_permissions = ["view", "change"]
        indexes = [
            models.Index(fields=["stage", "device", "queued_at", "id"], name="job_turns"),
            models.Index(fields=["stage", "device", "printer", "id"], name="job_queues"),
            models.Index(fields=["urgency", "-id"], name="job_list"),
            models.Index(fields=["seen_at"], condition=Q(is_open=True), name="open_jobs"),
            models.Index(fields=["id"], condition=Q(is_usage_due=True), name="jobs_due_for_usage"),
            # Few jobs have these, so most writes need not touch their indexes.
            *(
                models.Index(
                    fields=[name], condition=Q((f"{name}__isnull", False)), name=f"job_{name}"
                )
                for name in ("part_of", "moved_from", "old_number")
            ),
        ]

    def __str__(self) -> str:
        return f"Job {self.pk}"

    def save(self, *args: Any, **kwargs: Any) -> None:
        if "state" in (fields := kwargs.get("update_fields") or ()):
            kwargs["update_fields"] = {*fields, "stage"}
        super().save(*args, **kwargs)

    def align_stage_and_state(self) -> None:
        """Derive the stage from the IPP state, which is all that older programs and dumps set."""
        if not self.state:
            self.enter(self.stage)
        elif _IPP_STATES.get(self.stage) != self.state:
            self.stage = _stage_for(self.state)

    def enter(self, stage: str) -> None:
        """Set the stage and its IPP state on this object. Nothing is saved."""
        self.stage, self.state = stage, _IPP_STATES[stage]

    @property
    def outcome(self) -> str:
        """Say what has become of the job, or why it waits, in words for anyone."""
        if self.is_deferred:
            return "Not accepted: the PC tries again"
        if self.stage == _Stage.CANCELED and self.may_still_print:
            return "Canceled, but it may still print"
        label = _Stage(self.stage or _stage_for(self.state)).label
        if self.reprinted_as:
            return f"{label}; reprinted as job {self.reprinted_as}"
        if self.stage == _Stage.FAILED and self.document_fault:
            return f"{label}: {self.problem.removesuffix('.')}"
        if self.stage == _Stage.WAITING and self.printer.holds_jobs:
            return "Waiting: IT staff are holding this printer's jobs"
        if (
            self.stage in (_Stage.WAITING, _Stage.SENDING, _Stage.AT_DEVICE)
            and self.device_condition
        ):
            return f"{label}: {OutputDevice.Condition(self.device_condition).label}"
        return "Waiting for its turn" if self.stage == _Stage.WAITING else label

    @property
    def details(self) -> str:
        """Return the cause behind `outcome`, for staff."""
        is_due = self.stage == _Stage.WAITING and not self.printer.holds_jobs
        part = f"It is a further document of job {self.part_of}." if self.part_of else ""
        own = "" if self.document_fault and not self.reprinted_as else self.problem
        return f"{(is_due and self.device_problem) or own} {part}".strip()

    @property
    def may_be_unprinted(self) -> bool:
        """Return whether the job is unfinished, so that it can be canceled."""
        return self.state in self.ACTIVE

    @property
    def needs_decision(self) -> bool:
        """Return whether the job has not surely printed, and staff can still reprint it."""
        return not self.may_be_unprinted and bool(self.document)

    # `for_display` fills these two in for a whole list at once.
    @cached_property
    def device_condition(self) -> str | None:
        return self._of_device("condition")

    @cached_property
    def device_problem(self) -> str | None:
        return self._of_device("problem")

    def _of_device(self, field: str) -> str | None:
        return OutputDevice.objects.filter(key=self.device).values_list(field, flat=True).first()


class SocketJob(Job):
    """Job, under its name in the first release."""

    class Meta:
        proxy = True
        default_permissions = []
