"""Takes the code for paper, trays, sides and finishing from a vendor's PPD.

A PPD can also name programs to run. No converter is ever given one, so none of those can run.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from printers.protocol.documents import media

LARGEST = 16 * 1024**2
_STATEMENT = re.compile(
    r'^\*(\w{1,40})(?:[ \t]+([^\s/:]{1,80})(?:/([^:\n]{0,255}))?)?[ \t]*:[ \t]*(?:"([^"]*)"|(.*))',
    re.MULTILINE,
)
_SIDES = {
    "one-sided": r"none|off|false|simplex|1 ?-?sided",
    "two-sided-long-edge": r".*(notumble|long).*|true|on|duplex",
    "two-sided-short-edge": r"(duplex)?tumble|.*short.*",
}
_TRAYS = {
    "auto": r"auto.*|default|.*printer.?(default|select).*",
    "manual": r"manual.*",
    "by-pass-tray": r"by.?pass.*|multi.?purpose.*|mp(t|f|.?tray)?|mf1",
    "envelope": r"envelope.*",
    "top": r"upper.*|top.*",
    "middle": r"middle.*",
    "bottom": r"lower.*|bottom.*",
    "large-capacity": r"large.?cap.*|lc[ft]|hcf",
}
_NUMBERED_TRAY = re.compile(r"(?:tray|cassette|drawer|fach)[ _]?([1-9][0-9]?)\b|^([1-9])tray")
_JOB_CONTROL = ("JCLBegin", "JCLToPSInterpreter", "JCLEnd")
_MOST_PAPERS = 100
# IPP's numbers for finishings (PWG 5100.1), by the number of staples or holes and their place.
_STAPLE, _PUNCH = 4, 5
_PLACES = {
    _STAPLE: {
        "1 top left": 20,
        "1 bottom left": 21,
        "1 top right": 22,
        "1 bottom right": 23,
        "2 left": 28,
        "2 top": 29,
        "2 right": 30,
        "2 bottom": 31,
    },
    _PUNCH: {"2 left": 74, "2 top": 75, "3 left": 78, "3 top": 79, "4 left": 82, "4 top": 83},
}
_COUNTS = {"2": r"\b2\b|two|dual|double", "3": r"\b3\b|three|triple", "4": r"\b4\b|four|quad"}
_EDGES = {"top": "top|upper", "bottom": "bottom|lower", "left": "left", "right": "right"}
_TURNED_OFF = re.compile(r"\b(none|off|false|no)\b")
_BOOKLET = re.compile(r"saddle|pamphlet|booklet|cent(er|re)|fold")


@dataclass(frozen=True)
class Ppd:
    """Each dictionary holds the device's code for a choice, by the choice's IPP name."""

    papers: dict[str, str] = field(default_factory=dict)
    regions: dict[str, str] = field(default_factory=dict)  # Sets the size, but not the tray.
    trays: dict[str, str] = field(default_factory=dict)
    sides: dict[str, str] = field(default_factory=dict)
    finishings: dict[str, str] = field(default_factory=dict)  # By IPP's number for each.
    job_control: dict[str, str] = field(default_factory=dict)
    patches: str = ""
    default_paper: str = ""
    is_color: bool | None = None
    level: int = 2
    resolution: int = 600


def read(content: bytes) -> Ppd | None:
    """Parse a vendor's PPD. Return None unless it is a PPD with at least one paper size."""
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = content.decode("utf-16" if is_wide else "latin-1", errors="replace")
    text = re.sub(r"\r\n?", "\n", text.encode("latin-1", errors="replace").decode("latin-1"))
    plain: dict[str, str] = {}
    options: dict[str, dict[str, tuple[str, str]]] = defaultdict(dict)
    for keyword, choice, label, quoted, bare in _STATEMENT.findall(text):
        if choice:
            options[keyword].setdefault(choice, (label, quoted or bare.strip()))
        else:
            plain.setdefault(keyword, quoted or bare.strip())
    names = dict(_paper_names(options))
    if not names:
        return None

    def by_paper(option: str) -> dict[str, str]:
        own = [(names[key], code) for key, (_, code) in options[option].items() if key in names]
        # Of two choices with one size the first wins, as the later is a variant like "A4Small".
        return dict(reversed(own))

    declared = [each.lstrip("*") for each in (*options["OpenUI"], *options["JCLOpenUI"])]

    def keyword_like(*patterns: str) -> str:
        return next((k for p in patterns for k in declared if re.fullmatch(p, k, re.I)), "")

    tray = keyword_like("InputSlot", r"\w*InputSlot")
    duplex = keyword_like("Duplex", r"(JCL|EF|KD0\d|AR|OK)Duplex(ing)?")
    resolution = re.match(r"[0-9]{3,4}", plain.get("DefaultResolution", ""))
    return Ppd(
        papers=dict(reversed(by_paper("PageSize").items())),
        regions=by_paper("PageRegion"),
        trays=dict(reversed(list(_trays(options[tray])))),
        sides=_sides(options[duplex]),
        finishings=_finishings(options, declared),
        job_control={name: plain[name] for name in _JOB_CONTROL if name in plain},
        patches="\n".join(code for _, code in options["JobPatchFile"].values()),
        default_paper=names.get(plain.get("DefaultPageSize", ""), ""),
        is_color={"true": True, "false": False}.get(plain.get("ColorDevice", "").lower()),
        level=3 if plain.get("LanguageLevel") == "3" else 2,
        resolution=min(int(resolution[0]), 600) if resolution else 600,
    )


