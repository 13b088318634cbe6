"""Sets and checks an alert recipient's URL, for both the admin and `wprn add_alert`."""

from django.core.exceptions import ValidationError

from printers.alerts import faults, sending
from printers.models import AlertRecipient, Printer

URL_FIELDS = ["url", "service", "error", "failures", "retry_at"]


def set_url(recipient: AlertRecipient, url: str) -> None:
    """Give the recipient a URL, or raise ValidationError. Nothing is saved."""
    if not url:
        raise ValidationError("Enter the URL to which alerts should be sent.")
    recipient.service = sending.service_of(url)[:100]
    recipient.url = url
    recipient.error = ""
    recipient.failures = 0
    recipient.retry_at = None


def warnings_about(recipient: AlertRecipient) -> list[str]:
    """Return why a recipient may get no alerts, or get them twice."""
    warnings = []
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
