"""Wraps a zip into an .intunewin file, as Microsoft's Win32 Content Prep Tool does."""

import base64
import hashlib
import hmac
import io
import secrets
import zipfile
from xml.etree.ElementTree import Element, SubElement, tostring

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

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
