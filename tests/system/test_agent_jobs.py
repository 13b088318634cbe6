"""The agent loses no job that waits on the PC, and says so when it can wait no longer."""

import json
import re
import subprocess

import pytest

from tests.support import packages
from tests.support.environment import program, wait_for
from tests.support.fleet import ANN, change
from tests.support.pc import running
from tests.support.pc.windows import CLASS_DRIVER, CONNECTIONS, Queue

pytestmark = pytest.mark.slow
PAUSED, PRINTED, RESTARTED, COMPLETE = 0x1, 0x80, 0x800, 0x1000
DAY = 24 * 3600 * 10**7  # In .NET's ticks.
LAYOUT = """
using System; using System.Reflection; using System.Runtime.InteropServices;
class Layout { static void Main(string[] args) {
    Type spooler = Assembly.LoadFrom(args[0]).GetType("Wprn.Spooler");
    Type job = spooler.GetNestedType("JobInfo", BindingFlags.NonPublic);
    Console.WriteLine("sizeof(JOB_INFO_1W) == " + Marshal.SizeOf(job));
    foreach (string name in new[] { "pUserName", "Status" })
        Console.WriteLine("offsetof(JOB_INFO_1W, " + name + ") == " + Marshal.OffsetOf(job, name));
    for (int at = 1; at < args.Length; at += 2) Console.WriteLine(args[at + 1] + " == "
        + spooler.GetField(args[at], BindingFlags.NonPublic | BindingFlags.Static).GetValue(null));
} }
"""


def days_later(text, days):
    """Move the deadlines in stored JSON, as if this many days had passed."""
    return re.sub(r'(?<="Value":)\d{18}', lambda ticks: str(int(ticks[0]) - days * DAY), text)


def let_days_pass(pc, days):
    state = pc.folder / "private/state.json"
    state.write_text(days_later(state.read_text(), days))


def page_says(site, words):
    return wait_for(lambda: words in site.http.get("/admin/printers/computer/1/change/").text)


def log_on(pc):
    pc.groups[ANN], pc.logged_on = [rf"{ANN}=CORP\ann"], [ANN]


def test_the_job_structure_and_flags_are_those_of_the_headers(built_agent, tmp_path):
    constants = {
        "JobHasEnded": "(JOB_STATUS_DELETING | JOB_STATUS_PRINTED | JOB_STATUS_DELETED"
        " | JOB_STATUS_COMPLETE)",
        "JobIsRestarted": "JOB_STATUS_RESTART",
        "BufferIsTooSmall": "ERROR_INSUFFICIENT_BUFFER",
        "NoSuchPrinter": "ERROR_INVALID_PRINTER_NAME",
        "UseAccess": "PRINTER_ACCESS_USE",
    }
    (tmp_path / "layout.cs").write_text(LAYOUT)
    subprocess.run([program("mcs"), "layout.cs"], cwd=tmp_path, check=True)
    words = [built_agent / "agent.exe", *(word for pair in constants.items() for word in pair)]
    facts = subprocess.check_output([program("mono"), tmp_path / "layout.exe", *words], text=True)
    source = "#include <stddef.h>\n#include <windows.h>\n#include <winspool.h>\n"
    source += "".join(f'_Static_assert({each}, "");\n' for each in facts.splitlines())
    command = [program("x86_64-w64-mingw32-gcc"), "-fsyntax-only", "-xc", "-"]
    assert (facts.count("=="), subprocess.run(command, input=source, text=True).returncode) == (
        8,
        0,
    )


def test_a_printer_that_is_added_again_keeps_its_jobs_and_takes_no_new_ones(fleet, pc):
    log_on(pc)
    assert pc.agent() == 0
    pc.add_job("Hall")
    pc.add_job("Hall", "bob", PAUSED)
    change(fleet, "change('Hall', paper='')")
    assert (pc.agent(), pc.slept) == (1, 60)
    (old,) = set(pc.printers) - {"Hall", "Lab"}
    assert (pc.has_jobs(old), pc.has_jobs("Hall"), pc.settings_of("Hall")) == (True, False, {})
    fleet.log_in()
    page_says(fleet, f"2 jobs wait for {old} (from ann, bob)")
    assert "Up to date" not in fleet.http.get("/admin/printers/computer/1/change/").text
    assert (pc.agent(), pc.changes, pc.has_jobs(old)) == (1, [], True)

    pc.user = ANN
    pc.SetDefault(old)  # Windows may let a user's default follow the renaming.
    assert (pc.agent("user", user=ANN), pc.default_of(ANN)) == (0, "Hall")

    pc.modes.add("jobs print")
    assert (pc.agent(), set(pc.printers), pc.settings_of("Hall")) == (0, {"Hall", "Lab"}, {})
    page_says(fleet, "Up to date")


