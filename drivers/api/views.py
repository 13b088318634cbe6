from pathlib import Path
from typing import Any

from django.contrib.admin.models import DELETION
from django.db import transaction
from django.db.models import Prefetch, QuerySet
from django_filters import rest_framework as filters
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework import mixins, parsers, status, viewsets
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from drivers import history, publishing
from drivers.api.base import KeepsHistory, KeyFilter, UpdatesInTurn
from drivers.api.serializers import (
    ChangedSerializer,
    DriverSerializer,
    PackageSerializer,
    UploadSerializer,
)
from drivers.deletion import delete_packages
from drivers.models import Driver, DriverPackage, DriverVersion, Publication
from drivers.uploads import UnconfirmedOptionsError, import_package


class DriverFilter(filters.FilterSet):  # type: ignore[misc]
    name = KeyFilter("name_key", Driver.key_for)
    package = filters.ModelChoiceFilter(
        "versions__package", queryset=DriverPackage.objects.all(), distinct=True
    )


class Drivers(KeepsHistory, UpdatesInTurn, viewsets.ReadOnlyModelViewSet):
    """The printer models that the uploaded driver packages name."""

    queryset = Driver.objects.prefetch_related(
        Prefetch("versions", DriverVersion.objects.with_package())
    )
    serializer_class = DriverSerializer
    filterset_class = DriverFilter
    search_fields = ["name"]


class PackageFilterSet(filters.FilterSet):  # type: ignore[misc]
    waiting = filters.BooleanFilter(method="by_waiting")

    class Meta:
        model = DriverPackage
        fields = ["sha256", "reviewed"]

    def by_waiting(self, packages: Any, name: str, is_wanted: bool) -> QuerySet[DriverPackage]:
        choose = packages.filter if is_wanted else packages.exclude
        found: QuerySet[DriverPackage] = choose(
            pk__in=DriverVersion.objects.waiting().values("package")
        )
        return found


class Packages(
    KeepsHistory, UpdatesInTurn, mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet
):
    """Vendors' driver packages."""

    queryset = DriverPackage.objects.select_related("uploaded_by")
    serializer_class = PackageSerializer
    filterset_class = PackageFilterSet
    search_fields = ["name"]
    parser_classes = [parsers.JSONParser, parsers.MultiPartParser]
    needs = dict.fromkeys(["publish", "roll_back"], publishing.PERMISSION)

    @transaction.atomic
    def perform_destroy(self, instance: DriverPackage) -> None:
        history.record(self.request.user, [instance], "Deleted by the API.", DELETION)
        delete_packages(DriverPackage.objects.filter(pk=instance.pk), self.request.user)

    @extend_schema(
        request={"multipart/form-data": UploadSerializer},
        responses=dict.fromkeys([200, 201], PackageSerializer),
    )
    def create(self, request: Request) -> Response:
        """Upload a driver package.

        One that is already uploaded gets 200, or 409 if its options need `confirm`.
        """
        form = UploadSerializer(data=request.data, context=self.get_serializer_context())
        form.is_valid(raise_exception=True)
        options = dict(form.validated_data)
        upload = options.pop("file")
        source = Path(upload.temporary_file_path())
        user = self.request.user
        options["is_confirmed"] = options.pop("confirm", False)
        try:
            package, is_new = import_package(source, upload.name, user=user, **options)
        except UnconfirmedOptionsError as error:
            detail = f"{error} To go ahead, send confirm=true."
            return Response({"detail": detail}, status.HTTP_409_CONFLICT)
        code = status.HTTP_201_CREATED if is_new else status.HTTP_200_OK
        return Response(self.get_serializer(package).data, code)

    @extend_schema(responses=OpenApiTypes.OBJECT)
    @action(detail=True)
    def findings(self, request: Request, pk: str) -> Response:
        """Return the results of the checks, as `wprn inspect_driver --json` prints them."""
        return Response(self.get_object().findings)

    @extend_schema(request=None, responses=ChangedSerializer)
    @action(detail=True, methods=["post"])
    def publish(self, request: Request, pk: str) -> Response:
        """Publish the driver package, so that PCs get it."""
        return _changed(publishing.publish([self.get_object()], self.request.user))

    @extend_schema(request=None, responses=ChangedSerializer)
    @action(detail=True, methods=["post"], url_path="roll-back")
    def roll_back(self, request: Request, pk: str) -> Response:
        """Go back to the version before this driver package.

        Only drivers for which it was the last to be published change, so a second call does
        nothing.
        """
        as_of = Publication.objects.values_list("pk", flat=True).first()
        drivers = Driver.objects.filter(pk__in=publishing.drivers_to_roll_back(self.get_object()))
        return _changed(publishing.roll_back(drivers, self.request.user, as_of=as_of))


def _changed(drivers: list[Driver]) -> Response:
    return Response({"drivers": [each.name for each in drivers]})
