"""Finds the PPD in a printer's Windows driver, and stores the parts that conversion needs."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, fields
from itertools import chain

from drivers.archives import paths
from drivers.archives.contents import Contents, Source
from drivers.models import DriverVersion
from drivers.originals import unpacked
from printers.models import VendorPpd
from printers.protocol.documents.ppd import LARGEST, Ppd, read

# These are part of a row's key, so a PPD is read again once WPRN takes more from it.
_FIELDS = [each.name for each in fields(Ppd)]


def ppd_for(versions: Iterable[DriverVersion]) -> VendorPpd | None:
    """Return the PPD of the newest of these versions that has one."""
    for version in sorted(set(versions), key=lambda each: (each.recency, each.pk), reverse=True):
        findings = version.package.findings_for(version.inf_path)
        found = findings["architectures"][version.architecture]
        model = found.get("all_models", {}).get(version.model_name, {})
        name = paths.fold(model.get("modules", {}).get("data", ""))
        if name.endswith(".ppd"):
            inputs = [version.package.sha256, version.inf_path, version.architecture, name]
            key = hashlib.sha256(json.dumps([*inputs, _FIELDS]).encode()).hexdigest()
            known = VendorPpd.objects.filter(pk=key).first()
            if not known:
                ppd = read(_content_of(version, found["files"], name))
                row = {"name": name[:255], "content": json.dumps(asdict(ppd)) if ppd else ""}
                known, _ = VendorPpd.objects.get_or_create(row, pk=key)
            if known.content:
                return known
    return None


def _content_of(version: DriverVersion, file_paths: list[str], name: str) -> bytes:
    """Return a driver's file as Windows installs it, or b"" if it is missing or too large.

    In the driver package, the file may be compressed or inside a cabinet.
    """
    spellings = name, f"{name[:-1]}_"
    with unpacked(version.package) as tree:
        contents = Contents(tree)
        folder = paths.folder_of(version.inf_path)
        files = list(filter(None, (tree.get(folder + each) for each in file_paths)))
        loose = (Source(f) for f in files if paths.fold(paths.name_of(f.path)) in spellings)
        packed = (
            Source(file, member)
            for file in files
            for each, member in (contents.members(file) or {}).items()
            if each in spellings
        )
        source = next(chain(loose, packed), None)
        location = contents.installed_form(source) if source else None
        if not location or location.stat().st_size > LARGEST:
            return b""
        return location.read_bytes()


def load_ppd(stored: VendorPpd | None) -> Ppd:
    content = json.loads(stored.content) if stored else {}
    return Ppd(**{name: content[name] for name in _FIELDS if name in content})
