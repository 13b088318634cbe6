from django.db import models


class ServerSettings(models.Model):
    """The settings that a web server started with. Builders use these instead of their own.

    See `printers.webpnp.servers`.
    """

    fingerprint = models.CharField(max_length=64, unique=True)
    base_urls = models.JSONField()
    storage = models.TextField()
    has_direct_urls = models.BooleanField()

    class Meta:
        ordering = ["pk"]
        default_permissions = []
        verbose_name_plural = "server settings"

    def __str__(self) -> str:
        return f"{', '.join(self.base_urls)} from {self.storage}"
