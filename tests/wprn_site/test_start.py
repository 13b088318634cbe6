"""What a command loads as it starts. Each test needs a process that has loaded nothing yet."""

import subprocess
import sys

COMMAND = """
import sys
from wprn_site import cli
cli.main()
print(*sys.modules, file=sys.stderr)
"""


def modules_after(site, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *arguments], env=site.env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_a_command_loads_no_pages_and_no_migrations(site):
    site.run("migrate")
    loaded = modules_after(site, "list_jobs")
    assert "printers.receivers" in loaded
    slow = {"printers.admin", "drivers.admin", "rest_framework.fields", "wprn_site.urls"}
    assert loaded & {*slow, "printers.migrations.0001_initial"} == set()
    # These modules register the checks of the settings, and the receiver that revokes tokens.
    assert {"wprn_site.server.checks", "wprn_site.access.tokens"} <= loaded


def test_a_command_can_load_a_part_of_the_api_alone(site):
    assert "wprn_site.urls" not in modules_after(site, "list_jobs", "--json")


def test_the_check_of_the_admin_loads_its_pages(site):
    assert "printers.admin" in modules_after(site, "check", "--tag", "admin")
