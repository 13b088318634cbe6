"""Usage in the API: the same figures as on the Usage page."""

from typing import Any

from drf_spectacular.utils import extend_schema
from rest_framework import serializers, viewsets
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from drivers.api.strictness import KnownFieldsOnly
from printers.models import Usage
from printers.usage import reports


class PeriodQuery(KnownFieldsOnly, serializers.Serializer):
    page = serializers.IntegerField(required=False)
    page_size = serializers.IntegerField(required=False)

    def get_fields(self) -> dict[str, Any]:
        """Add the dates here, because "from" cannot be an attribute's name."""
        days = {"from": "The first day to include.", "to": "The last day to include."}
        dates = {n: serializers.DateField(required=False, help_text=h) for n, h in days.items()}
        return super().get_fields() | dates

    def validate(self, given: dict[str, Any]) -> dict[str, Any]:
        try:
            return given | {"period": reports.Period.between(given.get("from"), given.get("to"))}
        except ValueError as error:
            raise serializers.ValidationError({"to": [str(error)]}) from error


class ReportQuery(PeriodQuery):
    by = serializers.ChoiceField([*reports.GROUPINGS, "month"])


class UsageSerializer(serializers.Serializer):
    name = serializers.CharField(help_text="The user, printer, location or month.")
    jobs = serializers.IntegerField()
    pages = serializers.IntegerField(
        help_text="Printed sides, including copies. Uncounted jobs are left out."
    )
    color_pages = serializers.IntegerField()
    uncounted_jobs = serializers.IntegerField(help_text="Jobs whose pages could not be counted.")
    unknown_color_jobs = serializers.IntegerField(
        help_text="Counted jobs that may be in colour or in black and white."
    )
    counter_pages = serializers.IntegerField(
        allow_null=True, help_text="Pages by the devices' own counters, for whole months."
    )


class UnusedSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    name = serializers.CharField()
    location = serializers.CharField()
    direct = serializers.BooleanField(
        help_text="True for direct printing, whose jobs this server cannot count."
    )


class UsageReports(viewsets.GenericViewSet):
    """Who has printed how much. User names are as clients sent them, and are not verified."""

    queryset = Usage.objects.none()
    filter_backends = []
    needs = dict.fromkeys(["list", "unused"], "printers.view_usage")

    @extend_schema(parameters=[ReportQuery], responses=UsageSerializer(many=True))
    def list(self, request: Request) -> Response:
        asked = _validated(ReportQuery, request)
        if asked["by"] == "month":
            lines = [*reports.by_month(asked["period"]).values()]
        else:
            lines = reports.report(asked["by"], asked["period"])
        return self._page(UsageSerializer, lines)

    @extend_schema(parameters=[PeriodQuery], responses=UnusedSerializer(many=True))
    @action(detail=False)
    def unused(self, request: Request) -> Response:
        """List the printers that had no job in the period, and whose page counter did not rise."""
        period = _validated(PeriodQuery, request)["period"]
        return self._page(
            UnusedSerializer, reports.unused_printers(reports.report("printer", period), period)
        )

    def _page(self, serializer: type[serializers.Serializer], rows: Any) -> Response:
        return self.get_paginated_response(serializer(self.paginate_queryset(rows), many=True).data)


def _validated(query: type[serializers.Serializer], request: Request) -> dict[str, Any]:
    asked = query(data=request.query_params.dict())
    asked.is_valid(raise_exception=True)
    return dict(asked.validated_data)
