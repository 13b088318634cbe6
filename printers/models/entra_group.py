from django.db import models
from django.utils import timezone

from printers.models.printer_queryset import new_token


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
