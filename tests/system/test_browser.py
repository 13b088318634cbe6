"""The portal and the admin in Chromium. SCREENSHOTS=folder keeps a picture of each page."""

import io
import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import zxingcpp
from django.contrib.staticfiles import finders
from PIL import Image
from playwright.sync_api import expect

from printers.models import Printer
from printers.portal.views import label_sheet
from printers.protocol.ipp.codes import Operation
from printers.protocol.windows.devmode import DevMode
from tests.support import packages
from tests.support.browser import VISUAL_RULES, axe_violations, chromium, log_in
from tests.support.devices import IppDevice
from tests.support.environment import free_port, wait_for
from tests.support.ipp_client import call
from tests.support.lists import printui_export, queue, server_export
from tests.support.site import NOWHERE
from tests.support.strict_devices import RawDevice

WINDOWS = "Mozilla/5.0 (Windows NT 10.0; Win64; x64)"
pytestmark = [pytest.mark.xdist_group("browser"), pytest.mark.slow]


@pytest.fixture
def open_page():
    complaints = []
    with chromium() as browser:

        def open_page(site, **options):
            page = browser.new_page(base_url=site.url, user_agent=WINDOWS, **options)
            page.on("pageerror", complaints.append)
            page.on("console", lambda said: said.type == "error" and complaints.append(said.text))
            page.on("request", lambda r: r.url.startswith(site.url) or complaints.append(r.url))
            return page

        yield open_page
    assert complaints == []


def faults_of(page, name, skipped=()):
    """Return what is wrong with the page, when it is light and wide, and dark and on a phone.

    The page is loaded only once, and the second view repeats only the rules that can differ.
    """
    page.wait_for_load_state()
    faults = []
    for scheme, width, rules in (("light", 1280, None), ("dark", 375, VISUAL_RULES)):
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 800})
        found = axe_violations(page, rules, skipped)
        if page.evaluate("document.documentElement.scrollWidth") > width:
            found.append("It is wider than the screen.")
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}-{scheme}.png", full_page=True)
        faults += [f"{name}, {scheme}: {fault}" for fault in found]
    page.emulate_media(color_scheme="light")
    page.set_viewport_size({"width": 1280, "height": 800})
    return faults


def choose_file(page, name, data):
    page.set_input_files("[type=file]", {"name": name, "mimeType": "text/plain", "buffer": data})


def test_from_first_login_to_a_valid_download(site, open_page):
    page, files = open_page(site.start("--demo")), packages.driver_files(size=3_000_000)
    log_in(page, "admin", re.search(r"Password: (\S+)", site.log)[1])
    page.get_by_role("link", name="Upload a driver package").click()
    choose_file(page, "wrong.zip", b"junk")
    page.get_by_role("button", name="Upload").click()
    expect(page.get_by_role("status")).to_contain_text("wrong.zip is not a zip")
    assert faults_of(page, "admin-upload-refused") == []

    page.evaluate(
        """new MutationObserver(([change]) => sessionStorage.said += change.target.textContent)
           .observe(document.querySelector("[role=status]"), {childList: true})"""
    )
    choose_file(page, "acme.zip", packages.zipped(files))
    page.get_by_role("button", name="Upload").click()
    expect(page.locator(".messagelist")).to_contain_text("Uploaded acme.zip", timeout=30_000)
    assert "Uploading: 100%" in page.evaluate("sessionStorage.said")

    page.goto("/admin/printers/printer/add/")
    page.get_by_label("Name:", exact=True).fill("Front desk")
    page.locator(".field-driver .select2-selection").click()
    page.keyboard.type("acme")
    page.locator(".select2-results").get_by_text(packages.MODEL).click()
    page.get_by_label("Device address").fill(NOWHERE)
    page.get_by_label("Two-sided printing").select_option(label="Two-sided, long edge")
    page.get_by_role("button", name="Save", exact=True).click()
    page.wait_for_url("**/change/")
    wait_for(lambda: page.reload() and page.inner_text("#build-state").strip() == "Ready")

    page.goto("/")
    page.get_by_role("searchbox").fill("front")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Front desk").click()
    page.get_by_role("button", name="Copy").first.click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    page.get_by_text("Driver downloads").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="64-bit (x64)").click()
    opened = packages.Opened(Path(download.value.path()).read_bytes())
    assert (opened.files, opened.settings.devmode.describe()["Duplex"]) == (
        files,
        "Two-sided, long edge",
    )
    assert opened.dat.port_url == page.locator(".copyable code").first.inner_text()


