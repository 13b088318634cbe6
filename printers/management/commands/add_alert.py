from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers.alerts import dispatching, sending
from printers.models import AlertRecipient


class Command(RefusingCommand):
    help = "Add a recipient of alerts about printer faults: email, Teams, Slack or a webhook."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "url",
            help="where to send alerts, as an Apprise URL such as "
            "mailtos://user:password@host?to=help@example.org",
        )
        parser.add_argument(
            "--location",
            default="",
            metavar="TEXT",
            help="alert only about printers whose location starts with these words",
        )
        parser.add_argument(
            "--after",
            type=int,
            metavar="SECONDS",
            help="how long a fault must last before an alert is sent (default: 600)",
        )
        parser.add_argument("--name", help="the name that the admin shows in place of the URL")
        parser.add_argument("--test", action="store_true", help="send a test message now")

    def handle(self, *args: Any, url: str, location: str, **options: Any) -> None:
        url = url.strip()
        location = location.strip()
        recipient = AlertRecipient(location=location)
        sending.set_url(recipient, url)
        # A script that is run twice must not double every alert.
        known = AlertRecipient.objects.filter(url=url, location__iexact=location).first()
        recipient = known or recipient
        for name in ("after", "name"):
            if options[name] is not None:
                setattr(recipient, name, options[name])
        recipient.full_clean(exclude=["digest_on", "sent_at", "retry_at"])
        recipient.save()
        printers = f"the printers in {location}" if location else "all printers"
        self.say(
            f"{'Updated' if known else 'Added'} {recipient}. It gets alerts for {printers} "
            f"once a fault has lasted {recipient.after} seconds.",
            *(f"Warning: {each}" for each in sending.warnings_about(recipient)),
        )
        if options["test"]:
            try:
                dispatching.send_test(recipient)
            except sending.DeliveryError as error:
                raise CommandError(f"The test message could not be sent. {error}") from error
            self.say("A test message was sent.")
