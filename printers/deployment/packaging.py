"""The agent's package, and the code that single printers' scripts share with it."""

import hashlib
import io
import json
import zipfile
from pathlib import Path

from printers.deployment import intunewin
from printers.models import AgentKey

SOURCES = Path(__file__).with_name("agent")
FORMS = ("intunewin", "zip")


def code() -> str:
    """Add-Type takes one source, and fails on a warning that a later .NET may add."""
    sources = (path.read_text() for path in sorted(SOURCES.glob("*.cs")))
    return "\n".join(["#pragma warning disable", *sources]).strip()


def for_windows(text: str) -> bytes:
    """Without a byte-order mark, PowerShell 5.1 reads a script as ANSI."""
    return "\r\n".join([*text.strip().split("\n"), ""]).encode("utf-8-sig")


def files(base_url: str) -> dict[str, bytes]:
    kinds = (".ps1", ".xml", ".txt")
    texts = {p.name: p.read_text() for p in sorted(SOURCES.iterdir()) if p.suffix in kinds}
    texts["Agent.cs"] = code()
    site = {"Url": base_url, "Key": AgentKey.current().for_agent}
    version = hashlib.sha256(json.dumps([texts, site]).encode()).hexdigest()[:12]
    texts["detect.ps1"] = texts["detect.ps1"].replace("VERSION", version)
    content = {name: for_windows(text) for name, text in texts.items()}
    return content | {"site.json": json.dumps(site | {"Version": version}).encode()}


def package(base_url: str, form: str) -> bytes:
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, content in files(base_url).items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    if form == "intunewin":
        return intunewin.wrap(out.getvalue(), "WPRN agent", "install.ps1")
    return out.getvalue()
