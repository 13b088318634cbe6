"""The list of computers."""

from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.html import format_html
from django.utils.text import Truncator

from drivers.admin.base import Admin
from printers.deployment.standing import Standing, standing_on, with_standing
from printers.models import Computer, Installation
from printers.models.device_status import age_of


class StandingFilter(admin.SimpleListFilter):
    title = parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return Standing.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(standing=self.value()) if self.value() else queryset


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
    list_filter = [StandingFilter, AgentFilter, "is_entra_only", "seen_at", "architecture"]
    search_fields = ["name", "^address", "dn"]
    fields = [
        *("name", "domain", "dn", "entra_device_id", "address", "architecture", "agent_version"),
        "seen_at",
    ]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Computer]:
        computers = Computer.objects.defer("groups", "memberships")
        return with_standing(computers.prefetch_related("installations"))  # type: ignore[no-any-return]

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
        """A printer whose update has failed is still there, with its former driver."""
        own = (each for each in computer.installations.all() if not each.is_offer)
        return sum(each.is_done or bool(each.driver_version) for each in own)

    @admin.display(ordering="standing")
    def state(self, computer: Any) -> str:
        standing, notes = Standing(computer.standing), ["Entra ID only"] * computer.is_entra_only
        if standing == Standing.FAILED:
            errors = [each.error for each in computer.installations.all() if each.error]
            notes += [*errors, *computer.errors][:1]
        return format_html(
            '<span class="verdict {}">{}</span><br><span class="quiet">{}</span>',
            *(standing.tone, standing.label, Truncator(". ".join(notes)).chars(70)),
        )

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        computer = kwargs["obj"]
        own = Installation.objects.filter(computer=computer).select_related("printer__driver")
        listed = standing_on(own).order_by("printer__name_key")
        context |= {
            "standing": Standing(computer.standing),
            "installations": [(each, Standing(each.standing)) for each in listed],
            "title": computer.name,
            "subtitle": None,
        }
        return super().render_change_form(request, context, *args, **kwargs)
