"""The list of computers."""

from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.text import Truncator

from drivers.admin.base import Admin
from printers.admin.lists import ProcessorFilter, badge, lines, note, processor_name, yes_no_filter
from printers.agent.standing import PcStanding, standing_on, with_standing
from printers.models import Computer, Installation
from printers.models.device_status import age_of
from printers.models.search import rows_matching


class StandingFilter(admin.SimpleListFilter):
    title = parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return PcStanding.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(standing=self.value()) if self.value() else queryset


class AgentFilter(admin.SimpleListFilter):
    title = parameter_name = "agent"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("old", "Old agent"), ("failed", "Self-check failed")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        if self.value() == "old":
            return queryset.filter(agent_generation__lt=Computer.GENERATION)
        return queryset.filter(check_result__has_passed=False) if self.value() else queryset


@admin.register(Computer)
class ComputerAdmin(Admin):
    list_display = ["name", "state", "last_contact", "printer_count", "agent", "address"]
    list_filter = [
        StandingFilter,
        AgentFilter,
        yes_no_filter("is_entra_only", "join type", "Entra ID only", "Other"),
        "seen_at",
        ProcessorFilter,
    ]
    search_fields = ["name", "address", "dn"]
    fields = [
        "name",
        "domain",
        "dn",
        "entra_device_id",
        "address",
        "processor",
        "protected_print_mode",
        "agent_version",
        "seen_at",
    ]

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        return rows_matching(queryset, search_term, self.search_fields), False

    def get_queryset(self, request: HttpRequest) -> QuerySet[Computer]:
        computers = Computer.objects.defer("groups", "memberships")
        return with_standing(computers.prefetch_related("installations"))  # type: ignore[no-any-return]

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        # Filters in the URL would let a user guess an agent key, letter by letter.
        if lookup.startswith(("key", "next_key")):
            return False
        return lookup == "installations__printer" or super().lookup_allowed(lookup, value, request)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """List only the computers, and not their reports, which are deleted with them."""
        return [str(each) for each in objs[:100]], {"computers": len(objs)}, set(), []

    def processor(self, computer: Computer) -> str:
        return processor_name(computer.architecture)

    def protected_print_mode(self, computer: Computer) -> str:
        return "On" if computer.is_protected else "Off"

    @admin.display(description="last check-in", ordering="seen_at")
    def last_contact(self, computer: Computer) -> str:
        return age_of(computer.seen_at)

    @admin.display(ordering="agent_generation")
    def agent(self, computer: Computer) -> str:
        if computer.has_old_agent:
            return badge("warning", "Old agent")
        if not computer.check_result:
            return "Current"
        if computer.check_result["has_passed"]:
            return badge("good", "Self-check passed")
        return badge("bad", "Self-check failed")

    @admin.display(description="printers installed")
    def printer_count(self, computer: Computer) -> int:
        return sum(each.state == "Installed" for each in computer.installations.all())

    @admin.display(ordering="standing")
    def state(self, computer: Any) -> str:
        standing = PcStanding(computer.standing)
        notes = ["Entra ID only"] if computer.is_entra_only else []
        if standing == PcStanding.FAILED:
            errors = [each.error for each in computer.installations.all() if each.error]
            notes += [*errors, *computer.errors][:1]
        details = Truncator(". ".join(notes)).chars(70)
        return lines(badge(standing.tone, standing.label), note(details))

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        computer = kwargs["obj"]
        own = Installation.objects.filter(computer=computer).select_related("printer")
        listed = standing_on(own).order_by("printer__name_key")
        context |= {
            "standing": PcStanding(computer.standing),
            "installations": [(each, PcStanding(each.standing)) for each in listed],
            "title": computer.name,
            "subtitle": None,
        }
        return super().render_change_form(request, context, *args, **kwargs)
