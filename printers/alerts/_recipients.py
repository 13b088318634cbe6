"""What the admin and `add_alert` both do with a recipient."""

from django.core.exceptions import ValidationError

from printers.alerts import _faults, _sending
from printers.models import AlertRecipient, Printer

URL_FIELDS = ["url", "service", "error", "failures", "retry_at"]


def set_url(recipient: AlertRecipient, url: str) -> None:
    """Give the recipient a URL, or raise ValidationError. Nothing is saved."""
    if not url:
        raise ValidationError("Enter the URL to which alerts are to go.")
    recipient.service, recipient.url = _sending.service_of(url)[:100], url
    recipient.error, recipient.failures, recipient.retry_at = "", 0, None


def warnings_about(recipient: AlertRecipient) -> list[str]:
    """Return why a recipient may get no alerts, or get them twice."""
    warnings = []
    locations = Printer.objects.order_by().values_list("location", flat=True).distinct()
    if recipient.location and not any(
        _faults.is_in_location(each, recipient.location) for each in locations
    ):
        warnings.append(
            f"No printer's location starts with “{recipient.location}”, so {recipient} gets no "
            "alerts yet."
        )
    for twin in AlertRecipient.objects.filter(url=recipient.url).exclude(pk=recipient.pk):
        pairs = [(twin.location, recipient.location), (recipient.location, twin.location)]
        if any(_faults.is_in_location(*pair) for pair in pairs):
            warnings.append(f"{twin} has the same URL, so some alerts will arrive there twice.")
    return warnings
