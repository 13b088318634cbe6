"""A device's password: how it is typed, kept apart from the URI, and hidden.

Whatever shows or logs a stored URI then cannot leak it.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote

from printers.protocol.device_uri import DeviceUri
from printers.protocol.errors import FormatError

PASSWORD_CHARACTERS = 255


@dataclass(frozen=True)
class Login:
    uri: str
    password: str = field(repr=False)


def settle(given: Login, former: Login | None) -> Login:
    """What to store. A former password never follows a printer to another host or user."""
    try:
        device = DeviceUri.parse(given.uri)
    except FormatError:
        return given  # Validation reports it.
    password = device.password or given.password
    is_inherited = former and not device.password and password == former.password
    if not device.user or (former and is_inherited and _account(former) != device.account):
        password = ""
    return Login(str(device), password)


def check(settled: Login) -> None:
    user = DeviceUri.parse(settled.uri).user
    if user and not settled.password:
        raise FormatError(f"Give the password of {user}, too.")
    if len(settled.password) > PASSWORD_CHARACTERS or "\0" in settled.password:
        raise FormatError(f"A password takes up to {PASSWORD_CHARACTERS} characters, and no NUL.")


def is_ambiguous(device: DeviceUri) -> bool:
    """In a@b:12/x@host, the text 12/x may be a password, or a port and a path."""
    return "@" in device.resource and bool(device.explicit_port or device.password)


def with_password(typed: str, password: str) -> str:
    """The URI as if the password had been typed into it."""
    try:
        device = DeviceUri.parse(typed)
    except FormatError:
        return typed  # Validation reports it.
    if not device.user:
        raise FormatError("Name its user in the URI: ipps://user@host/…")
    return str(device).replace("@", f":{quote(password, safe='')}@", 1)


def without_password(typed: str) -> str:
    """For showing what someone typed, which need not be a valid URI."""
    with suppress(FormatError):
        device = DeviceUri.parse(typed)
        if not is_ambiguous(device):
            return str(device) if device.password else typed
    before, _, host = typed.rpartition("@")
    scheme, mark, login = before.partition("://")
    if not mark or not scheme.strip().isalnum():
        scheme, mark, login = "", "", before
    return f"{scheme}{mark}{login.partition(':')[0]}@{host}" if before else typed


def _account(login: Login) -> tuple[bool, str, int, str] | None:
    with suppress(FormatError):
        return DeviceUri.parse(login.uri).account
    return None
