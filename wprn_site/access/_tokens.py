"""Makes API tokens, and ends those of users who are no longer staff."""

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
        raise ValidationError(f'"{owner}" is no active member of staff. Add one in the admin.')
    return str(AuthToken.objects.create(owner, timedelta(days=days))[1])


@receiver([pre_save, post_save], sender=User)
def revoke_with_staff_status(instance: User, raw: bool = False, **kwargs: Any) -> None:
    """A token that only slept would work again if its user became staff again.

    Before a save, this catches a user who lost that status by `update()`, or in an earlier release.
    """
    if instance.pk and not raw:
        is_out = Q(user__is_staff=False) | Q(user__is_active=False)
        AuthToken.objects.filter(is_out, user=instance.pk).delete()
