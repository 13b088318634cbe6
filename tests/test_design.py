import ast
import io
import re

from django.core.management import call_command

from tests.support.environment import ROOT
from wprn_site.environment import known_names


def test_no_migration_is_missing(db):
    call_command("makemigrations", "--check", "--dry-run", stdout=(out := io.StringIO()))
    assert "No changes detected" in out.getvalue()


def test_every_setting_is_documented():
    page = (ROOT / "docs/settings.md").read_text()
    assert [name for name in known_names if f"`{name.removesuffix('_FILE')}`" not in page] == []


def test_the_files_that_the_development_page_names_exist():
    page = (ROOT / "docs/development.md").read_text()
    named = re.findall(r"`((?:drivers|printers|tests)/[\w/.]+)`", page)
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_no_test_module_is_imported_by_another():
    """Shared helpers belong in tests/support, and shared fixtures in a conftest.py."""
    imported = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in (ROOT / "tests").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        and re.search(r"\b(test_\w+|conftest)\b", ast.unparse(node))
    ]
    assert imported == []
