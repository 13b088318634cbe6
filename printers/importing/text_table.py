"""Reads the table that PowerShell prints, as in `Get-Printer > printers.txt`."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

_RULE = re.compile(r" *-+( +-+)+\s*")
PROMPT = re.compile(r"(\[[\w.-]+\]: )?PS ([A-Za-z]+:\\|/|Microsoft\.PowerShell)[^>]*>.*")
CUT_OFF = re.compile(r".*(\.\.\.|…)")  # PowerShell cuts off values that overflow their column.


def rule_in(lines: Sequence[str]) -> int | None:
    """Return the index of the line of dashes below the headings, or None if there is none."""
    pairs = enumerate(pairwise(lines), 1)
    return next(
        (at for at, (above, line) in pairs if _RULE.fullmatch(line) and above.strip()), None
    )


def rows(lines: Iterator[str], rule: str) -> Iterator[list[str]]:
    """Yield each line's cells. The cells of a line of dashes, or of a prompt, are empty."""
    starts = [each.start() for each in re.finditer("-+", rule)][1:]
    for line in lines:
        line = "" if _RULE.fullmatch(line) or PROMPT.match(line) else line.rstrip()
        cuts = [0, *(_start_of_word(line, at) for at in starts), len(line)]
        yield [line[start:end].strip() for start, end in pairwise(cuts)]


def _start_of_word(line: str, at: int) -> int:
    """Return where a cell starts, given that its heading starts at `at`.

    Numbers and True or False are aligned to the right, so they may begin left of their heading.
    """
    is_inside_word = re.fullmatch(r"\S\S", line[at - 1 : at + 1])
    return line.rfind(" ", 0, at) + 1 if is_inside_word else at
