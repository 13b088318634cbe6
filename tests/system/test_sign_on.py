"""Single sign-on in Chromium, against an OpenID provider on loopback."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, log_in
from tests.support.environment import free_port, is_listening, wait_for
from wprn_site import environment
from wprn_site.access import sso

USERS = "sorted(User.objects.values_list('username', 'is_staff', 'is_superuser', 'groups__name'))"


@contextmanager
def provider(port):
    command = [Path(sys.executable).with_name("oidc-provider-mock"), "--port", str(port)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: is_listening(port))
            yield
        finally:
            process.kill()


@pytest.mark.slow
def test_groups_follow_the_provider_and_local_accounts_stay_apart(site):
    url = f"http://127.0.0.1:{(port := free_port())}"
    site.env |= {
        "WPRN_OIDC_URL": url,
        "WPRN_OIDC_CLIENT_ID": "wprn",
        "WPRN_OIDC_CLIENT_SECRET": "s",
    }
    site.env["WPRN_OIDC_GROUPS"] = "desk=printer Operators, root=superuser, other=A slip"
    site.python("User.objects.create_superuser('sso.staff', 'a@example.org', 'long enough')")
    local = ["sso.staff", True, True, None]
    site.start()
    with chromium() as browser:

        def begin():
            page = browser.new_page(base_url=site.url)
            # The provider's page would fetch a style sheet from the internet.
            page.route(lambda wanted: "//127.0.0.1:" not in wanted, lambda route: route.abort())
            page.goto("/admin/printers/printer/")
            page.get_by_role("link", name="Log in with your organization").click()
            return page

        def sign_on(*groups):
            claims = {"preferred_username": "staff", "email": "a@example.org", "groups": groups}
            httpx.put(f"{url}/users/7", json=claims | {"email_verified": True}, trust_env=False)
            (page := begin()).get_by_placeholder("sub").fill("7")
            page.get_by_role("button", name="Authorize").click()
            page.wait_for_url(f"{site.url}/admin/**")
            return page

        with provider(port):
            expect(sign_on("other").locator("body")).to_contain_text("You are in no group")
            assert site.ask(USERS) == [local]
            sign_on("root")
            first = sign_on("desk", "other")
            assert first.url == f"{site.url}/admin/printers/printer/"
            assert site.ask(USERS) == [local, ["sso.staff-2", True, False, "Printer operators"]]
            expect(sign_on().locator("body")).to_contain_text("You are in no group")
            first.reload()
            assert "/admin/login/" in first.url
            assert site.ask(USERS) == [local, ["sso.staff-2", False, False, None]]
            (page := begin()).get_by_role("button", name="Deny").click()
            expect(page.locator("body")).to_contain_text("cancelled or failed")
        expect((page := begin()).locator("body")).to_contain_text("does not answer")
        log_in(page, "sso.staff")
        expect(page.locator("#user-tools")).to_contain_text("sso.staff")
    assert "Traceback" not in site.log


@pytest.mark.parametrize(
    ("claim", "claims", "is_in"),
    [
        ("realm_access.roles", {"realm_access": {"roles": ["a@b"]}}, True),
        ("email", {"email": "a@b", "email_verified": True}, True),
        ("email", {"email": "a@b", "email_verified": "false"}, False),
        ("groups", {"groups": "xa@by"}, False),
        ("groups", {"roles": ["a@b"]}, False),
    ],
)
def test_claims(settings, claim, claims, is_in):
    settings.OIDC_GROUPS_CLAIM, settings.OIDC_GROUPS = claim, [("a@b", "ours")]
    assert sso.roles_in(claims) == ({"ours"} if is_in else set())


def test_half_of_the_settings_or_a_provider_without_tls_stops_the_start(site):
    site.env["WPRN_OIDC_URL"] = "https://127.0.0.1:9"
    assert "also needs WPRN_OIDC_CLIENT_ID" in site.run("check", check=False).stderr
    with pytest.raises(ValueError, match="https"):
        environment.issuer("http://login.example.org")


@pytest.mark.parametrize("end", ["", ";"])
def test_a_group_may_be_a_distinguished_name(end):
    assert environment.pairs(f"CN=a,DC=b=superuser{end}") == [("CN=a,DC=b", "superuser")]
