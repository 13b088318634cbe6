"""Staff and users at work on jobs: in the admin, on the portal, by command and by the API."""

import io
import json
import re
from datetime import timedelta
from functools import partial

import pytest
from django.contrib.admin.models import LogEntry
from django.core.management import CommandError, call_command
from django.db import connection
from django.db.models import F
from django.test.utils import CaptureQueriesContext
from knox.models import AuthToken

from printers.devices import diagnostics
from printers.jobs import help_desk, operations, store
from printers.jobs.states import Event
from printers.models import Job, Printer
from printers.protocol.ipp.codes import JobState, Operation
from printers.runtime.database import in_database
from tests.support.queue import after
from tests.support.strict_devices import OldIppDevice, RawDevice

JOBS = "/admin/printers/job/"


@pytest.fixture
def device():
    with RawDevice() as device:
        yield device


@pytest.fixture
def printer(connect, device):
    return connect(device)


def command(*words):
    call_command(*map(str, words), stdout=(out := io.StringIO()))
    return out.getvalue()


def post(client, path, **fields):
    return " ".join(map(str, client.post(path, fields, follow=True).context["messages"]))


def in_stage(queue, printer, *stages):
    """Add one job in each of these stages, and return their IDs."""
    added = [queue.add(printer, stage.encode()) for stage in stages]
    for job, stage in zip(added, stages, strict=True):
        kept = {"document": ""} if stage == "printed" else {}
        Job.objects.filter(pk=job.pk).update(stage=stage, **kept)
    return [job.pk for job in added]


@pytest.fixture(params=["button", "action", "command", "api"])
def do(request, client, staff):
    """Return a function that acts on a job by one route, and returns what staff are told."""
    token = AuthToken.objects.create(staff("Printer operators"))[1]

    def do(verb, number, to=None):
        target = {"printer": to.pk, "confirmed": ""} if to else {}
        if request.param == "button":
            return post(client, f"{JOBS}{number}/act/", do=verb, **target)
        if request.param == "action":
            return post(client, JOBS, action=verb, index=0, _selected_action=number, **target)
        if request.param == "api":
            body, access = {"printer": to.name} if to else {}, {"Authorization": f"Bearer {token}"}
            answer = client.post(f"/api/v1/jobs/{number}/{verb}/", body, headers=access)
            assert (answer.status_code == 200) == ("job" in answer.json())
            return answer.json()["detail"]
        try:
            return command(f"{verb}_job", number, *(["--to", to.name] if to else []))
        except CommandError as error:
            return str(error)

    return do


def test_cancel_twice(queue, printer, do):
    waiting, doubtful = in_stage(queue, printer, "waiting", "in_doubt")
    assert f"Job {waiting} is cancelled." in do("cancel", waiting)
    assert "already ended: cancelled" in do("cancel", waiting)
    assert "already ended: may not have printed" in do("cancel", doubtful)
    assert len(queue.documents()) == 1


def test_reprint_twice_prints_once(queue, printer, device, do):
    doubtful, waiting = in_stage(queue, printer, "in_doubt", "waiting")
    assert "queued again" in do("reprint", doubtful)
    assert "already reprinted, as job" in do("reprint", doubtful)
    assert "has not ended yet" in do("reprint", waiting)
    queue.run()
    assert (device.printed, queue.documents()) == ([b"waiting", b"in_doubt"], [])
    assert queue.told()[0].startswith("May not have printed; reprinted as job")


def test_two_people_reprint_at_once(queue, printer):
    in_stage(queue, printer, "failed")
    mine, theirs = Job.objects.get(), Job.objects.get()
    help_desk.reprint(theirs)
    for action in (help_desk.reprint, help_desk.dismiss):
        with pytest.raises(help_desk.JobError):
            action(mine)
    assert (queue.stages(), len(queue.documents())) == (["failed", "waiting"], 1)


def test_dismiss(queue, printer, do):
    failed, waiting = in_stage(queue, printer, "failed", "waiting")
    assert "dismissed" in do("dismiss", failed)
    assert "has not ended yet" in do("dismiss", waiting)
    assert (queue.stages(), len(queue.documents())) == (["failed", "waiting"], 1)


