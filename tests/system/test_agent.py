"""Runs the agent's real code on a stand-in for Windows, against a real `wprn serve`."""

import copy
import io
import json
import shutil
import socket
import socketserver
import subprocess
import sys
import time
import zipfile
from contextlib import contextmanager

import pytest

from tests.support import packages
from tests.support.environment import shared, wait_for
from tests.support.fleet import ANN, BOB, change, unpack_agent
from tests.support.graph import Graph, device, guid, sid_of, user
from tests.support.pc import running
from tests.support.pc.windows import CONNECTIONS, DEFAULTS, MACHINE, Queue
from tests.support.servers import Server
from tests.support.signing import CODE, Party, signed_driver

STAGING = ["expand.exe", "pnputil.exe"]


@contextmanager
def meddler(site, pc, meddle, header=b""):
    """Proxy the PC's requests, and replace each answer with `meddle(request, answer)`."""

    class Proxy(socketserver.BaseRequestHandler):
        def handle(self):
            request = self.request.recv(1 << 20)
            while request.startswith(b"POST") and not request.endswith(b"}"):
                request += self.request.recv(1 << 20)
            with socket.create_connection(("127.0.0.1", site.port)) as server:
                server.sendall(request.replace(b"\r\n", b"\r\n" + header, 1))
                self.request.sendall(
                    meddle(request, b"".join(iter(lambda: server.recv(65536), b"")))
                )

    with Server(Proxy) as proxy:
        config = pc.folder / "private/site.json"
        usual = config.read_text()
        config.write_text(usual.replace(str(site.port), str(proxy.port)))
        try:
            yield
        finally:
            config.write_text(usual)


@pytest.mark.postgresql
@pytest.mark.slow
def test_a_pcs_life(fleet, pc):
    assert pc.grants["WPRN"] - pc.grants["private"] == {"*S-1-5-32-545:(OI)(CI)RX"}
    assert pc.grants["private"] == {"*S-1-5-18:(OI)(CI)F", "*S-1-5-32-544:(OI)(CI)F"}
    assert (pc.agent("install", pc.root / "package"), pc.changes) == (0, [])

    assert pc.agent() == 0, pc.output
    assert pc.changes == [*STAGING, "AddDriver", "AddPrinter", "AddPrinter", "StartTask"]
    assert (pc.printers["Hall"].location, pc.drivers) == ("Ground floor", {packages.MODEL: "1.0"})
    assert (pc.settings_of("Hall"), pc.settings_of("Lab")) == ({"Paper": "A4"}, {})
    port = pc.printers["Hall"].port
    state = (pc.folder / "private/state.json").stat().st_mtime_ns
    assert (pc.agent(), pc.changes) == (0, [])
    assert (pc.folder / "private/state.json").stat().st_mtime_ns == state

    fleet.import_driver("--publish", version="2.0")
    change(fleet, "change('Hall', paper='A5', location='', comment='Büro ’打印’')")
    assert (pc.agent(), pc.changes) == (0, [*STAGING, "AddDriver", "SetPrinter"])
    assert (pc.drivers, pc.settings_of("Hall")) == ({packages.MODEL: "2.0"}, {"Paper": "A5"})
    assert pc.printers["Hall"] == Queue(port, packages.MODEL, "", "Büro ’打印’")
    reported = "Installation.objects.values_list('driver_version', 'is_done', 'error')"
    wait_for(lambda: fleet.ask(reported) == [["2.0", True, ""]] * 2)

    change(fleet, "publishing.roll_back(Driver.objects.all(), None)")
    assert (pc.agent(), pc.changes, pc.drivers) == (0, ["AddDriver"], {packages.MODEL: "1.0"})

    change(fleet, "change('Hall', name='x'); change('Lab', name='HALL'); change('x', name='Lab')")
    assert (pc.agent(), set(pc.changes)) == (0, {"RenamePrinter", "StartTask"})
    assert (set(pc.printers), pc.printers["Lab"].port) == ({"HALL", "Lab"}, port)
    assert fleet.http.get(f"{port}?createexe&167772681").is_redirect

    change(fleet, "Assignment.objects.filter(printer__name='Lab').update(is_offer=True)")
    assert (pc.agent(), set(pc.printers), list(pc.ports)) == (
        0,
        {"HALL"},
        [pc.printers["HALL"].port],
    )
    pc.printers["Mine"] = Queue("USB001", packages.MODEL)
    assert (pc.agent("uninstall"), set(pc.printers), pc.tasks) == (0, {"Mine"}, {})
    assert not (pc.folder / "private/site.json").exists()


