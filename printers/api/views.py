"""The API's views of printers, jobs, assignments and PCs, and of trying a driver package."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

from django.db.models import Prefetch
from django_filters import rest_framework as filters
from drf_spectacular.utils import extend_schema
from rest_framework import exceptions, mixins, serializers, status, viewsets
from rest_framework.decorators import action
from rest_framework.filters import SearchFilter
from rest_framework.request import Request
from rest_framework.response import Response

from drivers import history, publishing
from drivers.api import views
from drivers.api.base import KeepsHistory, KeyFilter, UpdatesInTurn
from drivers.api.strictness import Filters, KnownFieldsOnly
from drivers.models import Driver, DriverPackage
from printers.agent import assigning
from printers.agent.standing import PcStanding, with_standing
from printers.api.serializers import (
    AssignmentSerializer,
    ByName,
    ComputerSerializer,
    EventSerializer,
    JobResultSerializer,
    JobSerializer,
    MoveSerializer,
    PrinterSerializer,
)
from printers.jobs import help_desk
from printers.models import Assignment, Computer, DeviceStatus, Installation, Job, Printer
from printers.models.search import jobs_matching, printers_matching
from printers.protocol.ipp import IppError
from printers.protocol.names import name_key
from printers.serving.http import address_of
from printers.status import State, device_is, in_state, states_of
from printers.webpnp import trials
from printers.webpnp.tasks import request_builds


class PrinterFilterSet(filters.FilterSet):  # type: ignore[misc]
    name = filters.CharFilter(method="by_name")
    driver = KeyFilter("driver__name_key", Driver.key_for)
    state = filters.ChoiceFilter(method="by_state", choices=State.choices)
    device_state = filters.ChoiceFilter(method="by_state", choices=DeviceStatus.State.choices)
    low_on_supplies = filters.BooleanFilter("status__is_low")

    class Meta:
        model = Printer
        fields = ["location", "paused", "holds_jobs", "build_state"]

    def by_name(self, printers: Any, field: str, name: str) -> Any:
        return printers.named(name)

    def by_state(self, printers: Any, field: str, state: str) -> Any:
        return printers.filter(
            in_state(states_of(printers), [state]) if field == "state" else device_is(state)
        )


class Search(SearchFilter):
    """Searches printers and jobs as the admin does."""

    def filter_queryset(self, request: Request, rows: Any, view: Any) -> Any:
        query = " ".join(self.get_search_terms(request))
        return jobs_matching(rows, query) if rows.model is Job else printers_matching(rows, query)


class Printers(KeepsHistory, UpdatesInTurn, viewsets.ModelViewSet):
    """Printers. Their fields are the columns of the CSV export. Passwords are never returned."""

    queryset = Printer.objects.select_related("driver", "profile", "status").defer(
        "profile__bin_file", "status__encoded_capabilities"
    )
    serializer_class = PrinterSerializer
    filterset_class = PrinterFilterSet
    filter_backends = [Filters, Search]
    needs = dict.fromkeys(["rebuild", "test_page", "confirm_device"], "printers.change_printer")

    def perform_destroy(self, printer: Printer) -> None:
        may_unassign = self.request.user.has_perm("printers.delete_assignment")
        if printer.assignments.exists() and not may_unassign:
            raise exceptions.PermissionDenied(
                f"{printer} has assignments, and you have no permission to delete assignments."
            )
        super().perform_destroy(printer)

    @extend_schema(responses=EventSerializer(many=True))
    @action(detail=True, filter_backends=[])
    def events(self, request: Request, pk: str) -> Response:
        """List the changes of the printer's state, with the latest first."""
        page = self.paginate_queryset(self.get_object().events.all())
        return self.get_paginated_response(EventSerializer(page, many=True).data)

    @extend_schema(request=None, responses={202: PrinterSerializer})
    @action(detail=True, methods=["post"])
    def rebuild(self, request: Request, pk: str) -> Response:
        """Prepare the printer's driver downloads again. `build_state` shows the progress."""
        request_builds(Printer.objects.filter(pk=self.get_object().pk))
        return Response(self.get_serializer(self.get_object()).data, status.HTTP_202_ACCEPTED)

    @extend_schema(request=None, responses=PrinterSerializer)
    @action(detail=True, methods=["post"])
    def confirm_device(self, request: Request, pk: str) -> Response:
        """Use the other device that has taken over the printer's address, and send it the jobs.

        If no other device has been seen there, the answer has status 409.
        """
        printer = self.get_object()
        try:
            help_desk.confirm_device(printer)
        except help_desk.JobError as error:
            return Response({"detail": str(error)}, status.HTTP_409_CONFLICT)
        note = "By the API: Confirmed the new device at its address."
        history.record(cast(Any, request).user, [printer], note)
        return Response(self.get_serializer(self.get_object()).data)

    @extend_schema(request=None, responses={202: JobResultSerializer})
    @action(detail=True, methods=["post"])
    def test_page(self, request: Request, pk: str) -> Response:
        """Send a test page, unless one is already on its way.

        If none can be sent, the answer has status 409 and gives the reason.
        """
        printer, user = self.get_object(), request.user.get_username()
        try:
            page = help_desk.print_test_page(printer, user, address_of(request))
        except IppError as error:
            return Response({"detail": str(error)}, status.HTTP_409_CONFLICT)
        return _job_result(page.job, page.message, status.HTTP_202_ACCEPTED)


