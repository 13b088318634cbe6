"""Which permissions the forms of users and groups offer, and what they call them."""

from functools import reduce
from operator import or_
from typing import Any

from django import forms
from django.apps import apps
from django.contrib import admin
from django.contrib.auth.models import Permission
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.html import format_html_join
from django.utils.text import capfirst

# The apps in the admin's menu, in its order. The other apps belong to libraries.
MENU_APPS = ["printers", "drivers", "auth", "knox"]

# Django makes these permissions, but granting one allows nothing.
_WITHOUT_EFFECT = [
    "add_alertrecipient",
    "add_authtoken",
    "change_authtoken",
    "add_driver",
    "delete_driver",
]
_VERBS = {
    "publish_driver": "publish and go back",
    "change_job": "cancel, reprint, move and dismiss",
    "delete_authtoken": "revoke",
}


def offered_permissions() -> QuerySet[Permission]:
    """Return the permissions for the things that the admin's menu lists."""
    listed = [
        Q(content_type__app_label=model._meta.app_label, content_type__model=model._meta.model_name)
        for model in apps.get_models()
        if model._meta.app_label in MENU_APPS and admin.site.is_registered(model)
    ]
    permissions = Permission.objects.filter(reduce(or_, listed))
    return permissions.exclude(codename__in=_WITHOUT_EFFECT).select_related("content_type")


def label_of(permission: Permission) -> str:
    """Return a name such as "Printers: add". The stored name keeps the words of its release."""
    kind = permission.content_type
    things = apps.get_model(kind.app_label, kind.model)._meta.verbose_name_plural
    verb = _VERBS.get(permission.codename, permission.codename.partition("_")[0])
    return f"{capfirst(str(things))}: {verb}"


class _PermissionsField(forms.ModelMultipleChoiceField):
    def label_from_instance(self, obj: Any) -> str:
        return label_of(obj)


class PermissionsForm(forms.ModelForm):
    """A form whose initial permissions are only the offered ones, so the others are no change."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, field in self.fields.items():
            if isinstance(field, _PermissionsField) and self.initial.get(name):
                offered = set(offered_permissions())
                self.initial[name] = [each for each in self.initial[name] if each in offered]


class OffersPermissions(admin.ModelAdmin):
    """Shows only the offered permissions, and keeps any others that were granted before."""

    permissions_field: str

    def formfield_for_manytomany(self, db_field: Any, request: Any = None, **kwargs: Any) -> Any:
        if db_field.name == self.permissions_field:
            kwargs |= {"queryset": offered_permissions(), "form_class": _PermissionsField}
        return super().formfield_for_manytomany(db_field, request, **kwargs)

    def save_related(self, request: HttpRequest, form: Any, *args: Any, **kwargs: Any) -> None:
        granted = getattr(form.instance, self.permissions_field)
        hidden = list(granted.exclude(pk__in=offered_permissions()))
        super().save_related(request, form, *args, **kwargs)
        granted.add(*hidden)
        if hidden:  # The history compares what is stored with the form's initial values.
            form.initial[self.permissions_field] += hidden

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        """Give a user who may only view the page the same names as the picker has."""
        fieldsets = super().get_fieldsets(request, obj)
        if not obj or self.has_change_permission(request, obj):
            return fieldsets
        renamed: dict[Any, str] = {self.permissions_field: "granted_permissions"}
        return [
            (title, {**options, "fields": [renamed.get(name, name) for name in options["fields"]]})
            for title, options in fieldsets
        ]

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        may_only_view = obj and not self.has_change_permission(request, obj)
        return ["granted_permissions"] if may_only_view else []

    @admin.display(description="permissions")
    def granted_permissions(self, holder: Any) -> str:
        granted = offered_permissions() & getattr(holder, self.permissions_field).all()
        return format_html_join("", "{}<br>", ([label_of(each)] for each in granted))
