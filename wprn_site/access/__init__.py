"""Who may use the admin and the API: users, their tokens, and the daily check with the provider."""

from wprn_site.access._rechecking import recheck_users, unconfirmed_token_holders, why_unconfirmed
from wprn_site.access._tokens import LONGEST_DAYS, create_token

__all__ = [
    "LONGEST_DAYS",
    "create_token",
    "recheck_users",
    "unconfirmed_token_holders",
    "why_unconfirmed",
]