@pytest.mark.slow
def test_one_failing_printer_does_not_stop_the_rest(fleet, pc):
    pc.printers["hall"] = foreign = Queue("USB001", "Other")
    assert (pc.agent(), pc.printers["hall"], "Lab" in pc.printers) == (1, foreign, True)
    fleet.log_in()
    wait_for(
        lambda: "another printer named Hall" in fleet.http.get("/admin/printers/computer/").text
    )

    change(
        fleet,
        "change('Lab', direct=True); Assignment.objects.filter(printer__name='Hall').delete()",
    )
    before, pc.refused = dict(pc.printers), {"AddPrinter": ""}
    assert (pc.agent(), pc.printers) == (1, before)
    pc.refused = {}
    assert (pc.agent(), pc.printers["hall"]) == (0, foreign)
    assert pc.changes[:4] == ["AddPort", "AddPrinter", "RemovePrinter", "RenamePrinter"]
    assert pc.ports == {pc.printers["Lab"].port: ("127.0.0.1", "9")}

    pc.refused, flagged = {"Printers": ""}, "Computer.objects.get().has_errors"
    assert (pc.agent(), wait_for(lambda: fleet.ask(flagged))) == (1, True)
    pc.refused = {}
    assert (pc.agent(), wait_for(lambda: not fleet.ask(flagged))) == (0, True)

    pc.environment["PROCESSOR_ARCHITECTURE"] = "ARM64"
    assert (pc.agent(), pc.changes) == (1, [])
    assert "does not support ARM64 PCs" in pc.output
    for path in pc.folder.glob("private/state*.json"):
        path.write_bytes(bytes(100))
    pc.groups["computer"] = None
    assert (pc.agent(), "Reported the changes" in pc.output, len(pc.printers)) == (1, True, 2)
    errors = "Computer.objects.get().errors"
    wait_for(lambda: "groups cannot be installed" in str(fleet.ask(errors)))


@pytest.mark.slow
def test_a_kill_after_any_step_is_made_good_by_the_next_run(fleet, pc, tmp_path):
    def outcomes():
        """Kill a run after 1, 2, 3... changes, and yield the PC's state after the run that follows.

        Each attempt starts from the same state. The PC ends as a complete run leaves it.
        """
        shutil.copytree(pc.root, saved := tmp_path / "saved", dirs_exist_ok=True)
        before = copy.deepcopy([pc.printers, pc.ports, pc.drivers, pc.infs])
        for steps in range(1, 99):
            shutil.rmtree(pc.root)
            shutil.copytree(saved, pc.root)
            pc.printers, pc.ports, pc.drivers, pc.infs = copy.deepcopy(before)
            pc.kill_after = steps
            is_killed = pc.agent() == -9
            assert len(pc.printers) >= len(before[0])
            pc.kill_after = None
            assert pc.agent() == 0, pc.output
            defaults = {name: pc.settings_of(name) for name in sorted(pc.printers)}
            yield repr([sorted(pc.printers.items()), sorted(pc.ports), pc.drivers, defaults])
            if not is_killed:
                break

    first = list(outcomes())
    assert (len(first), len(set(first)), set(pc.printers)) == (7, 1, {"Hall", "Lab"})
    fleet.import_driver("--publish", version="2.0")
    change(
        fleet,
        "change('Hall', name='x'); change('Lab', name='Hall')"
        "; change('x', name='Lab', direct=True)",
    )
    second = list(outcomes())
    assert (len(second) > 9, len(set(second)), set(pc.printers)) == (True, 1, {"Hall", "Lab"})
    pc.modes.add("rename wipes defaults")
    fleet.stop()  # A restart resets the rate limit, which these many check-ins would reach.
    fleet.start("--workers", 0)
    change(fleet, "change('Lab', paper='', duplex='long-edge')")
    assert (len(set(outcomes())), list(pc.settings_of("Lab"))) == (1, ["Duplex"])


