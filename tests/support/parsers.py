"""Each of WPRN's own parsers, with valid samples for property tests and the fuzzer to damage."""

import io
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from drivers.archives import compressed_files, msi, pe
from drivers.archives.errors import PackageError
from drivers.archives.text import Encodings
from drivers.archives.tree import Scratch, Tree
from drivers.inf.analysis import analyse
from drivers.inf.unpacking import unpack
from drivers.signing.catalog import read_catalog
from drivers.signing.roots import Roots
from drivers.signing.trust import judge
from printers.agent.check_in import CheckIn
from printers.importing import cups, ports, server_export
from printers.importing.reading import read_sheet
from printers.protocol import ipp
from printers.protocol.device import digest, identity
from printers.protocol.device.device_id import DeviceId
from printers.protocol.device.printer_mib import text_of
from printers.protocol.device.uri import DeviceUri
from printers.protocol.documents import ppd
from printers.protocol.documents.page_counts import count_pages
from printers.protocol.errors import FormatError
from printers.protocol.ipp import printer, relay, requests, support_files
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.protocol.ipp.lenient import read_answer
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.client_info import Client
from printers.protocol.windows.dat_file import DatFile
from printers.protocol.windows.devmode import DevMode
from printers.protocol.windows.reference_settings import read_export
from printers.protocol.windows.registry import PrinterValue, RegistryType
from printers.protocol.windows.targets import Index, Kind
from tests.support import documents, ipp_client, lists, packages
from tests.support.lists import printui_export
from tests.support.signing import CODE, TIME, Party, days, signed_catalog
from wprn_site.demo import DRIVER_FOLDER

CLEAN_REFUSALS = (PackageError, FormatError)
BIN = BinFile(DevMode.plain(), (PrinterValue("Key", "Name", RegistryType.REG_DWORD, bytes(4)),))
REGEDIT = r"""Windows Registry Editor Version 5.00

[HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Print\Printers\Büro]
"Printer Driver"="Acme Laser"
"Port"="IP_127.0.0.7"

[HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Print\Printers\Büro\PrinterDriverData]
"Path"="C:\\a \"ü\""
"Trays"=dword:0000000a
; a comment
"Options"=hex:01,02,\
  ff
"Big"=hex(b):01,00,00,00,00,00,00,00

[HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Print\Printers\Büro\DsSpooler]
"serverName"="reference-pc"
"""


class Target(NamedTuple):
    parse: Callable[[bytes], object]
    samples: list[bytes]


def _archive(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        with unpack(Path(file.name)) as tree:
            return list(tree)


def _inf(data):
    with tempfile.TemporaryDirectory() as folder:
        tree = Tree(Scratch(Path(folder)), Encodings())
        for name, content in (packages.driver_files() | {"acme.inf": data}).items():
            tree.add(name, [content])
        return analyse(tree).as_json()


def _program(data):
    found = pe.read_program(stream := io.BytesIO(data))
    return found and list(pe.signed_content(stream, found))


def _ipp(data):
    message = ipp.decode([data])
    assert ipp.decode([message.encode()]) == message
    printer.supplies_of(message.group(GroupTag.PRINTER))
    identity.identity_of_device(message.group(GroupTag.PRINTER))
    identity.identity_of_job(message.group(GroupTag.JOB))
    requests.check_request(message)
    support_files.read_filter(message.operation_group)
    return relay.request_for_device(message, "ipp://127.0.0.1/", [(1, 1)]).encode()


def _settings(settings):
    changed = settings.devmode.changed("name", {"paper": "A4"})
    return (
        BinFile(changed, settings.values).encode(),
        settings.devmode.describe(),
        [v.text for v in settings.values],
    )


def _device_uri(data):
    uri = DeviceUri.parse(data.decode(errors="replace"))
    assert str(DeviceUri.parse(str(uri))) == str(uri)
    return uri.web_url


def _digest(data):
    challenge = digest.best_challenge([data.decode(errors="replace")])
    assert not challenge or digest.answer(challenge, "user", "password", "/").isprintable()
    return challenge


def _device_id(data):
    found = DeviceId.parse(text_of(data, 1023))
    return found.name, found.hardware_id, found.compatible_ids, found.language_names


def _check_in(data):
    sent = CheckIn.read(data, "127.0.0.1")
    return [*Index([(Kind.OU, "OU=a,DC=b", 1), (Kind.COMPUTER, "p*", 2)]).of(sent.pc), sent]


def _server_export(data):
    with server_export.opened(io.BytesIO(data)) as export, export.driver("d0") as path:
        return export.settings_of(0), path.stat().st_size


def _tar():
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("ü" * 60))
    return out.getvalue()[:2560]


