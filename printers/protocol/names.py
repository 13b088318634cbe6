"""Checks, folds and sorts printer names, and makes the URLs that contain them."""

import re
import unicodedata
from functools import lru_cache
from urllib.parse import quote, urlsplit
from uuid import UUID

from printers.protocol.errors import FormatError

NAME_BYTES = 127  # IPP's limit on printer-name, which is below that of Windows.
# Unicode normalization does not split these letters into a plain letter and an accent.
_STRUCK_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
PORT_CHARACTERS = 259  # Windows keeps a port's name in a buffer of MAX_PATH.
_FORBIDDEN = {
    "\\": "Windows reads it as a path separator",
    ",": "Windows reads what follows as an option",
    "!": "Windows does not allow it in a printer's name",
    '"': "Windows cannot read it in a driver download",
    "/": "it would split the printer's URL",
}


def check_printer_name(name: str) -> None:
    """Raise FormatError unless Windows, IPP, a URL and the DAT file can all carry this name."""
    for character in name:
        if character in _FORBIDDEN:
            raise FormatError(f"A name cannot contain {character} because {_FORBIDDEN[character]}.")
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
            raise FormatError(
                "A name cannot contain line breaks, tabs or other control characters."
            )
        # Joiners are part of some scripts' spelling, and of emoji.
        if unicodedata.category(character) == "Cf" and character not in "\u200c\u200d":
            raise FormatError(
                f"A name cannot contain the invisible character U+{ord(character):04X}."
            )
    if name.startswith("."):
        raise FormatError("A name cannot start with a dot, which has its own meaning in a URL.")
    if name != name.strip():
        raise FormatError("A name cannot start or end with a space, which Windows drops.")
    if len(name.encode()) > NAME_BYTES:
        raise FormatError(
            f"A name can have at most {NAME_BYTES} bytes. Accented and non-Latin letters "
            "count as two or more."
        )


def made_valid(name: str) -> str:
    """Return the nearest valid printer name. Windows allows more names than WPRN does."""
    letters = ("-" if each in _FORBIDDEN else each for each in name if each.isprintable())
    return "".join(letters).lstrip(". ").encode()[:NAME_BYTES].decode(errors="ignore").strip()


def name_key(name: str) -> str:
    """Return the form in which two names are equal if they differ only in letter case."""
    return unicodedata.normalize("NFC", name.casefold())


def search_key(text: str) -> str:
    """Return the text without letter case or accents, so that "buro" finds "Büro"."""
    letters = unicodedata.normalize("NFKD", text.casefold()).translate(_STRUCK_LETTERS)
    return "".join(each for each in letters if not unicodedata.combining(each))


@lru_cache(maxsize=32_768)
def natural_key(text: str) -> tuple[str | int, ...]:
    """Return a sort key that puts Room 3 before Room 12."""
    parts = re.split(r"([0-9]+)", search_key(text))
    return tuple(int(part) if at % 2 else part for at, part in enumerate(parts))


@lru_cache(maxsize=32_768)  # Every driver request needs the path, and quoting is slow.
def printer_path(name: str) -> str:
    return f"/printers/{quote(name, safe='')}"


def alias_of(uuid: UUID | str) -> str:
    """Return an alias for a printer's name in URLs. The alias is short, and survives a rename."""
    return f".{str(uuid).replace('-', '')}"


def uuid_in(name: str) -> UUID | None:
    """Return the UUID in an alias that `alias_of` made, or None if the name is not an alias."""
    return UUID(name[1:]) if re.fullmatch(r"\.[0-9a-fA-F]{32}", name) else None


def connections_in(text: str) -> list[str]:
    """Return the distinct paths of shared printers in a list, split at commas or line breaks."""
    paths = [each.strip() for each in re.split(r"[,\r\n]|;(?= ?\\\\)", text) if each.strip()]
    for path in paths:
        if not re.fullmatch(r"\\\\[^\\/\s]+\\[^\\]+", path) or not path.isprintable():
            raise FormatError(rf'"{path[:80]}" is not a shared printer. Write \\server\share.')
    return list({path.casefold(): path for path in reversed(paths)}.values())[::-1]


def port_url(base_url: str, name: str) -> str:
    """Return the printer URL, which Windows uses as the name of the printer's port."""
    return f"{base_url}{printer_path(name)}/.printer"


def host_of(url: str) -> str:
    """Return a URL's host without its port. An IPv6 address keeps its brackets."""
    host = urlsplit(url).hostname or ""
    return f"[{host}]" if ":" in host else host


def ipp_uri(base_url: str, name: str) -> str:
    parts = urlsplit(base_url)
    # IPP's default port is not the web's, so always write the port.
    scheme, default_port = ("ipps", 443) if parts.scheme == "https" else ("ipp", 80)
    # CUPS sends # and ? unescaped, which would cut the name short. So they are escaped twice.
    path = printer_path(name.replace("#", "%23").replace("?", "%3F"))
    return f"{scheme}://{host_of(base_url)}:{parts.port or default_port}{path}"


def name_from_ipp_uri(spelling: str) -> str:
    """Undo the second escaping of # and ? that `ipp_uri` adds."""
    return spelling.replace("%23", "#").replace("%3F", "?")
