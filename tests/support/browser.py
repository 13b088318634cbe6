"""Chromium for the tests, and axe-core, which checks a page's accessibility."""

from contextlib import contextmanager
from functools import cache

from playwright.sync_api import sync_playwright

from tests.support.environment import ROOT, lacking, program

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
AXE = ROOT / ".tools/axe/node_modules/axe-core/axe.min.js"
# The rules whose result depends on the colours or on the width of the screen.
VISUAL_RULES = ["color-contrast", "link-in-text-block", "scrollable-region-focusable"]
_RUN_AXE = """async ([only, skipped]) => {
  // A colour that is still changing would be measured halfway.
  document.getAnimations().forEach((animation) => animation.cancel());
  const { violations } = await axe.run({
    runOnly: only ?? undefined,
    rules: Object.fromEntries(skipped.map((rule) => [rule, { enabled: false }])),
    resultTypes: ["violations"],
    preload: false,
  });
  return violations.flatMap(({ id, nodes }) =>
    nodes.slice(0, 3).map((node) => `${id}: ${node.html.slice(0, 200)} ${node.failureSummary}`));
}"""


@contextmanager
def chromium():
    """Start a browser. Tests cannot share one: Playwright's event loop would stay in the thread."""
    executable = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=OFFLINE)
        yield browser
        browser.close()


def log_in(page, user="staff", password="long enough"):
    page.goto("/admin/")
    page.get_by_label("Username").fill(user)
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Log in").click()


@cache
def _axe_source():
    return AXE.read_text() if AXE.exists() else lacking("axe-core")


def axe_violations(page, only=None, skipped=()):
    """Return what axe finds on the page, by all of its default rules or `only` by these."""
    if not page.evaluate("'axe' in window"):
        page.evaluate(_axe_source())  # A script tag would be refused by the security policy.
    return page.evaluate(_RUN_AXE, [only, list(skipped)])
