"""Describes a printer and its driver for a PC, as the JSON that agent/Data.cs reads."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from django.conf import settings

from drivers.archives import paths
from drivers.builds import inf_path_of
from drivers.models import DriverBuild
from drivers.signing.outcome import Signature
from printers.models import Printer, WebPnp
from printers.models.settings import client_settings
from printers.protocol import names
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.devmode import DevMode

Json = dict[str, Any]


@dataclass(frozen=True)
class Install:
    """A printer's driver for one architecture."""

    model: str
    upload_id: int
    driver: Json


class DriverCache:
    """Caches drivers' descriptions, as many printers share a build and its findings are large."""

    def __init__(self) -> None:
        self._cache: dict[tuple[str, int | None], Json | None] = {}

    def install_of(self, package: WebPnp) -> Install | None:
        key = (package.build_key, package.upload_id)
        if key not in self._cache:
            self._cache[key] = _describe_driver(package)
        driver = self._cache[key]
        return Install(package.model_name, package.upload_id or 0, driver) if driver else None


def _describe_driver(package: WebPnp) -> Json | None:
    sha256 = paths.name_of(package.build_key).removesuffix(".cab")
    builds = DriverBuild.objects.filter(sha256=sha256).select_related("package")
    # Two uploads can give the same bytes, and only one of them may be trusted.
    build = builds.filter(package=package.upload_id).first() or builds.first()
    if not build or not (inf_path := inf_path_of(build)):
        return None
    inf = build.package.findings_for(inf_path)
    is_microsofts = inf.get("signature") == Signature.MICROSOFT
    return {
        "Id": sha256,
        "Sha256": sha256,
        "Size": build.size,
        "Inf": paths.name_of(inf_path),
        "InnerCabinet": build.inner_cabinet,
        "Version": package.driver_version,
        "Publisher": "" if is_microsofts else inf.get("signing", {}).get("certificate", ""),
        "CanBeTrusted": inf.get("signature") == Signature.PUBLISHER,
        "IsTrusted": build.package.trust_publisher and inf.get("signature") == Signature.PUBLISHER,
    }


def settings_of(printer: Printer) -> bytes:
    """Return the printer's defaults as a BIN file, or nothing if the driver's own all apply."""
    chosen = client_settings(printer)
    is_plain = chosen == BinFile(DevMode.plain().changed(printer.name, {}))
    return b"" if is_plain else chosen.encode()


def described(printer: Printer, base_url: str, settings_file: bytes) -> Json:
    """Return the printer's entry for a plan, without its driver."""
    port = _port(printer, base_url)
    return port | {
        "Id": str(printer.uuid),
        "Name": printer.name,
        "Location": printer.location,
        "Comment": printer.comment,
        "Settings": hashlib.sha256(settings_file).hexdigest() if settings_file else "",
        "Replaces": names.connections_in(printer.replaces),
        "FormerPorts": _former_ports(printer, port["Port"], [base_url, *settings.BASE_URLS]),
    }


def _port(printer: Printer, base_url: str) -> Json:
    if not printer.direct:
        return {"Port": printer.lasting_url(base_url)}
    device = printer.device
    if device.is_socket:
        name = f"IP_{device.host}_{device.port}"
        return {"Port": name, "Host": device.host, "PortNumber": device.port}
    if device.is_raw and device.port == 515:  # Windows' LPR client can use only this port.
        name = f"LPR_{device.host}_{device.queue}"
        return {"Port": name, "Host": device.host, "Queue": device.queue}
    return {"Port": printer.lasting_url(base_url) if device.is_raw else device.web_url}


def _former_ports(printer: Printer, port: str, base_urls: Iterable[str]) -> list[str]:
    """Return the ports on which the first release's script may have installed the printer."""
    return list(dict.fromkeys([port, *(names.port_url(url, printer.name) for url in base_urls)]))
