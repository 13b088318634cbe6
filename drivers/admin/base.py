from collections.abc import Callable, Iterable
from typing import Any

from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from django.views.decorators.http import require_http_methods

from drivers import publishing, stack
from drivers.admin import confirming
from drivers.admin._merging import MergesEdits
from drivers.formats.inf_warnings import some
from drivers.models import Driver, DriverPackage, Publication

# What a confirmation page passes on from the request that led to it.
_PASSED_ON = ("publish", "roll_back", "action", "select_across", ACTION_CHECKBOX_NAME)


class Admin(MergesEdits, admin.ModelAdmin):
    """A ModelAdmin with pages of its own."""

    def page(
        self, request: HttpRequest, template: str, title: str, **context: Any
    ) -> TemplateResponse:
        shared = self.admin_site.each_context(request) | {"opts": self.opts, "title": title}
        return TemplateResponse(request, template, shared | context)


class PublishingAdmin(Admin):
    """Its change page and its list can publish and roll back, after a confirmation."""

    def has_publish_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm(publishing.PERMISSION)

    def change_publication(self, request: HttpRequest, pk: int) -> HttpResponse | None:
        """Returns a page if there is something to confirm first."""
        raise NotImplementedError

    def get_urls(self) -> list[URLPattern]:
        prefix = f"drivers_{self.opts.model_name}"

        @require_http_methods(["GET", "POST"])
        def view(request: HttpRequest, pk: int) -> HttpResponse:
            require(self.has_publish_permission(request))
            return self.change_publication(request, pk) or redirect(f"admin:{prefix}_change", pk)

        own = path(
            "<int:pk>/publishing/", self.admin_site.admin_view(view), name=f"{prefix}_publishing"
        )
        return [own, *super().get_urls()]

    def publish_confirmed(
        self, request: HttpRequest, uploads: list[DriverPackage], driver: Driver | None = None
    ) -> HttpResponse | None:
        if not _is_confirmation(request):
            drivers = stack.drivers_of(uploads)
            drivers = drivers.filter(pk=driver.pk) if driver else drivers
            return self._ask(request, "Publish", lambda: stack.publishing(uploads, drivers))
        user, as_of = user_of(request), _as_of(request)
        _carry_out(
            request, "Published", lambda: publishing.publish(uploads, user, driver, as_of=as_of)
        )
        return None

    def roll_back_confirmed(
        self, request: HttpRequest, drivers: QuerySet[Driver]
    ) -> HttpResponse | None:
        named = [int(each) for each in request.POST.getlist("publication") if _is_key(each)]
        # A request that names no publication cannot be told from the same one sent twice.
        latest = publishing.publications_of(drivers).first()
        if not _is_confirmation(request) or (not named and latest and latest.undoes_id):
            return self._ask(request, "Roll back", lambda: stack.rolling_back(drivers))
        user = user_of(request)
        as_of = _as_of(request) if named else latest.pk if latest else 0
        shown = {int(each) for each in request.POST.getlist("arriving") if _is_key(each)}

        def roll_back() -> list[Driver]:
            # With the version that was shown deleted, clients would get a still older one.
            if DriverPackage.objects.filter(pk__in=shown).count() < len(shown):
                raise publishing.OutdatedError
            return publishing.roll_back(drivers, user, named or None, as_of=as_of)

        _carry_out(request, "Rolled back", roll_back)
        return None

    def _ask(
        self, request: HttpRequest, verb: str, changes: Callable[[], Iterable[stack.Change]]
    ) -> HttpResponse | None:
        latest = Publication.objects.first()  # First, so that one made meanwhile outdates the form.
        facts = confirming.describe(changes())
        if not facts["driver_count"]:
            announce(request, verb, [])
            return None
        asked = parameters(request)
        passed_on = [(name, value) for name in _PASSED_ON for value in asked.getlist(name)]
        facts |= {"verb": verb, "as_of": latest.pk if latest else 0, "passed_on": passed_on}
        return self.page(request, "admin/drivers/confirm.html", f"{verb}: are you sure?", **facts)


def parameters(request: HttpRequest) -> QueryDict:
    return request.POST if request.method == "POST" else request.GET


def _is_confirmation(request: HttpRequest) -> bool:
    """As for Django's own actions: a list's Go button sends an index, a confirmation none."""
    return request.method == "POST" and "index" not in request.POST


def _is_key(text: str) -> bool:
    return text.isdecimal() and len(text) < 19


def _as_of(request: HttpRequest) -> int | None:
    text = request.POST.get("as_of", "")
    return int(text) if _is_key(text) else None


def _carry_out(request: HttpRequest, verb: str, work: Callable[[], list[Driver]]) -> None:
    try:
        announce(request, verb, work())
    except publishing.OutdatedError:
        messages.warning(
            request,
            "Nothing more was changed. This form was sent before, or someone has published, "
            "rolled back, rejected, changed or deleted a version since it was shown.",
        )


def require(permitted: bool) -> None:
    if not permitted:
        raise PermissionDenied


def user_of(request: HttpRequest) -> User:
    assert isinstance(request.user, User)
    return request.user


def announce(request: HttpRequest, verb: str, drivers: list[Driver]) -> None:
    if drivers:
        messages.success(request, f"{verb} {some(map(str, drivers), 3)}. Printers follow shortly.")
    else:
        messages.warning(request, "Nothing changed: there is no other version to switch to.")
