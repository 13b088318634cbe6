from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest

from drivers import publishing
from drivers.models import SupportFile
from drivers.storage import StorageError
from drivers.uploads import store_support_file


class SupportFileForm(forms.ModelForm):
    file = forms.FileField(help_text="It is offered as it is, unchanged.")

    def clean(self) -> None:
        super().clean()
        if not self.errors:
            upload = self.cleaned_data["file"]
            try:
                store_support_file(self.instance, upload.name, upload.chunks())
            except StorageError as error:
                self.add_error("file", str(error))


@admin.register(SupportFile)
class SupportFileAdmin(admin.ModelAdmin):
    list_display = ["name", "driver", "kind", "system", "processor"]
    list_select_related = ["driver"]
    autocomplete_fields = ["driver"]
    search_fields = ["name", "driver__name"]

    # A PPD or an installer runs on the computers that get it, as a driver does.
    def has_add_permission(self, request: HttpRequest) -> bool:
        return super().has_add_permission(request) and request.user.has_perm(publishing.PERMISSION)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        may_change = super().has_change_permission(request, obj)
        return may_change and request.user.has_perm(publishing.PERMISSION)

    def get_fields(self, request: HttpRequest, obj: Any = None) -> list[Any]:
        described = ["driver", "kind", "system", "processor", "languages", "document_formats"]
        return described if obj else ["file", *described]

    def get_form(
        self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any
    ) -> Any:
        form = forms.ModelForm if obj else SupportFileForm
        return super().get_form(request, obj, change, **kwargs | {"form": form})
