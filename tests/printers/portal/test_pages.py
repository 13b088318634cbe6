import re

import ndef
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from drivers.models import Driver, SupportFile
from printers.models import DeviceStatus, Printer, Selection, SettingsProfile
from printers.protocol.windows.devmode import DevMode
from tests.support.lists import printui_export
from tests.support.parsers import BIN
from tests.support.site import NOWHERE

PRINTERS = "/admin/printers/printer/"
LISTS = [
    "/printers/",
    "/printers/?q=p&state=trouble&page=2",
    "/admin/",
    PRINTERS,
    f"{PRINTERS}export/",
    "/admin/printers/selection/",
    "/admin/printers/settingsprofile/",
    "/admin/drivers/driver/",
    "/admin/drivers/driverpackage/",
    "/admin/drivers/supportfile/",
]


def listed(client, query="", **options):
    return re.findall(r"<strong>(.*?)</strong>", client.get(f"/printers/{query}", **options).text)


def test_the_list_is_searched_grouped_and_filtered(driver, add_printer, client):
    for name, location in (("c", ""), ("b", "Überbau"), ("a", "Überbau"), ("d", "Annex")):
        add_printer(driver, name, location=location, paused=name == "b")
    assert listed(client) == ["d", "a", "b", "c"]
    assert re.findall("<h2>(.*)</h2>", client.get("/printers/").text) == [
        "Annex",
        "Überbau",
        "No location given",
    ]
    assert listed(client, "?q=überBAU+acme") == ["a", "b"]
    assert listed(client, "?state=paused&page=junk&q=%00") == ["b"]


def test_allowed_networks_govern_every_page(driver, add_printer, client, served):
    served(add_printer(driver, "lab", allowed_networks="10.1.0.0/16"))
    inside = {"REMOTE_ADDR": "10.1.2.3"}
    assert (listed(client), listed(client, **inside)) == ([], ["lab"])
    for page in ("", "/", "/install.ps1", "/label/", "/url.ndef"):
        assert client.get(f"/printers/LAB{page}").status_code == 403
        assert client.get(f"/printers/LAB{page}", **inside).status_code == 200


@pytest.mark.parametrize(
    ("agent", "first"),
    [
        ("Mozilla/5.0 (Windows NT 10.0; Win64; x64)", "Windows"),
        ("Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7)", "macOS"),
        ("Mozilla/5.0 (X11; Linux x86_64)", "Linux"),
        ("Mozilla/5.0 (Linux; Android 14)", "Android"),
        ("", "Windows"),
    ],
)
def test_the_visitors_own_system_comes_first(printer, client, agent, first):
    page = client.get(printer.get_absolute_url(), headers={"User-Agent": agent}).text
    assert re.search(r"open>\s*<summary>(.*?)<", page)[1] == first


def test_text_stays_text(driver, add_printer, admin_client, served):
    printer = add_printer(driver, "<i>x", location="<i>", comment="<i>")
    served(printer)
    Printer.objects.update(build_state="failed", build_error="<i>")
    own = printer.get_absolute_url()
    for url in (
        "/printers/?q=<i>",
        own,
        f"{own}label/",
        "/admin/",
        PRINTERS,
        f"{PRINTERS}{printer.pk}/change/",
    ):
        page = admin_client.get(url).text
        assert "<i>" not in page
        assert "&lt;i&gt;" in page


def test_nfc_files(driver, add_printer, client):
    plain = add_printer(driver, "plain")
    add_printer(driver, "shared", unc_path=r"\\server\share")
    (record,) = ndef.message_decoder(client.get("/printers/plain/url.ndef").content)
    assert record.iri == f"http://testserver/printers/.{plain.uuid.hex}/"
    assert client.get("/printers/plain/windows.ndef").status_code == 404
    assert rb"\\server\share" in client.get("/printers/shared/windows.ndef").content


