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
from printers.people import entra_finding, entra_graph
from wprn_site.models import Suspension

logger = logging.getLogger(__name__)

PROVIDER = "oidc"
SUPERUSER = "superuser"
# A login reads the user's groups anew, so a session must not last for weeks.
_SESSION_LENGTH = timedelta(hours=10)
_OFFLINE = "offline_access"
_TOO_MANY_GROUPS = (
    "You cannot log in, because you are in so many groups that Entra ID did not send them. Your "
    "permissions here are unchanged. An administrator can make Entra ID send only the groups that "
    "are assigned to this application, use app roles, or connect this server to Entra ID "
    "(WPRN_ENTRA_TENANT)."
)
_NO_SUCH_GROUP = (
    "You cannot log in, because single sign-on gives you a group that this server does not have: "
    "{}. Your permissions here are unchanged. An administrator must add the group, or correct the "
    "setting WPRN_OIDC_GROUPS."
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
    """Send the browser to the provider to log in.

    allauth's own view is not used, because it can link a local account to the provider's.
    """
    wanted = request.GET.get("next", "")
    next_url = wanted if url_has_allowed_host_and_scheme(wanted, None) else "/admin/"
    provider = get_adapter().get_provider(request, PROVIDER)
    scope = list(provider.get_scope())
    parameters = {}
    # Ask for a refresh token that outlasts the session. Google refuses the standard scope for
    # that, and has a parameter instead.
    if _OFFLINE in provider_configuration().get("scopes_supported", []):
        scope.append(_OFFLINE)
    else:
        parameters["access_type"] = "offline"
    response: HttpResponse = provider.redirect(
        request, "login", next_url, scope=scope, auth_params=parameters
    )
    return response


def provider_configuration() -> dict[str, Any]:
    """Return the provider's discovery document."""
    url = settings.OIDC["settings"]["server_url"]
    if "/.well-known/" not in url:
        url += "/.well-known/openid-configuration"
    answer = requests.get(url, timeout=10)
    answer.raise_for_status()
    return dict(answer.json())


callback = _only_if_set_up(views.callback)


class Adapter(DefaultSocialAccountAdapter):  # type: ignore[misc]
    def pre_social_login(self, request: HttpRequest, sociallogin: Any) -> None:
        """Create or update the user with the roles that the provider gives, or refuse the login.

        A person is recognized only by the provider's `sub`, never by a name or an email address.
        """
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
            messages.warning(
                request,
                f"You are no longer in {lost}. Your groups here follow your groups at the "
                "sign-on provider.",
            )
        if not roles or not sociallogin.user.is_active:
            logger.warning(
                "Sign-on refused for %r, whose groups are %r",
                claims.get("sub"),
                _provider_groups(claims),
            )
            text = "You are in no group that may use this admin, or your account here is disabled."
            raise ImmediateHttpResponse(_refusal(request, text))

    def on_authentication_error(self, request: HttpRequest, provider: Any, **details: Any) -> None:
        logger.warning("Sign-on failed: %s %r", details.get("error"), details.get("exception"))
        text = "The sign-on was cancelled or failed. Try again, or use a local account."
        raise ImmediateHttpResponse(_refusal(request, text))


def known_roles_of(claims: dict[str, Any], user: User | None = None) -> set[str]:
    """Return the roles on this server that the claims give, or raise GroupsUnknownError.

    A role is a group's name or SUPERUSER. If WPRN_OIDC_GROUPS names a group that this server lacks,
    that group may have been renamed. The `user` then keeps the groups that the setting omits.
    """
    name = settings.OIDC_GROUPS_CLAIM
    # Above 200 groups, Entra ID sends no list, and only says in one of two ways that there is one.
    is_elsewhere = name in (claims.get("_claim_names") or {})
    is_only_flagged = name == "groups" and claims.get("hasgroups")
    if name not in claims and (is_elsewhere or is_only_flagged):
        try:
            theirs = {each for each, _ in settings.OIDC_GROUPS}
            claims = claims | {name: entra_finding.groups_of_user(claims["oid"], theirs)}
        except (entra_graph.GraphError, KeyError) as error:
            raise GroupsUnknownError(_TOO_MANY_GROUPS) from error
    found = _local_names(roles_in(claims))
    roles = set(filter(None, found.values()))
    if unknown := ", ".join(sorted(role for role, name in found.items() if not name)):
        logger.warning("WPRN_OIDC_GROUPS names a group that this server does not have: %s", unknown)
        if user and user.is_staff:
            roles |= {each.name for each in user.groups.all() if not is_mapped(each.name)}
            if not roles:
                raise GroupsUnknownError(_NO_SUCH_GROUP.format(unknown))
    return roles


def is_mapped(group_name: str) -> bool:
    """Return whether WPRN_OIDC_GROUPS gives people this group."""
    return any(ours.casefold() == group_name.casefold() for _, ours in settings.OIDC_GROUPS)


def roles_in(claims: dict[str, Any]) -> set[str]:
    """Return the roles to which WPRN_OIDC_GROUPS maps the groups in the claims."""
    held = _provider_groups(claims)
    return {ours for theirs, ours in settings.OIDC_GROUPS if theirs in held}


def lists_groups(claims: dict[str, Any]) -> bool:
    """Return whether the claim with the groups is there, even if it is empty."""
    return _provider_groups(claims) != [None]


def _provider_groups(claims: dict[str, Any]) -> list[Any]:
    """Return the person's groups at the provider, or [None] if the claim is missing."""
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


def _local_names(roles: set[str]) -> dict[str, str | None]:
    """Return each role as this server spells it, or None for a role that does not exist."""
    names = [*Group.objects.values_list("name", flat=True), SUPERUSER]
    spelt = {name.casefold(): name for name in names} | {name: name for name in names}
    return {role: spelt.get(role) or spelt.get(role.casefold()) for role in roles}


def give_roles(user: User, roles: set[str]) -> str:
    """Give the user the roles that the provider has confirmed, and return the groups they lose."""
    Suspension.objects.filter(user=user).delete()
    lost = ", ".join(user.groups.exclude(name__in=roles).values_list("name", flat=True))
    was_staff = user.is_staff
    user.is_staff = bool(roles)
    user.is_superuser = SUPERUSER in roles
    user.save(update_fields=["is_staff", "is_superuser"])
    user.groups.set(Group.objects.filter(name__in=roles))
    removed = [lost] if lost else []
    if was_staff and not roles:
        removed.append("staff status and API tokens")
    if removed:
        message = f"Following the sign-on provider, this user lost: {', '.join(removed)}."
        history.record(user, [user], message)
    return lost


def _refusal(request: HttpRequest, text: str) -> HttpResponse:
    messages.error(request, text)
    return redirect("admin:login")


@receiver(user_logged_in)
def shorten_session(request: HttpRequest, **kwargs: Any) -> None:
    request.session.set_expiry(_SESSION_LENGTH)
