"""Checks stored packages again when the trusted roots change or a certificate expires."""

import logging
from datetime import timedelta
from functools import cache
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from drivers import history, originals, stack
from drivers.archives.contents import DAMAGED
from drivers.archives.errors import PackageError
from drivers.archives.windows import Architecture
from drivers.inf.analysis import analyse
from drivers.inf.inf_warnings import ALTERED, some
from drivers.models import Driver, DriverPackage, DriverVersion, PackageFindings
from drivers.signals import drivers_changed
from drivers.signing import outcome
from drivers.signing.roots import Roots
from drivers.storage.base import StorageError

logger = logging.getLogger(__name__)

# The fields of an INF's findings that a new check replaces. The lists of files are not among them:
# clients keep getting the files that were published, unless a file is found damaged.
_RENEWED = (
    *("signature", "signing", "signer", "catalog", "inf_in_catalog", "not_in_catalog"),
    *("hashes", "whole_folder_fault"),
)
_RETRY_DELAY = timedelta(hours=1)
_roots = cache(Roots)


def site_roots() -> Roots:
    """Return the trusted root certificates, including those in WPRN_DRIVER_ROOTS."""
    return _roots(settings.DRIVER_ROOTS)


def note(package: DriverPackage, findings: dict[str, Any]) -> None:
    """Set a package's findings, warning count and time of the next check, without saving."""
    package.findings = findings
    package.analysis.checked_with = site_roots().digest
    package.analysis.recheck_at = outcome.runs_out_at(findings)
    # The warning about restored line endings is not counted, as staff need not act on it.
    repaired = sum(bool(inf["repaired"]) for inf in findings["infs"])
    package.warning_count = len(findings["warnings"]) - repaired


def renew(*, for_other_roots: bool = True) -> None:
    """Check the packages that are due again, and store the results.

    With `for_other_roots`, a package that was last checked against other root certificates is due
    too. Commands pass False, because a command may run without the server's WPRN_DRIVER_ROOTS.
    """
    unlike = ~Q(checked_with=site_roots().digest) if for_other_roots else Q(checked_with="")
    due = PackageFindings.objects.filter(unlike | Q(recheck_at__lt=timezone.now()))
    for key in list(due.order_by("-pk").values_list("pk", flat=True)):
        if package := DriverPackage.objects.filter(pk=key).first():
            try:
                with originals.unpacked(package) as tree:
                    fresh = analyse(tree, site_roots()).as_json()
            except (PackageError, StorageError, OSError) as error:
                logger.warning(
                    "The signature of %s could not be checked. WPRN tries again in an hour: %s",
                    package,
                    error,
                )
                later = {
                    "checked_with": site_roots().digest,
                    "recheck_at": timezone.now() + _RETRY_DELAY,
                }
                PackageFindings.objects.filter(pk=key).update(**later)
            else:
                _store(key, fresh)


@transaction.atomic
def _store(key: int, fresh: dict[str, Any]) -> None:
    """Merge a new analysis into the stored findings of the package whose id is `key`."""
    if not (package := DriverPackage.objects.select_for_update().filter(pk=key).first()):
        return
    findings = package.analysis.content
    by_path = {inf["path"]: inf for inf in fresh["infs"]}
    for inf in findings["infs"]:
        if new := by_path.get(inf["path"]):
            inf |= {name: new[name] for name in _RENEWED}
            _update_fit(package, new)
            _withdraw_damaged(package, inf, new, fresh["warnings"])
            _fill_device_ids(package, new)
    before = findings["warnings"]
    findings["warnings"] = [
        *(each for each in before if not _is_renewed(each)),
        *filter(_is_renewed, fresh["warnings"]),
    ]
    package.reviewed = package.reviewed and set(findings["warnings"]) <= set(before)
    note(package, findings)
    package.save(update_fields=["warning_count", "reviewed"])
    package.analysis.save()


def _is_renewed(warning: str) -> bool:
    """Return whether a new check replaces this warning. Others stay as they were at upload."""
    return any(words in warning for words in (ALTERED, outcome.REFUSES, DAMAGED))


def _withdraw_damaged(
    package: DriverPackage, inf: dict[str, Any], fresh: dict[str, Any], warnings: list[str]
) -> None:
    """Count damaged files as missing, so that clients stop getting their versions.

    Earlier releases did not check for damage, so they may have published such versions.
    """
    if not any(each.startswith(f"{inf['path']}: ") and DAMAGED in each for each in warnings):
        return
    for architecture, found in fresh["architectures"].items():
        stored = inf["architectures"].get(architecture)
        broken = set(found["windows_missing_files"])
        if not stored or broken.isdisjoint(stored["windows"]):
            continue
        stored |= {name: found[name] for name in ("missing", "windows", "windows_missing_files")}
        versions = list(package.versions.filter(inf_path=inf["path"], architecture=architecture))
        for version in versions:
            version.windows_missing_files += [each for each in version.windows if each in broken]
            version.windows = [each for each in version.windows if each not in broken]
        DriverVersion.objects.bulk_update(versions, ["windows", "windows_missing_files"], 200)
        change = (
            f"Found damaged files for {Architecture(architecture).label}, which count as missing: "
            f"{some(found['missing'])}."
        )
        history.record_change(change, [package], by_name="WPRN")
        drivers_changed.send(Driver, drivers=stack.drivers_of([package]))


def _update_fit(package: DriverPackage, inf: dict[str, Any]) -> None:
    """Store how well the INF's DLLs fit each architecture. Rebuild printers if that changed.

    Earlier releases did not record the fit, so clients may have got another architecture's INF.
    """
    for architecture, found in inf["architectures"].items():
        versions = package.versions.filter(inf_path=inf["path"], architecture=architecture)
        if versions.exclude(fit=found["fit"]).update(fit=found["fit"]):
            drivers_changed.send(Driver, drivers=stack.drivers_of([package]))


def _fill_device_ids(package: DriverPackage, inf: dict[str, Any]) -> None:
    """Add hardware IDs to versions that have none, such as those stored before format 4."""
    filled = []
    for version in package.versions.filter(inf_path=inf["path"], device_ids=""):
        models = inf["architectures"].get(version.architecture, {}).get("all_models", {})
        if ids := models.get(version.model_name, {}).get("device_ids"):
            version.device_ids = DriverVersion.joined(ids)
            filled.append(version)
    DriverVersion.objects.bulk_update(filled, ["device_ids"], batch_size=200)