def test_move(queue, printer, connect, do):
    waiting, failed, going = in_stage(queue, printer, "waiting", "failed", "canceling")
    with OldIppDevice() as device:
        other = connect(device)
        assert "is moved to" in do("move", waiting, other)
        assert f"queued again on {other}" in do("move", failed, other)
        assert "cannot be moved now: being cancelled" in do("move", going, other)
        queue.run()
    assert device.printed == [b"waiting", b"failed"]
    seen = queue.seen_by_client(printer, Job(pk=waiting))
    assert seen.number("job-state") == JobState.COMPLETED


def test_moving_many_jobs_says_that_their_new_printer_holds_them(
    queue, printer, add_printer, admin_client
):
    other = add_printer(printer.driver, "Annex", holds_jobs=True)
    chosen = {"_selected_action": in_stage(queue, printer, *["waiting"] * 4), "action": "move"}
    said = post(admin_client, JOBS, **chosen, printer=other.pk, confirmed="")
    assert said == "Moved 4 jobs to Annex, which is holding its jobs."


def test_a_job_moves_only_to_a_printer_that_can_take_it(queue, printer, upload, connect, device):
    job, paused, foreign = queue.add(printer), connect(device, paused=True), connect(device)
    foreign.driver = upload(model="Other", version="2.0").versions.get().driver
    foreign.save()
    for target, words in ((printer, "already on"), (paused, "is paused"), (foreign, "same driver")):
        with pytest.raises(help_desk.JobError, match=words):
            help_desk.move(job, target)


def test_a_job_belongs_to_the_driver_that_made_it(queue, printer, upload, connect, device):
    job, alike = queue.add(printer), connect(device)
    other = upload(model="Other", version="2.0").versions.get().driver
    Printer.objects.filter(pk=printer.pk).update(driver=other)
    assert "is moved" in help_desk.move(Job.objects.get(pk=job.pk), alike)


def test_a_jobs_further_documents_move_and_are_canceled_with_it(queue, printer, connect):
    job = queue.add(printer, b"", Operation.CREATE_JOB)
    send = partial(queue.call, printer, Operation.SEND_DOCUMENT, b"x", job_id=job.pk)
    send(last_document=False), send(last_document=False)
    other = connect(RawDevice())
    assert f"moved too: {job.pk + 1}." in help_desk.move(Job.objects.get(pk=job.pk), other)
    send(last_document=True)
    assert set(Job.objects.values_list("printer", "device")) == {
        (other.pk, other.device.output_key)
    }
    assert f"cancelled too: {job.pk + 1}, {job.pk + 2}." in help_desk.cancel(
        Job.objects.get(pk=job.pk)
    )