@pytest.fixture(scope="module")
def fleet(new_site):
    with new_site() as site, IppDevice() as device, RawDevice("lose") as losing:
        site.import_driver(decorations=["NTamd64", "NTx86", "NTarm64"], version="4.2.0.0")
        places = {
            "Ground floor": ["Reception", "Post room", "Copy corner"],
            "Second floor, east": ["Design colour", "Büro 2.14", "Finance"],
            "Warehouse": ["Shipping labels", "Goods in"],
        }
        special = {
            "Finance": {"paused": "yes", "comment": "New drum on its way"},
            "Goods in": {"device_uri": f"ipp://127.0.0.1:{free_port()}/ipp/print"},
            "Shipping labels": {"device_uri": losing.uri},
            "Reception": {"comment": "Behind the desk", "unc_path": r"\\print\reception"},
        }
        usual = {"device_uri": device.uri, "paper": "A4", "duplex": "long-edge"}
        site.add_printers(
            *(
                {"name": n, "location": p} | usual | special.get(n, {})
                for p in places
                for n in places[p]
            )
        )
        site.import_driver(version="4.3.0.0")
        site.run("assign", "Reception", "--everyone", "--default")
        site.start().log_in()
        wait_for(lambda: site.ask("DeviceStatus.objects.count()") >= 7)
        site.location("Shipping%20labels")
        for name, user in (("Reception", "ann"), ("Goods in", "EXAMPLE\\a.long.user.name")) * 2:
            url = f"{site.url}/printers/{name}"
            call(site.http, url, Operation.PRINT_JOB, bytes(90_000), requesting_user_name=user)
        wait_for(lambda: site.run("list_jobs").stdout.count("Printed") == 2)
        call(site.http, f"{site.url}/printers/Shipping labels", Operation.PRINT_JOB, b"A page")
        wait_for(lambda: "May not have printed" in site.run("list_jobs").stdout)
        site.select("Recepiton")
        site.select("Reception", 100794885)
        yield site


def test_every_page_fits_its_screen_and_is_accessible(fleet, open_page):
    page, faults = open_page(fleet), []

    def look(name):
        faults.extend(faults_of(page, name))
        assert page.locator("h1").count() == 1, name

    page.goto("/admin/login/")
    look("admin-login")
    log_in(page)
    for name, path in {
        "portal": "/printers/",
        "printer": "/printers/reception/",
        "label": "/printers/reception/label/",
        "my-jobs": "/jobs/",
        "admin": "/admin/",
        "admin-jobs": "/admin/printers/job/",
        "admin-printer-with-jobs": "/admin/printers/printer/8/change/",
        "admin-printers": "/admin/printers/printer/",
        "admin-printer": "/admin/printers/printer/1/change/",
        "admin-requests": "/admin/printers/selection/",
        "admin-drivers": "/admin/drivers/driver/",
        "admin-driver": "/admin/drivers/driver/1/change/",
        "admin-packages": "/admin/drivers/driverpackage/",
        "admin-package": "/admin/drivers/driverpackage/2/change/",
        "admin-usage": "/admin/printers/usage/",
        "admin-recipients": "/admin/printers/alertrecipient/",
        "admin-recipient": "/admin/printers/alertrecipient/add/",
        "admin-api": "/admin/api-tokens/",
        "admin-import-reports": "/admin/printers/importreport/",
        "admin-import-report": "/admin/printers/importreport/1/",
        "admin-probe": "/admin/printers/printer/probe/",
        "admin-assignments": "/admin/printers/assignment/",
        "admin-plan": "/admin/printers/assignment/plan/?computer=PC-1",
        "admin-agent": "/admin/printers/assignment/agent/",
        "admin-computers": "/admin/printers/computer/",
        "admin-tokens": "/admin/knox/authtoken/",
        "admin-trial": "/admin/printers/printer/trial/2/",
        "admin-upload": "/admin/drivers/driverpackage/add/",
        "admin-support-file": "/admin/drivers/supportfile/add/",
        "admin-add-printer": "/admin/printers/printer/add/",
        "admin-user": "/admin/auth/user/1/change/",
    }.items():
        assert page.goto(path).ok
        page.locator("details").evaluate_all("all => all.forEach(e => e.open = true)")
        look(name)
    for name, path, data in (
        (
            "admin-csv",
            "printer/import",
            b"name,location,Model,Port\nFinance,Third floor,,\nNew,Hall,Other,USB001",
        ),
        ("admin-server", "printer/server", server_export([queue(1), queue(2, "Other")], {})),
        ("admin-profile", "settingsprofile/add", printui_export(DevMode.plain().encode())),
    ):
        page.goto(f"/admin/printers/{path}/")
        look(name)
        choose_file(page, "file", data)
        page.get_by_role("button", name="Preview").click()
        expect(page.locator("h1")).to_contain_text("Preview")
        look(f"{name}-preview")
    page.goto("/admin/printers/printer/")
    page.check("#action-toggle")
    page.select_option("[name=action]", "change_driver")
    page.get_by_role("button", name="Go").click()
    expect(page.locator("#content")).to_contain_text("8 printers")
    look("admin-change-driver")
    page.goto("/admin/printers/job/?progress=unfinished")
    page.get_by_role("button", name="Move job").first.click()
    look("admin-move")
    page.get_by_label("Move to").select_option(label="Copy corner (Ground floor, Ready)")
    page.get_by_role("button", name="Move", exact=True).click()
    expect(page.locator(".messagelist")).to_contain_text("is moved to Copy corner")
    assert page.url.endswith("?progress=unfinished")
    look("admin-moved")
    assert not faults, "\n".join(faults)


