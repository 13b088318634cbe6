"""Single sign-on for staff by OpenID Connect. django-allauth speaks the protocol."""

import logging
import re
from collections.abc import Callable
from datetime import timedelta
from functools import wraps
from itertools import count
from typing import Any

import requests
from allauth.account.signals import user_logged_in
from allauth.core.exceptions import ImmediateHttpResponse
from allauth.socialaccount.adapter import DefaultSocialAccountAdapter, get_adapter
from allauth.socialaccount.providers.openid_connect import views
from django.conf import settings
from django.contrib import messages
from django.contrib.auth.models import Group, User
from django.db import transaction
from django.dispatch import receiver
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.http import url_has_allowed_host_and_scheme
from requests import RequestException

from drivers import history
from printers import entra

logger = logging.getLogger(__name__)

PROVIDER, SUPERUSER = "oidc", "superuser"
_SESSION = timedelta(hours=10)  # Groups are read only at a login, so one must not last for weeks.
_OFFLINE = "offline_access"
_TOO_MANY_GROUPS = (
    "You are in so many groups that Entra ID did not send them, so your rights here are unknown "
    "and stay as they were. An administrator can have it send only the groups that are assigned "
    "to this application, use app roles, or set up WPRN_ENTRA_TENANT."
)
_NO_SUCH_GROUP = (
    "WPRN_OIDC_GROUPS names a group that this site does not have, so your rights here are unknown "
    "and stay as they were. An administrator must correct the setting, or add the group: {}."
)
View = Callable[..., HttpResponse]


class GroupsUnknownError(Exception):
    """The provider has not said which groups a person is in, which is not the same as none."""


def _only_if_set_up(view: View) -> View:
    @wraps(view)
    def guarded(request: HttpRequest, **route: str) -> HttpResponse:
        if not settings.OIDC:
            raise Http404
        try:
            return view(request, **route)
        except (RequestException, KeyError) as error:
            logger.warning("The OpenID provider failed: %r", error)
            return _refusal(request, "The sign-on provider does not answer. Use a local account.")

    return guarded


@_only_if_set_up
def login(request: HttpRequest) -> HttpResponse:
    """Not allauth's own view, by which a local account could be linked to the provider's."""
    wanted = request.GET.get("next", "")
    next_url = wanted if url_has_allowed_host_and_scheme(wanted, None) else "/admin/"
    provider = get_adapter().get_provider(request, PROVIDER)
    # With this scope, the refresh token outlasts the session. Google refuses it, and has a flag.
    is_known = _OFFLINE in provider_configuration().get("scopes_supported", [])
    response: HttpResponse = provider.redirect(
        request,
        "login",
        next_url,
        scope=[*provider.get_scope(), *[_OFFLINE] * is_known],
        auth_params={} if is_known else {"access_type": "offline"},
    )
    return response


def provider_configuration() -> dict[str, Any]:
    """Return the provider's discovery document."""
    url, place = settings.OIDC["settings"]["server_url"], "/.well-known/"
    answer = requests.get(url if place in url else f"{url}{place}openid-configuration", timeout=10)
    answer.raise_for_status()
    return dict(answer.json())


callback = _only_if_set_up(views.callback)


class Adapter(DefaultSocialAccountAdapter):  # type: ignore[misc]
    def pre_social_login(self, request: HttpRequest, sociallogin: Any) -> None:
        """A person is known by the provider's `sub` alone, and never by a name or an address."""
        sent = sociallogin.account.extra_data
        claims = sent.get("userinfo", {}) | sent.get("id_token", {})
        try:
            roles = known_roles_of(claims, sociallogin.user if sociallogin.is_existing else None)
        except GroupsUnknownError as error:
            logger.warning(
                "Sign-on refused for %r: %s", claims.get("sub"), error.__cause__ or error
            )
            raise ImmediateHttpResponse(_refusal(request, str(error))) from error
        with transaction.atomic():
            if roles and not sociallogin.is_existing:
                sociallogin.user, sociallogin.email_addresses = _new_user(claims), []
                sociallogin.save(request)
            lost = give_roles(sociallogin.user, roles) if sociallogin.is_existing else ""
        if lost and roles:
            said = f"You are no longer in {lost}: your groups here follow your organisation's."
            messages.warning(request, said)
        if not roles or not sociallogin.user.is_active:
            logger.warning("Sign-on refused for %r, who has %r", claims.get("sub"), _held(claims))
            text = "You are in no group that may use this admin, or your account here is disabled."
            raise ImmediateHttpResponse(_refusal(request, text))

    def on_authentication_error(self, request: HttpRequest, provider: Any, **details: Any) -> None:
        logger.warning("Sign-on failed: %s %r", details.get("error"), details.get("exception"))
        text = "The sign-on was canceled or failed. Try again, or use a local account."
        raise ImmediateHttpResponse(_refusal(request, text))


