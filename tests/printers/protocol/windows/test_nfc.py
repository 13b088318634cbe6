import ndef

from printers.protocol.windows import nfc

UNC = r"\\printServer\printerName"


def test_a_shared_printers_bytes_follow_microsofts_worked_example():
    assert nfc.handover_message("Contoso Printer", UNC, "", "") == b"".join(
        [
            b"\x91\x02\x0aHs\x12\xd1\x02\x04ac\x01\x01\x30\x00",
            # In the example, carrier "0" is Wi-Fi Direct. Here it is this record, which has the ID.
            b"\x1a\x29\x19\x01application/vnd.ms-windows.nwprinting.oob0" + UNC.encode(),
            b"\x52\x28\x15application/vnd.ms-windows.devicepairing\0\1\0\0\0\x0fContoso Printer",
        ]
    )


def test_each_address_is_a_carrier_that_the_select_record_names():
    message = nfc.handover_message("ü" * 200, UNC, "urn:uuid:1", "https://h/d")
    select, shared, wsd, pairing = ndef.message_decoder(message)
    assert [each.carrier_data_reference for each in select.alternative_carriers] == [
        shared.name,
        wsd.name,
    ]
    assert wsd.type == "application/vnd.ms-windows.wsd.oob"
    assert wsd.data == b"\0\0\0\3\0\0\0\0\0\x22id:urn:uuid:1\0dd:https://h/d\0mc:\0\0"
    assert pairing.data == b"\0\1\0\0\1\xfe" + "ü".encode() * 127


def test_a_url_tag_and_the_tags_that_it_fits():
    message = nfc.url_message("https://h/printers/a%20b/")
    assert message == b"\xd1\x01\x12U\x04h/printers/a%20b/"
    assert nfc.tags_that_fit(bytes(137))[0] == "NTAG213"
    assert nfc.tags_that_fit(bytes(138))[0] == "NTAG215"
