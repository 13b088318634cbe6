"""Reads the table that PowerShell prints, as in `Get-Printer > printers.txt`."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

_RULE = re.compile(r" *-+( +-+)+\s*")
PROMPT = re.compile(r"(\[[\w.-]+\]: )?PS ([A-Za-z]+:\\|/|Microsoft\.PowerShell)[^>]*>.*")
CUT_OFF = re.compile(r".*(\.\.\.|…)")  # PowerShell ends a value so when its column is too narrow.


def rule_in(lines: Sequence[str]) -> int | None:
    """Return the place of the line of dashes that stands below the headings."""
    pairs = enumerate(pairwise(lines), 1)
    return next(
        (at for at, (above, line) in pairs if _RULE.fullmatch(line) and above.strip()), None
    )


def rows(lines: Iterator[str], rule: str) -> Iterator[list[str]]:
    """Yield each line's cells. A line of dashes, or a prompt, yields none."""
    starts = [each.start() for each in re.finditer("-+", rule)][1:]
    for line in lines:
        line = "" if _RULE.fullmatch(line) or PROMPT.match(line) else line.rstrip()
        cuts = [0, *(_start_of_word(line, at) for at in starts), len(line)]
        yield [line[start:end].strip() for start, end in pairwise(cuts)]


def _start_of_word(line: str, at: int) -> int:
    """A number or a truth value is aligned to the right, and may begin left of its heading."""
    is_inside_word = re.fullmatch(r"\S\S", line[at - 1 : at + 1])
    return line.rfind(" ", 0, at) + 1 if is_inside_word else at
