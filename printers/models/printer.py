from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from uuid import uuid4

from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models, transaction

from drivers.models import Driver
from printers import base_urls, networks
from printers.models import validation
from printers.models.printer_queryset import PrinterQuerySet, new_token
from printers.models.snmp import SnmpSettings
from printers.protocol import credentials, dat_file, names
from printers.protocol._formats import LANGUAGES, NAMES
from printers.protocol.bin_file import BinFile
from printers.protocol.device_uri import DeviceUri
from printers.protocol.devmode import SETTINGS, DevMode
from printers.protocol.errors import FormatError

__all__ = ["BuildState", "Printer", "PrinterQuerySet", "new_token"]


class BuildState(models.TextChoices):
    QUEUED = "queued"
    BUILDING = "building"
    READY = "ready"
    FAILED = "failed"


def _default(name: str, label: str = "") -> models.CharField:
    choices = [(key, choice.label) for key, choice in SETTINGS[name].choices.items()]
    return models.CharField(
        label or name, max_length=20, blank=True, choices=[("", "Driver's default"), *choices]
    )


def _ability(label: str) -> models.CharField:
    choices = [("", "As the device or its driver says"), ("yes", "Yes"), ("no", "No")]
    return models.CharField(label, max_length=3, blank=True, choices=choices)