@pytest.mark.slow
def test_what_cannot_be_verified_changes_nothing(fleet, pc):
    answers = []
    with meddler(fleet, pc, lambda request, answer: answers.append(answer) or answer):
        assert pc.agent() == 0, pc.output
    change(fleet, "Assignment.objects.all().delete()")
    for meddle, said in [
        (lambda request, answer: answers[0], "belongs to another check-in"),
        (lambda request, answer: answer.replace(b"Drivers", b"DriverZ"), "signature"),
        (
            lambda request, answer: answer.replace(b"WPRN-Signature", b"X").replace(
                b"wprn-s", b"x"
            ),
            "signature",
        ),
        (lambda request, answer: answer[:-5], ""),
        (lambda request, answer: b"HTTP/1.1 503 Down\r\n\r\n", "HTTP 503"),
        (lambda request, answer: b"", "failed"),
    ]:
        with meddler(fleet, pc, meddle):
            assert (pc.agent(), pc.changes, len(pc.printers)) == (1, [], 2)
        assert said in pc.output
    assert (pc.agent(), pc.printers) == (0, {})
    wait_for(lambda: "failed" in str(fleet.ask("Computer.objects.values_list('errors')")))


@pytest.mark.parametrize("damage", [lambda data: data[:-20], lambda data: data[:-1] + b"?"])
@pytest.mark.slow
def test_a_cut_or_changed_download_installs_nothing(fleet, pc, damage):
    def meddle(request, answer):
        return damage(answer) if request.startswith(b"GET") else answer

    with meddler(fleet, pc, meddle):
        assert (pc.agent(), pc.printers, pc.drivers) == (1, {}, {})
    assert "pnputil.exe" not in pc.changes
    assert (pc.agent(), len(pc.printers)) == (0, 2)


@pytest.mark.slow
@pytest.mark.parametrize("release", [None, "55f7733"])
def test_an_unlisted_proxy_takes_no_printer_from_any_agent(fleet, pc, tmp_path, release):
    if release:
        pc.built = running.compile_released_agent(tmp_path, release)
    change(fleet, "change('Lab', allowed_networks='127.0.0.0/8')")
    assert pc.agent() == 0, pc.output
    before = dict(pc.printers)
    with meddler(fleet, pc, lambda request, answer: answer, b"X-Forwarded-For: 127.0.0.1\r\n"):
        assert (pc.agent(), pc.printers, "A proxy hides" in pc.output) == (1, before, True)
    assert (pc.agent(), pc.printers) == (0, before)


