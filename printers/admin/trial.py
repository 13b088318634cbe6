"""The page on which a publisher tries a driver package on some printers, or rejects it."""

from django import forms
from django.contrib import messages
from django.contrib.admin.widgets import FilteredSelectMultiple
from django.db.models import Max
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect

from drivers import publishing, stack
from drivers.admin import confirming
from drivers.admin.base import Admin, require, user_of
from drivers.models import DriverPackage, Publication
from printers.models import Printer
from printers.webpnp import trials


class TrialForm(forms.Form):
    # The latest entry in the driver history when the form was shown.
    as_of = forms.IntegerField(widget=forms.HiddenInput, required=False, max_value=2**63 - 1)
    printers = forms.ModelMultipleChoiceField(
        Printer.objects.none(), widget=FilteredSelectMultiple("printers", is_stacked=False)
    )


def trial_view(site: Admin, request: HttpRequest, pk: int) -> HttpResponse:
    user = user_of(request)
    require(publishing.may_publish(user))
    package = get_object_or_404(DriverPackage, pk=pk)
    trying = list(trials.standing().filter(package=package).values_list("printer", flat=True))
    latest = Publication.objects.aggregate(pk=Max("pk", default=0))["pk"]
    initial = {"printers": trying, "as_of": latest}
    form = TrialForm(request.POST if request.method == "POST" else None, initial=initial)
    candidates = trials.candidates(package)
    form.fields["printers"].queryset = candidates  # type: ignore[attr-defined]
    if "withdraw" in request.POST:
        messages.info(request, trials.reject(package, user))
    elif "end" in request.POST:
        trials.choose(package, [], user)
        if trying:
            messages.info(request, f"The trial of {package} has ended. You can still publish it.")
        else:
            messages.info(request, f"The trial of {package} had already ended.")
    elif form.is_valid():
        try:
            chosen = form.cleaned_data
            trials.choose(package, chosen["printers"], user, as_of=chosen["as_of"])
        except publishing.OutdatedError:
            messages.error(
                request,
                f"Nothing was changed, because {package} was tried, rejected or changed after you "
                "opened this page. Check it again.",
            )
            return redirect(request.get_full_path())
        messages.success(request, f"The chosen printers will get {package} shortly.")
    else:
        facts = confirming.describe(stack.publishing([package], stack.drivers_of([package])))
        facts |= {"form": form, "package": package, "trying": trying, "opts": package._meta}
        facts["has_candidates"] = candidates.exists()
        return site.page(request, "admin/printers/trial.html", f"Try {package}", **facts)
    return redirect("admin:drivers_driverpackage_change", pk)
