"""The API through a real server."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support import packages
from tests.support.environment import ROOT, program
from tests.support.site import peak_memory

MB = 1_000_000
pytestmark = [pytest.mark.slow, pytest.mark.postgresql]


def token_of(site):
    site.python("User.objects.create_superuser('robot')")
    return site.run("create_token", "robot").stdout.removesuffix("\n")


@pytest.mark.parametrize("server", ["serve", "gunicorn"])
def test_the_example_in_the_docs_works_and_its_upload_streams(site, server):
    program("curl")
    with zipfile.ZipFile(site.folder / "vendor-download.zip", "w") as archive:
        for name, data in (packages.driver_files() | {"setup.bin": bytes(150 * MB)}).items():
            archive.writestr(name, data)
    example = re.search(r"```sh\n(curl.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[1]
    example = example.replace("https://print.example.org", site.url).replace(
        "10.0.0.7", "127.0.0.1:9"
    )
    token = token_of(site)
    site.start_under(server).http.get("/api/v1/printers/")
    before = site.child("http server").memory_info().rss if server == "serve" else 0
    subprocess.run(
        ["sh", "-ec", example], cwd=site.folder, env=site.env | {"TOKEN": token}, check=True
    )
    assert site.ask("Printer.objects.values_list('name', 'driver__name')") == [
        ["Reception", packages.MODEL]
    ]
    assert not before or peak_memory(site.child("http server")) - before < 60 * MB
    stranger = site.http.post(
        "/api/v1/packages/", content=bytes(2 * MB), headers={"Authorization": "Bearer a"}
    )
    assert stranger.status_code == 403


def test_schemathesis_finds_no_fault(site):
    site.import_driver()
    site.add_printers("one")
    site.run("assign", "one", "--everyone")
    # With no upkeep beside it, the device addresses that it makes up are never contacted.
    token = token_of(site)
    site.start_under("gunicorn")
    checks = "not_a_server_error,content_type_conformance,response_schema_conformance,ignored_auth"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{site.url}/api/v1/schema/"]
    command += ["--header", f"Authorization: Bearer {token}", "--checks", checks, "--seed", "1"]
    command += ["--phases", "fuzzing", "--max-examples", "8"]
    command += ["--generation-database", "none", "--suppress-health-check", "all"]
    done = subprocess.run(command, cwd=site.folder, env=site.env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    assert "Traceback" not in site.log
