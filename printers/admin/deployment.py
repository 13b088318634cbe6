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
from printers.admin.forms import AssignmentForm
from printers.admin.lists import badge, lines, note, yes_no_filter
from printers.agent import assigning, packaging, plans, standing
from printers.agent.lookup import look_up
from printers.models import AgentKey, Assignment, EntraGroup
from printers.models.device_status import age_of
from printers.models.search import rows_matching
from printers.portal.responses import attachment
from printers.protocol.windows.targets import Kind, Pc
from printers.runtime import base_urls


class PlanForm(forms.Form):
    computer = forms.CharField(
        max_length=255, help_text="For a PC that has checked in, leave the other fields empty."
    )
    address = forms.GenericIPAddressField(label="IP address", required=False)
    dn = forms.CharField(
        label="Distinguished name",
        required=False,
        max_length=1000,
        help_text="Like CN=PC-1,OU=Sales,DC=example,DC=org.",
    )
    groups = forms.CharField(
        required=False,
        widget=forms.Textarea({"rows": 4}),
        help_text=r"The groups of the PC and of its user, one on each line, like CORP\Sales or "
        "the name of an Entra group.",
    )
    architecture = forms.ChoiceField(
        label="Processor",
        required=False,
        choices={"": "As reported, or else x64", "amd64": "x64", "arm64": "ARM64", "x86": "x86"},
    )
    is_protected = forms.BooleanField(
        label="Protected print mode",
        required=False,
        help_text="A PC that has reported this mode needs no tick.",
    )


class _KindFilter(admin.ChoicesFieldListFilter):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.title = "type of assignment"


@admin.register(Assignment)
class AssignmentAdmin(Admin):
    form = AssignmentForm
    list_display = ["printer", "kind", "which_in_short", "default", "offered"]
    list_filter = [
        ("kind", _KindFilter),
        yes_no_filter("is_default", "default printer", "Default", "Not the default"),
        yes_no_filter("is_offer", "installation", "Optional", "Automatic"),
    ]
    list_select_related = ["printer"]
    search_fields = ["printer__name", "target", "target_name"]
    autocomplete_fields = ["printer"]
    ordering = ["printer__name_key", "pk"]

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        return rows_matching(queryset, search_term, self.search_fields), False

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

    @admin.display(description="group details", ordering="target_key")
    def which(self, assignment: Any) -> str:
        """Return the target's name, with its SID or with what is known of its Entra members."""
        if assignment.flaw:
            details = badge("bad", f"Matches no PC. {assignment.flaw}")
        elif assignment.kind != Kind.ENTRA:
            details = note(assignment.sid)
        elif assignment.error:
            details = badge("bad", assignment.error)
        elif assignment.synced_at:
            age = age_of(assignment.synced_at)
            details = note(f"{assignment.member_count:,} members, read {age}")
        else:
            details = badge("neutral", "Its members have not been read yet.")
        return lines(assignment.target_name or assignment.target, details)

    @admin.display(description="name or network", ordering="target_key")
    def which_in_short(self, assignment: Any) -> str:
        """Return `which`, with a link in place of an Entra error that many rows may share."""
        if assignment.kind != Kind.ENTRA or not assignment.error:
            return self.which(assignment)
        return format_html(
            '{}<br><a class="verdict bad" href="{}">Check its members</a>',
            assignment.target_name or assignment.target,
            reverse("admin:printers_assignment_change", args=[assignment.pk]),
        )

    @admin.display(description="optional", ordering="is_offer", empty_value="")
    def offered(self, assignment: Assignment) -> str:
        return "Optional" if assignment.is_offer else ""

    @admin.display(description="default printer", ordering="is_default", empty_value="")
    def default(self, assignment: Any) -> str:
        if assignment.is_shadowed:
            return badge("warning", "Never applies: an older default comes first")
        return "Default" if assignment.is_default else ""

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
            field.widget.can_delete_related = False  # Its cross looks like "clear this field".
        return form

    def plan_view(self, request: HttpRequest) -> HttpResponse:
        """Show which printers a PC would get, and why."""
        require(self.has_view_permission(request))
        form = PlanForm(request.GET or None)
        facts = {}
        if form.is_valid():
            asked = form.cleaned_data
            groups = tuple(filter(None, map(str.strip, asked["groups"].splitlines())))
            typed = Pc(asked["computer"], asked["address"] or "", asked["dn"], groups)
            try:
                may_read = request.user.has_perm("printers.view_computer")
                found = look_up(
                    typed,
                    request.GET.get("domain"),
                    may_read,
                    asked["architecture"],
                    asked["is_protected"],
                )
            except ValidationError as error:
                form.add_error(None, error)
            else:
                printers, barred = plans.explain(found)
                facts = {"pc": found.pc, "found": found, "lines": printers, "barred": barred}
        title = "What would this PC get, and why?"
        return self.page(request, "admin/printers/plan.html", title, form=form, **facts)

    def agent_view(self, request: HttpRequest) -> HttpResponse:
        """Offer the agent installer, and manage the agent keys.

        This needs the publish permission, because the installer is code that runs on every PC.
        """
        require(publishing.may_publish(user_of(request)))
        base_url = settings.BASE_URLS[0]
        form = request.GET.get("download")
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
            "is_local": base_urls.is_local(base_url),
        }
        return self.page(request, "admin/printers/agent.html", "Agent installer and keys", **facts)

    def _change_keys(self, request: HttpRequest) -> HttpResponse | None:
        """Replace or revoke an agent key. Return a page if the user must confirm first."""
        usable = {str(key.pk): key for key in AgentKey.objects.filter(is_revoked=False)}
        newest = next(reversed(usable), None)
        key = usable.get(request.POST.get("revoke", ""))
        # The form names the key to replace, so a form that is sent twice makes only one new key.
        if newest and request.POST.get("replace") == newest:
            history.record(user_of(request), [AgentKey.generate()], "Made a new key.")
            messages.success(request, "PCs get the new agent key at their next check-in.")
        elif key and str(key.pk) != newest:
            if "confirmed" not in request.POST:
                locked_out = standing.depending_on(key)
                facts = {
                    "key": key,
                    "count": locked_out.count(),
                    "names": locked_out.values_list("name", flat=True)[:20],
                    "moving": key.computers.filter(next_key__is_revoked=False).count(),
                }
                return self.page(request, "admin/printers/revoke.html", f"Revoke {key}?", **facts)
            AgentKey.objects.filter(pk=key.pk).update(is_revoked=True, private_key="")
            history.record(user_of(request), [key], "Revoked.")
            messages.success(request, f"{key} is revoked. Deploy the new agent installer.")
        return None
