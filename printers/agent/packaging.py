"""Makes the agent installer, as a zip or for Intune. A printer's scripts embed the same C# code."""

import base64
import hashlib
import hmac
import io
import json
import secrets
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from printers.models import AgentKey

_CONTENT = "IntunePackage.intunewin"
_TOOL_VERSION = "1.8.6.0"  # Intune requires a tool version. This one writes the same format.


def wrap(archive: bytes, name: str, setup_file: str) -> bytes:
    key = secrets.token_bytes(32)
    mac_key = secrets.token_bytes(32)
    vector = secrets.token_bytes(16)
    padder = PKCS7(128).padder()
    encryptor = Cipher(algorithms.AES(key), modes.CBC(vector)).encryptor()
    padded = padder.update(archive) + padder.finalize()
    encrypted = vector + encryptor.update(padded) + encryptor.finalize()
    mac = hmac.digest(mac_key, encrypted, "sha256")
    root = Element("ApplicationInfo", ToolVersion=_TOOL_VERSION)
    _add_children(
        root,
        Name=name,
        UnencryptedContentSize=len(archive),
        FileName=_CONTENT,
        SetupFile=setup_file,
    )
    _add_children(
        SubElement(root, "EncryptionInfo"),
        EncryptionKey=key,
        MacKey=mac_key,
        InitializationVector=vector,
        Mac=mac,
        ProfileIdentifier="ProfileVersion1",
        FileDigest=hashlib.sha256(archive).digest(),
        FileDigestAlgorithm="SHA256",
    )
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as outer:
        outer.writestr(f"IntuneWinPackage/Contents/{_CONTENT}", mac + encrypted)
        outer.writestr("IntuneWinPackage/Metadata/Detection.xml", tostring(root))
    return out.getvalue()


def _add_children(parent: Element, **children: object) -> None:
    for name, value in children.items():
        text = base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)
        SubElement(parent, name).text = text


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
        return wrap(out.getvalue(), "WPRN agent", "install.ps1")
    return out.getvalue()
