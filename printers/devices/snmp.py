"""Reads a device's values by SNMP. Nothing is ever written to the device."""

import asyncio
import socket
from collections.abc import Sequence
from contextlib import suppress

from django.conf import settings
from gufo.snmp import SnmpAuthError, SnmpError, SnmpVersion, user
from gufo.snmp.aio import SnmpSession

from printers.devices.device import SnmpLogin
from printers.protocol.device.printer_mib import Reading

Found = dict[str, dict[str, object]]

PORT = 161
_MOST_ROWS = 64
_ROWS_AT_ONCE = 8
_ATTEMPTS = {
    "": [SnmpVersion.v2c, SnmpVersion.v1, SnmpVersion.v2c],
    "1": [SnmpVersion.v1] * 2,
    "2c": [SnmpVersion.v2c] * 2,
    "3": [SnmpVersion.v3] * 2,
}
_AUTH = {"": user.Sha1Key, "md5": user.Md5Key, "sha224": user.Sha224Key}
_AUTH |= {"sha256": user.Sha256Key, "sha384": user.Sha384Key, "sha512": user.Sha512Key}
_PRIVACY = {"": user.Aes128Key, "des": user.DesKey}
_PRIVACY |= {"aes192": user.Aes192Key, "aes256": user.Aes256Key}


class SilentError(Exception):
    """SNMP gave no usable answer. The device may still be able to print."""


async def read(
    host: str, login: SnmpLogin, columns: Sequence[str], seconds: float, into: Found | None = None
) -> Reading:
    """Read these columns from a device, or raise SilentError.

    `seconds` is the timeout for each answer. Columns are added to `into` as they arrive, so a
    caller that cancels the read keeps what has come.
    """
    if not settings.SNMP or login.version == "off":
        raise SilentError("SNMP is turned off for this printer, or for this server.")
    found = {} if into is None else into
    why = "The device does not answer SNMP. SNMP may be off, or need another community or version."
    try:
        address = await address_of(host)
    except OSError:
        raise SilentError("The device's host name is not in DNS.") from None
    for version in _ATTEMPTS.get(login.version, []):
        try:
            async with _session(address, login, version, seconds) as session:
                for oid in columns:
                    if oid not in found:
                        found[oid] = await _column(session, oid)
            return Reading(found)
        except SnmpAuthError:
            why = "The device refused the SNMP user or password."
        except (OSError, SnmpError, ValueError, RuntimeError):
            continue
    raise SilentError(why)


async def address_of(host: str) -> str:
    with suppress(OSError):  # An IP address needs no DNS lookup, and so no thread.
        return str(socket.getaddrinfo(host, None, flags=socket.AI_NUMERICHOST)[0][4][0])
    found = await asyncio.get_running_loop().getaddrinfo(host, None)
    # Prefer IPv4. Many devices have an IPv6 address, but answer SNMP only by IPv4.
    return str(min(found, key=lambda each: each[0] != socket.AF_INET)[4][0])


def _session(address: str, login: SnmpLogin, version: SnmpVersion, seconds: float) -> SnmpSession:
    account = None
    if version == SnmpVersion.v3:
        auth, privacy = login.password.encode(), login.privacy_password.encode()
        account = user.User(
            login.user,
            auth_key=_AUTH[login.auth](auth) if auth else None,
            priv_key=_PRIVACY[login.privacy](privacy) if privacy else None,
        )
    return SnmpSession(
        address,
        login.port or PORT,
        community=login.password or "public",
        user=account,
        version=version,
        timeout=seconds,
        max_repetitions=_ROWS_AT_ONCE,
    )


async def _column(session: SnmpSession, oid: str) -> dict[str, object]:
    rows: dict[str, object] = {}
    async for name, value in session.fetch(oid):
        index = name.removeprefix(f"{oid}.")
        if index in rows or len(rows) == _MOST_ROWS:  # A faulty device may send rows forever.
            break
        rows[index] = value
    return rows
