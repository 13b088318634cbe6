"""Which recipient is told of which fault, and when. The tests control the clock."""

import io
from concurrent.futures import wait
from datetime import UTC, datetime, time, timedelta

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from printers.alerts import dispatching, tracking
from printers.alerts.sending import _fitted
from printers.devices import statuses
from printers.devices.device import Device
from printers.devices.observing import Observation
from printers.models import (
    Alert,
    AlertRecipient,
    Computer,
    DailyReading,
    DeviceStatus,
    Job,
    Printer,
)
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import Tag
from printers.status import State, status_of
from tests.support.polling import described, markers
from tests.support.receivers import Webhook, mail_server

ADMIN = "/admin/printers/alertrecipient/"


class Watch:
    """Stands in for the poller, and steps a dispatcher through simulated time."""

    def __init__(self):
        self.now = datetime(2026, 3, 4, 6, tzinfo=UTC)  # A Wednesday.
        self.dispatcher = dispatching.Dispatcher()

    def see(self, printer, reasons="none", **more):
        seen = Observation(DeviceStatus.State.OFF, "It refuses connections.")
        seen = seen if reasons == "off" else Observation.of_description(described(reasons, **more))
        statuses.record([(Device.of(printer), seen)])

    def run(self, minutes, step=30, is_polling=True):
        for _ in range(int(60 * minutes / step)):
            self.dispatcher.step()
            if sending := [each.sending for each in self.dispatcher._deliveries.values()]:
                wait(sending)
                self.dispatcher.step()
            self.now += timedelta(seconds=step)
            if is_polling:
                DeviceStatus.objects.update(checked_at=self.now, supplies_at=self.now)


@pytest.fixture
def watch(db, monkeypatch):
    watch = Watch()
    monkeypatch.setattr(timezone, "now", lambda: watch.now)
    return watch


@pytest.fixture
def hook(db):
    with Webhook() as hook:
        add_alert(hook.url)
        yield hook


def add_alert(*arguments):
    call_command("add_alert", *arguments, stdout=(out := io.StringIO()))
    return out.getvalue()


@pytest.mark.parametrize(
    ("reasons", "kind"),
    [
        ("off", "Not answering"),
        ("media-jam-error", "Paper jam"),
        ("media-empty-error", "Out of paper"),
        ("toner-empty-error", "Out of ink or toner"),
        ("door-open-error", "Needs attention"),
    ],
)
def test_one_message_when_a_fault_has_lasted_and_one_when_it_ends(
    watch, hook, printer, reasons, kind
):
    watch.see(printer, reasons)
    watch.run(9.5)
    assert hook.messages == []
    watch.run(2)
    watch.dispatcher = dispatching.Dispatcher()  # The server restarts.
    watch.run(30, step=120)
    watch.see(printer)
    watch.run(30, step=120)
    assert hook.titles == [f"Front desk: {kind}", f"Resolved: Front desk: {kind}"]
    assert f"/admin/printers/printer/{printer.pk}/change/" in hook.messages[0]["message"]


def test_a_short_fault_or_a_warning_is_not_told(watch, hook, printer):
    watch.see(printer, "media-jam-error")
    watch.run(5)
    watch.see(printer, "media-empty-warning wifi-not-configured-report")
    watch.run(20, step=120)
    assert hook.messages == []


def test_faults_of_jobs_builds_and_rollouts(watch, hook, driver, add_printer):
    stuck, doubt, build, rollout, held, off = (add_printer(driver, name) for name in "abcdef")
    for printer in (stuck, held, off):
        Job.objects.create(printer=printer, stage="waiting", queued_at=watch.now)
    Printer.objects.named("e").update(holds_jobs=True)
    watch.see(off, "off")
    Job.objects.create(printer=doubt, stage="in_doubt", document="kept")
    Printer.objects.filter(pk=build.pk).update(build_state="failed", build_error="No room.")
    pc = Computer.objects.create(seen_at=watch.now, has_errors=True)
    pc.installations.create(printer=rollout, error="Access denied.")
    watch.run(15)
    assert [line.split(",")[0] for line in hook.messages[0]["message"].splitlines()[:-2]] == [
        "c: Driver download cannot be prepared",
        "b: Jobs may not have printed",
        "f: Not answering",
        "d: Fails to install on PCs",
        "a: Jobs are stuck",
    ]
    Printer.objects.filter(pk=build.pk).update(build_state="queued")  # It may yet fail again.
    Job.objects.filter(printer=doubt).update(document="")
    watch.run(2)
    assert hook.titles[1:] == ["Resolved: b: Jobs may not have printed"]


