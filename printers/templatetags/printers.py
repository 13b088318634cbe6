import segno
from django import template
from django.utils.safestring import SafeString, mark_safe

from printers.devices.state import state_of
from printers.driverless import Setup
from printers.models import Printer
from printers.models.device_status import reason_in_words
from printers.portal.scripts import powershell_string
from printers.protocol.errors import FormatError

register = template.Library()
register.filter("powershell", powershell_string)
register.filter("state", state_of)


@register.filter
def qr_code(url: str) -> SafeString:
    # Choosing the best of eight masks would take most of the time on a sheet of hundreds.
    code = segno.make_qr(url, error="m", mask=2)
    return mark_safe(code.svg_inline(omitsize=True, light="#fff", svgclass="qr", title="QR code"))


@register.filter
def serves_nobody(printer: Printer) -> bool:
    try:
        return printer.driverless and Setup.of(printer).serves_nobody
    except FormatError:  # Its state says that its address is not valid.
        return False


@register.filter
def in_words(reason: str) -> str:
    return reason_in_words(reason)


@register.filter
def grouped(number: int) -> str:
    return f"{number:,}"
