from django.db import models


class ImportReport(models.Model):
    """What an import has done, and what it has left out."""

    KEPT = 100  # Older reports are deleted.

    at = models.DateTimeField("time", auto_now_add=True)
    user = models.CharField(max_length=150, blank=True)  # Empty for a command.
    source = models.CharField("source", max_length=255)
    server = models.CharField(max_length=255, blank=True)  # Set when a whole server is imported.
    summary = models.TextField()
    lines = models.JSONField(default=list)  # Each line is [kind, printer name, details].
    answers = models.JSONField(default=dict)  # What staff have answered, for later imports.

    class Meta:
        default_permissions = []
        ordering = ["-pk"]

    def __str__(self) -> str:
        return f"Import of {self.source}"
