"""Lays out the Usage page's bar chart, which the template draws as SVG."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from printers.usage.reports import Line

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


def chart_of(months: Sequence[Line]) -> Chart | None:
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
