"""The PowerShell scripts that install a single printer without the agent."""

import hashlib
import json
import re
import zipfile

import pytest
import tree_sitter
import tree_sitter_powershell

from printers.portal import scripts

AWKWARD = ["plain", "O'Brien’s ‘x’ ‚y‛ “z”", "$(calc) `n $env:x; #> [1]* @'", "打印机 & <b>"]
PARSER = tree_sitter.Parser(tree_sitter.Language(tree_sitter_powershell.language()))
# Matches a single-quoted PowerShell string. The parser above knows only the ASCII quote.
STRING = "['‘’‚‛]((?:[^'‘’‚‛]|['‘’‚‛]{2})*)['‘’‚‛]"


def commands(script):
    """Parse the script, and return the names of the commands that it runs."""
    root = PARSER.parse(script.decode("utf-8-sig").encode()).root_node
    assert not root.has_error, script.decode()
    nodes = [root]
    for node in nodes:
        nodes += node.children
    return [node.text.decode() for node in nodes if node.type == "command_name"]


def assigned(script, variable):
    """Return the string that the script assigns to the variable."""
    quoted = re.search(rf"^\${variable} = {STRING}\r$", script.decode(), re.MULTILINE)[1]
    return re.sub("['‘’‚‛](['‘’‚‛])", r"\1", quoted)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("name", AWKWARD)
def test_every_script_parses_and_names_stay_text(driver, add_printer, served, name, direct):
    printer = add_printer(driver, name, location=f'"{name}', comment=f"{name}'", direct=direct)
    served(printer)
    with zipfile.ZipFile(scripts.bundle(printer, "http://testserver")) as bundle:
        found = {each: bundle.read(each) for each in bundle.namelist() if each.endswith(".ps1")}
    assert set(found) == {"install.ps1", "detect.ps1", "uninstall.ps1"}
    for script in found.values():
        assert script.startswith(b"\xef\xbb\xbf")
        assert "calc" not in commands(script)
        assert assigned(script, "PrinterName") == name
    (plan,) = map(json.loads, scripts.plans(printer, "http://testserver"))
    assert scripts.powershell_string(json.dumps(plan)) in found["install.ps1"].decode()
    (wanted,) = plan["Printers"]
    assert (wanted["Location"], wanted["Comment"]) == (f'"{name}', f"{name}'")
    assert ("Host" in wanted) == direct


def test_the_script_holds_the_hash_of_the_package_that_the_bundle_holds(printer, served, client):
    url = f"{printer.get_absolute_url()}install.ps1"
    assert client.get(url).status_code == 404
    served(printer)
    script = client.get(url).content
    with zipfile.ZipFile(scripts.bundle(printer, "http://testserver")) as bundle:
        package = bundle.read(re.search(r'"File": "(.*?)"', script.decode())[1])
        assert bundle.read("install.ps1") == script
    assert f'"Sha256": "{hashlib.sha256(package).hexdigest()}"' in script.decode()


def test_no_script_vouches_for_a_corrupt_package(printer, served, client, files):
    served(printer)
    (stored,) = files.glob("webpnp/*")
    stored.write_bytes(stored.read_bytes()[:-1] + b"?")
    assert client.get(f"{printer.get_absolute_url()}install.ps1").status_code == 503
