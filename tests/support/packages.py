"""Driver packages made up for tests."""

import hashlib
import io
import json
import random
import struct
import subprocess
import sys
import zipfile

import cabarchive
from asn1crypto import core, parser

from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.dat_file import DatFile
from tests.support.environment import program, shared

MODEL = "Acme Laser"
X86, AMD64, ARM64 = 0x14C, 0x8664, 0xAA64
TRUST_LIST = "1.3.6.1.4.1.311.10.1"
_EMPTY_SET = b"\x31\0"


def inf(*, model=MODEL, decorations=("NTamd64",), files=("acme.gpd",), version="1.0", extra=""):
    sections = "".join(f'[Models.{each}]\n"{model}" = Install, ID\n' for each in decorations)
    listed = "\n".join(files)
    text = f"""[Version]
Signature = "$Windows NT$"
Class = Printer
Provider = Acme
DriverVer = 01/02/2020,{version}
CatalogFile = acme.cat
[Manufacturer]
Acme = Models, {", ".join(decorations)}
{sections}[Install]
CopyFiles = Files
DataFile = acme.gpd
DriverFile = render.dll
[Files]
{listed}
{extra}
"""
    return text.replace("\n", "\r\n").encode()


def driver_files(size=0, **options):
    """Return a complete driver package, padded with `size` bytes that cannot be compressed."""
    filler = random.Random(options.get("version", "")).randbytes(size)
    return {"acme.inf": inf(**options), "acme.gpd": b"*GPDSpecVersion: 1.0\r\n" + filler}


def zipped(files, compression=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, compression)
    return out.getvalue()


def cabinet(files, compress=True):
    archive = cabarchive.CabArchive()
    for name, data in files.items():
        archive[name] = cabarchive.CabFile(data)
    return archive.save(compress=compress)


def write_folder(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def read_folder(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def dll(machine, only_resources=False):
    """Return the headers of a PE file, with no code."""
    is_32_bit = machine == X86
    optional = struct.pack("<H", 0x10B if is_32_bit else 0x20B).ljust(
        92 if is_32_bit else 108, b"\0"
    )
    optional += struct.pack("<I16xI108x", 16, 0x1000 * only_resources)
    header = struct.pack("<4sHHIIIHH", b"PE\0\0", machine, 0, 0, 0, 0, len(optional), 0x2002)
    return b"MZ".ljust(60, b"\0") + struct.pack("<I", 64) + header + optional


def sequence(*parts):
    return parser.emit(0, 1, 16, b"".join(parts))


def _oid(dotted):
    return core.ObjectIdentifier(dotted).dump()


def trust_list(*contents):
    hashes = (core.OctetString(hashlib.sha1(each).digest()).dump() for each in contents)
    members = sequence(*(sequence(each, _EMPTY_SET) for each in hashes))
    return sequence(sequence(_oid("1.3.6.1.4.1.311.12.1.1")), sequence(), members)


def signed_data(listed, algorithms=b"", signers=_EMPTY_SET):
    content = sequence(_oid(TRUST_LIST), parser.emit(2, 1, 0, listed))
    signed = sequence(core.Integer(1).dump(), parser.emit(0, 1, 17, algorithms), content, signers)
    return sequence(_oid("1.2.840.113549.1.7.2"), parser.emit(2, 1, 0, signed))


def catalog(*contents):
    """Return an unsigned catalog that lists the SHA-1 of each of these contents."""
    return signed_data(trust_list(*contents))


def szdd(data):
    """Return the data in SZDD format, as literal bytes with no back-references."""
    groups = (b"\xff" + data[at : at + 8] for at in range(0, len(data), 8))
    return b"SZDD\x88\xf0\x27\x33A\0" + struct.pack("<I", len(data)) + b"".join(groups)


def kwaj(method, packed):
    return b"KWAJ\x88\xf0\x27\xd1" + struct.pack("<HHH", method, 14, 0) + packed


class Opened:
    """A .webpnp as cabarchive reads it, which checks every block's checksum."""

    def __init__(self, data):
        self.files = {name: file.buf for name, file in cabarchive.CabArchive(data).items()}
        self.dat = DatFile.decode(self.files.pop("cab_ipp.dat"))
        self.settings = BinFile.decode(self.files.pop(self.dat.bin_name))


def independent_check(data, tmp_path, major=10):
    """Return the report on a .webpnp from a checker that shares no code with WPRN."""
    program("cabextract")
    (path := tmp_path / "checked.webpnp").write_bytes(data)
    command = [sys.executable, shared("tools/check_webpnp.py"), path, str(major)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


DISKS = "[SourceDisksNames]\n{}\n[SourceDisksFiles]\nacme.gpd = 1\n"


def only(findings, architecture="amd64"):
    """Return the first INF's findings for one processor."""
    return findings.infs[0].architectures[architecture]


def with_raw_names(files, encoding):
    """Return a zip whose names are in a code page, as Explorer writes them."""
    raw = {name: name.encode(encoding) for name in files}
    marks = {name: f"{number}".ljust(len(raw[name]), "#") for number, name in enumerate(files)}
    data = zipped({marks[name]: content for name, content in files.items()})
    for name in files:
        data = data.replace(marks[name].encode(), raw[name])
    return data


def czech_driver():
    """Return a driver whose folder, model and one file have Czech names. Its INF is in CP1250."""
    source = inf(model="Černobílá tiskárna", files=["acme.gpd", "účtárna.gpd"]).decode()
    files = driver_files() | {"acme.inf": source.encode("cp1250"), "účtárna.gpd": b"Czech"}
    return {f"Ovladač/{name}": data for name, data in files.items()}
