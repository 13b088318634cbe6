"""Users, tokens, the daily check with the provider, and two people editing at once."""

import html
import json
import re
from datetime import timedelta
from types import SimpleNamespace
from urllib.parse import parse_qsl

import jwt
import pytest
from allauth.socialaccount.models import SocialAccount, SocialToken
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group, Permission, User
from django.core.management import CommandError, call_command
from django.utils import timezone
from django_tasks_db.models import DBTaskResult
from knox.models import AuthToken

from printers.models import Printer
from tests.support.commands import run
from tests.support.graph import SALES, guid
from tests.support.servers import HttpHandler, Server
from wprn_site.access import rechecking, sso
from wprn_site.access.tokens import create_token

USERS = "/admin/auth/user/"


class _Provider(HttpHandler):
    def do_GET(self):
        places = {f"{name}_endpoint": f"{self.server.url}/{name}" for name in ("token", "userinfo")}
        self.answer(200, json.dumps(places if "known" in self.path else self.server.info).encode())

    def do_POST(self):
        form = dict(parse_qsl(b"".join(self.body()).decode()))
        if ("Authorization" in self.headers) != self.server.wants_basic:
            self.answer(401, b'{"error": "invalid_client"}')
            return
        self.server.used.append(form["refresh_token"])
        status, said = self.server.said
        self.answer(status, json.dumps(said).encode())


def refreshed(**claims):
    id_token = jwt.encode({"sub": "7"} | claims, "k" * 32)
    return 200, {"access_token": "a", "refresh_token": "second", "id_token": id_token}


@pytest.fixture
def provider(db, settings):
    """A provider, and one of its users who has an API token and was last confirmed days ago."""
    with Server(_Provider) as server:
        server.url, server.used = f"http://127.0.0.1:{server.port}", []
        server.info, server.wants_basic = {"sub": "7"}, True
        settings.OIDC = {"client_id": "wprn", "secret": "s", "settings": {"server_url": server.url}}
        settings.OIDC_GROUPS = [("desk", "Printer operators"), (SALES, "Driver publishers")]
        server.user = user = User.objects.create(username="sso.ann")
        sso.give_roles(user, {"Printer operators"})
        account = SocialAccount.objects.create(user=user, provider="oidc", uid="7")
        SocialToken.objects.create(account=account, token="a", token_secret="first")
        SocialAccount.objects.update(last_login=timezone.now() - timedelta(days=3))
        create_token(user, 90)
        yield server


@pytest.mark.parametrize(
    ("said", "is_staff", "is_flagged"),
    [
        (refreshed(groups=["desk"]), True, False),
        (refreshed(groups=["other"]), False, False),
        (refreshed(), False, False),
        ((400, {"error": "invalid_grant"}), True, False),
        ((401, {"error": "invalid_client"}), True, True),
        ((503, "down"), True, True),
        ((200, {"access_token": "a"}), True, True),
        (refreshed(sub="8"), True, True),
        (refreshed(_claim_names={"groups": "src1"}, oid=guid(1)), True, True),
    ],
)
def test_the_provider_is_asked_daily(provider, admin_client, said, is_staff, is_flagged):
    provider.said = said
    rechecking.recheck_users()
    assert User.objects.get(pk=provider.user.pk).is_staff == AuthToken.objects.exists() == is_staff
    assert ("keep working after they leave" in admin_client.get("/admin/").text) == is_flagged
    rechecking.recheck_users()
    assert len(provider.used) == 1 + is_flagged


def test_a_refused_refresh_suspends_tokens_until_the_next_login(provider, client, admin_client):
    bearer = {"Authorization": f"Bearer {create_token(provider.user, 1)}"}
    provider.user.set_password("long enough")
    provider.user.save()
    provider.said = 400, {"error": "invalid_grant"}
    rechecking.recheck_users()
    refused = client.get("/api/v1/printers/", headers=bearer)
    assert (refused.status_code, "suspended" in refused.text) == (401, True)
    assert ">Suspended<" in admin_client.get("/admin/api-tokens/").text
    login = {"username": "sso.ann", "password": "long enough"}
    assert "wants a new login" in client.post("/admin/login/", login).text
    account = SocialAccount(extra_data={"id_token": {"groups": ["desk"]}})
    signed_in = SimpleNamespace(account=account, user=provider.user, is_existing=True)
    sso.Adapter().pre_social_login(None, signed_in)
    assert client.get("/api/v1/printers/", headers=bearer).status_code == 200


