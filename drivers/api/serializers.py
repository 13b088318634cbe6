from typing import Any

from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from drivers import options, readiness
from drivers.admin.package import GUARDED, SWITCHES, states_of
from drivers.api.access import require_publisher
from drivers.api.strictness import KnownFieldsOnly
from drivers.archives.text import code_page_named
from drivers.models import Driver, DriverPackage, DriverVersion, live_versions


class VersionSerializer(serializers.ModelSerializer):
    version = serializers.CharField(source="number")

    class Meta:
        model = DriverVersion
        fields = ["architecture", "version", "package"]


class DriverSerializer(KnownFieldsOnly, serializers.ModelSerializer):
    live = serializers.SerializerMethodField(help_text="The versions in use, which PCs get now.")

    class Meta:
        model = Driver
        fields = ["id", "name", "install_form", "live"]
        read_only_fields = ["name"]

    @extend_schema_field(VersionSerializer(many=True))
    def get_live(self, driver: Driver) -> Any:
        live = dict.fromkeys(live_versions(driver.versions.all()).values())
        return VersionSerializer(list(live), many=True).data

    def update(self, driver: Driver, given: dict[str, Any]) -> Driver:
        require_publisher(self.context["request"])
        install_form = given.get("install_form", driver.install_form)
        options.change_install_form(driver, install_form, self.context["request"].user)
        return driver


class VerdictSerializer(serializers.Serializer):
    architecture = serializers.CharField()
    models = serializers.ListField(child=serializers.CharField())
    level = serializers.CharField(source="verdict.level", help_text="good, neutral, warning or bad")
    headline = serializers.CharField(source="verdict.headline")
    detail = serializers.CharField(source="verdict.detail")


class PackageListSerializer(serializers.ListSerializer):
    """Works out the states and verdicts of a whole page at once, to save queries."""

    def to_representation(self, packages: Any) -> Any:
        packages = list(packages)
        self.states = states_of(packages)
        self.rows = readiness.rows_of(packages)
        return super().to_representation(packages)


class PackageSerializer(KnownFieldsOnly, serializers.ModelSerializer):
    state = serializers.SerializerMethodField(
        help_text="Such as `Live` (in use), `Waiting` (for approval) or `Rolled back`."
    )
    verdicts = serializers.SerializerMethodField()
    uploaded_by = serializers.CharField(read_only=True, allow_null=True)

    class Meta:
        model = DriverPackage
        read_only_fields = ["sha256", "size", "warning_count", "uploaded_at"]
        fields = ["id", "name", "state", *GUARDED, "reviewed", *read_only_fields, "uploaded_by"]
        fields += ["is_rejected", "verdicts"]
        list_serializer_class = PackageListSerializer

    def get_state(self, package: DriverPackage) -> str:
        states = getattr(self.parent, "states", None) or states_of([package])
        return str(states[package.pk])

    @extend_schema_field(VerdictSerializer(many=True))
    def get_verdicts(self, package: DriverPackage) -> Any:
        rows = getattr(self.parent, "rows", None) or readiness.rows_of([package])
        return VerdictSerializer(rows[package.pk], many=True).data

    def update(self, package: DriverPackage, given: dict[str, Any]) -> DriverPackage:
        changed = {name: value for name, value in given.items() if value != getattr(package, name)}
        if switches := {name: changed.pop(name) for name in GUARDED if name in changed}:
            require_publisher(self.context["request"])
            options.set_switches(package, self.context["request"].user, switches)
        DriverPackage.objects.filter(pk=package.pk).update(**changed)
        package.refresh_from_db()
        return package


class UploadSerializer(KnownFieldsOnly):
    file = serializers.FileField(help_text="The vendor's download, unchanged.")
    code_page = serializers.CharField(required=False, max_length=40)
    ship_whole_folder = serializers.BooleanField(required=False)
    serve_despite_missing_files = serializers.BooleanField(required=False)
    confirm = serializers.BooleanField(
        required=False,
        help_text="Apply these options even if the driver package is already uploaded and in use.",
    )

    def validate_code_page(self, name: str) -> str:
        try:
            return code_page_named(name)
        except ValueError as error:
            raise serializers.ValidationError(str(error)) from error

    def validate(self, given: dict[str, Any]) -> dict[str, Any]:
        if any(given.get(name) for name in SWITCHES):
            require_publisher(self.context["request"])
        return given


class ChangedSerializer(serializers.Serializer):
    drivers = serializers.ListField(
        child=serializers.CharField(), help_text="The drivers whose version in use has changed."
    )
