"""Converts a printer's fields to and from the text of a command line or a spreadsheet."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

from django import forms
from django.core.exceptions import ValidationError
from django.db import models

from printers.models import Printer
from printers.protocol.documents import formats
from printers.protocol.windows.devmode import SETTINGS

# An export leaves these columns out while no printer uses them, because scripts that were written
# for the earlier columns may count them.
LATER_FIELDS = (
    *(*Printer.SNMP_OPTIONS, "replaces", "holds_jobs", "printed_once_sent", "skip_port_check"),
    *("muted", "off_from", "off_until", "off_at_weekends"),
    *("driverless", "language", "can_color", "can_duplex", "mono_only"),
)
FIELDS = (
    *("name", "device_uri", "location", "comment"),
    *SETTINGS,
    *("allowed_networks", "paused", "direct", "certificate_pin"),
    *("unc_path", "wsd_id", "wsd_address"),
    *LATER_FIELDS,
)
# A field that is not given keeps its default or its stored value, and needs no check.
_OPTIONAL_FIELDS = {field.name for field in Printer._meta.fields} - {"name", "device_uri"}
# In English, German, French and Spanish, because Excel translates TRUE and FALSE.
_YES = {"yes", "y", "true", "1", "on", "x", "wahr", "ja", "vrai", "oui", "verdadero", "si", "sí"}
_NO = {"no", "n", "false", "0", "off", "", "falsch", "nein", "faux", "non", "falso"}


def _by_spelling(**spellings: Iterable[str]) -> dict[str, str]:
    return {each: key.replace("_", "-") for key, listed in spellings.items() for each in listed}


# Other common spellings of values, including PowerShell's and CUPS's, as `squeezed` returns them.
_SYNONYMS = {
    "color": _by_spelling(
        color=[*_YES, "colour", "farbe", "farbig", "couleur"],
        mono=[
            *(*_NO, "monochrome", "grayscale", "greyscale", "gray", "grey", "black", "blackwhite"),
            *("bw", "sw", "nb", "bn", "schwarzweiss", "noiretblanc", "blancoynegro"),
        ],
    ),
    "duplex": _by_spelling(
        one_sided=[*_NO, "simplex", "none", "singlesided", "einseitig", "recto"],
        long_edge=[*_YES, "duplex", "twosided", "doublesided", "beidseitig", "rectoverso"],
    ),
    "collate": _by_spelling(yes=_YES, no=_NO),
}
# What surrounds the size in "DIN A4", "US Letter" and "iso_a4_210x297mm". "ISO" is not removed
# from a B size, because Windows' B sizes are the different JIS ones.
_PAPER_AFFIXES = re.compile(r"^((din|iso)[ _-]*(?=a)|(us|na|jis)[ _-]*)|[_ (]+[0-9.]+ ?x.*", re.I)
# What people write in a cell that they have nothing to put in.
_NOT_APPLICABLE = re.compile(r"[-‐-―−]+|/|n ?[/.] ?[adv]\.?|k\. ?a\.?|not applicable", re.I)
# These count only in a field for which a guess is harmless, and so not in the allowed networks.
_NOT_KNOWN = re.compile(r"\?+|#?n/?[av]|tb[acd]|unknown", re.I)
_TIME = forms.TimeField(
    required=False,
    input_formats=["%H:%M", "%H:%M:%S", "%H.%M", "%I:%M %p", "%I:%M:%S %p"],
    error_messages={"invalid": "Enter a time such as 19:00."},
)


@cache
def choices_of(name: str) -> Sequence[str]:
    if is_switch(name):
        return []
    field: Any = Printer._meta.get_field(name)
    return [key for key, _ in field.choices or [] if key]


@cache
def is_switch(name: str) -> bool:
    """Return whether the column holds yes or no, and so is a command-line flag with no value."""
    return name == "driverless" or isinstance(Printer._meta.get_field(name), models.BooleanField)


def is_yes(text: str) -> bool:
    return text.strip().lower() in _YES


def is_no(text: str) -> bool:
    """Return whether the text says no. Empty text does not count as no."""
    return bool(text) and text.lower() in _NO


def is_placeholder(name: str, text: str) -> bool:
    """Return whether a cell only says that it has no value, as "n/a" and "-" do."""
    if name in ("name", "location", "comment"):
        return False
    is_harmless = name in (*SETTINGS, "language", "can_color", "can_duplex")
    return bool(_NOT_APPLICABLE.fullmatch(text) or (is_harmless and _NOT_KNOWN.fullmatch(text)))


def as_text(printer: Printer, name: str) -> str:
    value = getattr(printer, name)
    if is_switch(name):
        return "yes" if value else "no"
    return str(value or "")


def assign(printer: Printer, texts: Mapping[str, str]) -> None:
    """Set and validate the fields, reporting every fault at once, except a taken name."""
    errors: dict[str, list[ValidationError]] = {}
    for name, text in texts.items():
        try:
            value = parse(name, text.strip())
        except ValidationError as error:
            errors[name] = [error]
        else:
            if name == "driverless":  # This is not a field: it means that there is no driver.
                printer.driver = None if value else printer.driver
            elif name not in Printer.SNMP_PASSWORDS:
                setattr(printer, name, value)
    given = (name for name in Printer.SNMP_PASSWORDS if name in texts and name not in errors)
    printer.give_snmp_passwords(**{name: texts[name] for name in given})
    try:
        printer.clean_fields(exclude=_OPTIONAL_FIELDS.difference(texts).union(errors))
    except ValidationError as error:
        error.update_error_dict(errors)
    try:
        printer.clean()
    except ValidationError as error:
        error.update_error_dict(errors)
    if errors:
        raise ValidationError(errors)


def squeezed(text: str) -> str:
    """Return the text in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", text.casefold())


