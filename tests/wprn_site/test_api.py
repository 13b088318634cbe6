import io
from datetime import timedelta

import pytest
from django.contrib.admin.models import LogEntry
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from knox.models import AuthToken
from rest_framework.test import APIClient

from printers.importing.headings import COLUMNS
from printers.models import Job, Printer
from tests.support import packages

API = "/api/v1"


def token_of(user, *flags):
    call_command("create_token", user.username, *flags, stdout=(out := io.StringIO()))
    return out.getvalue().removesuffix("\n")


@pytest.fixture
def api(staff, files):
    def api(*rights):
        headers = {"Authorization": f"Bearer {token_of(staff(*rights))}"}
        client = APIClient(headers=headers)
        client.default_format = "json"
        return client

    return api


def send(client, version="1.0", **options):
    file = SimpleUploadedFile("acme.zip", packages.zipped(packages.driver_files(version=version)))
    return client.post(f"{API}/packages/", {"file": file, **options}, format="multipart")


def test_tokens_are_hashed_and_expire_and_can_be_revoked(staff, client):
    def status(token):
        return client.get(
            f"{API}/printers/", headers={"Authorization": f"Bearer {token}"}
        ).status_code

    token = token_of(user := staff("view_printer"))
    assert [status(each) for each in (token, token[:-1], "ü", "")] == [200, 401, 401, 401]
    assert token not in str(AuthToken.objects.values().get())
    AuthToken.objects.update(expiry=timezone.now() - timedelta(seconds=1))
    assert status(token) == 401
    token = token_of(user)
    token_of(user, "--revoke")
    assert status(token) == 401
    token, user.is_staff = token_of(user), False
    user.save()
    assert status(token) == 401
    with pytest.raises(CommandError, match="not an active member of staff"):
        token_of(user)


def test_a_printer_is_validated_and_recorded_as_in_the_admin(api, driver):
    client = api("Printer operators")
    fields = {"name": "Büro", "driver": "acme laser", "device_uri": "ipp://u:s3cret@127.0.0.7/"}
    added = client.post(f"{API}/printers/", fields | {"snmp_password": "s3cret", "paper": "A4"})
    assert (added.status_code, added.json()["build_state"]) == (201, "queued")
    assert (set(COLUMNS) <= added.json().keys(), "s3cret" in added.text) == (True, False)
    for wrong, field in [
        ({"name": "BÜRO"}, "name"),
        ({"name": "a,b"}, "name"),
        ({"name": "b", "driver": "Acme Lazer"}, "driver"),
        ({"name": "b", "device_uri": "http://testserver/x"}, "device_uri"),
        ({"name": "b", "direct": True}, "direct"),
    ]:
        assert list(client.post(f"{API}/printers/", fields | wrong).json()) == [field]
    url, passwords = f"{API}/printers/{added.json()['id']}/", ("device_password", "snmp_password")
    assert client.put(url, added.json() | {"paused": True}).json()["paused"]
    assert Printer.objects.values_list(*passwords).get() == ("s3cret", "s3cret")
    assert client.patch(url, {"device_uri": "ipp://u@127.0.0.8/"}).status_code == 400
    client.patch(url, {"device_uri": "ipp://u@127.0.0.8/", "device_password": "new"})
    assert Printer.objects.values_list(*passwords).get() == ("new", "")
    given = {"printer": "büro", "kind": "ou", "target": "OU=a,DC=b"}
    assert [client.post(f"{API}/assignments/", given).status_code for _ in "ab"] == [201, 400]
    assert api("delete_printer").delete(url).status_code == 403
    assert client.delete(url).status_code == 204
    history = LogEntry.objects.filter(object_repr="Büro").order_by("pk")
    assert [each.action_flag for each in history] == [1, 2, 2, 3]


