"""The messages that can be written to an NFC tag on a printer."""

from typing import NamedTuple

from printers.models import Printer
from printers.protocol.windows import nfc


class NfcTag(NamedTuple):
    title: str
    message: bytes

    @property
    def fits(self) -> list[str]:
        """Return the common kinds of tag that have room for this message."""
        return nfc.tags_that_fit(self.message)


def tags_of(printer: Printer, base_url: str) -> dict[str, NfcTag]:
    tags = {"url": NfcTag("Link to this page", nfc.url_message(base_url + printer.lasting_page))}
    if printer.unc_path or printer.wsd_id:
        addresses = printer.unc_path, printer.wsd_id, printer.wsd_address
        tags["windows"] = NfcTag("Windows pairing", nfc.handover_message(printer.name, *addresses))
    return tags