def test_a_suspension_is_shown_ends_sessions_and_ends_with_a_password(
    provider, client, admin_client, settings
):
    client.force_login(provider.user, "django.contrib.auth.backends.ModelBackend")
    provider.said = 400, {"error": "invalid_grant"}
    rechecking.recheck_users()
    assert client.get("/admin/").status_code == 302
    assert "suspended until they sign in again: 1" in admin_client.get("/admin/").text
    settings.OIDC = {}
    new = dict.fromkeys(["password1", "password2"], "long enough") | {"usable_password": "true"}
    admin_client.post(f"{USERS}{provider.user.pk}/password/", new)
    assert not rechecking.suspended_users()


def test_revoking_by_command_leaves_a_user_deletable(admin_client, django_user_model):
    create_token(robot := django_user_model.objects.create(username="robot", is_staff=True), 1)
    call_command("create_token", "robot", "--revoke")
    admin_client.post(f"{USERS}{robot.pk}/delete/", {"post": "yes"})
    assert not django_user_model.objects.filter(username="robot").exists()


def test_the_last_local_superuser_stays(provider, admin_client, admin_user):
    sso.give_roles(provider.user, {sso.SUPERUSER})
    url, inactive = f"{USERS}{admin_user.pk}/", {"is_staff": "on", "is_superuser": "on"}
    for page, fields in {
        "change/": inactive | {"username": "admin"},
        "delete/": {"post": "yes"},
        "password/": {"usable_password": "false", "unset-password": ""},
    }.items():
        assert "last local superuser" in admin_client.post(url + page, fields).text


def test_tokens_show_their_names_and_whether_they_have_expired(admin_client, admin_user):
    run("create_token", "admin", "--name", "Old <job>")
    AuthToken.objects.update(expiry=timezone.now())
    admin_client.post("/admin/api-tokens/", {"days": 1, "user": admin_user.pk, "name": "Nightly"})
    for url in ("/admin/api-tokens/", "/admin/knox/authtoken/"):
        shown = re.findall(r">(Old &lt;job&gt;|Nightly|Expired|Valid)<", admin_client.get(url).text)
        assert sorted(zip(shown[::2], shown[1::2], strict=True)) == [
            ("Nightly", "Valid"),
            ("Old &lt;job&gt;", "Expired"),
        ]
    with pytest.raises(CommandError, match="100 characters"):
        run("create_token", "admin", "--name", "x" * 101)


@pytest.mark.parametrize("way", ["page", "list", "form", "command", "save"])
def test_revoking_is_recorded(admin_client, way):
    robot = User.objects.create(username="robot", is_staff=True)
    create_token(robot, 1, "Nightly")
    token, robot.is_active = AuthToken.objects.get(), False
    post = admin_client.post
    {
        "page": lambda: post("/admin/api-tokens/", {"revoke": token.token_key}),
        "list": lambda: post(f"/admin/knox/authtoken/{token.pk}/delete/", {"post": "yes"}),
        "form": lambda: post(f"{USERS}{robot.pk}/change/", {"username": "robot"}),
        "command": lambda: run("create_token", "robot", "--revoke"),
        "save": robot.save,
    }[way]()
    entry = LogEntry.objects.get(change_message__startswith="Revoked the API token “Nightly”")
    author = "robot" if way in ("command", "save") else "admin"
    assert (entry.get_edited_object(), entry.user.username) == (robot, author)
    assert not AuthToken.objects.exists()


def test_a_new_refresh_token_is_kept_and_a_missing_one_is_named(provider, admin_client):
    provider.said = refreshed(groups=["desk"])
    rechecking.recheck_users()
    assert SocialToken.objects.get().token_secret == "second"
    SocialToken.objects.all().delete()
    assert "cannot be asked" in admin_client.get("/admin/api-tokens/").text


def test_too_many_groups_are_looked_up_in_graph_or_else_unknown(provider, graph, settings):
    claims = {"_claim_names": {"groups": "src1"}, "oid": guid(1)}
    assert sso.known_roles_of(claims) == {"Driver publishers"}
    settings.ENTRA = {}
    with pytest.raises(sso.GroupsUnknownError, match="so many groups"):
        sso.known_roles_of(claims)


