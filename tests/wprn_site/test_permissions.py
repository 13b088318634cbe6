"""Every route by every role. A route or an action that is not listed here fails the tests."""

import copy
import hashlib
import re
from urllib.parse import urlsplit

import pytest
from django.contrib import admin
from django.contrib.auth.models import Group, User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import call_command
from django.db import transaction
from django.urls import URLResolver, get_resolver, resolve
from django.utils import timezone
from django_tasks_db.models import DBTaskResult
from knox.models import AuthToken

from drivers.models import DriverBuild, Publication, SupportFile
from drivers.uploads import store_support_file
from printers.agent.installs import settings_of
from printers.models import (
    AlertRecipient,
    Assignment,
    Computer,
    ImportReport,
    Job,
    Printer,
    Selection,
    SettingsProfile,
    WebPnp,
)
from printers.protocol import networks
from printers.protocol.ipp.codes import Operation
from tests.support import ipp_client
from tests.support.parsers import BIN, REGEDIT
from tests.support.signing import CODE, Party, signed_driver
from tests.support.site import NOWHERE, WINDOWS_11

# A visitor from a network that the printer does not allow, and then ever more rights.
ROLES = {
    "outsider": None,
    "visitor": None,
    "user": None,
    "staff": [],
    "uploader": [
        f"{verb}_{m}" for verb in ("add", "change") for m in ("driverpackage", "supportfile")
    ],
    "operator": ["Printer operators"],
    "publisher": ["Driver publishers"],
    "accountant": ["Usage viewers"],
    "superuser": [],
}
ANYONE = set(ROLES)
INSIDE = ANYONE - {"outsider"}
STAFF = {"staff", "accountant", "uploader", "operator", "publisher", "superuser"}
OPERATORS, PUBLISHERS = {"operator", "superuser"}, {"publisher", "superuser"}
READERS, UPLOADERS, ROOT = OPERATORS | PUBLISHERS, PUBLISHERS | {"uploader"}, {"superuser"}
COUNTERS, NOBODY = {"accountant", "superuser"}, set()
JOB_ACTIONS = ["cancel", "reprint", "dismiss", "move"]
ASK = f"?createexe&{WINDOWS_11}"


def model_admin(label, view, add, change, delete):
    base, name = f"/admin/{label}/", label.partition("/")[2]
    one = f"{base}{{{name}}}/"
    return {
        f"GET {base}": view,
        f"GET {one}": STAFF,  # Only a redirect to the next.
        f"GET {one}change/": view,
        f"GET {one}history/": view,
        **{f"{method} {base}add/": add for method in ("GET", "POST")},
        f"POST {one}change/": change,
        **{f"{method} {one}delete/": delete for method in ("GET", "POST")},
    }


def api(things, name, view, add, change, delete):
    base = f"/api/v1/{things}/"
    one = f"{base}{{{name}}}/"
    routes = {f"GET {base}": view, f"GET {one}": view, f"POST {base}": add, f"DELETE {one}": delete}
    return routes | {f"{method} {one}": change for method in ("PUT", "PATCH")}


