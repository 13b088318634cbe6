"""Analyses real vendors' INFs, in their real folder layouts but with filler for other files."""

import io
import json
import subprocess
import sys

import pytest
from django.core.management import call_command

from tests.support.environment import SHARED, shared

ENTRIES = sorted(path.name for path in SHARED.glob("corpus/inf/*")) or ["any"]


def inspect(path):
    call_command("inspect_driver", path, "--json", stdout=(out := io.StringIO()))
    return json.loads(out.getvalue())


@pytest.mark.parametrize("name", ENTRIES)
def test_each_entry_gives_its_models_and_at_least_its_files(name, tmp_path):
    entry = shared(f"corpus/inf/{name}")
    subprocess.run([sys.executable, shared("tools/stand_in.py"), entry, tmp_path], check=True)
    (found,) = inspect(tmp_path)["infs"]
    for architecture, expected in json.loads((entry / "expected.json").read_bytes()).items():
        offered = found["architectures"].get(architecture, {"models": [], "files": []})
        assert sorted(offered["models"]) == sorted(expected["models"])
        assert {each.lower() for each in expected["files"]} <= {
            each.lower() for each in offered["files"]
        }


def test_a_real_catalog_matches_and_names_its_signer():
    (found,) = inspect(shared("corpus/packages/ghostpdf"))["infs"]
    assert found["catalog"] == "matches"
    assert "Artifex" in found["signer"]
