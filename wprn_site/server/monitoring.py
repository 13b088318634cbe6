"""How the server is as a whole, for /healthz, /metrics and the admin's first page."""

import collections
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple, cast

from django.conf import settings
from django.db import Error
from django.db.models import Count, Min
from django.http import HttpRequest, HttpResponse
from django.utils import timezone
from django.utils.crypto import constant_time_compare
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from printers.agent.standing import PcStanding, count_by_standing
from printers.jobs import upkeep
from printers.models import BuildState, Computer, Counter, DeviceStatus, Job, Printer, Selection
from printers.protocol.ipp.printer import bare_reason
from printers.runtime.loops import stale_loops
from printers.serving.http import text_response
from printers.serving.routing import route_of
from printers.status import State, by_state, states_of
from printers.webpnp.health import why_unable_to_serve


class Trouble(NamedTuple):
    title: str
    detail: str


def troubles() -> Iterator[Trouble]:
    if detail := why_unable_to_serve():
        yield Trouble("This server cannot hand out drivers", detail)
    if detail := upkeep.why_unable_to_print():
        yield Trouble("This server cannot print", detail)
    if stale := stale_loops():
        yield Trouble(
            "Some of this server's background work is stuck",
            f"This work has not succeeded for too long: {', '.join(stale)}. "
            "The server's log has the cause.",
        )


_COUNTERS = {
    Counter.Name.SELECTIONS: ("Driver requests from PCs.", Selection.Outcome.values),
    Counter.Name.JOBS: ("Documents that clients have sent.", ["accepted", "deferred", "refused"]),
}


class MonitoringMiddleware:
    """Answers /healthz and /metrics before Django checks the Host header.

    Load balancers and Prometheus ask each machine by its own address, which is no server address.
    """

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        route = route_of(request.path_info)
        if not route or route.func not in (health, metrics):
            return self.get_response(request)
        try:
            return cast(HttpResponse, route.func(request))
        except Error:
            return text_response(503, "The database is down.")


def health(request: HttpRequest) -> HttpResponse:
    trouble = "\n".join(each.detail for each in troubles())
    return text_response(503, trouble) if trouble else text_response(200, "ok")


def metrics(request: HttpRequest) -> HttpResponse:
    given = request.headers.get("Authorization", "")
    if not settings.METRICS_TOKEN:
        return text_response(403, "Metrics are off. To turn them on, set WPRN_METRICS_TOKEN.")
    if not constant_time_compare(given, f"Bearer {settings.METRICS_TOKEN}"):
        response = text_response(
            401, "Send the header Authorization: Bearer and the metrics token."
        )
        response["WWW-Authenticate"] = "Bearer"
        return response
    registry = CollectorRegistry()
    registry.register(FleetCollector())
    return HttpResponse(generate_latest(registry), content_type=CONTENT_TYPE_PLAIN_0_0_4)


class FleetCollector(Collector):
    """Collects the metrics from the database, so that every server reports the same totals."""

    def collect(self) -> Iterator[Metric]:
        totals = {(each.name, each.outcome): each.total for each in Counter.objects.all()}
        for name, (description, outcomes) in _COUNTERS.items():
            counter = CounterMetricFamily(f"wprn_{name}", description, labels=["outcome"])
            for outcome in outcomes:
                counter.add_metric([outcome], totals.get((name, outcome), 0))
            yield counter
        builds = dict(Printer.objects.order_by().values_list("build_state").annotate(Count("pk")))
        yield _by_state(
            "wprn_printers",
            "Printers by the state of their driver download.",
            BuildState.values,
            builds,
        )
        states = states_of(Printer.objects.all())
        devices = {state: len(ids) for state, ids in by_state(states).items()}
        yield _by_state("wprn_devices", "Devices by state.", DeviceStatus.State.values, devices)
        yield _by_state(
            "wprn_printer_states",
            "Printers by the state that pages show.",
            State.values,
            collections.Counter(each[0] for each in states.values()),
        )
        pcs = count_by_standing(Computer.objects.all())
        yield _by_state("wprn_computers", "PCs by how up to date they are.", PcStanding.values, pcs)
        yield from _about_devices()
        yield from _about_jobs()
        unbuilt = Printer.objects.exclude(build_state=BuildState.READY)
        yield GaugeMetricFamily(
            "wprn_build_backlog", "Printers whose driver download is not prepared.", unbuilt.count()
        )
        age = _seconds_since(unbuilt.aggregate(at=Min("build_requested_at"))["at"])
        yield GaugeMetricFamily(
            "wprn_build_backlog_age_seconds",
            "The longest wait for a driver download to be prepared.",
            age,
        )


def _seconds_since(moment: datetime | None) -> float:
    return (timezone.now() - moment).total_seconds() if moment else 0.0


def _by_state(name: str, description: str, states: list[str], counts: Mapping[Any, int]) -> Metric:
    gauge = GaugeMetricFamily(name, description, labels=["state"])
    for state in states:
        gauge.add_metric([state], counts.get(state, 0))
    return gauge


def _about_devices() -> Iterator[Metric]:
    levels = GaugeMetricFamily(
        "wprn_supply_percent",
        "How much of a supply is left, if known.",
        labels=["printer", "supply"],
    )
    conditions = GaugeMetricFamily(
        "wprn_device_condition",
        "A condition that a device reports, such as a jam.",
        labels=["printer", "condition"],
    )
    ages = GaugeMetricFamily(
        "wprn_supplies_age_seconds",
        "How long ago a device last reported its levels.",
        labels=["printer"],
    )
    for name, supplies, reasons, supplies_at, checked_at in DeviceStatus.objects.values_list(
        "printer__name", "supplies", "reasons", "supplies_at", "checked_at"
    ):
        # A device may give two supplies one name, and a series must not repeat. The lower wins.
        known = sorted((each for each in supplies if each[1] is not None), key=lambda s: -s[1])
        for supply, percent in dict(known).items():
            levels.add_metric([name, supply], percent)
        if known:
            ages.add_metric([name], _seconds_since(supplies_at or checked_at))
        for reason in sorted(set(map(bare_reason, reasons))):
            conditions.add_metric([name, reason], 1)
    yield from (levels, ages, conditions)


def _about_jobs() -> Iterator[Metric]:
    counts = dict(Job.objects.unsettled().values_list("stage").annotate(Count("pk")))
    gauge = GaugeMetricFamily(
        "wprn_jobs", "Jobs that are unfinished, or kept for Reprint.", labels=["state"]
    )
    for stage in (*Job.UNFINISHED, Job.Stage.IN_DOUBT, Job.Stage.FAILED):
        gauge.add_metric([stage], counts.get(stage, 0))
    yield gauge
    due = Job.objects.unfinished().filter(printer__holds_jobs=False)
    age = _seconds_since(due.aggregate(at=Min("queued_at"))["at"])
    yield GaugeMetricFamily(
        "wprn_oldest_job_age_seconds", "The longest wait of a job that is not held.", age
    )
