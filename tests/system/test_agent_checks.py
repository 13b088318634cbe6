"""The agent verifies its own work, under each behaviour that has been reported of Windows."""

import shutil
import subprocess
from urllib.parse import urlsplit

import pytest

from tests.support import packages
from tests.support.environment import free_port, program, wait_for
from tests.support.fleet import ANN, change
from tests.support.pc import running
from tests.support.pc.windows import POLICIES
from tests.support.servers import HttpHandler, Server

pytestmark = [pytest.mark.usefixtures("fleet"), pytest.mark.slow]
ADD_VALUE = "RegistryValue.objects.create(printer_id=1, name='Tray', type=4, value='2')"
ROLL_BACK = "publishing.roll_back(Driver.objects.all(), None)"


def reported(site, *fields):
    hall = "Installation.objects.filter(printer__location='Ground floor')"
    return site.ask(f"{hall}.values_list(*{fields}).first()")


def log_on(pc):
    pc.groups[ANN], pc.logged_on = [rf"{ANN}=CORP\ann"], [ANN]


def test_defaults_outlast_a_rename_and_go_back_to_the_drivers_own(site, pc):
    pc.modes.add("rename wipes defaults")
    change(
        site,
        f"change('Hall', duplex='long-edge'); {ADD_VALUE}",
    )
    assert pc.agent() == 0, pc.output
    change(site, "change('Hall', name='Foyer')")
    assert (pc.agent(), sorted(pc.settings_of("Foyer"))) == (0, ["Duplex", "Paper", "Tray"])
    wait_for(lambda: reported(site, "defaults_by") == ["pc"])
    change(site, "change('Foyer', duplex=''); RegistryValue.objects.all().delete()")
    assert (pc.agent(), pc.settings_of("Foyer")) == (0, {"Paper": "A4"})
    change(site, "change('Foyer', paper='')")
    assert (pc.agent(), pc.settings_of("Foyer"), set(pc.printers)) == (0, {}, {"Foyer", "Lab"})
    assert (pc.agent(), pc.changes) == (0, [])

    pc.env["SPOOLER_DRIVER"] = "one-sided"
    change(site, "change('Foyer', duplex='long-edge')")
    assert pc.agent() == 0
    wait_for(lambda: reported(site, "note") == ["The driver does not support the chosen duplex."])


@pytest.mark.parametrize("mode", ["refused", "ignored"])
def test_each_user_gets_the_defaults_that_the_pc_will_not_take(site, pc, mode):
    log_on(pc)
    pc.env["SPOOLER_PC_DEFAULTS"] = mode
    assert pc.agent() == pc.agent("user", user=ANN) == 0, pc.output
    assert (pc.settings_of("Hall"), pc.settings_of("Hall", ANN)) == ({}, {"Paper": "A4"})
    wait_for(lambda: reported(site, "defaults_by", "error") == ["users", ""])

    pc.RemovePrinter("Hall")
    assert pc.agent() == pc.agent("user", user=ANN) == 0
    assert pc.settings_of("Hall", ANN) == {"Paper": "A4"}

    change(site, "change('Hall', paper='A5')")
    assert pc.agent() == 0
    pc.env["SPOOLER_REFUSES"] = "1"
    assert pc.agent("user", user=ANN) == 1
    pc.agent()
    wait_for(lambda: "nor for this user" in str(site.ask("Computer.objects.get().errors")))
    del pc.env["SPOOLER_REFUSES"]
    assert (pc.agent("user", user=ANN), pc.settings_of("Hall", ANN)) == (0, {"Paper": "A5"})

    change(site, ADD_VALUE)
    assert (pc.agent(), "did not keep the value Tray" in pc.output) == (mode == "ignored",) * 2


@pytest.mark.parametrize("mode", ["keeps newer driver", "refuses older driver"])
def test_a_pc_follows_a_trial_a_publication_and_a_rollback(site, pc, mode):
    def version():
        assert pc.agent() == 0, pc.output
        wait_for(lambda: reported(site, "driver_version") == [pc.drivers[packages.MODEL]])
        return pc.drivers[packages.MODEL]

    pc.modes.add(mode)
    site.import_driver(version="2.0")
    for step, expected in (
        ("", "1.0"),
        ("call_command('try_driver', '2', 'Hall')", "2.0"),
        ("call_command('try_driver', '2', '--end')", "1.0"),
        ("publishing.publish([DriverPackage.objects.first()], None)", "2.0"),
    ):
        change(site, f"from django.core.management import call_command; {step}")
        assert version() == expected

    change(site, ROLL_BACK)
    pc.env["SPOOLER_REFUSES_FORCE"] = "1"
    assert (pc.agent(), "Windows keeps version 2.0.0.0" in pc.output) == (1, True)
    wait_for(lambda: reported(site, "driver_version", "is_done") == ["2.0", False])
    del pc.env["SPOOLER_REFUSES_FORCE"]
    assert version() == "1.0"
    pc.drivers[packages.MODEL] = "9.0"  # Windows Update may replace the driver.
    for path in pc.files_of("Hall"):
        path.unlink()
    assert (version(), pc.settings_of("Hall")) == ("1.0", {"Paper": "A4"})


