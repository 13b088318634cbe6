"""Makes API tokens, and revokes those of users who are no longer staff."""

from datetime import timedelta
from typing import Any

from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db.models import Q
from django.db.models.signals import post_save, pre_save
from django.dispatch import receiver
from knox.models import AuthToken

LONGEST_DAYS = 3650


def create_token(owner: User, days: int) -> str:
    if not owner.is_staff or not owner.is_active:
        raise ValidationError(
            f'"{owner}" is not an active member of staff. Tick Active and Staff status on their '
            "page under Users."
        )
    return str(AuthToken.objects.create(owner, timedelta(days=days))[1])


@receiver([pre_save, post_save], sender=User)
def revoke_with_staff_status(instance: User, raw: bool = False, **kwargs: Any) -> None:
    """Delete the tokens of a user who is not active staff, so that they never work again.

    The call before a save catches a user who lost that status by `update()` or in an earlier
    release, and who is about to get it back.
    """
    if instance.pk and not raw:
        is_out = Q(user__is_staff=False) | Q(user__is_active=False)
        AuthToken.objects.filter(is_out, user=instance.pk).delete()
