"""The parts of an IPP Everywhere printer's description that are about the queue itself."""

import re
from datetime import datetime

from django.templatetags.static import static

from printers.models import DeviceStatus
from printers.protocol.ipp import Attributes, Group, clipped, values
from printers.protocol.ipp.codes import GroupTag, Operation, Tag
from printers.protocol.ipp.printer import up_time
from printers.protocol.ipp.structures import date_time

_DEVICE_ID = re.compile(r"([-A-Za-z ]+:[^;]*;)+")
_COMMANDS = {
    "application/pdf": "PDF",
    "image/jpeg": "JPEG",
    "image/pwg-raster": "PWGRaster",
    "image/urf": "URF",
}
_UNKNOWN_LEVEL = -2


def everywhere_attributes(
    described: Attributes,
    identify_actions: list[str],
    base_url: str,
    status: DeviceStatus | None,
    changed_at: datetime,
) -> Attributes:
    """Return the attributes that IPP Everywhere requires in addition to `described`."""
    own = Group(GroupTag.PRINTER, described)
    state_changed_at = (status and status.changed_at) or changed_at
    features = [*own.texts("ipp-features-supported"), "ipp-everywhere", "ipp-everywhere-server"]
    icons = (base_url + static(f"printers/icon-{size}.png") for size in (48, 128, 512))
    actions = identify_actions or ["display"]
    supplies = (status.supplies if status else []) or [("Not reported", None)]
    has_supplies = len(own.texts("printer-supply")) == len(own.texts("printer-supply-description"))
    return {
        **({} if has_supplies and own.texts("printer-supply") else _supplies(supplies)),
        "ipp-features-supported": values(Tag.KEYWORD, *dict.fromkeys(features)),
        "operations-supported": values(Tag.ENUM, *Operation),
        "identify-actions-default": values(Tag.KEYWORD, actions[0]),
        "identify-actions-supported": values(Tag.KEYWORD, *actions),
        "job-ids-supported": values(Tag.BOOLEAN, True),
        "preferred-attributes-supported": values(Tag.BOOLEAN, False),
        "printer-config-change-date-time": date_time(changed_at),
        "printer-config-change-time": values(Tag.INTEGER, up_time(changed_at.timestamp())),
        "printer-state-change-date-time": date_time(state_changed_at),
        "printer-state-change-time": values(Tag.INTEGER, up_time(state_changed_at.timestamp())),
        # Answers are cached, so a time would be stale.
        "printer-current-time": values(Tag.UNKNOWN, b""),
        "printer-device-id": values(Tag.TEXT, _device_id(own)),
        "printer-geo-location": values(Tag.UNKNOWN, b""),
        "printer-get-attributes-supported": values(Tag.KEYWORD, "document-format"),
        "printer-icons": values(Tag.URI, *icons),
        "printer-organization": values(Tag.TEXT, ""),
        "printer-organizational-unit": values(Tag.TEXT, ""),
        "printer-supply-info-uri": described["printer-more-info"],
    }


def _supplies(supplies: list[tuple[str, int | None]]) -> Attributes:
    levels = (_UNKNOWN_LEVEL if percent is None else percent for _, percent in supplies)
    rows = (f"index={n};type=other;maxcapacity=100;level={p};" for n, p in enumerate(levels, 1))
    return {
        "printer-supply": values(Tag.OCTETS, *rows),
        "printer-supply-description": values(Tag.TEXT, *(name for name, _ in supplies)),
    }


def _device_id(own: Group) -> str:
    """Return the device's IEEE 1284 ID if that is well formed, or else one made up for it."""
    reported = own.text("printer-device-id").strip().removesuffix(";") + ";"
    if _DEVICE_ID.fullmatch(reported):
        return reported
    formats = own.texts("document-format-supported")
    commands = ",".join(word for name, word in _COMMANDS.items() if name in formats)
    model = clipped(own.text("printer-make-and-model"), 127).replace(";", " ")
    return f"MFG:WPRN;MDL:{model};CMD:{commands};"
