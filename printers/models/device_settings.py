"""The part of a printer that says how its device is reached, with the passwords for that."""

from contextlib import suppress
from typing import Self

from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models

from printers.models import validation
from printers.protocol.device import credentials
from printers.protocol.device.credentials import PASSWORD_CHARACTERS
from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.runtime import base_urls

_SHORTEST_PASSPHRASE = 8  # RFC 3414, 11.2.


class DeviceSettings(models.Model):
    """The device's address and login, and the settings for asking it for its state by SNMP."""

    SNMP_OPTIONS = ("snmp_version", "snmp_port", "snmp_user", "snmp_auth", "snmp_privacy")
    SNMP_PASSWORDS = ("snmp_password", "snmp_privacy_password")
    SECRETS = ("device_password", *SNMP_PASSWORDS)
    # Changing one of these fields discards the status and model that the device has reported.
    DEVICE_FIELDS = frozenset({"device_uri", "certificate_pin", *SNMP_OPTIONS, *SECRETS})

    device_uri = models.CharField(
        "device address",
        max_length=1000,
        validators=[validation.validate_device_uri],
        help_text="The device's IP address or host name, such as 10.0.0.7. Jobs then go to port "
        "9100 (Raw). For IPP or LPR, enter a full address: ipp://10.0.0.7/ipp/print, "
        "ipps://user@host/printers/queue or lpd://10.0.0.7/queue.",
    )
    device_password = models.CharField(max_length=PASSWORD_CHARACTERS, blank=True)
    certificate_pin = models.CharField(
        max_length=100,
        blank=True,
        validators=[
            RegexValidator(
                r"^([0-9A-Fa-f]{2}[: ]?){32}\Z",
                "Enter the SHA-256 fingerprint, which has 64 hexadecimal digits.",
            )
        ],
        help_text="Only for an ipps:// or https:// device with a self-signed certificate. "
        "Enter the certificate's SHA-256 fingerprint, so that this server trusts it.",
    )
    direct = models.BooleanField(
        "direct printing",
        default=False,
        help_text="PCs send jobs straight to the device, so this server cannot pause, hold, "
        "restrict or count them. For a Raw (port 9100) or LPR device, this applies only to PCs "
        "that install the printer with the agent or a script.",
    )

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

    # The result of the last `settle_login` since this instance was saved.
    _settled_login: credentials.Login | None = None

    class Meta:
        abstract = True

    @property
    def login(self) -> credentials.Login:
        return credentials.Login(self.device_uri, self.device_password)

    def settle_login(self, former: credentials.Login | None = None) -> None:
        """Move a password out of the device URI, and drop one that was meant for another device."""
        former = former or self._settled_login
        if not former and self.device_password and (stored := self._stored()):
            former = stored.login
        login = credentials.settle(self.login, former)
        self._settled_login = login
        self.device_uri, self.device_password = login.uri, login.password
        self.give_snmp_passwords()

    def give_snmp_passwords(self, **new: str) -> None:
        """Set the SNMP passwords in `new`, and tie all SNMP passwords to the device's host.

        An empty value keeps the stored password, unless the host has changed.
        """
        if self.snmp_password or self.snmp_privacy_password or self.snmp_host or new:
            with suppress(FormatError):  # Validation reports an invalid device URI.
                self.bind_snmp_passwords(self.device.host, **new)

    def _stored(self) -> Self | None:
        return type(self)._default_manager.filter(pk=self.pk).first() if self.pk else None

    @property
    def device(self) -> DeviceUri:
        return DeviceUri.parse(self.device_uri)

    def bind_snmp_passwords(self, host: str, **new: str) -> None:
        """Set the `new` passwords for this host, and drop any that were for another host.

        Otherwise, changing a printer's address would send the old device's passwords to a new one.
        """
        if self.snmp_host not in ("", host):
            self.snmp_password = self.snmp_privacy_password = ""
        for name, password in new.items():
            setattr(self, name, password or getattr(self, name))
        self.snmp_host = host if self.snmp_password or self.snmp_privacy_password else ""

    def clean_device(self) -> None:
        try:
            device = self.device
        except FormatError:
            return
        if credentials.is_ambiguous(device):
            stored = self._stored()
            if not stored or stored.device_uri != self.device_uri:
                advice = (
                    "This address is ambiguous. Write / in a password as %2F, and @ in a path "
                    "as %40."
                )
                raise ValidationError({"device_uri": advice})
        self.settle_login()
        if base_urls.is_ours(device):
            advice = "This is the address of the server itself. Enter the device's address."
            raise ValidationError({"device_uri": advice})
        with validation.as_validation_error("device_uri"):
            credentials.check(self.login)
        if self.direct and device.user:
            advice = "Direct printing is not possible, because the device needs a password."
            raise ValidationError({"direct": advice})
        if self.certificate_pin and not device.uses_tls:
            advice = "Leave this empty. Only ipps:// and https:// devices have a certificate."
            raise ValidationError({"certificate_pin": advice})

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
