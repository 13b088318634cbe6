"""Cancel, Set defaults, replacing a profile's file, the history, and requests after a rename."""

import html
import re
from importlib import import_module
from urllib.parse import urlencode

import pytest
from django.apps import apps
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone

from printers.models import AlertRecipient, Job, Printer, Selection, SettingsProfile
from printers.models.printer_queryset import with_profiles
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.devmode import DevMode
from printers.serving import journal
from tests.support.lists import printui_export
from tests.support.parsers import REGEDIT
from tests.support.site import NOWHERE, WINDOWS_11, WINDOWS_11_X86

PRINTERS, PROFILES = "/admin/printers/printer/", "/admin/printers/settingsprofile/"
QUERY = "q=front+desk&o=1&p=1"
FILTERS = urlencode({"_changelist_filters": QUERY})


def cancel_link(page):
    return html.unescape(re.search(r'class="closelink" href="([^"]*)">Cancel', page.text)[1])


def history_of(thing):
    entries = LogEntry.objects.filter(
        object_id=thing.pk, content_type__model=thing._meta.model_name
    )
    return [each.get_change_message() for each in entries.order_by("pk")]


@pytest.fixture
def profile(driver):
    devmode = DevMode.plain().changed("PC", {"paper": "A3"})
    return SettingsProfile.objects.create(
        name="Stapled", driver=driver, bin_file=BinFile(devmode).encode()
    )


def test_more_than_a_thousand_profiles_can_be_loaded(driver, profile):
    profiles = SettingsProfile.objects.bulk_create(
        SettingsProfile(name=str(n), driver=driver, bin_file=profile.bin_file) for n in range(1100)
    )
    printers = with_profiles(Printer(profile_id=each.pk) for each in profiles)
    assert [each.profile for each in printers] == profiles


@pytest.fixture
def set_defaults(client, staff):
    staff("Printer operators")

    def set_defaults(**fields):
        keys = list(Printer.objects.values_list("pk", flat=True))
        action = {"action": "set_defaults", "_selected_action": keys, "confirmed": ""}
        return client.post(PRINTERS, action | fields, follow=True).text

    return set_defaults


