"""Judges stored times by a clock that may be set back."""

from datetime import datetime, timedelta

from django.utils import timezone


def lately(period: timedelta) -> tuple[datetime, datetime]:
    """Return the range of times that count as being within the last `period`.

    A time far ahead was stored before the clock was set back, and may be of any age. One that is a
    little ahead comes from another machine's clock.
    """
    now = timezone.now()
    return now - period, now + period


def is_recent(moment: datetime | None, period: timedelta) -> bool:
    return moment is not None and abs(timezone.now() - moment) < period
