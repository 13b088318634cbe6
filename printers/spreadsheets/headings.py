"""What the headings of a list of printers mean."""

import re
from collections.abc import Container, Mapping, Sequence

from printers import plain_values
from printers.models import Printer
from printers.protocol.errors import FormatError
from printers.protocol.names import search_key

COLUMNS = ("name", "driver", *plain_values.FIELDS[1:], "profile")
PORT_NAME = "port_name"  # Get-Printer's column, from which a device URI can often be told.
# These are no fields of a printer, but tell of its device or of the queue that it replaces.
_HINTS = (
    PORT_NAME,
    "address",
    "port_number",
    "protocol",
    "queue",
    "server",
    "share",
    "permissions",
)
MEANINGS = (*COLUMNS, *Printer.SNMP_PASSWORDS, *_HINTS)

_ARTICLES = {"de", "du", "del", "la", "l", "d"}


def _key(heading: str) -> str:
    words = re.findall(r"[^\W_]+", search_key(heading[:200]))
    return "".join(word for word in words if word not in _ARTICLES)


def _table(spellings: Mapping[str, str]) -> dict[str, str]:
    return {_key(each): name for name, listed in spellings.items() for each in listed.split(",")}


# Two of these for one field are a mistake.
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
# A field that has none of the above takes the first of these whose column is not empty.
_LIKELY = _table(
    {
        "name": "Druckername, Nom de l'imprimante, Nombre de la impresora, Nom, Nombre, Drucker, "
        "Imprimante, Impresora, queue name, print queue",
        "driver": "Treibername, Treiber, Nom du pilote, Pilote, Nombre del controlador, "
        "Controlador, printer driver, model, printer model, make and model, Modell, Modèle, Modelo",
        "location": "Standort, Ort, Emplacement, Ubicación, room, Raum, Salle, Sala, place, office",
        "comment": "comments, Kommentar, Kommentare, Commentaire, Commentaires, Comentario, "
        "Comentarios, description, Beschreibung, Descripción, notes, note, Bemerkung",
        "address": "PrinterHostAddress, host address, IP, IP address, IPv4, IPv4 address, "
        "IP-Adresse, Adresse IP, Dirección IP, printer IP, host name, host, address",
        PORT_NAME: "port, ports, Anschlussname, Anschluss, Nom du port, Nombre del puerto, Puerto",
        "port_number": "port number, Portnummer, Numéro de port, Número de puerto",
        "protocol": "protocol, Protokoll, Protocole, Protocolo",
        "queue": "LprQueueName, LPR queue, queue",
        "server": "server name, Servername, Nom du serveur, Nombre del servidor, server, "
        "computer name, system name",
        "share": "share name, Freigabename, Nom du partage, Nombre del recurso compartido, share",
        "permissions": "PermissionSDDL",
        "color": "Farbe, Couleur, colour mode, color mode",
        "duplex": "DuplexingMode, two-sided, double-sided, sides, Beidseitig, Recto verso, "
        "Doble cara",
        "paper": "Papier, Papierformat, Format du papier, Papel, Tamaño del papel, media",
    }
)


class ColumnsError(FormatError):
    """Staff can mend it by saying what each of the headings means."""

    def __init__(self, message: str, headings: Sequence[str]) -> None:
        super().__init__(message)
        self.headings = [each.strip() for each in headings if each.strip()]


def meaning_of(heading: str, chosen: Mapping[str, str]) -> str:
    own = {_key(each): name for each, name in chosen.items()}
    key = _key(heading)
    return own[key] if key in own else _CERTAIN.get(key) or _LIKELY.get(key, "")


def meanings_of(
    headings: Sequence[str], chosen: Mapping[str, str], filled: Container[int]
) -> list[str]:
    """Each column's, or an empty one. `chosen` has those that staff gave, by heading."""
    own, order = {_key(each) for each in chosen}, {key: at for at, key in enumerate(_LIKELY)}
    ranked = []
    for at, heading in enumerate(headings):
        key = _key(heading)
        likely = order.get(key, 0) + (0 if at in filled else len(order))
        rank = -2 if key in own else -1 if key in _CERTAIN else likely
        ranked.append((rank, at, meaning_of(heading, chosen)))
    meanings, taken = [""] * len(headings), dict[str, int]()
    for rank, at, name in sorted(ranked):
        if name and name not in taken:
            meanings[at], taken[name] = name, rank
        elif name and taken[name] == rank < 0:
            raise ColumnsError(f"Two columns both mean {name}. Remove one.", headings)
    return meanings