ROUTES = {
    "GET /": ANYONE,
    "GET /healthz": ANYONE,
    "GET /metrics": NOBODY,  # It takes a token, and no login.
    "GET /printers/": ANYONE,
    "GET /jobs/": ANYONE,  # It shows only the jobs from the visitor's own address.
    **{f"GET /printers/lab{page}": INSIDE for page in ("", "/", "/install.ps1", "/label/")},
    "GET /printers/lab/url.ndef": INSIDE,
    "GET /printers/lab/printer.mobileconfig": INSIDE,
    f"GET /printers/lab/.printer{ASK}": INSIDE,
    "GET /printers/lab/{digest}.webpnp": INSIDE,
    "GET /printers/gone/{deleted_digest}.webpnp": INSIDE,
    "GET /printers/lab/files/{sha256}": INSIDE,
    "IPP /printers/lab/.printer": INSIDE,
    "IPP /printers/lab/jobs/1": INSIDE,
    **{f"GET /api/v1/{page}": ANYONE for page in ("", "schema/")},
    **api("printers", "printer", READERS, OPERATORS, OPERATORS, OPERATORS),
    "POST /api/v1/printers/{printer}/rebuild/": OPERATORS,
    "POST /api/v1/printers/{printer}/test_page/": OPERATORS,
    "POST /api/v1/printers/{printer}/confirm_device/": OPERATORS,
    **api("jobs", "job", READERS, NOBODY, NOBODY, NOBODY),
    **{f"POST /api/v1/jobs/{{job}}/{action}/": OPERATORS for action in JOB_ACTIONS},
    **model_admin("printers/job", READERS, NOBODY, READERS, NOBODY),  # A change only redirects.
    "POST /admin/printers/job/{job}/act/": OPERATORS,
    **api("drivers", "driver", READERS, NOBODY, PUBLISHERS, NOBODY),
    **api("packages", "driverpackage", READERS | UPLOADERS, UPLOADERS, UPLOADERS, PUBLISHERS),
    "GET /api/v1/packages/{driverpackage}/findings/": READERS | UPLOADERS,
    **{
        f"POST /api/v1/packages/{{driverpackage}}/{a}/": PUBLISHERS
        for a in ("publish", "roll-back")
    },
    **api("assignments", "assignment", READERS, OPERATORS, OPERATORS, OPERATORS),
    **api("computers", "computer", READERS, NOBODY, NOBODY, OPERATORS),
    **{f"GET /sso/{page}": NOBODY for page in ("", "oidc/")},  # It is off.
    **model_admin("knox/authtoken", ROOT, NOBODY, NOBODY, ROOT),
    **{f"{method} /admin/printers/printer/server/": ROOT for method in ("GET", "POST")},
    **model_admin("printers/alertrecipient", OPERATORS, ROOT, OPERATORS, ROOT),
    "GET /admin/printers/usage/": COUNTERS,
    "GET /admin/printers/usage/?by=user&download=csv": COUNTERS,
    "GET /api/v1/usage/?by=user": COUNTERS,
    "GET /api/v1/usage/unused/": COUNTERS,
    "GET /api/v1/printers/{printer}/events/": READERS,
    **{f"{method} /admin/api-tokens/": STAFF for method in ("GET", "POST")},
    **{
        f"GET /admin/printers/importreport/{page}": OPERATORS for page in ("", "{report}/?download")
    },
    "GET /admin/login/": ANYONE,
    "POST /admin/logout/": STAFF,
    **{f"GET /admin/{page}": STAFF for page in ("", "jsi18n/", "password_change/")},
    "GET /admin/password_change/done/": STAFF,
    "GET /admin/r/0/0/": NOBODY,
    "GET /admin/no/such/page": NOBODY,
    "GET /admin/printers/": READERS | COUNTERS,
    "GET /admin/autocomplete/?app_label=printers&model_name=printer&field_name=driver": READERS,
    **model_admin("auth/user", ROOT, ROOT, ROOT, ROOT),
    "GET /admin/auth/user/{user}/password/": ROOT,
    **model_admin("auth/group", ROOT, ROOT, ROOT, ROOT),
    **model_admin("django_tasks_database/dbtaskresult", ROOT, NOBODY, NOBODY, NOBODY),
    **model_admin("drivers/driver", READERS, NOBODY, PUBLISHERS, NOBODY),
    **model_admin("drivers/driverpackage", READERS | UPLOADERS, UPLOADERS, UPLOADERS, PUBLISHERS),
    **model_admin("drivers/publication", READERS, NOBODY, NOBODY, NOBODY),
    **model_admin("drivers/supportfile", READERS | UPLOADERS, PUBLISHERS, PUBLISHERS, PUBLISHERS),
    **{
        f"{method} /admin/drivers/{name}/{{{name}}}/publishing/": PUBLISHERS
        for method in ("GET", "POST")
        for name in ("driver", "driverpackage")
    },
    **model_admin("printers/printer", READERS, OPERATORS, OPERATORS, OPERATORS),
    **{f"{method} /admin/printers/printer/import/": OPERATORS for method in ("GET", "POST")},
    **{
        f"{m} /admin/printers/printer/trial/{{driverpackage}}/": PUBLISHERS for m in ("GET", "POST")
    },
    "GET /admin/drivers/driverpackage/{driverpackage}/certificate/0/": READERS | UPLOADERS,
    **{f"{method} /admin/printers/printer/probe/": OPERATORS for method in ("GET", "POST")},
    "POST /admin/printers/printer/{printer}/help-desk/": OPERATORS,
    "GET /admin/printers/printer/export/": READERS,
    "GET /admin/printers/printer/states/?keys={printer}": READERS,
    "GET /admin/printers/printer/{printer}/state/": READERS,
    "GET /admin/printers/job/states/?keys={job}": READERS,
    "GET /admin/printers/settingsprofile/{settingsprofile}/replace/": READERS,
    "POST /admin/printers/settingsprofile/{settingsprofile}/replace/": READERS,
    "GET /admin/printers/printer/{printer}/bundle/": READERS,
    **model_admin("printers/assignment", READERS, OPERATORS, OPERATORS, OPERATORS),
    "GET /admin/printers/assignment/plan/": READERS,
    "GET /admin/printers/assignment/agent/?download=zip": PUBLISHERS,
    "POST /admin/printers/assignment/agent/": PUBLISHERS,
    **model_admin("printers/computer", READERS, NOBODY, NOBODY, OPERATORS),
    "POST /agent/check-in": NOBODY,  # It takes the agent's token, and no login.
    "GET /agent/{uuid}/{build}.cab": INSIDE,
    "GET /agent/{uuid}/{settings}.bin": INSIDE,
    **model_admin("printers/selection", READERS, NOBODY, NOBODY, NOBODY),
    **model_admin("printers/settingsprofile", READERS, READERS, READERS, READERS),
    **model_admin("printers/registryvalue", READERS, READERS, READERS, READERS),
    **{
        f"{m} /admin/drivers/driverpackage/{{driverpackage}}/options/": PUBLISHERS
        for m in ("GET", "POST")
    },
    "GET /api/v1/packages/{driverpackage}/trial/": READERS | UPLOADERS,
    **{f"{m} /api/v1/packages/{{driverpackage}}/trial/": PUBLISHERS for m in ("PUT", "DELETE")},
    "POST /api/v1/packages/{driverpackage}/reject/": PUBLISHERS,
}
ACTIONS = {
    "auth.user": {"delete_selected": ROOT},
    "knox.authtoken": {"delete_selected": ROOT},
    "auth.group": {"delete_selected": ROOT},
    "drivers.driver": {"roll_back": PUBLISHERS},
    "drivers.driverpackage": {
        "publish": PUBLISHERS,
        "mark_reviewed": UPLOADERS,
        "delete_selected": PUBLISHERS,
    },
    "drivers.supportfile": {"delete_selected": PUBLISHERS},
    "printers.printer": {
        **dict.fromkeys(["change_driver", "set_defaults", "rebuild", "pause", "resume"], OPERATORS),
        **dict.fromkeys(["assign", "hold_jobs", "release_jobs"], OPERATORS),
        **dict.fromkeys(["mute", "unmute", "set_off_hours"], OPERATORS),
        "labels": READERS,
        "apple_profile": READERS,
        "export": READERS,
        "delete_selected": OPERATORS,
    },
    "printers.alertrecipient": {"send_test": OPERATORS, "delete_selected": ROOT},
    "printers.job": dict.fromkeys(JOB_ACTIONS, OPERATORS),
    "printers.assignment": {"delete_selected": OPERATORS},
    "printers.computer": {"delete_selected": OPERATORS},
    "printers.settingsprofile": {"delete_selected": READERS},
    "printers.registryvalue": {"delete_selected": READERS},
}


