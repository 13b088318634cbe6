"""Makes the agent installer. A single printer's scripts embed the same C# code."""

import hashlib
import io
import json
import zipfile
from pathlib import Path

from printers.agent import intunewin
from printers.models import AgentKey

SOURCES = Path(__file__).with_name("pc")
FORMS = ("intunewin", "zip")


def code() -> str:
    """Return all of the C# as one source, which is what PowerShell's Add-Type takes.

    Warnings are turned off, because Add-Type fails on any, and a later .NET may add new ones.
    """
    sources = (path.read_text() for path in sorted(SOURCES.glob("*.cs")))
    return "\n".join(["#pragma warning disable", *sources]).strip()


def for_windows(text: str) -> bytes:
    """Encode with CRLF and a byte-order mark, without which PowerShell 5.1 assumes ANSI."""
    return "\r\n".join([*text.strip().split("\n"), ""]).encode("utf-8-sig")


def files(base_url: str) -> dict[str, bytes]:
    """Return the installer's files by name. The agent's version is a hash of their content."""
    kinds = (".ps1", ".xml", ".txt")
    texts = {p.name: p.read_text() for p in sorted(SOURCES.iterdir()) if p.suffix in kinds}
    texts["Agent.cs"] = code()
    site = {"Url": base_url, "Key": AgentKey.current().for_agent}
    version = hashlib.sha256(json.dumps([texts, site]).encode()).hexdigest()[:12]
    texts["detect.ps1"] = texts["detect.ps1"].replace("VERSION", version)
    content = {name: for_windows(text) for name, text in texts.items()}
    return content | {"site.json": json.dumps(site | {"Version": version}).encode()}


def package(base_url: str, form: str) -> bytes:
    """Return the agent installer in one of the `FORMS`."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in files(base_url).items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    if form == "intunewin":
        return intunewin.wrap(out.getvalue(), "WPRN agent", "install.ps1")
    return out.getvalue()
