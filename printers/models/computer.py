"""What PCs have reported about themselves. The server cannot verify any of it."""

from collections.abc import Iterable
from datetime import timedelta

from django.db import models, transaction

from printers.models.agent_key import AgentKey
from printers.models.printer import Printer
from printers.protocol.windows.targets import Pc, PcUser


class Computer(models.Model):
    """A PC whose agent has checked in, as of its last check-in."""

    KEPT = 50_000  # The most computers that are stored.
    KEPT_FOR = timedelta(days=90)  # Counted from a computer's last check-in.
    GENERATION = 4  # The current agent's. It must equal CheckIn.Generation in agent/Data.cs.
    OUTDATED = "outdated"  # The `report_digest` that `await_check_in` sets.

    name_key = models.TextField(unique=True)  # "name.domain", case-folded.
    name = models.CharField(max_length=63)
    domain = models.CharField(max_length=255, blank=True)
    address = models.CharField("IP address", max_length=64, blank=True)
    dn = models.TextField("distinguished name", blank=True)
    architecture = models.CharField("processor", max_length=10, blank=True)
    agent_version = models.CharField(max_length=32, blank=True)
    agent_generation = models.PositiveSmallIntegerField(default=1)
    check_result = models.JSONField(default=dict)  # What check.ps1 found when it last ran.
    key = models.ForeignKey(AgentKey, models.SET_NULL, null=True, related_name="computers")
    # The newer key that the answer to the last check-in carried.
    next_key = models.ForeignKey(AgentKey, models.SET_NULL, null=True, related_name="+")
    is_protected = models.BooleanField("protected print mode", default=False)
    groups = models.JSONField(default=list)  # The groups of the PC and of its users.
    # Indexes into `groups`: {"own": [...], "users": [[SID, [...]], ...]}. The key "is_cut" says
    # whether there were more groups than are stored.
    memberships = models.JSONField(default=dict)
    entra_device_id = models.CharField("Entra device ID", max_length=36, blank=True)
    is_entra_only = models.BooleanField("joined only to Entra ID", default=False)
    errors = models.JSONField(default=list)  # The errors that concern no single printer.
    has_errors = models.BooleanField(default=False)
    # A hash of the last report. If the next one is the same, only `seen_at` is written.
    report_digest = models.CharField(max_length=64)
    seen_at = models.DateTimeField("last check-in", db_index=True)

    class Meta:
        ordering = ["name_key"]
        default_permissions = ["view", "delete"]

    def __str__(self) -> str:
        return self.name

    @classmethod
    @transaction.atomic(savepoint=False)
    def await_check_in(cls, *conditions: models.Q) -> None:
        """Mark the matching PCs as out of date until they check in, as their printers changed."""
        found = cls.objects.filter(*conditions).exclude(report_digest=cls.OUTDATED)
        # Lock the rows in the same order as `agent.reports` does, to avoid a deadlock with it.
        if list(found.select_for_update().values_list("pk")):
            found.update(report_digest=cls.OUTDATED)

    def as_pc(self) -> Pc:
        """Return the PC as it last described itself. Older reports name no users."""

        def groups_at(indexes: Iterable[int]) -> tuple[str, ...]:
            return tuple(self.groups[at] for at in indexes)

        own = groups_at(self.memberships.get("own", range(len(self.groups))))
        users = tuple(
            PcUser(sid, groups_at(indexes)) for sid, indexes in self.memberships.get("users", [])
        )
        return Pc(self.name, self.address, self.dn, own, self.entra_device_id, users)

    @property
    def has_old_agent(self) -> bool:
        return self.agent_generation < self.GENERATION


class ClassReason(models.TextChoices):
    """Why a PC gets the IPP class driver. Each label follows the word "because"."""

    DRIVERLESS = "driverless", "the printer has no vendor's driver"
    PROCESSOR = "processor", "the vendor's driver does not support this PC's processor"
    PROTECTED = "protected", "this PC is in protected print mode"


class Installation(models.Model):
    """A printer that a PC has, or is to get."""

    computer = models.ForeignKey(Computer, models.CASCADE, related_name="installations")
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="installations")
    is_offer = models.BooleanField(default=False)
    is_done = models.BooleanField(default=False)
    build = models.CharField(max_length=64, blank=True)  # The SHA-256 of its driver's build.
    # The model that the PC has, which is the printer's former one until the PC has changed it.
    driver_name = models.TextField(blank=True)
    driver_version = models.CharField(max_length=64, blank=True)
    error = models.TextField(blank=True)
    defaults_by = models.CharField(
        max_length=5,
        blank=True,
        choices=[("pc", "Set for the whole PC"), ("users", "Set for each user, at logon")],
    )
    note = models.TextField(blank=True)
    # Why the PC has Windows' own IPP class driver. It is empty if the PC has the vendor's driver.
    class_reason = models.CharField(max_length=10, blank=True, choices=ClassReason)

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"{self.printer} on {self.computer}"

    @property
    def state(self) -> str:
        """Return the state as the API gives it."""
        if self.error:
            return "Failed"
        if self.is_done:
            return "Offered" if self.is_offer else "Installed"
        return "Waiting"

    @property
    def state_label(self) -> str:
        """Return the state as pages show it."""
        return "Optional: driver installed" if self.state == "Offered" else self.state
