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
from drivers.inf.inf_warnings import some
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
    if request.method == "POST":
        try:
            if message := _act(request, package, form, was_trying=bool(trying)):
                messages.success(request, message)
                return redirect("admin:drivers_driverpackage_change", pk)
        except publishing.OutdatedError:
            messages.error(
                request,
                f"Nothing was changed, because {package} or its drivers were published, tried, "
                "rejected or changed after you opened this page. Check it again.",
            )
            return redirect(request.get_full_path())
    facts = confirming.describe(stack.publishing([package], stack.drivers_of([package])))
    facts |= {"form": form, "package": package, "trying": trying, "opts": package._meta}
    facts["has_candidates"] = candidates.exists()
    served = Printer.objects.filter(packages__upload=package, packages__retired_at=None)
    facts["served"] = some(served.values_list("name", flat=True).distinct(), 20)
    facts["arriving"] = facts["arriving"] or [package]
    facts["is_published"] = package.versions.published().exists()
    title = f"Try or reject {package}"
    return site.page(request, "admin/printers/trial.html", title, **facts)


def _act(request: HttpRequest, package: DriverPackage, form: TrialForm, *, was_trying: bool) -> str:
    """Do what the pressed button asks, and return a message. Return "" if the form has errors."""
    user, is_valid = user_of(request), form.is_valid()
    as_of = form.cleaned_data.get("as_of")
    if "withdraw" in request.POST:
        return trials.reject(package, user, as_of=as_of)
    if "keep" in request.POST:
        publishing.require_unchanged([package], as_of)
        if not publishing.lift_rejection(package, user):
            raise publishing.OutdatedError
        return f"{package} is no longer rejected."
    if "end" in request.POST:
        if not was_trying:
            return f"The trial of {package} had already ended."
        trials.choose(package, [], user, as_of=as_of)
        return f"The trial of {package} has ended. You can still publish it."
    if is_valid:
        trials.choose(package, form.cleaned_data["printers"], user, as_of=as_of)
        return f"The chosen printers will get {package} shortly."
    return ""