def is_valid(name: str, text: str) -> bool:
    try:
        parse(name, text)
    except ValidationError:
        return False
    return True


def parse(name: str, text: str) -> Any:
    """Return the value that the text stands for in this field, or raise ValidationError."""
    if re.search(r"[\0\ud800-\udfff]", text):
        raise ValidationError("The value contains a NUL character, or bytes that are not text.")
    if is_switch(name):
        if text.lower() not in _YES | _NO:
            raise ValidationError(f'"{text}" is neither yes nor no.')
        return text.lower() in _YES
    if name in ("can_color", "can_duplex") and text:
        return "yes" if parse("paused", text) else "no"
    if name == "language" and text:
        if not (key := formats.best_language([squeezed(text).upper()])):
            raise ValidationError(f'"{text}" is not one of {", ".join(choices_of(name))}.')
        return key
    if name in ("copies", "snmp_port"):  # A formatted cell may write 2 as 2.00.
        return re.sub(r"[.,]0{1,2}$", "", text) or None
    if name in ("off_from", "off_until"):
        return _TIME.clean(text)
    if name in ("snmp_version", "snmp_auth", "snmp_privacy"):
        key = squeezed(text).removeprefix("v")
        return {"2": "2c", "sha": "", "sha1": "", "aes": "", "aes128": ""}.get(key, key)
    if not text or name not in SETTINGS:
        lines = filter(None, map(str.strip, re.split(r"[\r\n]", text)))
        separator = {"location": " ", "comment": " ", "replaces": ", "}.get(name)
        return separator.join(lines) if separator else text
    spellings = _spellings_of(name)
    spelling = squeezed(_PAPER_AFFIXES.sub("", text[:100]) if name == "paper" else text)
    if not spelling or spelling not in spellings:
        raise ValidationError(f'"{text}" is not one of {", ".join(choices_of(name))}.')
    return spellings[spelling]


@cache
def _spellings_of(name: str) -> dict[str, str]:
    spellings = dict(_SYNONYMS.get(name, {}))
    for key, choice in SETTINGS[name].choices.items():
        spellings |= {squeezed(key): key, squeezed(choice.label): key}
    return spellings
