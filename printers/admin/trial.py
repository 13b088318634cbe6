"""The page on which a publisher chooses the printers that try an upload."""

from django import forms
from django.contrib import messages
from django.contrib.admin.widgets import FilteredSelectMultiple
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect

from drivers import publishing, stack
from drivers.admin import confirming
from drivers.admin.base import Admin, require, user_of
from drivers.models import DriverPackage
from printers import trials
from printers.models import Printer


class TrialForm(forms.Form):
    printers = forms.ModelMultipleChoiceField(
        Printer.objects.none(), widget=FilteredSelectMultiple("printers", is_stacked=False)
    )


def trial_view(site: Admin, request: HttpRequest, pk: int) -> HttpResponse:
    require(publishing.may_publish(user := user_of(request)))
    package = get_object_or_404(DriverPackage, pk=pk)
    trying = list(trials.standing().filter(package=package).values_list("printer", flat=True))
    form = TrialForm(
        request.POST if request.method == "POST" else None, initial={"printers": trying}
    )
    candidates = form.fields["printers"].queryset = trials.candidates(package)  # type: ignore[attr-defined]
    if "withdraw" in request.POST:
        messages.info(request, trials.reject(package, user))
    elif "end" in request.POST:
        trials.choose(package, [], user)
        said = f"The trial of {package} is ended. It is not rejected."
        messages.info(request, said if trying else f"{package} was not on trial any more.")
    elif form.is_valid():
        trials.choose(package, form.cleaned_data["printers"], user)
        messages.success(request, f"The chosen printers get {package} shortly.")
    else:
        facts = confirming.describe(stack.publishing([package], stack.drivers_of([package])))
        facts |= {"form": form, "package": package, "trying": trying, "opts": package._meta}
        facts["has_candidates"] = candidates.exists()
        return site.page(request, "admin/printers/trial.html", f"Try {package}", **facts)
    return redirect("admin:drivers_driverpackage_change", pk)
