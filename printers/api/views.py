from typing import Any

from django.db.models import Prefetch
from django_filters import rest_framework as filters
from drf_spectacular.utils import extend_schema
from rest_framework import exceptions, mixins, status, viewsets
from rest_framework.decorators import action
from rest_framework.filters import SearchFilter
from rest_framework.request import Request
from rest_framework.response import Response

from drivers.api.base import KeepsHistory, KeyFilter
from drivers.api.strictness import Filters
from drivers.models import Driver
from printers.api.serializers import AssignmentSerializer, ComputerSerializer, PrinterSerializer
from printers.building.tasks import request_builds
from printers.models import Assignment, Computer, DeviceStatus, Installation, Printer
from printers.protocol.names import name_key


class PrinterFilter(filters.FilterSet):  # type: ignore[misc]
    name = filters.CharFilter(method="by_name")
    driver = KeyFilter("driver__name_key", Driver.key_for)
    device_state = filters.ChoiceFilter("status__state", choices=DeviceStatus.State.choices)
    low_on_supplies = filters.BooleanFilter("status__is_low")

    class Meta:
        model = Printer
        fields = ["location", "paused", "build_state"]

    def by_name(self, printers: Any, field: str, name: str) -> Any:
        return printers.named(name)


class PrinterSearch(SearchFilter):
    def filter_queryset(self, request: Request, printers: Any, view: Any) -> Any:
        found = super().filter_queryset(request, printers, view)
        return found | printers.described_by(" ".join(self.get_search_terms(request)))


class Printers(KeepsHistory, viewsets.ModelViewSet):
    """A printer's fields are the columns of the CSV. Passwords are never returned."""

    queryset = Printer.objects.select_related("driver", "profile", "status").defer(
        "profile__bin_file", "status__encoded_capabilities"
    )
    serializer_class = PrinterSerializer
    filterset_class = PrinterFilter
    search_fields = ["name", "location", "comment", "device_uri"]
    filter_backends = [Filters, PrinterSearch]
    needs = {"rebuild": "printers.change_printer"}

    def perform_destroy(self, printer: Printer) -> None:
        may_unassign = self.request.user.has_perm("printers.delete_assignment")
        if printer.assignments.exists() and not may_unassign:
            raise exceptions.PermissionDenied("It has assignments, which you may not delete.")
        super().perform_destroy(printer)

    @extend_schema(request=None, responses={202: PrinterSerializer})
    @action(detail=True, methods=["post"])
    def rebuild(self, request: Request, pk: str) -> Response:
        """Queue its build now. `build_state` tells when that is done."""
        request_builds(Printer.objects.filter(pk=self.get_object().pk))
        return Response(self.get_serializer(self.get_object()).data, status.HTTP_202_ACCEPTED)


class AssignmentFilter(filters.FilterSet):  # type: ignore[misc]
    printer = KeyFilter("printer__name_key", name_key)
    target = filters.CharFilter(lookup_expr="iexact")

    class Meta:
        model = Assignment
        fields = ["kind", "is_default", "is_offer"]


class Assignments(KeepsHistory, viewsets.ModelViewSet):
    """Which PCs get which printers from the agent."""

    queryset = Assignment.objects.select_related("printer")
    serializer_class = AssignmentSerializer
    filterset_class = AssignmentFilter
    search_fields = ["printer__name", "target"]


class ComputerFilter(filters.FilterSet):  # type: ignore[misc]
    name = filters.CharFilter(lookup_expr="iexact")
    printer = KeyFilter("installations__printer__name_key", name_key, distinct=True)
    seen_before = filters.IsoDateTimeFilter("seen_at", "lt")

    class Meta:
        model = Computer
        fields = ["has_errors"]


class Computers(KeepsHistory, mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet):
    """What PCs have reported."""

    queryset = Computer.objects.prefetch_related(
        Prefetch("installations", Installation.objects.select_related("printer").order_by("pk"))
    )
    serializer_class = ComputerSerializer
    filterset_class = ComputerFilter
    search_fields = ["name", "address", "dn"]
