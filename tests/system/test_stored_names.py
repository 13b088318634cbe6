"""A driver that a release stored keeps its names, although chardet reads it otherwise."""

import shutil

import pytest

from tests.support import packages, released
from tests.support.site import NOWHERE, Site

NAMES = """[
    [(inf["path"], inf["architectures"]["amd64"]["files"]) for inf in package.findings["infs"]]
    + list(package.versions.values_list("model_name", "inf_path", "windows"))
    for package in DriverPackage.objects.all()
]"""
RECHECK = """
from drivers import rechecks
PackageFindings.objects.update(checked_with="")
DriverVersion.objects.update(device_ids="")
rechecks.renew()
assert not PackageFindings.objects.exclude(recheck_at=None)
assert DriverVersion.objects.get().device_ids
DriverBuild.objects.all().delete()
"""


@pytest.mark.slow
@pytest.mark.parametrize("commit", released.COMMITS)
def test_a_misread_driver_is_rechecked_and_rebuilt_with_the_same_bytes(tmp_path, commit):
    site = Site(tmp_path, "")
    current = site.wprn
    site.use_release(released.check_out(tmp_path / "tree", commit))
    # No stored finding names the last file, which goes only with the whole folder.
    content = packages.czech_driver() | {"Ovladač/Přečtěte.txt": b"Read me"}
    (tmp_path / "a.zip").write_bytes(packages.with_raw_names(content, "cp852"))
    site.run("migrate")
    site.run("import_driver", "a.zip")
    site.python(
        "DriverPackage.objects.update(ship_whole_folder=True, serve_despite_missing_files=True)"
    )
    (model,) = site.ask("[each.name for each in Driver.objects.all()]")
    assert model == "Èernobílá tiskárna"
    site.python(
        "from django.utils import timezone as t; DriverVersion.objects.update(published_at=t.now())"
    )
    site.run("add_printer", "one", "--driver", model, "--device-uri", NOWHERE)
    site.run("build_webpnp")

    def builds():
        return {path.name: path.read_bytes() for path in site.data.glob("files/builds/*")}

    names, built = site.ask(NAMES), builds()
    assert built

    site.wprn = current
    site.run("migrate")
    site.python(RECHECK)
    shutil.rmtree(site.data / "files/builds")
    site.run("build_webpnp")
    assert (site.ask(NAMES), builds()) == (names, built)
    assert "Černobílá tiskárna" in site.run("inspect_driver", "a.zip").stdout
