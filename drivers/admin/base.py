"""The base classes and helpers of this project's ModelAdmins."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.http import urlencode
from django.utils.text import capfirst
from django.views.decorators.http import require_http_methods

from drivers import history, publishing, stack
from drivers.admin import confirming
from drivers.admin.merging import MergesEdits
from drivers.inf.inf_warnings import some
from drivers.models import Driver, DriverPackage, Publication

# A confirmation page posts these parameters again, from the request that led to the page.
_PASSED_ON = ("publish", "roll_back", "action", "select_across", ACTION_CHECKBOX_NAME)
_GO_BACK = "Go back to the previous versions"


class Admin(MergesEdits, admin.ModelAdmin):
    """A ModelAdmin that can show pages other than Django's list and form."""

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Title the list "Printers", where Django would say "Select printer to change"."""
        title = {"title": capfirst(self.opts.verbose_name_plural)}
        return super().changelist_view(request, title | (extra_context or {}))

    def page(
        self, request: HttpRequest, template: str, title: str, **context: Any
    ) -> TemplateResponse:
        """Render a page inside the admin. Its Cancel link can use `cancel_url`."""
        opts = context.get("opts", self.opts)
        cancel_url = _previous_page(request) or _origin_of(request, opts)
        shared = {"opts": opts, "title": title, "cancel_url": cancel_url}
        return TemplateResponse(
            request, template, self.admin_site.each_context(request) | shared | context
        )

    def origin_url(self, request: HttpRequest) -> str:
        """Return the URL of the list or the object's page from which the user came."""
        return _origin_of(request, self.opts)


def _previous_page(request: HttpRequest) -> str:
    """Return the admin page whose link led here, or "" if that is not known.

    A form with several steps passes the page on as `return_url`. Only a path inside the admin is
    accepted, so the URL cannot lead to another host.
    """
    referer = request.headers.get("Referer", "") if request.method == "GET" else ""
    with suppress(ValueError):
        url = urlsplit(parameters(request).get("return_url") or referer)
        is_elsewhere = url.path not in (request.path, reverse("admin:login"))
        if is_elsewhere and url.path.startswith(reverse("admin:index")):
            return f"{url.path}?{url.query}".removesuffix("?")
    return ""


def _origin_of(request: HttpRequest, opts: Any) -> str:
    """Return the URL of the object that the request's path names, or else of the model's list.

    The list's filters, search and page number travel in Django's `_changelist_filters`. Only the
    query is taken from the request, so the URL cannot lead to another host.
    """
    prefix = f"admin:{opts.app_label}_{opts.model_name}"
    list_url = reverse(f"{prefix}_changelist")
    if request.path == list_url:  # An action is posted to the list itself.
        return f"{list_url}?{request.GET.urlencode()}".removesuffix("?")
    filters = QueryDict(request.GET.get("_changelist_filters", "")).urlencode()
    route = request.resolver_match.kwargs if request.resolver_match else {}
    key = route.get("pk", route.get("object_id"))
    if key is None:
        return f"{list_url}?{filters}".removesuffix("?")
    object_url = reverse(f"{prefix}_change", args=[key])
    return f"{object_url}?{urlencode({'_changelist_filters': filters})}" if filters else object_url


