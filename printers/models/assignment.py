from typing import Any, Self

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import Exists, OuterRef
from django.utils import timezone

from printers.models.printer import Printer
from printers.models.printer_queryset import new_token
from printers.models.validation import as_validation_error
from printers.protocol import targets
from printers.protocol.targets import Kind


class AssignmentQuerySet(models.QuerySet["Assignment"]):
    def update(self, **fields: Any) -> int:
        """Every web process notices it."""
        return super().update(**{"revision": new_token(), "changed_at": timezone.now()} | fields)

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
    """Gives a printer to some PCs. A PC states its own name and groups, so it bars nobody."""

    KINDS = {
        Kind.EVERYONE.value: "Everyone",
        Kind.NETWORK.value: "Network",
        Kind.COMPUTER.value: "Computer",
        Kind.GROUP.value: "Group",
        Kind.OU.value: "OU",
        Kind.ENTRA.value: "Entra group",
    }

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="assignments")
    kind = models.CharField("goes to", max_length=10, choices=KINDS)
    target = models.CharField(
        "which",
        max_length=500,
        blank=True,
        help_text=r"Like 10.1.0.0/16, LAB-*, CORP\Sales (a group of computers or of users), "
        "OU=Sales,DC=example,DC=org (with all below it), or an Entra group's name.",
    )
    target_name = models.CharField(max_length=256, blank=True, editable=False)  # An Entra group's.
    # Of a group from Group Policy, which goes by this, as the group may since have been renamed.
    sid = models.CharField(max_length=200, blank=True, editable=False)
    target_key = models.TextField(editable=False)
    is_default = models.BooleanField(
        "default printer", default=False, help_text="Set once; a user can choose another."
    )
    is_offer = models.BooleanField(
        "only offered",
        default=False,
        help_text="Only its driver is installed, so that users can add it from the portal.",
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
        self._settle_key()
        self.revision = new_token()
        if fields := kwargs.get("update_fields"):
            kwargs["update_fields"] = {*fields, "target_key", "revision", "sid"}
        super().save(*args, **kwargs)

    def _settle_key(self) -> None:
        key = targets.key_of(Kind(self.kind), self.target)
        if self.target_key not in ("", key):  # The SID was that of the former target.
            self.sid = ""
        self.target_key = key

    @property
    def audience(self) -> str:
        if self.kind == Kind.EVERYONE:
            return "everyone"
        if self.kind == Kind.ENTRA:
            return f"the Entra group {self.target_name or self.target}"
        return f"the {'OU' if self.kind == Kind.OU else self.kind} {self.target}"

    @property
    def caution(self) -> str:
        """Return a warning if the target may be a cloud group. A cloud user looks the same."""
        is_cloud = self.target.casefold().startswith(("azuread\\", "s-1-12-1-"))
        if self.kind != Kind.GROUP or not is_cloud:
            return ""
        return (
            f"{self.target} reaches PCs only if it is one user. Windows does not tell a PC its "
            'Entra groups, so for a group choose "Entra group" instead.'
        )

    def clean(self) -> None:
        if self.kind not in self.KINDS:
            return  # The field has reported it.
        self.clean_target()
        same = {"printer": self.printer_id, "kind": self.kind, "target_key": self.target_key}
        if self.printer_id and Assignment.objects.filter(**same).exclude(pk=self.pk).exists():
            raise ValidationError(f"{self.printer} already goes to {self.audience}.")

    def clean_target(self) -> None:
        with as_validation_error("target"):
            self.target = targets.tidied(Kind(self.kind), self.target)
        self._settle_key()
        if self.is_default and self.is_offer:
            raise ValidationError(
                {"is_offer": "A printer that is only offered cannot be the default."}
            )
