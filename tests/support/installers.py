"""Makes installers for tests. Each function takes a list of (path, content) pairs."""

import hashlib
import struct
import subprocess
import tempfile
import uuid
from pathlib import Path

from tests.support.environment import program


def _run_tool(tool, script, files):
    with tempfile.TemporaryDirectory() as folder:
        for number, (_, data) in enumerate(files):
            Path(folder, f"{number}.bin").write_bytes(data)
        Path(folder, "script").write_text(script)
        subprocess.run([program(tool[0]), *tool[1:]], cwd=folder, check=True, capture_output=True)
        return Path(folder, "out").read_bytes()


def nsis(files, compressor="/SOLID lzma"):
    lines = [f"SetCompressor {compressor}", "OutFile out", "Section"]
    for number, (path, _) in enumerate(files):
        folder, _, name = path.replace("/", "\\").rpartition("\\")
        lines += [f'SetOutPath "$INSTDIR\\{folder}"', f'File "/oname={name}" {number}.bin']
    return _run_tool(["makensis", "script"], "\n".join([*lines, "SectionEnd"]), files)


def msi(files, is_64_bit=lambda number: False):
    """Return an MSI that installs all the files into one folder, Driver."""
    components = "".join(
        f"""<Component Id="c{n}" Guid="{uuid.UUID(int=n + 1)}"
        Win64="{"yes" if is_64_bit(n) else "no"}">
        <File Id="f{n}" Name="{name}" Source="{n}.bin" KeyPath="yes"/></Component>"""
        for n, (name, _) in enumerate(files)
    )
    references = "".join(f'<ComponentRef Id="c{n}"/>' for n in range(len(files)))
    script = f"""<Wix xmlns="http://schemas.microsoft.com/wix/2006/wi">
    <Product Id="*" Name="Acme" Language="1033" Version="1.0" Manufacturer="Acme"
        UpgradeCode="{uuid.UUID(int=0)}">
    <Package InstallerVersion="200" Compressed="yes"/><Media Id="1" Cabinet="a.cab" EmbedCab="yes"/>
    <Directory Id="TARGETDIR" Name="SourceDir"><Directory Id="D" Name="Driver">{components}
    </Directory></Directory><Feature Id="F" Level="1">{references}</Feature></Product></Wix>"""
    return _run_tool(["wixl", "-o", "out", "script"], script, files)


def install_shield(files):
    """Return an uncompressed version 6 data1.hdr and data1.cab, laid out as unshield reads them."""
    count, group_at, table_at = len(files), 0x280, 0x300
    names, offsets = b"\0", []
    for name, _ in files:
        offsets.append(4 * (1 + count) + len(names))
        names += name.encode() + b"\0"
    table = struct.pack("<I", 4 * (1 + count)) + bytes(4 * count) + names
    records, at = b"", 20 + 64
    for (_, data), name_at in zip(files, offsets, strict=True):
        sizes, digest = (len(data), len(data)), hashlib.md5(data).digest()
        records += struct.pack("<HQQQ16s16xIH21xH", 0, *sizes, at, digest, name_at, 0, 1)
        at += len(data)
    size = len(table + records)
    descriptor = struct.pack(
        "<12xI4xIII8xII14xI", table_at, size, size, 1, count, len(table), group_at
    )
    group = struct.pack("<III", group_at + 48, group_at + 12, 0)
    group += struct.pack("<I18xii", group_at + 48, 0, count - 1).ljust(36, b"\0") + b"Driver\0"
    descriptor = (descriptor.ljust(group_at, b"\0") + group).ljust(table_at, b"\0")
    common = b"ISc(" + struct.pack("<IIII", 0x01006000, 0, 20, len(descriptor))
    volume = struct.pack("<QII48x", 20 + 64, 0, count - 1)
    return {
        "data1.hdr": common + descriptor + table + records,
        "data1.cab": common + volume + b"".join(data for _, data in files),
    }
