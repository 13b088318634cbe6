from collections.abc import Iterable

from django.db import models

from printers.protocol.names import name_key


class FormerName(models.Model):
    """A name that a printer had. It leads to the printer's page until another printer has it."""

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
            f"{keys[key]} was the name of {now}. Labels, NFC tags and links from before that "
            f"renaming now open the new {keys[key]}, so replace those of {now}."
            for key, now in rows.values_list("name_key", "printer__name")
            if key in keys
        ]