def test_a_removal_waits_three_days_and_then_reports_the_loss(fleet, pc):
    assert pc.agent() == 0
    for name in ("Hall", "Lab"):
        pc.add_job(name)
    change(fleet, "Assignment.objects.all().delete(); Printer.objects.get(name='Lab').delete()")
    assert (pc.agent(), len(pc.printers), pc.slept) == (1, 2, 60)
    fleet.log_in()
    page_says(fleet, "Removing Hall is put off")
    page_says(fleet, "Removing Lab is put off")

    # A printer that is assigned again and then removed again gets its three days anew.
    let_days_pass(pc, 2)
    change(fleet, "assign('Hall')")
    assert (pc.agent(), len(pc.printers)) == (1, 2)
    change(fleet, "Assignment.objects.all().delete()")
    assert pc.agent() == 1
    let_days_pass(pc, 1)
    assert (pc.agent(), list(pc.printers)) == (1, ["Hall"])

    # Setting the clock back does not make the wait longer.
    let_days_pass(pc, -100)
    assert pc.agent() == 1
    let_days_pass(pc, 3)
    assert (pc.agent(), pc.printers, pc.agent()) == (1, {}, 1)
    page_says(fleet, "Removing Hall went ahead after 3 days, although 1 job waits for Hall (from")
    assert "Jobs may be lost" in (pc.folder / "agent.log").read_text()

    for state in pc.folder.glob("private/state*.json"):
        state.write_text(re.sub(r"\d{4}(?=-\d\d-\d\d: Jobs)", "2020", state.read_text()))
    assert pc.agent() == 0, pc.output


@pytest.mark.parametrize(
    ("status", "error", "stays"),
    [
        (PRINTED, None, False),
        (COMPLETE, None, False),
        (PRINTED | RESTARTED, None, True),
        (PRINTED, "1722", True),  # The spooler does not answer, so there may be jobs.
        (0, "1801", False),  # Windows has no such printer.
    ],
)
def test_only_jobs_that_may_yet_print_stop_a_script(site, pc, status, error, stays):
    site.import_driver()
    site.add_printers("Hall")
    change(site.start("--workers", 0), "")
    script = site.http.get("/printers/Hall/install.ps1").content
    assert pc.single(script, "install") == 0
    pc.add_job("Hall", "", status)
    pc.env |= {"SPOOLER_JOBS": error} if error else {}
    assert (pc.single(script, "uninstall"), "Hall" in pc.printers) == (stays, stays)
    assert ("is put off" in pc.output, pc.single(script, "detect") == 0) == (stays, stays)


def test_a_script_that_leaves_an_old_printer_is_not_done(fleet, pc):
    script = lambda: fleet.http.get("/printers/Lab/install.ps1").content
    assert pc.single(script(), "install") == 0
    pc.add_job("Lab")
    change(fleet, "change('Lab', direct=True)")
    assert [pc.single(script(), task) for task in ("install", "detect")] == [1, 1]
    assert sorted(map(pc.has_jobs, pc.printers)) == [False, True]
    pc.modes.add("jobs print")
    assert [pc.single(script(), task) for task in ("install", "detect")] == [0, 0]
    assert (list(pc.printers), len(pc.ports)) == (["Lab"], 1)


