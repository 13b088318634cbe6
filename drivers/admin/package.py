from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Exists, OuterRef, ProtectedError, QuerySet
from django.db.models.deletion import Collector
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.http.response import HttpResponseBase
from django.shortcuts import get_object_or_404, redirect
from django.template.defaultfilters import filesizeformat, pluralize
from django.template.loader import render_to_string
from django.urls import URLPattern, path, reverse
from django.utils import timezone
from django.utils.html import format_html
from django.utils.http import urlencode

from drivers import history, publishing, readiness, stack
from drivers.admin import labels, options
from drivers.admin.base import PublishingAdmin, parameters, require, user_of
from drivers.archives.errors import PackageError
from drivers.archives.text import code_page_named
from drivers.archives.windows import Architecture
from drivers.deletion import delete_packages, why_protected
from drivers.inf.inf_warnings import some
from drivers.inf.report import report
from drivers.models import Driver, DriverPackage, DriverVersion
from drivers.options import printers_of, set_switches
from drivers.readiness import Level
from drivers.storage.base import StorageError
from drivers.uploads import UnconfirmedOptionsError, changes_by, import_package

# Changing any field in SWITCHES or GUARDED needs the permission to publish.
SWITCHES = DriverPackage.SWITCHES
GUARDED = (*SWITCHES, "trust_publisher")


class UploadForm(forms.ModelForm):
    file = forms.FileField(
        help_text="The vendor's download, unchanged: a zip, cab, 7z, RAR, tar, MSI or installer "
        "of up to 2 GiB. WPRN unpacks it and runs nothing in it."
    )
    code_page = forms.CharField(
        required=False,
        max_length=40,
        help_text="Leave this empty unless model names look garbled. Then enter the INF file's "
        "code page, such as 932 for Japanese or 1250 for Central European.",
    )
    field_order = ["file", "code_page"]

    class Meta:
        model = DriverPackage
        fields = SWITCHES

    def clean_code_page(self) -> str:
        name = self.cleaned_data["code_page"]
        try:
            return code_page_named(name) if name else ""
        except ValueError as error:
            raise forms.ValidationError(str(error)) from error


class PackageForm(forms.ModelForm):
    def clean_ship_whole_folder(self) -> bool:
        is_on = self.cleaned_data["ship_whole_folder"]
        try:
            if is_on and not self.initial["ship_whole_folder"]:
                self.instance.check_whole_folder()
        except PackageError as error:
            raise forms.ValidationError(str(error)) from error
        return bool(is_on)


_SHOWN_MODELS = 200
# The message after an upload, by the package's verdict.
_AFTER_UPLOAD = {
    Level.GOOD: (messages.SUCCESS, ""),
    Level.NEUTRAL: (messages.WARNING, "PCs do not get it unless it is published."),
    Level.WARNING: (messages.WARNING, "It needs your attention before PCs can install it."),
    Level.BAD: (messages.ERROR, "PCs cannot install it."),
}


class WaitingFilter(admin.SimpleListFilter):
    title = "approval"
    parameter_name = "publication"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("waiting", "Waiting for approval")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(waiting=True) if self.value() else queryset


def states_of(packages: list[DriverPackage]) -> dict[int, str]:
    """Return each package's `state` for the API, by package id. Scripts may match on these texts.

    A package can be live for one model and wait for another, which gives "Live, partly waiting".
    """
    found = defaultdict(set)
    for version, state in stack.states(stack.drivers_of(packages)):
        found[version.package_id].add(state)
    tried = DriverPackage.objects.filter(
        pk__in=[each.pk for each in packages], trials__isnull=False
    )
    on_trial = set(tried.values_list("pk", flat=True))
    described = {}
    for package in packages:
        first, *more = labels.main_states(found[package.pk])
        described[package.pk] = ", partly ".join([first, *(state.lower() for state in more)])
        if package.pk in on_trial:
            described[package.pk] += ", on trial"
    return described


