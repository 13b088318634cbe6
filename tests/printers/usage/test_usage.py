"""Each finished job leaves a usage row, and reports add those up."""

import csv
import io
import random
import threading
from datetime import date, timedelta

import openpyxl
import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone
from knox.models import AuthToken

from printers.devices import observing, statuses
from printers.devices.device import Device
from printers.jobs import counting, states, store, upkeep
from printers.jobs.counting import CounterProcess
from printers.models import DailyReading, Job, Printer, Usage, UsageTotal
from printers.protocol.device import printer_mib
from printers.protocol.ipp import Group, Value, values
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.usage import readings, reports
from printers.usage.recording import add_rows, tidy
from tests.support import snmp
from tests.support.documents import pdf, postscript, pwg_raster
from tests.support.polling import Rounds, described

ALWAYS = reports.Period.between(None, None)
PAGE = "/admin/printers/usage/"


def options(**given):
    tags = {int: Tag.INTEGER, str: Tag.KEYWORD}
    return [
        Group(
            GroupTag.JOB, {n.replace("_", "-"): values(tags[type(v)], v) for n, v in given.items()}
        )
    ]


def counted(queue):
    """Print and count every job. Return each job's pages, colour pages and source of the count."""
    queue.run(queue.is_done, lambda: not Job.objects.filter(is_being_counted=True).exists())
    upkeep.record_usage()
    return list(Usage.objects.order_by("pk").values_list("pages", "color_pages", "counted_by"))


def row(number, day, user="ann", pages=1, **more):
    fields = {"printer_key": 1, "printer": "p", "outcome": "printed", "color_pages": 0} | more
    return Usage(job=number, day=day, user=user, pages=pages, **fields)


def export(tmp_path, *arguments, name="usage.csv"):
    call_command("export_usage", path := tmp_path / name, *arguments, stdout=io.StringIO())
    if name.lower().endswith("xlsx"):
        return list(openpyxl.load_workbook(io.BytesIO(path.read_bytes())).active.rows)
    return list(csv.reader(io.StringIO(path.read_text("utf-8-sig"))))


def test_documents_are_counted_with_their_copies(queue, connect, ipp_device, socket_device):
    by_ipp, raw = connect(ipp_device), connect(socket_device)
    queue.add(by_ipp, pdf(3), groups=options(copies=2, print_color_mode="color"))
    queue.add(by_ipp, pwg_raster(1, 3), groups=options(print_color_mode="monochrome"))
    queue.add(by_ipp, pdf(4), groups=options(number_up=2))
    queue.add(by_ipp, postscript(2, b"/#copies 2 def\n"), groups=options(copies=3))
    queue.add(raw, postscript(2), groups=options(copies=9))  # The device is never sent these.
    queue.add(raw, pwg_raster(1, 3, 3))
    queue.add(raw, b"\x1bE a page of PCL")
    uncounted = None, None, ""
    assert counted(queue) == [
        *[(6, 6, "pdf"), (2, 0, "raster"), uncounted, uncounted],
        *[(2, None, "postscript"), (3, 2, "raster"), uncounted],
    ]
    assert queue.documents() == []
    assert reports.total_of(reports.report("user", ALWAYS)) == reports.UsageLine("", 7, 13, 8, 3, 1)


@pytest.mark.parametrize(
    ("said", "kinds", "expected"),
    [
        (8, {}, (8, None, "device")),
        (8, {"full-color-two-sided": 2, "monochrome": 6}, (8, 2, "device")),
        (8, {"full-color": 1}, (8, None, "device")),
        (0, {}, (3, None, "pdf")),
        (-5, {}, (3, None, "pdf")),
    ],
)
def test_the_devices_own_count_comes_first(queue, connect, ipp_device, said, kinds, expected):
    members = [
        v for k, n in kinds.items() for v in values(Tag.MEMBER_NAME, k) + values(Tag.INTEGER, n)
    ]
    ipp_device.job_attributes = {
        "job-impressions-completed": values(Tag.INTEGER, said),
        "job-impressions-completed-col": [Value(0x34, b""), *members, Value(0x37, b"")],
    }
    queue.add(connect(ipp_device), pdf(3))
    assert counted(queue) == [expected]


def test_a_device_without_colour_prints_none(queue, connect, ipp_device):
    printer, answer = connect(ipp_device), described(color_supported=values(Tag.BOOLEAN, False))
    statuses.record([(Device.of(printer), observing.Observation.of_description(answer))])
    queue.add(printer, pwg_raster(3))
    assert counted(queue) == [(1, 0, "raster")]


