from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models

from printers.protocol.device.credentials import PASSWORD_CHARACTERS

_SHORTEST_PASSPHRASE = 8  # RFC 3414, 11.2.


class SnmpSettings(models.Model):
    """A printer's settings for asking its device for its state and page counter by SNMP."""

    SNMP_OPTIONS = ("snmp_version", "snmp_port", "snmp_user", "snmp_auth", "snmp_privacy")
    SNMP_PASSWORDS = ("snmp_password", "snmp_privacy_password")

    snmp_version = models.CharField(
        "SNMP version",
        max_length=3,
        blank=True,
        choices={"": "2c or 1", "1": "1", "2c": "2c", "3": "3", "off": "Do not use SNMP"},
    )
    snmp_port = models.PositiveIntegerField(
        "SNMP port",
        null=True,
        blank=True,
        validators=[MinValueValidator(1), MaxValueValidator(65535)],
        help_text="Leave empty for 161.",
    )
    snmp_user = models.CharField(
        "SNMP user", max_length=32, blank=True, help_text="Only for SNMP version 3."
    )
    snmp_auth = models.CharField(
        "SNMP authentication",
        max_length=6,
        blank=True,
        choices={"": "SHA-1", "md5": "MD5"} | {f"sha{n}": f"SHA-{n}" for n in (224, 256, 384, 512)},
    )
    snmp_privacy = models.CharField(
        "SNMP privacy",
        max_length=6,
        blank=True,
        choices={"": "AES-128", "des": "DES", "aes192": "AES-192", "aes256": "AES-256"},
    )
    # The community, or in version 3 the authentication password.
    snmp_password = models.CharField(max_length=PASSWORD_CHARACTERS, blank=True)
    snmp_privacy_password = models.CharField(max_length=PASSWORD_CHARACTERS, blank=True)
    snmp_host = models.TextField(blank=True, editable=False)  # The host that the passwords are for.

    class Meta:
        abstract = True

    def bind_snmp_passwords(self, host: str, **new: str) -> None:
        """Set the `new` passwords for this host, and drop any that were for another host.

        Otherwise, changing a printer's address would send the old device's passwords to a new one.
        """
        if self.snmp_host not in ("", host):
            self.snmp_password = self.snmp_privacy_password = ""
        for name, password in new.items():
            setattr(self, name, password or getattr(self, name))
        self.snmp_host = host if self.snmp_password or self.snmp_privacy_password else ""

    def clean_snmp(self) -> None:
        if self.snmp_version != "3":
            return
        passwords = list(filter(None, [self.snmp_password, self.snmp_privacy_password]))
        if not self.snmp_user:
            raise ValidationError({"snmp_user": "SNMP version 3 needs a user name."})
        if passwords and not self.snmp_password:
            message = "A privacy password works only with an SNMP password. Enter both."
            raise ValidationError({"snmp_version": message})
        if any(len(each) < _SHORTEST_PASSPHRASE for each in passwords):
            message = f"SNMP version 3 passwords need at least {_SHORTEST_PASSPHRASE} characters."
            raise ValidationError({"snmp_version": message})
