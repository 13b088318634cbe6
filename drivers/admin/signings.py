"""Describes a driver package's signatures for its page, and offers the certificates to download."""

import base64
import io
from collections import defaultdict
from typing import NamedTuple

from django.http import FileResponse, Http404
from django.utils.text import slugify

from drivers.inf.findings import Signature
from drivers.models import DriverPackage
from drivers.signing.outcome import outcome


class Signing(NamedTuple):
    """The INFs of one package that share a certificate and a verdict on their signature."""

    infs: list[str]
    outcome: str
    # The index of the first of these INFs if PCs must trust its publisher, and otherwise None.
    certificate: int | None


def of(package: DriverPackage) -> list[Signing]:
    """Group a package's INFs by their signature."""
    infs = package.findings["infs"]
    alike = defaultdict(list)
    for number, inf in enumerate(infs):
        alike[outcome(inf), inf.get("signing", {}).get("certificate")].append(number)
    return [
        Signing(
            [infs[number]["path"] for number in numbers],
            verdict,
            numbers[0] if infs[numbers[0]].get("signature") == Signature.PUBLISHER else None,
        )
        for (verdict, _), numbers in alike.items()
    ]


def certificate(package: DriverPackage, number: int) -> FileResponse:
    """Return, as a .cer file, the publisher's certificate of the INF at index `number`."""
    if number not in (each.certificate for each in of(package)):
        raise Http404
    signing = package.findings["infs"][number]["signing"]
    return FileResponse(
        io.BytesIO(base64.b64decode(signing["certificate"])),
        as_attachment=True,
        filename=f"{slugify(signing['publisher'])[:80] or 'publisher'}.cer",
        content_type="application/pkix-cert",
    )
