"""The table of a job's states: every event in every stage."""

import pytest

from printers.jobs import store
from printers.jobs.states import Event
from printers.models import Job

# A row for each event, and a column for each stage that it meets. A dash means "not allowed".
TABLE = """
           incoming waiting  sending   at_device canceling printed in_doubt failed canceled
REOPEN     -        -        -         -         -         -       -        incoming -
QUEUE      waiting  -        -         -         -         -       -        -      -
REROUTE    -        waiting  sending   at_device -         -       -        -      -
BEGIN      -        sending  -         -         -         -       -        -      -
RETRY      -        -        waiting   -         canceled  -       -        -      -
RECALL     -        -        -         waiting   canceled  -       -        -      -
HAND_OVER  -        -        at_device -         canceling -       -        -      -
CONFIRM    printed  -        printed   printed   printed   -       printed  -      -
LOSE_TRACK -        -        in_doubt  in_doubt  canceled  -       -        -      -
FAIL       -        failed   failed    failed    canceled  -       -        -      -
EXPIRE     failed   failed   -         -         -         -       -        -      -
CANCEL     canceled canceled canceling canceling -         -       -        -      -
STOP       -        -        canceled  canceled  canceled  -       -        -      -
DISCARD    -        -        -         -         -         -       in_doubt failed -
NOTE       incoming waiting  sending   at_device canceling printed in_doubt failed canceled
"""
STAGES, *ROWS = [line.split() for line in TABLE.strip().splitlines()]
IPP_STATES = dict(zip(STAGES, [3, 3, 5, 5, 5, 9, 8, 8, 7], strict=True))


def test_the_table_is_whole():
    assert (STAGES, [row[0] for row in ROWS]) == (Job.Stage.values, [e.name for e in Event])


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_every_move(queue, printer, row):
    event, *targets = row
    for stage, target in zip(STAGES, targets, strict=True):
        job = queue.add(printer)
        Job.objects.filter(pk=job.pk).update(stage=stage)
        job.refresh_from_db()
        assert store.move(job, Event[event]) == (target != "-")
        stored, after = Job.objects.get(pk=job.pk), stage if target == "-" else target
        assert (stored.stage, job.stage, stored.state) == (after, after, IPP_STATES[after])
        is_erased = target in ("printed", "canceled", "canceling") and event != "HAND_OVER"
        is_erased = is_erased and (event, target) != ("NOTE", "canceling")
        is_erased = is_erased or (event == "DISCARD" and target != "-")
        kept = [stored.document, stored.document_key, stored.ticket]
        assert list(map(bool, kept)) == [not is_erased] * 3, stage
        assert len(queue.documents()) == Job.objects.exclude(document="").count()


def test_an_outdated_object_is_judged_by_its_row(queue, printer):
    job = queue.add(printer)
    assert store.move(Job.objects.get(), Event.BEGIN)
    assert not store.move(Job(pk=job.pk, stage="waiting"), Event.BEGIN)
    assert store.move(job, Event.CANCEL)
    assert queue.stages() == ["canceling"]
    Job.objects.all().delete()
    assert not store.move(job, Event.STOP)