@admin.register(DriverPackage)
class DriverPackageAdmin(PublishingAdmin):
    list_display = ["name", "version", "verdict", "warning_count", "uploaded"]
    list_per_page = 50
    form = PackageForm
    list_filter = [WaitingFilter, "reviewed"]
    search_fields = ["name", "versions__model_name"]
    actions = ["publish", "mark_reviewed"]
    fields = ["name", *GUARDED, "reviewed", "file_size", "sha256", "uploaded_at", "uploaded_by"]

    def get_urls(self) -> list[URLPattern]:
        certificate = self.admin_site.admin_view(self.certificate_view)
        reupload = self.admin_site.admin_view(partial(options.reupload_view, self))
        return [
            path("<int:pk>/certificate/<int:number>/", certificate, name="drivers_certificate"),
            path("<int:pk>/options/", reupload, name="drivers_options"),
            *super().get_urls(),
        ]

    def certificate_view(self, request: HttpRequest, pk: int, number: int) -> HttpResponseBase:
        require(self.has_view_permission(request))
        return labels.certificate(get_object_or_404(DriverPackage, pk=pk), number)

    def get_queryset(self, request: HttpRequest) -> QuerySet[DriverPackage]:
        waiting = DriverVersion.objects.waiting().filter(package=OuterRef("pk"))
        return DriverPackage.objects.annotate(waiting=Exists(waiting))

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        if request.method != "POST":  # A POST runs an action, which does not show the list.
            packages = list(changelist.result_list)
            rows = readiness.rows_of(packages)
            versions = DriverVersion.objects.order_by()
            numbers = versions.filter(package__in=packages).values_list("package", "number")
            tried = DriverPackage.objects.filter(trials__isnull=False).values_list("pk", flat=True)
            known = sorted(numbers.distinct())
            on_trial = set(tried)
            for package in changelist.result_list:
                package.rows = rows[package.pk]
                package.is_on_trial = package.pk in on_trial
                package.numbers = [number for key, number in known if key == package.pk]
        return changelist

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        if obj and not obj.trust_publisher and not readiness.can_trust_publisher(obj):
            return [name for name in self.fields if name != "trust_publisher"]
        return self.fields

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> list[str]:
        # The switches change what clients get, so they need the permission to publish.
        guarded = [] if self.has_publish_permission(request) else GUARDED
        return ["file_size", "sha256", "uploaded_at", "uploaded_by", *guarded]

    @admin.display(description="size", ordering="size")
    def file_size(self, package: DriverPackage) -> str:
        return filesizeformat(package.size)

    def version(self, package: Any) -> str:
        return some(package.numbers, 3)

    @admin.display(description="state", ordering="waiting")
    def verdict(self, package: Any) -> str:
        facts = {"rows": package.rows, "with_counts": True, "is_on_trial": package.is_on_trial}
        return render_to_string("admin/drivers/verdicts.html", facts)

    @admin.display(ordering="uploaded_at")
    def uploaded(self, package: DriverPackage) -> str:
        day = f"{timezone.localtime(package.uploaded_at):%Y-%m-%d}"
        return format_html('<span class="nowrap">{}</span>', day)

    @admin.display(description="publication", ordering="waiting")
    def is_waiting(self, package: Any) -> str:
        return getattr(package, "state", None) or states_of([package])[package.pk]

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Show the upload form, and import the uploaded file.

        Django's own view is not used, because it would keep a transaction open during the analysis.
        """
        require(self.has_add_permission(request))
        form = UploadForm(request.POST, request.FILES) if request.method == "POST" else UploadForm()
        if not self.has_publish_permission(request):
            form.fields = {name: each for name, each in form.fields.items() if name not in SWITCHES}
        url = self._import(request, form) if form.is_valid() else None
        if url and not self.has_view_permission(request):
            url = reverse("admin:index")
        if request.get_preferred_type(["text/html", "application/json"]) == "application/json":
            # upload.js, which shows the upload's progress, asks for JSON.
            return JsonResponse(
                {"next": url, "errors": [e for each in form.errors.values() for e in each]}
            )
        if url:
            return redirect(url)
        return self.page(request, "admin/drivers/upload.html", "Upload a driver package", form=form)

    def _import(self, request: HttpRequest, form: UploadForm) -> str | None:
        """Import the upload and return the next page's URL, or add a form error and return None."""
        upload = form.cleaned_data["file"]
        chosen = {name: value for name, value in form.cleaned_data.items() if name != "file"}
        source = Path(upload.temporary_file_path())
        user = user_of(request)
        try:
            package, is_new = import_package(
                source, upload.name, user=user, is_confirmed=False, **chosen
            )
        except UnconfirmedOptionsError as error:
            messages.info(request, f"This was already uploaded, as {error.package}.")
            query = urlencode({name: value for name, value in chosen.items() if value})
            return f"{reverse('admin:drivers_options', args=[error.package.pk])}?{query}"
        except (PackageError, StorageError) as error:
            form.add_error("file", str(error))
        except OSError as error:
            form.add_error(
                "file",
                f"This server could not unpack the file: {error.strerror}. Check its disk space.",
            )
        else:
            outcome = (
                f"Uploaded {package}." if is_new else f"This was already uploaded, as {package}."
            )
            rows = readiness.rows_of([package])[package.pk]
            verdict = readiness.of_package(package, rows)
            kind, more = _AFTER_UPLOAD[verdict.level]
            if verdict.level == Level.BAD and any(r.verdict.level != Level.BAD for r in rows):
                more = f"Some PCs cannot install it. {verdict.headline}. {verdict.detail}"
            self.message_user(request, f"{outcome} {more}".strip(), kind)
            return reverse("admin:drivers_driverpackage_change", args=[package.pk])
        return None

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        package: DriverPackage = kwargs["obj"]
        drivers = stack.drivers_of([package])
        shown = drivers.filter(pk__in=list(drivers.values_list("pk", flat=True)[:_SHOWN_MODELS]))
        judge = readiness.Judge([package.pk])
        versions = defaultdict(list)
        for version, state in stack.states(shown):
            if version.package_id == package.pk:
                versions[version.driver_id].append((version, judge.verdict(version, state)))
        usable = {key for key, own in versions.items() if any(v.is_usable for _, v in own)}
        rows = readiness.rows_of([package])[package.pk]
        verdict = readiness.of_package(package, rows)
        rollbacks = (change for change in stack.rolling_back(drivers) if package in change.uploads)
        context |= {
            "rows": rows,
            "verdict": verdict,
            "lacks_x64": not any(row.architecture == Architecture.AMD64 for row in rows),
            "show_save_and_add_another": False,
            "offers": {driver: versions[driver.pk] for driver in shown},
            "usable": usable,
            "model_count": drivers.count(),
            "sections": list(report(package.findings)),
            "signings": labels.signings_of(package),
            "trial_count": package.trials.count(),
            "publishing_states": labels.publishing_states(package, verdict.level),
            "can_publish": any(stack.publishing([package], drivers)),
            "go_back_label": labels.go_back(rollbacks),
        }
        return super().render_change_form(request, context, *args, **kwargs)

    def change_view(self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any) -> Any:
        """Ask for confirmation before changing an option that affects printers."""
        package = self.get_object(request, object_id)
        if package and options.ASK_FIRST in request.POST and self.has_publish_permission(request):
            offered = set(self.get_fields(request, package)).intersection(GUARDED)
            changes = changes_by(package, "", **{name: name in request.POST for name in offered})
            if changes and (printers := printers_of(package)):
                return options.ask(self, request, changes, printers, request.POST)
        return super().change_view(request, object_id, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        obj.save(update_fields=[name for name in form.changed_data if name not in GUARDED])
        if changed := {name: getattr(obj, name) for name in GUARDED if name in form.changed_data}:
            if changed.get("serve_despite_missing_files") is False:
                self._warn_of_affected_printers(request, obj)
            set_switches(obj, user_of(request), changed)

    def _warn_of_affected_printers(self, request: HttpRequest, package: DriverPackage) -> None:
        """Name the printers that lose the package when “Use despite missing files” goes off."""
        incomplete = package.versions.exclude(windows_missing_files=[]).values("driver")
        served = package.webpnp_files.filter(retired_at=None, printer__driver__in=incomplete)
        if names := list(served.values_list("printer_name", flat=True)):
            messages.warning(
                request,
                f"{some(names)} used this driver package, and will get an earlier version, or no "
                "driver if there is none. To undo this, turn “Use despite missing files” on and "
                "publish the driver package again.",
            )

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Summarise a deletion by counts.

        Django's own method loads and names every version, and a package may have thousands.
        """
        protected = []
        try:
            Collector(DriverPackage.objects.db).collect(list(objs))
        except ProtectedError as error:
            protected = [why_protected(error)]
        counts = {
            "driver packages": len(objs),
            "driver versions": DriverVersion.objects.filter(package__in=objs).count(),
        }
        in_use = Driver.objects.in_use()
        fallbacks = DriverVersion.objects.published().filter(package__in=objs, driver__in=in_use)
        if not protected and "post" not in request.POST and fallbacks.exists():
            messages.warning(request, "You cannot go back to a driver package once it is deleted.")
        return [str(package) for package in objs], counts, set(), protected

    def delete_model(self, request: HttpRequest, obj: DriverPackage) -> None:
        delete_packages(DriverPackage.objects.filter(pk=obj.pk), user_of(request))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[DriverPackage]) -> None:
        delete_packages(queryset, user_of(request))

    def change_publication(self, request: HttpRequest, pk: int) -> HttpResponse | None:
        package = get_object_or_404(DriverPackage, pk=pk)
        if "roll_back" in parameters(request):
            drivers = Driver.objects.filter(pk__in=publishing.drivers_to_roll_back(package))
            return self.roll_back_confirmed(request, drivers)
        return self.publish_confirmed(request, [package])

    @admin.action(description="Publish selected driver packages", permissions=["publish"])
    def publish(
        self, request: HttpRequest, packages: QuerySet[DriverPackage]
    ) -> HttpResponse | None:
        return self.publish_confirmed(request, list(packages))

    @admin.action(
        description="Mark the warnings of selected driver packages as reviewed",
        permissions=["change"],
    )
    def mark_reviewed(self, request: HttpRequest, packages: QuerySet[DriverPackage]) -> None:
        history.record_update(user_of(request), packages, reviewed=True)
        count = packages.update(reviewed=True)
        messages.success(request, f"Marked {count} driver package{pluralize(count)} as reviewed.")
