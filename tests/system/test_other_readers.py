"""Programs that we did not write read our cabinets and follow our redirect."""

import random
import subprocess
from pathlib import Path

import pytest

from tests.support import packages
from tests.support.environment import isolated_environment, program
from tests.support.site import WINDOWS_11

FILES = {
    "random.bin": random.Random(1).randbytes(6_000_000),
    "sub/Text.txt": b"the same line again\r\n" * 40_000,
    "sub/deep/block.bin": bytes(32768),
    "empty.txt": b"",
}
pytestmark = [pytest.mark.xdist_group("wine"), pytest.mark.slow]


@pytest.fixture(scope="module")
def wine(tmp_path_factory):
    executable, prefix = program("wine"), tmp_path_factory.mktemp("wine")
    # Without the last, Wine would offer to download Mono and Gecko.
    settings = {
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml=",
    }
    env = isolated_environment() | settings
    yield lambda *command, cwd: subprocess.run([executable, *command], env=env, cwd=cwd, check=True)
    subprocess.run([program("wineserver"), "--kill"], env=env)


def serve(site, tmp_path):
    files = packages.driver_files() | FILES
    site.run("import_driver", packages.write_folder(tmp_path / "in", files), "--ship-whole-folder")
    site.add_printers("one")
    site.start()
    return files


@pytest.fixture(scope="module")
def built(new_site, tmp_path_factory):
    with new_site() as site:
        files = serve(site, tmp_path_factory.mktemp("driver"))
        plain = site.fetch("one")
        site.python("Driver.objects.update(install_form='package')")
        site.run("build_webpnp")
        site.stop()
        return files, {"driver": plain, "package": site.start().fetch("one")}


@pytest.mark.parametrize("form", ["driver", "package"])
@pytest.mark.parametrize("reader", ["cabextract", "7z", "bsdtar", "extrac32"])
def test_every_reader_extracts_the_same_bytes(built, tmp_path, request, reader, form):
    def extract(data, name):
        (tmp_path / f"{name}.cab").write_bytes(data)
        (out := tmp_path / name).mkdir()
        if reader == "extrac32":
            request.getfixturevalue("wine")(
                reader, "/Y", "/E", "/L", name, f"{name}.cab", cwd=tmp_path
            )
        else:
            flags = {"cabextract": ["-q"], "7z": ["x", "-bso0"], "bsdtar": ["-xf"]}[reader]
            executable = program(reader, *["7zz"] * (reader == "7z"))
            subprocess.run([executable, *flags, f"../{name}.cab"], cwd=out, check=True)
        return packages.read_folder(out)

    files, forms = built
    found = extract(forms[form], "outer")
    opened = packages.Opened(forms[form])
    assert found.pop("cab_ipp.dat") == opened.dat.encode()
    assert found.pop("cab_ipp.bin") == opened.settings.encode()
    if form == "package":
        assert found["acme.inf"] == files["acme.inf"]
        found = extract(found[opened.dat.packages[0]], "inner")
    assert found == files


@pytest.mark.parametrize("form", ["driver", "package"])
def test_both_forms_pass_the_independent_check(built, tmp_path, form):
    found = packages.independent_check(built[1][form], tmp_path)
    assert ("Q" in found["dat"]) == (form == "package")


def test_wininet_follows_the_redirect_and_downloads(any_site, wine, tmp_path):
    source = Path(__file__).with_name("wininet_client.c")
    compiler = program("x86_64-w64-mingw32-gcc")
    subprocess.run([compiler, source, "-o", tmp_path / "client.exe", "-lwininet"], check=True)
    serve(any_site, tmp_path)
    expected = any_site.fetch("one")
    url = f"{any_site.url}/printers/one/.printer?createexe&{WINDOWS_11}"
    wine("client.exe", url, "got.webpnp", cwd=tmp_path)
    assert (tmp_path / "got.webpnp").read_bytes() == expected
