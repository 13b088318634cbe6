"""Works out which .webpnp files a printer should have, and the head of each."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from drivers.archives import paths
from drivers.archives.cabinet_writer import Prepender
from drivers.builds import Compressor
from drivers.inf.payload import BIN_NAME, DAT_NAME
from drivers.models import Driver, DriverBuild, DriverVersion, InstallForm
from drivers.storage import object_store
from drivers.storage.base import Composer
from printers.models import Printer, WebPnp
from printers.models.settings import client_settings
from printers.models.webpnp import digest_of
from printers.protocol.windows.dat_file import DatFile, server_names
from printers.webpnp import servers

_FIRST_WITH_PACKAGES = 6.0  # [MS-WPRN] 2.2.7.2 forbids /Q below major version 6.


@dataclass(frozen=True)
class Variant:
    """One build of a driver, and the Windows versions that get it."""

    version: DriverVersion
    windows: list[str]
    build: DriverBuild
    prepender: Prepender
    compose: Composer
    link: Composer | None = None


class Planned(NamedTuple):
    """One .webpnp: its unsaved row, its head, and the variant whose blocks follow the head."""

    package: WebPnp
    head: bytes
    variant: Variant


def environment_digest() -> str:
    """Return a digest of the server settings whose change outdates every printer's files."""
    return servers.target().digest


def variants_of(
    driver: Driver, compressor: Compressor, trying: Collection[int]
) -> Iterator[Variant]:
    """Yield the builds that a driver's clients need, compressing those that do not exist yet.

    `trying` holds the ids of the packages on trial.
    """
    audiences = defaultdict(list)
    for slot, version in driver.live(trying).items():
        wants_package = driver.install_form == InstallForm.PACKAGE
        as_package = wants_package and float(slot.windows) >= _FIRST_WITH_PACKAGES
        audiences[version, as_package].append(slot.windows)
    for (version, as_package), windows in audiences.items():
        build = compressor.build_of(version, as_package=as_package)
        prepender = Prepender(build.index())
        store = object_store()
        tail = build.key, prepender.blocks_start, build.size
        windows.sort(key=float)
        yield Variant(
            version, windows, build, prepender, store.composer(*tail), store.linker(*tail)
        )


def plan(printer: Printer, variants: list[Variant], base_urls: list[str]) -> Iterator[Planned]:
    """Yield a printer's files: one for each variant and base URL. Nothing is stored."""
    bin_file = client_settings(printer).encode()
    for variant in variants:
        version, build = variant.version, variant.build
        for base_url in base_urls:
            base_name, server_unc = server_names(base_url, printer.name)
            dat_file = DatFile(
                base_name=base_name,
                inf_name=paths.name_of(version.inf_path),
                port_url=printer.port_url(base_url),
                driver_name=version.model_name,
                server_unc=server_unc,
                bin_name=BIN_NAME,
                packages=(build.inner_cabinet,) if build.inner_cabinet else (),
            )
            head = variant.prepender.head({DAT_NAME: dat_file.encode(), BIN_NAME: bin_file})
            package = WebPnp(
                printer=printer,
                printer_name=printer.name,
                base_url=base_url,
                architecture=version.architecture,
                windows=variant.windows,
                model_name=version.model_name,
                driver_version=version.number,
                upload_id=version.package_id,
                build_key=build.key,
                digest=digest_of(head, build.blocks_sha256),
                head_size=len(head),
                size=len(head) + variant.prepender.blocks_size,
            )
            yield Planned(package, head, variant)