def test_printing_never_waits_for_a_count(queue, connect, socket_device, monkeypatch):
    gate, count = threading.Event(), counting._count
    monkeypatch.setattr(counting, "_count", lambda *asked: gate.wait(30) and count(*asked))
    printer = connect(socket_device)
    for pages in (1, 2):
        queue.add(printer, pdf(pages))

    def no_row_is_written_yet():
        upkeep.record_usage()
        assert not Usage.objects.exists()

    is_counted = lambda: not Job.objects.filter(is_being_counted=True).exists()
    queue.run(queue.is_done, no_row_is_written_yet, gate.set, is_counted)
    assert (counted(queue), queue.documents()) == ([(1, None, "pdf"), (2, None, "pdf")], [])


def test_a_document_that_takes_too_long_is_given_up():
    counter, endless = CounterProcess(), iter(lambda: b"%!" + b" " * 65536, None)
    assert counter.count(endless, 10**15, seconds=0.5) is None
    assert counter.count([pdf(2)], len(pdf(2)), seconds=60).pages == 2
    counter.close()


def test_only_what_may_have_printed_is_in_the_totals(printer):
    Event = states.Event
    for stage, event in [
        ("waiting", Event.CANCEL),
        ("sending", Event.FAIL),
        ("sending", Event.LOSE_TRACK),
    ]:
        job = Job.objects.create(printer=printer, stage=stage, size=1, pages=5, counted_by="pdf")
        store.move(job, event)
    upkeep.record_usage()
    assert (Usage.objects.count(), reports.report("printer", ALWAYS)) == (
        3,
        [reports.UsageLine("Front desk", 1, 0, 0, 1)],
    )
    store.move(job, Event.CONFIRM)  # The device confirms it late.
    upkeep.record_usage()
    assert reports.report("printer", ALWAYS) == [reports.UsageLine("Front desk", 1, 5, 0, 0, 1)]


def test_usage_outlives_its_job_and_its_printer(queue, connect, socket_device, tmp_path):
    printer = connect(socket_device, location="Hall")
    queue.add(printer, b"text", requesting_user_name="ann")
    queue.run()
    Job.objects.update(seen_at=timezone.now() - 2 * Job.KEPT_FOR)
    upkeep.forget_old_jobs()
    printer.delete()
    for by, name in (("user", "ann"), ("printer", "p0"), ("location", "Hall")):
        assert export(tmp_path, "--by", by) == [
            [by, "jobs", "pages", "color_pages", "uncounted_jobs"],
            [name, "1", "0", "0", "1"],
        ]


def test_any_period_adds_up_to_its_rows(db):
    chance, start = random.Random(1), date(2026, 1, 1)
    day = lambda: start + timedelta(days=chance.randrange(120))
    rows = [row(n, day(), chance.choice(["ann", "ANN", "Ünal"]), n) for n in range(300)]
    add_rows(rows)
    periods = [sorted([day(), day()]) for _ in range(30)]
    for first, last in [*periods, (start, date(2026, 2, 28)), (start, start)]:
        lines = reports.report("user", reports.Period.between(first, last))
        own = [each for each in rows if first <= each.day <= last]
        for line in lines:
            assert line.pages == sum(r.pages for r in own if r.user.lower() == line.name.lower())
        assert reports.total_of(lines).jobs == len(own)


def test_exports_keep_names_as_text_and_refuse_bad_dates(db, tmp_path):
    add_rows([row(1, date(2026, 1, 31), "=1+1\x07", 7), row(2, date(2026, 2, 1))])
    asked = ["--by", "user", "--from", "2026-01-31", "--to", "2026-01-31"]
    assert export(tmp_path, *asked)[1:] == [["'=1+1 ", "1", "7", "0", "0"]]
    name, _, pages, *_ = export(tmp_path, *asked, name="a.XLSX")[1]
    assert (name.value, name.data_type, pages.value) == ("=1+1 ", "s", 7)
    for dates, words in (
        (["--to", "31.1.26"], "such as 2026"),
        ([*asked[2:4], "--to", "2025-01-01"], "before"),
    ):
        with pytest.raises(CommandError, match=words):
            export(tmp_path, "--by", "user", *dates)


def test_old_usage_and_user_names_go_as_the_settings_say(printer, settings):
    today = timezone.localdate()
    settings.KEEP_USAGE_MONTHS, oldest = 2, reports.months_before(today, 2)
    add_rows([row(-1, oldest - timedelta(days=1)), row(-2, oldest), row(-3, today, "bob")])
    tidy()
    assert {each.name: each.jobs for each in reports.report("user", ALWAYS)} == {"ann": 1, "bob": 1}
    settings.KEEP_USAGE_USERS = False
    store.move(
        Job.objects.create(printer=printer, stage="sending", size=1, user="cy"),
        states.Event.CONFIRM,
    )
    upkeep.record_usage()
    assert Usage.objects.get(job__gt=0).user == ""
    assert [(each.name, each.jobs) for each in reports.report("user", ALWAYS)] == [("", 3)]
    tidy()
    assert set(Usage.objects.values_list("user")) == {("",)}
    assert set(UsageTotal.objects.filter(by="user").values_list("key", "name")) == {("", "")}
    assert reports.report("user", ALWAYS)[0].jobs == 3


