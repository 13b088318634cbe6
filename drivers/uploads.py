"""Analyses and stores an uploaded driver package, for the admin, the API and the commands."""

import datetime
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from django.contrib.admin.models import ADDITION
from django.contrib.auth.models import User
from django.db import transaction

from drivers import history, originals, publishing, rechecks, stack
from drivers.archives.errors import PackageError
from drivers.archives.streams import file_sha256
from drivers.inf import unpacking
from drivers.inf.analysis import analyse
from drivers.inf.findings import CatalogState, Findings
from drivers.inf.inf_warnings import some
from drivers.inf.unpacking import unpack
from drivers.locks import lock
from drivers.models import Driver, DriverPackage, DriverVersion, SupportFile
from drivers.options import describe_switches, printers_of, set_switches
from drivers.signals import drivers_changed
from drivers.storage import object_store

# Held while an original is added or removed. Without it, a deletion could remove the stored file
# that a concurrent upload of the same file is about to refer to.
ORIGINALS_LOCK = "originals"
_READ_AGAIN = "The INF files are read again in code page {}."


class Imported(NamedTuple):
    package: DriverPackage
    is_new: bool


class UnconfirmedOptionsError(PackageError):
    """A known package was uploaded again, with options that would change what printers get."""

    def __init__(self, package: DriverPackage, changes: list[str], printers: list[str]) -> None:
        super().__init__(
            f"This was already uploaded, as {package}, and nothing was changed. These options "
            f"would change what PCs get for {some(printers)}: {' '.join(changes)}"
        )
        self.package = package


def all_uploads() -> list[DriverPackage | SupportFile]:
    """Return every uploaded file. Everything else in storage can be built again from these."""
    return [*DriverPackage.objects.all(), *SupportFile.objects.all()]


def import_package(
    source: Path,
    name: str = "",
    *,
    user: User | None = None,
    ship_whole_folder: bool = False,
    serve_despite_missing_files: bool = False,
    code_page: str = "",
    is_confirmed: bool = True,
) -> Imported:
    """Analyse and store a folder or an archive. A refused package leaves nothing behind.

    If the package is already stored, the options are applied to the stored one. Unless
    `is_confirmed` is true, options that would change a printer raise `UnconfirmedOptionsError`.
    """
    name = name or source.resolve().name
    with unpack(source, name, code_page=code_page) as tree:
        findings = analyse(tree, rechecks.site_roots())
        content_digest = tree.digest()
    with tempfile.TemporaryDirectory(prefix="wprn-import-") as temporary:
        if source.is_dir():
            packed = Path(temporary, "folder.zip")
            unpacking.pack(source, packed)
            source = packed
        package = DriverPackage(
            name=name[:255],
            sha256=file_sha256(source),
            content_digest=content_digest,
            size=source.stat().st_size,
            ship_whole_folder=ship_whole_folder,
            serve_despite_missing_files=serve_despite_missing_files,
            uploaded_by=user,
        )
        rechecks.note(package, findings.as_json())
        if ship_whole_folder:
            package.check_whole_folder()
        with lock(ORIGINALS_LOCK):
            return _store(package, source, findings, is_confirmed)


def _store(
    package: DriverPackage, source: Path, findings: Findings, is_confirmed: bool
) -> Imported:
    """Store a new package, or apply its options to the stored package with the same files."""
    store = object_store()
    same = DriverPackage.objects.filter(sha256=package.sha256) | DriverPackage.objects.filter(
        content_digest=package.content_digest
    )
    if known := same.first():
        # Uploading again is also how staff restore a lost or damaged original.
        if known.sha256 == package.sha256 and store.sha256_of(known.key) != known.sha256:
            store.put(known.key, source)
        options: dict[str, Any] = {"code_page": findings.code_page}
        may_publish = publishing.may_publish(package.uploaded_by)
        if may_publish:
            options |= {name: True for name in DriverPackage.SWITCHES if getattr(package, name)}
        changes = changes_by(known, **options) if may_publish and not is_confirmed else []
        if changes and (printers := printers_of(known)):
            raise UnconfirmedOptionsError(known, changes, printers)
        apply_options(known, package.uploaded_by, **options)
        return Imported(known, is_new=False)
    store.put(package.key, source)
    with transaction.atomic():
        package.save()
        DriverVersion.objects.bulk_create(_versions(package, findings))
        history.record(package.uploaded_by, [package], "Uploaded.", ADDITION)
        publishing.publish_what_needs_no_approval(package)
    return Imported(package, is_new=True)


def changes_by(package: DriverPackage, code_page: str = "", **switches: bool) -> list[str]:
    """Return, in words, what these options would change about a stored package."""
    differing = {name: is_on for name, is_on in switches.items() if getattr(package, name) != is_on}
    changes = describe_switches(differing)
    if code_page not in ("", package.findings.get("code_page")):
        changes.insert(0, _READ_AGAIN.format(code_page))
    return changes


def apply_options(
    package: DriverPackage, user: User | None, code_page: str = "", **switches: bool
) -> None:
    """Give a stored package another code page, other switches, or both."""
    if changes_by(package, code_page):
        _read_again(package, code_page, user)
    set_switches(package, user, switches)
    package.refresh_from_db()