@pytest.mark.parametrize("by_update", [False, True])
def test_a_token_does_not_revive(provider, by_update):
    user = provider.user
    User.objects.filter(pk=user.pk).update(is_staff=False) if by_update else sso.give_roles(
        user, set()
    )
    sso.give_roles(user, {"Printer operators"})
    assert not AuthToken.objects.exists()


def test_a_providers_user_has_no_groups_by_hand(provider, admin_client):
    page = admin_client.get(f"{USERS}{provider.user.pk}/change/")
    assert "groups" not in page.context["adminform"].form.fields
    provider.user.groups.add(Group.objects.get(name="Usage viewers"))
    assert sso.give_roles(provider.user, {"Printer operators"}) == "Usage viewers"
    assert "lost: Usage viewers" in LogEntry.objects.get().change_message


def test_the_last_superuser_stays_and_so_does_history(admin_client, admin_user, printer):
    url, fields = (
        f"{USERS}{admin_user.pk}/",
        {"username": "admin", "is_active": "on", "is_staff": "on"},
    )
    assert "the last superuser" in admin_client.post(f"{url}change/", fields).text
    assert "last superuser" in admin_client.post(f"{url}delete/", {"post": "yes"}).text
    author, idle = (User.objects.create(username=name) for name in ("author", "idle"))
    LogEntry.objects.log_actions(author.pk, [printer], 2, "Changed.")
    for user in (author, idle):
        admin_client.post(
            USERS, {"action": "delete_selected", "_selected_action": user.pk, "post": "yes"}
        )
    assert set(User.objects.all()) == {admin_user, author}
    User.objects.create_superuser("cannot log in")
    no_password = {"usable_password": "false", "unset-password": ""}
    assert "the last superuser" in admin_client.post(f"{url}password/", no_password).text
    User.objects.create_superuser("second", password="long enough")
    assert admin_client.post(f"{url}change/", fields).status_code == 302


def test_an_operator_without_staff_status_is_told_so(db, client):
    User.objects.create_user("ann", password="long enough")
    log_in = lambda password: client.post(
        "/admin/login/", {"username": "ann", "password": password}
    )
    assert "lacks Staff status" in log_in("long enough").text
    assert "lacks Staff status" not in log_in("wrong").text


def test_staff_make_their_own_token_and_the_sample_printer_works(driver, staff, client, admin_user):
    theirs = AuthToken.objects.create(admin_user)[0]
    staff("Printer operators")
    assert "/admin/api-tokens/" in client.get("/admin/").text
    token = client.post("/admin/api-tokens/", {"days": 1, "user": admin_user.pk}).context["token"]
    client.post("/admin/api-tokens/", {"revoke": theirs.token_key})
    assert AuthToken.objects.filter(user=admin_user).get() == theirs
    paths = client.get("/api/v1/schema/", {"format": "json"}).json()["paths"]
    for path in ("/api/v1/printers/", "/api/v1/assignments/"):
        (sample,) = paths[path]["post"]["requestBody"]["content"]["application/json"][
            "examples"
        ].values()
        made = client.post(
            path, sample["value"], "application/json", HTTP_AUTHORIZATION=f"Bearer {token}"
        )
        assert made.status_code == 201


def test_input_that_would_break_the_database_gets_400(printer, admin_client, admin_user):
    token = {"HTTP_AUTHORIZATION": f"Bearer {AuthToken.objects.create(admin_user)[1]}"}
    for body in (
        "[" * 100_000,
        '{"name": ' + "[" * 500 + "]" * 500 + "}",
        r'{"driver": "\ud800"}',
        r'{"\udc00": 1}',
    ):
        assert (
            admin_client.post("/api/v1/printers/", body, "application/json", **token).status_code
            == 400
        )
    for text in (",".join("a" * 900), "a " * 1100, "a" * 60_000):
        for path in (
            "/api/v1/jobs/?search",
            "/admin/drivers/driver/?q",
            "/printers/?q",
            "/admin/autocomplete/?term",
        ):
            assert admin_client.get(f"{path}={text}", **token).status_code == 400
    assert (
        admin_client.get("/api/v1/assignments/", {"target": "a" * 60_000}, **token).status_code
        == 400
    )


