"""Each visitor gets steps that work on their own system."""

import shlex

import pytest
from django.contrib.staticfiles import finders
from playwright.sync_api import expect

from printers.models import WebPnp
from printers.portal.scripts import cups_command, cups_options
from tests.support.browser import chromium

LINUX = "Mozilla/5.0 (X11; Linux x86_64)"
WINDOWS = "Mozilla/5.0 (Windows NT 10.0; Win64; x64)"


def test_no_two_printers_get_one_cups_queue(driver, add_printer):
    names = ["Принтер 1", "Склад 1", "1", "Büro", "Buro", "a b", "a-b", "a_b", "a.b", "ab", "-x"]
    commands = (cups_command(add_printer(driver, n), "http://testserver", None) for n in names)
    queues = [shlex.split(each)[2] for each in commands]
    assert len(set(queues)) == len(names)
    assert all(each.isascii() and each[0].isalpha() and " " not in each for each in queues)


@pytest.mark.parametrize("can_duplex", ["yes", "no"])
def test_lpadmin_sets_the_defaults_that_the_device_can_follow(driver, add_printer, can_duplex):
    printer = add_printer(driver, duplex="short-edge", color="mono", can_duplex=can_duplex)
    words = cups_options(printer)
    assert ("sides=two-sided-short-edge" in words) == (can_duplex == "yes")
    assert "print-color-mode-default=monochrome" in words


def test_arm_pcs_get_steps_of_their_own_unless_the_driver_suits_them(printer, served, client):
    served(printer)
    assert "follow <b>Windows on ARM" in client.get(printer.get_absolute_url()).text
    WebPnp.objects.filter(architecture="amd64").update(architecture="arm64")
    assert "Windows on ARM" not in client.get(printer.get_absolute_url()).text


@pytest.mark.slow
def test_the_browser_corrects_what_its_user_agent_claims(printer, served, client):
    served(printer)
    cases = [
        (LINUX, True, "x86", "Android"),
        (LINUX, False, "x86", "Linux"),
        (WINDOWS, False, "arm", "Windows on ARM"),
        (WINDOWS, True, "x86", "Windows"),
    ]
    pages = {
        agent: client.get(printer.get_absolute_url(), headers={"User-Agent": agent}).text
        for agent in (LINUX, WINDOWS)
    }

    def answer(route):
        _, is_static, name = route.request.url.partition("/static/")
        if is_static:
            route.fulfill(path=finders.find(name))
        else:
            route.fulfill(body=pages[route.request.headers["user-agent"]], content_type="text/html")

    with chromium() as browser:
        for agent, has_touch, architecture, first in cases:
            page = browser.new_page(has_touch=has_touch)
            facts = dict.fromkeys(["platform", "platformVersion", "model"], "")
            facts |= {"architecture": architecture, "mobile": False}
            page.context.new_cdp_session(page).send(
                "Emulation.setUserAgentOverride", {"userAgent": agent, "userAgentMetadata": facts}
            )
            page.route("**/*", answer)
            page.goto("https://localhost/")
            expect(page.locator(".way[open] > summary")).to_have_text([first])
