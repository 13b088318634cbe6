"""Requests and commands that change the same rows at the same moment, in real processes."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.support import packages
from tests.support.site import NOWHERE

pytestmark = [pytest.mark.slow, pytest.mark.postgresql]


def at_once(*calls):
    with ThreadPoolExecutor() as pool:
        return [each.result() for each in [pool.submit(call) for call in calls]]


def test_no_change_is_lost_and_no_printer_comes_back(site):
    site.import_driver()
    site.add_printers(*(f"p{number}" for number in range(8)))
    site.start("--processes", 2, "--workers", 0).log_in()
    site.http.headers["Authorization"] = (
        f"Bearer {site.run('create_token', 'staff').stdout.strip()}"
    )
    for printer in site.http.get("/api/v1/printers/").json()["results"]:
        url = f"/api/v1/printers/{printer['id']}/"
        changes = {"location": "Hall", "comment": "New", "paper": "A4"}
        at_once(*(partial(site.http.patch, url, json={n: v}) for n, v in changes.items()))
        assert changes.items() <= site.http.get(url).json().items()
        patched, _ = at_once(
            partial(site.http.patch, url, json={"paper": "A3"}), partial(site.http.delete, url)
        )
        assert (patched.status_code in (200, 404), site.http.get(url).status_code) == (True, 404)

    rows = (f"q{number},{packages.MODEL},{NOWHERE}" for number in range(400))
    (site.folder / "list.csv").write_text("\n".join(["name,driver,device_uri", *rows]))
    done = at_once(*[partial(site.run, "import_printers", "list.csv")] * 2)
    assert sorted(each.stdout.splitlines()[-1] for each in done) == [
        "Imported: 0 new, 0 changed, 400 unchanged.",
        "Imported: 400 new, 0 changed, 0 unchanged.",
    ]


def test_the_lock_that_keeps_the_last_password_has_a_transaction(site):
    site.start().log_in()
    fields = {"usable_password": "false", "unset-password": ""}
    assert "the last superuser" in site.post_form("/admin/auth/user/1/password/", **fields).text
