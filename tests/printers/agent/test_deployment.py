"""Assignments, plans and reports, without a PC."""

import base64
import hashlib
import json
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from django.contrib.auth.models import Group, Permission
from django.core.management import CommandError, call_command
from django.utils import timezone

from printers.agent import packaging, reports
from printers.models import AgentKey, Assignment, Computer, Printer
from printers.serving import agent
from printers.webpnp import trials
from tests.support.commands import run
from wprn_site.access.groups import create_groups

DN = r"CN=LAB-07,OU=Smith\, Jones,OU=Sales,DC=corp,DC=example"
TARGETS = [  # The least specific first.
    ["--everyone"],
    ["--network", "10.0.0.0/8"],
    ["--network", "10.1.0.0/16"],
    ["--ou", "dc=CORP, dc=example"],
    ["--ou", r"OU=Smith\, Jones,OU=Sales,DC=corp,DC=example"],
    ["--group", r"corp\SALES"],
    ["--computer", "*"],
    ["--computer", "l*7"],
    ["--computer", "lab-??"],
    ["--computer", "Lab-07"],
]
MISSES = [
    ["--network", "10.2.0.0/16"],
    ["--network", "::/0"],
    ["--ou", "OU=Jones,OU=Sales,DC=corp,DC=example"],
    ["--ou", "OU=ales,DC=corp,DC=example"],
    ["--group", r"other\Sales"],
    ["--computer", "LAB-0"],
    ["--computer", "LAB-07*7"],
]


def shown(address="10.1.2.3"):
    pc = ["--computer", "LAB-07", "--address", address, "--group", r"CORP\Sales", "--dn", DN]
    return json.loads(run("show_plan", *pc, "--json"))


def test_the_most_specific_assignment_gives_the_default(driver, add_printer):
    for number, target in enumerate(MISSES):
        run("assign", add_printer(driver, f"miss {number}").name, *target, "--default")
    for number, target in reversed(list(enumerate(TARGETS))):
        run("assign", add_printer(driver, f"p{number}").name, *target, "--default")
    for number, target in reversed(list(enumerate(TARGETS))):
        printers = shown()["printers"]
        assert len(printers) == number + 1
        assert [each["name"] for each in printers if each["default"]] == [f"p{number}"]
        run("assign", f"P{number}", *target, "--remove")


def test_assigning_again_changes_the_one_assignment(printer):
    assert "is now" in run("assign", "front desk", "--group", r"CORP\Sales", "--offer")
    assert shown()["printers"][0]["why"] == r"Optional for the group CORP\Sales."
    assert "is now" in run("assign", "front desk", "--group", r"corp\sales", "--default")
    assert "already" in run("assign", "front desk", "--group", r"corp\sales", "--default")
    assert Assignment.objects.values_list("is_default", "is_offer").get() == (True, False)
    assert "was not assigned" in run("assign", "front desk", "--everyone", "--remove")


@pytest.mark.parametrize(
    ("target", "cure"),
    [
        (["--network", "10.1.2.3/16"], "Did you mean 10.1.0.0/16"),
        (["--group", "Sales"], "DOMAIN"),
        (["--group", r"corp.example\Sales"], "short name"),
        (["--group", r"CORP \ Legal"], r"backslash: CORP\\Legal"),
        (["--group", r"CORP\Sales*"], r"allows no \*"),
        (["--group", r'"CORP\Sales"'], 'allows no "'),
        (["--ou", "OU=Sales,DC=corp.example"], "DC=corp,DC=example"),
        (["--ou", "DC=corp,OU=Sales,DC=example"], "distinguished"),
        (["--ou", "OU=Sales DC=corp,DC=example"], "distinguished"),
        (["--ou", "OU=Sales,DC=corp example"], "only letters"),
        (["--network", "0.0.0.0"], "No PC has"),
        (["--network", "224.0.0.0/8"], "No PC has"),
        (["--network", "::ffff:10.0.0.0/104"], "usual way"),
        (["--ou", "Sales"], "distinguished"),
        (["--ou", "OU=Sales"], "distinguished"),
        (["--computer", "pc.corp.example"], "without its domain"),
        (["--computer", ""], "pattern"),
        (["--everyone", "--default", "--offer"], "cannot be the default"),
    ],
)
def test_a_target_that_could_match_nobody_is_refused(printer, target, cure):
    with pytest.raises(CommandError, match=cure):
        run("assign", printer.name, *target)