def test_a_long_queue_that_moves_is_not_stuck(watch, hook, printer):
    Job.objects.create(printer=printer, stage="waiting", queued_at=watch.now, device="d")
    for _ in range(4):
        Job.objects.create(printer=printer, stage="printed", device="d")
        watch.run(5)
    assert hook.messages == []


@pytest.mark.parametrize(("after", "minutes"), [(600, 12), (600, 4), (0, 1)])
def test_a_flapping_device_sends_no_flood(watch, hook, printer, after, minutes):
    add_alert(hook.url, "--after", after)
    for _ in range(10):
        for reasons in ("off", "none"):
            watch.see(printer, reasons)
            watch.run(minutes, step=15 * minutes)
    watch.run(40, step=120)
    assert len(hook.messages) in (2, 4)
    assert "This fault has come back" in hook.messages[-2]["message"]
    assert hook.titles[-1].startswith("Resolved")


@pytest.mark.parametrize("after", [600, 0])
def test_a_whole_site_going_dark_sends_one_message(watch, hook, driver, add_printer, after):
    add_alert(hook.url, "--after", after)
    printers = [add_printer(driver, f"p{number}") for number in range(30)]
    for reasons in ("off", "none"):
        for wave in (printers[:10], printers[10:20], printers[20:]):
            for printer in wave:
                watch.see(printer, reasons)
            watch.run(0.75, step=15)
        watch.run(12)
    assert hook.titles == ["30 printers: Not answering", "Resolved: 30 printers: Not answering"]
    assert "30 in no location. Among them: p0, p1" in hook.messages[0]["message"]


def test_a_large_outage_hides_no_other_fault(watch, hook, driver, add_printer):
    for number in range(40):
        watch.see(add_printer(driver, f"p{number}"), "off")
    watch.see(add_printer(driver, "lone"), "media-empty-error")
    watch.run(13)
    assert hook.messages[0]["message"].startswith("lone: Out of paper")


def test_holding_jobs_resolves_nothing_and_muting_hides_no_end(watch, hook, printer):
    job = Job.objects.create(printer=printer, stage="waiting", queued_at=watch.now)
    watch.run(12)
    Printer.objects.update(holds_jobs=True)
    watch.run(2)
    assert hook.titles == ["Front desk: Jobs are stuck"]
    job.delete()
    Printer.objects.update(holds_jobs=False, muted=True)
    watch.run(2)
    assert hook.titles[1:] == ["Resolved: Front desk: Jobs are stuck"]


def test_deleting_a_printer_ends_its_reported_alert_once(watch, hook, driver, add_printer):
    reported, resolved, unreported = (add_printer(driver, name) for name in "abc")
    watch.see(reported, "off")
    watch.see(resolved, "off")
    watch.run(12)
    watch.see(resolved)
    watch.see(unreported, "off")
    watch.run(2)
    hook.status = 503
    Printer.objects.all().delete()
    watch.run(1)
    hook.status = 200
    watch.run(5)
    assert hook.titles[1:] == ["Resolved: b: Not answering", "Resolved: a was deleted"]
    assert "a: Not answering. The printer was deleted." in hook.messages[-1]["message"]


def test_silence_is_not_taken_for_the_end_of_a_fault(watch, hook, printer):
    watch.see(printer, "media-jam-error")
    watch.run(12)
    watch.run(20, step=120, is_polling=False)
    watch.see(printer, "off")
    watch.run(5)
    assert hook.titles == ["Front desk: Paper jam"]


def test_muted_printers_and_other_locations_are_left_out(watch, hook, driver, add_printer):
    AlertRecipient.objects.update(location="büro 1")
    places = {"a": "Buro 1, east", "b": "Büro 12", "c": "", "d": "BÜRO 1"}
    for name, location in places.items():
        watch.see(add_printer(driver, name, location=location, muted=name == "d"), "off")
    watch.run(15)
    assert hook.titles == ["a: Not answering"]
    Printer.objects.update(muted=False)
    watch.run(2)
    assert hook.titles[1:] == ["d: Not answering"]