def as_a_browser_would_post(page):
    """Return the values of a change form, with those of its hidden fields."""
    fields = {}
    for form in (
        page.context["adminform"].form,
        *(
            f
            for s in page.context["inline_admin_formsets"]
            for f in (s.formset.management_form, *s.formset)
        ),
    ):
        fields |= {
            each.html_name: each.value()
            for each in form
            if each.value() is not None and each.value() is not False
        }
    for tag in re.findall(r'<input type="hidden" name="initial-[^>]*>', page.text):
        name, value = re.search(r'name="(.*?)"(?: value="(.*?)")?', tag, re.DOTALL).groups("")
        fields[name] = html.unescape(value)
    return fields


def test_a_form_keeps_a_colleagues_change_and_asks_about_a_clash(printer, admin_client, upload):
    printer.registry_values.create(name="a", type=1, value="old")
    url = f"/admin/printers/printer/{printer.pk}/change/"
    opened = as_a_browser_would_post(admin_client.get(url))
    Printer.objects.update(location="Attic", paused=True, paper="A4", copies=2)
    printer.registry_values.update(value="new")
    clash = admin_client.post(url, opened | {"comment": "Mine", "paper": "A3"})
    assert "has changed this to “A4”" in clash.text
    admin_client.post(url, as_a_browser_would_post(clash))
    stored = Printer.objects.values_list("location", "paused", "copies", "comment", "paper")
    assert (stored.get(), printer.registry_values.get().value) == (
        ("Attic", True, 2, "Mine", "A3"),
        "new",
    )


def test_a_users_form_keeps_a_group_that_was_given_meanwhile(admin_client):
    user = User.objects.create(username="ann", is_staff=True)
    opened = as_a_browser_would_post(admin_client.get(url := f"{USERS}{user.pk}/change/"))
    user.groups.add(group := Group.objects.first())
    assert admin_client.post(url, opened | {"first_name": "Ann"}).status_code == 302
    assert (User.objects.get(first_name="Ann").groups.get()) == group


@pytest.mark.parametrize("wants_basic", [True, False])
@pytest.mark.parametrize("groups", [["desk"], []])
def test_a_refresh_needs_no_listed_method_and_no_id_token(provider, wants_basic, groups):
    provider.wants_basic, provider.said = wants_basic, (200, {"access_token": "a"})
    provider.info["groups"] = groups
    rechecking.recheck_users()
    assert (rechecking.unconfirmed_token_holders(), AuthToken.objects.count()) == ([], len(groups))


def test_the_providers_error_is_logged(provider, caplog):
    provider.said = 400, {"error": "unauthorized_client"}
    rechecking.recheck_users()
    assert "unauthorized_client" in caplog.text


def test_a_group_of_the_sign_on_is_not_renamed_or_deleted(provider, admin_client):
    url = f"/admin/auth/group/{provider.user.groups.get().pk}/"
    assert "WPRN_OIDC_GROUPS" in admin_client.post(f"{url}change/", {"name": "Desk"}).text
    assert "WPRN_OIDC_GROUPS" in admin_client.post(f"{url}delete/", {"post": "yes"}).text
    assert provider.user.groups.get().name == "Printer operators"


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_missing_group_removes_nobody(provider, is_deleted):
    group = Group.objects.filter(name="Printer operators")
    group.delete() if is_deleted else group.update(name="Desk")
    provider.said = refreshed(groups=["desk"])
    rechecking.recheck_users()
    assert (AuthToken.objects.count(), provider.user.groups.exists()) == (1, not is_deleted)


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_registry_value_that_a_colleague_deleted_blocks_nothing(printer, admin_client, is_edited):
    first, _ = (printer.registry_values.create(name=name, type=1, value="old") for name in "ab")
    url = f"/admin/printers/printer/{printer.pk}/change/"
    opened = as_a_browser_would_post(admin_client.get(url)) | {"registry_values-1-value": "new"}
    first.delete()
    opened |= {"registry_values-0-value": "mine"} if is_edited else {}
    refused = admin_client.post(url, opened | {"copies": "many"})
    assert (
        admin_client.post(url, as_a_browser_would_post(refused) | {"copies": ""}).status_code == 302
    )
    stored = dict(printer.registry_values.values_list("name", "value"))
    assert stored == {"b": "new"} | ({"a": "mine"} if is_edited else {})