class Printer(SnmpSettings):
    # After a change to one of these, what is known of the device no longer holds.
    DEVICE_FIELDS = frozenset(
        {"device_uri", "device_password", "certificate_pin"}
        | {*SnmpSettings.SNMP_OPTIONS, *SnmpSettings.SNMP_PASSWORDS}
    )
    # These decide what is in a printer's packages, or how they are stored.
    BUILD_FIELDS = frozenset(
        {"name", "driver", "device_uri", "direct", "profile", "allowed_networks", *SETTINGS}
        | {"language"}  # A build also reads the driver's PPD, for a PostScript device.
    )
    SWITCHES = frozenset({"paused", "holds_jobs"})  # These change the printer's state.
    SECRETS = ("device_password", *SnmpSettings.SNMP_PASSWORDS)
    # Writing one of these may change the fields beside it.
    DERIVED_FIELDS = {
        "name": ["name_key", "search_text"],
        "location": ["search_text"],
        "comment": ["search_text"],
        "device_uri": ["device_uri", "device_password", "snmp_host", *SnmpSettings.SNMP_PASSWORDS],
        **{name: ["snmp_host"] for name in SnmpSettings.SNMP_PASSWORDS},
    }

    name = models.CharField(
        max_length=names.NAME_BYTES,
        validators=[validation.validate_name],
        help_text="Part of the printer's URL. After a renaming, labels and links still lead to its "
        "page, but PCs that installed it from that URL must do so again.",
    )
    name_key = models.TextField(unique=True, editable=False)
    # SQLite ignores the case of ASCII letters only, so the portal searches this folded copy.
    search_text = models.TextField(editable=False)
    uuid = models.UUIDField(default=uuid4, editable=False, db_index=True)
    driver = models.ForeignKey(
        Driver,
        models.PROTECT,
        null=True,
        blank=True,
        related_name="printers",
        help_text="The vendor's driver for Windows. Without one, the printer is driverless.",
    )
    location = models.CharField(max_length=255, blank=True)
    comment = models.CharField(max_length=255, blank=True)

    device_uri = models.CharField(
        "device URI",
        max_length=1000,
        validators=[validation.validate_device_uri],
        help_text="Where jobs go: an address, which means its port 9100, or ipp://host/ipp/print, "
        "ipps://user@host/printers/queue or lpd://host/queue.",
    )
    device_password = models.CharField(max_length=credentials.PASSWORD_CHARACTERS, blank=True)
    certificate_pin = models.CharField(
        max_length=100,
        blank=True,
        validators=[
            RegexValidator(r"^([0-9A-Fa-f]{2}[: ]?){32}\Z", "Give the 64 hex digits of a SHA-256.")
        ],
        help_text="For a device with a self-signed certificate: its SHA-256 fingerprint.",
    )
    direct = models.BooleanField(
        "print straight to the device",
        default=False,
        help_text="Jobs bypass this server, and so its pause and allowed networks. For a socket or "
        "LPD device this needs the agent or a script, because a .webpnp can name no such port.",
    )
    paused = models.BooleanField(default=False, help_text="Refuse new jobs; PCs keep them.")
    holds_jobs = models.BooleanField(
        "hold jobs",
        default=False,
        help_text="Accept new jobs, but keep them on the server until this is turned off.",
    )
    printed_once_sent = models.BooleanField(
        "count a job as printed once it is sent",
        default=False,
        help_text="Only for a device whose jobs all print, but show as “May not have printed”. "
        "A job that such a device loses then goes unnoticed.",
    )
    device_model = models.CharField(max_length=255, blank=True, editable=False)  # As it tells it.
    device_traits = models.JSONField(default=dict, editable=False)  # See `driverless.traits_of`.
    language = models.CharField(
        "printer language",
        max_length=10,
        blank=True,
        choices=[("", "Not known"), *((key, NAMES[each]) for key, each in LANGUAGES.items())],
        help_text="What a socket or LPD device prints. With it, the server converts documents "
        "from clients that have no driver. An IPP device says this itself.",
    )
    can_color = _ability("device prints in colour")
    can_duplex = _ability("device prints two-sided")
    mono_only = models.BooleanField(
        "black and white only",
        default=False,
        help_text="Enforced on jobs from clients without a driver. It cannot bind a vendor's "
        "driver, whose jobs pass untouched.",
    )
    vendor_ppd = models.ForeignKey(
        "VendorPpd", models.SET_NULL, null=True, editable=False, related_name="+"
    )
    ppd_traits = models.JSONField(default=dict, editable=False)
    identified_at = models.DateTimeField(null=True, editable=False)  # By Identify-Printer.
    skip_port_check = models.BooleanField(
        "never try the device's port",
        default=False,
        help_text="When a socket or LPD device does not answer SNMP, the server opens an empty "
        "connection each minute to see that it is on. Tick this if that wakes the device or feeds "
        "a blank page. Only a waiting job then shows that it is off.",
    )
    muted = models.BooleanField(
        "mute alerts", default=False, help_text="Send no alerts about this printer."
    )
    off_from = models.TimeField(
        "switched off from",
        null=True,
        blank=True,
        help_text="Like 19:00. In these hours it is no fault that the device is off.",
    )
    off_until = models.TimeField("switched off until", null=True, blank=True)
    off_at_weekends = models.BooleanField("switched off on Saturdays and Sundays", default=False)
    allowed_networks = models.CharField(
        max_length=2000,
        blank=True,
        validators=[validation.validate_networks],
        help_text="Like 10.1.0.0/16, 10.2.3.4. Empty means everyone who can reach this server.",
    )

    paper = _default("paper")
    orientation = _default("orientation")
    duplex = _default("duplex")
    color = _default("color", "colour")
    copies = models.PositiveSmallIntegerField(
        null=True, blank=True, validators=[MinValueValidator(1), MaxValueValidator(9999)]
    )
    collate = _default("collate")
    tray = _default("tray")
    quality = _default("quality")
    profile = models.ForeignKey(
        "SettingsProfile",
        models.PROTECT,
        null=True,
        blank=True,
        related_name="printers",
        verbose_name="settings profile",
        help_text="Settings from a reference PC. What is chosen on this page goes on top.",
    )

    replaces = models.CharField(
        max_length=2000,
        blank=True,
        validators=[validation.validate_connections],
        help_text=r"Old connections, like \\server\queue, between commas. The agent removes them "
        "for each user once this printer is there.",
    )

    unc_path = models.CharField(
        "shared printer path",
        max_length=255,
        blank=True,
        validators=[RegexValidator(r"^\\\\[^\\/\s]+\\[^\\\x00-\x1f]+\Z", r"Write \\server\share.")],
        help_text=r"If a Windows server shares it too: \\server\share.",
    )
    wsd_id = models.CharField(
        "WSD device ID",
        max_length=255,
        blank=True,
        validators=[RegexValidator(r"^[A-Za-z]+:[!-~]+\Z", "Write it like urn:uuid:1234….")],
    )
    wsd_address = models.CharField(
        "WSD discovery URL",
        max_length=255,
        blank=True,
        validators=[RegexValidator(r"^https?://[!-~]+\Z", "Give an http or https URL.")],
    )

    revision = models.BigIntegerField(default=new_token, editable=False, db_index=True)
    build_state = models.CharField(
        "build", max_length=10, choices=BuildState, default=BuildState.QUEUED, editable=False
    )
    # A build that read one token may not go live under another: the printer has changed since.
    build_token = models.BigIntegerField(default=new_token, editable=False)
    build_requested_at = models.DateTimeField(null=True, editable=False)
    build_error = models.TextField(blank=True, editable=False)
    build_failures = models.PositiveIntegerField(default=0, editable=False)
    build_retry_at = models.DateTimeField(null=True, editable=False)
    built_for = models.CharField(max_length=64, blank=True, editable=False)

    _settled_login: credentials.Login | None = None

    objects = PrinterQuerySet.as_manager()

    class Meta:
        ordering = ["name_key"]
        indexes = [models.Index(fields=["build_state"])]

    def __str__(self) -> str:
        return self.name

    @transaction.atomic  # With the build that saving queues.
    def save(self, *args: Any, **kwargs: Any) -> None:
        self.derive_keys()
        self.settle_login()
        if fields := kwargs.get("update_fields"):
            kwargs["update_fields"] = {*fields, *self.derived_from(fields)}
        super().save(*args, **kwargs)
        self._settled_login = None

    def get_absolute_url(self) -> str:
        return f"{names.printer_path(self.name)}/"

    @property
    def lasting_page(self) -> str:
        """Return the path of its page that outlasts a renaming."""
        return f"{names.printer_path(names.alias_of(self.uuid))}/"

    @property
    def driverless(self) -> bool:
        return self.driver is None

    @property
    def model_name(self) -> str:
        """Return what kind of device it is, for people."""
        return self.device_model or (self.driver.name if self.driver else "Printer")

    def derive_keys(self) -> None:
        self.name_key = names.name_key(self.name)
        self.search_text = names.search_key(f"{self.name}\n{self.location}\n{self.comment}")

    @classmethod
    def derived_from(cls, fields: Iterable[str]) -> list[str]:
        return sorted({each for name in fields for each in cls.DERIVED_FIELDS.get(name, [])})

    def values_of(self, fields: Iterable[str]) -> dict[str, object]:
        return {name: getattr(self, name, None) for name in fields}

    @property
    def login(self) -> credentials.Login:
        return credentials.Login(self.device_uri, self.device_password)

    def settle_login(self, former: credentials.Login | None = None) -> None:
        """Move a password out of the URI, and drop one that was meant for another device."""
        former = former or self._settled_login
        if not former and self.device_password and (stored := self._stored()):
            former = stored.login
        self._settled_login = login = credentials.settle(self.login, former)
        self.device_uri, self.device_password = login.uri, login.password
        self.give_snmp_passwords()

    def give_snmp_passwords(self, **new: str) -> None:
        """An empty one stays as it is."""
        if self.snmp_password or self.snmp_privacy_password or self.snmp_host or new:
            with suppress(FormatError):  # Validation reports it.
                self.bind_snmp_passwords(self.device.host, **new)

    def _stored(self) -> "Printer | None":
        return Printer.objects.filter(pk=self.pk).first() if self.pk else None

    @property
    def device(self) -> DeviceUri:
        return DeviceUri.parse(self.device_uri)

    @property
    def profile_fits(self) -> bool:
        return self.profile is not None and self.profile.driver_id == self.driver_id

    def clean(self) -> None:
        errors: dict[str, list[ValidationError]] = {}
        checks = self._clean_name, self._clean_driver, self._clean_device, self._clean_wsd
        for check in (*checks, self.clean_snmp, self.clean_off_hours):
            try:
                check()
            except ValidationError as error:
                error.update_error_dict(errors)
        with suppress(FormatError):  # The field's validator has reported it.
            self.allowed_networks = ", ".join(map(str, networks.parse(self.allowed_networks)))
        if errors:
            raise ValidationError(errors)

    def _clean_name(self) -> None:
        with suppress(FormatError):
            names.check_printer_name(self.name)
            if twin := Printer.objects.named(self.name).exclude(pk=self.pk).first():
                message = f'There is already a printer "{twin}". Names match in any letter case.'
                raise ValidationError({"name": message})

    def _clean_driver(self) -> None:
        if self.driver:
            with validation.as_validation_error("driver"):
                dat_file.check_parameter(self.driver.name)

    def _clean_device(self) -> None:
        try:
            device = self.device
        except FormatError:
            return
        if credentials.is_ambiguous(device):
            stored = self._stored()
            if not stored or stored.device_uri != self.device_uri:
                advice = "Write / in a password as %2F, and @ in a path as %40."
                raise ValidationError({"device_uri": advice})
        self.settle_login()
        if base_urls.is_ours(device):
            raise ValidationError({"device_uri": "This is the server itself. Name the device."})
        with validation.as_validation_error("device_uri"):
            credentials.check(self.login)
        if self.direct and device.user:
            raise ValidationError({"direct": "PCs would need the device's password for this."})
        if self.certificate_pin and not device.uses_tls:
            raise ValidationError({"certificate_pin": "Only ipps and https devices have one."})

    def _clean_wsd(self) -> None:
        if self.wsd_address and not self.wsd_id:
            raise ValidationError({"wsd_id": "A WSD discovery URL needs the device's ID."})

    def clean_off_hours(self) -> None:
        if (self.off_from is None) != (self.off_until is None):
            missing = "off_until" if self.off_until is None else "off_from"
            raise ValidationError({missing: "Enter both times, or neither."})
        if self.off_from is not None and self.off_from == self.off_until:
            advice = "The two times are the same. To get no alerts at all, mute the printer."
            raise ValidationError({"off_until": advice})

    def port_url(self, base_url: str) -> str:
        if self.direct and not self.device.is_raw:
            return self.device.web_url
        return self.url(base_url)

    def url(self, base_url: str) -> str:
        url = names.port_url(base_url, self.name)
        return url if len(url) <= names.PORT_CHARACTERS else self.lasting_url(base_url)

    def lasting_url(self, base_url: str) -> str:
        return names.port_url(base_url, names.alias_of(self.uuid))

    def client_settings(self) -> BinFile:
        # Another driver would misread a profile's private bytes, so there it is left out.
        profile = self.profile if self.profile_fits else None
        base = profile.settings if profile else BinFile(DevMode.plain())
        # A plain list, where the builder has made one: a queryset for each printer is slow.
        rows = self.listed_values if hasattr(self, "listed_values") else self.registry_values.all()
        own = [each.as_value() for each in rows]
        merged = {(v.key.lower(), v.name.lower()): v for v in (*base.values, *own)}
        chosen = {name: value for name in SETTINGS if (value := getattr(self, name))}
        return BinFile(base.devmode.changed(self.name, chosen), tuple(merged.values()))
