"""Assignments, computers and the agent in the admin."""

from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin, messages
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import URLPattern, path
from django.utils.html import format_html
from django.utils.text import Truncator

from drivers import history, publishing
from drivers.admin.base import Admin, require, user_of
from printers.deployment import packaging, plans
from printers.models import AgentKey, Assignment, Computer, Installation
from printers.models.device_status import age_of
from printers.portal.responses import attachment
from printers.protocol.targets import Pc


class PlanForm(forms.Form):
    computer = forms.CharField(max_length=255, help_text="Its name.")
    address = forms.GenericIPAddressField(required=False)
    dn = forms.CharField(
        label="Distinguished name",
        required=False,
        max_length=1000,
        help_text="Like CN=PC-1,OU=Sales,DC=example,DC=org.",
    )
    groups = forms.CharField(
        required=False,
        widget=forms.Textarea({"rows": 4}),
        help_text=r"The computer's and its user's, one a line, like CORP\Sales.",
    )
    architecture = forms.ChoiceField(
        required=False, choices={"amd64": "x64", "arm64": "ARM64", "x86": "x86"}
    )


@admin.register(Assignment)
class AssignmentAdmin(Admin):
    list_display = ["printer", "kind", "target", "is_default", "is_offer"]
    list_filter = ["kind", "is_default", "is_offer"]
    list_select_related = ["printer"]
    search_fields = ["printer__name", "target"]
    autocomplete_fields = ["printer"]
    ordering = ["printer__name_key", "pk"]

    def get_urls(self) -> list[URLPattern]:
        guard = self.admin_site.admin_view
        return [
            path("plan/", guard(self.plan_view), name="printers_plan"),
            path("agent/", guard(self.agent_view), name="printers_agent"),
            *super().get_urls(),
        ]

    def get_form(self, *args: Any, **kwargs: Any) -> Any:
        form = super().get_form(*args, **kwargs)
        if field := form.base_fields.get("printer"):
            field.widget.can_delete_related = False  # It would look like "clear this field".
        return form

    def plan_view(self, request: HttpRequest) -> HttpResponse:
        require(self.has_view_permission(request))
        given, facts = request.GET.dict(), {}
        is_bare = not any(given.get(name) for name in ("address", "dn", "groups"))
        # A name alone stands for what that PC last said of itself.
        last = plans.as_last_reported(given.get("computer", ""), given.get("domain"))
        if last and is_bare and request.user.has_perm("printers.view_computer"):
            pc, given["architecture"] = last
            given |= {"address": pc.address, "dn": pc.dn, "groups": "\n".join(pc.groups)}
        if (form := PlanForm(given or None)).is_valid():
            asked = form.cleaned_data
            groups = tuple(each.strip() for each in asked["groups"].splitlines())
            pc = Pc(asked["computer"], asked["address"] or "", asked["dn"], groups)
            lines, barred = plans.explain(pc, asked["architecture"] or "amd64")
            facts = {"pc": pc, "lines": lines, "barred": barred}
        title = "What would this PC get, and why?"
        return self.page(request, "admin/printers/plan.html", title, form=form, **facts)

    def agent_view(self, request: HttpRequest) -> HttpResponse:
        """The package is code for every PC, and its key decides what they install."""
        require(publishing.may_publish(user_of(request)))
        base_url, form = settings.BASE_URLS[0], request.GET.get("download")
        if request.method == "POST":
            self._change_keys(request)
            return redirect("admin:printers_agent")
        if form in packaging.FORMS:
            content = packaging.package(base_url, form or "")
            return attachment(content, f"wprn-agent.{form}", "application/octet-stream")
        if form == "detect":
            content = packaging.files(base_url)["detect.ps1"]
            return attachment(content, "detect.ps1", "text/plain; charset=utf-8")
        keys = AgentKey.objects.filter(is_revoked=False).annotate(used_by=Count("computers"))
        facts = {"keys": list(keys.defer("private_key", "token").order_by("-pk")), "url": base_url}
        return self.page(request, "admin/printers/agent.html", "The agent", **facts)

    def _change_keys(self, request: HttpRequest) -> None:
        usable = {str(key.pk): key for key in AgentKey.objects.filter(is_revoked=False)}
        newest = next(reversed(usable), None)
        # The form names the key, so that one which is sent twice does nothing more.
        if newest and request.POST.get("replace") == newest:
            history.record(user_of(request), [AgentKey.generate()], "Made a new key.")
            messages.success(request, "PCs take the new key at their next contact.")
        elif (key := usable.get(request.POST.get("revoke", ""))) and str(key.pk) != newest:
            AgentKey.objects.filter(pk=key.pk).update(is_revoked=True, private_key="")
            history.record(user_of(request), [key], "Revoked.")
            messages.success(request, f"{key} is revoked. Deploy the agent's new package.")


class AgentFilter(admin.SimpleListFilter):
    title = parameter_name = "agent"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("old", "Old agent"), ("failed", "Check failed")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        if self.value() == "old":
            return queryset.filter(agent_generation__lt=Computer.GENERATION)
        return queryset.filter(check_result__has_passed=False) if self.value() else queryset


@admin.register(Computer)
class ComputerAdmin(Admin):
    list_display = ["name", "state", "last_contact", "printer_count", "agent", "address"]
    list_filter = ["has_errors", AgentFilter, "seen_at", "architecture", "agent_version"]
    search_fields = ["name", "^address", "dn"]
    fields = ["name", "domain", "dn", "address", "architecture", "agent_version", "seen_at"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Computer]:
        return Computer.objects.defer("groups").prefetch_related("installations")

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        if lookup.startswith("key"):  # A filter in the URL would give a key away, letter by letter.
            return False
        return lookup == "installations__printer" or super().lookup_allowed(lookup, value, request)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Their reports go with them. A PC that still runs is listed again within the hour."""
        return [str(each) for each in objs[:100]], {"computers": len(objs)}, set(), []

    @admin.display(ordering="seen_at")
    def last_contact(self, computer: Computer) -> str:
        return age_of(computer.seen_at)

    @admin.display(ordering="agent_generation")
    def agent(self, computer: Computer) -> str:
        if computer.has_old_agent:
            return format_html('<span class="verdict warning">{}</span>', "Old agent")
        if not computer.check_result:
            return "Current"
        level, said = (
            ("good", "passed") if computer.check_result["has_passed"] else ("bad", "failed")
        )
        return format_html('<span class="verdict {}">Check {}</span>', level, said)

    @admin.display(description="printers")
    def printer_count(self, computer: Computer) -> int:
        return sum(each.is_done and not each.is_offer for each in computer.installations.all())

    @admin.display(ordering="has_errors")
    def state(self, computer: Computer) -> str:
        own = computer.installations.all()
        if computer.has_errors:
            errors = [*(each.error for each in own if each.error), *computer.errors, ""]
            return Truncator(errors[0]).chars(70)
        return "Up to date" if all(each.is_done for each in own) else "Installing"

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        own = Installation.objects.filter(computer=kwargs["obj"]).select_related("printer__driver")
        context |= {"installations": own.order_by("printer__name_key"), "title": kwargs["obj"].name}
        return super().render_change_form(request, context | {"subtitle": None}, *args, **kwargs)