def test_qr_codes_decode_from_a_screenshot(fleet, open_page):
    def decoded():
        """Return the codes' texts, which must be the same in light and in dark."""
        found = []
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            picture = Image.open(io.BytesIO(page.screenshot(full_page=True)))
            found.append({code.text for code in zxingcpp.read_barcodes(picture)})
        assert found[0] == found[1]
        return found[0]

    page = open_page(fleet, device_scale_factor=2)
    page.goto("/printers/Büro 2.14/")
    (lasting,) = decoded()
    assert lasting.startswith(f"{fleet.url}/printers/.")
    assert "<h1>Büro 2.14" in fleet.http.get(lasting).text
    log_in(page)
    page.goto("/admin/printers/printer/")
    page.check("#action-toggle")
    page.select_option("[name=action]", "labels")
    page.get_by_role("button", name="Go").click()
    page.wait_for_selector(".labels")
    assert axe_violations(page) == []
    page.emulate_media(media="print")
    assert [fleet.http.get(url).status_code for url in decoded()] == [200] * 8


def test_a_printed_label_shows_its_whole_address(rf, settings, open_page):
    host = ".".join(["w" * 49] * 5)  # Almost the longest that DNS allows.
    settings.BASE_URLS, settings.ALLOWED_HOSTS = [f"https://{host}:8632"], ["*"]
    printers = [Printer(name="W" * size, location="W" * size) for size in (5, 36, 200)]
    sheet = label_sheet(rf.get("/"), printers).text
    page = open_page(SimpleNamespace(url="about:blank"))
    page.set_content(re.sub("<(link|script|img).*>", "", sheet))
    page.add_style_tag(path=finders.find("printers/portal.css"))
    page.emulate_media(media="print")
    for label in page.locator(".labels li").all():
        address = label.get_by_text(settings.BASE_URLS[0], exact=True)
        inner, outer = address.bounding_box(), label.bounding_box()
        assert inner["x"] + inner["width"] <= outer["x"] + outer["width"]
        assert outer["y"] <= inner["y"] <= outer["y"] + outer["height"] - inner["height"]
        assert address.evaluate("text => text.scrollWidth <= text.clientWidth")


def test_the_portal_and_uploads_work_without_javascript(fleet, open_page):
    page = open_page(fleet, java_script_enabled=False)
    page.goto("/printers/")
    page.get_by_label("State").select_option(label="Paused")
    page.get_by_role("button", name="Search").click()
    page.get_by_role("link", name="Finance").click()
    page.get_by_text("Linux", exact=True).click()
    expect(page.locator("details[open] code").last).to_contain_text("lpadmin -p finance")
    expect(page.get_by_role("button", name="Copy")).to_have_count(0)
    log_in(page)
    page.goto("/admin/drivers/driverpackage/add/")
    choose_file(page, "again.zip", packages.zipped(packages.driver_files(version="4.3.0.0")))
    page.get_by_role("button", name="Upload").click()
    expect(page.locator(".messagelist")).to_contain_text("already uploaded")


def test_an_upload_after_a_logout_says_so(fleet, open_page):
    log_in(page := open_page(fleet))
    page.goto("/admin/drivers/driverpackage/add/")
    page.context.clear_cookies(name="sessionid")
    choose_file(page, "late.zip", packages.zipped(packages.driver_files()))
    page.get_by_role("button", name="Upload").click()
    expect(page.get_by_role("status")).to_contain_text("no longer logged in")


def test_the_apis_page_works_with_nothing_from_the_internet(fleet, open_page):
    page = open_page(fleet)
    page.goto("/api/v1/")
    page.get_by_text("/api/v1/printers/").first.click()
    expect(page.get_by_role("button", name="Try it out")).to_be_visible()
    # Swagger UI writes this markup itself, and has no setting for it.
    swaggers_own = ["heading-order", "region", "select-name", "scrollable-region-focusable"]
    faults = axe_violations(page, skipped=swaggers_own)
    assert not faults, "\n".join(faults)
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/api.png")


def test_a_test_of_the_connection_uses_the_typed_address_and_keeps_it(fleet, open_page, ipp_device):
    log_in(page := open_page(fleet))
    page.goto("/admin/printers/printer/8/change/")
    page.fill("#id_device_uri", ipp_device.uri)
    page.click("text=Test connection")
    page.wait_for_selector("#test-result.good:has-text('not saved yet')")
    page.click("text=Print a test page")
    page.wait_for_selector("text=Save your changes first")
    assert faults_of(page, "admin-test-connection") == []
    assert page.input_value("#id_device_uri") == ipp_device.uri
