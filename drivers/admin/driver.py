from typing import Any, cast

from django.contrib import admin
from django.db.models import Count, Exists, F, OuterRef, Prefetch, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.template.loader import render_to_string
from django.utils.html import format_html

from drivers import history, readiness, stack
from drivers.admin import labels, options
from drivers.admin.base import PublishingAdmin, parameters, user_of
from drivers.inf.inf_warnings import some
from drivers.models import Driver, DriverPackage, DriverVersion, InstallForm, live_versions
from drivers.options import change_install_form, describe_install_form


class PackageFilter(admin.SimpleListFilter):
    """Lists one package's drivers. The filter is shown only when a link has applied it."""

    title = "driver package"
    parameter_name = "package"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        key = request.GET.get("package", "")[:18]
        packages = DriverPackage.objects.filter(pk=key) if key.isdecimal() else []
        return [(key, package.name) for package in packages]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        offered = DriverVersion.objects.filter(package=int(self.lookup_choices[0][0]))
        return queryset.filter(pk__in=offered.values("driver"))


@admin.register(Driver)
class DriverAdmin(PublishingAdmin):
    list_display = ["name", "live_version", "verdict", "printer_count", "is_waiting"]
    list_filter = [PackageFilter]
    search_fields = ["name"]
    ordering = ["name_key"]
    actions = ["roll_back"]
    fields = ["name", "install_form"]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False  # Drivers are created and deleted with their driver packages.

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> list[str]:
        return ["name"] if self.has_publish_permission(request) else ["name", "install_form"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Driver]:
        waiting = DriverVersion.objects.waiting().filter(driver=OuterRef("pk"))
        return (
            Driver.objects.annotate(printer_total=Count("printers"), waiting=Exists(waiting))
            .prefetch_related(Prefetch("versions", DriverVersion.objects.with_package()))
            .order_by("name_key")
        )

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        """Leave drivers without a driver package out of the list from which a printer gets one."""
        if request.GET.get("model_name") == "printer":
            queryset = queryset.filter(Exists(DriverVersion.objects.filter(driver=OuterRef("pk"))))
        return super().get_search_results(request, queryset, search_term)

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        if request.method != "POST":  # A POST runs an action, which does not show the list.
            shown = Driver.objects.filter(pk__in=[each.pk for each in changelist.result_list])
            rows = readiness.rows_of_drivers(shown)
            for driver in changelist.result_list:
                driver.rows = rows[driver.pk]
        return changelist

    @admin.display(description="state")
    def verdict(self, driver: Any) -> str:
        return render_to_string("admin/drivers/verdicts.html", {"rows": driver.rows})

    @admin.display(description="version in use")
    def live_version(self, driver: Driver) -> str:
        return some(each.number for each in live_versions(driver.versions.all()).values())

    @admin.display(description="processors")
    def architectures(self, driver: Driver) -> str:
        return some(sorted(slot.architecture for slot in live_versions(driver.versions.all())))

    @admin.display(description="printers", ordering="printer_total")
    def printer_count(self, driver: Any) -> int:
        return int(driver.printer_total)

    @admin.display(description="new version", ordering="waiting")
    def is_waiting(self, driver: Any) -> str:
        if not driver.waiting:
            return "-"
        return format_html('<span class="verdict warning">{}</span>', "Waiting for approval")

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        driver = Driver.objects.filter(pk=kwargs["obj"].pk)
        states = sorted(stack.states(driver), key=lambda pair: -pair[0].package_id)
        judge = readiness.Judge(version.package_id for version, _ in states)
        trials = DriverPackage.objects.filter(
            trials__driver__in=driver, trials__printer__driver__in=driver
        )
        context |= {
            "versions": [(each, state, judge.verdict(each, state)) for each, state in states],
            "trials": trials.values("pk", "name", printer=F("trials__printer__name")),
            "go_back_label": labels.go_back(stack.rolling_back(driver)),
            "publications": history.publications_of(driver)[:10],
        }
        return super().render_change_form(request, context, *args, **kwargs)

    def change_view(self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any) -> Any:
        """Ask for confirmation before changing the installation method of a driver in use."""
        driver = self.get_object(request, object_id)
        wanted = request.POST.get("install_form", "")
        is_change = driver and wanted != driver.install_form and wanted in InstallForm.values
        if is_change and options.ASK_FIRST in request.POST and self.has_publish_permission(request):
            printers = list(cast(Any, driver).printers.values_list("name", flat=True))
            if printers:
                changes = [describe_install_form(wanted)]
                return options.ask(self, request, changes, printers, request.POST)
        return super().change_view(request, object_id, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if form.has_changed():
            change_install_form(obj, obj.install_form, user_of(request))

    def change_publication(self, request: HttpRequest, pk: int) -> HttpResponse | None:
        driver = get_object_or_404(Driver, pk=pk)
        asked = parameters(request)
        package_id = asked.get("publish", "")[:18]
        if package_id.isdecimal():
            package = get_object_or_404(DriverPackage, pk=package_id)
            return self.publish_confirmed(request, [package], driver)
        if "roll_back" in asked:
            return self.roll_back(request, Driver.objects.filter(pk=pk))
        return None

    @admin.action(
        description="Go back to the previous version of selected drivers", permissions=["publish"]
    )
    def roll_back(self, request: HttpRequest, drivers: QuerySet[Driver]) -> HttpResponse | None:
        return self.roll_back_confirmed(request, Driver.objects.filter(pk__in=drivers.values("pk")))