@pytest.fixture
def things(upload, driver, add_printer, settings):
    """What the routes' placeholders stand for."""
    settings.DRIVER_ROOTS = (root := Party("Root")).pem
    lab, gone = (
        add_printer(driver, name, allowed_networks="127.0.0.1", paper="A4", language="pdf")
        for name in ("lab", "gone")
    )
    store_support_file(file := SupportFile(driver=driver), "a.ppd", [b"ppd"])
    file.save()
    call_command("build_webpnp")
    digests = dict(WebPnp.objects.values_list("printer_name", "digest"))
    gone.delete()
    objects = {
        "user": User.objects.create(username="someone"),
        "group": Group.objects.create(name="some"),
        "dbtaskresult": DBTaskResult.objects.first(),
        "driver": driver,
        "driverpackage": upload(signed_driver(Party("Acme", root, [CODE]), version="2.0")),
        "publication": Publication.objects.get(),
        "supportfile": file,
        "printer": lab,
        "report": ImportReport.objects.create(),
        "alertrecipient": AlertRecipient.objects.create(url="no service"),
        "registryvalue": lab.registry_values.create(name="a", type=1, value="b"),
        "job": Job.objects.create(printer=lab, stage="waiting"),
        "authtoken": AuthToken.objects.create(User.objects.create(username="robot"))[0],
        "assignment": Assignment.objects.create(printer=lab, kind="everyone"),
        "computer": Computer.objects.create(seen_at=timezone.now()),
        "selection": Selection.objects.create(time=timezone.now()),
        "settingsprofile": SettingsProfile.objects.create(driver=driver, bin_file=BIN.encode()),
    }
    named = {"digest": digests["lab"], "deleted_digest": digests["gone"], "sha256": file.sha256}
    named |= {"uuid": lab.uuid, "build": DriverBuild.objects.get().sha256}
    named["settings"] = hashlib.sha256(settings_of(lab)).hexdigest()
    return named | {name: each.pk for name, each in objects.items()}