def test_a_printer_may_be_off_at_night_but_not_in_the_morning(watch, hook, driver, add_printer):
    printer = add_printer(driver, off_from=time(19), off_until=time(7), off_at_weekends=True)
    watch.see(printer, "off")
    watch.run(68, step=120)
    assert hook.messages == []
    watch.run(5)
    assert "since 2026-03-04 07:0" in hook.messages[0]["message"]
    watch.see(printer)
    watch.run(2)
    watch.now += timedelta(days=3, hours=5)  # Noon on Saturday.
    watch.see(printer, "off")
    watch.run(20, step=120)
    watch.see(printer, "media-jam-error")
    watch.run(12)
    assert hook.titles[2:] == ["Front desk: Paper jam"]


def test_alerts_wait_for_a_failing_receiver(watch, hook, printer, admin_client, caplog):
    hook.status = 503
    watch.see(printer, "off")
    watch.run(15)
    overview = admin_client.get("/admin/").text
    assert "answered HTTP 503" in overview
    assert "s3cret" not in overview + caplog.text
    watch.see(printer)
    watch.run(2)
    hook.status = 200
    watch.run(12)
    assert hook.titles == ["Resolved: Front desk: Not answering"]
    assert AlertRecipient.objects.get().error == ""


def test_a_receiver_that_hangs_holds_up_no_other(watch, hook, printer):
    with Webhook() as other:
        hook.hangs = True
        add_alert(other.url)
        watch.see(printer, "off")
        for seconds in (300, 300, 30):
            watch.now += timedelta(seconds=seconds)
            DeviceStatus.objects.update(checked_at=watch.now)
            watch.dispatcher.step()
        first, second = watch.dispatcher._deliveries.values()
        second.sending.result()
        assert (len(other.messages), first.sending.done()) == (1, False)


def test_the_daily_digest_gives_the_days_left(watch, hook, driver, add_printer):
    printer, new, full = (add_printer(driver, name) for name in "abc")
    for days, percent in ((30, 2), (20, 48), (10, 28)):
        day = watch.now.date() - timedelta(days=days)
        DailyReading.objects.create(printer=printer, day=day, supplies=[["Cyan", percent]])
    for each, level in ((printer, 8), (new, 5), (full, 80)):
        watch.see(each, **markers("Cyan", level))
    watch.run(110, step=600)
    assert hook.messages == []
    watch.run(24 * 60, step=1800)
    assert hook.messages[0]["message"].startswith("a: Cyan 8%, about 4 days left\nb: Cyan 5%\n\n")
    watch.run(90, step=1800)
    assert hook.titles == ["Low on supplies: 2 printers"] * 2


def test_a_devices_text_stays_text_in_mail_and_chat(watch, hook, driver, add_printer):
    said = "<img src=x> <!channel> @everyone [a](http://127.0.0.1/)\r\nBcc: x"
    printer = add_printer(driver, "Büro <b>", location="&lt;i&gt;")
    with mail_server() as (url, mails):
        add_alert(url)
        watch.see(printer, "media-jam", printer_state_message=values(Tag.TEXT, said))
        watch.run(12)
    assert (mails[0]["Subject"], mails[0]["Bcc"]) == ("Büro ‹b›: Paper jam", None)
    for text in (hook.messages[0]["message"], mails[0].get_body().get_content()):
        assert "img src=x" in text
        assert not any(
            each in text for each in ("<img", "<!ch", "@every", "](", "http://127", "&lt;i")
        )


def test_a_long_message_is_cut_to_what_the_service_takes():
    fitted = _fitted("\n".join([*["x" * 99] * 20, "", "link"]), 1000)
    assert (len(fitted) < 1000, fitted.endswith("More in the admin:\nlink")) == (True, True)


@pytest.mark.parametrize(
    "url", ["", "nonsense", "http://127.0.0.1/hook", "json://127.0.0.1/a json://127.0.0.1/b"]
)
def test_a_bad_url_is_refused_and_not_repeated(db, url):
    with pytest.raises(CommandError) as refusal:
        add_alert(url)
    assert "127.0.0.1" not in str(refusal.value)


