from typing import Any

from django.contrib.auth.models import User
from django.core.management import CommandError, CommandParser
from django.template.defaultfilters import pluralize
from knox.models import AuthToken

from drivers.management.base import RefusingCommand, printable
from wprn_site.access import rechecking, tokens


class Command(RefusingCommand):
    help = "Print a new API token, which has its user's permissions. It cannot be shown again."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("user", help="the user name of a member of staff")
        parser.add_argument(
            "--days", type=int, default=90, help="days until the token expires; default: 90"
        )
        parser.add_argument("--name", default="", help="what the token is for")
        parser.add_argument(
            "--revoke", action="store_true", help="revoke all of the user's tokens instead"
        )

    def handle(self, *args: Any, user: str, days: int, revoke: bool, **options: Any) -> None:
        owner = User.objects.filter(username=user).first()
        if owner and revoke:
            count = tokens.revoke(AuthToken.objects.filter(user=owner), cause="by command")
            return self.say(f"Revoked: {count} token{pluralize(count)}.")
        if not owner:
            raise CommandError(
                printable(f'There is no user "{user}". Add one under Users in the admin.')
            )
        if not 0 < days <= tokens.LONGEST_DAYS:
            raise CommandError(f"--days must be from 1 to {tokens.LONGEST_DAYS}.")
        self.say(tokens.create_token(owner, days, options["name"]))
        if warning := rechecking.why_unconfirmed(owner):
            self.stderr.write(f"Warning: {warning}")
