"""Whose address a request has, and what follows if that is not known."""

import os
import time

import pytest
from django.core.management import call_command

from printers.models import Assignment, Computer, Selection
from printers.serving import agent, proxies
from printers.serving.http import address_of
from tests.support.site import WINDOWS_11

LISTED, SECOND, UNLISTED, PC = "10.9.0.1", "10.9.1.7", "10.9.0.10", "10.1.0.5"
FOR = "X-Forwarded-For"


@pytest.fixture(autouse=True)
def _listed(settings, files):
    settings.TRUSTED_PROXIES = [LISTED, "10.9.1.0/24"]
    proxies._note.cache_clear()


@pytest.fixture
def identified(rf):
    def identified(peer, headers):
        request = rf.get("/", REMOTE_ADDR=peer, headers=headers)
        proxies.identify_client(request)
        return request

    return identified


@pytest.mark.parametrize(
    ("peer", "headers", "address", "nearest"),
    [
        (PC, {}, PC, PC),
        (LISTED, {}, LISTED, LISTED),
        (LISTED, {FOR: PC}, PC, PC),
        (f"::ffff:{LISTED}", {FOR: f"::ffff:{PC}"}, PC, PC),
        (LISTED, {FOR: f"{PC}:55, {SECOND}"}, PC, PC),
        (LISTED, {FOR: SECOND}, SECOND, SECOND),
        (LISTED, {FOR: PC, "X-Real-IP": PC, "Via": "1.1 Caddy"}, PC, PC),
        (LISTED, {FOR: f"{PC}, {SECOND}", "X-Real-IP": SECOND}, PC, PC),
        (LISTED, {FOR: "[fd00::1]:5", "Forwarded": 'by=_a;For="[FD00::1]:5"'}, *["fd00::1"] * 2),
        # A proxy that is not listed, or a client that poses as one.
        *(
            (UNLISTED, {name: value}, "", UNLISTED)
            for name, value in [
                *((FOR, each) for each in (PC, UNLISTED, f"{UNLISTED}0", LISTED, "")),
                ("Forwarded", f"for={PC}"),
                ("X-Real-IP", PC),
                ("X-Forwarded-Proto", "https"),
                ("X-Forwarded-Host", "print.example"),
                ("Via", "1.1 squid"),
            ]
        ),
        # The same, before a listed proxy.
        (LISTED, {FOR: f"{PC}, {UNLISTED}"}, "", UNLISTED),
        (LISTED, {FOR: f"{SECOND}, {UNLISTED}, {SECOND}"}, "", UNLISTED),
        (LISTED, {FOR: UNLISTED, "X-Real-IP": PC}, "", UNLISTED),
        (LISTED, {FOR: UNLISTED, "Forwarded": f"for=_hidden, for={UNLISTED}"}, "", UNLISTED),
        # A listed proxy that names nobody.
        (LISTED, {FOR: "unknown"}, "", LISTED),
        (LISTED, {FOR: f"{PC}, ../x"}, "", LISTED),
        (LISTED, {"X-Real-IP": PC}, "", LISTED),
        (LISTED, {"X-Forwarded-Proto": "https"}, "", LISTED),
    ],
)
def test_an_address_is_known_only_if_listed_proxies_account_for_it(
    identified, peer, headers, address, nearest
):
    request = identified(peer, headers)
    assert (address_of(request), proxies.nearest_address(request)) == (address, nearest)
    assert (nearest in proxies.proxy_warning()) == (not address)


@pytest.mark.parametrize(("peer", "scheme"), [(LISTED, "https"), (UNLISTED, "http")])
def test_only_a_listed_proxy_names_the_scheme(identified, peer, scheme):
    assert identified(peer, {FOR: PC, "X-Forwarded-Proto": "https"}).scheme == scheme


def test_tls_from_a_listed_proxy_that_names_no_scheme_counts(rf):
    request = rf.get("/", secure=True, REMOTE_ADDR=LISTED, headers={FOR: PC})
    proxies.identify_client(request)
    assert request.scheme == "https"