def test_a_driver_is_not_changed_under_waiting_jobs(fleet, pc):
    assert pc.agent() == 0
    pc.printers["Mine"] = Queue("USB001", packages.MODEL)
    pc.add_job("Mine")
    fleet.import_driver("--publish", version="2.0")
    change(fleet, "")
    assert (pc.agent(), pc.drivers, pc.slept) == (1, {packages.MODEL: "1.0"}, 60)
    reported = "Installation.objects.values_list('driver_version', 'is_done')"
    wait_for(lambda: fleet.ask(reported) == [["1.0", False]] * 2)
    pc.RemovePrinter("Mine")
    assert (pc.agent(), pc.drivers) == (0, {packages.MODEL: "2.0"})

    pc.add_job("Hall")
    fleet.import_driver(model="Other Laser", version="3.0")
    change(fleet, "change('Hall', driver=Driver.objects.get(name='Other Laser'))")
    assert (pc.agent(), pc.printers["Hall"].driver) == (1, packages.MODEL)
    pc.modes.add("jobs print")
    assert (pc.agent(), pc.printers["Hall"].driver) == (0, "Other Laser")
    assert pc.settings_of("Hall") == {"Paper": "A4"}


def test_class_driver_printers_keep_their_jobs(fleet, pc):
    program("bwrap")
    change(fleet, "Printer.objects.update(language='postscript')")
    assert pc.agent() == 0
    pc.add_job("Hall")
    pc.modes.add("protected by user")
    assert (pc.agent(), pc.printers["Hall"].driver) == (1, CLASS_DRIVER)
    assert sorted(map(pc.has_jobs, pc.printers)) == [False, False, True]

    # Windows takes no second printer with one UUID, so a new server address means removing first.
    state = pc.folder / "private/state.json"
    state.write_text(state.read_text().replace('"IppUrl":"http', '"IppUrl":"former'))
    pc.add_job("Lab")
    port = pc.printers["Lab"].port
    assert (pc.agent(), pc.printers["Lab"].port, pc.has_jobs("Lab")) == (1, port, True)
    pc.modes.add("jobs print")
    assert (pc.agent(), set(pc.printers)) == (0, {"Hall", "Lab"})
    assert pc.printers["Lab"].port != port


def test_an_old_connection_waits_for_its_users_jobs_only(fleet, pc):
    log_on(pc)
    change(fleet, r"change('Lab', replaces=r'\\old\a, \\old\b')")
    assert pc.agent() == 0
    for share, user in (("a", "ANN"), ("b", "bob")):
        pc.registry[rf"{pc.key(CONNECTIONS, ANN)}\,,old,{share}"] = {}
        pc.add_job(rf"\\old\{share}", user)
    own = pc.registry[rf"HKEY_USERS\{ANN}\Software\WPRN"]
    own["Waits"] = "damaged"
    assert (pc.agent("user", user=ANN), list(pc.Keys(CONNECTIONS))) == (1, [",,old,a"])
    assert pc.powershell(pc.folder / "agent.ps1", "-Task", "user", user=ANN) == 1
    assert r"Removing \\old\a is put off" in pc.output
    pc.agent()
    wait_for(lambda: fleet.ask("Computer.objects.get().has_errors"))
    own["Waits"] = days_later(own["Waits"], 3)
    assert (pc.agent("user", user=ANN), list(pc.Keys(CONNECTIONS))) == (1, [])
    assert (pc.agent("user", user=ANN), "Jobs may be lost" in own["Error"]) == (1, True)


def test_uninstalling_waits_too_on_the_state_of_the_last_release(fleet, pc, tmp_path):
    current, old = pc.built, running.compile_released_agent(tmp_path, "6cfcdc9")
    pc.built = old
    assert pc.agent() == 0
    assert "Waits" not in json.loads((pc.folder / "private/state.json").read_text())
    pc.built = current
    assert (pc.agent(), pc.changes) == (0, [])
    pc.add_job("Lab")
    assert (pc.agent("uninstall"), list(pc.printers)) == (1, ["Lab"])
    assert "Run uninstall.ps1 again" in pc.output
    pc.built = old  # An older agent, deployed again, must be able to read the new state.
    assert (pc.agent(), set(pc.printers), pc.has_jobs("Lab")) == (0, {"Hall", "Lab"}, True)
    pc.built, pc.modes = current, {"jobs print"}
    assert (pc.agent("uninstall"), pc.printers) == (0, {})
