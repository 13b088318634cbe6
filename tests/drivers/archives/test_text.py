"""Text whose encoding is not stated, and packages that keep the names they were stored with."""

import codecs
import subprocess
import sys

import chardet
import pytest

from drivers import rechecks
from drivers.archives import text
from drivers.models import DriverPackage, PackageFindings
from drivers.uploads import apply_options, import_package
from printers.importing.lists import read_list
from printers.protocol.errors import FormatError
from printers.protocol.ipp.lenient import decoded
from tests.support import packages
from tests.support.environment import ROOT

NAMES = [
    ("Kancelář ředitele", "cp1250"),
    ("Tiskárna účtárna", "cp1250"),
    ("Dział sprzedaży", "cp1250"),
    ("Łódź", "cp1250"),
    ("Resttonerbehälter", "cp1252"),
    ("Bac à papier", "cp1252"),
    ("Tóner negro", "cp1252"),
    ("Бухгалтерия", "cp1251"),
    ("営業部", "cp932"),
    ("财务部", "gbk"),
]


@pytest.mark.parametrize(("name", "encoding"), NAMES)
def test_one_name_in_a_long_list(name, encoding):
    rows = "".join(f"Printer {n},Ground floor\n" for n in range(1000))
    sheet = read_list(f"name,location\n{rows}Hall,{name}\n".encode(encoding))
    assert (sheet.rows[-1].cells["location"], sheet.encoding) == (name, encoding)


@pytest.mark.parametrize(("name", "encoding"), NAMES)
def test_a_device_that_names_no_character_set(name, encoding):
    assert decoded(name.encode(encoding) + b"\0") == name


def test_a_utf8_list_with_one_line_in_a_code_page_is_refused():
    data = "name\nBüro\nKüche\nSüd\n".encode() + "Café".encode("cp1252")
    with pytest.raises(FormatError, match="Line 5 is not valid UTF-8"):
        read_list(data)


def test_a_byte_order_mark_holds_even_if_the_text_is_damaged():
    assert text.decode(codecs.BOM_UTF8 + "Büro ".encode() + b"\xfcx") == "Büro \ufffdx"


def test_plain_text_does_not_load_chardet():
    code = (
        "import sys; from drivers.archives import text; text.decode(b'a');"
        "text.decode('ü'.encode('utf-16')); sys.exit('chardet' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_a_package_keeps_its_names_when_chardet_changes_its_mind(
    db, files, tmp_path, add_printer, served, monkeypatch
):
    content = packages.czech_driver()
    (path := tmp_path / "a.zip").write_bytes(packages.with_raw_names(content, "cp852"))
    package = import_package(path).package
    findings = DriverPackage.objects.get().findings
    monkeypatch.setattr(chardet, "detect", lambda *_, **__: {"encoding": "cp1251"})
    PackageFindings.objects.update(checked_with="")
    rechecks.renew()
    assert DriverPackage.objects.get().findings == findings
    driver = package.versions.get().driver
    assert driver.name == "Černobílá tiskárna"
    assert served(add_printer(driver)).files["účtárna.gpd"] == content["Ovladač/účtárna.gpd"]


def test_a_code_page_leaves_an_early_upload_with_the_former_guesses(upload):
    package = upload()
    del package.findings["encodings"]
    package.save()
    apply_options(package, None, "cp1250")
    assert DriverPackage.objects.get().findings["encodings"] is None
