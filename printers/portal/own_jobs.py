"""The page on which people see the jobs from their own PC, and cancel them."""

from datetime import timedelta

from django.core import signing
from django.core.paginator import Paginator
from django.db.models import Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils import timezone
from django.views.decorators.cache import never_cache
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_http_methods

from printers.jobs import help_desk
from printers.models import Job
from printers.models.job import JobQuerySet
from printers.people.addresses import is_shared
from printers.serving.http import address_of

_PAGE_SIZE = 50
_SHOWN_FOR = timedelta(days=1)
_NOTICES = {
    "canceled": "The job is cancelled.",
    "canceling": "The job is cancelled, but it may still print. Look at the printer.",
    "late": "The job could not be cancelled, because it had already ended.",
}


# The CSRF cookie may be for HTTPS, and the portal also works over HTTP. So each Cancel
# button carries a signature instead, which a page on another site cannot read.
@csrf_exempt
@never_cache
@require_http_methods(["GET", "HEAD", "POST"])
def own_jobs(request: HttpRequest) -> HttpResponse:
    address = address_of(request)
    if not address or is_shared(address):
        status = 403 if request.method == "POST" else 200
        return render(request, "printers/jobs_withheld.html", {"address": address}, status=status)
    # A test page belongs to the member of staff who sent it, who has it in the admin.
    own = Job.objects.for_display().filter(address=address, is_deferred=False, is_test_page=False)
    signer = signing.Signer(salt=f"cancel a job from {address}")
    if request.method == "POST":
        notice = _cancel(own, signer, request.POST.get("cancel", ""))
        return redirect(f"{reverse('own_jobs')}?done={notice}")
    shown = own.filter(Q(stage__in=Job.UNFINISHED) | Q(seen_at__gt=timezone.now() - _SHOWN_FOR))
    page = Paginator(shown, _PAGE_SIZE).get_page(request.GET.get("page"))
    context = {
        "page": page,
        "rows": [(job, signer.sign(str(job.pk))) for job in page],
        "address": address,
        "notice": _NOTICES.get(request.GET.get("done", "")),
    }
    return render(request, "printers/jobs.html", context)


def _cancel(own: JobQuerySet, signer: signing.Signer, signed_number: str) -> str:
    """Cancel one of the visitor's jobs, and return the key of the notice to show."""
    try:
        job = own.get(pk=signer.unsign(signed_number))
        if job.stage not in (Job.Stage.CANCELING, Job.Stage.CANCELED):  # As after a double click.
            help_desk.cancel(job)
    except (signing.BadSignature, Job.DoesNotExist, help_desk.JobError):
        return "late"
    return "canceling" if job.stage == Job.Stage.CANCELING or job.may_still_print else "canceled"
