"""The Usage page, and the layout of its bar chart, which the template draws as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from django import forms
from django.conf import settings
from django.contrib import admin
from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils import timezone

from drivers.admin.base import Admin, require
from printers.models.usage import Usage
from printers.portal.responses import attachment
from printers.usage.export import FORMATS, write_report
from printers.usage.reports import (
    GROUPINGS,
    Period,
    UsageLine,
    by_month,
    months_before,
    report,
    total_of,
    unused_printers,
)

# The edges of the plot area, in the units of the SVG's viewBox.
_LEFT = 70
_RIGHT = 990
_TOP = 12
_BOTTOM = 212

_GRID_LINES = 4
_MOST_LABELS = 13
_WIDEST_MONTH = 110


class Bar(NamedTuple):
    kind: str
    x: int
    y: int
    width: int
    height: int
    title: str


class Chart(NamedTuple):
    bars: list[Bar]
    labels: list[tuple[int, str]]  # Each month's middle and name.
    grid: list[tuple[int, str]]  # Each line's height and value.
    has_counters: bool


def chart_of(months: Sequence[UsageLine]) -> Chart | None:
    """Return the chart, or None if nothing was printed."""
    highest = max((max(each.pages, each.counter_pages or 0) for each in months), default=0)
    if not highest:
        return None
    step = _round_step(highest / _GRID_LINES)
    scale = (_BOTTOM - _TOP) / (step * _GRID_LINES)
    has_counters = any(each.counter_pages is not None for each in months)
    room = min((_RIGHT - _LEFT) / len(months), _WIDEST_MONTH)
    share = 0.36 if has_counters else 0.6  # With counters, a month has two bars side by side.
    width = max(round(room * share), 1)
    bars = []
    labels = []
    for number, month in enumerate(months):
        middle = round(_LEFT + room * (number + 0.5))
        left = middle - (width if has_counters else width // 2)
        for kind, x, pages, words in (
            ("pages", left, month.pages, "pages"),
            ("color", left, month.color_pages, "pages in colour"),
            ("counter", middle + 1, month.counter_pages, "pages by the devices' counters"),
        ):
            if pages:
                height = max(round(pages * scale), 1)
                title = f"{month.name}: {pages:,} {words}"
                bars.append(Bar(kind, x, _BOTTOM - height, width, height, title))
        if number % math.ceil(len(months) / _MOST_LABELS) == 0:
            labels.append((middle, month.name))
    grid = [(round(_BOTTOM - n * step * scale), f"{n * step:,}") for n in range(_GRID_LINES + 1)]
    return Chart(bars, labels, grid, has_counters)


def _round_step(least: float) -> int:
    """Return the smallest round number, like 200 or 5,000, that is at least `least`."""
    power = 10 ** max(math.floor(math.log10(least)), 0)
    return int(next(power * each for each in (1, 2, 3, 5, 10) if power * each >= least))


_MOST_ROWS = 25
_DEFAULT_MONTHS = 12


@dataclass
class _Table:
    by: str
    lines: list[UsageLine]
    more: int  # The number of lines that are not shown.

    @property
    def has_counters(self) -> bool:
        return any(each.counter_pages is not None for each in self.lines)


class PeriodForm(forms.Form):
    first = forms.DateField(label="From", widget=forms.DateInput({"type": "date"}), required=False)
    last = forms.DateField(label="To", widget=forms.DateInput({"type": "date"}), required=False)

    def clean(self) -> dict[str, Any]:
        given = self.cleaned_data
        try:
            return {"period": Period.between(given.get("first"), given.get("last"))}
        except ValueError as error:
            raise ValidationError(str(error)) from error


@admin.register(Usage)
class UsageAdmin(Admin):
    actions = None

    def get_urls(self) -> list[URLPattern]:
        """Offer only the report. The usage of a single job has no page in the admin."""
        view = self.admin_site.admin_view(self.changelist_view)
        return [path("", view, name="printers_usage_changelist")]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        require(self.has_view_permission(request))
        asked = request.GET.copy()
        if not asked.keys() & {"first", "last"}:
            asked["first"] = str(months_before(timezone.localdate(), _DEFAULT_MONTHS - 1))
        form = PeriodForm(asked)
        facts = {}
        if form.is_valid():
            period = form.cleaned_data["period"]
            by = asked.get("by", "")
            file_format = asked.get("download", "")
            if by in GROUPINGS and file_format in FORMATS:
                content = write_report(by, report(by, period), file_format)
                return attachment(content, f"usage-by-{by}.{file_format}", FORMATS[file_format])
            facts = _facts(period, asked.get("find", "").strip())
        return self.page(
            request, "admin/printers/usage.html", "Usage", form=form, asked=asked, **facts
        )


def _facts(period: Period, find: str) -> dict[str, Any]:
    reports = {by: report(by, period) for by in ("printer", "location", "user")}
    tables = []
    for by, lines in reports.items():
        found = [each for each in lines if find.casefold() in each.name.casefold()]
        tables.append(_Table(by, found[:_MOST_ROWS], max(len(found) - _MOST_ROWS, 0)))
    months = by_month(period)
    unused = unused_printers(reports["printer"], period)
    return {
        "total": total_of(reports["location"]),
        "months": months.values(),
        "chart": chart_of(list(months.values())),
        "has_part_months": period.whole_months != period,
        "tables": tables,
        "find": find,
        "unused": unused[:200],
        "unused_count": len(unused),
        "keeps_users": settings.KEEP_USAGE_USERS,
        "kept_months": settings.KEEP_USAGE_MONTHS,
        "has_demo": Usage.objects.filter(job__lt=0).exists(),  # Demo jobs have negative keys.
    }
