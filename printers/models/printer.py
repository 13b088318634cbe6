"""A printer: its fields, their validation, and its addresses on this server."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any
from uuid import uuid4

from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models, transaction

from drivers.models import Driver
from printers.models import validation
from printers.models.device_settings import DeviceSettings
from printers.models.printer_queryset import PrinterQuerySet, new_token
from printers.protocol import names, networks
from printers.protocol.documents.formats import LANGUAGES, NAMES
from printers.protocol.errors import FormatError
from printers.protocol.windows import dat_file
from printers.protocol.windows.devmode import SETTINGS

__all__ = ["BuildState", "Printer", "new_token"]  # The first migration names `new_token` here.


class BuildState(models.TextChoices):
    """How far the server is with preparing a printer's driver downloads."""

    QUEUED = "queued", "Waiting"
    BUILDING = "building", "Preparing"
    READY = "ready", "Ready"
    FAILED = "failed", "Failed"


def _default_field(name: str, label: str) -> models.CharField:
    """Return the field for a printing default. Left empty, the driver or the device decides."""
    choices = [(key, choice.label) for key, choice in SETTINGS[name].choices.items()]
    return models.CharField(label, max_length=20, blank=True, choices=[("", "Not set"), *choices])


def _capability_field(label: str) -> models.CharField:
    """Return a field with which staff can overrule what the device or its driver reports."""
    choices = [("", "Detect automatically"), ("yes", "Yes"), ("no", "No")]
    return models.CharField(label, max_length=3, blank=True, choices=choices)


