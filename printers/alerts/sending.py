"""Checks recipients' Apprise URLs, and sends to them. No error quotes a URL, which is secret."""

import re
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ValidationError

from printers.alerts import faults
from printers.alerts.messages import AlertMessage
from printers.models import AlertRecipient, Printer

if TYPE_CHECKING:
    from apprise import NotifyBase

_TIMEOUT_SECONDS = 30
_LONGEST_URL = 4000
_SENDER = "from=print@example.org"
_RELAY = f"mailto://mail.example.org?to=help@example.org&{_SENDER}"
_EXAMPLES = "mailtos://user:password@mail.example.org?to=help@example.org, or a webhook's address"
URL_FIELDS = ["url", "service", "error", "failures", "retry_at"]


def set_url(recipient: AlertRecipient, url: str) -> None:
    """Give the recipient a URL, or raise ValidationError. Nothing is saved."""
    if not url:
        raise ValidationError("Enter the URL to which alerts should be sent.")
    recipient.service = service_of(url)[:100]
    recipient.url = url
    recipient.error = ""
    recipient.failures = 0
    recipient.retry_at = None


def warnings_about(recipient: AlertRecipient) -> list[str]:
    """Return why a recipient may get no alerts, or get them twice."""
    warnings = []
    if re.match(r"(?i)mailtos?://(?!.*[?&]from=)", recipient.url):
        mail: Any = _service(recipient.url)
        # Apprise makes the sender from the server's name, even if the login is a whole address.
        if mail and "@" in (mail.user or "") and mail.from_addr[1].lower() != mail.user.lower():
            warnings.append(
                "The mail server may refuse these alerts, because their sender is not the "
                f"login's address. {_advice_on_sender(recipient.url)}"
            )
    locations = Printer.objects.order_by().values_list("location", flat=True).distinct()
    if recipient.location and not any(
        faults.is_in_location(each, recipient.location) for each in locations
    ):
        warnings.append(
            f"No printer's location starts with “{recipient.location}”, so {recipient} gets no "
            "alerts yet."
        )
    for twin in AlertRecipient.objects.filter(url=recipient.url).exclude(pk=recipient.pk):
        pairs = [(twin.location, recipient.location), (recipient.location, twin.location)]
        if any(faults.is_in_location(*pair) for pair in pairs):
            warnings.append(f"{twin} has the same URL, so some alerts will arrive there twice.")
    return warnings


class DeliveryError(Exception):
    """The recipient's mail, chat or webhook service did not accept the message."""


def service_of(url: str) -> str:
    """Return the name of the service that a URL leads to, or raise ValidationError."""
    if len(url) > _LONGEST_URL or not url.isprintable() or re.search(r"[\s,]\s*\w+://", url):
        raise ValidationError("Enter one URL, on one line. Add a recipient for each further URL.")
    service = _service(url)
    if url.lower().startswith(("mailto://", "mailtos://")):
        _check_mail_url(url, service)
    if service:
        return str(service.service_name)
    if url.lower().startswith(("http://", "https://")):
        raise ValidationError(
            "This is not the address of Teams, Slack or another known service. For a webhook "
            "of your own, write jsons:// in place of https://, or json:// in place of http://."
        )
    if url.lower().startswith(("smtp", "mailto:")) and not url.lower().startswith("mailto://"):
        raise ValidationError(f"For email, name the mail server and both addresses: {_RELAY}.")
    raise ValidationError(f"This is not a valid Apprise URL. Write it like {_EXAMPLES}.")


def _check_mail_url(url: str, service: "NotifyBase | None") -> None:
    """Raise ValidationError, with what to add, if no mail could be sent by this URL."""
    # Apprise accepts some URLs in which it has found no server.
    if getattr(service, "smtp_host", ""):
        if not getattr(service, "targets", True):
            raise ValidationError("The URL has no To address. Add one, like ?to=help@example.org.")
        return
    if url.partition("?")[0].count("@") > 1:
        raise ValidationError(
            "Write @ in the login or the password as %40, and add the sender, as in "
            f"mailtos://print%40example.org:password@mail.example.org?{_SENDER}&to=help@example.org."
        )
    with_sender = _service(f"{url}{'&' if '?' in url else '?'}{_SENDER}")
    if getattr(with_sender, "smtp_host", ""):
        raise ValidationError(_advice_on_sender(url))
    raise ValidationError(
        f"Check the mail server's name and the options, as in {_RELAY}. In a password, write "
        "/ as %2F and ? as %3F."
    )


def _advice_on_sender(url: str) -> str:
    joining = " After another option, write & in place of ?." if "?" in url else ""
    return f"Add the sender, as in ?{_SENDER}.{joining}"


def _service(url: str) -> "NotifyBase | None":
    import apprise  # Apprise is slow to import, and most processes never need it.

    asset = apprise.AppriseAsset(app_id="WPRN", app_desc="WPRN", app_url="", image_url_mask="")
    service: NotifyBase | None = apprise.Apprise.instantiate(url, asset=asset)
    return service


def send(url: str, message: AlertMessage) -> None:
    """Send the message to an Apprise URL, or raise DeliveryError."""
    import apprise

    if not (service := _service(url)):
        raise DeliveryError("This recipient's URL is no longer valid. Enter it again.")
    # Apprise's default timeout is 4 seconds. A slow service would miss that although it got the
    # message, and each retry would send a duplicate.
    if "rto=" not in url:
        service.socket_read_timeout = _TIMEOUT_SECONDS - 5
    result = apprise.Apprise(service).notify(
        # A service with a size limit would refuse a longer message every time.
        _fitted(message.body, service.body_maxlen - len(message.title)),
        message.title,
        notify_type=message.kind,
        body_format="text",
        timeout=_TIMEOUT_SECONDS,
    )
    if not result:
        raise DeliveryError(_cause(" ".join(each.message for each in result.logs())))


def _fitted(body: str, size: int) -> str:
    """Shorten the body to fit `size` by dropping its last lines, but keep the final link."""
    *lines, link = body.split("\n")
    size = size * 3 // 4  # Escaping for Markdown lengthens the text.
    kept = len(lines)
    while kept > 1 and len("\n".join(lines[:kept])) + len(link) > size:
        kept -= 1
    return body if kept == len(lines) else "\n".join([*lines[:kept], "More in the admin:", link])


def _cause(log: str) -> str:
    """Return the cause of a failure in our own words, because Apprise's log may quote the URL."""
    if found := re.search(r"error=([1-5][0-9]{2})\b", log):
        return f"The service answered HTTP {found[1]}. Check that the URL is right and still valid."
    if "connection error" in log.lower():
        return "The service cannot be reached, or refused the login. Check the URL."
    return f"The service refused the message, or did not answer in {_TIMEOUT_SECONDS} seconds."
