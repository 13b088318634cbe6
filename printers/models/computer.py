"""What PCs have reported of themselves. None of it is proven."""

from collections.abc import Iterable
from datetime import timedelta

from django.db import models, transaction

from printers.models.agent_key import AgentKey
from printers.models.printer import Printer
from printers.protocol.targets import Pc, PcUser


class Computer(models.Model):
    KEPT, KEPT_FOR = 50_000, timedelta(days=90)
    GENERATION = 3  # Of the agent that this server hands out: see agent/Data.cs.
    OUTDATED = "outdated"  # Stands in `report_digest` until the PC's next report replaces it.

    name_key = models.TextField(unique=True)  # With the domain.
    name = models.CharField(max_length=63)
    domain = models.CharField(max_length=255, blank=True)
    address = models.CharField(max_length=64, blank=True)
    dn = models.TextField("distinguished name", blank=True)
    architecture = models.CharField(max_length=10, blank=True)
    agent_version = models.CharField(max_length=32, blank=True)
    agent_generation = models.PositiveSmallIntegerField(default=1)
    check_result = models.JSONField(default=dict)  # What check.ps1 found when it last ran.
    key = models.ForeignKey(AgentKey, models.SET_NULL, null=True, related_name="computers")
    groups = models.JSONField(default=list)  # Its own and its users'.
    # Which of those are its own, and which each user's, by their places in that list.
    memberships = models.JSONField(default=dict)
    entra_device_id = models.CharField("Entra device ID", max_length=36, blank=True)
    is_entra_only = models.BooleanField("joined to Entra ID alone", default=False)
    errors = models.JSONField(default=list)  # Those that belong to no printer.
    has_errors = models.BooleanField(default=False)
    report_digest = models.CharField(max_length=64)  # The same report again writes only the time.
    seen_at = models.DateTimeField("last contact", db_index=True)

    class Meta:
        ordering = ["name_key"]
        default_permissions = ["view", "delete"]

    def __str__(self) -> str:
        return self.name

    @classmethod
    @transaction.atomic(savepoint=False)
    def await_check_in(cls, *conditions: models.Q) -> None:
        """Note that the PCs that meet the conditions get something else than they last heard."""
        found = cls.objects.filter(*conditions).exclude(report_digest=cls.OUTDATED)
        # Locked in the order in which reports are written, or the two could deadlock.
        if list(found.select_for_update().values_list("pk")):
            found.update(report_digest=cls.OUTDATED)

    def as_pc(self) -> Pc:
        """Return the PC as it last described itself. Older reports name no users."""

        def named(places: Iterable[int]) -> tuple[str, ...]:
            return tuple(self.groups[at] for at in places)

        own = named(self.memberships.get("own", range(len(self.groups))))
        users = tuple(
            PcUser(sid, named(places)) for sid, places in self.memberships.get("users", [])
        )
        return Pc(self.name, self.address, self.dn, own, self.entra_device_id, users)

    @property
    def has_old_agent(self) -> bool:
        return self.agent_generation < self.GENERATION


class ClassReason(models.TextChoices):
    DRIVERLESS = "driverless", "the printer has no vendor's driver"
    PROCESSOR = "processor", "the vendor's driver does not serve this processor"
    PROTECTED = "protected", "this PC is in protected print mode"


class Installation(models.Model):
    """A printer that a PC has, or is to get."""

    computer = models.ForeignKey(Computer, models.CASCADE, related_name="installations")
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="installations")
    is_offer = models.BooleanField(default=False)
    is_done = models.BooleanField(default=False)
    build = models.CharField(max_length=64, blank=True)  # The SHA-256 of its driver's build.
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
        if self.is_done:
            return "Offered" if self.is_offer else "Installed"
        return "Failed" if self.error else "Waiting"
