"""cab_ipp.dat, which tells the client what to install: [MS-WPRN] 2.2.7.2."""

import re
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from printers.protocol.errors import FormatError

_OPTION = re.compile(
    r'[ \r\n]*/(?:(if|x|q)|([Qbfrmna])[ \r\n]*(?:"([^"]*)"|([^ \r\n"]+)))(?=[ \r\n]|\Z)'
)
_UNQUOTABLE = re.compile(r'["\x00-\x1f]')
_FIELDS = {
    "b": "base_name",
    "f": "inf_name",
    "r": "port_url",
    "m": "driver_name",
    "n": "server_unc",
    "a": "bin_name",
}


def check_parameter(text: str) -> None:
    """Raise FormatError if the text cannot be written as a quoted value in the DAT file."""
    if _UNQUOTABLE.search(text):
        raise FormatError(f"A driver download cannot carry quotes or control characters: {text!r}.")


def server_names(base_url: str, printer_name: str) -> tuple[str, str]:
    """Return the values of /b and /n. A ServerName is a bare host, so only /r has the port."""
    parts = urlsplit(base_url)
    host = parts.hostname or ""
    if ":" in host:  # How Windows spells an IPv6 address in a UNC path.
        host = f"{host.replace(':', '-')}.ipv6-literal.net"
    return f"\\\\{parts.scheme}://{host}\\{printer_name}", f"\\\\{host}"


@dataclass(frozen=True)
class DatFile:
    base_name: str
    inf_name: str
    port_url: str
    driver_name: str
    server_unc: str
    bin_name: str
    packages: tuple[str, ...] = ()  # If there are any, the form is /Q and not /x /q.

    def encode(self) -> bytes:
        values = {"Q": ";".join(self.packages)} if self.packages else {}
        values |= {switch: getattr(self, field) for switch, field in _FIELDS.items()}
        for value in values.values():
            check_parameter(value)
        options = [f'/{switch} "{value}"' for switch, value in values.items()]
        words = ["/if", *options] if self.packages else ["/if", "/x", *options, "/q"]
        # Assumed: no byte-order mark, as the specification mentions none.
        return " ".join(words).encode("utf-16-le")

    @classmethod
    def decode(cls, data: bytes) -> Self:
        try:
            text = data.decode("utf-16-le").removeprefix("\ufeff").rstrip("\0 \r\n")
        except UnicodeDecodeError as error:
            raise FormatError("The DAT file is not UTF-16LE text.") from error
        options: dict[str, str] = {}
        at = 0
        while at < len(text):
            found = _OPTION.match(text, at)
            if not found:
                raise FormatError(f"The DAT file has no valid option at {text[at : at + 40]!r}.")
            switch = found[1] or found[2]
            if switch in options:
                raise FormatError(f"The DAT file repeats /{switch}.")
            options[switch] = found[3] or found[4] or ""
            at = found.end()
        lacking = [switch for switch in _FIELDS if not options.get(switch)]
        if lacking or "if" not in options:
            raise FormatError(f"The DAT file lacks /{', /'.join(lacking or ['if'])}.")
        packages = tuple(filter(None, options.get("Q", "").split(";")))
        if options.keys() & {"x", "q", "Q"} != ({"Q"} if packages else {"x", "q"}):
            raise FormatError("The DAT file must have either /x with /q, or /Q with a package.")
        return cls(**{field: options[s] for s, field in _FIELDS.items()}, packages=packages)
