from typing import Any

from django.contrib.auth.models import User
from django.core.management import CommandError, CommandParser
from knox.models import AuthToken

from drivers.management.base import RefusingCommand, printable
from wprn_site import access


class Command(RefusingCommand):
    help = "Print a new API token, which has its user's permissions. It cannot be shown again."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("user")
        parser.add_argument("--days", type=int, default=90, help="until it expires; default: 90")
        parser.add_argument("--revoke", action="store_true", help="end the user's tokens instead")

    def handle(self, *args: Any, user: str, days: int, revoke: bool, **options: Any) -> None:
        owner = User.objects.filter(username=user).first()
        if owner and revoke:
            return self.say(f"Revoked: {AuthToken.objects.filter(user=owner).delete()[0]}.")
        if not owner:
            raise CommandError(
                printable(f'"{user}" is no active member of staff. Add one in the admin.')
            )
        if not 0 < days <= access.LONGEST_DAYS:
            raise CommandError(f"--days is 1 to {access.LONGEST_DAYS}.")
        self.say(access.create_token(owner, days))
        if warning := access.why_unconfirmed(owner):
            self.stderr.write(f"Warning: {warning}")
