"""Assignments to Entra groups, against a stand-in for Microsoft Graph."""

from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.db import connection
from django.utils import timezone
from knox.models import AuthToken

from printers.agent.standing import with_standing
from printers.models import Assignment, Computer, EntraGroup, Installation, Printer
from printers.people import entra_finding, entra_graph, entra_syncing
from printers.protocol.windows.targets import entra_id_in
from tests.support.commands import run
from tests.support.graph import HYBRID, NESTED, SALES, device, guid, sid_of, user

ANN = {"Users": [{"Sid": sid_of(guid(1)), "Groups": [f"{sid_of(guid(1))}=AzureAD\\Ann"]}]}


@pytest.fixture
def gets(graph, printer, check_in):
    """Assign the printer to Sales, and return a function that says whether a PC gets it."""
    run("assign", printer.name, "--entra-group", "o'neil & sales", "--default")
    sync()
    return lambda **sent: bool(check_in(**sent).json()["Printers"])


def sync():
    EntraGroup.objects.update(due_at=timezone.now())
    entra_syncing.sync_due_groups()


def test_an_entra_users_sid_holds_the_users_id():
    sid = "S-1-12-1-1943430372-1249052806-2496021943-3034400218"
    assert entra_id_in(sid) == "73d664e4-0886-4a73-b745-c694da45ddb4"
    assert entra_id_in(sid.replace("S-1-12-1-", "S-1-12-8-")) == entra_id_in(sid)
    assert entra_id_in(HYBRID) == entra_id_in("S-1-12-1-9999999999-1-1-1") == ""


def test_nested_users_and_devices_get_the_printer_without_a_question_to_graph(
    graph, gets, check_in
):
    graph.requests.clear()
    assert gets(EntraDeviceId=guid(2).upper())
    assert gets(Users=[{"Sid": HYBRID}])
    assert not gets(EntraDeviceId=device(2)["id"], Users=[{"Sid": sid_of(guid(4))}])
    assert check_in(**ANN).json()["Defaults"][0]["Sid"] == sid_of(guid(1))
    assert "the Entra group O'Neil & Sales, and so for AzureAD\\Ann" in run(
        "show_plan", "--computer", "PC-1"
    )
    assert graph.requests == []
    graph.groups[SALES] = "Renamed", [NESTED]
    sync()
    assert (gets(**ANN), Assignment.objects.get().audience) == (False, "the Entra group Renamed")


def test_fifty_thousand_members_with_throttling_and_a_revoked_token(graph, gets):
    graph.groups[NESTED][1].extend(map(device, range(10, 50_010)))
    members = list(graph.members(SALES))
    graph.members = lambda group_id: members
    refusals = [(429, {}, {"Retry-After": "0.25"}), (503, {})]

    def trouble(path, query):
        graph.token = "second" if query.get("$skiptoken") == "9990" else graph.token
        return refusals.pop(0) if query.get("$skiptoken") == "999" and refusals else None

    graph.odd_answer = trouble
    sync()
    assert (gets(EntraDeviceId=guid(50_009)), EntraGroup.objects.get().member_count) == (
        True,
        50_003,
    )
    first, second, third = (
        at for at, _, query in graph.requests if query.get("$skiptoken") == "999"
    )
    assert second - first >= 0.25
    assert third - second >= 1


@pytest.mark.parametrize(
    ("second_page", "words"),
    [
        ((403, {}), "GroupMember.Read.All"),
        ((404, {}), "may have been deleted"),
        ((429, {}, {"Retry-After": "3000"}), "throttling"),
        ((200, {"error": "?"}), "without the expected list"),
        ((200, {"value": [{"id": "?"}]}), "without its type"),
        ((200, {"value": [], "@odata.nextLink": "https://127.0.0.1:9/v1.0/x"}), "invalid link"),
        ((302, {}, {"Location": "https://127.0.0.1:9/"}), "cannot be read"),
    ],
)
def test_a_sync_that_breaks_off_removes_nobody(graph, gets, admin_client, second_page, words):
    graph.groups[SALES] = "Sales", [*map(user, range(100, 1200)), user(1)]
    graph.odd_answer = lambda path, query: second_page if "$skiptoken" in query else None
    sync()
    assert gets(**ANN)
    assert words in admin_client.get("/admin/").text
    pause = EntraGroup.objects.get().due_at - timezone.now()
    assert pause > timedelta(seconds=2900 if "throttling" in words else 60)
    graph.odd_answer = lambda path, query: None
    sync()
    assert "Entra groups whose" not in admin_client.get("/admin/").text