class PublishingAdmin(Admin):
    """An admin whose pages can publish a version or go back, after a confirmation."""

    def has_publish_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm(publishing.PERMISSION)

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        # The page's publishing form sends these on, so that Cancel keeps the list's filters.
        context["changelist_filters"] = request.GET.get("_changelist_filters", "")
        return super().render_change_form(request, context, *args, **kwargs)

    def change_publication(self, request: HttpRequest, pk: int) -> HttpResponse | None:
        """Publish or go back. Return a page if the user must confirm that first."""
        raise NotImplementedError

    def get_urls(self) -> list[URLPattern]:
        prefix = f"drivers_{self.opts.model_name}"

        @require_http_methods(["GET", "POST"])
        def view(request: HttpRequest, pk: int) -> HttpResponse:
            require(self.has_publish_permission(request))
            return self.change_publication(request, pk) or redirect(self.origin_url(request))

        own = path(
            "<int:pk>/publishing/", self.admin_site.admin_view(view), name=f"{prefix}_publishing"
        )
        return [own, *super().get_urls()]

    def publish_confirmed(
        self, request: HttpRequest, uploads: list[DriverPackage], driver: Driver | None = None
    ) -> HttpResponse | None:
        """Publish the packages if the user has confirmed it, or return the page that asks."""
        if not _is_confirmation(request):
            drivers = stack.drivers_of(uploads)
            drivers = drivers.filter(pk=driver.pk) if driver else drivers
            return self._ask(request, "Publish", lambda: stack.publishing(uploads, drivers))
        user = user_of(request)
        as_of = _as_of(request)
        _apply(request, "Published", lambda: publishing.publish(uploads, user, driver, as_of=as_of))
        return None

    def roll_back_confirmed(
        self, request: HttpRequest, drivers: QuerySet[Driver]
    ) -> HttpResponse | None:
        """Go back one version if the user has confirmed it, or return the page that asks."""
        named = [int(each) for each in request.POST.getlist("publication") if _is_key(each)]
        # A request that names no publication may be a repeat of the one that has just gone back.
        latest = history.publications_of(drivers).first()
        if not _is_confirmation(request) or (not named and latest and latest.undoes_id):
            return self._ask(request, _GO_BACK, lambda: stack.rolling_back(drivers))
        user = user_of(request)
        latest_key = latest.pk if latest else 0
        as_of = _as_of(request) if named else latest_key
        shown = {int(each) for each in request.POST.getlist("arriving") if _is_key(each)}

        def roll_back() -> list[Driver]:
            # If a colleague has deleted the version that was shown, PCs would get an older one.
            if DriverPackage.objects.filter(pk__in=shown).count() < len(shown):
                raise publishing.OutdatedError
            return publishing.roll_back(drivers, user, named or None, as_of=as_of)

        _apply(request, "Went back to the previous version of", roll_back)
        return None

    def _ask(
        self, request: HttpRequest, verb: str, changes: Callable[[], Iterable[stack.DriverChange]]
    ) -> HttpResponse | None:
        # Read this first, so that the form is outdated if a colleague publishes meanwhile.
        latest = Publication.objects.first()
        facts = confirming.describe(changes())
        if not facts["driver_count"]:
            announce(request, verb, [])
            return None
        if verb == _GO_BACK:
            verb = _going_back_to(facts["rows"])
        asked = parameters(request)
        passed_on = [(name, value) for name in _PASSED_ON for value in asked.getlist(name)]
        facts |= {"verb": verb, "as_of": latest.pk if latest else 0, "passed_on": passed_on}
        return self.page(request, "admin/drivers/confirm.html", f"{verb}?", **facts)


def _going_back_to(rows: list[confirming.DriverGroup]) -> str:
    """Return the words for going back, which name the version if there is only one."""
    labels = {switch.after for row in rows for _, switch in row.switches if switch.after}
    versions = {label.partition(" from ")[0] for label in labels}  # Like "1.9 from acme.zip".
    return f"Go back to version {versions.pop()}" if len(versions) == 1 else _GO_BACK


def parameters(request: HttpRequest) -> QueryDict:
    return request.POST if request.method == "POST" else request.GET


def _is_confirmation(request: HttpRequest) -> bool:
    """Return whether a confirmation page sent the request. A list's Go button posts `index`."""
    return request.method == "POST" and "index" not in request.POST


def _is_key(text: str) -> bool:
    return text.isdecimal() and len(text) < 19


def _as_of(request: HttpRequest) -> int | None:
    """Return the key of the latest publication when the confirmation page was shown."""
    text = request.POST.get("as_of", "")
    return int(text) if _is_key(text) else None


def _apply(request: HttpRequest, verb: str, work: Callable[[], list[Driver]]) -> None:
    try:
        announce(request, verb, work())
    except publishing.OutdatedError:
        messages.warning(
            request,
            "Nothing more was changed. This form was already sent, or someone has changed the "
            "driver's versions since you opened it. Check the versions, and try again if needed.",
        )


def require(permitted: bool) -> None:
    if not permitted:
        raise PermissionDenied


def user_of(request: HttpRequest) -> User:
    assert isinstance(request.user, User)
    return request.user


def announce(request: HttpRequest, verb: str, drivers: list[Driver]) -> None:
    """Tell the user which drivers have changed their version, or that none has."""
    if drivers:
        names = some(map(str, drivers), 3)
        messages.success(request, f"{verb} {names}. New driver downloads are being prepared.")
    else:
        messages.warning(
            request, "Nothing changed: there is no usable version to publish or go back to."
        )