def test_the_command_is_safe_to_run_twice(hook):
    assert "Updated" in add_alert(hook.url, "--test")
    assert (AlertRecipient.objects.count(), hook.titles) == (1, ["Test from WPRN"])
    said = add_alert(hook.url, "--location", "Nowhere")
    assert ("gets no alerts yet" in said, "twice" in said) == (True, True)
    with pytest.raises(CommandError, match="greater than or equal to 0"):
        add_alert(hook.url, "--after=-1")


def test_only_a_superuser_sets_a_url_and_nobody_sees_it(db, admin_client, client, staff):
    with Webhook() as hook:
        fields = {"name": "Desk", "after": 600, "new_url": hook.url}
        assert "s3cret" not in admin_client.post(f"{ADMIN}add/", fields | {"after": ""}).text
        page = admin_client.post(f"{ADMIN}add/", fields | {"_test": ""}, follow=True)
        assert "A test was sent to Desk" in page.text
        staff("Printer operators")
        url = f"{ADMIN}{AlertRecipient.objects.get().pk}/"
        client.post(f"{url}change/", {"after": 5, "new_url": "json://127.0.0.1:9/", "_test": ""})
        assert AlertRecipient.objects.values_list("url", "after").get() == (hook.url, 5)
        assert len(hook.messages) == 2
    for browser in (client, admin_client):
        for address in (ADMIN, f"{url}change/", f"{url}history/", f"{url}delete/"):
            assert "s3cret" not in browser.get(address).text
        assert browser.get(ADMIN, {"url__startswith": "json"}).status_code == 400


def test_an_ended_alert_is_forgotten_once_it_can_cause_no_repeat(watch, hook, printer):
    watch.see(printer, "media-jam-error")
    watch.run(14, step=120)
    watch.see(printer)
    watch.run(30, step=300)
    assert (len(hook.titles), Alert.objects.count()) == (2, 1)
    watch.run(70, step=300)
    assert not Alert.objects.exists()


def test_released_jobs_are_not_stuck_for_the_time_that_they_were_held(watch, hook, printer):
    Printer.objects.update(holds_jobs=True)
    Job.objects.create(printer=printer, stage="waiting", queued_at=watch.now)
    watch.run(30, step=300)
    Printer.objects.update(holds_jobs=False)
    watch.run(5)
    assert hook.titles == []
    watch.run(10)
    watch.see(printer, "toner-low-warning")
    assert status_of(Printer.objects.get()).state == State.STUCK
    watch.run(2)
    assert hook.titles == ["Front desk: Jobs are stuck"]
    watch.see(printer, "off")
    assert status_of(Printer.objects.get()).state != State.STUCK


def test_an_ended_alert_is_kept_until_its_end_is_told(watch, hook, printer):
    watch.see(printer, "media-jam-error")
    watch.run(14, step=120)
    Alert.objects.update(ended_at=watch.now)
    tracking.forget_ended(watch.now + timedelta(days=1))
    assert Alert.objects.exists()


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("mailto://127.0.0.1", r"Add the sender, as in \?from=print@example.org.$"),
        ("mailto://127.0.0.1?to=help@example.org", "Add the sender.*write & in place of"),
        ("mailtos://me:s3cret@relay?to=help@example.org", "Add the sender"),
        ("mailtos://me@example.org:s3cret@127.0.0.1?to=help@example.org", "as %40"),
        ("mailtos://me@example.org:s3cret@127.0.0.1?from=me@example.org", "as %40"),
        ("mailto://not_a_host?from=me@example.org", "Check the mail server's name"),
        ("smtp://127.0.0.1", "name the mail server and both addresses"),
        ("mailto:help@example.org", "name the mail server and both addresses"),
    ],
)
def test_a_mail_url_is_told_what_it_lacks(db, url, advice):
    with pytest.raises(CommandError, match=advice) as refusal:
        call_command("add_alert", url)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("sender", ["", "&from=me@example.org"])
def test_a_login_that_is_an_address_is_asked_for_its_sender(db, sender):
    url = f"mailtos://me%40example.org:s3cret@mail.invalid?to=help@example.org{sender}"
    call_command("add_alert", url, stdout=(out := io.StringIO()), stderr=out)
    assert ("Add the sender" in out.getvalue()) == (not sender)