@pytest.mark.parametrize("target", [["--network", "10.1.0.0"], ["--ou", "CN=Sales,OU=Groups,DC=a"]])
def test_a_target_that_is_probably_not_meant_gets_a_warning(printer, target):
    assert len(run("assign", printer.name, *target).splitlines()) == 2


def test_a_stored_target_that_matches_nobody_is_flagged_and_can_go(printer, admin_client):
    printer.assignments.create(kind="group", target=r"CORP \ Legal")
    printer.assignments.create(kind="group", target=r"CORP\Legal")
    assert "can match no PC: 1" in admin_client.get("/admin/").text
    assert admin_client.get("/admin/printers/assignment/").text.count("Matches no PC") == 1
    run("assign", printer.name, "--group", r"CORP \ Legal", "--remove")
    assert Assignment.objects.get().target == r"CORP\Legal"


def test_allowed_networks_hold_for_plans_and_their_files(driver, add_printer, check_in, client):
    add_printer(driver, allowed_networks="10.1.0.0/16", paper="A4")
    run("assign", "Front desk", "--everyone", "--default")
    run("build_webpnp")
    assert shown("10.2.0.1") == {"printers": [], "not_allowed": ["Front desk"]}
    assert check_in(Users=[{"Sid": "S"}]).json()["Printers"] == []
    plan = check_in(address="10.1.0.1").json()
    for url in (plan["Drivers"][0]["Url"], plan["Printers"][0]["SettingsUrl"]):
        assert client.get(url).status_code == 403
        content = client.get(url, REMOTE_ADDR="10.1.0.1").getvalue()
        assert hashlib.sha256(content).hexdigest() in url
    other = add_printer(driver, "unbuilt")
    borrowed = plan["Drivers"][0]["Url"].replace(plan["Printers"][0]["Id"], str(other.uuid))
    assert client.get(borrowed).status_code == 404


def test_a_plan_is_signed_and_needs_the_token(check_in):
    answer = check_in(body := '{"Name": "a"}')
    key = serialization.load_pem_private_key(AgentKey.objects.get().private_key.encode(), None)
    signature = base64.b64decode(answer["WPRN-Signature"])
    key.public_key().verify(signature, answer.content, padding.PKCS1v15(), hashes.SHA256())
    assert answer.json()["Request"] == hashlib.sha256(body.encode()).hexdigest()
    assert [check_in(token=each).status_code for each in ("", "x")] == [403, 403]


def test_a_pc_gets_one_version_of_a_model(driver, add_printer, upload, check_in):
    first, _ = (add_printer(driver, name) for name in "ab")
    trials.choose(upload(version="2.0"), [first], None)
    for name in "ab":
        run("assign", name, "--everyone")
    run("build_webpnp")
    plan = check_in().json()
    assert [each["Version"] for each in plan["Drivers"]] == ["2.0"]
    assert {each["Driver"] for each in plan["Printers"]} == {plan["Drivers"][0]["Id"]}


def test_reports_are_limited_and_expire(check_in, monkeypatch):
    assert check_in(Trouble="x" * 1024**2).status_code == 413
    assert [check_in(each).status_code for each in ("[]", "{", "[" * 9999, '{"Name": 1}')] == [
        400
    ] * 4
    monkeypatch.setattr(agent.Allowance, "CHECK_INS", 2)
    assert [check_in().status_code for _ in range(3)] == [200, 200, 429]
    assert check_in(address="127.0.0.2").status_code == 200
    monkeypatch.setattr(Computer, "KEPT", 2)
    assert [check_in(Name=name).status_code for name in ("b", "c")] == [200, 200]
    assert Computer.objects.filter(name="b").update(seen_at=timezone.now() - timedelta(days=91))
    reports.tidy()
    assert [each.name for each in Computer.objects.all()] == ["PC-1"]