def log_in(role, client, staff):
    if role in ("outsider", "visitor"):
        return None
    user = staff(*ROLES[role] or [])
    user.is_staff, user.is_superuser = role != "user", role == "superuser"
    user.save()
    client.defaults["HTTP_AUTHORIZATION"] = f"Bearer {AuthToken.objects.create(user)[1]}"
    return user


def is_admitted(client, route, role):
    method, path = route.split()
    place = {"REMOTE_ADDR": "192.0.2.1" if role == "outsider" else "127.0.0.1"}
    if method == "IPP":
        body = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
        response = client.post(path, body, "application/ipp", **place)
    else:
        response = client.generic(method, path, **place)
    if response.status_code == 302:
        return not response["Location"].startswith("/admin/login/") and "logout" not in path
    is_refused = response.status_code in (401, 403, 404, 405) or response.getvalue().startswith(
        networks.REFUSAL.encode()
    )
    assert is_refused or response.status_code in (200, 202, 204, 400, 409), route
    return not is_refused


def on_one_database(role):
    """The superuser reaches every route, and so makes the queries of all the other roles."""
    return pytest.param(role, marks=[] if role == "superuser" else pytest.mark.one_database)


@pytest.mark.parametrize("role", [on_one_database(role) for role in ROLES])
def test_each_role_reaches_its_routes_and_no_others(things, client, staff, role):
    user, wrong = log_in(role, client, staff), []
    if user:
        client.force_login(user)
    cookies = client.cookies
    for route, roles in ROUTES.items():
        client.cookies = copy.deepcopy(cookies)  # One route logs out.
        with transaction.atomic():
            if is_admitted(client, route.format(**things), role) != (role in roles):
                wrong.append(route)
            transaction.set_rollback(True)
    assert wrong == []


def test_staff_outside_the_networks_see_a_printers_page_and_get_nothing_else(things, client, staff):
    guarded = [route for route, roles in ROUTES.items() if roles == INSIDE]

    def admitted():
        return [each for each in guarded if is_admitted(client, each.format(**things), "outsider")]

    staff("Usage viewers")
    assert admitted() == []
    user = staff("view_printer")
    assert admitted() == [f"GET /printers/lab{page}" for page in ("", "/", "/label/", "/url.ndef")]
    outside = client.get("/printers/lab/", REMOTE_ADDR="192.0.2.1").text
    assert ("not allowed to print" in outside, ".webpnp" in outside) == (True, False)
    assert "not allowed to print" not in client.get("/printers/lab/").text
    User.objects.filter(pk=user.pk).update(is_staff=False)
    assert admitted() == []


def reason_for_refusing(client, route):
    page = client.generic(*route.split())
    return re.search('id="reason">(.*?)<', page.text)[1] if page.status_code == 403 else None


