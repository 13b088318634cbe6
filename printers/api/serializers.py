import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from drf_spectacular.utils import OpenApiExample, extend_schema_field, extend_schema_serializer
from rest_framework import serializers

from drivers.api.strictness import KnownFieldsOnly
from drivers.models import Driver
from printers.agent import assigning
from printers.agent.standing import PcStanding
from printers.driverless.setup import advice_on
from printers.importing import field_text
from printers.importing.headings import COLUMNS
from printers.models import (
    Assignment,
    Computer,
    DeviceStatus,
    FormerName,
    Installation,
    Job,
    Printer,
    PrinterEvent,
    SettingsProfile,
)
from printers.models.validation import as_validation_error
from printers.protocol.device import credentials
from printers.protocol.names import name_key
from printers.status import PrinterStatus, State, statuses_of


class ByName(serializers.SlugRelatedField):
    """A related object that is given by its name, in any letter case, as in a CSV file."""

    def __init__(self, **options: Any) -> None:
        super().__init__(slug_field="name", **options)

    def to_internal_value(self, given: Any) -> Any:
        name = serializers.CharField(max_length=300).run_validation(given)
        known: Any = self.get_queryset()
        if known.model is Driver:
            found = known.filter(name_key=Driver.key_for(name)).first()
            complaint = "" if found else Driver.explain_unknown(name, known)
        else:
            lookup = (
                {"name_key": name_key(name)} if known.model is Printer else {"name__iexact": name}
            )
            found = known.filter(**lookup).first()
            complaint = f'There is no {known.model._meta.verbose_name} "{name}".'
        if not found:
            raise serializers.ValidationError(complaint)
        return found


class SpelledChoice(serializers.ChoiceField):
    """A choice in any letter case. A printer's also takes the spellings that an import does."""

    def to_internal_value(self, given: Any) -> Any:
        keys = {str(key).casefold(): key for key in self.choices}
        spelling = str(given).strip()
        parent: Any = self.parent
        if parent.Meta.model is Printer and spelling and spelling.casefold() not in keys:
            with suppress(ValidationError):
                spelling = field_text.parse(str(self.field_name), spelling)
        if not spelling and self.allow_blank:
            return ""
        if spelling.casefold() not in keys:
            listed = ", ".join(filter(None, self.choices))
            raise serializers.ValidationError(f'"{spelling[:100]}" is not one of {listed}.')
        return keys[spelling.casefold()]


class CleansModel(KnownFieldsOnly, serializers.ModelSerializer):
    """Runs the model's own validation, as the admin's forms do, and saves the cleaned instance."""

    serializer_choice_field = SpelledChoice

    def validate(self, given: dict[str, Any]) -> dict[str, Any]:
        model: Any = self.Meta.model
        self.cleaned = copy.copy(self.instance) or model()
        self.fill(self.cleaned, dict(given))
        not_editable = [field.name for field in self.cleaned._meta.fields if not field.editable]
        self.cleaned.full_clean(exclude=not_editable)
        return given

    def fill(self, instance: Any, given: dict[str, Any]) -> None:
        """Copy the request's values to the instance, before the instance is validated."""
        for name, value in given.items():
            setattr(instance, name, value)

    def save(self, **more: Any) -> Any:
        self.cleaned.save()
        self.cleaned.refresh_from_db()
        self.instance = self.cleaned
        return self.instance


class SupplySerializer(serializers.Serializer):
    name = serializers.CharField()
    percent = serializers.IntegerField(allow_null=True)

    def to_representation(self, supply: list[Any]) -> dict[str, Any]:
        return dict(zip(self.fields, supply, strict=True))


class StatusSerializer(serializers.ModelSerializer):
    reasons = serializers.ListField(child=serializers.CharField())
    supplies = SupplySerializer(many=True)
    state = serializers.ChoiceField(DeviceStatus.State.choices, source="current_state")
    supplies_state = serializers.ChoiceField(
        DeviceStatus.SuppliesState.choices,
        help_text="Only ok if every level of toner or ink is known and recent, and nothing is low.",
    )

    class Meta:
        model = DeviceStatus
        fields = [
            *("state", "reasons", "message", "problem", "checked_at"),
            *("supplies", "supplies_state", "supplies_at"),
        ]


class EventSerializer(serializers.ModelSerializer):
    state = serializers.ChoiceField(State.choices)

    class Meta:
        model = PrinterEvent
        fields = ["at", "state", "detail"]


_SAMPLE = {"name": "Reception", "driver": "Acme Laser", "device_uri": "printer.example.org"}


