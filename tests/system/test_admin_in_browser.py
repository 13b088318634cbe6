"""The admin's lists fit their screens, and changing states update without a reload."""

import pytest
from playwright.sync_api import expect

from tests.support.admin_lists import LISTS
from tests.support.browser import chromium, log_in

pytestmark = [pytest.mark.xdist_group("browser"), pytest.mark.slow]

NAME = "AMS_HQ_FL03_FINANCE_KM_C360i_COLOUR_SECURE"
MODEL = "KONICA MINOLTA bizhub C360iSeries Universal PCL6"
ROWS = r"""
from django.utils import timezone
printer, now, address = Printer.objects.get(), timezone.now(), "2001:db8:85a3:1234:5678:8a2e:370:7"
reason = "Windows refused the driver, because the signature of its package is not trusted."
printer.registry_values.create(name="EnableBidirectionalCommunicationTimeout", key="Konica" * 8)
SettingsProfile.objects.create(name=printer.name, driver=printer.driver)
Assignment.objects.create(printer=printer, kind="group", target="CORP\\GG_" + printer.name)
Computer.objects.create(
    name="AMS-FIN-LT-0042", address=address, seen_at=now, has_errors=True, errors=[reason]
)
Selection.objects.create(time=now, printer=printer, address=address, reason=reason)
DeviceStatus.objects.create(printer=printer, state="ready", checked_at=now)
Job.objects.create(printer=printer, stage="incoming", user="CORP\\" + "alexandra" * 4)
AlertRecipient.objects.create(name=printer.name, location="Nowhere " * 5, wants_digest=False)
"""
OVERFLOW = """() => [document.documentElement, document.querySelector(".results")]
    .map((each) => each.scrollWidth - each.clientWidth)"""
SET_HIDDEN = """(value) => {
    Object.defineProperty(document, "hidden", { value, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
}"""


@pytest.fixture(scope="module")
def fleet(new_site):
    with new_site() as site:
        site.import_driver(model=MODEL)
        location = "Amsterdam headquarters, Building C, floor 3, room 3.214"
        site.add_printers({"name": NAME, "driver": MODEL, "location": location})
        site.python(ROWS)
        site.start("--workers", 0).log_in()  # Without a worker, the driver download waits.
        yield site


@pytest.fixture
def page(fleet):
    with chromium() as browser:
        page = browser.new_context(base_url=fleet.url).new_page()
        log_in(page)
        page.wait_for_url("**/admin/")
        yield page


def test_lists_with_long_names_need_no_sideways_scrolling(page):
    for name in LISTS:
        page.goto(f"/admin/printers/{name}/")
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(OVERFLOW) == [0, 0], (name, width)
            expect(page.locator("#nav-sidebar")).to_be_visible(visible=width == 1280)


def test_changing_states_update_and_keep_what_was_entered(fleet, page):
    printers, jobs, form = page, page.context.new_page(), page.context.new_page()
    printers.goto("/admin/printers/printer/?build_state__exact=queued")
    jobs.goto("/admin/printers/job/?progress=unfinished")
    form.goto("/admin/printers/printer/1/change/")
    for each in (printers, jobs):
        each.check(".action-select")
        each.fill("#searchbar", "half a wor")
    form.fill("#id_comment", "half a wor")
    printers.evaluate(SET_HIDDEN, True)

    fleet.run("build_webpnp")
    fleet.run("cancel_job", 1)
    expect(form.locator("#build-state")).to_have_text("Ready", timeout=15_000)
    for each in (jobs, form):
        expect(each.locator(".verdict.canceled")).to_be_visible(timeout=15_000)
    expect(printers.locator(".field-state")).to_contain_text("Driver: Waiting")
    session = page.context.cookies()
    page.context.clear_cookies()
    printers.evaluate(SET_HIDDEN, False)
    expect(printers.locator(".field-state")).to_contain_text("Log in again")
    page.context.add_cookies(session)
    printers.evaluate(SET_HIDDEN, False)
    expect(printers.locator(".field-state")).to_contain_text("Driver: Windows refuses it")

    for each in (printers, jobs):
        assert each.is_checked(".action-select")
        assert each.input_value("#searchbar") == "half a wor"
    assert form.input_value("#id_comment") == "half a wor"
    for each in (printers, jobs, form):
        expect(each.locator("[data-refresh]")).to_have_count(0)
