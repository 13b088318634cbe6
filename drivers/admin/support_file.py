"""The admin's pages for the files that macOS and Linux users download."""

import codecs
import hashlib
import zlib
from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest

from drivers import publishing
from drivers.admin.merging import MergesEdits
from drivers.models import SupportFile
from drivers.storage import object_store
from drivers.storage.base import StorageError
from drivers.uploads import store_support_file


def is_ppd(start: bytes) -> bool:
    """Return whether a file that begins with these bytes is a PPD. CUPS also reads one in gzip."""
    if start.startswith(b"\x1f\x8b"):
        try:
            start = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, 1024)
        except zlib.error:
            return False
    return start.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"*PPD-Adobe")


class SupportFileForm(forms.ModelForm):
    file = forms.FileField(help_text="Mac and Linux users download this file unchanged.")

    def _post_clean(self) -> None:
        """Check and store the file after the model's own validation, which runs after `clean`."""
        super()._post_clean()  # type: ignore[misc]
        if self.errors:
            return
        upload = self.cleaned_data["file"]
        self.instance.sha256 = hashlib.file_digest(upload.open(), "sha256").hexdigest()
        try:
            if problem := _problem_with(self.instance, next(upload.chunks(), b"")):
                self.add_error("file", problem)
            else:
                store_support_file(self.instance, upload.name, upload.chunks())
        except StorageError as error:
            self.add_error("file", str(error))


class _ChangeForm(forms.ModelForm):
    def _post_clean(self) -> None:
        super()._post_clean()  # type: ignore[misc]
        if self.errors or not self.has_changed():
            return
        try:
            if problem := _problem_with(
                self.instance, next(object_store().read(self.instance.key), b"")
            ):
                self.add_error(None, problem)
        except StorageError as error:
            self.add_error(None, str(error))


def _problem_with(file: SupportFile, start: bytes) -> str:
    """Return why the file cannot be saved as described, or "". `start` is its first bytes."""
    if file.kind == SupportFile.Kind.PPD and not is_ppd(start):
        return "This file is not a PPD. Choose the vendor's .ppd or .ppd.gz file."
    same = {name: getattr(file, name) for name in ("driver", "sha256", "kind", "processor")}
    for duplicate in SupportFile.objects.filter(**same).exclude(pk=file.pk):
        if set(duplicate.system.split(",")) & set(file.system.split(",")):
            return (
                f"{file.driver} already has this file, as {duplicate}. Change that entry instead."
            )
    return ""


@admin.register(SupportFile)
class SupportFileAdmin(MergesEdits, admin.ModelAdmin):
    list_display = ["name", "driver", "kind", "system", "processor"]
    list_select_related = ["driver"]
    autocomplete_fields = ["driver"]
    search_fields = ["name", "driver__name"]

    # Adding or changing a file needs the permission to publish, because a PPD or an installer can
    # run code on the computers that get it, as a driver does.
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
        form = _ChangeForm if obj else SupportFileForm
        return super().get_form(request, obj, change, **kwargs | {"form": form})
