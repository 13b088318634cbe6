"""Assignments and the agent in the admin."""

from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin, messages
from django.core.exceptions import ValidationError
from django.db.models import Count, Exists, OuterRef, QuerySet, Subquery
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import URLPattern, path, reverse
from django.utils.html import format_html

from drivers import history, publishing
from drivers.admin.base import Admin, require, user_of
from printers import base_urls
from printers.admin.computer import ComputerAdmin
from printers.admin.forms import AssignmentForm
from printers.deployment import assigning, packaging, plans
from printers.deployment._lookup import look_up
from printers.models import AgentKey, Assignment, EntraGroup
from printers.models.device_status import age_of
from printers.portal.responses import attachment
from printers.protocol.targets import Kind, Pc

__all__ = ["AssignmentAdmin", "ComputerAdmin", "PlanForm"]  # ComputerAdmin was released here.


class PlanForm(forms.Form):
    computer = forms.CharField(
        max_length=255, help_text="For a PC that has checked in, leave the other fields empty."
    )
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
        help_text=r"The computer's and its user's, one a line, like CORP\Sales or an Entra group.",
    )
    architecture = forms.ChoiceField(
        required=False,
        choices={"": "As reported, or else x64", "amd64": "x64", "arm64": "ARM64", "x86": "x86"},
    )


@admin.register(Assignment)
class AssignmentAdmin(Admin):
    form = AssignmentForm
    list_display = ["printer", "kind", "which_in_short", "default", "offered"]
    list_filter = ["kind", "is_default", "is_offer"]
    list_select_related = ["printer"]
    search_fields = ["printer__name", "target", "target_name"]
    autocomplete_fields = ["printer"]
    ordering = ["printer__name_key", "pk"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Assignment]:
        group = EntraGroup.objects.filter(pk=OuterRef("target_key"))
        return Assignment.objects.order_by(*self.ordering).annotate(
            is_shadowed=Exists(Assignment.objects.shadowed().filter(pk=OuterRef("pk"))),
            **{
                name: Subquery(group.values(name))
                for name in ("error", "synced_at", "member_count")
            },
        )

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["which"] if obj and (obj.kind == Kind.ENTRA or obj.sid) else []

    @admin.display(description="group or other target", ordering="target_key")
    def which(self, assignment: Any) -> str:
        tone, note = "", assignment.sid
        if assignment.kind == Kind.ENTRA:
            tone, note = "verdict neutral", "Its members have not been read yet."
            if assignment.error:
                tone, note = "verdict bad", assignment.error
            elif assignment.synced_at:
                tone, note = (
                    "",
                    f"{assignment.member_count:,} members, read {age_of(assignment.synced_at)}",
                )
        name = assignment.target_name or assignment.target
        return format_html('{}<br><span class="{}">{}</span>', name, tone or "quiet", note)

    @admin.display(description="group or other target", ordering="target_key")
    def which_in_short(self, assignment: Any) -> str:
        """Leave an Entra group's error to the assignment's page, as many rows may share it."""
        if assignment.kind != Kind.ENTRA or not assignment.error:
            return self.which(assignment)
        return format_html(
            '{}<br><a class="verdict bad" href="{}">Check its members</a>',
            assignment.target_name or assignment.target,
            reverse("admin:printers_assignment_change", args=[assignment.pk]),
        )

    @admin.display(description="only offered", ordering="is_offer")
    def offered(self, assignment: Assignment) -> str:
        return "Yes" if assignment.is_offer else ""

    @admin.display(description="default printer", ordering="is_default")
    def default(self, assignment: Any) -> str:
        if assignment.is_shadowed:
            said = "Never applies: an older default comes first"
            return format_html('<span class="verdict warning">{}</span>', said)
        return "Yes" if assignment.is_default else ""

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if self.has_add_permission(request) or self.has_change_permission(request):
            assigning.ask_graph_early(request.POST.get("kind"), request.POST.get("target"))
        return super().changeform_view(request, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        obj.save()
        if obj.caution:
            messages.warning(request, obj.caution)
        if replaced := assigning.make_only_default(obj, user_of(request)):
            messages.warning(request, replaced)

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
        form, facts = PlanForm(request.GET or None), {}
        if form.is_valid():
            asked = form.cleaned_data
            groups = tuple(filter(None, map(str.strip, asked["groups"].splitlines())))
            typed = Pc(asked["computer"], asked["address"] or "", asked["dn"], groups)
            try:
                may_read = request.user.has_perm("printers.view_computer")
                found = look_up(typed, request.GET.get("domain"), may_read)
            except ValidationError as error:
                form.add_error(None, error)
            else:
                lines, barred = plans.explain(found.pc, asked["architecture"] or found.architecture)
                facts = {"pc": found.pc, "found": found, "lines": lines, "barred": barred}
        title = "What would this PC get, and why?"
        return self.page(request, "admin/printers/plan.html", title, form=form, **facts)

    def agent_view(self, request: HttpRequest) -> HttpResponse:
        """The package is code for every PC, and its key decides what they install."""
        require(publishing.may_publish(user_of(request)))
        base_url, form = settings.BASE_URLS[0], request.GET.get("download")
        if request.method == "POST":
            return self._change_keys(request) or redirect("admin:printers_agent")
        if form in packaging.FORMS:
            content = packaging.package(base_url, form or "")
            return attachment(content, f"wprn-agent.{form}", "application/octet-stream")
        if form == "detect":
            content = packaging.files(base_url)["detect.ps1"]
            return attachment(content, "detect.ps1", "text/plain; charset=utf-8")
        keys = AgentKey.objects.filter(is_revoked=False).annotate(used_by=Count("computers"))
        facts: dict[str, Any] = {
            "keys": list(keys.defer("private_key", "token").order_by("-pk")),
            "url": base_url,
        }
        facts["is_local"] = base_urls.is_local(base_url)
        return self.page(request, "admin/printers/agent.html", "The agent", **facts)

    def _change_keys(self, request: HttpRequest) -> HttpResponse | None:
        """Return a page if there is something to confirm first."""
        usable = {str(key.pk): key for key in AgentKey.objects.filter(is_revoked=False)}
        newest = next(reversed(usable), None)
        # The form names the key, so that one which is sent twice does nothing more.
        if newest and request.POST.get("replace") == newest:
            history.record(user_of(request), [AgentKey.generate()], "Made a new key.")
            messages.success(request, "PCs take the new key at their next contact.")
        elif (key := usable.get(request.POST.get("revoke", ""))) and str(key.pk) != newest:
            if "confirmed" not in request.POST:
                facts = {
                    "key": key,
                    "count": key.computers.count(),
                    "names": key.computers.values_list("name", flat=True)[:20],
                }
                return self.page(request, "admin/printers/revoke.html", f"Revoke {key}?", **facts)
            AgentKey.objects.filter(pk=key.pk).update(is_revoked=True, private_key="")
            history.record(user_of(request), [key], "Revoked.")
            messages.success(request, f"{key} is revoked. Deploy the agent's new package.")
        return None