def test_a_refused_driver_is_not_taken_for_installed_because_of_its_number(site, pc):
    assert pc.agent() == 0
    (pc.folder / "private/state.json").write_text("{}")
    site.import_driver("--publish", extra="; Repaired")
    change(site, "change('Hall', paper='A5')")
    pc.refused, pc.env["SPOOLER_REFUSES_FORCE"] = {"AddDriver": ""}, "1"
    assert (pc.agent(), "Windows keeps" in pc.output) == (1, True)
    wait_for(lambda: reported(site, "is_done", "defaults_by") == [False, ""])


def test_a_system_proxy_is_the_last_resort_and_removes_nothing(site, pc):
    class Proxy(HttpHandler):
        def do_POST(self):
            asked.append(self.path)
            if status:
                return self.answer(status)
            body, path = b"".join(self.body()), urlsplit(self.path).path
            answer = site.http.request(self.command, path, content=body, headers=dict(self.headers))
            return self.answer(
                answer.status_code,
                answer.content,
                {"WPRN-Signature": answer.headers["WPRN-Signature"]},
            )

    asked, status, config = [], 407, pc.folder / "private/site.json"
    change(
        site,
        "Assignment.objects.filter(printer=2).update(kind='network', target='127.0.0.1/32')",
    )
    with Server(Proxy) as proxy:
        pc.env["SYSTEM_PROXY"] = f"http://127.0.0.1:{proxy.port}"
        assert (pc.agent(), len(pc.printers), asked) == (0, 2, [])
        config.write_text(config.read_text().replace(str(site.port), str(free_port())))
        assert (pc.agent(), "proxy" in pc.output, "407" in pc.output) == (1, True, True)
        status = None
        assert (pc.agent(), set(pc.printers)) == (1, {"Hall", "Lab"})
    assert "Lab" not in (pc.folder / "orders.json").read_text()
    wait_for(lambda: "only through a proxy" in str(site.ask("Computer.objects.get().errors")))


def test_a_policy_against_http_is_named_and_no_window_is_shown(pc):
    pc.registry[POLICIES]["DisableHTTPPrinting"] = "1"
    for count in (0, 2):
        assert (pc.agent(), len(pc.printers), "DisableHTTPPrinting" in pc.output) == (
            1,
            count,
            True,
        )
        pc.modes |= {"http printing allowed", "terminal"}
    assert not pc.shows_window("WPRN printers for the user")


def test_a_whole_run_over_https(site, pc):
    site.stop()
    site.use_tls()
    change(site.start("--workers", 0), "")
    site.run("export_agent", "tls.zip", "--base-url", site.https_url)
    shutil.unpack_archive(site.folder / "tls.zip", pc.root / "tls")
    assert pc.agent("install", pc.root / "tls") == 0
    assert (pc.agent(), pc.printers, "must trust the server" in pc.output) == (1, {}, True)
    trust = [program("cert-sync"), "--quiet", "--user", site.folder / "ca.pem"]
    subprocess.run(trust, env=pc.env, check=True)
    assert (pc.agent(), pc.settings_of("Hall")) == (0, {"Paper": "A4"}), pc.output
    assert pc.printers["Hall"].port.startswith(site.https_url)


def test_the_check_goes_on_after_a_failure_and_reports_once(site, pc):
    log_on(pc)
    assert pc.agent() == pc.agent("user", user=ANN) == 0
    before, pc.env["NOT_SYSTEM"] = (dict(pc.printers), dict(pc.ports)), "1"
    assert (pc.agent("check"), pc.printers, pc.ports) == (0, *before), pc.output
    site.log_in()
    wait_for(lambda: "Self-check passed" in site.http.get("/admin/printers/computer/").text)

    pc.refused, pc.env["SPOOLER_PC_DEFAULTS"] = {"RenamePrinter": ""}, "refused"
    assert (pc.agent("check"), pc.printers) == (1, before[0])
    report = (pc.folder / "check-report.txt").read_text("utf-8-sig")
    for line in (
        "FAILED  The printer is renamed",
        "back: for each user",
        "ok      Windows installs",
    ):
        assert line in report
    page = "/admin/printers/computer/1/change/"
    wait_for(lambda: "FAILED  The printer is renamed" in site.http.get(page).text)
    assert (pc.agent(), "users' groups cannot be installed" in pc.output) == (1, True)


def test_the_agent_of_an_earlier_release_works_on_and_is_replaced(site, pc, tmp_path):
    current, pc.built = pc.built, running.compile_released_agent(tmp_path, "55f7733")
    pc.modes.add("keeps newer driver")
    site.import_driver("--publish", version="2.0")
    change(site, "")
    assert (pc.agent(), pc.settings_of("Hall")) == (0, {"Paper": "A4"}), pc.output
    site.log_in()
    old = lambda: "PC-1" in site.http.get("/admin/printers/computer/?agent=old").text
    wait_for(old)
    change(site, ROLL_BACK)
    assert (pc.agent(), pc.drivers) == (0, {packages.MODEL: "2.0"})  # The old agent reports 1.0.

    pc.built = current
    assert (pc.agent(), pc.drivers, "AddPrinter" in pc.changes) == (
        0,
        {packages.MODEL: "1.0"},
        False,
    )
    wait_for(lambda: not old())
    change(site, "change('Hall', paper='')")
    assert (pc.agent(), pc.settings_of("Hall"), set(pc.printers)) == (0, {}, {"Hall", "Lab"})