@pytest.mark.slow
def test_users_defaults_and_old_connections(fleet, pc):
    change(
        fleet,
        r"""
Assignment.objects.all().delete()
assign('Hall', 'ou', 'dc=CORP, dc=example', is_default=True)
assign('Lab', 'group', 'corp\\chemists', is_default=True)
change('Lab', replaces=r'\\old\Lab 1')""",
    )
    pc.groups |= {
        ANN: [rf"{ANN}=CORP\ann", r"S-1-5-21-1-9=CORP\Chemists"],
        BOB: [rf"{BOB}=CORP\bob"],
    }
    for name in (",,OLD.corp.example,lab 1", ",,old,Other"):
        pc.registry[rf"{pc.key(CONNECTIONS, BOB)}\{name}"] = {}
    old_default = r"\\OLD.corp.example\lab 1,winspool,Ne01:"
    pc.registry[pc.key(DEFAULTS, BOB)]["Device"] = old_default
    # The first agent kept a user's groups here. Users can forge the list, so it must be ignored.
    pc.registry[rf"HKEY_USERS\{BOB}\Software\WPRN"]["Groups"] = "\n".join(pc.groups[ANN])
    pc.logged_on = [BOB]
    assert (pc.agent(), set(pc.printers)) == (0, {"Hall"})
    pc.logged_on = [ANN, BOB]
    assert pc.agent("user", user=ANN) == pc.agent("user", user=BOB) == 0
    assert "RemoveConnection" not in pc.changes

    assert (pc.agent(), set(pc.printers)) == (0, {"Hall", "Lab"})
    assert pc.agent("user", user=ANN) == 0
    # Pretend that Bob has already had his assigned default, and has gone back to the old printer.
    orders = json.loads((pc.folder / "orders.json").read_text())
    bobs_default = orders["Defaults"][1]["Printer"]
    pc.registry[rf"HKEY_USERS\{BOB}\Software\WPRN"]["AssignedDefaults"] = bobs_default
    pc.registry[pc.key(DEFAULTS, BOB)]["Device"] = old_default
    assert pc.agent("user", user=BOB) == 0
    assert (pc.default_of(ANN), pc.default_of(BOB)) == ("Lab", "Lab")
    assert list(pc.Keys(CONNECTIONS)) == [",,old,Other"]

    pc.user = ANN
    pc.SetDefault("Hall")
    pc.groups |= {ANN: [f"{ANN}=", "S-1-5-21-1-9="], "computer": None}  # No domain controller.
    assert (pc.agent("user", user=ANN), pc.changes, pc.default_of(ANN)) == (0, [], "Hall")
    change(fleet, "change('Lab', name='Lab 2')")
    hive = {key: pc.registry.pop(key) for key in list(pc.registry) if ANN in key}
    pc.logged_on = [BOB]
    assert (pc.agent(), set(pc.printers)) == (0, {"Hall", "Lab 2"})
    pc.registry |= hive
    pc.logged_on = [ANN, BOB]
    assert (pc.agent("user", user=BOB), pc.default_of(BOB)) == (0, "Lab 2")

    pc.printers["Mine"] = Queue("USB001", "Other")
    for is_default, expected in [(False, "Hall"), (True, "Mine"), (False, "Mine")]:
        change(fleet, f"Assignment.objects.filter(kind='group').update(is_default={is_default})")
        assert (pc.agent(), pc.agent("user", user=ANN), pc.default_of(ANN)) == (0, 0, expected)
        pc.SetDefault("Mine")


@pytest.mark.slow
def test_the_key_is_replaced_and_the_old_one_revoked(fleet, pc):
    assert pc.agent() == 0
    fleet.log_in()
    page, state = "/admin/printers/assignment/agent/", pc.folder / "private/state.json"
    with_old_key = state.read_bytes()
    for _ in range(2):
        fleet.post_form(page, replace=1)
    time.sleep(0.6)
    assert pc.agent() == 0
    fleet.post_form(page, revoke=1, confirmed="")
    change(fleet, "assert AgentKey.objects.count() == 2")
    assert pc.agent("install", pc.root / "package") == pc.agent() == 0
    for damaged in (b"", bytes(100), b"null", b"{}", state.read_bytes()[:200], None):
        state.unlink() if damaged is None else state.write_bytes(damaged)
        assert (pc.agent(), pc.changes, len(pc.printers)) == (0, [], 2), damaged
    for path in pc.folder.glob("private/state*.json"):
        path.write_bytes(with_old_key)
    assert (pc.agent(), len(pc.printers)) == (1, 2)
    assert "revoked. Deploy a new agent installer" in pc.output
    assert pc.agent("install", unpack_agent(fleet, pc)) == pc.agent() == 0


