"""What the user docs of each release show still exists. The docs are taken from git."""

import re
from functools import cache

import pytest
from django.core.management import get_commands, load_command_class
from django.urls import Resolver404, resolve
from drf_spectacular.generators import SchemaGenerator

from printers.importing.headings import meaning_of
from tests.support import released
from wprn_site.environment import known_names
from wprn_site.server.monitoring import FleetCollector

_FOR_DEVELOPERS = ("development.md", "performance.md")
_EXAMPLES = {"NAME": "a", "HASH": "0" * 64, ".ID": "." + "0" * 32, "ID": "1"}


@pytest.fixture(scope="module", params=released.COMMITS, ids=lambda commit: commit[:7])
def docs(request, tmp_path_factory):
    tree = released.check_out(tmp_path_factory.mktemp("docs"), request.param, "docs", "README.md")
    pages = (page for page in tree.rglob("*.md") if page.name not in _FOR_DEVELOPERS)
    return {page.stem: page.read_text() for page in pages}


def spans(text):
    return re.findall(r"`([^`\n]+)`", text)


def rows(text, heading):
    """The rows of every table whose first column has this heading, as lists of cells."""
    tables = re.findall(rf"^\| {heading} \|.*\n\|[-|]+\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [re.split(r"(?<!\\)\|", line)[1:-1] for line in "".join(tables).splitlines()]


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


@cache
def flags_of(name):
    parser = load_command_class(get_commands()[name], name).create_parser("wprn", name)
    return set(parser._option_string_actions)


def exists(path):
    for placeholder, example in _EXAMPLES.items():
        path = path.replace(placeholder, example)
    try:
        return resolve(path) is not None
    except Resolver404:
        return False


def test_commands_and_flags(docs):
    table = rows(docs["commands"], "Command")
    assert len(table) > 10
    for first, description in table:
        names = [span.split()[0] for span in spans(first) if not span.startswith("-")]
        assert flags_in(first + description) <= set().union(*map(flags_of, names)), names
    text = "\n".join(docs.values()).replace("\\\n", " ")
    for name, rest in re.findall(r"(?:^|[`(/]|&& )wprn ([a-z_]+)\b([^`&|#\n]*)", text, re.M):
        assert flags_in(rest) <= flags_of(name), name


def test_settings(docs):
    names = set(re.findall(r"\bWPRN_[A-Z0-9_]*[A-Z]\b", "\n".join(docs.values())))
    assert len(names) > 10
    assert names <= known_names


def test_routes(docs):
    paths = []
    for first, description in rows(docs["commands"], "URL"):
        paths += (span.split()[-1].partition("?")[0] for span in spans(first))
        if "Below it are" in description:
            paths += [paths[-1] + below for below in spans(description)]
    assert len(paths) > 10
    folders = {"/agent/": "/agent/check-in", "/sso/": "/sso/oidc/"}
    assert [path for path in paths if not exists(folders.get(path, path))] == []


def test_columns(docs):
    table = rows(docs.get("migration", docs["printers"]), "Column")
    columns = {name for first, *_ in table for name in spans(first)}
    assert len(columns) > 10
    assert [name for name in columns if not meaning_of(name, {})] == []


def test_the_api(docs):
    """The first release had no API."""
    schema = SchemaGenerator().get_schema(public=True)
    words = set(re.findall(r"\w+", str(schema)))
    for first, holds, further in rows(docs.get("api", ""), "Path"):
        base = f"/api/v1/{spans(first)[0]}"
        below = [span.split()[-1] for span in spans(further) if span.endswith("/")]
        assert [path for path in ["", *below] if not exists(base + path)] == []
        assert {span for span in spans(holds + further) if re.fullmatch("[a-z_]+", span)} <= words
    fields = schema["components"]["schemas"]["Printer"]["properties"].keys()
    writable = schema["components"]["schemas"]["PrinterRequest"]["properties"].keys()
    table = rows(docs.get("migration", docs["printers"]), "Column")
    assert {name for first, *_ in table for name in spans(first)} <= fields | writable


@pytest.mark.one_database
def test_metrics(docs, printer):
    labels = {}
    for family in FleetCollector().collect():
        name = f"{family.name}_total" if family.type == "counter" else family.name
        labels[name] = set(family._labelnames)
    shown = [span for first, *_ in rows(docs["operation"], "Metric") for span in spans(first)]
    assert len(shown) > 4
    for span in shown:
        name, *wanted = re.findall(r"\w+", span)
        assert labels[name] == set(wanted), span