def test_the_admin_shows_reports_as_text(printer, check_in, staff, client):
    run("assign", printer.name, "--computer", "*")
    run("build_webpnp")
    build, odd = check_in(Name="waiting").json()["Drivers"][0]["Id"], "<script>\0\ud800"
    for name, state in {"new": {"Driver": build}, "old": {}, odd: {"Error": odd}}.items():
        reported = [{"Id": str(printer.uuid), "IsDone": True} | state, {"Id": odd}, 7]
        check_in(Name=name, Printers=reported, Groups=[odd], Users=[{"Error": odd}] * (name == odd))
    staff("Printer operators")
    broken = Computer.objects.get(has_errors=True)
    pages = ["", "printers/computer/", f"printers/computer/{broken.pk}/change/"]
    pages += [f"printers/printer/{printer.pk}/change/", "printers/assignment/plan/?computer=NEW"]
    texts = [client.get(f"/admin/{page}").text for page in pages]
    assert ["&lt;script&gt;" in text and "<script> " not in text for text in texts[:4]] == [
        True
    ] * 4
    for label in ("Up to date", "Other driver version", "Installing", "Errors"):
        assert f">{label}: 1<" in texts[3]
    assert "Assigned to the computer *." in texts[4]
    assert "Front desk: Assigned" in run("show_plan", "--computer", "new")
    for secret in (
        "key__token__startswith",
        "next_key__token__startswith",
        "key__private_key__contains",
    ):
        assert client.get(f"/admin/printers/computer/?{secret}=a").status_code == 400
    client.post(f"/admin/printers/computer/{broken.pk}/delete/", {"post": "yes"})
    client.post(f"/admin/printers/printer/{printer.pk}/delete/", {"post": "yes"})
    assert (Computer.objects.count(), Printer.objects.count()) == (3, 0)


def test_printers_are_assigned_in_bulk(driver, add_printer, staff, client):
    staff("Printer operators")
    action = {"action": "assign", "confirmed": "", "kind": "network", "target": "10.0.0.0/8"}
    action["_selected_action"] = [add_printer(driver, name).pk for name in "ab"]
    url = "/admin/printers/printer/"
    assert "Only one printer" in client.post(url, action | {"is_default": "on"}).text
    assert "one network" in client.post(url, action | {"target": "x"}).text
    for _ in range(2):
        client.post(url, action)
    assert Assignment.objects.count() == 2
    twin = action | {"printer": action["_selected_action"][0]}
    assert "is already assigned to" in client.post("/admin/printers/assignment/add/", twin).text


def test_an_upgrade_gives_the_groups_only_what_is_new(db):
    operators = Group.objects.get(name="Printer operators")
    operators.permissions.remove(Permission.objects.get(codename="delete_printer"))
    Permission.objects.filter(codename="add_assignment").delete()
    create_groups("default")
    held = set(operators.permissions.values_list("codename", flat=True))
    assert ("add_assignment" in held, "delete_printer" in held) == (True, False)


def test_assigning_anew_counts_as_a_change(printer):
    call_command("assign", printer.name, "--everyone")
    before = Assignment.objects.get().changed_at
    call_command("assign", printer.name, "--everyone", "--default")
    assert Assignment.objects.get().changed_at > before


def test_the_agents_code_fits_in_100_columns():
    paths = [*packaging.SOURCES.glob("*.cs"), *packaging.SOURCES.glob("*.ps1")]
    too_long = [
        f"{path.name}:{number}"
        for path in paths
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if len(line) > 100
    ]
    assert paths
    assert too_long == []
