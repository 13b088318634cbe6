from django.db import models


class ImportReport(models.Model):
    """What an import has done, and what it has left out."""

    KEPT = 100

    at = models.DateTimeField("time", auto_now_add=True)
    user = models.CharField(max_length=150, blank=True)  # Empty for a command.
    source = models.CharField("imported", max_length=255)
    server = models.CharField(max_length=255, blank=True)  # The old server, for a whole one.
    summary = models.TextField()
    lines = models.JSONField(default=list)  # Each is a kind, a printer's name and a text.

    class Meta:
        default_permissions = []
        ordering = ["-pk"]

    def __str__(self) -> str:
        return f"Import of {self.source}"