def _paper_names(options: dict[str, dict[str, tuple[str, str]]]) -> Iterator[tuple[str, str]]:
    """Yield each PageSize choice with its IPP paper name."""
    for key in list(options["PageSize"])[:_MOST_PAPERS]:
        _, size = options["PaperDimension"].get(key, ("", ""))
        numbers = [float(each) for each in re.findall(r"[0-9]{2,5}(?:\.[0-9]+)?", size)]
        # A size that is wider than high is fed sideways, and its code would turn the page.
        if len(numbers) == 2 and 36 < numbers[0] <= numbers[1]:
            yield key, media.name_for(media.Size.of_points(*numbers))


def _trays(choices: dict[str, tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Yield each tray's IPP name with the code that selects the tray."""
    for at, (key, (label, code)) in enumerate(choices.items(), 1):
        words = label.lower().strip(), key.lower()
        number = next(filter(None, map(_NUMBERED_TRAY.search, words)), None)
        named = (n for each in words for n, like in _TRAYS.items() if re.fullmatch(like, each))
        if number and "manual" not in words[0]:
            yield f"tray-{number[1] or number[2]}", code
        else:
            yield next(named, re.sub(r"[^a-z0-9]+", "-", f"source {words[0] or at}")[:40]), code


def _sides(choices: dict[str, tuple[str, str]]) -> dict[str, str]:
    """Return the code for each IPP `sides` value, or nothing if no choice is two-sided."""
    found: dict[str, str] = {}
    for key, (_, code) in choices.items():
        if name := next((n for n, like in _SIDES.items() if re.fullmatch(like, key, re.I)), ""):
            found.setdefault(name, code)
    return found if found.keys() - {"one-sided"} else {}


def _finishings(
    options: dict[str, dict[str, tuple[str, str]]], declared: list[str]
) -> dict[str, str]:
    """Return the code for stapling and punching, and for each place that a choice names."""
    found: dict[int, str] = {}
    for kind, named in ((_STAPLE, "sta?pl"), (_PUNCH, "punch")):
        candidates = (
            _finishing_choices(options[k], named) for k in declared if re.search(named, k, re.I)
        )
        choices = next(filter(None, candidates), {})
        for words, code in choices.items():
            count = next((n for n, like in _COUNTS.items() if re.search(like, words)), "1")
            edges = (edge for edge, like in _EDGES.items() if re.search(like, words))
            # A place that is given for landscape pages is elsewhere on the sheet.
            if "landscape" not in words and (place := _PLACES[kind].get(" ".join([count, *edges]))):
                found.setdefault(place, code)
        if choices:
            found[kind] = choices[min(choices, key=partial(_oddness, kind))]
    return {str(number): code for number, code in sorted(found.items())}


def _finishing_choices(choices: dict[str, tuple[str, str]], named: str) -> dict[str, str]:
    """Return the code of each choice that switches a finisher on, by the choice's words.

    An option that cannot be switched off only refines another. One whose code is empty or a comment
    describes the device, or needs the vendor's own filter.
    """
    found = {}
    can_be_off = False
    for key, (label, code) in choices.items():
        words = re.sub(
            r"(?<=[a-z0-9])(?=[A-Z])|(?<=[0-9])(?=[a-z])|_", " ", f"{key} {label}"
        ).lower()
        if _TURNED_OFF.search(words):
            can_be_off = True
        elif re.search(named, re.sub("%.*", "", code), re.I) and not _BOOKLET.search(words):
            found[words] = code
    return found if can_be_off else {}


def _oddness(kind: int, words: str) -> tuple[bool, ...]:
    """Rank a choice for a job that names no place. Most people want the left of an upright page."""
    several = bool(re.search(_COUNTS["2"], words))
    is_elsewhere = bool(re.search("right|bottom|lower|landscape", words))
    return is_elsewhere, several and kind == _STAPLE, not re.search(r"left|\bport l", words)