def test_a_package_from_upload_to_rollback(api, add_printer, printer):
    publisher, uploader = api("Driver publishers"), api("add_driverpackage", "change_driverpackage")
    assert send(uploader, "2.0", ship_whole_folder=True).status_code == 403
    assert [send(uploader, "2.0").status_code for _ in "ab"] == [201, 200]
    (package,) = publisher.get(f"{API}/packages/?waiting=true").json()["results"]
    url = f"{API}/packages/{package['id']}/"
    assert uploader.get(f"{url}findings/").json()["infs"][0]["version"] == "2.0"
    assert uploader.patch(url, {"trust_publisher": True}).status_code == 403
    assert uploader.patch(url, {"reviewed": True}).json()["reviewed"]
    assert publisher.post(f"{url}publish/").json() == {"drivers": [packages.MODEL]}
    assert publisher.get(f"{API}/drivers/").json()["results"][0]["live"][0]["version"] == "2.0"
    assert publisher.delete(url).status_code == 409
    assert [len(publisher.post(f"{url}roll-back/").json()["drivers"]) for _ in "ab"] == [1, 0]
    assert publisher.get(url).json()["state"] == "Rolled back"
    changing = api("change_driver").patch(
        f"{API}/drivers/{printer.driver_id}/", {"install_form": "package"}
    )
    assert changing.status_code == 403
    junk = {"file": SimpleUploadedFile("a.zip", b"junk")}
    assert (
        "not a zip"
        in publisher.post(f"{API}/packages/", junk, format="multipart").json()["file"][0]
    )


@pytest.mark.parametrize("things", ["printers", "drivers", "packages"])
def test_lists_have_pages_and_a_steady_number_of_queries(api, upload, add_printer, things):
    client, counts = api("Driver publishers"), []
    for number in range(3):
        add_printer(
            upload(model=f"M{number}", version=str(number)).versions.get().driver, f"p{number}"
        )
        with CaptureQueriesContext(connection) as queries:
            page = client.get(f"{API}/{things}/?page_size=2").json()
        counts.append(len(queries))
    assert (page["count"], len(page["results"]), len(set(counts))) == (3, 2, 1)
    assert (
        client.get(f"{API}/{things}/", {"search": {"printers": "P2"}.get(things, "2")}).json()[
            "count"
        ]
        == 1
    )


def test_the_schema_is_valid_and_gives_no_warning(db):
    call_command("spectacular", "--validate", "--fail-on-warn", stdout=(out := io.StringIO()))
    assert "/api/v1/computers/" in out.getvalue()


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ("printers/?paused=yes", 1),
        ("printers?paused=No", 2),
        ("printers/?name=", None),
        ("printers/?paused=perhaps", None),
        ("printers/?pased=true", None),
        ("printers/?search=BÜRO", 1),
        ("printers/?driver=ACME LASER", 3),
        ("assignments/?printer=BÜRO ä", 1),
        ("computers/?has_errors=perhaps", None),
    ],
)
def test_a_filter_is_applied_or_refused(api, driver, add_printer, query, count):
    add_printer(driver, "Büro Ä", paused=True).assignments.create(kind="everyone")
    add_printer(driver, "a")
    add_printer(driver, "b")
    answer = api("Printer operators").get(f"{API}/{query}")
    assert (answer.status_code, answer.json().get("count")) == (200 if count else 400, count)


def test_a_field_is_stored_or_refused(api, printer):
    client, url = api("Printer operators"), f"{API}/printers/{printer.pk}"
    assert list(client.patch(url, {"locaton": "Hall"}).json()) == ["locaton"]
    assert "s3cret" not in client.patch(url, {"snmp_community": "s3cret"}).text
    assert Printer.objects.get().snmp_password == "s3cret"


def test_a_printer_says_whether_its_jobs_are_stuck(api, printer, add_printer):
    add_printer(printer.driver, "idle")
    queued_at = timezone.now() - timedelta(hours=3)
    Job.objects.create(printer=printer, stage="waiting", queued_at=queued_at)
    listed = api("Printer operators").get(f"{API}/printers/").json()["results"]
    assert {each["name"]: each["jobs_stuck"] for each in listed} == {
        printer.name: True,
        "idle": False,
    }


def test_choices_are_spelled_as_in_an_import(api, printer):
    client, url = api("Printer operators"), f"{API}/printers/{printer.pk}/"
    given = {"paper": "a4", "duplex": "Two-sided", "color": "B&W", "tray": ""}
    answer = client.patch(url, given).json()
    assert [answer[name] for name in given] == ["A4", "long-edge", "mono", ""]
    assert '"A99" is not one of A4' in client.patch(url, {"paper": "A99"}).json()["paper"][0]
    answer = client.post(f"{API}/assignments/", {"printer": printer.name, "kind": "Everyone"})
    assert answer.json()["kind"] == "everyone"


@pytest.mark.parametrize("path", [f"{API}/printer/", f"{API}/jobs/1/nothing", "/api/v2/printers/"])
def test_an_unknown_path_is_answered_in_json(db, client, path):
    for answer in (client.get(path), client.post(path)):
        assert answer.status_code == 404
        assert "/api/v1/ lists its paths" in answer.json()["detail"]
    assert "search the printers" in client.get("/nothing/").text
