"""Django finds an app's models by importing this package, so each model is named here."""

from drivers.models.build import DriverBuild
from drivers.models.driver import Driver, DriverVersion, InstallForm, Slot, live_versions
from drivers.models.package import DriverPackage, PackageFindings
from drivers.models.publication import Publication, PublishedVersion
from drivers.models.storage_owner import StorageOwner
from drivers.models.support_file import SupportFile

__all__ = [
    "Driver",
    "DriverBuild",
    "DriverPackage",
    "DriverVersion",
    "InstallForm",
    "PackageFindings",
    "Publication",
    "PublishedVersion",
    "Slot",
    "StorageOwner",
    "SupportFile",
    "live_versions",
]
