"""Template filters for the portal and the admin."""

import segno
from django import template
from django.utils.safestring import SafeString, mark_safe

from printers.models.device_status import reason_in_words
from printers.portal.scripts import powershell_string

register = template.Library()
register.filter("powershell", powershell_string)


@register.filter
def qr_code(url: str) -> SafeString:
    # The mask is fixed, as choosing the best of eight is slow on a sheet of hundreds of labels.
    code = segno.make_qr(url, error="m", mask=2)
    return mark_safe(code.svg_inline(omitsize=True, light="#fff", svgclass="qr", title="QR code"))


@register.filter
def in_words(reason: str) -> str:
    """Return an IPP state reason, such as "media-empty", in plain words."""
    return reason_in_words(reason)


@register.filter
def grouped(number: int) -> str:
    """Return the number with commas between its thousands."""
    return f"{number:,}"
