"""Numbers that a user's regular expression finds, each of which must be a whole number and not a piece of one."""

from __future__ import annotations

import re

from jaxrobust._simulators.readings import Line, Reading, parse_number, text_of_line_at

_CONTEXT = 200  # This many characters on each side of a match are looked at.
_NUMBER = re.compile(
    r"""(?:(?<![\w.)=-]) - | (?<==) -)?      # A minus sign, which is no hyphen and no part of a rule.
    (?: (?<![\d,]) \d{1,3} (?:,\d{3})+ \.\d+ # Grouped digits.
      | (?<![\d,]) \d+ , \d+ (?![\d.,])      # A decimal comma.
      | \d* \. \d{3,} [+-] \d{3} (?![\d.])   # Fortran drops the exponent's letter past 99.
      | (?:\d+\.?\d* | \.\d+) (?:[eEdD][+-]?\d+)?
    )""",
    re.VERBOSE,
)
_COUNTS_COLUMNS = re.compile(r"\{\d+\}")


def matches(content: str, pattern: str, start: int) -> list[Reading]:
    """Read the first group of every match from `start` on.

    Args:
        content: The program's output.
        pattern: A regular expression with the number in its first group.
        start: The position in `content` at which the search begins.

    Returns:
        The readings. A `ValueError` is raised if a group holds only a piece of a number.
    """
    readings = []
    line_number = 1
    counted_to = 0
    for match in re.compile(pattern, re.MULTILINE).finditer(content, start):
        line_number += content.count("\n", counted_to, match.start())
        counted_to = match.start()
        line = Line(line_number, text_of_line_at(content, match.start()))
        value = parse_number(match[1] or "")
        piece = _which_piece(match)
        if piece is not None:
            raise ValueError(
                f"the pattern takes {match[1]!r:.60}, which is only the {piece} of a number, on {line}; "
                r"write (\S+) for the number"
            )
        readings.append(Reading(value, str(line)))
    return readings


def _which_piece(match: re.Match[str]) -> str | None:
    """Return "start" or "end" if the group is only that part of a number, and the pattern overlooks the rest."""
    content = match.string
    first, last = match.span(1)
    if not (content[first - 1 : first].strip() or content[last : last + 1].strip()):
        return None
    line_start = content.rfind("\n", max(first - _CONTEXT, 0), first) + 1
    counts_columns = _COUNTS_COLUMNS.search(match.re.pattern) is not None
    for number in _NUMBER.finditer(content, max(line_start, first - _CONTEXT), last + _CONTEXT):
        if number.start() > first:
            break
        if number.end() < last:
            continue
        before = content[number.start() : first]
        after = content[last : number.end()]
        # In fixed columns, digits that touch the group belong to the neighbouring field.
        if after.strip(".0") and not (counts_columns and after[0].isdigit()) and _overlooks(match, last, number.end()):
            return "start"
        if before.strip("0") and not counts_columns and _overlooks(match, number.start(), first):
            return "end"
    return None


def _overlooks(match: re.Match[str], first: int, last: int) -> bool:
    """Whether the pattern would match alike with other characters in a stretch, so that it does not spell them out."""
    content = match.string
    offset = max(match.start() - _CONTEXT, 0)
    first = max(first, offset)
    blotted = content[offset:first] + "~" * (last - first) + content[last : max(last, match.end()) + _CONTEXT]
    again = match.re.match(blotted, match.start() - offset)
    return again is not None and again[1] == match[1]
