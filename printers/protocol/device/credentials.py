"""Keeps a device's password apart from its address, and hides a password that was typed in.

Code that shows or logs a stored address therefore cannot leak the password.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote

from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError

PASSWORD_CHARACTERS = 255


@dataclass(frozen=True)
class Login:
    uri: str
    password: str = field(repr=False)


def settle(given: Login, former: Login | None) -> Login:
    """Return the address and the password to store, with the password taken out of the address.

    The `former` password is dropped if the host, port, user or use of TLS has changed, so that it
    is never sent to another device or account.
    """
    try:
        device = DeviceUri.parse(given.uri)
    except FormatError:
        return given  # Validation reports the invalid address.
    password = device.password or given.password
    is_inherited = former and not device.password and password == former.password
    if not device.user or (former and is_inherited and _account(former) != device.account):
        password = ""
    return Login(str(device), password)


def check(settled: Login) -> None:
    """Raise FormatError if the address has a user but no password, or the password is invalid."""
    user = DeviceUri.parse(settled.uri).user
    if user and not settled.password:
        raise FormatError(f"Enter the password of {user}, too.")
    if len(settled.password) > PASSWORD_CHARACTERS or "\0" in settled.password:
        raise FormatError(
            f"A password can have up to {PASSWORD_CHARACTERS} characters, and no null character."
        )


def is_ambiguous(device: DeviceUri) -> bool:
    """Return whether part of the address may be a password that was not escaped.

    In a@b:12/x@host, the text 12/x may be a password, or a port and a path.
    """
    return "@" in device.resource and bool(device.explicit_port or device.password)


def with_password(typed: str, password: str) -> str:
    """Return the address as if the password had been typed into it."""
    try:
        device = DeviceUri.parse(typed)
    except FormatError:
        return typed  # Validation reports the invalid address.
    if not device.user:
        raise FormatError("A password needs a user name in the device address: ipps://user@host/…")
    return str(device).replace("@", f":{quote(password, safe='')}@", 1)


def without_password(typed: str) -> str:
    """Return a typed address without its password, for display. It need not be valid."""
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