def test_a_registry_value_that_a_colleague_added_is_not_added_again(printer, admin_client):
    url = f"/admin/printers/printer/{printer.pk}/change/"
    opened = as_a_browser_would_post(admin_client.get(url))
    theirs = printer.registry_values.create(name="a", type=1, value="theirs")
    row = {"TOTAL_FORMS": 1, "0-key": theirs.key, "0-name": "A", "0-type": 1, "0-value": "mine"}
    page = admin_client.post(url, opened | {f"registry_values-{n}": v for n, v in row.items()})
    assert ("has just added" in page.text, printer.registry_values.count()) == (True, 1)


def test_the_page_of_a_clash_shows_what_will_be_saved(printer, admin_client):
    Printer.objects.update(location="Hall", muted=True)
    url = f"/admin/printers/printer/{printer.pk}/change/"
    opened = as_a_browser_would_post(admin_client.get(url))
    Printer.objects.update(location="Attic", paused=True, muted=False, paper="A4")
    shown = as_a_browser_would_post(admin_client.post(url, opened | {"paper": "A3"}))
    assert (shown["location"], "paused" in shown, "muted" in shown) == ("Attic", True, False)
    saved = admin_client.post(url, shown | {"location": "Hall"})
    assert saved.status_code == 302, saved.context["errors"]
    stored = Printer.objects.values_list("location", "paused", "muted", "paper")
    assert stored.get() == ("Hall", True, False, "A3")


def test_a_reload_makes_no_second_token(admin_client, admin_user):
    url = "/admin/api-tokens/"
    mark = re.search(r'name="mark" value="(\w+)"', admin_client.get(url).text)[1]
    for _ in range(2):
        admin_client.post(url, {"days": 1, "user": admin_user.pk, "mark": mark})
    assert AuthToken.objects.count() == 1


INTERNALS = (
    r"(?i)knox|auth ?token|\baxes\b|social|db ?task|task result|database backend|content type|"
    r"authentication and auth|log entry|\bsession|relationship|driver build|device status|webpnp"
)


def test_no_page_names_a_librarys_tables(printer, admin_client, admin_user, client, staff):
    token = AuthToken.objects.create(admin_user)[0]
    group = Group.objects.create(name="All")
    group.permissions.set(Permission.objects.all())
    admin_user.user_permissions.set(Permission.objects.all())
    tokens, tasks = "/admin/knox/authtoken/", "/admin/django_tasks_database/dbtaskresult/"
    holders = [f"{USERS}{admin_user.pk}/change/", f"/admin/auth/group/{group.pk}/change/"]
    urls = [
        *("/admin/", "/admin/auth/", "/admin/knox/", "/admin/django_tasks_database/", *holders),
        *(f"/admin/auth/group/{group.pk}/delete/", tokens, tasks),
        *(f"{tokens}{token.pk}/{page}/" for page in ("change", "delete", "history")),
    ]
    assert DBTaskResult.objects.exists()
    staff("view_user", "view_group")
    pages = [*map(admin_client.get, urls), *map(client.get, holders)]
    for page in pages:
        words = re.sub(r"<[^>]*>", " ", page.text)
        assert (page.status_code, re.findall(INTERNALS, words)) == (200, []), page.request
        assert token.digest not in words
    assert all(
        "Printers: add" in each.get(url).text for each in (admin_client, client) for url in holders
    )
    assert "Background" not in pages[0].text


@pytest.mark.parametrize("field", ["user_permissions", "permissions"])
def test_a_hidden_permission_survives_a_save(admin_client, field):
    is_user = field == "user_permissions"
    holder = User.objects.create(username="ann") if is_user else Group.objects.create(name="Desk")
    granted = getattr(holder, field)
    granted.set(Permission.objects.filter(codename__in=["view_dbtaskresult", "view_job"]))
    url = f"/admin/auth/{holder._meta.model_name}/{holder.pk}/change/"
    opened = as_a_browser_would_post(admin_client.get(url))
    assert admin_client.post(url, opened).status_code == 302
    assert (granted.count(), LogEntry.objects.get().get_change_message()) == (
        2,
        "No fields changed.",
    )
    chosen = {field: [Permission.objects.get(codename="view_printer").pk]}
    assert admin_client.post(url, opened | chosen).status_code == 302
    assert {each.codename for each in granted.all()} == {"view_dbtaskresult", "view_printer"}
