"""Takes paper, trays and duplex code from a vendor's PPD, and writes a PPD of only those.

CUPS's filters get the PPD that is written here, and never the vendor's. A PPD can name programs
to run, and none of those lines is carried over.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class Ppd:
    """Each dictionary holds the device's code for a choice, by the choice's IPP name."""

    papers: dict[str, str] = field(default_factory=dict)
    regions: dict[str, str] = field(default_factory=dict)  # Sets the size, but not the tray.
    trays: dict[str, str] = field(default_factory=dict)
    sides: dict[str, str] = field(default_factory=dict)
    # The options whose code is job control (PJL), and not PostScript.
    job_control_options: list[str] = field(default_factory=list)
    job_control: dict[str, str] = field(default_factory=dict)
    patches: str = ""
    default_paper: str = ""
    is_color: bool | None = None
    level: int = 2
    maker: str = ""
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

    def keyword_like(*patterns: str) -> str:
        declared = [each.lstrip("*") for each in (*options["OpenUI"], *options["JCLOpenUI"])]
        return next((k for p in patterns for k in declared if re.fullmatch(p, k, re.I)), "")

    keywords = {
        "InputSlot": keyword_like("InputSlot", r"\w*InputSlot"),
        "Duplex": keyword_like("Duplex", r"(JCL|EF|KD0\d|AR|OK)Duplex(ing)?"),
    }
    resolution = re.match(r"[0-9]{3,4}", plain.get("DefaultResolution", ""))
    return Ppd(
        papers=dict(reversed(by_paper("PageSize").items())),
        regions=by_paper("PageRegion"),
        trays=dict(reversed(list(_trays(options[keywords["InputSlot"]])))),
        sides=_sides(options[keywords["Duplex"]]),
        job_control_options=[n for n, k in keywords.items() if f"*{k}" in options["JCLOpenUI"]],
        job_control={name: plain[name] for name in _JOB_CONTROL if name in plain},
        patches="\n".join(code for _, code in options["JobPatchFile"].values()),
        default_paper=names.get(plain.get("DefaultPageSize", ""), ""),
        is_color={"true": True, "false": False}.get(plain.get("ColorDevice", "").lower()),
        level=3 if plain.get("LanguageLevel") == "3" else 2,
        maker=re.sub(r"[^\w .-]", "", plain.get("Manufacturer", ""))[:60],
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


def write(ppd: Ppd, size: media.Size, margin: int, chosen: dict[str, str], more: str) -> bytes:
    """Return a PPD whose options each have one choice, with the code that `chosen` holds."""
    width, height = size.in_points()
    lines = [
        '*PPD-Adobe: "4.3"',
        f'*Manufacturer: "{ppd.maker}"',
        '*NickName: "WPRN"',
        '*Product: "(WPRN)"',
        f'*LanguageLevel: "{ppd.level}"',
        "*TTRasterizer: Type42",
        f"*DefaultResolution: {ppd.resolution}dpi",
        "*cupsManualCopies: True",
        more,
        f'*PaperDimension Job: "{width} {height}"',
        f'*ImageableArea Job: "{margin} {margin} {width - margin:.2f} {height - margin:.2f}"',
        *(f'*{name}: "{code}"' for name, code in ppd.job_control.items()),
        f'*JobPatchFile 1: "{ppd.patches}"' if ppd.patches else "",
    ]
    for order, (option, code) in enumerate(chosen.items(), 1):
        prefix = "JCL" if option in ppd.job_control_options else ""
        lines += [
            f"*{prefix}OpenUI *{option}: PickOne",
            f"*OrderDependency: {order} {prefix or 'Any'}Setup *{option}",
            f"*Default{option}: Job",
            f'*{option} Job: "{code}"',
            f"*{prefix}CloseUI: *{option}",
        ]
    return "\n".join([*filter(None, lines), ""]).encode("latin-1")
