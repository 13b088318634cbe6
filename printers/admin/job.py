"""The list of jobs, in which the help desk cancels, reprints and moves them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Max, Min, Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.defaultfilters import filesizeformat, pluralize
from django.template.loader import render_to_string
from django.urls import URLPattern, path, reverse
from django.utils import timezone
from django.utils.html import format_html
from django.utils.text import Truncator
from django.views.decorators.http import require_POST

from drivers import history
from drivers.admin.base import Admin, require, user_of
from printers.admin import lists
from printers.admin.lists import PrinterFilter, lines, note
from printers.jobs import help_desk
from printers.models import Job, Printer
from printers.models.job import JobQuerySet
from printers.status import State, states_of

_MOST_MESSAGES = 3  # With more jobs than this, a message only counts them.
_ROW_ACTIONS: dict[str, Callable[[Job], str]] = {
    "cancel": help_desk.cancel,
    "reprint": help_desk.reprint,
    "dismiss": help_desk.dismiss,
}


class ProgressFilter(admin.SimpleListFilter):
    title = parameter_name = "progress"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("unfinished", "Unfinished"), ("undecided", "To reprint or dismiss")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        chosen = {"unfinished": queryset.unfinished(), "undecided": queryset.needing_decision()}
        return chosen.get(self.value() or "", queryset)


class MoveForm(forms.Form):
    """Offers the printers that can print at least one of the chosen jobs."""

    printer = forms.ModelChoiceField(
        Printer.objects.none(),
        label="Move to",
        help_text="A job that a vendor's driver made needs a printer with the same driver.",
    )

    def __init__(self, data: Any, chosen: JobQuerySet) -> None:
        super().__init__(data)
        sources = Printer.objects.filter(pk__in=chosen.values("printer"))
        kinds = chosen.values("format", "made_by", "printer").annotate(one=Min("pk")).order_by()
        samples = list(Job.objects.filter(pk__in=kinds.values("one")).select_related("printer"))
        running = Printer.objects.filter(paused=False).select_related("driver")
        fitting = [
            printer.pk
            for printer in running.prefetch_related("profile")
            if any(_fits(job, printer) for job in samples)
        ]
        self.targets = Printer.objects.filter(pk__in=fitting)
        if sources.count() == 1:
            self.targets = self.targets.exclude(pk__in=sources)
        field: Any = self.fields["printer"]
        field.queryset = self.targets
        states = states_of(self.targets)
        field.label_from_instance = lambda each: _with_place_and_state(each, states[each.pk][0])


def _fits(job: Job, printer: Printer) -> bool:
    try:
        return not help_desk.why_unfit(job, printer)
    except ValueError:  # The printer's settings are not valid.
        return False


def _with_place_and_state(printer: Printer, state: State) -> str:
    facts = ", ".join(filter(None, [printer.location, state.label]))
    return f"{printer} ({facts})"


@admin.register(Job)
class JobAdmin(Admin):
    list_display = ["id", "received", "sent_to", "sender", "outcome"]
    list_display_links = None
    list_filter = [PrinterFilter, ProgressFilter, "stage"]
    list_per_page = 50
    search_fields = ["user", "name", "^address", "printer__name"]
    search_help_text = "Enter a job's number, a user, a PC's IP address or a printer's name."
    actions = ["cancel", "reprint", "move", "dismiss"]
    show_facets = admin.ShowFacets.NEVER

    class Media:
        js = [lists.SCRIPT]

    def get_queryset(self, request: HttpRequest) -> JobQuerySet:
        return Job.objects.for_display()

    def get_list_display(self, request: HttpRequest) -> list[Any]:
        last = "outcome_with_buttons" if self.has_handle_permission(request) else "outcome"
        return [*self.list_display[:-1], last]

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        found, may_repeat = super().get_search_results(request, queryset, search_term)
        number = search_term.strip()
        is_number = number.isdecimal() and len(number) < 10
        also = Q(pk=int(number)) if is_number else Q()
        also |= Q(printer__in=Printer.objects.described_by(search_term))
        return found | queryset.filter(also), may_repeat

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        # Filters in the URL would let a user guess a document's key, byte by byte.
        is_secret = lookup.startswith(("document", "ticket"))
        return not is_secret and super().lookup_allowed(lookup, value, request)

    def change_view(self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any) -> Any:
        """Redirect to the job's row in the list, which shows all that is known of the job."""
        require(self.has_view_permission(request))
        number = object_id if object_id.isdecimal() else 0
        return redirect(f"{reverse('admin:printers_job_changelist')}?id={number}")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False  # No form edits a job.

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_handle_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("printers.change_job")

    def get_urls(self) -> list[URLPattern]:
        guard = self.admin_site.admin_view
        return [
            path("<int:pk>/act/", guard(require_POST(self.button_view)), name="printers_job_act"),
            path("states/", guard(self.states_view), name="printers_job_states"),
            *super().get_urls(),
        ]

    def states_view(self, request: HttpRequest) -> HttpResponse:
        cell = getattr(self, self.get_list_display(request)[-1])
        return lists.cells_response(self, request, cell)

    @admin.display(ordering="created_at")
    def received(self, job: Job) -> str:
        return f"{timezone.localtime(job.created_at):%Y-%m-%d %H:%M:%S}"

    @admin.display(description="printer", ordering="printer__name_key")
    def sent_to(self, job: Job) -> str:
        return format_html('<a href="?printer={}">{}</a>', job.printer_id, job.printer.name)

    @admin.display(description="state", ordering="stage")
    def outcome(self, job: Job) -> str:
        content = render_to_string("admin/printers/job/outcome.html", {"job": job})
        return lists.refreshing_cell(job, content, is_changing=job.may_be_unprinted)

    @admin.display(description="from", ordering="user")
    def sender(self, job: Job) -> str:
        title = "Test page" if job.is_test_page else Truncator(job.name).chars(80)
        more = ", ".join(filter(None, [job.address, filesizeformat(job.size), title]))
        return lines(job.user[:60], note(more))

    @admin.display(description="state", ordering="stage")
    def outcome_with_buttons(self, job: Job) -> str:
        content = render_to_string("admin/printers/job/buttons.html", {"job": job})
        return lists.refreshing_cell(job, content, is_changing=job.may_be_unprinted)

    @admin.action(description="Cancel selected jobs", permissions=["handle"])
    def cancel(self, request: HttpRequest, chosen: JobQuerySet) -> None:
        # Cancel the newest first, or each job would start printing as the one before it goes.
        _apply(request, chosen.order_by("-pk"), partial(help_desk.cancel, wait=False), "Cancelled")

    @admin.action(description="Reprint selected jobs", permissions=["handle"])
    def reprint(self, request: HttpRequest, chosen: JobQuerySet) -> None:
        _apply(request, chosen.order_by("pk"), help_desk.reprint, "Queued again")

    @admin.action(description="Dismiss selected jobs without reprinting", permissions=["handle"])
    def dismiss(self, request: HttpRequest, chosen: JobQuerySet) -> None:
        _apply(request, chosen, help_desk.dismiss, "Dismissed")

    @admin.action(description="Move selected jobs to another printer", permissions=["handle"])
    def move(self, request: HttpRequest, chosen: JobQuerySet) -> HttpResponse | None:
        # "Select all" finds the jobs again when it is confirmed, and more may have arrived by then.
        newest = request.POST.get("newest", "")
        if newest.isdecimal() and len(newest) < 11:
            chosen = chosen.filter(pk__lte=int(newest))
        form = MoveForm(request.POST if "confirmed" in request.POST else None, chosen)
        if form.is_valid():
            target = form.cleaned_data["printer"]
            verb = f"Moved to {target}, which is holding its jobs" if target.holds_jobs else "Moved"
            move = partial(help_desk.move, printer=target)
            _apply(request, chosen.order_by("queued_at", "pk"), move, verb)
            return None
        facts = {
            "form": form,
            "chosen": chosen,
            "newest": chosen.aggregate(number=Max("pk", default=0))["number"],
            "selected": request.POST.getlist("_selected_action"),
            "cancel_url": _list_url(request),
        }
        return self.page(request, "admin/printers/job/move.html", "Move jobs", **facts)

    def button_view(self, request: HttpRequest, pk: int) -> HttpResponse:
        """Do what a button in a job's row asks, and return to the list as it was filtered."""
        require(self.has_handle_permission(request))
        chosen = self.get_queryset(request).filter(pk=pk)
        asked = request.POST.get("do", "")
        if not chosen:
            messages.warning(request, f"Job {pk} is no longer listed.")
        elif asked in _ROW_ACTIONS:
            _apply(request, chosen, _ROW_ACTIONS[asked], "")
        elif asked == "move" and (question := self.move(request, chosen)):
            return question
        return redirect(_list_url(request))


def _list_url(request: HttpRequest) -> str:
    """Return the URL of the list from which the request came, with its filters, search and page."""
    query = request.POST.get("list_query") or request.GET.urlencode()
    return f"{reverse('admin:printers_job_changelist')}?{query}".removesuffix("?")


def _apply(
    request: HttpRequest, chosen: Iterable[Job], action: Callable[[Job], str], verb: str
) -> None:
    """Apply the action to each job, record it in the printer's history, and tell the user."""
    done = []
    refused = []
    for job in chosen:
        printer = job.printer  # Moving the job changes its printer.
        try:
            message = action(job)
        except help_desk.JobError as error:
            refused.append(str(error))
        else:
            done.append(message)
            history.record(user_of(request), [printer], message)
    if len(done) > _MOST_MESSAGES:
        done = [f"{verb}: {len(done)} jobs."]
    if done:
        messages.success(request, " ".join(done))
    if others := len(refused[_MOST_MESSAGES:]):
        refused[_MOST_MESSAGES:] = [f"Also left unchanged: {others} other job{pluralize(others)}."]
    if refused:
        messages.warning(request, " ".join(refused))