@pytest.fixture
def edit(printer, admin_client):
    def edit(**fields):
        form = {"name": printer.name, "driver": printer.driver_id, "device_uri": NOWHERE}
        form |= {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
        response = admin_client.post(f"{PRINTERS}{printer.pk}/change/", form | fields)
        assert response.status_code == 302, response.context["errors"]
        return history_of(printer)[-1]

    return edit


@pytest.mark.parametrize("action", ["assign", "change_driver", "set_defaults", "set_off_hours"])
def test_cancelling_an_action_returns_to_the_filtered_list(printer, admin_client, action):
    url = f"{PRINTERS}?{QUERY}"
    page = admin_client.post(url, {"action": action, "_selected_action": printer.pk, "index": 0})
    assert cancel_link(page) == url


def test_cancelling_a_move_returns_to_the_filtered_jobs(printer, add_printer, admin_client):
    add_printer(printer.driver, "other")
    job = Job.objects.create(printer=printer, stage="waiting", made_by=printer.driver_id)
    url = f"/admin/printers/job/?{QUERY}"
    by_action = admin_client.post(url, {"action": "move", "_selected_action": job.pk})
    by_button = admin_client.post(
        f"/admin/printers/job/{job.pk}/act/", {"do": "move", "list_query": QUERY}
    )
    assert cancel_link(by_action) == cancel_link(by_button) == url


def test_cancelling_a_publication_returns_to_the_list_or_the_package(printer, upload, admin_client):
    package, base = upload(version="2.0"), "/admin/drivers/driverpackage/"
    action = {"action": "publish", "_selected_action": package.pk, "index": 0}
    assert cancel_link(admin_client.post(f"{base}?q=acme", action)) == f"{base}?q=acme"
    page = html.unescape(admin_client.get(f"{base}{package.pk}/change/?{FILTERS}").text)
    assert f'name="_changelist_filters" value="{QUERY}"' in page
    assert cancel_link(admin_client.get(f"{base}add/?{FILTERS}")) == f"{base}?{QUERY}"
    url = f"{base}{package.pk}/publishing/?{FILTERS}"
    assert cancel_link(admin_client.get(url)) == f"{base}{package.pk}/change/?{FILTERS}"
    assert admin_client.post(url).url == f"{base}{package.pk}/change/?{FILTERS}"
    assert 'value="Go back to version 1.0"' in admin_client.get(f"{url}&roll_back").text


def test_pages_that_a_list_links_to_return_to_it(printer, admin_client):
    links = html.unescape(admin_client.get(f"{PRINTERS}?{QUERY}").text)
    for url in (f"{PRINTERS}{page}/?{FILTERS}" for page in ("probe", "import", "server")):
        assert url in links
        assert admin_client.get(url).context["cancel_url"] == f"{PRINTERS}?{QUERY}"
    assert cancel_link(admin_client.get(f"{PROFILES}add/?{FILTERS}")) == f"{PROFILES}?{QUERY}"


@pytest.mark.parametrize("filters", ["//other.example/", "https://other.example/?a=1", '"><b>'])
def test_cancel_never_leaves_this_server(admin_client, filters):
    page = admin_client.get(f"{PRINTERS}probe/", {"_changelist_filters": filters})
    assert re.fullmatch(rf"{PRINTERS}\?[\w%.=]+", cancel_link(page))


def test_a_printer_cannot_take_another_printers_name(printer, add_printer, edit):
    add_printer(printer.driver, "Hall")
    with pytest.raises(AssertionError, match="already a printer"):
        edit(name="HALL")
    edit(name="FRONT DESK")
    assert Printer.objects.get(pk=printer.pk).name == "FRONT DESK"


def test_defaults_are_left_set_or_cleared(driver, add_printer, profile, set_defaults):
    add_printer(driver, paper="A4", duplex="long-edge", copies=2)
    stored = Printer.objects.values_list("paper", "duplex", "copies", "profile")
    set_defaults(paper="keep", duplex="", copies="", profile=profile.pk)
    assert stored.get() == ("A4", "", 2, profile.pk)
    assert "but not both" in set_defaults(copies=3, clear_copies="on")
    set_defaults(clear_copies="on", profile="keep")
    assert stored.get() == ("A4", "", None, profile.pk)
    set_defaults(copies=3, profile="")
    assert stored.get() == ("A4", "", 3, None)
    assert "Select a valid choice" in set_defaults(profile=profile.pk + 1)


def test_setting_a_profile_names_the_printers_that_ignore_it(
    printer, upload, add_printer, profile, set_defaults, served
):
    add_printer(upload(model="Other", version="2").versions.get().driver, "Odd one")
    served(printer)
    assert "for another driver: Odd one." in set_defaults(profile=profile.pk)
    assert served(printer).settings.devmode.describe()["Paper"] == "A3"


def test_colour_is_not_set_on_printers_without_it(driver, add_printer, set_defaults):
    add_printer(driver, "a", mono_only=True)
    add_printer(driver, "b", can_color="no")
    add_printer(driver, "c")
    page = set_defaults(color="color")
    assert ("black and white only: a, b." in page, ": 1 printer." in page) == (True, True)
    set_defaults(color="color", paper="A4")
    found = Printer.objects.values_list("color", "paper")
    assert list(found) == [("", "A4"), ("", "A4"), ("color", "A4")]


def replace_file(client, profile, data):
    """Return the preview, and a function that confirms it."""
    url = f"{PROFILES}{profile.pk}/replace/"
    preview = client.post(url, {"file": SimpleUploadedFile("a", data)})
    form = {"name": profile.name, "driver": profile.driver_id}
    return preview, lambda: client.post(url, form | {"previewed": preview.context["previewed"]})


def test_a_profiles_file_is_replaced_after_a_preview(profile, add_printer, admin_client, served):
    served(printer := add_printer(profile.driver, profile=profile))
    assert "/replace/" in admin_client.get(f"{PROFILES}{profile.pk}/change/").text
    export = printui_export(DevMode.plain().changed("PC", {"paper": "A4"}).encode())
    assert "cut off" in replace_file(admin_client, profile, export[:-1])[0].text
    preview, confirm = replace_file(admin_client, profile, export)
    assert "“A3” → “A4”" in preview.text
    assert cancel_link(preview) == f"{PROFILES}{profile.pk}/change/"
    assert Printer.objects.get().build_state == "ready"
    confirm()
    assert (Printer.objects.get().build_state, SettingsProfile.objects.count()) == ("queued", 1)
    assert served(printer).settings.devmode.describe()["Paper"] == "A4"
    assert "“A3” → “A4”" in history_of(profile)[0]
    assert "Choose the file again" in confirm().text


@pytest.mark.parametrize("may_publish", [False, True])
def test_only_a_publishers_replacement_can_load_a_program(profile, client, staff, may_publish):
    staff("add_settingsprofile", "view_settingsprofile")
    assert client.get(f"{PROFILES}{profile.pk}/replace/").status_code == 403
    staff("Printer operators", *["publish_driver"] * may_publish)
    export = REGEDIT.replace("DsSpooler", "CopyFiles\\ICM").replace("serverName", "Module")
    _, confirm = replace_file(client, profile, export.encode())
    confirm()
    names = {value.name for value in SettingsProfile.objects.get().settings.values}
    assert ("Trays" in names, "Module" in names) == (True, may_publish)


def test_the_history_gives_a_forms_old_and_new_values(printer, profile, edit, admin_client):
    said = edit(location="Hall", paused="on", paper="A4", profile=profile.pk)
    for change in (
        "Location: (empty) → “Hall”",
        "“No” → “Yes”",
        "→ “A4”",
        "profile: (empty) → “Stapled”",
    ):
        assert change in said
    assert "“Hall” → “Annex”" in edit(location="Annex")
    assert edit(location="Annex") == "No fields changed."
    assert "“Hall” → “Annex”" in admin_client.get(f"{PRINTERS}{printer.pk}/history/").text


def test_the_history_gives_a_bulk_actions_old_and_new_values(driver, add_printer, set_defaults):
    printers = [add_printer(driver, name, copies=copies) for copies, name in enumerate("abc", 1)]
    set_defaults(copies=3)
    assert [history_of(each) for each in printers] == [
        ["Copies: “1” → “3”."],
        ["Copies: “2” → “3”."],
        [],
    ]


def test_the_history_gives_registry_values(printer, edit, admin_client):
    def row(count, **fields):
        fields = {"key": "PrinterDriverData", "name": "Trays", "type": 1} | fields
        counts = {"registry_values-TOTAL_FORMS": 1, "registry_values-INITIAL_FORMS": count}
        return counts | {f"registry_values-0-{name}": value for name, value in fields.items()}

    assert edit(**row(0, value="2")) == "Added the registry value “PrinterDriverData\\Trays” = “2”."
    key = printer.registry_values.get().pk
    assert "“2” → “3”" in edit(**row(1, id=key, value="3"))
    url = f"/admin/printers/registryvalue/{key}/"
    fields = {"key": "PrinterDriverData", "name": "Trays", "type": 1, "value": "4"}
    admin_client.post(f"{url}change/", fields)
    assert "“3” → “4”" in history_of(printer)[-1]
    assert "hunter2" not in edit(**row(1, id=key, name="JobPassword", value="hunter2"))
    admin_client.post(f"{url}delete/", {"post": "yes"})
    assert history_of(printer)[-1] == "Deleted the registry value “PrinterDriverData\\JobPassword”."


def test_the_history_gives_the_values_of_other_bulk_actions(printer, admin_client):
    action = {"action": "assign", "_selected_action": printer.pk, "confirmed": ""}
    for options in ({}, {"is_default": "on"}):
        admin_client.post(PRINTERS, action | {"kind": "everyone"} | options)
    assignment = printer.assignments.get(is_default=True)
    assert history_of(assignment)[-1] == "Default printer: “No” → “Yes”."
    package = printer.driver.versions.get().package
    action = {"action": "mark_reviewed", "_selected_action": package.pk}
    admin_client.post("/admin/drivers/driverpackage/", action)
    assert history_of(package)[-1].endswith("reviewed: “No” → “Yes”.")


def test_the_history_gives_a_groups_permissions(admin_client):
    group = Group.objects.get(name="Usage viewers")
    admin_client.post(f"/admin/auth/group/{group.pk}/change/", {"name": group.name})
    assert history_of(group)[0].startswith("Removed from permissions: ")


def test_the_history_never_holds_a_secret(printer, edit, admin_client):
    address = "ipp://ann@127.0.0.1:9/ipp/print"
    assert address in edit(device_uri=address.replace("ann", "ann:hunter2"))
    assert edit(device_uri=address.replace("ann", "ann:hunter3")).endswith(": changed.")
    said = edit(device_uri=address, new_password="hunter4", new_snmp_password="hunter5")
    assert "Device password: changed." in said
    Printer.objects.update(device_uri="ipp://a@b:12/hunter6@127.0.0.1/")  # From an old release.
    edit()
    recipient = AlertRecipient.objects.create(url="json://127.0.0.1:9/hunter7")
    fields = {"new_url": "json://127.0.0.1:9/hunter8", "after": 60, "wants_digest": "on"}
    admin_client.post(f"/admin/printers/alertrecipient/{recipient.pk}/change/", fields)
    assert "“600” → “60”. Apprise URL: changed." in history_of(recipient)[0]
    assert not LogEntry.objects.filter(change_message__contains="hunter").exists()


def test_driver_requests_follow_a_renamed_printer(printer, add_printer, served, admin_client):
    def listed(printer):
        page = admin_client.get(f"{PRINTERS}{printer.pk}/change/")
        link = admin_client.get(f"/admin/printers/selection/?printer={printer.pk}")
        assert list(page.context["driver_requests"]) == list(link.context["cl"].result_list)
        return [each.outcome for each in page.context["driver_requests"]]

    served(printer)
    for client in (WINDOWS_11, WINDOWS_11_X86, "junk"):
        admin_client.get(f"/printers/FRONT desk/.printer?createexe&{client}")
    Printer.objects.update(name="Lobby")
    assert listed(printer) == ["bad_client", "no_driver", "served"]
    assert listed(add_printer(printer.driver, "Front desk")) == []
    page = admin_client.get("/admin/printers/selection/?q=Lobby").text
    assert page.count(f'{printer.pk}/change/">Lobby</a><br><span class="quiet">Requested as') == 3


def test_a_request_for_a_printer_that_is_deleted_is_kept(printer, admin_client):
    line = journal.LoggedRequest(timezone.now(), "", printer.name, "", "", "served", "", printer.pk)
    journal._write([line], {})
    printer.delete()
    journal._write([line], {})
    page = admin_client.get("/admin/printers/selection/").text
    assert page.count('requested_printer">Front desk<') == 2


def test_the_upgrade_links_driver_requests_by_name(driver, add_printer):
    renamed = add_printer(driver, "Old")
    Printer.objects.update(name="New")
    other = add_printer(driver, "Büro")
    rows = [("BÜRO", "served"), ("Büro", "unknown_printer"), ("Old", "served"), ("Gone", "served")]
    for name, outcome in rows:
        Selection.objects.create(time=timezone.now(), printer_name=name, outcome=outcome)
    import_module("printers.migrations.0016_printers_of_driver_requests").link_by_name(apps, None)
    linked = Selection.objects.order_by("pk").values_list("printer", flat=True)
    assert list(linked) == [other.pk, None, renamed.pk, None]


def hidden(page, name):
    return re.search(rf'name="{name}" value="(.*?)"', page.text)[1]


def test_an_action_changes_only_the_printers_that_were_shown(driver, add_printer, admin_client):
    first = add_printer(driver, "a", paused=True)
    add_printer(driver, "b")
    url = f"{PRINTERS}?state=paused"
    action = {"action": "set_defaults", "_selected_action": first.pk, "select_across": 1}
    page = admin_client.post(url, action)
    Printer.objects.update(paused=True)
    action |= {"confirmed": "", "copies": 3}
    page = admin_client.post(url, action | {"shown": hidden(page, "shown")})
    assert ("2 printers: a, b" in page.text, Printer.objects.filter(copies=3).count()) == (True, 0)
    admin_client.post(url, action | {"shown": hidden(page, "shown")})
    assert Printer.objects.filter(copies=3).count() == 2


def test_a_two_sided_default_names_the_devices_that_cannot(driver, add_printer, set_defaults):
    add_printer(driver, "a", can_duplex="no")
    add_printer(driver, "b")
    assert "long edge” is not available on a." in set_defaults(duplex="long-edge")
    assert "not available on" not in set_defaults(duplex="one-sided")


def test_an_outdated_preview_does_not_undo_a_colleagues_change(profile, admin_client):
    preview, _ = replace_file(admin_client, profile, REGEDIT.encode())
    SettingsProfile.objects.update(name="Renamed")
    form = {"name": profile.name, "driver": profile.driver_id}
    form |= {name: hidden(preview, name) for name in ("previewed", "shown")}
    again = admin_client.post(f"{PROFILES}{profile.pk}/replace/", form)
    assert ("someone changed" in again.text, 'value="Renamed"' in again.text) == (True, True)
    stored = SettingsProfile.objects.get()
    assert (stored.name, stored.settings) == ("Renamed", profile.settings)


@pytest.mark.parametrize(("name", "stays"), [("Module", True), ("Files", False)])
def test_an_operator_can_keep_but_not_change_a_publishers_value(
    profile, client, staff, name, stays
):
    export = REGEDIT.replace("DsSpooler", "CopyFiles\\ICM").replace("serverName", "Module")
    staff("Printer operators", "publish_driver")
    replace_file(client, profile, export.encode())[1]()
    staff("Printer operators")
    replace_file(client, profile, export.replace("Module", name).encode())[1]()
    names = {value.name for value in SettingsProfile.objects.get().settings.values}
    assert (name in names) == stays


@pytest.mark.parametrize(
    "name", ["SecurePrintPassphrase", "userpin", "UserPass1", "SnmpCommunity", "ApiKey"]
)
def test_the_history_hides_registry_values_that_are_named_like_secrets(edit, name):
    fields = {"key": "PrinterDriverData", "name": name, "type": 1, "value": "hunter2"}
    fields = {f"registry_values-0-{field}": value for field, value in fields.items()}
    said = edit(**fields, **{"registry_values-TOTAL_FORMS": 1})
    assert said == f"Added the registry value “PrinterDriverData\\{name}”."


def test_a_driverless_printer_neither_uses_nor_misuses_a_profile(
    profile, add_printer, admin_client
):
    Printer.objects.filter(pk=add_printer(None).pk).update(profile=profile)
    assert ">Not used<" in admin_client.get(PROFILES).text


@pytest.mark.parametrize("url", [f"{PROFILES}add/", "/admin/drivers/driverpackage/add/"])
def test_cancel_returns_to_the_first_page(admin_client, url):
    page = admin_client.get(url, headers={"Referer": "http://testserver/admin/"})
    assert cancel_link(page) == "/admin/"
