from collections.abc import Iterable

from django.db import models

from printers.protocol.names import name_key


class FormerName(models.Model):
    """A printer's earlier name. Links with it work until another printer takes the name."""

    name_key = models.TextField(unique=True)
    printer = models.ForeignKey("Printer", models.CASCADE, related_name="former_names")

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.name_key

    @classmethod
    def warnings_for(cls, names: Iterable[str]) -> list[str]:
        """Return a warning for each of these names that still leads to a renamed printer."""
        keys = {name_key(name): name for name in names}
        rows = cls.objects.exclude(printer__name_key=models.F("name_key"))
        return [
            f"{renamed} used to be named {keys[key]}. Its old labels, NFC tags and links will open "
            f"the new printer {keys[key]}, so replace them."
            for key, renamed in rows.values_list("name_key", "printer__name")
            if key in keys
        ]
