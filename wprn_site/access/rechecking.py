"""Asks the sign-on provider daily whether its users are still staff here.

An API token needs no login, so without this check a person who has left would keep their token
until it expires. The provider is asked with the refresh token from that person's last login.
"""

import logging
from datetime import timedelta
from typing import Any

import jwt
import requests
from allauth.socialaccount.models import SocialAccount, SocialToken
from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.db import transaction
from django.db.models import Exists, OuterRef, QuerySet
from django.utils import timezone
from knox.models import AuthToken

from drivers import history
from wprn_site.access import sso
from wprn_site.models import Suspension

logger = logging.getLogger(__name__)

_INTERVAL = timedelta(hours=23)
_OVERDUE_AFTER = timedelta(days=2)
_TIMEOUT_SECONDS = 20


class _RefusedError(ValueError):
    """The provider has answered with an error that is not about the user."""


_FAILURES = (
    requests.RequestException,
    jwt.PyJWTError,
    sso.GroupsUnknownError,
    LookupError,
    ValueError,
    TypeError,
)


def _accounts() -> QuerySet[Any]:
    """Return the provider's accounts of active staff.

    allauth sets `last_login` at each save, so that field says when an account last got an answer.
    """
    staff = SocialAccount.objects.filter(
        provider=sso.PROVIDER, user__is_staff=True, user__is_active=True
    )
    refresh_tokens = SocialToken.objects.filter(account=OuterRef("pk")).exclude(token_secret="")
    staff = staff.annotate(has_refresh_token=Exists(refresh_tokens))
    return staff.select_related("user")  # type: ignore[no-any-return]


def recheck_users() -> None:
    """Update the roles of each user whom the provider has not confirmed within a day."""
    if not settings.OIDC:
        return
    for account in _accounts().filter(last_login__lt=timezone.now() - _INTERVAL):
        if stored := SocialToken.objects.filter(account=account).exclude(token_secret="").first():
            try:
                _recheck(account, stored)
            except _FAILURES as error:  # Without a clear answer, the user keeps their roles.
                # Another library's message may quote a token, so only its kind is logged.
                is_ours = isinstance(error, _RefusedError | sso.GroupsUnknownError)
                cause = error if is_ours else type(error).__name__
                logger.warning("The sign-on provider did not confirm %s: %s", account.user, cause)


def _recheck(account: Any, stored: Any) -> None:
    provider = sso.provider_configuration()
    answer = _refresh(provider, stored.token_secret)
    if answer.get("error") == "invalid_grant":
        # The user may have left, but Entra ID also says this when it only wants a new sign-in.
        roles = None
    elif "access_token" not in answer:
        raise _RefusedError(f"It answered with the error {answer.get('error')!r:.200}.")
    else:
        # Some providers take each refresh token only once, so the new one is kept at once.
        stored.token = answer["access_token"]
        stored.token_secret = answer.get("refresh_token") or stored.token_secret
        stored.save()
        roles = sso.known_roles_of(_claims(provider, answer, account), account.user)
    with transaction.atomic():
        # The user may have logged in during this check. That login has set newer roles and made
        # the old refresh token invalid, so this answer is then ignored.
        unchanged = _accounts().filter(pk=account.pk, last_login=account.last_login)
        if user := User.objects.filter(socialaccount__in=unchanged).first():
            if roles is None:
                _suspend(user)
            else:
                sso.give_roles(user, roles)
            account.save(update_fields=["last_login"])


def _suspend(user: User) -> None:
    """Stop the user's tokens, password and open sessions."""
    if Suspension.objects.get_or_create(user=user)[1]:
        history.record(user, [user], "Suspended, because the sign-on provider wants a new login.")
    for session in Session.objects.filter(expire_date__gt=timezone.now()):
        if session.get_decoded().get(SESSION_KEY) == str(user.pk):
            session.delete()


def suspended_users() -> QuerySet[User]:
    return User.objects.filter(is_active=True, suspension__isnull=False).order_by("username")


def _refresh(provider: dict[str, Any], refresh_token: str) -> dict[str, Any]:
    """Exchange the refresh token for new tokens, and return the provider's answer."""
    methods = provider.get("token_endpoint_auth_methods_supported")
    if methods:  # The same choice as allauth makes at a login.
        is_basic = "client_secret_basic" in methods and "client_secret_post" not in methods
        return _ask_for_tokens(provider, refresh_token, is_basic)
    # Basic is OpenID Connect's default, but some providers that name no method take only a form.
    answer = _ask_for_tokens(provider, refresh_token, is_basic=True)
    if answer.get("error") in ("invalid_client", "invalid_request"):
        return _ask_for_tokens(provider, refresh_token, is_basic=False)
    return answer


def _ask_for_tokens(provider: dict[str, Any], refresh_token: str, is_basic: bool) -> dict[str, Any]:
    form = {"grant_type": "refresh_token", "refresh_token": refresh_token}
    client_id, secret = settings.OIDC["client_id"], settings.OIDC["secret"]
    if not is_basic:
        form |= {"client_id": client_id, "client_secret": secret}
    answer = requests.post(
        provider["token_endpoint"],
        form,
        auth=(client_id, secret) if is_basic else None,
        timeout=_TIMEOUT_SECONDS,
        allow_redirects=False,
    )
    return dict(answer.json())


def _claims(provider: dict[str, Any], answer: dict[str, Any], account: Any) -> dict[str, Any]:
    bearer = {"Authorization": f"Bearer {answer['access_token']}"}
    info = requests.get(provider["userinfo_endpoint"], headers=bearer, timeout=_TIMEOUT_SECONDS)
    info.raise_for_status()
    claims = dict(info.json())
    if id_token := answer.get("id_token"):
        # The token came straight from the provider over TLS, so its signature needs no check
        # (OpenID Connect, 3.1.3.7).
        claims |= jwt.decode(id_token, options={"verify_signature": False})
    elif not sso.lists_groups(claims) and not sso.roles_in(account.extra_data.get("userinfo", {})):
        raise sso.GroupsUnknownError("The groups are only in the ID token, and none was sent.")
    if claims.get("sub") != account.uid:
        raise ValueError("The answer is about someone else.")
    return claims


def why_unconfirmed(user: User) -> str:
    """Return why the provider cannot confirm this user, or "" if it can or need not."""
    account = _accounts().filter(user=user).first()
    return _why(account) if account else ""


def _why(account: Any) -> str:
    if hasattr(account.user, "suspension"):
        return "The sign-on provider wants a new login. This user's tokens work again after that."
    if not settings.OIDC:
        return "Single sign-on is off, so the provider cannot be asked about this user."
    if not account.has_refresh_token:
        return (
            "The sign-on provider gave no refresh token at this user's last login, so it "
            "cannot be asked whether they are still staff. Ask them to log in again."
        )
    if account.last_login < timezone.now() - _OVERDUE_AFTER:
        return (
            f"The sign-on provider has not confirmed this user since "
            f"{account.last_login:%Y-%m-%d}. The server's log has the cause."
        )
    return ""


def unconfirmed_token_holders() -> list[tuple[User, str]]:
    """Return the users with a working API token whom the provider cannot confirm, and why."""
    working = AuthToken.objects.exclude(expiry__lt=timezone.now()).filter(user__suspension=None)
    holders = _accounts().filter(user__in=working.values("user"))
    return [(each.user, why) for each in holders if (why := _why(each))]
