"""The pages about PCs, assignments and the agent say so when an answer is doubtful."""

import pytest
from django.core.management import CommandError

from printers.agent import plans
from printers.agent.lookup import look_up
from printers.agent.standing import with_standing
from printers.models import AgentKey, Assignment, Computer, Printer
from printers.protocol.windows.targets import Pc
from printers.webpnp import trials
from tests.support.commands import run

PLAN, COMPUTERS = "/admin/printers/assignment/plan/", "/admin/printers/computer/"


def account(number, name, *groups):
    sid = f"S-1-5-21-1-{number}"
    return {"Sid": sid, "Groups": [f"{sid}=CORP\\{name}", *(f"=CORP\\{each}" for each in groups)]}


@pytest.fixture
def two_pcs(driver, add_printer, check_in):
    for name in ("Sales", "Lab"):
        run("assign", add_printer(driver, name).name, "--group", f"CORP\\{name}", "--default")
    users = [account(1, "ann", "Sales"), account(2, "bob", "Lab")]
    check_in(Name="PC-1", Domain="corp.example", Users=users, Dn="CN=PC-1,OU=Desk,DC=corp")
    check_in(Name="PC-2", Domain="corp.example")


def test_a_second_look_up_knows_nothing_of_the_first(two_pcs, admin_client):
    first = admin_client.get(PLAN, {"computer": "pc-1.CORP.example"})
    assert [(line.name, line.default) for line in first.context["lines"]] == [
        ("Lab", True),
        ("Sales", True),
    ]
    assert "the group CORP\\Lab, and so for CORP\\bob." in first.context["lines"][0].why
    form = {field.name: field.value() or "" for field in first.context["form"]}
    second = admin_client.get(PLAN, form | {"computer": "PC-2"}).context
    assert (second["lines"], second["found"].warnings) == ([], [])


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        (["PC1"], "Did you mean pc-1.corp.example"),
        (["PC-1.other.example"], "has checked in"),
        (["PC-1", "--address", "10.0.0.1"], "To use what PC-1 has reported"),
        (["new", "--group", "sales"], "taken to be CORP\\Sales.\nSales: Assigned"),
        (["new", "--group", "CORP\\Slaes"], "No assignment names the group"),
        (["new", "--dn", "CN=new,OU=Dsek,DC=corp"], "Check its spelling"),
    ],
)
def test_doubtful_input_gets_a_warning(two_pcs, asked, words):
    assert words in run("show_plan", "--computer", *asked)


def test_input_that_cannot_be_meant_is_refused(two_pcs, admin_client):
    assert "Warning" not in run(
        "show_plan", "--computer", "new", "--dn", "cn=new, ou=desk, dc=corp"
    )
    run("assign", "Lab", "--group", r"OTHER\Sales")
    with pytest.raises(CommandError, match="may be"):
        run("show_plan", "--computer", "new", "--group", "Sales")
    page = admin_client.get(PLAN, {"computer": "new", "dn": "corp.example/Desk"})
    assert ("lines" in page.context, "whole distinguished name" in page.text) == (False, True)


def test_a_look_up_knows_protected_print_mode(printer, served, check_in, admin_client):
    run("assign", printer.name, "--everyone")
    served(printer)
    (planned,) = check_in(IsProtected=True).json()["Printers"]
    for asked in ({"computer": "PC-1"}, {"computer": "new", "is_protected": "on"}):
        (line,) = admin_client.get(PLAN, asked).context["lines"]
        assert line.problem == planned["Problem"]
    assert "protected print mode" in run("show_plan", "--computer", "new", "--protected")
    assert "protected print mode" not in run("show_plan", "--computer", "new")


def test_a_look_up_knows_what_a_pc_behind_a_proxy_keeps(printer, check_in, admin_client):
    run("assign", printer.name, "--network", "127.0.0.0/8")
    answer = check_in(IsByProxy=True, Printers=[{"Id": str(printer.uuid), "IsDone": True}])
    problem = answer.json()["Printers"][0]["Problem"]
    shown = admin_client.get(PLAN, {"computer": "PC-1"}).context
    assert [(line.name, line.problem) for line in shown["lines"]] == [(printer.name, problem)]
    assert shown["found"].warnings == [problem]


def defaults():
    return list(Assignment.objects.filter(is_default=True).values_list("printer__name", flat=True))