def test_every_list_makes_no_more_queries_with_5000_printers_than_with_10(
    upload, admin_client, admin_user
):
    def grow(numbers):
        for version in numbers[:6]:
            driver = (
                upload(model=f"M{version}", version=str(version), user=admin_user)
                .versions.get()
                .driver
            )
            profile = SettingsProfile.objects.create(
                name=version, driver=driver, bin_file=BIN.encode()
            )
            SupportFile.objects.create(driver=driver, size=1)
        fields = {
            "driver": driver,
            "device_uri": NOWHERE,
            "profile": profile,
            "build_state": "failed",
        }
        printers = [
            Printer(name=f"p{n}", name_key=f"p{n}", search_text="p", location=n % 50, **fields)
            for n in numbers
        ]
        Printer.objects.bulk_create(printers)
        now = timezone.now()
        DeviceStatus.objects.bulk_create(
            DeviceStatus(printer=p, state="off", checked_at=now) for p in printers
        )
        Selection.objects.bulk_create(Selection(time=now, outcome="served") for _ in numbers)

    def queries(url):
        with CaptureQueriesContext(connection) as captured:
            assert admin_client.get(url).status_code == 200
        return len(captured)

    grow(range(10))
    few = {url: queries(url) for url in LISTS}
    grow(range(10, 5000))
    # PostgreSQL updates its statistics only after a commit. Without them it plans for empty tables.
    connection.cursor().execute("ANALYZE")
    assert {url: count for url in LISTS if (count := queries(url)) > few[url]} == {}


def test_bulk_actions(printer, upload, add_printer, admin_client, served):
    other, untouched = (
        upload(model="Other", version="2").versions.get().driver,
        add_printer(printer.driver, "x"),
    )

    def act(action, **fields):
        return admin_client.post(
            PRINTERS, {"action": action, "_selected_action": printer.pk} | fields
        )

    assert "New driver" in act("change_driver").text
    act("change_driver", confirmed="1", driver=other.pk)
    assert [served(each).dat.driver_name for each in (printer, untouched)] == [
        "Other",
        "Acme Laser",
    ]
    act("pause")
    act("rebuild")
    assert list(Printer.objects.values_list("paused", "build_state")) == [
        (True, "queued"),
        (False, "ready"),
    ]
    assert act("labels").text.count("<svg") == 1
    assert b"Front desk" in act("export").content


def test_a_profile_is_previewed_shared_and_left_out_after_a_change_of_driver(
    printer, upload, add_printer, admin_client, served
):
    devmode = DevMode(DevMode.plain().public, b"staple").changed(
        "PC", {"paper": "A3", "color": "mono"}
    )
    url, export = "/admin/printers/settingsprofile/add/", printui_export(devmode.encode())
    assert "cut off" in admin_client.post(url, {"file": SimpleUploadedFile("a", export[:-1])}).text
    preview = admin_client.post(url, {"file": SimpleUploadedFile("a", export)})
    assert "6 bytes that only the driver can read" in preview.text
    assert not SettingsProfile.objects.exists()
    admin_client.post(
        url, {"previewed": preview.context["previewed"], "name": "P", "driver": printer.driver_id}
    )
    profile = SettingsProfile.objects.get()
    second = add_printer(printer.driver, "second", profile=profile, paper="A4")
    settings = served(second).settings
    assert (settings.devmode.private, settings.devmode.device_name) == (b"staple", "second")
    assert {
        "Paper": "A4",
        "Colour": "Black and white",
    }.items() <= settings.devmode.describe().items()
    assert settings.devmode.labelled()["Colour mode"] == "Black and white"
    assert [each.name for each in settings.values] == ["Nam"]

    upload(model="Other", version="2")
    second.driver = Driver.objects.get(name="Other")
    second.save()
    assert (served(second).settings.devmode.private, served(second).settings.values) == (b"", ())
    assert "profile is for another driver: 1" in admin_client.get("/admin/").text