@pytest.mark.one_database
def test_each_refusal_names_exactly_the_groups_that_would_be_admitted(things, client, staff):
    staff()
    groups = {
        "publisher": "Driver publishers",
        "operator": "Printer operators",
        "accountant": "Usage viewers",
    }
    for route, roles in ROUTES.items():
        is_open = "staff" in roles or "autocomplete" in route  # That one is not a page.
        if " /admin/" not in route or is_open:
            continue
        reason = reason_for_refusing(client, route.format(**things))
        if named := [name for role, name in groups.items() if role in roles]:
            expected = f"This needs the group {' or '.join(named)}."
        elif roles:
            expected = ("This needs the groups", "This needs the permission", "Only a superuser")
        else:
            expected = ("Nobody can", "Only a superuser")
        assert reason is None or reason.startswith(expected), (route, reason)


def test_a_refusal_follows_the_groups_as_they_are(db, client, staff):
    staff("Printer operators")
    Group.objects.filter(name="Driver publishers").update(name="Packagers")
    for path, words in {
        "drivers/driverpackage/add": "This needs the group Packagers.",
        "printers/printer/server": "This needs the group Packagers.",
        "auth/user": "This needs the permission “Users: view”.",
    }.items():
        assert reason_for_refusing(client, f"GET /admin/{path}/").startswith(words)
    staff()
    reason = reason_for_refusing(client, "GET /admin/printers/printer/server/")
    assert reason.startswith("This needs the groups Packagers and Printer operators.")


@pytest.mark.parametrize("role", sorted(STAFF))
def test_each_role_has_its_actions_and_no_others(db, rf, client, staff, role):
    request = rf.get("/")
    request.user = log_in(role, client, staff)
    admin.autodiscover()
    found = {
        (model._meta.label_lower, action)
        for model, options in admin.site._registry.items()
        for action in options.get_actions(request)
    }
    assert found == {
        (label, action)
        for label, actions in ACTIONS.items()
        for action, roles in actions.items()
        if role in roles
    }


def patterns(resolver, prefix=""):
    for each in resolver.url_patterns:
        route = prefix + str(each.pattern).removeprefix("^" * bool(prefix))
        yield from patterns(each, route) if isinstance(each, URLResolver) else [route]


def test_every_route_is_listed(things):
    paths = (urlsplit(route.format(**things).split()[1]).path for route in ROUTES)
    assert set(patterns(get_resolver())) - {resolve(path).route for path in paths} == set()


@pytest.mark.parametrize(
    ("key", "name", "value"),
    [
        (r"CopyFiles\ICM", "Module", "mscms.dll"),
        (r"copyfiles\x", "Files", "x"),
        ("PrinterDriverData", "Plugin", r"\\host\share\x.DLL"),
    ],
)
def test_only_a_publisher_ships_a_value_that_loads_a_program(
    driver, client, staff, key, name, value
):
    row = {"key": key, "name": name, "type": 1, "value": value}
    fields = {f"registry_values-0-{field}": text for field, text in row.items()}
    fields |= {"registry_values-TOTAL_FORMS": 1, "registry_values-INITIAL_FORMS": 0}
    fields |= {"name": "x", "driver": driver.pk, "device_uri": NOWHERE}
    staff("Printer operators")
    assert "permission to publish" in client.post("/admin/printers/printer/add/", fields).text
    staff("Printer operators", "Driver publishers")
    client.post("/admin/printers/printer/add/", fields)

    staff("Printer operators", "view_driver")
    printer = Printer.objects.get()
    fields |= {"registry_values-INITIAL_FORMS": 1, "location": "Hall"}
    fields["registry_values-0-id"] = printer.registry_values.get().pk
    assert client.post(f"/admin/printers/printer/{printer.pk}/change/", fields).status_code == 302


@pytest.mark.parametrize("may_publish", [False, True])
def test_only_a_publishers_profile_keeps_such_values(driver, client, staff, may_publish):
    staff("Printer operators", *["publish_driver"] * may_publish)
    export = REGEDIT.replace("DsSpooler", "CopyFiles\\ICM").replace("serverName", "Module")
    url = "/admin/printers/settingsprofile/add/"
    preview = client.post(url, {"file": SimpleUploadedFile("a.reg", export.encode())})
    assert ("have a driver publisher upload" in preview.text) != may_publish
    client.post(url, {"previewed": preview.context["previewed"], "name": "P", "driver": driver.pk})
    names = {value.name for value in SettingsProfile.objects.get().settings.values}
    assert ("Trays" in names, "Module" in names) == (True, may_publish)