@extend_schema_serializer(examples=[OpenApiExample("A printer", _SAMPLE, request_only=True)])
class PrinterSerializer(CleansModel):
    driver = ByName(queryset=Driver.objects.all(), required=False, allow_null=True)
    driverless = serializers.BooleanField(
        required=False, help_text="True if the printer has no driver."
    )
    profile = ByName(
        queryset=SettingsProfile.objects.defer("bin_file"), required=False, allow_null=True
    )
    url = serializers.SerializerMethodField(help_text="The printer URL, from which PCs install it.")
    state = serializers.SerializerMethodField(
        help_text="The state that the admin and the portal show."
    )
    state_detail = serializers.SerializerMethodField()
    jobs_stuck = serializers.SerializerMethodField(
        help_text="True if jobs are not printing, although the device reports no fault."
    )
    status = StatusSerializer(
        read_only=True, allow_null=True, help_text="What the device itself last reported."
    )
    snmp_community = serializers.CharField(
        source="snmp_password",
        help_text="Another name for snmp_password.",
        write_only=True,
        required=False,
        allow_blank=True,
        trim_whitespace=False,
    )

    warnings = serializers.SerializerMethodField(
        help_text="After a POST, PUT or PATCH, what the admin would warn of. Otherwise empty."
    )

    _statuses: dict[int, PrinterStatus] = {}
    _warnings: Sequence[str] = ()

    class Meta:
        model = Printer
        fields = [
            *("id", *COLUMNS, *Printer.SECRETS, "snmp_community"),
            *(
                "url",
                "build_state",
                "build_error",
                "state",
                "state_detail",
                "jobs_stuck",
                "status",
                "device_model",
                "warnings",
            ),
        ]
        extra_kwargs = {
            name: {"write_only": True, "trim_whitespace": False} for name in Printer.SECRETS
        }

    def save(self, **more: Any) -> Any:
        is_renamed = not self.instance or self.instance.name != self.cleaned.name
        about_name = FormerName.warnings_for([self.cleaned] if is_renamed else [])
        printer = super().save(**more)
        self._warnings = about_name + advice_on(printer)
        return printer

    def get_warnings(self, printer: Printer) -> list[str]:
        return list(self._warnings)

    def get_url(self, printer: Printer) -> str:
        return printer.url(settings.BASE_URLS[0])

    @extend_schema_field(serializers.ChoiceField(State.choices))
    def get_state(self, printer: Printer) -> str:
        return self._status_of(printer).state.value

    def get_state_detail(self, printer: Printer) -> str:
        return self._status_of(printer).detail

    def get_jobs_stuck(self, printer: Printer) -> bool:
        return State.STUCK in self._status_of(printer).states

    def _status_of(self, printer: Printer) -> PrinterStatus:
        """Return the printer's status. The statuses of a whole list are read at once."""
        if printer.pk not in self._statuses:
            listed = self.parent.instance if self.parent else None
            self._statuses = statuses_of(listed or [printer])
        return self._statuses[printer.pk]

    def fill(self, printer: Printer, given: dict[str, Any]) -> None:
        password, *snmp_passwords = (given.pop(name, "") for name in Printer.SECRETS)
        is_driverless = given.pop("driverless", None)
        if is_driverless and given.get("driver"):
            raise serializers.ValidationError(
                {"driver": "A driverless printer cannot have a driver."}
            )
        if is_driverless:
            given["driver"] = None
        # Without `driverless`, the driver may be missing only if the request sends a null driver,
        # or if it changes a printer that already has none.
        may_lack_driver = is_driverless is None and ("driver" in given or printer.pk)
        super().fill(printer, given)
        if printer.driverless and not (is_driverless or may_lack_driver):
            raise serializers.ValidationError(
                {"driver": "Name a driver, or set driverless to true."}
            )
        if password:
            with as_validation_error("device_password"):
                printer.device_uri = credentials.with_password(printer.device_uri, password)
        printer.give_snmp_passwords(
            **dict(zip(Printer.SNMP_PASSWORDS, snmp_passwords, strict=True))
        )


@extend_schema_serializer(
    examples=[
        OpenApiExample(
            "For everyone", {"printer": "Reception", "kind": "everyone"}, request_only=True
        )
    ]
)
class AssignmentSerializer(CleansModel):
    printer = ByName(queryset=Printer.objects.all())

    class Meta:
        model = Assignment
        fields = ["id", "printer", "kind", "target", "target_name", "is_default", "is_offer"]

    def fill(self, assignment: Assignment, given: dict[str, Any]) -> None:
        super().fill(assignment, given)
        assigning.look_up_target(assignment)

    def save(self, **more: Any) -> Any:
        saved = super().save(**more)
        assigning.make_only_default(saved, self.context["request"].user)
        return saved


class InstallationSerializer(serializers.ModelSerializer):
    printer = serializers.CharField()
    state = serializers.CharField()

    class Meta:
        model = Installation
        fields = ["printer", "state", "driver_version", "error", "defaults_by", "note"]


class ComputerSerializer(serializers.ModelSerializer):
    printers = InstallationSerializer(source="installations", many=True)
    has_old_agent = serializers.BooleanField()
    state = serializers.ChoiceField(PcStanding.choices, source="standing")

    class Meta:
        model = Computer
        fields = [
            *("id", "name", "domain", "dn", "address", "architecture", "agent_version"),
            *("seen_at", "has_errors", "errors", "groups", "printers", "has_old_agent"),
            *("check_result", "state", "entra_device_id", "is_entra_only"),
        ]


class JobSerializer(serializers.ModelSerializer):
    printer = serializers.CharField()
    state = serializers.ChoiceField(Job.Stage.choices, source="stage")
    outcome = serializers.CharField(
        help_text="The state as the admin shows it, with the reason if the job is waiting."
    )
    details = serializers.CharField()
    title = serializers.CharField(
        source="name", help_text="Empty unless this server keeps job titles (WPRN_KEEP_JOB_TITLES)."
    )
    can_be_reprinted = serializers.BooleanField(source="needs_decision")
    changed_at = serializers.DateTimeField(source="seen_at")

    class Meta:
        model = Job
        fields = [
            *("id", "printer", "state", "outcome", "details", "can_be_reprinted", "user"),
            *("part_of", "reprinted_as"),
            *("address", "title", "size", "is_test_page", "created_at", "started_at", "changed_at"),
        ]


class MoveSerializer(KnownFieldsOnly, serializers.Serializer):
    printer = ByName(queryset=Printer.objects.all())


class JobResultSerializer(serializers.Serializer):
    detail = serializers.CharField(help_text="A message that says what was done.")
    job = JobSerializer()