@pytest.mark.parametrize(("readable", "permission"), [("user", "Device"), ("device", "User")])
def test_members_that_cannot_be_read_are_kept(graph, gets, admin_client, readable, permission):
    graph.readable = {readable}
    graph.groups[SALES][1].append(user(5))
    sync()
    assert gets(EntraDeviceId=guid(2))
    assert gets(Users=[{"Sid": HYBRID}])
    assert gets(Users=[{"Sid": sid_of(guid(5))}])
    assert f"{permission}.Read.All" in admin_client.get("/admin/").text


@pytest.mark.parametrize("dn", ["", "CN=PC-1,DC=corp"])
def test_users_that_were_never_readable_are_flagged_for_domain_pcs(
    graph, printer, check_in, admin_client, dn
):
    graph.readable = {"device"}
    run("assign", printer.name, "--entra-group", SALES)
    check_in(Dn=dn)
    sync()
    assert ("User.Read.All" in admin_client.get("/admin/").text) == bool(dn)
    assert ("User.Read.All" in run("show_plan", "--computer", "PC-1")) == bool(dn)
    graph.groups[SALES] = "Sales", [user(4)]
    sync()
    assert EntraGroup.objects.get().members == guid(4)


@pytest.mark.parametrize("answer", [(403, {}), (200, {"value": []})])
def test_a_hidden_group_is_not_taken_for_an_empty_one(graph, gets, admin_client, answer):
    graph.hidden = {SALES}
    graph.odd_answer = lambda path, query: answer if path.endswith("Members") else None
    sync()
    assert gets(**ANN)
    assert "Member.Read.Hidden" in admin_client.get("/admin/").text
    with pytest.raises(entra_graph.GraphError, match="hidden"):
        entra_finding.groups_of_user(guid(1), [SALES])


def test_a_look_up_names_a_group_whose_members_are_not_read(graph, printer):
    graph.odd_answer = lambda path, query: (403, {})
    run("assign", printer.name, "--entra-group", NESTED)
    assert "Assigned to" in run("show_plan", "--computer", "new", "--group", NESTED.upper())
    graph.odd_answer = lambda path, query: (403, {}) if path.endswith("Members") else None
    sync()
    for typed in ("laptops", NESTED):
        shown = run("show_plan", "--computer", "new", "--group", typed)
        assert "Assigned to the Entra group Laptops." in shown


def test_an_expired_secret_or_lost_settings_are_named(graph, gets, admin_client, settings, caplog):
    graph.token, graph.login_error = "second", 7000222
    sync()
    page = admin_client.get("/admin/").text
    assert ("secret has expired" in page, "s3cret" in page + caplog.text) == (True, False)
    settings.ENTRA = {}
    sync()
    assert gets(**ANN)
    assert "no longer set up" in admin_client.get("/admin/").text
    assert "is no longer assigned" in run(
        "assign", "Front desk", "--entra-group", "O'Neil & Sales", "--remove"
    )


def test_a_group_is_picked_by_name_everywhere(
    graph, printer, admin_client, admin_user, monkeypatch
):
    graph.groups |= {guid(7): ("Twin", []), guid(8): ("Twin", [])}
    for name, words in (
        ("Laptop", "Similar names: Laptops"),
        ("Twin", guid(8)),
        (guid(9), "no such"),
    ):
        with pytest.raises(CommandError, match=words):
            run("assign", printer.name, "--entra-group", name)
    depths, request = set(), entra_graph.Graph._request
    monkeypatch.setattr(
        entra_graph.Graph,
        "_request",
        lambda *a: depths.add(len(connection.atomic_blocks)) or request(*a),
    )
    monkeypatch.setattr(entra_finding, "_CACHE_SECONDS", 600)
    fields, add = {"printer": printer.pk, "kind": "entra"}, "/admin/printers/assignment/add/"
    assert admin_client.post(add, fields | {"target": "Nobody"}).text.count("errorlist") == 1
    assert (
        "not been read yet"
        in admin_client.post(add, fields | {"target": "laptops"}, follow=True).text
    )
    url = f"/api/v1/assignments/{Assignment.objects.get().pk}/"
    token = f"Bearer {AuthToken.objects.create(admin_user)[1]}"
    patched = admin_client.patch(
        url, {"target": "O'Neil & Sales"}, "application/json", HTTP_AUTHORIZATION=token
    )
    assert (patched.json()["target"], patched.json()["target_name"]) == (SALES, "O'Neil & Sales")
    assert depths == {len(connection.atomic_blocks)}  # No transaction has waited for Graph.


def test_without_entra_unreachable_pcs_are_flagged(printer, check_in, admin_client):
    with pytest.raises(CommandError, match="WPRN_ENTRA_TENANT"):
        run("assign", printer.name, "--entra-group", "Sales")
    check_in(Name="cloud", EntraDeviceId=guid(2))
    check_in(Name="old-agent", **ANN)
    check_in(Name="hybrid", EntraDeviceId=guid(3), Dn="CN=hybrid,DC=corp")
    assert "cannot reach" not in admin_client.get("/admin/").text
    run("assign", printer.name, "--group", r"CORP\Sales")
    assert "assignments cannot reach: 2" in admin_client.get("/admin/").text


