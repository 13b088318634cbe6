from django import forms

from drivers.archives.errors import PackageError
from drivers.archives.text import code_page_named
from drivers.models import DriverPackage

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