def _read_again(package: DriverPackage, code_page: str, user: User | None) -> None:
    """Analyse a package again in another code page, because a wrong guess garbles names.

    A driver with a garbled name is renamed, so it keeps its printers. If the right name is taken,
    or another package shares the driver, the driver keeps the garbled name here. PCs are given the
    right name either way.
    """
    if not publishing.may_publish(user):
        raise PackageError(
            f"This was already uploaded, as {package}. Ask a driver publisher to upload it with "
            "that code page."
        )
    with originals.unpacked(package) as tree:
        # Analyse in the old code page too, because the stored JSON has lost the models' order.
        before = analyse(tree, rechecks.site_roots())
        tree.code_page = code_page
        findings = analyse(tree, rechecks.site_roots())
    findings.opens_installers = package.findings.get("opens_installers", False)
    findings.encodings = package.findings.get("encodings")
    renamed = _renamed_models(before, findings)
    with transaction.atomic():
        rechecks.note(package, findings.as_json())
        package.save(update_fields=["warning_count"])
        package.analysis.save()
        _rename_drivers(package, renamed)
        offered = {_identity(version): version for version in _versions(package, findings)}
        # A version that no client could get may have lacked a file only because the file's name was
        # garbled. Delete such versions, so that they are created afresh below.
        if not package.serve_despite_missing_files:
            package.versions.filter(windows=[]).delete()
        known = {_identity(version): version for version in package.versions.all()}
        gone = [version.pk for key, version in known.items() if key not in offered]
        package.versions.filter(pk__in=gone, driver__printers=None).delete()
        Driver.objects.unused().exclude(pk__in=[driver_id for driver_id, *_ in offered]).delete()
        new = DriverVersion.objects.bulk_create(
            version for key, version in offered.items() if key not in known
        )
        for version in package.versions.filter(pk__in=gone):
            if name := renamed.get((version.inf_path, version.architecture, version.model_name)):
                package.versions.filter(pk=version.pk).update(model_name=name)
        history.record_change(_READ_AGAIN.format(code_page), [package], user)
        if not package.is_rejected:
            corrected_names = {name for (*_, old), name in renamed.items() if name != old}
            fresh = [
                *new,
                *(
                    v
                    for v in known.values()
                    if v.model_name in corrected_names and not v.published_at
                ),
            ]
            publishing.publish_new_versions(package, user, {version.pk for version in fresh})
        drivers_changed.send(Driver, drivers=stack.drivers_of([package]))


def _rename_drivers(package: DriverPackage, renamed: dict[tuple[str, str, str], str]) -> None:
    """Rename each garbled driver, unless another package shares it or the new name is taken."""
    for old, new in {(old, new) for (*_, old), new in renamed.items() if old != new}:
        garbled = Driver.objects.filter(name_key=Driver.key_for(old))
        is_shared = (
            DriverVersion.objects.filter(driver__in=garbled).exclude(package=package).exists()
        )
        if not is_shared and not Driver.objects.filter(name_key=Driver.key_for(new)).exists():
            package.versions.filter(model_name=old).update(model_name=new)
            garbled.update(name=new, name_key=Driver.key_for(new))


def _renamed_models(before: Findings, after: Findings) -> dict[tuple[str, str, str], str]:
    """Return each model's new name, by its INF, architecture and old name.

    Old and new names are paired by position, because a code page does not change the models' order.
    """
    old_models = {
        (inf.path, architecture): list(found.all_models)
        for inf in before.infs
        for architecture, found in inf.architectures.items()
    }
    return {
        (inf.path, architecture, old): new
        for inf in after.infs
        for architecture, found in inf.architectures.items()
        if len(olds := old_models.get((inf.path, architecture), [])) == len(found.all_models)
        for old, new in zip(olds, found.all_models, strict=True)
    }


def _identity(version: DriverVersion) -> tuple[int, str, str]:
    return version.driver_id, version.inf_path, version.architecture


def _versions(package: DriverPackage, findings: Findings) -> Iterator[DriverVersion]:
    """Yield an unsaved version for each model and architecture, and create missing drivers."""
    offers = [
        (inf, architecture, found, name, model)
        # When two INFs rank equally for a model, the first wins. INFs that list fewer architectures
        # go first, as their files are likelier to match.
        for inf in sorted(findings.infs, key=lambda inf: len(inf.architectures))
        for architecture, found in inf.architectures.items()
        for name, model in found.all_models.items()
        if not found.wrong_processor
    ]
    names = {Driver.key_for(name): name for *_, name, _ in reversed(offers)}
    Driver.objects.bulk_create(
        (Driver(name=name, name_key=key) for key, name in names.items()), ignore_conflicts=True
    )
    drivers = Driver.objects.in_bulk(names, field_name="name_key")
    for inf, architecture, found, name, model in offers:
        yield DriverVersion(
            driver=drivers[Driver.key_for(name)],
            package=package,
            inf_path=inf.path,
            architecture=architecture,
            model_name=name,
            number=inf.version,
            date=datetime.date.fromisoformat(inf.date) if inf.date else None,
            matches_catalog=inf.catalog in (CatalogState.MATCHES, CatalogState.REPAIRED),
            fit=found.fit,
            device_ids=DriverVersion.joined(model.device_ids),
            windows=[each for each in model.windows if each in found.windows],
            windows_missing_files=[w for w in model.windows if w in found.windows_missing_files],
        )


def store_support_file(file: SupportFile, name: str, chunks: Iterable[bytes]) -> None:
    """Store the file's content, and set its name, size and hash. The row is not saved."""
    with tempfile.NamedTemporaryFile(prefix="wprn-import-") as copy:
        copy.writelines(chunks)
        copy.flush()
        file.name = name[-255:]
        file.size = copy.tell()
        file.sha256 = file_sha256(Path(copy.name))
        object_store().put(file.key, Path(copy.name))