def test_the_warning_is_short_and_ends_with_its_cause(identified, settings, tmp_path):
    identified(UNLISTED, {FOR: PC})
    assert "WPRN_TRUSTED_PROXIES" in proxies.proxy_warning()
    settings.TRUSTED_PROXIES = [UNLISTED]
    assert proxies.proxy_warning() == ""
    identified(UNLISTED, {"X-Real-IP": PC})
    assert FOR in proxies.proxy_warning()
    for number in range(50):
        identified(f"192.0.2.{number}", {FOR: PC})
    files = list(tmp_path.glob("proxies/*"))
    assert len(files) == 10
    for path in files:
        os.utime(path, (time.time() - 25 * 3600,) * 2)
    assert proxies.proxy_warning() == ""


def test_the_first_page_names_the_proxy_and_the_cure(admin_client, client):
    assert "WPRN_TRUSTED_PROXIES" not in admin_client.get("/admin/").text
    client.get("/printers/", REMOTE_ADDR=UNLISTED, headers={FOR: PC})
    page = admin_client.get("/admin/").text
    assert (f"proxy at {UNLISTED}." in page, "WPRN_TRUSTED_PROXIES" in page) == (True, True)


def test_allowed_networks_do_not_admit_an_unlisted_proxy(driver, add_printer, client):
    add_printer(driver, "Lab", allowed_networks="10.0.0.0/8")
    call_command("build_webpnp")
    for headers, is_in in (({}, True), ({FOR: "192.0.2.1"}, False)):
        place = {"REMOTE_ADDR": UNLISTED, "headers": headers}
        asked = client.get(f"/printers/Lab?createexe&{WINDOWS_11}", **place)
        assert (asked.status_code == 302) == is_in
        assert ("Lab" in client.get("/printers/", **place).text) == is_in
        assert (client.get("/printers/Lab/install.ps1", **place).status_code == 200) == is_in
    assert set(Selection.objects.values_list("address", flat=True)) == {UNLISTED, ""}


@pytest.mark.parametrize("through", [None, LISTED])
def test_no_header_escapes_a_lock_out_or_locks_others_out(client, admin_user, through):
    def log_in(address, password, forged=None):
        chain = ", ".join(filter(None, [forged, through and address]))
        place = {"REMOTE_ADDR": through or address, "headers": {FOR: chain} if chain else {}}
        fields = {"username": admin_user.username, "password": password}
        return client.post("/admin/login/", fields, **place).status_code

    for number in range(5):
        log_in(PC, "wrong", f"192.0.2.{number}" if number % 2 else None)
    assert log_in(PC, "password") == log_in(PC, "password", "192.0.2.99") == 429
    assert log_in(UNLISTED, "password", PC) == 302


def test_a_pc_without_an_address_neither_gains_nor_loses_a_networks_printers(
    driver, add_printer, check_in, client
):
    plain, restricted, by_network, lacked, ended = (
        add_printer(driver, "Plain"),
        add_printer(driver, "Secret", allowed_networks="10.0.0.0/8"),
        add_printer(driver, "By network"),
        add_printer(driver, "Lacked"),
        add_printer(driver, "Ended"),
    )
    for printer in (plain, restricted):
        Assignment.objects.create(printer=printer, kind="everyone")
    for printer in (by_network, lacked):
        Assignment.objects.create(printer=printer, kind="network", target="10.0.0.0/8")
    Assignment.objects.create(printer=ended, kind="computer", target="other")
    call_command("build_webpnp")
    has = [{"Id": str(each.uuid), "IsDone": True} for each in (restricted, by_network, ended)]
    said_so = check_in(address=UNLISTED, Printers=has, IsByProxy=True)
    client.defaults["HTTP_X_FORWARDED_FOR"] = PC
    for answer in (said_so, check_in(address=UNLISTED, Printers=has)):
        assert {each["Id"]: "Problem" in each for each in answer.json()["Printers"]} == {
            str(plain.uuid): False,
            str(restricted.uuid): True,
            str(by_network.uuid): True,
        }
        assert "Secret" not in answer.text
    computer = Computer.objects.get()
    assert (computer.address, computer.has_errors) == ("", True)
    assert "WPRN_TRUSTED_PROXIES" in computer.errors[0]


def test_a_header_gives_a_pc_no_more_check_ins(check_in, client, monkeypatch):
    monkeypatch.setattr(agent.Allowance, "CHECK_INS", 1)
    assert check_in().status_code == 200
    client.defaults["HTTP_X_FORWARDED_FOR"] = PC
    assert check_in().status_code == 429
