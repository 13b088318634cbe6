"""Writes the messages. Text from devices or people is escaped, so that it cannot act as markup."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from django.conf import settings
from django.urls import reverse
from django.utils import timezone

from printers.alerts.tracking import ReportedAlert
from printers.models import Alert, DeviceStatus, Printer
from printers.protocol.ipp import clipped
from printers.protocol.names import natural_key
from printers.usage import readings

_MOST_LINES = 30
_MOST_DIGEST_LINES = 100
_LARGE_GROUP = 8  # More alerts of one kind than this share one line.
# Chat services act on markup even in plain text: <!channel>, @everyone, [words](address).
_LOOKALIKES = str.maketrans({"<": "‹", ">": "›", "@": "＠", "`": "'"})
_LINK = re.compile(r"(?<=\])(?=\()|(?<=:)(?=//\w)|(?<=&)(?=#?\w+;)")


class AlertMessage(NamedTuple):
    title: str
    body: str
    kind: str  # Apprise's notification type: "failure", "success", "warning" or "info".


def _escaped(text: str, size: int = 300) -> str:
    return _LINK.sub(" ", clipped(text, size).translate(_LOOKALIKES))


def _name_and_location(printer: Printer) -> str:
    return _escaped(f"{printer.name} ({printer.location})" if printer.location else printer.name)


def _time(moment: datetime) -> str:
    return f"{timezone.localtime(moment):%Y-%m-%d %H:%M %Z}"


def _link(printers: set[Printer]) -> str:
    """Return the URL of the only printer's admin page, or else of the admin's first page."""
    if len(printers) == 1:
        path = reverse("admin:printers_printer_change", args=[next(iter(printers)).pk])
        return f"{settings.BASE_URLS[0]}{path}"
    return f"{settings.BASE_URLS[0]}{reverse('admin:index')}"


def _truncated(lines: list[str], most: int) -> list[str]:
    more = [f"And {len(lines) - most} more."] if len(lines) > most else []
    return [*lines[:most], *more]


def about(alerts: Sequence[Alert]) -> AlertMessage:
    """Return one message that reports all of these alerts, both open and ended."""
    ordered = sorted(alerts, key=lambda a: (bool(a.ended_at), a.kind, natural_key(a.printer.name)))
    present = [each for each in ordered if not each.ended_at]
    ended = [each for each in ordered if each.ended_at]
    titles = [_summary(present)] if present else []
    titles += [f"Resolved: {_summary(ended)}"] if ended else []
    lines = _truncated(_lines(ordered), _MOST_LINES)
    body = "\n".join([*lines, "", _link({each.printer for each in alerts})])
    return AlertMessage(". ".join(titles)[:240], body, "failure" if present else "success")


def _lines(alerts: list[Alert]) -> list[str]:
    """Return a line for each alert. A large group shares one line, so it hides no other fault."""
    groups = defaultdict(list)
    for alert in alerts:
        groups[bool(alert.ended_at), alert.kind].append(alert)
    lines: list[str] = []
    for group in sorted(groups.values(), key=lambda each: (bool(each[0].ended_at), len(each))):
        if len(group) <= _LARGE_GROUP:
            lines += map(_line, group)
        else:
            lines.append(_line_for_many(group))
    return lines


def _line_for_many(alerts: list[Alert]) -> str:
    places = Counter(each.printer.location or "no location" for each in alerts).most_common()
    where = ", ".join(f"{count} in {_escaped(place, 60)}" for place, count in places[:5])
    names = ", ".join(_escaped(each.printer.name, 60) for each in alerts[:_LARGE_GROUP])
    first = _time(min(each.began_at for each in alerts))
    said = f"{len(alerts)} printers: {alerts[0]}, the first since {first}."
    more = ", and more elsewhere" if len(places) > 5 else ""
    prefix = "Resolved: " if alerts[0].ended_at else ""
    return f"{prefix}{said} {where}{more}. Among them: {names}."


def _summary(alerts: list[Alert]) -> str:
    printers = {each.printer for each in alerts}
    if len(printers) == 1:
        return f"{_escaped(printers.pop().name)}: {', '.join(map(str, alerts))}"
    counts = Counter(map(str, alerts)).most_common()
    kinds = (kind if len(counts) == 1 else f"{kind} ({count})" for kind, count in counts)
    return f"{len(printers)} printers: {', '.join(kinds)}"


def _line(alert: Alert) -> str:
    subject = f"{_name_and_location(alert.printer)}: {alert}"
    if alert.ended_at:
        end = alert.gone_since or alert.ended_at
        return f"Resolved: {subject}, from {_time(alert.began_at)} to {_time(end)}."
    detail = "" if alert.detail == f"{alert}." else _escaped(alert.detail)
    line = f"{subject}, since {_time(alert.began_at)}. {detail}".strip()
    if alert.is_repeat:
        line += " This fault has come back. It is reported as resolved only once it stays away."
    return line


def about_deleted(alerts: Sequence[ReportedAlert]) -> AlertMessage:
    """Return one message that ends these alerts, whose printers have been deleted."""
    ordered = sorted(alerts, key=lambda each: (natural_key(each.printer_name), each.kind))
    lines = [
        f"Resolved: {_escaped(each.printer_name)}: {Alert.Kind(each.kind).label}. "
        "The printer was deleted."
        for each in ordered
    ]
    count = len({each.printer_id for each in alerts})
    subject = f"{count} printers were" if count > 1 else f"{_escaped(alerts[0].printer_name)} was"
    body = "\n".join([*_truncated(lines, _MOST_LINES), "", _link(set())])
    return AlertMessage(f"Resolved: {subject} deleted"[:240], body, "success")


def digest(printers: Sequence[Printer]) -> AlertMessage:
    """Return the daily list of these printers' low supplies."""
    estimates = readings.days_left(printers)
    lines = []
    for printer in sorted(printers, key=lambda each: natural_key(each.name)):
        status = printer.status
        low = []
        for name, percent in status.supplies:
            if percent is not None and percent <= DeviceStatus.LOW_PERCENT:
                low.append(f"{name} {percent}%{_days_left_text(estimates.get((printer.pk, name)))}")
        supplies = _escaped("; ".join(low) or status.supplies_in_words, 600)
        lines.append(f"{_name_and_location(printer)}: {status.with_supplies_age(supplies)}")
    noun = "printers" if len(printers) > 1 else "printer"
    title = f"Low on supplies: {len(printers)} {noun}"
    body = "\n".join([*_truncated(lines, _MOST_DIGEST_LINES), "", _link(set(printers))])
    return AlertMessage(title, body, "warning")


def _days_left_text(days: int | None) -> str:
    if days is None:
        return ""
    return f", about {days} days left" if days > 1 else ", a day left at most"


def test_message(location: str) -> AlertMessage:
    printers = f"the printers in {_escaped(location)}" if location else "all printers"
    body = f"This is a test. Alerts about {printers} will arrive here.\n\n{_link(set())}"
    return AlertMessage("Test from WPRN", body, "info")
