from django.utils import timezone

from printers.models import Selection
from printers.serving import journal


def test_the_request_log_is_bounded(db, monkeypatch):
    monkeypatch.setattr(Selection, "KEPT", 3)
    journal._write(
        [
            journal.LoggedRequest(timezone.now(), str(n), "p", "", "", "served", "")
            for n in range(5)
        ],
        {},
    )
    assert [each.address for each in Selection.objects.all()] == ["4", "3", "2"]
