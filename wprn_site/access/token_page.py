"""The page on which staff make and revoke their API tokens."""

import secrets
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from knox.models import AuthToken

from drivers.admin.base import user_of
from wprn_site.access.rechecking import why_unconfirmed
from wprn_site.access.tokens import LONGEST_DAYS, create_token, revoke, state_of
from wprn_site.models import TokenName


class TokenForm(forms.Form):
    name = forms.CharField(
        max_length=TokenName.LENGTH,
        required=False,
        help_text="What the token is for, such as the script that uses it.",
    )
    user = forms.ModelChoiceField(
        User.objects.filter(is_staff=True, is_active=True).order_by("username"),
        help_text="The token has this user's permissions.",
    )
    days = forms.IntegerField(
        label="Valid for (days)", min_value=1, max_value=LONGEST_DAYS, initial=90
    )


def token_page(request: HttpRequest) -> HttpResponse:
    """List, make and revoke tokens: anyone's for a superuser, and their own for other staff."""
    user = user_of(request)
    tokens = AuthToken.objects.select_related("user__suspension", "name").order_by("-created")
    tokens = tokens if user.is_superuser else tokens.filter(user=user)
    if "revoke" in request.POST:
        count = revoke(tokens.filter(token_key=request.POST["revoke"].replace("\0", "")), user)
        messages.success(
            request, "The token is revoked." if count else "That token was already revoked."
        )
        return redirect("admin:api_tokens")
    form = TokenForm(request.POST if request.method == "POST" else None, initial={"user": user})
    if not user.is_superuser:
        del form.fields["user"]
    facts: dict[str, Any] = {"title": "API and tokens", "form": form}
    # Each form has a random mark. A reload sends a used mark again, and so makes no second token.
    facts["mark"] = secrets.token_hex(8)
    mark = request.POST.get("mark", "")[:16]
    used = request.session.get("token_marks", [])
    if mark in used:
        messages.warning(
            request,
            "No second token was made. The first cannot be shown again, so if you did not copy "
            "it, revoke it and make another.",
        )
        return redirect("admin:api_tokens")
    if form.is_valid():
        owner = form.cleaned_data.get("user", user)
        days, name = form.cleaned_data["days"], form.cleaned_data["name"]
        try:
            facts |= {"token": create_token(owner, days, name, user), "owner": owner}
        except ValidationError as error:
            form.add_error("name", error)
        if mark and "token" in facts:
            request.session["token_marks"] = [*used[-50:], mark]
    facts["tokens"] = [(each, *state_of(each), why_unconfirmed(each.user)) for each in tokens[:200]]
    return TemplateResponse(
        request, "admin/api_tokens.html", admin.site.each_context(request) | facts
    )