@pytest.mark.slow
def test_a_publisher_is_trusted_only_on_a_publishers_word(site, pc):
    signer = Party("Acme", root := Party("Root"), [CODE])
    site.env["WPRN_DRIVER_ROOTS"] = root.pem.decode()
    (site.folder / "signed.zip").write_bytes(packages.zipped(signed_driver(signer)))
    site.run("import_driver", "signed.zip")
    site.add_printers("Hall")
    change(
        site.start("--workers", 0),
        "assign('Hall'); Driver.objects.update(install_form='package')"
        "; Printer.objects.get().save()",
    )
    pc.agent("install", unpack_agent(site, pc))
    pc.needs_trust = True
    assert (pc.agent(), pc.trusted) == (1, [])
    assert (pc.agent(), pc.changes) == (1, [])
    assert "A member of Driver publishers can turn on" in pc.output
    script = site.http.get("/printers/Hall/install.ps1").content
    assert (pc.single(script, "install"), pc.trusted) == (1, [])
    assert "add -TrustPublisher" in pc.output
    change(
        site,
        "options.set_switches(DriverPackage.objects.get(), None, {'trust_publisher': True})",
    )
    assert (pc.agent(), len(pc.trusted), set(pc.printers)) == (0, 1, {"Hall"})


@pytest.mark.slow
def test_a_printers_own_scripts(site, pc):
    name = "打印机" * 14
    site.import_driver()
    site.add_printers({"name": name, "duplex": "long-edge"})
    change(site.start("--workers", 0), "")

    def script():
        return site.http.get(site.ask("Printer.objects.get().get_absolute_url()") + "install.ps1")

    assert script().headers["content-disposition"].endswith('"install-1.ps1"')
    first, pc.printers[name] = script().content, Queue("USB001", "Other")
    for task in ("install", "detect"):
        assert (pc.single(first, task), pc.printers[name].port) == (1, "USB001")
    assert (pc.single(first, "uninstall"), pc.printers.pop(name).port) == (0, "USB001")

    pc.pnputil_code = 2
    assert (pc.single(first, "install"), "TrustPublisher" in pc.output) == (1, False)
    pc.pnputil_code, pc.env["SPOOLER_REFUSES"] = 3010, "1"
    assert pc.single(first, "install") == 3010 % 256
    assert "defaults could not be set" in pc.output
    del pc.env["SPOOLER_REFUSES"]
    assert pc.single(first, "detect") == 0
    assert (pc.single(first, "install"), pc.changes) == (0, [])
    assert list(pc.settings_of(name)) == ["Duplex"]

    change(site, "Printer.objects.update(name='Hall', location='Upstairs')")
    second = script().content
    assert [pc.single(second, task) for task in ("detect", "install", "detect")] == [1, 0, 0]
    assert [(each, queue.location) for each, queue in pc.printers.items()] == [("Hall", "Upstairs")]
    assert (pc.single(second, "uninstall"), pc.printers, pc.ports) == (0, {}, {})

    # Set up the printer as the first release's script would have left it.
    pc.printers["Hall"] = Queue(f"{site.url}/printers/Hall/.printer", packages.MODEL)
    pc.registry[rf"{MACHINE}\SOFTWARE\WPRN\Printers"][
        site.ask("str(Printer.objects.get().uuid)")
    ] = "x"
    assert (pc.single(second, "install"), list(pc.printers)) == (0, ["Hall"])
    change(site, "assign('Hall')")
    assert pc.agent("install", unpack_agent(site, pc)) == 0
    assert (pc.agent(), pc.changes) == (0, ["StartTask"])
    assert (pc.single(second, "uninstall"), list(pc.printers)) == (0, ["Hall"])


@pytest.mark.slow
def test_an_old_script_does_not_undo_the_agents_driver(fleet, pc):
    change(fleet, "Assignment.objects.filter(printer__name='Lab').delete()")
    script = fleet.http.get("/printers/Lab/install.ps1").content
    fleet.import_driver("--publish", version="2.0")
    change(fleet, "")
    assert pc.agent() == pc.single(script, "install") == pc.single(script, "detect") == 0
    assert (pc.drivers, set(pc.printers)) == ({packages.MODEL: "2.0"}, {"Hall", "Lab"})


