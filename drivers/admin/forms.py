from django import forms

from drivers.formats.errors import PackageError
from drivers.formats.text import code_page_named
from drivers.models import DriverPackage

# Changing one needs the permission to publish.
SWITCHES = DriverPackage.SWITCHES
GUARDED = (*SWITCHES, "trust_publisher")


class UploadForm(forms.ModelForm):
    file = forms.FileField(
        help_text="The vendor's download as it came: a zip, cab, 7z, RAR, tar, MSI or installer, "
        "up to 2 GiB. Nothing in it is run."
    )
    code_page = forms.CharField(
        required=False,
        max_length=40,
        help_text="Only if models' names come out garbled: the INF's code page, like 932 or 1250.",
    )
    field_order = ["file", "code_page"]

    class Meta:
        model = DriverPackage
        fields = SWITCHES

    def clean_code_page(self) -> str:
        try:
            return code_page_named(name) if (name := self.cleaned_data["code_page"]) else ""
        except ValueError as error:
            raise forms.ValidationError(str(error)) from error


class PackageForm(forms.ModelForm):
    def clean_ship_whole_folder(self) -> bool:
        try:
            if (is_on := self.cleaned_data["ship_whole_folder"]) and not self.initial[
                "ship_whole_folder"
            ]:
                self.instance.check_whole_folder()
        except PackageError as error:
            raise forms.ValidationError(str(error)) from error
        return bool(is_on)
