"""The answers for an unknown path, and for a refused request.

The admin's 403 page names the group that a refused member of staff needs.
Django's PermissionDenied does not say which permission was missing, so the route's name tells.
These tables only choose the words. Each view makes its own check.
"""

from django.contrib import admin
from django.contrib.auth.models import Group, Permission
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.urls import reverse
from django.utils.text import get_text_list
from django.views import defaults

from drivers.publishing import PERMISSION as PUBLISH
from printers.admin import server
from wprn_site.access.permissions import label_of, offered_permissions

# The routes whose permissions do not follow from a name like "printers_printer_add".
_NEEDS = {
    "drivers_certificate": ["drivers.view_driverpackage"],
    "drivers_driver_publishing": [PUBLISH],
    "drivers_driverpackage_publishing": [PUBLISH],
    "drivers_options": [PUBLISH],
    "printers_agent": [PUBLISH],
    "printers_bundle": ["printers.view_printer"],
    "printers_export": ["printers.view_printer"],
    "printers_help_desk": ["printers.change_printer"],
    "printers_import": ["printers.add_printer", "printers.change_printer"],
    "printers_job_act": ["printers.change_job"],
    "printers_job_change": ["printers.view_job"],
    "printers_job_states": ["printers.view_job"],
    "printers_plan": ["printers.view_assignment"],
    "printers_printer_state": ["printers.view_printer"],
    "printers_printer_states": ["printers.view_printer"],
    "printers_probe": ["printers.add_printer"],
    "printers_server": server.PERMISSIONS,
    "printers_settingsprofile_replace": ["printers.change_settingsprofile"],
    "printers_trial": [PUBLISH],
    "auth_user_password_change": ["auth.change_user"],
}
# The permissions that a view checks in place of the usual one.
_IN_PLACE_OF = {
    "auth.add_user": ["auth.add_user", "auth.change_user"],
    "drivers.add_supportfile": ["drivers.add_supportfile", PUBLISH],
    "drivers.change_supportfile": ["drivers.change_supportfile", PUBLISH],
    "drivers.view_publication": ["drivers.view_driver"],
    "printers.view_importreport": ["printers.add_printer"],
}
_FOR_SUPERUSERS = {"printers.add_alertrecipient", "django_tasks_database.view_dbtaskresult"}
_VERB_OF_PAGE = {"changelist": "view", "history": "view", "add": "add", "delete": "delete"}


def not_found(request: HttpRequest, exception: Exception) -> HttpResponse:
    """Answer an unknown path: with JSON for a program that calls the API, and else with a page."""
    if not request.path_info.startswith("/api/"):
        return defaults.page_not_found(request, exception)
    detail = f"The API has no such path. The page {reverse('api:docs')} lists its paths."
    return JsonResponse({"detail": detail}, status=404)


def permission_denied(request: HttpRequest, exception: Exception) -> HttpResponse:
    """Answer a refused request. Outside the admin, Django's own view renders 403.html."""
    route = request.resolver_match
    if not route or route.app_name != "admin" or not admin.site.has_permission(request):
        return defaults.permission_denied(request, exception)
    needed = _needed_for(route.url_name or "", request.method == "POST")
    context = {"title": "Not allowed", "reason": str(exception) or _reason(request, needed)}
    context = admin.site.each_context(request) | context
    return render(request, "admin/refusal.html", context, status=403)


def _needed_for(route_name: str, is_post: bool) -> list[str]:
    """Return the permissions that an admin route needs, or none if they are not known."""
    if route_name in _NEEDS:
        return _NEEDS[route_name]
    app_and_model, _, page = route_name.rpartition("_")
    app, _, model = app_and_model.rpartition("_")
    verbs = _VERB_OF_PAGE | {"change": "change" if is_post else "view"}
    if not app or page not in verbs:
        return []
    usual = f"{app}.{verbs[page]}_{model}"
    return _IN_PLACE_OF.get(usual, [usual])


def _reason(request: HttpRequest, needed: list[str]) -> str:
    offered = {f"{p.content_type.app_label}.{p.codename}": p for p in offered_permissions()}
    if _FOR_SUPERUSERS.intersection(needed):
        return "Only a superuser can do this."
    if any(name not in offered for name in needed):
        return "Nobody can do this in the admin, not even a superuser."
    lacking = [offered[name] for name in needed if not request.user.has_perm(name)]
    if not lacking:
        return "Your account lacks a permission that this needs. Ask a superuser."
    return f"This needs {_groups_with(lacking)}. A superuser can add that on your page under Users."


def _groups_with(permissions: list[Permission]) -> str:
    """Return words for the groups that give these permissions, like "the group A or B"."""
    groups = Group.objects.order_by("name").values_list("name", flat=True)
    holders = [list(groups.filter(permissions=each)) for each in permissions]
    if not all(holders):
        labels = [f"“{label_of(each)}”" for each in permissions]
        noun = "permissions" if len(labels) > 1 else "permission"
        return f"the {noun} {get_text_list(labels, 'and')}"
    if with_all := [name for name in holders[0] if all(name in names for names in holders)]:
        return f"the group {get_text_list(with_all, 'or')}"
    together = sorted({names[0] for names in holders})
    return f"the groups {get_text_list(together, 'and')}"
