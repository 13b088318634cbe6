"""The list of jobs, in which the help desk cancels, reprints and moves them."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db import transaction
from django.db.models import Max, Min
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.defaultfilters import filesizeformat, pluralize
from django.template.loader import render_to_string
from django.urls import URLPattern, path, reverse
from django.utils import timezone
from django.utils.html import format_html
from django.utils.text import Truncator

from drivers import history
from drivers.admin.base import Admin, require, user_of
from printers.admin import lists
from printers.admin.lists import PrinterFilter, lines, note
from printers.jobs import help_desk
from printers.jobs.fitness import Destination
from printers.jobs.help_desk import Answer, Effect
from printers.models import Job, Printer
from printers.models.job import JobQuerySet
from printers.models.printer_queryset import with_profiles
from printers.models.search import jobs_matching
from printers.status import State, states_of

_MOST_MESSAGES = 3  # With more jobs than this, a message only counts them.
_ROW_ACTIONS: dict[str, Callable[[JobQuerySet], list[Answer]]] = {
    "cancel": help_desk.cancel_all,
    "reprint": help_desk.reprint_all,
    "dismiss": help_desk.dismiss_all,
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
        fitting = [printer.pk for printer in with_profiles(running) if _fits_any(samples, printer)]
        self.targets = Printer.objects.filter(pk__in=fitting)
        if sources.count() == 1:
            self.targets = self.targets.exclude(pk__in=sources)
        field: Any = self.fields["printer"]
        field.queryset = self.targets
        states = states_of(self.targets)
        field.label_from_instance = lambda each: _with_place_and_state(each, states[each.pk][0])


def _fits_any(jobs: list[Job], printer: Printer) -> bool:
    try:
        target = Destination.of(printer)
    except ValueError:  # The printer's settings are not valid.
        return False
    return not all(help_desk.why_unfit(job, job.printer, target) for job in jobs)


def _with_place_and_state(printer: Printer, state: State) -> str:
    facts = ", ".join(filter(None, [printer.location, state.label]))
    return f"{printer} ({facts})"


@admin.register(Job)
class JobAdmin(Admin):
    list_display = ["id", "received", "sent_to", "sender", "outcome"]
    list_display_links = None
    list_filter = [PrinterFilter, ProgressFilter, "stage"]
    list_per_page = 50
    search_fields = ["user"]  # Django shows the search box only if a field is named.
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
        return jobs_matching(queryset, search_term), False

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
            path("<int:pk>/act/", guard(self.button_view), name="printers_job_act"),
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
        _report(request, help_desk.cancel_all(chosen), "Cancelled {}")

    @admin.action(description="Reprint selected jobs", permissions=["handle"])
    def reprint(self, request: HttpRequest, chosen: JobQuerySet) -> None:
        _report(request, help_desk.reprint_all(chosen), "Queued {} again")

    @admin.action(description="Dismiss selected jobs without reprinting", permissions=["handle"])
    def dismiss(self, request: HttpRequest, chosen: JobQuerySet) -> None:
        _report(request, help_desk.dismiss_all(chosen), "Dismissed {}")

    @admin.action(description="Move selected jobs to another printer", permissions=["handle"])
    def move(self, request: HttpRequest, chosen: JobQuerySet) -> HttpResponse | None:
        # "Select all" finds the jobs again when it is confirmed, and more may have arrived by then.
        newest = request.POST.get("newest", "")
        if newest.isdecimal() and len(newest) < 11:
            chosen = chosen.filter(pk__lte=int(newest))
        form = MoveForm(request.POST if "confirmed" in request.POST else None, chosen)
        if form.is_valid():
            target = form.cleaned_data["printer"]
            place = f"{target}, which is holding its jobs" if target.holds_jobs else target
            _report(request, help_desk.move_all(chosen, target), f"Moved {{}} to {place}")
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
        if request.method != "POST":  # The login page sends the browser back here with GET.
            messages.warning(
                request,
                f"Nothing was done to job {pk}, because you had to log in first. "
                "Click the button again.",
            )
            return redirect(f"{reverse('admin:printers_job_changelist')}?id={pk}")
        chosen = self.get_queryset(request).filter(pk=pk)
        asked = request.POST.get("do", "")
        if not chosen:
            messages.warning(request, f"Job {pk} is no longer listed.")
        elif asked in _ROW_ACTIONS:
            _report(request, _ROW_ACTIONS[asked](chosen), "")
        elif asked == "move" and (question := self.move(request, chosen)):
            return question
        return redirect(_list_url(request))


def _list_url(request: HttpRequest) -> str:
    """Return the URL of the list from which the request came, with its filters, search and page."""
    query = request.POST.get("list_query") or request.GET.urlencode()
    return f"{reverse('admin:printers_job_changelist')}?{query}".removesuffix("?")


def _report(request: HttpRequest, answers: list[Answer], summary: str) -> None:
    """Tell the user what an action has done, and record it in the printers' history.

    `summary` is the sentence for many jobs, with {} in place of their number.
    """

    def in_words(of: list[Answer]) -> list[str]:
        """Return a text for each effect, in the order of `Effect`."""
        done, *others = ([a.message for a in of if a.effect == each] for each in Effect)
        if len(done) > _MOST_MESSAGES:
            done = [summary.replace("{}", f"{len(done):,} jobs", 1) + "."]
        for each, rest in zip(others, ("may still print", "stayed unchanged"), strict=True):
            if more := len(each[_MOST_MESSAGES:]):
                each[_MOST_MESSAGES:] = [f"{more:,} other job{pluralize(more)} {rest} too."]
        return [" ".join(each) for each in (done, *others)]

    by_printer = defaultdict(list)
    for answer in answers:
        if answer.effect != Effect.REFUSED:
            by_printer[answer.printer_id].append(answer)
    with transaction.atomic():  # Otherwise each printer's entry would wait for the disk.
        for printer in Printer.objects.filter(pk__in=by_printer).only("name"):
            entry = " ".join(in_words(by_printer[printer.pk])).strip()
            history.record(user_of(request), [printer], entry)
    done, *others = in_words(answers)
    if done:
        messages.success(request, done)
    for text in filter(None, others):
        messages.warning(request, text)