class JobFilterSet(filters.FilterSet):  # type: ignore[misc]
    printer = KeyFilter("printer__name_key", name_key)
    state = filters.ChoiceFilter("stage", choices=Job.Stage.choices)
    unfinished = filters.BooleanFilter(method="by_progress")

    class Meta:
        model = Job
        fields = ["user", "address"]

    def by_progress(self, rows: Any, field: str, is_unfinished: bool) -> Any:
        return rows.unfinished() if is_unfinished else rows.exclude(stage__in=Job.UNFINISHED)


class Jobs(viewsets.ReadOnlyModelViewSet):
    """Print jobs, with the unfinished ones first.

    An action that the job's state does not allow is answered with status 409.
    """

    queryset = Job.objects.for_display()
    serializer_class = JobSerializer
    filterset_class = JobFilterSet
    filter_backends = [Filters, Search]
    needs = dict.fromkeys(["cancel", "reprint", "dismiss", "move"], "printers.change_job")

    @extend_schema(request=None, responses=JobResultSerializer)
    @action(detail=True, methods=["post"])
    def cancel(self, request: Request, pk: str) -> Response:
        """Cancel an unfinished job."""
        return self._apply(help_desk.cancel)

    @extend_schema(request=None, responses=JobResultSerializer)
    @action(detail=True, methods=["post"])
    def reprint(self, request: Request, pk: str) -> Response:
        """Queue the document of a job that failed, or may not have printed, as a new job."""
        return self._apply(help_desk.reprint)

    @extend_schema(request=None, responses=JobResultSerializer)
    @action(detail=True, methods=["post"])
    def dismiss(self, request: Request, pk: str) -> Response:
        """Delete the document of a job that failed, or may not have printed."""
        return self._apply(help_desk.dismiss)

    @extend_schema(request=MoveSerializer, responses=JobResultSerializer)
    @action(detail=True, methods=["post"])
    def move(self, request: Request, pk: str) -> Response:
        """Move a job to a printer with the same driver, or reprint a failed one there."""
        self.get_object()  # Answer 404 for an unknown job before checking the request's body.
        asked = MoveSerializer(data=request.data)
        asked.is_valid(raise_exception=True)
        return self._apply(partial(help_desk.move, printer=asked.validated_data["printer"]))

    def _apply(self, work: Callable[[Job], str]) -> Response:
        job = self.get_object()
        request = cast(Any, self.request)
        printer = job.printer
        try:
            message = work(job)
        except help_desk.JobError as error:
            return Response({"detail": str(error)}, status.HTTP_409_CONFLICT)
        history.record(request.user, [printer], f"By the API: {message}")
        return _job_result(job, message, status.HTTP_200_OK)


def _job_result(job: Job, message: str, code: int) -> Response:
    current = Job.objects.for_display().filter(pk=job.pk).first() or job
    return Response(JobResultSerializer({"detail": message, "job": current}).data, code)


class AssignmentFilterSet(filters.FilterSet):  # type: ignore[misc]
    printer = KeyFilter("printer__name_key", name_key)
    target = filters.CharFilter(lookup_expr="iexact")

    class Meta:
        model = Assignment
        fields = ["kind", "is_default", "is_offer"]


class Assignments(KeepsHistory, UpdatesInTurn, viewsets.ModelViewSet):
    """Which PCs get which printers from the agent."""

    queryset = Assignment.objects.select_related("printer")
    serializer_class = AssignmentSerializer
    filterset_class = AssignmentFilterSet
    search_fields = ["printer__name", "target", "target_name"]

    def update(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        if isinstance(request.data, Mapping):
            kind = request.data.get("kind") or self.get_object().kind
            assigning.ask_graph_early(kind, request.data.get("target"))
        return super().update(request, *args, **kwargs)


class ComputerFilterSet(filters.FilterSet):  # type: ignore[misc]
    name = filters.CharFilter(lookup_expr="iexact")
    printer = KeyFilter("installations__printer__name_key", name_key, distinct=True)
    seen_before = filters.IsoDateTimeFilter("seen_at", "lt")
    state = filters.ChoiceFilter("standing", choices=PcStanding.choices)

    class Meta:
        model = Computer
        fields = ["has_errors", "is_entra_only"]


class Computers(KeepsHistory, mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet):
    """PCs whose agent has checked in, with what each one last reported."""

    queryset = Computer.objects.prefetch_related(
        Prefetch("installations", Installation.objects.select_related("printer").order_by("pk"))
    )
    serializer_class = ComputerSerializer
    filterset_class = ComputerFilterSet
    search_fields = ["name", "address", "dn"]

    def get_queryset(self) -> Any:
        return with_standing(super().get_queryset().defer("memberships"))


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
