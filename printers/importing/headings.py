"""What the headings of a list of printers mean, and the labels by which staff know them."""

import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import Any

from django.utils.text import capfirst

from printers.importing import field_text
from printers.models import Printer
from printers.protocol.errors import FormatError
from printers.protocol.names import search_key

COLUMNS = ("name", "driver", *field_text.FIELDS[1:], "profile")
PORT_NAME = "port_name"  # Get-Printer's column, from which a device URI can often be derived.
# These columns are not fields of a printer. They describe its device, or the queue it replaces.
_HINTS = (
    PORT_NAME,
    "address",
    "port_number",
    "protocol",
    "queue",
    "server",
    "share",
    "permissions",
    "shared",
    "snmp_enabled",
)
MEANINGS = (*COLUMNS, *Printer.SNMP_PASSWORDS, *_HINTS)

_CHOSEN = -2  # The rank of a column whose meaning staff chose.
_ARTICLES = {"de", "du", "del", "la", "l", "d"}


# These add nothing to a heading: "Printer IP address" is "IP address".
_FILLERS = {"printer", "print", "device", "network", "tcp", "the", "of", "string", "default"}
_FILLERS |= {"drucker", "imprimante", "impresora", "static", "current"}
# A plan for a move has headings such as "New IP address".
_NEW = {"new", "neu", "neue", "neuer", "nouveau", "nouvel", "nouvelle", "nuevo", "nueva"}


def _key(heading: str) -> str:
    words = re.findall(r"[^\W_]+", search_key(heading[:200]))
    return "".join(word for word in words if word not in _ARTICLES)


