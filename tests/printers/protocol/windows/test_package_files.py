"""Compares the DAT and BIN files with bytes worked out from the specifications."""

import struct
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from printers.protocol.errors import FormatError
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.dat_file import DatFile, server_names
from printers.protocol.windows.devmode import DevMode
from printers.protocol.windows.registry import PrinterValue, RegistryType, data_from_text

DAT = DatFile(r"\\http://s\P 1", "a.inf", "http://s/p", "M /q x", r"\\s", "a.bin")
OPTIONS = r'/b "\\http://s\P 1" /f "a.inf" /r "http://s/p" /m "M /q x" /n "\\s" /a "a.bin"'


@pytest.mark.parametrize(
    ("dat", "text"),
    [
        (DAT, f"/if /x {OPTIONS} /q"),
        (replace(DAT, packages=("a.cab", "b.cab")), f'/if /Q "a.cab;b.cab" {OPTIONS}'),
    ],
)
def test_dat_bytes(dat, text):
    assert dat.encode() == text.encode("utf-16-le")
    assert DatFile.decode(dat.encode()) == dat


def test_a_dat_in_any_order_with_any_spacing_and_quoting_is_read():
    text = '\ufeff/q\r\n/aa.bin /n \\\\s /m"M /q x"  /rhttp://s/p '
    text += '/f\n"a.inf" /b"\\\\http://s\\P 1" /x /if\0'
    assert DatFile.decode(text.encode("utf-16-le")) == DAT


@pytest.mark.parametrize(
    "flags", ["/x /q", "/if /x", "/if", "/if /x /q /Qa.cab", "/if /x /q /q", "/if /z"]
)
def test_a_dat_that_breaks_a_rule_is_refused(flags):
    with pytest.raises(FormatError):
        DatFile.decode(f"{flags} {OPTIONS}".encode("utf-16-le"))


@pytest.mark.parametrize("name", ['a" /f "evil.inf', "a\r\n/x"])
def test_no_parameter_can_add_an_option(name):
    with pytest.raises(FormatError):
        replace(DAT, driver_name=name).encode()


def test_server_names():
    assert server_names("https://s.example:8443", "P") == (r"\\https://s.example\P", r"\\s.example")
    assert server_names("http://[::1]", "P")[1] == r"\\--1.ipv6-literal.net"


def test_devmode_bytes():
    chosen = {"paper": "A3", "orientation": "landscape", "duplex": "short-edge", "color": "mono"}
    chosen |= {"copies": 3, "collate": "no", "tray": "manual", "quality": "high"}
    data = DevMode.plain().changed("x" * 30 + "😀", chosen).encode()
    assert len(data) == 220
    assert data[:64] == ("x" * 30 + "\0\0").encode("utf-16-le")
    assert struct.unpack_from("<4HI", data, 64) == (0x401, 0, 220, 0, 0x19F03)
    assert struct.unpack_from("<13h", data, 76) == (2, 8, 0, 0, 0, 3, 4, -4, 1, 3, 0, 0, 0)
    assert data[102:] == "A3".encode("utf-16-le").ljust(118, b"\0")


def test_a_change_keeps_private_bytes_and_drops_what_would_override_it():
    short = bytes(64) + struct.pack("<4HI", 0x401, 7, 100, 3, 0x200C) + bytes(24) + b"own"
    data = DevMode.decode(short).changed("", {"paper": "A4", "quality": "draft"}).encode()
    assert struct.unpack_from("<4HI", data, 64) == (0x401, 7, 220, 3, 0x10402)
    assert data[220:] == b"own"


def test_bin_bytes():
    devmode = DevMode.plain()
    data = BinFile(
        devmode, (PrinterValue("Keys", "N", RegistryType.REG_BINARY, b"\1\2\3"),)
    ).encode()
    assert data[:256] == struct.pack("<8I", 1, 1, 248, 0, 0, 0, 24, 220) + devmode.encode() + bytes(
        4
    )
    strings = "Keys\0\0\0\0N\0\0\0".encode("utf-16-le")
    assert data[256:] == struct.pack("<6I", 56, 3, 24, 40, 48, 3) + strings + b"\1\2\3" + bytes(5)


texts = st.text(st.characters(min_codepoint=1, codec="utf-8"))


@given(st.lists(st.builds(PrinterValue, texts, texts, st.sampled_from(RegistryType), st.binary())))
def test_a_bin_reads_back(values):
    written = BinFile(DevMode.plain(), tuple(values))
    assert BinFile.decode(written.encode()) == written


@pytest.mark.parametrize(
    ("number", "text", "data"),
    [
        (0, "", ""),
        (1, "ü", "fc000000"),
        (2, "%A%", "2500410025000000"),
        (3, "01 ff,3A", "01ff3a"),
        (4, "0x102", "02010000"),
        (5, "0258", "00000102"),
        (6, "a", "61000000"),
        (7, "a\r\n\r\nb", "61000000620000000000"),
        (7, "", "00000000"),
        (8, "00", "00"),
        (11, str(2**64 - 1), "ff" * 8),
    ],
)
def test_every_registry_type(number, text, data):
    assert data_from_text(RegistryType(number), text).hex() == data


@pytest.mark.parametrize(
    ("number", "text"), [(4, "-1"), (4, str(2**32)), (11, "x"), (3, "1"), (3, "zz")]
)
def test_values_that_do_not_fit_their_type(number, text):
    with pytest.raises(FormatError, match=RegistryType(number).name):
        data_from_text(RegistryType(number), text)