@pytest.mark.slow
def test_the_whole_scripts_under_powershell(fleet, pc):
    package = pc.root / "package"
    assert pc.powershell(package / "uninstall.ps1") == 0, pc.output
    assert pc.powershell(package / "detect.ps1") == 1
    assert pc.powershell(package / "install.ps1") == 0, pc.output
    assert (pc.powershell(package / "detect.ps1"), pc.output) == (0, "Installed")
    change(
        fleet,
        r"change('Lab', name='[1]* $(x) O’Brien', direct=True, device_uri='lpd://127.0.0.1/q')"
        r"; change('Hall', direct=True, replaces=r'\\old\a')"
        "; Assignment.objects.update(is_default=True)",
    )
    pc.groups[ANN] = [rf"{ANN}=CORP\ann"]
    pc.registry[rf"{pc.key(CONNECTIONS, ANN)}\,,old,a"] = {}
    pc.logged_on = [ANN]
    assert pc.powershell(pc.folder / "agent.ps1") == 0, pc.output
    assert (set(pc.printers), len(pc.ports)) == ({"Hall", "[1]* $(x) O’Brien"}, 2)
    assert pc.settings_of("Hall") == {"Paper": "A4"}
    assert pc.powershell(pc.folder / "agent.ps1", "-Task", "user", user=ANN) == 0, pc.output
    assert (pc.default_of(ANN), "RemoveConnection" in pc.changes) == ("Hall", True)
    assert pc.powershell(pc.folder / "check.ps1") == 0, pc.output
    assert {"AddPrinter", "SetPrinter", "RenamePrinter", "RemovePrinter"} <= set(pc.changes)

    pc.refused = {"RenamePrinter": ""}
    assert (pc.powershell(pc.folder / "check.ps1"), len(pc.printers)) == (1, 2)
    assert "FAILED  The printer is renamed and changed: Renaming the printer failed" in pc.output
    assert (pc.agent("uninstall"), pc.printers) == (0, {})

    fleet.log_in()
    bundle = fleet.http.get("/admin/printers/printer/2/bundle/").content
    zipfile.ZipFile(io.BytesIO(bundle)).extractall(folder := pc.root / "bundle")
    fleet.stop()
    shutil.rmtree(pc.repository)
    pc.repository.mkdir()
    pc.drivers.clear()
    assert pc.powershell(folder / "install.ps1", "-TrustPublisher") == 0, pc.output
    assert (pc.powershell(folder / "detect.ps1"), pc.output) == (
        0,
        "[1]* $(x) O’Brien is installed.",
    )
    assert (pc.powershell(folder / "uninstall.ps1"), pc.printers) == (0, {})


def test_the_intune_package_passes_an_outside_check(site):
    checker = shared("tools/check_intunewin.py")
    site.run("export_agent", "agent.intunewin")
    listing = subprocess.check_output([sys.executable, checker, site.folder / "agent.intunewin"])
    assert {b"install.ps1", b"uninstall.ps1", b"Agent.cs", b"site.json"} <= set(listing.split())
    assert b"'VERSION'" not in (site.folder / "agent.detect.ps1").read_bytes()


@pytest.mark.slow
def test_an_entra_pc_gets_the_printers_of_its_own_and_its_users_groups(site, pc, tmp_path):
    with Graph(tmp_path) as graph:
        graph.groups = {guid(8): ("Laptops", [device(2)]), guid(9): ("Sales", [user(1)])}
        site.env |= graph.env
        site.import_driver()
        site.add_printers("Hall", "Lab")
        site.run("assign", "Hall", "--entra-group", "Laptops")
        site.run("assign", "Lab", "--entra-group", "Sales")
        site.start("--workers", 0)
        wait_for(lambda: site.ask("EntraGroup.objects.exclude(synced_at=None).count()") == 2)
    change(site, "")
    pc.env["ENTRA_JOIN"] = f"2 {guid(2)}"  # A user's work account is not the PC's own.
    assert (pc.agent("install", unpack_agent(site, pc)), pc.agent(), pc.printers) == (0, 0, {})
    sid = sid_of(guid(1))
    pc.logged_on = [sid]
    pc.groups[sid] = [f"{sid}=AzureAD\\Ann"]
    for join in (f"1 {guid(2)}", "fails"):
        pc.env["ENTRA_JOIN"] = join
        assert (pc.agent(), set(pc.printers)) == (0, {"Hall", "Lab"})
