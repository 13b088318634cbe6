"""The API's actions on a driver package that concern printers: trials and rejection."""

from typing import Any

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from drivers import publishing
from drivers.api import views
from drivers.api.strictness import KnownFieldsOnly
from drivers.models import DriverPackage
from printers.api.serializers import ByName
from printers.models import Printer
from printers.webpnp import trials


class TrialSerializer(KnownFieldsOnly, serializers.Serializer):
    printers = serializers.ListField(child=ByName(queryset=Printer.objects.all()), max_length=1000)


class RejectionSerializer(serializers.Serializer):
    detail = serializers.CharField(help_text="A message that says what was done.")


class Packages(views.Packages):
    """Vendors' driver packages."""

    needs = views.Packages.needs | dict.fromkeys(
        ["start_trial", "end_trial", "reject"], publishing.PERMISSION
    )

    @extend_schema(responses=TrialSerializer)
    @action(detail=True)
    def trial(self, request: Request, pk: str) -> Response:
        """List the printers that are in this driver package's trial."""
        return _trial_of(self.get_object())

    @extend_schema(request=TrialSerializer, responses=TrialSerializer)
    @trial.mapping.put
    def start_trial(self, request: Any, pk: str) -> Response:
        """Try this driver package on exactly these printers. Any others leave the trial."""
        package = self.get_object()
        asked = TrialSerializer(data=request.data)
        asked.is_valid(raise_exception=True)
        trials.start(package, asked.validated_data["printers"], request.user)
        return _trial_of(package)

    @extend_schema(request=None, responses={200: TrialSerializer})
    @trial.mapping.delete
    def end_trial(self, request: Any, pk: str) -> Response:
        """End the trial. The driver package is still waiting for approval afterwards."""
        package = self.get_object()
        trials.choose(package, [], request.user)
        return _trial_of(package)

    @extend_schema(request=None, responses=RejectionSerializer)
    @action(detail=True, methods=["post"])
    def reject(self, request: Any, pk: str) -> Response:
        """Reject this driver package.

        Its trial ends, and it stops waiting for approval. It is also unpublished for the drivers
        that no printer uses.
        """
        return Response({"detail": trials.reject(self.get_object(), request.user)})


def _trial_of(package: DriverPackage) -> Response:
    return Response({"printers": trials.printers_trying(package)})
