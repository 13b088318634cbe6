import re
from typing import Any, Self

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import Exists, OuterRef
from django.utils import timezone

from printers.models.printer import Printer
from printers.models.printer_queryset import new_token
from printers.models.validation import as_validation_error
from printers.protocol.errors import FormatError
from printers.protocol.windows import targets
from printers.protocol.windows.targets import Kind


class EntraGroup(models.Model):
    """The members of a group in Entra ID, as Graph last listed them."""

    id = models.CharField(primary_key=True, max_length=36)
    name = models.CharField(max_length=256, blank=True)
    # One on each line, in lower case: users' object IDs and domain SIDs, and devices' device IDs.
    members = models.TextField(blank=True)
    member_count = models.PositiveIntegerField(default=0)
    revision = models.BigIntegerField(default=new_token)  # It changes when the members do.
    synced_at = models.DateTimeField(null=True)  # When all of the members were last read.
    due_at = models.DateTimeField(default=timezone.now)
    error = models.TextField(blank=True)

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.name or self.pk


def _flaw_in(kind: str, target: str) -> str:
    try:
        targets.tidied(Kind(kind), target)
    except FormatError as error:
        return str(error)
    return ""


class AssignmentQuerySet(models.QuerySet["Assignment"]):
    def update(self, **fields: Any) -> int:
        """Update the rows and their revisions, so that every web process's cache notices."""
        return super().update(**{"revision": new_token(), "changed_at": timezone.now()} | fields)

    def flawed(self) -> list["Assignment"]:
        """Return the assignments that have a `flaw`."""
        known = self.order_by().values_list("kind", "target").distinct()
        bad = [target for kind, target in known if _flaw_in(kind, target)]
        return [each for each in self.filter(target__in=bad).select_related("printer") if each.flaw]

    def shadowed(self) -> Self:
        """Return the defaults that never apply, as an older one for the same PCs always does."""
        older = self.model.objects.filter(
            printer__allowed_networks=OuterRef("printer__allowed_networks"),
            is_default=True,
            kind=OuterRef("kind"),
            target_key=OuterRef("target_key"),
            pk__lt=OuterRef("pk"),
        )
        return self.filter(Exists(older), is_default=True)


class Assignment(models.Model):
    """A rule that gives a printer to some PCs or users.

    It is not access control, because a PC reports its own name and groups.
    """

    KINDS = {
        Kind.EVERYONE.value: "Everyone",
        Kind.NETWORK.value: "Network",
        Kind.COMPUTER.value: "Computer",
        Kind.GROUP.value: "Group",
        Kind.OU.value: "Organizational unit",
        Kind.ENTRA.value: "Entra group",
    }

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="assignments")
    kind = models.CharField("assigned to", max_length=10, choices=KINDS)
    target = models.CharField(
        "name or network",
        max_length=500,
        blank=True,
        help_text=r"A network (10.1.0.0/16), a computer name (LAB-*), a group of computers or "
        r"users (CORP\Sales), an organizational unit with all below it "
        "(OU=Sales,DC=example,DC=org), or an Entra group's name. Leave it empty for everyone.",
    )
    # The name of an Entra group, whose `target` is its ID.
    target_name = models.CharField(max_length=256, blank=True, editable=False)
    # The SID of a group that was imported from Group Policy. PCs are matched by the SID, as the
    # group may have been renamed since.
    sid = models.CharField(max_length=200, blank=True, editable=False)
    # The target in a normal form, for comparing.
    target_key = models.TextField(editable=False)
    is_default = models.BooleanField(
        "default printer",
        default=False,
        help_text="It becomes each user's default printer. Users can choose another afterwards.",
    )
    is_offer = models.BooleanField(
        "optional",
        default=False,
        help_text="Install only the driver, so that users can add the printer from the portal.",
    )
    changed_at = models.DateTimeField(auto_now=True)
    revision = models.BigIntegerField(default=new_token, editable=False)

    objects = AssignmentQuerySet.as_manager()

    class Meta:
        ordering = ["pk"]
        constraints = [
            models.UniqueConstraint(fields=["printer", "kind", "target_key"], name="one_assignment")
        ]

    def __str__(self) -> str:
        return f"{self.printer} for {self.audience}"

    def save(self, *args: Any, **kwargs: Any) -> None:
        self._update_target_key()
        self.revision = new_token()
        if fields := kwargs.get("update_fields"):
            kwargs["update_fields"] = {*fields, "target_key", "revision", "sid"}
        super().save(*args, **kwargs)

    def _update_target_key(self) -> None:
        key = targets.key_of(Kind(self.kind), self.target)
        if self.target_key not in ("", key):  # The SID was that of the former target.
            self.sid = ""
        self.target_key = key

    @property
    def audience(self) -> str:
        """Return the target as a phrase for messages, such as "the network 10.1.0.0/16"."""
        if self.kind == Kind.EVERYONE:
            return "everyone"
        if self.kind == Kind.ENTRA:
            return f"the Entra group {self.target_name or self.target}"
        if self.kind == Kind.OU:
            return f"the organizational unit {self.target}"
        return f"the {self.kind} {self.target}"

    @property
    def flaw(self) -> str:
        """Return why no PC can match a target that an earlier release has stored, or ""."""
        return _flaw_in(self.kind, self.target)

    @property
    def caution(self) -> str:
        """Return a warning if the target is valid, but probably matches less than was meant."""
        if self.kind == Kind.NETWORK and self.target.endswith(".0/32"):
            return f"{self.target} is a single address. For a network, give its size, such as /24."
        if self.kind == Kind.OU and re.match("cn=.*,ou=", self.target_key):
            return (
                f"{self.target} works here only if it is a computer or holds computers. For a "
                'group, choose "Group" instead.'
            )
        is_cloud = self.target.casefold().startswith(("azuread\\", "s-1-12-"))
        if self.kind != Kind.GROUP or not is_cloud:
            return ""
        return (
            f"{self.target} works here only if it is one user. Windows does not tell a PC its "
            'Entra groups, so for a group choose "Entra group" instead.'
        )

    def clean(self) -> None:
        if self.kind not in self.KINDS:
            return  # The field's own validation reports this.
        self.clean_target()
        same = {"printer": self.printer_id, "kind": self.kind, "target_key": self.target_key}
        if self.printer_id and Assignment.objects.filter(**same).exclude(pk=self.pk).exists():
            raise ValidationError(f"{self.printer} is already assigned to {self.audience}.")

    def clean_target(self) -> None:
        with as_validation_error("target"):
            self.target = targets.tidied(Kind(self.kind), self.target)
        self._update_target_key()
        if self.is_default and self.is_offer:
            raise ValidationError({"is_offer": "An optional printer cannot be the default."})
