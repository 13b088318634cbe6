"""Users and groups in the admin, with guards against mistakes that are hard to undo.

The admin's login form.
"""

from typing import Any

from allauth.socialaccount.models import SocialAccount
from django.conf import settings
from django.contrib import admin, messages
from django.contrib.admin.forms import AdminAuthenticationForm
from django.contrib.admin.models import LogEntry
from django.contrib.auth import admin as auth_admin
from django.contrib.auth.forms import AdminPasswordChangeForm, UserChangeForm
from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX
from django.contrib.auth.models import Group, User
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import CharField
from django.db.models.functions import Cast
from django.http import HttpRequest

from drivers.admin.base import user_of
from drivers.admin.merging import MergesEdits
from drivers.locks import lock_row
from wprn_site.access import sso, tokens
from wprn_site.access.permissions import OffersPermissions, PermissionsForm
from wprn_site.models import Suspension


class LoginForm(AdminAuthenticationForm):
    def confirm_login_allowed(self, user: Any) -> None:
        """Explain a refused login. Only someone with the right password gets this far."""
        if user.is_active and not user.is_staff:
            raise ValidationError(
                "Your password is right, but your account lacks Staff status, which the admin "
                "needs. Ask a superuser to tick it on your page under Users."
            )
        if hasattr(user, "suspension"):
            raise ValidationError("The sign-on provider wants a new login. Log in there instead.")
        super().confirm_login_allowed(user)


_FROM_PROVIDER = ["is_staff", "is_superuser", "groups"]
_SET_BY_PROVIDER = (
    "This user logs in by single sign-on. Their staff status and groups here follow their groups "
    "at the sign-on provider (the setting WPRN_OIDC_GROUPS). User permissions that you add below "
    "are kept."
)


def _why_needed(keys: set[int]) -> str:
    """Return why the server cannot do without these users, or "" if it can."""
    superusers = User.objects.filter(is_superuser=True, is_staff=True, is_active=True)
    able = superusers.exclude(password__startswith=UNUSABLE_PASSWORD_PREFIX, socialaccount=None)
    able = able.filter(suspension=None)
    if able.exists() and not able.exclude(pk__in=keys).exists():
        return (
            "This is the last superuser, so nobody could manage users afterwards. Make someone "
            "else a superuser first."
        )
    local = able.filter(socialaccount=None)
    if local.exists() and not local.exclude(pk__in=keys).exists():
        return (
            "This is the last local superuser, so nobody could manage users if single sign-on "
            "failed. Add another superuser with a password first."
        )
    return ""


def _refuse_if_last_superuser(user: User) -> None:
    # Two superusers may be demoting each other at the same time. Locking one agreed row
    # makes the second request wait for the first, and then see its result.
    lock_row(Group, Group.objects.order_by("pk").values_list("pk", flat=True).first())
    if reason := _why_needed({user.pk}):
        raise ValidationError(reason)


class UserForm(PermissionsForm, UserChangeForm):
    def clean(self) -> Any:
        flags = ("is_superuser", "is_staff", "is_active")
        if not all(self.cleaned_data.get(name, getattr(self.instance, name)) for name in flags):
            _refuse_if_last_superuser(self.instance)
        return super().clean()


class PasswordForm(AdminPasswordChangeForm):
    def clean(self) -> Any:
        is_disabling = self.cleaned_data.get("usable_password") == "false"
        cleaned = super().clean()
        if is_disabling and not _is_from_provider(self.user):
            try:
                _refuse_if_last_superuser(self.user)
            except ValidationError as error:
                self.add_error("usable_password", error)  # The page shows only fields' errors.
        return cleaned


class GroupForm(PermissionsForm):
    def clean_name(self) -> str:
        old, new = self.instance.name, str(self.cleaned_data["name"])
        if sso.is_mapped(old) and new.casefold() != old.casefold():
            raise ValidationError(
                f"Single sign-on gives people this group by its name, {old}. Change the name in "
                "the setting WPRN_OIDC_GROUPS first, and restart the server."
            )
        return new


admin.site.unregister([User, Group])


@admin.register(Group)
class GroupAdmin(MergesEdits, OffersPermissions, auth_admin.GroupAdmin):
    form = GroupForm
    permissions_field = "permissions"

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Protect the groups that single sign-on gives, and list no rows of Django's own tables."""
        protected = [
            f"Single sign-on gives people the group {group}. Take it out of the setting "
            "WPRN_OIDC_GROUPS first."
            for group in objs
            if sso.is_mapped(group.name)
        ]
        counts = {"groups": len(objs)}
        if members := User.objects.filter(groups__in=objs).distinct().count():
            counts["users who lose these groups' permissions"] = members
        return [str(group) for group in objs], counts, set(), protected


@admin.register(User)
class UserAdmin(MergesEdits, OffersPermissions, auth_admin.UserAdmin):
    form = UserForm
    change_password_form = PasswordForm
    permissions_field = "user_permissions"

    def user_change_password(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        with transaction.atomic():  # `PasswordForm` takes a lock, which needs a transaction.
            response = super().user_change_password(request, *args, **kwargs)
            if response.status_code == 302 and not settings.OIDC:
                # No provider is left to end a suspension, so a new password does.
                Suspension.objects.filter(user=kwargs["id"]).delete()
        return response

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        fields = [*super().get_readonly_fields(request, obj), "last_login", "date_joined"]
        return [*fields, *_FROM_PROVIDER] if _is_from_provider(obj) else fields

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        note = {"description": _SET_BY_PROVIDER} if _is_from_provider(obj) else {}
        return [
            (title, {**options, **note} if "groups" in options["fields"] else options)
            for title, options in super().get_fieldsets(request, obj)
        ]

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if change and not (obj.is_staff and obj.is_active):
            tokens.revoke(obj.auth_token_set.all(), user_of(request))
        super().save_model(request, obj, form, change)

    def save_related(self, request: HttpRequest, form: Any, *args: Any, **kwargs: Any) -> None:
        super().save_related(request, form, *args, **kwargs)
        user = form.instance
        if not user.is_staff and (user.is_superuser or user.groups.exists()):
            messages.warning(request, f"Without Staff status, {user} cannot log in here.")

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Protect the last superuser, and users with history, which Django would delete too."""
        keys = {each.pk for each in objs}
        # What the server notes about a user, it notes under that user's own name.
        about_others = LogEntry.objects.exclude(
            content_type__model="user", object_id=Cast("user", CharField())
        )
        authors = User.objects.filter(pk__in=about_others.filter(user__in=keys).values("user"))
        protected = [
            f"The history of what {each} has changed. To keep the history and stop {each} from "
            "logging in, untick Active on their page instead."
            for each in authors
        ]
        protected += filter(None, [_why_needed(keys)])
        return [str(each) for each in objs], {"users": len(keys)}, set(), protected


def _is_from_provider(user: User | None) -> bool:
    return user is not None and SocialAccount.objects.filter(user=user).exists()