class Printer(DeviceSettings):
    """A named queue that people install and print to, with its driver, device and defaults."""

    # These fields decide what is in a printer's driver downloads, or how those are stored.
    BUILD_FIELDS = frozenset(
        {"name", "driver", "device_uri", "direct", "profile", "allowed_networks", *SETTINGS}
        | {"language"}  # A build also reads the driver's PPD, for a PostScript device.
    )
    # These fields decide how the agent sets a printer up on a PC, apart from its driver.
    AGENT_FIELDS = frozenset(
        {"name", "location", "comment", "device_uri", "direct", "profile", "replaces", *SETTINGS}
    )
    # Writing a field that is a key here may also change the fields that are listed for that key.
    DERIVED_FIELDS = {
        "name": ["name_key", "search_text"],
        "location": ["search_text"],
        "comment": ["search_text"],
        "device_uri": [
            "device_uri",
            "device_password",
            "snmp_host",
            *DeviceSettings.SNMP_PASSWORDS,
        ],
        **{name: ["snmp_host"] for name in DeviceSettings.SNMP_PASSWORDS},
    }

    name = models.CharField(
        max_length=names.NAME_BYTES,
        validators=[validation.validate_name],
        help_text="The name is part of the printer URL. If you rename the printer, old labels and "
        "links still work, but computers and phones that use the old URL must add it again.",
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
        help_text="The vendor's driver that Windows PCs install. Leave this empty for a driverless "
        "printer.",
    )
    location = models.CharField(max_length=255, blank=True)
    comment = models.CharField(max_length=255, blank=True)

    paused = models.BooleanField(
        default=False, help_text="Refuse new jobs. PCs keep them until the printer is resumed."
    )
    holds_jobs = models.BooleanField(
        "hold jobs",
        default=False,
        help_text="Accept new jobs, but keep them on this server until you clear this box.",
    )
    printed_once_sent = models.BooleanField(
        "count a job as printed once it is sent",
        default=False,
        help_text="Tick this only if the device prints every job, but the jobs show as “May not "
        "have printed”. If the device then loses a job, WPRN cannot tell you.",
    )
    # The make and model that the device reports.
    device_model = models.CharField(max_length=255, blank=True, editable=False)
    device_traits = models.JSONField(default=dict, editable=False)  # See `driverless.traits_of`.
    language = models.CharField(
        "printer language",
        max_length=10,
        blank=True,
        choices=[("", "Not known"), *((key, NAMES[each]) for key, each in LANGUAGES.items())],
        help_text="For a Raw (port 9100) or LPR device, choose a language that it understands. "
        "This server then converts driverless jobs to that language. IPP devices report their own.",
    )
    can_color = _capability_field("device prints in colour")
    can_duplex = _capability_field("device prints two-sided")
    mono_only = models.BooleanField(
        "black and white only",
        default=False,
        help_text="Print every driverless job in black and white. Jobs from a vendor's driver are "
        "never changed, so they can still print in colour.",
    )
    vendor_ppd = models.ForeignKey(
        "VendorPpd", models.SET_NULL, null=True, editable=False, related_name="+"
    )
    ppd_traits = models.JSONField(default=dict, editable=False)
    # When a client last sent IPP's Identify-Printer for this printer.
    identified_at = models.DateTimeField(null=True, editable=False)
    skip_port_check = models.BooleanField(
        "do not check the device's port",
        default=False,
        help_text="If a Raw (port 9100) or LPR device does not answer SNMP, this server connects "
        "to it every minute to see whether it is on. Tick this if that wakes the device or prints "
        "blank pages. The printer then shows as off only while a job is waiting.",
    )
    muted = models.BooleanField(
        "mute alerts", default=False, help_text="Send no alerts about this printer."
    )
    off_from = models.TimeField(
        "switched off from",
        null=True,
        blank=True,
        help_text="For a device that is switched off every day, such as from 19:00 until 07:00. "
        "In these hours, a device that is off or a job that is waiting causes no alert.",
    )
    off_until = models.TimeField("switched off until", null=True, blank=True)
    off_at_weekends = models.BooleanField("switched off on Saturdays and Sundays", default=False)
    allowed_networks = models.CharField(
        max_length=2000,
        blank=True,
        validators=[validation.validate_networks],
        help_text="Only these networks and IP addresses can see the printer and print to it, such "
        "as 10.1.0.0/16, 10.2.3.4. Leave this empty to allow everyone who can reach this server.",
    )

    paper = _default_field("paper", "paper size")
    orientation = _default_field("orientation", "orientation")
    duplex = _default_field("duplex", "two-sided printing")
    color = _default_field("color", "colour mode")
    copies = models.PositiveSmallIntegerField(
        null=True, blank=True, validators=[MinValueValidator(1), MaxValueValidator(9999)]
    )
    collate = _default_field("collate", "collate")
    tray = _default_field("tray", "tray")
    quality = _default_field("quality", "print quality")
    profile = models.ForeignKey(
        "SettingsProfile",
        models.PROTECT,
        null=True,
        blank=True,
        related_name="printers",
        verbose_name="settings profile",
        help_text="The driver's own settings, such as stapling, exported from a PC. Printing "
        "defaults that you choose here override the profile's.",
    )

    replaces = models.CharField(
        max_length=2000,
        blank=True,
        validators=[validation.validate_connections],
        help_text=r"Shared printers on your old print server, such as \\server\share, separated by "
        "commas. Once this printer is installed, the agent removes users' connections to them.",
    )

    unc_path = models.CharField(
        "shared printer path",
        max_length=255,
        blank=True,
        validators=[
            RegexValidator(
                r"^\\\\[^\\/\s]+\\[^\\\x00-\x1f]+\Z", r"Enter a path such as \\server\share."
            )
        ],
        help_text=r"For NFC tags: the path, such as \\server\share, if a Windows server also "
        "shares this printer.",
    )
    wsd_id = models.CharField(
        "WSD device ID",
        max_length=255,
        blank=True,
        validators=[RegexValidator(r"^[A-Za-z]+:[!-~]+\Z", "Enter an ID such as urn:uuid:1234….")],
    )
    wsd_address = models.CharField(
        "WSD discovery URL",
        max_length=255,
        blank=True,
        validators=[
            RegexValidator(
                r"^https?://[!-~]+\Z", "Enter a URL that starts with http:// or https://."
            )
        ],
    )

    # Every change sets a new revision, so that each process notices that its cache is stale.
    revision = models.BigIntegerField(default=new_token, editable=False, db_index=True)
    build_state = models.CharField(
        "driver download",
        max_length=10,
        choices=BuildState,
        default=BuildState.QUEUED,
        editable=False,
    )
    # Each request for a build sets a new token. A builder that started with an older token
    # discards its result, because the printer has changed in the meantime.
    build_token = models.BigIntegerField(default=new_token, editable=False)
    build_requested_at = models.DateTimeField(null=True, editable=False)
    build_error = models.TextField(blank=True, editable=False)
    build_failures = models.PositiveIntegerField(default=0, editable=False)
    build_retry_at = models.DateTimeField(null=True, editable=False)
    built_for = models.CharField(max_length=64, blank=True, editable=False)

    objects = PrinterQuerySet.as_manager()

    class Meta:
        ordering = ["name_key"]
        indexes = [models.Index(fields=["build_state"])]

    def __str__(self) -> str:
        return self.name

    @transaction.atomic  # The build that saving queues is committed together with the printer.
    def save(self, *, update_fields: Iterable[str] | None = None, **kwargs: Any) -> None:
        self.prepare_for_writing()
        if not self.pk:  # A copy of a ready printer has no driver downloads of its own yet.
            self.build_state = BuildState.QUEUED
        written = self.editable_fields()
        if update_fields is not None:
            written = frozenset(map(self.field_name, update_fields))
            update_fields = {*written, *self.derived_from(written), "revision"}
        row = Printer.objects.filter(pk=self.pk) if self.pk else Printer.objects.none()
        row.lock()
        with row.announcing(written) as before:
            super().save(update_fields=update_fields, **kwargs)
        if before:
            # A new device has cleared these, and saving again must not bring the old values back.
            self.refresh_from_db(fields=["device_model", "device_traits"])
        elif update_fields is None:
            row.announce_new([self])
        self._settled_login = None

    def prepare_for_writing(self) -> None:
        self.derive_keys()
        self.settle_login()
        self.revision = new_token()

    @classmethod
    def editable_fields(cls) -> frozenset[str]:
        return frozenset(f.name for f in cls._meta.fields if f.editable and not f.primary_key)

    @classmethod
    def field_name(cls, name: str) -> str:
        """Return a field's own name: "driver" for "driver_id"."""
        return cls._meta.get_field(name).name

    def get_absolute_url(self) -> str:
        return f"{names.printer_path(self.name)}/"

    @property
    def lasting_page(self) -> str:
        """Return a path to the printer's portal page that still works after a rename."""
        return f"{names.printer_path(names.alias_of(self.uuid))}/"

    @property
    def driverless(self) -> bool:
        return self.driver is None

    @property
    def model_name(self) -> str:
        """Return the device's model for display, or failing that the driver's name."""
        return self.device_model or (self.driver.name if self.driver else "Printer")

    def derive_keys(self) -> None:
        """Fill in the fields by which the printer is looked up and searched."""
        self.name_key = names.name_key(self.name)
        self.search_text = names.search_key(f"{self.name}\n{self.location}\n{self.comment}")

    @classmethod
    def derived_from(cls, fields: Iterable[str]) -> list[str]:
        """Return the fields that must be saved along with `fields`."""
        return sorted({each for name in fields for each in cls.DERIVED_FIELDS.get(name, [])})

    def values_of(self, fields: Iterable[str]) -> dict[str, Any]:
        return {name: getattr(self, name, None) for name in fields}

    @property
    def profile_fits(self) -> bool:
        """Return whether the printer has a settings profile that was made for its driver."""
        return self.profile is not None and self.profile.driver_id == self.driver_id

    def clean(self) -> None:
        errors: dict[str, list[ValidationError]] = {}
        checks = self._clean_driver, self.clean_device, self._clean_wsd, self.clean_snmp
        for check in (*checks, self.clean_off_hours):
            try:
                check()
            except ValidationError as error:
                error.update_error_dict(errors)
        with suppress(FormatError):  # The field's validator has reported any invalid network.
            self.allowed_networks = ", ".join(map(str, networks.parse(self.allowed_networks)))
        if errors:
            raise ValidationError(errors)

    def validate_unique(self, exclude: Collection[str] | None = None) -> None:
        super().validate_unique(exclude)
        if "name" in (exclude or ()):
            return
        with suppress(FormatError):  # The field's validator reports a name that is not valid.
            names.check_printer_name(self.name)
            if twin := Printer.objects.named(self.name).exclude(pk=self.pk).first():
                message = f'There is already a printer "{twin}". Names are not case-sensitive.'
                raise ValidationError({"name": message})

    def _clean_driver(self) -> None:
        if not self.driver:
            return
        with validation.as_validation_error("driver"):
            dat_file.check_parameter(self.driver.name)
        # An import checks its printers before it has stored their drivers.
        refusal = self.driver.why_not_choosable if self.driver.pk else ""
        if refusal and not Printer.objects.filter(pk=self.pk, driver=self.driver).exists():
            raise ValidationError({"driver": refusal})

    def _clean_wsd(self) -> None:
        if self.wsd_address and not self.wsd_id:
            raise ValidationError({"wsd_id": "A WSD discovery URL also needs the WSD device ID."})

    def clean_off_hours(self) -> None:
        if (self.off_from is None) != (self.off_until is None):
            missing = "off_until" if self.off_until is None else "off_from"
            raise ValidationError({missing: "Enter both times, or neither."})
        if self.off_from is not None and self.off_from == self.off_until:
            advice = "The two times are the same. To get no alerts at all, tick “Mute alerts”."
            raise ValidationError({"off_until": advice})

    def port_url(self, base_url: str) -> str:
        """Return the URL to which a PC that installs the driver download sends its jobs."""
        if self.direct and not self.device.is_raw:
            return self.device.web_url
        return self.url(base_url)

    def url(self, base_url: str) -> str:
        """Return the printer URL. It holds the UUID if the name is too long for a Windows port."""
        url = names.port_url(base_url, self.name)
        return url if len(url) <= names.PORT_CHARACTERS else self.lasting_url(base_url)

    def lasting_url(self, base_url: str) -> str:
        """Return a printer URL that still works after a rename."""
        return names.port_url(base_url, names.alias_of(self.uuid))
