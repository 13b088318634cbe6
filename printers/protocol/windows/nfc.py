"""NDEF messages for NFC tags: Windows' printer pairing, and a plain URL."""

import struct

import ndef

# Bytes of NDEF message that fit, after each tag's own framing.
TAG_CAPACITIES = {"NTAG213": 137, "NTAG215": 492, "NTAG216": 868, "Type 4 (2 KB)": 2046}

# Lower case, as in the bytes of Microsoft's worked example.
_SHARED_PRINTER = "application/vnd.ms-windows.nwprinting.oob"
_WSD = "application/vnd.ms-windows.wsd.oob"
_PAIRING = "application/vnd.ms-windows.devicepairing"
_PROXIMITY_PAIRING = 3
_STOP_AT_FIRST_SUCCESS = 1


def url_message(url: str) -> bytes:
    return b"".join(ndef.message_encoder([ndef.UriRecord(url)]))


def handover_message(name: str, unc_path: str, wsd_id: str, wsd_address: str) -> bytes:
    """Return the message with which Windows pairs with a printer.

    It has a Handover Select record, one carrier record for each address, and the pairing record.
    """
    payloads = {_SHARED_PRINTER: unc_path.encode()} if unc_path else {}
    if wsd_id:
        payloads[_WSD] = wsd_payload(wsd_id, wsd_address)
    # Assumed: each carrier has an ID that an "ac" record points to, as the guide's prose says.
    carriers = [ndef.Record(kind, str(n), data) for n, (kind, data) in enumerate(payloads.items())]
    select = ndef.HandoverSelectRecord("1.2")
    for carrier in carriers:
        select.add_alternative_carrier("active", carrier.name)
    # Both addresses lead to the same printer, which Windows should install only once.
    flags = _STOP_AT_FIRST_SUCCESS if len(carriers) > 1 else 0
    pairing = ndef.Record(_PAIRING, "", pairing_payload(name, flags))
    return b"".join(ndef.message_encoder([select, *carriers, pairing]))


def wsd_payload(device_id: str, address: str) -> bytes:
    entries = [f"id:{device_id}", *([f"dd:{address}"] if address else []), "mc:"]
    connection = "\0".join([*entries, "", ""]).encode()
    return struct.pack(">IIH", _PROXIMITY_PAIRING, 0, len(connection)) + connection


def pairing_payload(name: str, flags: int) -> bytes:
    friendly = name.encode()[:255].decode(errors="ignore").encode()
    return struct.pack(">HHBB", 1, 0, flags, len(friendly)) + friendly


def tags_that_fit(message: bytes) -> list[str]:
    return [tag for tag, capacity in TAG_CAPACITIES.items() if len(message) <= capacity]
