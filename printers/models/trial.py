from django.conf import settings
from django.db import models
from django.utils import timezone

from drivers.models import Driver, DriverPackage
from printers.models.printer import Printer


class Trial(models.Model):
    """Gives one printer a driver package that is not published."""

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="trials")
    package = models.ForeignKey(DriverPackage, models.CASCADE, related_name="trials")
    # The printer's driver when the trial began. The publisher approved the package for this driver
    # only, and not for one that the printer is given later.
    driver = models.ForeignKey(Driver, models.CASCADE, related_name="+")
    by = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")
    at = models.DateTimeField(default=timezone.now)

    class Meta:
        default_permissions = []
        constraints = [
            models.UniqueConstraint(fields=["printer", "package"], name="one_trial_of_a_package")
        ]

    def __str__(self) -> str:
        return f"{self.package} on {self.printer}"
