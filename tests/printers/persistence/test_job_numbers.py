import time

import pytest
from django.utils import timezone

from printers.models import Usage
from printers.persistence import job_numbers

DAY = 24 * 3600


def test_the_margin_follows_the_time_and_the_sites_own_rate(db, monkeypatch):
    assert job_numbers.margin_since(time.time() - DAY) == pytest.approx(DAY, abs=60)
    assert job_numbers.margin_since(time.time() + DAY) == 0
    monkeypatch.setattr(job_numbers, "_DAY_SECONDS", 4)
    today = timezone.localdate()
    Usage.objects.bulk_create(Usage(job=n, day=today, printer_key=1) for n in range(6))
    assert job_numbers.margin_since(time.time() - DAY) == pytest.approx(3 * DAY, abs=180)


def test_a_wrong_clock_does_not_use_up_the_numbers(db):
    assert job_numbers.margin_since(0) < 2**29
