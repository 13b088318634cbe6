"""Hands a message to Apprise. No error that leaves here holds a recipient's URL."""

import re
from typing import TYPE_CHECKING

from django.core.exceptions import ValidationError

from printers.alerts._messages import Message

if TYPE_CHECKING:
    from apprise import NotifyBase

_SECONDS = 30
_LONGEST_URL = 4000
_EXAMPLES = "mailtos://user:password@mail.example.org?to=help@example.org, or a webhook's address"


class DeliveryError(Exception):
    """The receiver has not taken the message."""


def service_of(url: str) -> str:
    """Return the name of the service that a URL leads to, or raise ValidationError."""
    if len(url) > _LONGEST_URL or not url.isprintable() or re.search(r"[\s,]\s*\w+://", url):
        raise ValidationError("Enter one URL, on one line. Add a recipient for each further URL.")
    if service := _service(url):
        if not getattr(service, "targets", True) and service.service_name == "E-Mail":
            raise ValidationError("The URL names nobody to write to. Add ?to=help@example.org.")
        return str(service.service_name)
    if url.lower().startswith(("http://", "https://")):
        raise ValidationError(
            "Apprise does not know this address as Teams', Slack's or another service's. For a "
            "webhook of your own, write jsons:// in place of https://, or json:// for http://."
        )
    raise ValidationError(f"This is not a whole Apprise URL. Write it like {_EXAMPLES}.")


def _service(url: str) -> "NotifyBase | None":
    import apprise  # It is slow to import, and most processes never need it.

    asset = apprise.AppriseAsset(app_id="WPRN", app_desc="WPRN", app_url="", image_url_mask="")
    service: NotifyBase | None = apprise.Apprise.instantiate(url, asset=asset)
    return service


def send(url: str, message: Message) -> None:
    import apprise

    if not (service := _service(url)):
        raise DeliveryError("Apprise no longer accepts this URL. Enter it again.")
    if "rto=" not in url:  # Apprise's own wait of 4 seconds would send a slow receiver repeats.
        service.socket_read_timeout = _SECONDS - 5
    result = apprise.Apprise(service).notify(
        # A service with a size limit would refuse a longer message every time.
        _fitted(message.body, service.body_maxlen - len(message.title)),
        message.title,
        notify_type=message.kind,
        body_format="text",
        timeout=_SECONDS,
    )
    if not result:
        raise DeliveryError(_cause(" ".join(each.message for each in result.logs())))


def _fitted(body: str, size: int) -> str:
    """Drop lines from the end of the list, but keep the link that follows the list."""
    *lines, link = body.split("\n")
    size, kept = size * 3 // 4, len(lines)  # Escaping for Markdown lengthens the text.
    while kept > 1 and len("\n".join(lines[:kept])) + len(link) > size:
        kept -= 1
    return body if kept == len(lines) else "\n".join([*lines[:kept], "More in the admin:", link])


def _cause(log: str) -> str:
    """Say what went wrong in our own words, because Apprise's may quote the URL."""
    if found := re.search(r"error=([1-5][0-9]{2})\b", log):
        return f"The receiver answered HTTP {found[1]}. Check the URL, and that it is still valid."
    if "connection error" in log.lower():
        return "The receiver is unreachable or silent, or refused the login. Check the URL."
    return f"The receiver refused the message, or did not answer in {_SECONDS} seconds."