_ROOT = Party("Root")
_SIGNED = signed_catalog([b"a"], Party("A", _ROOT, [CODE]), Party("T", _ROOT, [TIME]), days(-1))
_FILES = packages.driver_files()
_COLLECTION = [
    ipp.Value(Tag.BEGIN_COLLECTION, b""),
    *ipp.values(Tag.MEMBER_NAME, "size"),
    *ipp.values(Tag.INTEGER, 1),
    ipp.Value(Tag.END_COLLECTION, b""),
]
_SUPPLIES = {
    "printer-supply": ipp.values(Tag.OCTETS, "level=5;maxcapacity=10;"),
    "printer-supply-description": ipp.values(Tag.TEXT, "Toner"),
}
_GROUPS = [
    ipp.Group(GroupTag.JOB, {"media-col": _COLLECTION}),
    ipp.Group(GroupTag.PRINTER, _SUPPLIES),
]
_DISKS = "[SourceDisksNames]\n1=%a%,x.cab,,\\b,0x10\n[SourceDisksFiles]\nacme.gpd=1\n[Strings]\na=b"
_CHECK_IN = b"""{"Name": "pc", "Dn": "CN=pc,OU=a,DC=b", "Groups": ["S-1=a"],
    "Users": [{"Sid": "S-2", "Groups": []}], "Printers": [{"Id": "x", "IsDone": true}]}"""


def _ipp_answer(data):
    """Read an answer leniently, and check that the strict parser reads the result unchanged."""
    if answer := read_answer(data):
        try:
            assert ipp.decode([answer.encode()]) == answer
        except FormatError as error:
            raise AssertionError(error) from error
        printer.supplies_of(answer.group(GroupTag.PRINTER))
    return answer


TARGETS = {
    "zip": Target(_archive, [packages.zipped(_FILES, method) for method in (0, 8, 12, 14)]),
    "cabinet": Target(_archive, [packages.cabinet(_FILES), packages.cabinet(_FILES, False)]),
    "tar": Target(_archive, [_tar()]),
    "self-extractor": Target(
        _archive,
        [packages.dll(packages.X86) + pack(_FILES) for pack in (packages.zipped, packages.cabinet)],
    ),
    "szdd": Target(
        lambda data: list(compressed_files.expand_szdd(io.BytesIO(data), "x")),
        [compressed_files.SZDD_SIGNATURE + b"A\0\x0b\0\0\0\xffabcdefgh\0\xf0\xf0"],
    ),
    "inf": Target(
        _inf, [packages.inf(decorations=["NTx86.6.1", "NTamd64.10.0...1"], extra=_DISKS)]
    ),
    "catalog": Target(read_catalog, [packages.catalog(b"a", b"b")]),
    "kwaj": Target(
        lambda data: list(compressed_files.expand_kwaj(io.BytesIO(data), "x")),
        [
            packages.kwaj(2, b"\xffabcdefgh\0\xee\xf0"),
            packages.kwaj(3, bytes(3) + b"\0\xb0\xb1\x10\1"),
        ],
    ),
    "signature": Target(lambda data: judge(data, Roots(_ROOT.pem), days(0)), [_SIGNED]),
    "msi-header": Target(
        lambda data: [msi.is_package(io.BytesIO(data))],
        [msi.SIGNATURE + bytes(22) + b"\x09" + bytes(600)],
    ),
    "program": Target(_program, [packages.dll(packages.X86), packages.dll(packages.AMD64)]),
    "ipp": Target(
        _ipp,
        [
            ipp_client.request(
                8, groups=_GROUPS, job_id=1, client_print_support_files_filter=b"os-type=a<"
            ).encode()
        ],
    ),
    "ipp-answer": Target(_ipp_answer, [ipp_client.request(0, groups=_GROUPS).encode()]),
    "page-count": Target(
        lambda data: [count_pages(io.BufferedReader(io.BytesIO(data)))],
        [documents.postscript(2), documents.pwg_raster(3, 1), documents.apple_raster(1)],
    ),
    "client-info": Target(
        lambda data: Client.from_query(data.decode("latin-1")), [b"createexe&167772681"]
    ),
    "dat": Target(DatFile.decode, [DatFile(*"bfrmna", packages=("q",)).encode()]),
    "bin": Target(lambda data: _settings(BinFile.decode(data)), [BIN.encode()]),
    "reference-settings": Target(
        lambda data: _settings(read_export(data).settings),
        [REGEDIT.encode(), REGEDIT.encode("utf-16"), printui_export(DevMode.plain().encode())],
    ),
    "csv": Target(read_sheet, [b'Title\r\nName;Driver;Port\r\n"a;""b";\xfc;IP_127.0.0.7\r\n']),
    "digest": Target(
        _digest, [b'Basic realm=a, Digest realm="b\\"", nonce=c, qop="auth", opaque=""']
    ),
    "workbook": Target(read_sheet, [lists.xlsx([["Name", "IP"], ["a", 1.5]])]),
    "printers-conf": Target(
        lambda data: cups.read(data.decode("latin-1"), ""), [lists.PRINTERS_CONF.encode()]
    ),
    "port-name": Target(
        lambda data: ports.device_of({"port_name": data.decode("latin-1")}), [b"IP_127.0.0.7:a"]
    ),
    "server-export": Target(
        _server_export, [lists.server_export([lists.queue(0)], {packages.MODEL: _FILES})]
    ),
    "check-in": Target(_check_in, [_CHECK_IN]),
    "ppd": Target(lambda data: [ppd.read(data)], [(DRIVER_FOLDER / "wprndemo.ppd").read_bytes()]),
    "device-id": Target(_device_id, [b"MFG:Acme; MODEL:Laser 100;CID:a,b;CMD:PCL;"]),
    "device-uri": Target(_device_uri, [b"ipps://user:p%40ss@[::1]:631/printers/a?b=c"]),
}