def test_a_form_that_was_open_meanwhile_does_not_lift_a_hold(printer, admin_client):
    fields = {"name": printer.name, "driver": printer.driver_id, "device_uri": printer.device_uri}
    fields |= {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
    for shown in (False, True):
        Printer.objects.update(holds_jobs=True, paused=True)
        initial = {"initial-holds_jobs": shown, "initial-paused": shown}
        admin_client.post(f"/admin/printers/printer/{printer.pk}/change/", fields | initial)
        assert Printer.objects.values_list("holds_jobs", "paused").get() == (not shown,) * 2


def test_every_list_has_the_unfinished_jobs_first(queue, printer, connect, device, client, staff):
    waiting, doubtful, printed = in_stage(queue, printer, "waiting", "in_doubt", "printed")
    other = queue.add(connect(device), requesting_user_name="<b>Zoë\x1b</b>", address="10.1.2.3").pk
    access = {"Authorization": f"Bearer {AuthToken.objects.create(staff('Driver publishers'))[1]}"}
    by_api = client.get("/api/v1/jobs/", headers=access).json()["results"]
    assert [job["id"] for job in by_api] == [other, waiting, doubtful, printed]
    assert json.loads(command("list_jobs", "--json")) == by_api
    assert len(command("list_jobs", printer.name.upper()).splitlines()) == 3

    def listed(query):
        return [job.pk for job in client.get(f"{JOBS}?{query}").context["cl"].result_list]

    assert listed("") == [other, waiting, doubtful, printed]
    assert listed(f"printer={printer.pk}&progress=unfinished") == [waiting]
    assert listed("progress=undecided") == listed("stage__exact=in_doubt") == [doubtful]
    assert listed("q=10.1.") == listed("q=zoë") == [other]
    assert (printed in listed(f"q={printed}"), listed("printer=x")) == (True, [])
    page = client.get(JOBS).text
    assert ("&lt;b&gt;Zoë" in page, "Cancel job" in page) == (True, False)
    assert client.get(f"{JOBS}?document_key__gt=a").status_code == 400
    assert "may not have printed: 1" in client.get("/admin/").text


def test_the_list_takes_as_many_queries_for_any_number_of_jobs(
    queue, printer, admin_client, django_assert_max_num_queries
):
    for _ in range(30):
        queue.add(printer)
    with django_assert_max_num_queries(8):
        admin_client.get(JOBS)


def test_a_button_returns_to_the_same_list_and_is_recorded(queue, printer, admin_client):
    fields = {"do": "cancel", "list_query": "q=ann&p=2"}
    assert (
        admin_client.post(f"{JOBS}{queue.add(printer).pk}/act/", fields).url == f"{JOBS}?q=ann&p=2"
    )
    assert LogEntry.objects.get().change_message.endswith("is cancelled.")


def test_hold_and_release(queue, printer, device, admin_client):
    assert "now holds" in command("hold_jobs", printer.name)
    queue.add(printer)
    described = queue.call(printer, Operation.GET_PRINTER_ATTRIBUTES).groups[1]
    assert (
        described.number("printer-is-accepting-jobs"),
        described.number("queued-job-count"),
    ) == (1, 1)
    assert "Holding jobs" in admin_client.get("/printers/").text
    assert "Printers that hold their jobs: 1" in admin_client.get("/admin/").text
    chosen = {"index": 0, "_selected_action": printer.pk}
    post(admin_client, "/admin/printers/printer/", action="release_jobs", **chosen)
    queue.run()
    assert device.printed == [b"A page"]


def test_a_double_click_sends_one_test_page(queue, printer, device, admin_client, monkeypatch):
    monkeypatch.setattr(diagnostics, "_drivers_languages", lambda printer: {"POSTSCRIPT"})
    desk = f"/admin/printers/printer/{printer.pk}/help-desk/"
    assert "is queued as job" in post(admin_client, desk, test_page="")
    assert "already queued" in command("print_test_page", printer.name)
    queue.run()
    assert "already queued" in post(admin_client, desk, test_page="")
    assert [page[:4] for page in device.printed] == [b"%!PS"]
    Printer.objects.update(paused=True)
    assert "is paused" in post(admin_client, desk, test_page="")


def test_deleting_a_printer_names_its_jobs_and_removes_their_documents(
    queue, printer, admin_client
):
    in_stage(queue, printer, "waiting", "failed")
    path = f"/admin/printers/printer/{printer.pk}/delete/"
    assert re.search(r"that have not printed.*: 2", admin_client.get(path).text)
    admin_client.post(path, {"post": "yes"})
    assert (queue.stages(), queue.documents()) == ([], [])


def test_people_see_and_cancel_only_their_own_jobs(queue, printer, client):
    queue.add(printer, requesting_user_name="ann", address="10.0.0.1")
    theirs = queue.add(printer, requesting_user_name="bob", address="10.0.0.2")
    page = client.get("/jobs/", REMOTE_ADDR="10.0.0.1").text
    assert ("ann," in page, "bob" in page, "Waiting for its turn" in page) == (True, False, True)
    signed = re.search(r'name="cancel" value="([^"]+)', page)[1]
    for address, value in (("10.0.0.2", signed), ("10.0.0.2", theirs.pk), ("10.0.0.1", "")):
        client.post("/jobs/", {"cancel": value}, REMOTE_ADDR=address)
    assert queue.stages() == ["waiting"] * 2
    page = client.post("/jobs/", {"cancel": signed}, REMOTE_ADDR="10.0.0.1", follow=True).text
    assert ("The job is cancelled." in page, queue.stages()) == (True, ["canceled", "waiting"])


def test_a_proxy_that_is_not_trusted_shows_nobody_everyones_jobs(queue, printer, client):
    queue.add(printer, requesting_user_name="ann")
    page = client.get("/jobs/", headers={"X-Forwarded-For": "10.0.0.7"}).text
    assert ("WPRN_TRUSTED_PROXIES" in page, "ann," in page) == (True, False)


def test_a_reprint_stays_its_senders_job(queue, printer):
    job = queue.add(printer, address="127.0.0.5", requesting_user_name="ann")
    Job.objects.update(stage="failed")
    help_desk.reprint(Job.objects.get())
    copy = Job.objects.exclude(pk=job.pk).get()
    assert (copy.user, copy.address, copy.made_by) == ("ann", "127.0.0.5", job.made_by)


def test_a_job_that_is_moved_twice_joins_the_end_and_stays_its_clients(
    queue, printer, connect, device
):
    moved, second, third = queue.add(printer, b"moved"), connect(device), connect(device)
    queue.add(third, b"waiting")
    Job.objects.update(queued_at=F("queued_at") - timedelta(minutes=1))
    for target in (second, third):
        help_desk.move(Job.objects.get(pk=moved.pk), target)
    queue.run()
    assert device.printed == [b"waiting", b"moved"]
    assert queue.seen_by_client(printer, moved).number("job-state") == JobState.COMPLETED


def test_moving_all_jobs_leaves_those_that_arrived_after_the_question(
    queue, printer, connect, device, admin_client
):
    target, shown = connect(device), queue.add(printer)
    action = {"action": "move", "_selected_action": shown.pk, "select_across": 1, "index": 0}
    newest = re.search(r'name="newest" value="(\d+)"', admin_client.post(JOBS, action).text)[1]
    queue.add(printer)
    admin_client.post(JOBS, action | {"newest": newest, "printer": target.pk, "confirmed": ""})
    assert list(Job.objects.filter(printer=target)) == [shown]


def test_a_reprint_and_a_test_page_say_that_they_are_held(queue, connect, device):
    printer = connect(device, holds_jobs=True, language="postscript")
    (failed,) = in_stage(queue, printer, "failed")
    assert "is holding" in help_desk.reprint(Job.objects.get(pk=failed))
    assert "is holding" in help_desk.print_test_page(printer, "ann", "").message


def test_a_double_click_on_the_portals_cancel_is_no_refusal(queue, printer, client):
    queue.add(printer)
    ((_, signed),) = client.get("/jobs/").context["rows"]
    for _ in range(2):
        assert client.post("/jobs/", {"cancel": signed}).url.endswith("done=canceled")


def test_moving_many_jobs_is_one_step_and_names_the_job_that_had_already_gone(
    queue, connect, admin_client
):
    with RawDevice("stall") as stalled, RawDevice() as spare:
        source, target = connect(stalled), connect(spare)
        pages = [b"page %d" % number for number in range(12)]
        first, *_ = [queue.add(source, page) for page in pages]
        chosen = {"action": "move", "select_across": 1, "_selected_action": first.pk}
        said = []
        move = lambda: said.append(
            post(admin_client, JOBS, **chosen, printer=target.pk, confirmed="")
        )
        queue.run(lambda: stalled.offers, after(1), move, queue.is_done)
    assert said[0].startswith(f"Moved 11 jobs to {target}. Job {first.pk} is being taken back")
    assert (spare.printed, stalled.offers) == (pages[1:], 1)
    first.refresh_from_db()
    assert (first.stage, first.printer) == ("in_doubt", source)  # So it is counted there.
    assert LogEntry.objects.get().change_message.startswith("Moved 11 jobs")


def test_staff_hear_that_a_job_had_already_reached_its_device(queue, printer, connect, monkeypatch):
    async def lose_track(jobs):
        await in_database(store.move, jobs[0], Event.LOSE_TRACK)

    monkeypatch.setattr(operations, "until_senders_have_reacted", lose_track)
    (sending,) = in_stage(queue, printer, "sending")
    said = help_desk.move(Job.objects.get(pk=sending), connect(RawDevice()))
    assert f"had already reached {printer}, and may print there" in said


def test_canceling_many_jobs_reads_the_database_only_a_few_times(queue, printer, admin_client):
    jobs = [queue.add(printer) for _ in range(40)]
    with CaptureQueriesContext(connection) as queries:
        chosen = {"select_across": 1, "_selected_action": jobs[0].pk, "index": 0}
        admin_client.post(JOBS, {"action": "cancel", **chosen})
    assert sum(each["sql"].startswith("SELECT") for each in queries) < 15
    assert (set(queue.stages()), queue.documents()) == ({"canceled"}, [])
    assert LogEntry.objects.get().change_message == "Cancelled 40 jobs."