def known_roles_of(claims: dict[str, Any], user: User | None = None) -> set[str]:
    """Return this site's roles that the claims give, or raise GroupsUnknownError.

    A group that the setting names and this site lacks may have been renamed. The `user` then keeps
    the groups that the setting does not name.
    """
    name, elsewhere = settings.OIDC_GROUPS_CLAIM, claims.get("_claim_names") or {}
    # Above 200 groups, Entra ID only says that there are some.
    if name not in claims and (name in elsewhere or (name == "groups" and claims.get("hasgroups"))):
        try:
            theirs = {each for each, _ in settings.OIDC_GROUPS}
            claims = claims | {name: entra.groups_of_user(claims["oid"], theirs)}
        except (entra.GraphError, KeyError) as error:
            raise GroupsUnknownError(_TOO_MANY_GROUPS) from error
    found = _known(roles_in(claims))
    roles = set(filter(None, found.values()))
    if unknown := ", ".join(sorted(role for role, name in found.items() if not name)):
        logger.warning("WPRN_OIDC_GROUPS names no group of this site: %s", unknown)
        if user and user.is_staff:
            roles |= {each.name for each in user.groups.all() if not is_mapped(each.name)}
            if not roles:
                raise GroupsUnknownError(_NO_SUCH_GROUP.format(unknown))
    return roles


def is_mapped(group_name: str) -> bool:
    """Return whether WPRN_OIDC_GROUPS gives people this group."""
    return any(ours.casefold() == group_name.casefold() for _, ours in settings.OIDC_GROUPS)


def roles_in(claims: dict[str, Any]) -> set[str]:
    """The names of our groups, and perhaps SUPERUSER."""
    held = _held(claims)
    return {ours for theirs, ours in settings.OIDC_GROUPS if theirs in held}


def lists_groups(claims: dict[str, Any]) -> bool:
    """Return whether the claim with the groups is there, even if it is empty."""
    return _held(claims) != [None]


def _held(claims: dict[str, Any]) -> list[Any]:
    name = settings.OIDC_GROUPS_CLAIM
    if name == "email" and claims.get("email_verified") is not True:
        return []
    value: Any = claims
    for part in [name] if name in claims else name.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value if isinstance(value, list) else [value]


def _new_user(claims: dict[str, Any]) -> User:
    known_as = claims.get("preferred_username") or claims.get("email") or claims["sub"]
    stem = "sso." + re.sub(r"[^\w.@+-]", "_", str(known_as))[:130]
    names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
    user = User(username=next(n for n in names if not User.objects.filter(username__iexact=n)))
    user.set_unusable_password()
    return user


def _known(roles: set[str]) -> dict[str, str | None]:
    """Return this site's spelling of each role, or None for a role that it lacks."""
    names = [*Group.objects.values_list("name", flat=True), SUPERUSER]
    spelt = {name.casefold(): name for name in names} | {name: name for name in names}
    return {role: spelt.get(role) or spelt.get(role.casefold()) for role in roles}


def give_roles(user: User, roles: set[str]) -> str:
    """Give the user exactly these roles. Return the names of the groups that they lose."""
    lost = ", ".join(user.groups.exclude(name__in=roles).values_list("name", flat=True))
    was_staff = user.is_staff
    user.is_staff, user.is_superuser = bool(roles), SUPERUSER in roles
    user.save(update_fields=["is_staff", "is_superuser"])
    user.groups.set(Group.objects.filter(name__in=roles))
    if taken := ", ".join(
        filter(None, [lost, "staff status and API tokens" * (was_staff and not roles)])
    ):
        history.record(user, [user], f"By the sign-on provider's word, lost: {taken}.")
    return lost


def _refusal(request: HttpRequest, text: str) -> HttpResponse:
    messages.error(request, text)
    return redirect("admin:login")


@receiver(user_logged_in)
def shorten_session(request: HttpRequest, **kwargs: Any) -> None:
    request.session.set_expiry(_SESSION)
