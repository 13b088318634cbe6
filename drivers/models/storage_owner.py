import secrets

from django.db import models
from django.utils import timezone


class StorageOwner(models.Model):
    """The database's half of the mark in storage. There is at most one row."""

    id = models.PositiveSmallIntegerField(primary_key=True, default=1)
    token = models.CharField(max_length=64, default=secrets.token_hex)
    # Which copy of the database wrote this row. In any other copy, the row comes from a backup.
    database = models.TextField(blank=True)
    generation = models.PositiveBigIntegerField(default=0)  # Rises when a server writes the mark.
    seen_at = models.DateTimeField(default=timezone.now)

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"Storage owner {self.token}"