def test_page_counters_are_read_daily_and_a_shared_device_counts_once(
    driver, add_printer, ipp_device, settings
):
    settings.SNMP = True
    recording = snmp.recording().replace(
        f"{snmp.SUPPLY}.6.1.1", f"{printer_mib.COUNTER}.1.1|65|900\n{snmp.SUPPLY}.6.1.1"
    )
    with snmp.snmpsim(public=recording) as port:
        add_printer(driver, "raw", snmp_port=port)
        add_printer(driver, "ipp", snmp_port=port, device_uri=ipp_device.uri)
        add_printer(driver, "idle", snmp_version="off", skip_port_check=True)
        Rounds()(2)
        assert list(DailyReading.objects.values_list("counter", flat=True)) == [900, 900]
        for days, counter in ((3, 850), (2, 5000)):  # With the second, the device was replaced.
            today = DailyReading.objects.filter(day=timezone.localdate())
            today.update(day=timezone.localdate() - timedelta(days=days), counter=counter)
            Rounds()(2)
    lines = reports.report("printer", ALWAYS)
    assert {each.name: each.counter_pages for each in lines} == {"raw": 50, "ipp": 50}
    assert [each.counter_pages for each in reports.by_month(ALWAYS).values()] == [50]
    assert [each.name for each in reports.unused_printers(lines, ALWAYS)] == ["idle"]
    yesterday = reports.Period(*[timezone.localdate() - timedelta(days=1)] * 2)
    assert [each.name for each in reports.unused_printers([], yesterday)] == ["idle"]


def test_the_page_and_the_api_show_the_same(driver, add_printer, staff, client):
    used, today = add_printer(driver, "old name"), timezone.localdate()
    add_printer(driver, "idle")
    own = {"printer_key": used.pk, "printer": used.name}
    add_rows([row(1, today, "<i>ann", 1200, **own), row(2, today, "bob", None, **own)])
    Printer.objects.filter(pk=used.pk).update(name="new name")
    token = f"Bearer {AuthToken.objects.create(staff('Usage viewers'))[1]}"
    page = client.get(PAGE).text
    for words in (
        "1,200 pages in 2 jobs",
        "<td>Uncounted",
        "report the user names themselves",
        "<rect",
        "&lt;i&gt;ann",
        "Unused printers: 1",
    ):
        assert words in page
    assert "before it begins" in client.get(PAGE, {"first": today, "last": "2020-01-01"}).text
    assert client.get(PAGE, {"first": "0001-01-01", "last": "9999-12-31"}).status_code == 200
    ask = lambda path, **query: client.get(f"/api/v1/usage/{path}", query, HTTP_AUTHORIZATION=token)
    (line,) = ask("", by="printer", to=today).json()["results"]
    assert (line["name"], line["pages"], line["uncounted_jobs"]) == ("new name", 1200, 1)
    assert ask("", by="month").json()["results"][0]["name"] == f"{today:%Y-%m}"
    assert [each["name"] for each in ask("unused/").json()["results"]] == ["idle"]
    assert ask("", by="user", since=today).status_code == ask("").status_code == 400


def test_a_deleted_printer_is_not_merged_with_its_namesake(printer):
    today = timezone.localdate()
    add_rows([row(n, today, printer_key=printer.pk + n, printer=printer.name) for n in (0, 1)])
    assert {each.name for each in reports.report("printer", ALWAYS)} == {
        "Front desk",
        "Front desk (deleted)",
    }


def test_a_job_at_a_deleted_printers_device_is_uncounted(queue, printer):
    Job.objects.filter(pk=queue.add(printer).pk).update(stage="at_device")
    printer.delete()
    assert reports.report("printer", ALWAYS) == [
        reports.UsageLine("Front desk", 1, uncounted_jobs=1)
    ]


def test_a_deleted_printer_has_its_last_name_in_every_period(db):
    day = date(2026, 3, 10)
    for number, name in enumerate(["Lpd", "Accounts"]):
        add_rows([row(number, day, printer=name)])
    for period in (ALWAYS, reports.Period(day, day)):
        assert [each.name for each in reports.report("printer", period)] == ["Accounts"]


def test_another_devices_counter_adds_no_pages(printer):
    readings.record_readings({printer.pk: readings.Reading([], 100, "old")})
    DailyReading.objects.update(day=timezone.localdate() - timedelta(days=1))
    readings.record_readings({printer.pk: readings.Reading([], 150, "new")})
    assert reports.report("printer", ALWAYS) == []
