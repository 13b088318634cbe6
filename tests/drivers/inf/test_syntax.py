import codecs

import pytest

from drivers.archives.errors import PackageError
from drivers.inf.syntax import Inf
from tests.support.packages import MODEL, driver_files, inf


def values(text):
    return list(Inf(text, "x.inf").values("s", "key"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[S]\nKEY = a , b;comment", ["a", "b"]),
        ('[s]\nkey="a;b, ""c"" "', ['a;b, "c" ']),
        ("[s]\nkey=a,\\\n  b", ["a", "b"]),
        ("[s]\nkey=100%%", ["100%"]),
        ('[s]\nkey=%A%\\x\n[strings]\na="one, two"', ["one, two\\x"]),
        ('[s]\nkey=%a;b%\n[strings]\n"a;b"=c', ["c"]),
        ("[s]\nkey=%undefined%", ["%undefined%"]),
        ("[s]\nother=1\n[t]\n[S]\nkey=merged", ["merged"]),
    ],
)
def test_syntax(text, expected):
    assert values(text) == expected


@pytest.mark.parametrize("line_end", ["\r\n", "\n", "\r"])
@pytest.mark.parametrize(
    ("model", "mark", "encoding"),
    [
        ("Büro Laser", codecs.BOM_UTF16_LE, "utf-16-le"),
        ("Büro Laser", codecs.BOM_UTF16_BE, "utf-16-be"),
        ("Büro Laser", b"", "utf-16-le"),
        ("Büro Laser", codecs.BOM_UTF8, "utf-8"),
        ("Büro Laser", b"", "utf-8"),
        ("Büro Laser", b"", "cp1252"),
        ("プリンター表示", b"", "cp932"),
        ("热敏打印机", b"", "gbk"),
        ("Принтер", b"", "cp1251"),
        ("Černobílá tiskárna", b"", "cp1250"),
        ("Drukarka księgowość", b"", "cp1250"),
        ("레이저 프린터", b"", "cp949"),
        ("雷射印表機", b"", "cp950"),
    ],
)
def test_every_encoding_and_line_end_reads_the_same(analysed, model, mark, encoding, line_end):
    text = inf(model=model).decode().replace("\r\n", line_end)
    (found,) = analysed(driver_files() | {"acme.inf": mark + text.encode(encoding)}).infs
    assert found.architectures["amd64"].models == [model]


def test_string_expansion_is_bounded(analysed):
    swollen = inf(model="%a%" * 1000, extra=f"[Strings]\na={'x' * 4000}")
    with pytest.raises(PackageError, match=r"4,?096"):
        analysed({"acme.inf": swollen})


def test_one_model_many_times_is_one_model(analysed):
    repeated = inf(extra="[Models.NTamd64]\n" + f'"{MODEL}" = Install, ID\n' * 3000)
    (found,) = analysed(driver_files() | {"acme.inf": repeated}).infs
    assert found.architectures["amd64"].models == [MODEL]
