"""Every page, the API and the metrics give one answer to "Is this PC up to date?"."""

import html
import re
from datetime import timedelta

import pytest
from django.utils import timezone
from knox.models import AuthToken

from printers.agent.standing import PcStanding, with_standing
from printers.models import AgentKey, Computer, Installation, Printer
from tests.support.commands import run

COMPUTERS, KEYS = "/admin/printers/computer/", "/admin/printers/assignment/agent/"
FAILED_CHECK = {"Day": "2026-01-01", "HasPassed": False, "Report": "FAILED: Adding a printer"}


class Pc:
    """A PC that has installed its two printers, and the things that can then happen."""

    def __init__(self, printer, other, check_in, upload):
        self.printer, self.check_in, self.upload = printer, check_in, upload
        for each in (printer, other):
            run("assign", each.name, "--everyone")
        run("build_webpnp")
        planned = {each["Name"]: each for each in check_in().json()["Printers"]}
        done = {"IsDone": True, "Version": "1.0"}
        self.own, self.other = planned[printer.name] | done, planned[other.name] | done
        self.report()

    def report(self, own=(), other=(), **sent):
        self.check_in(Printers=[self.own | dict(own), self.other | dict(other)], **sent)

    def change(self, **fields):
        Printer.objects.filter(pk=self.printer.pk).update(**fields)

    def get_another_driver(self):
        self.change(driver=self.upload(model="Other", version="7.0").versions.get().driver)

    def fall_silent(self):
        Computer.objects.update(seen_at=timezone.now() - timedelta(days=8))

    def lose_keys(self, is_sent_one=False, revoked=1):
        AgentKey.generate()
        if is_sent_one:
            self.report()
        keys = list(AgentKey.objects.values_list("pk", flat=True))[:revoked]
        AgentKey.objects.filter(pk__in=keys).update(is_revoked=True)


STATES = {
    "nothing": (lambda pc: None, "current"),
    "muted": (lambda pc: pc.change(muted=True), "current"),
    "passed check": (lambda pc: pc.report(Check=FAILED_CHECK | {"HasPassed": True}), "current"),
    "renamed": (lambda pc: pc.change(name="Hall"), "unasked"),
    "paper": (lambda pc: pc.change(paper="A4"), "unasked"),
    "address": (lambda pc: pc.change(direct=True, device_uri="socket://127.0.0.1:9"), "unasked"),
    "assigned": (lambda pc: run("assign", "Lab", "--computer", "PC-*"), "unasked"),
    "new key": (lambda pc: pc.lose_keys(is_sent_one=True), "unasked"),
    "other build": (lambda pc: pc.report({"Driver": "0" * 64}), "older"),
    "other model": (Pc.get_another_driver, "older"),
    "driverless": (lambda pc: pc.change(driver=None), "older"),
    "has a driver": (lambda pc: pc.report({"ClassReason": "driverless"}), "older"),
    "processor served": (lambda pc: pc.report({"ClassReason": "processor"}), "older"),
    "processor lacking": (
        lambda pc: pc.report({"ClassReason": "processor"}, Architecture="arm64"),
        "current",
    ),
    "unfinished": (lambda pc: pc.report({"IsDone": False}, {"Driver": ""}), "waiting"),
    "error": (lambda pc: pc.report({"Error": "No defaults."}), "failed"),
    "other's error": (lambda pc: pc.report({"IsDone": False}, {"Error": "No."}), "failed"),
    "problem": (lambda pc: pc.report(Problem="No spooler."), "failed"),
    "failed check": (lambda pc: pc.report(Check=FAILED_CHECK), "failed"),
    "silent": (Pc.fall_silent, "silent"),
    "no new key": (Pc.lose_keys, "locked_out"),
    "both keys": (lambda pc: pc.lose_keys(is_sent_one=True, revoked=2), "locked_out"),
}


@pytest.fixture
def pc(printer, add_printer, check_in, upload):
    return Pc(printer, add_printer(printer.driver, "Lab"), check_in, upload)


@pytest.mark.parametrize("case", STATES)
def test_every_answer_agrees(pc, admin_client, admin_user, settings, case):
    happen, expected = STATES[case]
    happen(pc)
    standing, computer = PcStanding(expected), with_standing(Computer.objects).get()
    assert computer.standing == standing
    get, label, tone = admin_client.get, standing.label, standing.tone
    assert f'"finding {tone}"><h2>{label}<' in get(f"{COMPUTERS}{computer.pk}/change/").text
    page = get(f"/admin/printers/printer/{pc.printer.pk}/change/").text
    ((url, words),) = re.findall(rf'href="({COMPUTERS}\?[^"]+)">([^<]+)', page)
    assert words == f"{label}: 1"
    assert f'"verdict {tone}">{label}<' in get(html.unescape(url)).text
    assert re.findall(rf'{COMPUTERS}\?state=(\w+)"><b>1<', get("/admin/").text) == [standing]
    token = {"Authorization": f"Bearer {AuthToken.objects.create(admin_user)[1]}"}
    assert get(f"/api/v1/computers/{computer.pk}/", headers=token).json()["state"] == standing
    settings.METRICS_TOKEN = "secret"
    metrics = get("/metrics", headers={"Authorization": "Bearer secret"}).text
    assert re.findall(r'wprn_computers{state="(\w+)"} 1', metrics) == [standing]


def test_a_pcs_page_shows_the_driver_that_the_pc_has(pc, admin_client):
    old_name = pc.printer.driver.name
    pc.get_another_driver()
    run("build_webpnp")
    pc.report({"IsDone": False, "Error": "Windows refused it."})
    page = admin_client.get(f"{COMPUTERS}{Computer.objects.get().pk}/change/").text
    assert (page.count(f"<td>{old_name} 1.0<"), "<td>Other" in page) == (2, False)


@pytest.mark.parametrize("is_done", [False, True])
def test_a_failed_printer_is_not_installed(pc, admin_client, is_done):
    pc.report({"IsDone": is_done, "Error": "Windows refused it."})
    assert 'printer_count">1<' in admin_client.get(COMPUTERS).text
    assert Installation.objects.get(printer=pc.printer).state == "Failed"


def test_a_changed_printer_is_not_green_on_the_pcs_page(pc, admin_client):
    pc.change(name="Hall")
    page = admin_client.get(f"{COMPUTERS}{Computer.objects.get().pk}/change/").text
    assert "verdict good" not in page


def test_revoking_warns_only_of_pcs_without_a_newer_key(pc, admin_client):
    revoke = {"revoke": AgentKey.objects.get().pk}
    AgentKey.generate()
    assert "only this key: 1" in admin_client.post(KEYS, revoke).text
    pc.report()
    page = admin_client.post(KEYS, revoke).text
    assert ("only this key:" in page, "next check-in: 1" in page) == (False, True)
