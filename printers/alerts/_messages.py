"""Words the messages. All text in them that comes from devices or people is made harmless."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from django.conf import settings
from django.urls import reverse
from django.utils import timezone

from printers import usage
from printers.models import Alert, DeviceStatus, Printer
from printers.protocol.ipp import clipped
from printers.protocol.names import natural_key

_MOST_LINES, _MOST_DIGEST_LINES, _LARGE_GROUP = 30, 100, 8
# Chat services act on these even in plain text: <!channel>, @everyone, [words](address).
_LOOKALIKES = str.maketrans({"<": "‹", ">": "›", "@": "＠", "`": "'"})
_LINK = re.compile(r"(?<=\])(?=\()|(?<=:)(?=//\w)|(?<=&)(?=#?\w+;)")


class Message(NamedTuple):
    title: str
    body: str
    kind: str  # Apprise's own word: "failure", "success", "warning" or "info".


def _plain(text: str, size: int = 300) -> str:
    return _LINK.sub(" ", clipped(text, size).translate(_LOOKALIKES))


def _named(printer: Printer) -> str:
    return _plain(f"{printer.name} ({printer.location})" if printer.location else printer.name)


def _time(moment: datetime) -> str:
    return f"{timezone.localtime(moment):%Y-%m-%d %H:%M %Z}"


def _link(printers: set[Printer]) -> str:
    if len(printers) == 1:
        path = reverse("admin:printers_printer_change", args=[next(iter(printers)).pk])
        return f"{settings.BASE_URLS[0]}{path}"
    return f"{settings.BASE_URLS[0]}{reverse('admin:index')}"


def _listed(lines: list[str], most: int) -> list[str]:
    more = [f"And {len(lines) - most} more."] if len(lines) > most else []
    return [*lines[:most], *more]


def about(alerts: Sequence[Alert]) -> Message:
    """Return one message for all that a recipient has not been told."""
    ordered = sorted(alerts, key=lambda a: (bool(a.ended_at), a.kind, natural_key(a.printer.name)))
    present = [each for each in ordered if not each.ended_at]
    ended = [each for each in ordered if each.ended_at]
    titles = [_summary(present)] if present else []
    titles += [f"Resolved: {_summary(ended)}"] if ended else []
    lines = _listed(_lines(ordered), _MOST_LINES)
    body = "\n".join([*lines, "", _link({each.printer for each in alerts})])
    return Message(". ".join(titles)[:240], body, "failure" if present else "success")


def _lines(alerts: list[Alert]) -> list[str]:
    """Give each alert a line, but only one to a large group, so that it hides no other fault."""
    groups = defaultdict(list)
    for alert in alerts:
        groups[bool(alert.ended_at), alert.kind].append(alert)
    lines: list[str] = []
    for group in sorted(groups.values(), key=lambda each: (bool(each[0].ended_at), len(each))):
        lines += map(_line, group) if len(group) <= _LARGE_GROUP else [_line_for_many(group)]
    return lines


def _line_for_many(alerts: list[Alert]) -> str:
    places = Counter(each.printer.location or "no location" for each in alerts).most_common()
    where = ", ".join(f"{count} in {_plain(place, 60)}" for place, count in places[:5])
    names = ", ".join(_plain(each.printer.name, 60) for each in alerts[:_LARGE_GROUP])
    first = _time(min(each.began_at for each in alerts))
    said = f"{len(alerts)} printers: {alerts[0]}, the first since {first}."
    more = ", and more elsewhere" if len(places) > 5 else ""
    return f"{'Resolved: ' * bool(alerts[0].ended_at)}{said} {where}{more}. Among them: {names}."


def _summary(alerts: list[Alert]) -> str:
    if len(printers := {each.printer for each in alerts}) == 1:
        return f"{_plain(printers.pop().name)}: {', '.join(map(str, alerts))}"
    counts = Counter(map(str, alerts)).most_common()
    kinds = (kind if len(counts) == 1 else f"{kind} ({count})" for kind, count in counts)
    return f"{len(printers)} printers: {', '.join(kinds)}"


def _line(alert: Alert) -> str:
    subject = f"{_named(alert.printer)}: {alert}"
    if alert.ended_at:
        end = alert.gone_since or alert.ended_at
        return f"Resolved: {subject}, from {_time(alert.began_at)} to {_time(end)}."
    again = " It has come back, so the next message comes once it has stayed away."
    detail = "" if alert.detail == f"{alert}." else _plain(alert.detail)
    return f"{subject}, since {_time(alert.began_at)}. {detail}".strip() + again * alert.is_repeat


def digest(printers: Sequence[Printer]) -> Message:
    """Return the daily list of these printers' low supplies."""
    estimates, lines = usage.days_left(printers), []
    for printer in sorted(printers, key=lambda each: natural_key(each.name)):
        status, low = printer.status, []
        for name, percent in status.supplies:
            if percent is not None and percent <= DeviceStatus.LOW_PERCENT:
                low.append(f"{name} {percent}%{_lasting(estimates.get((printer.pk, name)))}")
        age = f" (read {status.old_supplies_age})" if status.old_supplies_age else ""
        lines.append(
            f"{_named(printer)}: {_plain('; '.join(low) or status.low_supplies, 600)}{age}"
        )
    title = f"Low on supplies: {len(printers)} printer{'s' * (len(printers) > 1)}"
    body = "\n".join([*_listed(lines, _MOST_DIGEST_LINES), "", _link(set(printers))])
    return Message(title, body, "warning")


def _lasting(days: int | None) -> str:
    if days is None:
        return ""
    return f", about {days} days left" if days > 1 else ", a day left at most"


def test_message(location: str) -> Message:
    printers = f"the printers in {_plain(location)}" if location else "all printers"
    body = f"This is a test. Alerts about {printers} will arrive here.\n\n{_link(set())}"
    return Message("Test from WPRN", body, "info")