def test_assigning_several_printers_keeps_a_default(driver, add_printer, admin_client):
    keys = [add_printer(driver, name).pk for name in "ab"]
    run("assign", "a", "--everyone", "--default")
    action = {"action": "assign", "_selected_action": keys, "confirmed": "", "kind": "everyone"}
    page = admin_client.post("/admin/printers/printer/", action, follow=True)
    assert "added or changed for everyone: 1" in page.text
    assert (Assignment.objects.count(), defaults()) == (2, ["a"])


def test_a_second_default_takes_over_unless_both_can_apply(driver, add_printer, admin_client):
    a, b = (add_printer(driver, name) for name in "ab")
    run(
        "assign",
        add_printer(driver, "lab", allowed_networks="10.0.0.0/8").name,
        "--everyone",
        "--default",
    )
    run("assign", "a", "--everyone", "--default")
    assert "is now b, not a" in run("assign", "b", "--everyone", "--default")
    assert defaults() == ["lab", "b"]
    a.assignments.update(is_default=True)  # An earlier release allowed two defaults.
    assert "Default printers that never apply: 1" in admin_client.get("/admin/").text
    fields = {"printer": b.pk, "kind": "everyone", "is_default": "on"}
    url = f"/admin/printers/assignment/{b.assignments.get().pk}/change/"
    assert "is now b, not a" in admin_client.post(url, fields, follow=True).text
    assert defaults() == ["lab", "b"]


def test_the_agents_page_warns_and_asks_before_revoking(db, files, admin_client, settings):
    url, old, _ = "/admin/printers/assignment/agent/", AgentKey.generate(), AgentKey.generate()
    assert "Do not deploy" not in admin_client.get(url).text
    settings.BASE_URLS = ["http://localhost:8631"]
    assert "Do not deploy" in admin_client.get(url).text
    assert "cannot be undone" in admin_client.post(url, {"revoke": old.pk}).text
    assert not AgentKey.objects.filter(is_revoked=True).exists()
    admin_client.post(url, {"revoke": old.pk, "confirmed": ""})
    assert AgentKey.objects.get(is_revoked=True) == old


def test_an_open_default_stays_where_a_restricted_one_is_barred(driver, add_printer):
    run("assign", add_printer(driver, "Lab").name, "--everyone", "--default")
    add_printer(driver, "Plotter", allowed_networks="10.0.0.0/8")
    assert "Lab stays the default" in run("assign", "Plotter", "--everyone", "--default")
    for address, name in (("10.0.0.1", "Plotter"), ("192.0.2.1", "Lab")):
        assert [
            each.name for each in plans.explain(look_up(Pc("pc", address)))[0] if each.default
        ] == [name]
    assert not Assignment.objects.shadowed().exists()


def test_offering_the_default_says_that_nothing_changed(printer, admin_client):
    run("assign", printer.name, "--everyone", "--default")
    action = {"action": "assign", "_selected_action": printer.pk, "confirmed": ""}
    fields = action | {"kind": "everyone", "is_offer": "on"}
    page = admin_client.post("/admin/printers/printer/", fields, follow=True).text
    assert ("is unchanged" in page, "added or changed" in page) == (True, False)


@pytest.fixture
def install(check_in):
    """Has the PC install all that its plan lists, and report that."""

    def install():
        planned = check_in().json()["Printers"]
        check_in(Printers=[each | {"IsDone": True} for each in planned])

    return install


def standing():
    return with_standing(Computer.objects.all()).get().standing


def test_a_pc_is_up_to_date_with_a_trial_on_one_of_its_printers(
    driver, add_printer, upload, served, install
):
    tried, _ = (add_printer(driver, name) for name in "ab")
    for name in "ab":
        run("assign", name, "--everyone")
    served(tried)
    install()
    trials.choose(upload(version="2.0"), [tried], None)
    served(tried)
    assert standing() == "older"
    install()
    assert standing() == "current"


def test_a_pc_is_yet_to_check_in_once_its_printer_is_set_up_differently(printer, served, install):
    run("assign", printer.name, "--everyone")
    served(printer)

    def save(**fields):
        vars(saved := Printer.objects.get()).update(fields)
        saved.save()

    for write, location in ((save, "Hall"), (Printer.objects.update, "Lab")):
        install()
        write(muted=True)
        assert standing() == "current"
        write(location=location)
        assert standing() == "unasked"
    install()
    printer.registry_values.create(name="Staple")
    assert standing() == "unasked"
