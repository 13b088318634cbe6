"""What a package's page says of its signatures."""

import base64
import io
from collections import defaultdict
from typing import NamedTuple

from django.http import FileResponse, Http404
from django.utils.text import slugify

from drivers.formats.findings import Signature
from drivers.formats.trust.outcome import outcome
from drivers.models import DriverPackage


class Signing(NamedTuple):
    infs: list[str]
    outcome: str
    certificate: int | None  # The number of an INF whose publisher PCs would have to trust.


def of(package: DriverPackage) -> list[Signing]:
    alike, infs = defaultdict(list), package.findings["infs"]
    for number, inf in enumerate(infs):
        alike[outcome(inf), inf.get("signing", {}).get("certificate")].append(number)
    return [
        Signing(
            [infs[number]["path"] for number in numbers],
            said,
            numbers[0] if infs[numbers[0]].get("signature") == Signature.PUBLISHER else None,
        )
        for (said, _), numbers in alike.items()
    ]


def certificate(package: DriverPackage, number: int) -> FileResponse:
    if number not in (each.certificate for each in of(package)):
        raise Http404
    signing = package.findings["infs"][number]["signing"]
    return FileResponse(
        io.BytesIO(base64.b64decode(signing["certificate"])),
        as_attachment=True,
        filename=f"{slugify(signing['publisher'])[:80] or 'publisher'}.cer",
        content_type="application/pkix-cert",
    )
