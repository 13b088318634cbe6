"""Makes and revokes API tokens. A user who is no longer staff loses them all."""

from datetime import timedelta
from typing import Any

from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import Q, QuerySet
from django.db.models.signals import post_save, pre_save
from django.dispatch import receiver
from django.utils import timezone
from knox.models import AuthToken

from drivers import history
from wprn_site.models import TokenName

LONGEST_DAYS = 3650


@transaction.atomic
def create_token(owner: User, days: int, name: str = "", by: User | None = None) -> str:
    if not owner.is_staff or not owner.is_active:
        raise ValidationError(
            f'"{owner}" is not an active member of staff. Tick Active and Staff status on their '
            "page under Users."
        )
    if len(name) > TokenName.LENGTH or not name.isprintable():
        raise ValidationError(f"A token's name is one line of up to {TokenName.LENGTH} characters.")
    token, secret = AuthToken.objects.create(owner, timedelta(days=days))
    if name:
        TokenName.objects.create(token=token, text=name)
    history.record(by, [owner], f"Made the API token {_described(token)}.")
    return str(secret)


@transaction.atomic
def revoke(tokens: QuerySet[AuthToken], by: User | None = None, cause: str = "") -> int:
    """Delete the tokens, note each in its user's history, and return how many there were.

    Django's history needs an author. Without `by`, that is the token's user, so give the `cause`.
    """
    listed = list(tokens.select_related("user", "name"))
    for token in listed:
        message = f"Revoked the API token {_described(token)}{cause and f', {cause}'}."
        history.record(by or token.user, [token.user], message)
        token.delete()
    return len(listed)


def _described(token: AuthToken) -> str:
    start = token.token_key[:8]
    return f"“{token.name}” ({start})" if hasattr(token, "name") else str(start)


def state_of(token: AuthToken) -> tuple[str, str]:
    """Return whether the token works, as a tone and a word."""
    if token.expiry and token.expiry < timezone.now():
        return "neutral", "Expired"
    if not (token.user.is_staff and token.user.is_active):
        return "bad", "Revoked"
    return ("warning", "Suspended") if hasattr(token.user, "suspension") else ("good", "Valid")


@receiver([pre_save, post_save], sender=User)
def revoke_with_staff_status(instance: User, raw: bool = False, **kwargs: Any) -> None:
    """Delete the tokens of a user who is not active staff, so that they never work again.

    The call before a save catches a user who lost that status by `update()` or in an earlier
    release, and who is about to get it back.
    """
    if instance.pk and not raw:
        is_out = Q(user__is_staff=False) | Q(user__is_active=False)
        own = AuthToken.objects.filter(is_out, user=instance.pk)
        revoke(own, cause="because this user is no longer active staff")