def _words(heading: str) -> frozenset[str]:
    """Return the words that matter, in any order. "PrinterDriverName" has "driver" and "name"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", heading[:200])
    # In "printerip" and "Druckerstandort", nothing marks where the first word ends.
    parted = re.sub(r"\b(printer|drucker)(?=\w\w)", r"\1 ", search_key(parted))
    return frozenset(re.findall(r"[^\W_]+", parted)) - _ARTICLES - _FILLERS


_BY_WORDS: dict[frozenset[str], str] = {}  # The key of each known heading, by its words.


def _table(spellings: Mapping[str, str]) -> dict[str, str]:
    """Return each heading's meaning by the heading's key, and add the headings to `_BY_WORDS`."""
    pairs = [(each, name) for name, listed in spellings.items() for each in listed.split(",")]
    for each, _ in pairs:
        _BY_WORDS.setdefault(_words(each), _key(each))
        _BY_WORDS.setdefault(frozenset([_key(each)]), _key(each))
    return {_key(each): name for each, name in pairs}


# Headings with only one possible meaning. Two of them for the same field are an error.
_CERTAIN = _table({name: name for name in (*COLUMNS, *Printer.SNMP_PASSWORDS, PORT_NAME)}) | _table(
    {
        "name": "printer, printer name",
        "driver": "driver name",
        "device_uri": "uri, device url",
        "color": "colour",
        "paper": "paper size",
        "snmp_password": "snmp community",
    }
)
# A field with no heading from `_CERTAIN` takes the first of these whose column is not empty.
_LIKELY = _table(
    {
        "name": "Druckername, Nom de l'imprimante, Nombre de la impresora, Nom, Nombre, Drucker, "
        "Imprimante, Impresora, queue name, print queue",
        "driver": "Treibername, Treiber, Nom du pilote, Pilote, Nombre del controlador, "
        "Controlador, printer driver, driver model, model, "
        "model name, printer model, make and model, Modell, Modèle, Modelo",
        "location": "Standort, Ort, Emplacement, Ubicación, room, Raum, Salle, Sala, place, office",
        "comment": "comments, Kommentar, Kommentare, Commentaire, Commentaires, Comentario, "
        "Comentarios, description, Beschreibung, Descripción, notes, note, Bemerkung",
        "address": "PrinterHostAddress, host address, IP, IP address, IPv4, IPv4 address, "
        "IP-Adresse, Adresse IP, Dirección IP, printer IP, IP addr, host IP, "
        "host name, DNS name, FQDN, host, address",
        PORT_NAME: "port, ports, Anschlussname, Anschluss, Nom du port, Nombre del puerto, Puerto",
        "port_number": "port number, port no, Portnummer, Numéro de port, Número de puerto",
        "protocol": "protocol, port protocol, port type, Protokoll, Protocole, Protocolo",
        "queue": "LprQueueName, LPR queue, LPD queue, LPD queue name, LPR name, queue",
        "server": "server name, Servername, Nom du serveur, Nombre del servidor, server, "
        "computer name, system name",
        "share": "share name, Freigabename, Nom du partage, Nombre del recurso compartido, share",
        "permissions": "PermissionSDDL",
        "shared": "shared, is shared, Freigegeben, Partagé, Compartida",
        "snmp_enabled": "SNMPEnabled, SNMP status enabled, SNMP status",
        "snmp_password": "community, community name, read community, SNMP read community, "
        "SNMP community name, get community, SNMP get community, Communauté, Comunidad",
        "language": "printer language, PDL, page description language",
        "mono_only": "black and white only, monochrome only",
        "color": "Farbe, Couleur, colour mode, color mode",
        "duplex": "DuplexingMode, two-sided, double-sided, sides, Beidseitig, Recto verso, "
        "Doble cara",
        "paper": "Papier, Papierformat, Format du papier, Papel, Tamaño del papel, media",
    }
)


class ColumnsError(FormatError):
    """The headings were not understood. Staff can fix that by choosing what each one means."""

    def __init__(self, message: str, headings: Sequence[str]) -> None:
        super().__init__(message)
        self.headings = [each.strip() for each in headings if each.strip()]


def meaning_of(heading: str, chosen: Mapping[str, str]) -> str:
    """Return the meaning of a heading, or "". A meaning in `chosen` wins over our own guess."""
    own = {_key(each): name for each, name in chosen.items()}
    if (key := _key(heading)) in own:
        return own[key]
    if key not in _CERTAIN and key not in _LIKELY and (words := _words(heading) - _NEW):
        key = _BY_WORDS.get(words, "")
        if words != _words(heading) and "name" in (_CERTAIN.get(key), _LIKELY.get(key)):
            return ""  # A list cannot rename printers, and would add each a second time.
    return _CERTAIN.get(key) or _LIKELY.get(key, "")


def meanings_of(
    headings: Sequence[str], chosen: Mapping[str, str], filled: Container[int]
) -> list[str]:
    """Return the meaning of each column, or "" for a column that is ignored.

    `chosen` maps headings to the meanings that staff chose. `filled` holds the indexes of the
    columns that are not empty. Where several columns have one meaning, the lowest rank wins.
    """
    chosen_keys = {_key(each) for each in chosen}
    order = {key: at for at, key in enumerate(_LIKELY)}
    ranked = []
    for at, heading in enumerate(headings):
        key = _key(heading)
        if key in chosen_keys:
            rank = _CHOSEN
        elif key in _CERTAIN:
            rank = -1
        else:
            # A heading that matches only by its words ranks after the exact matches, and an
            # empty column ranks after every filled one.
            rank = order.get(key, len(order))
            if at not in filled:
                rank += len(order) + 1
        ranked.append((rank, at, meaning_of(heading, chosen)))
    meanings = [""] * len(headings)
    taken: dict[str, int] = {}
    for rank, at, name in sorted(ranked):
        if name and name not in taken:
            meanings[at] = name
            taken[name] = rank
        elif name and taken[name] == rank < 0:
            first, second = headings[meanings.index(name)].strip(), headings[at].strip()
            message = (
                f'Two columns mean the same: "{first[:100]}" and "{second[:100]}". Remove one.'
            )
            raise ColumnsError(message, headings)
    _refuse_old_and_new(headings, [each for each in sorted(ranked) if each[1] in filled])
    return meanings


def _refuse_old_and_new(headings: Sequence[str], ranked: list[tuple[int, int, str]]) -> None:
    """Raise ColumnsError for "IP" beside "New IP". Only staff know whether the move has happened.

    `ranked` holds each filled column's rank, index and meaning, the lowest rank first.
    """
    rivals = defaultdict(list)
    for rank, at, name in ranked:
        if name:
            rivals["address" if name == "device_uri" else name].append((rank, headings[at].strip()))
    for columns in rivals.values():
        new = [heading for _, heading in columns if _words(heading) & _NEW]
        old = [heading for _, heading in columns if heading not in new]
        if new and old and columns[0][0] != _CHOSEN:
            raise ColumnsError(
                f'The list has both "{old[0][:100]}" and "{new[0][:100]}". Choose to ignore one of '
                "these columns, or remove it.",
                headings,
            )


_FIELDS: dict[str, Any] = {field.name: field for field in Printer._meta.fields}
# These are not fields of a printer, or their field's own label is never shown.
_OTHER_LABELS = {
    "driverless": "Driverless",
    "snmp_password": "SNMP community or password",
    "snmp_privacy_password": "SNMP privacy password",
    "port_name": "Port name",
    "address": "IP address or host name",
    "port_number": "Port number",
    "protocol": "Port protocol",
    "queue": "LPR queue name",
    "server": "Old server name",
    "share": "Old share name",
    "permissions": "Old permissions (SDDL)",
    "shared": "Shared on the old server",
    "snmp_enabled": "SNMP status enabled",
}
_ENCODINGS = {
    "xlsx": "an Excel workbook",
    "cp1252": "Western European (Windows-1252)",
    "cp1250": "Central European (Windows-1250)",
    "cp1251": "Cyrillic (Windows-1251)",
    "cp932": "Japanese (Shift JIS)",
    "gbk": "Simplified Chinese (GBK)",
    "cp949": "Korean (Windows-949)",
    "cp950": "Traditional Chinese (Big5)",
    "cp850": "Western European (MS-DOS 850)",
}


def encoding_label(encoding: str) -> str:
    """Return the name by which an administrator knows one of Python's encodings."""
    if found := re.match(r"utf-[0-9]+", encoding):
        return found[0].upper()
    return _ENCODINGS.get(encoding, encoding)


def column_label(name: str) -> str:
    """Return a column's label, which for a printer's field is the label on the printer's page."""
    if name in _OTHER_LABELS:
        return _OTHER_LABELS[name]
    return str(capfirst(_FIELDS[name].verbose_name if name in _FIELDS else name))


def value_label(name: str, text: str) -> str:
    """Return the label of the choice that a cell holds, or else the cell's own text."""
    if not text or name not in _FIELDS:
        return text
    return str(dict(_FIELDS[name].choices or []).get(text, text))