@pytest.mark.parametrize("change", ["deleted", "device", "user", "saved", "updated", "nothing"])
def test_a_pc_whose_printers_change_is_yet_to_check_in(graph, printer, gets, change):
    sent = ANN | {"EntraDeviceId": guid(7)}
    gets(**sent)
    standings = lambda: list(with_standing(Computer.objects).values_list("standing", flat=True))
    if change == "deleted":
        Assignment.objects.all().delete()
    elif change == "updated":
        Printer.objects.update(allowed_networks="10.0.0.0/8")
    elif change == "saved":
        printer.allowed_networks = "10.0.0.0/8"
        printer.save()
    else:
        members = {"device": [user(1), device(7)], "user": [], "nothing": [user(1), device(8)]}
        graph.groups[SALES] = graph.groups[SALES][0], members[change]
        sync()
        printer.save()
        Printer.objects.update(allowed_networks="")
    Installation.objects.all().delete()  # An installation's state would hide the one under test.
    assert standings() == ["current" if change == "nothing" else "unasked"]
    gets(**sent)
    assert standings() != ["unasked"]


def test_only_a_printers_own_entra_group_ends_the_warning(
    printer, gets, add_printer, admin_client, settings
):
    gets(EntraDeviceId=guid(2))
    is_warned = lambda: "assignments cannot reach" in admin_client.get("/admin/").text
    run("assign", printer.name, "--group", r"CORP\Sales")
    assert not is_warned()
    run("assign", (other := add_printer(printer.driver, "b")).name, "--group", r"CORP\Sales")
    assert is_warned()
    other.delete()
    settings.ENTRA = {}
    assert is_warned()


@pytest.mark.parametrize("target", [r"AzureAD\Sales", sid_of(SALES)])
def test_a_cloud_group_as_a_plain_group_gets_a_warning(printer, admin_client, target):
    fields = {"printer": printer.pk, "kind": "group", "target": target}
    page = admin_client.post("/admin/printers/assignment/add/", fields, follow=True)
    assert "only if it is one user" in page.text
    assert "only if it is one user" in run("assign", printer.name, "--group", target)


def test_a_fall_in_members_is_flagged_until_they_are_back(graph, gets, admin_client):
    for size, is_flagged in ((50, False), (0, True), (0, True), (49, False)):
        graph.groups[SALES] = "Sales", [*map(user, range(100, 100 + size))]
        sync()
        page = admin_client.get("/admin/").text
        assert ("fell from 50 members to 0" in page) == is_flagged
        assert "may be out of date" not in page
    EntraGroup.objects.update(error="It fell from 500 members to 49 on 2020-01-01.")
    sync()
    assert entra_syncing.shrunken_groups() == []


def test_an_assigned_group_is_known_by_name_without_graph(graph, gets, driver, add_printer):
    graph.odd_answer = lambda path, query: (403, {})
    run("assign", add_printer(driver, "b").name, "--entra-group", "O'NEIL & Sales")
    assert Assignment.objects.filter(target=SALES).count() == 2


def test_the_list_of_assignments_has_no_crosses_or_long_errors(gets, admin_client):
    EntraGroup.objects.update(error="A long story.")
    page = admin_client.get(url := "/admin/printers/assignment/").text
    assert ("icon-no" in page, "A long story" in page, "Check its" in page) == (False, False, True)
    assert "A long story" in admin_client.get(f"{url}{Assignment.objects.get().pk}/change/").text


def test_a_long_throttling_of_one_group_holds_back_the_others(graph, gets, printer):
    run("assign", printer.name, "--entra-group", "Laptops")
    sync()
    graph.odd_answer = lambda path, query: (429, {}, {"Retry-After": "3600"})
    sync()
    assert EntraGroup.objects.exclude(error="").count() == 1
    assert not EntraGroup.objects.filter(due_at__lt=timezone.now() + timedelta(minutes=50))


def test_a_name_leads_to_the_group_that_has_it_now(graph, gets, driver, add_printer):
    recreated = guid(900_003)
    graph.groups[recreated] = graph.groups[SALES]
    with pytest.raises(CommandError, match="Several Entra groups"):
        run("assign", add_printer(driver, "b").name, "--entra-group", "O'Neil & Sales")
    del graph.groups[SALES]
    run("assign", "b", "--entra-group", "O'NEIL & SALES")
    assert Assignment.objects.get(printer__name="b").target == recreated
