"""Blocks: the rows of numbers that follow an anchor line, as finite-element programs print them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

from jaxrobust._simulators.readings import Line, Reading, is_number, parse_number

MAX_HEADINGS = 3  # The most lines of text between an anchor and its block.

# Fortran's fixed fields leave no space before a negative number that fills its field.
_BEFORE_A_JOINED_NEGATIVE = re.compile(r"([eEdD][+-]\d+|\.\d+(?:[+-]\d{3})?|(?<!\S)\d+)(?=-\d*\.\d)")
_NOT_FINITE = re.compile(r"nan|inf(?:inity)?", re.IGNORECASE)
_ONLY_NUMERALS = re.compile(r"(?:[-+\d\s.,;|*]|(?<=[\d.])[eEdD])*")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_WORD = re.compile(r"[^\W\d]+")
_INTERRUPTION = re.compile(r"\W*$|\s*#|\W*(warning|note|info)\b|.*\bpage\s+\d", re.IGNORECASE)
_NUMBERED_STAGE = re.compile(
    r"\W*(load ?)?(?P<stage>case|subcase|step|increment|mode)\s+(no\.?\s*)?\d+\W*", re.IGNORECASE
)
_PLURAL_PHRASE = re.compile(r"\s*[A-Z][a-z]{3,}( [a-z]{4,})* [a-z]{3,}[^isu\W]s\s*")  # As in "Reaction forces".
_LONGEST_INTERRUPTION = 12  # This is in lines.

Item = TypeVar("Item")


class Row(NamedTuple):
    """A line of a block, and its numbers as they are written."""

    line: Line
    cells: list[str]


def block_after(lines: Sequence[Line], anchor: Line | None) -> list[Row]:
    """Find the first rows of numbers. They end at a blank line or at text.

    Args:
        lines: The lines below the anchor, or those of the whole file if there is no anchor.
        anchor: The anchor's line. Only blank lines and the block's own headings may stand between it and the rows.

    Returns:
        At least one row. A `ValueError` is raised if there is none, or if a row is damaged.
    """
    rows: list[Row] = []
    headings: list[Line] = []
    for line in lines:
        cells = _cells(line.content)
        if cells and all(map(is_number, cells)):
            rows.append(Row(line, cells))
        elif _has_joined_fields(line) or ((anchor or rows) and _is_mostly_numbers(cells, rows)):
            raise ValueError(f"a row is damaged, on {line}")
        elif rows:
            break
        elif cells and anchor:
            headings.append(line)
            if len(headings) > MAX_HEADINGS:
                break
    if not rows:
        raise ValueError("no rows of numbers follow")
    if anchor:
        _check_headings(anchor, headings, len(rows[0].cells))
    return rows


def check_ended(rows: list[Row], lines: Sequence[Line]) -> None:
    """Refuse a block of numbered rows that goes on counting after a page break, a warning, a comment or a blank line.

    Args:
        rows: The rows up to the first line that is none.
        lines: All the lines of the file.
    """
    last = rows[-1]
    if len(last.cells) < 2 or not last.cells[0].isdecimal():
        return
    first_number = rows[0].line.number
    above = lines[max(first_number - _LONGEST_INTERRUPTION, 0) : first_number - 1]
    headings = [line.content for line in above if line.content.strip()][-MAX_HEADINGS:]
    for line in lines[last.line.number : last.line.number + _LONGEST_INTERRUPTION]:
        cells = _cells(line.content)
        if cells and all(map(is_number, cells)):
            if len(cells) == len(last.cells) and cells[0] == str(int(last.cells[0]) + 1):
                raise ValueError(
                    f"the block breaks off after line {last.line.number}, and may go on with {line}; "
                    "give a row, or a pattern that matches every row"
                )
            if any(map(str.isalnum, line.content)):  # Otherwise it is a rule of asterisks.
                return
        elif not (_INTERRUPTION.match(line.content) or line.content in headings):
            return


def check_whole(rows: list[Row], lines: Sequence[Line], anchor: Line | None) -> None:
    """Refuse a block that may be only a piece of an array, whether or not its rows are numbered.

    Args:
        rows: The rows up to the first line that is none.
        lines: All the lines of the file.
        anchor: The line that the block follows. Without one, the block must be the only one of its width.
    """
    above = [line for line in lines[: rows[0].line.number - 1] if line.content.strip()]
    if above and above[-1] != anchor and _may_be_a_row(above[-1], rows):
        raise ValueError(f"the first row may be damaged, on {above[-1]}; if it is a heading, give its text as after")

    last = rows[-1]
    between: list[Line] = []
    for line in lines[last.line.number :]:
        cells = _cells(line.content)
        if not (cells and all(map(is_number, cells)) and any(map(str.isalnum, line.content))):
            between.append(line)
        elif len(cells) == len(last.cells):
            if anchor is None or _may_go_on(rows, between, Row(line, cells), anchor):
                raise ValueError(
                    f"the block breaks off after line {last.line.number}, and may go on with {line}; "
                    "give its heading as after, or a pattern that matches every row"
                )
            return


def check_lone_row(row: Row, lines: Sequence[Line]) -> None:
    """Refuse the only row of a file's first block if, after nothing but blank lines, its first column runs on."""
    following = next((line for line in lines[row.line.number :] if _cells(line.content)), None)
    cells = [] if following is None else _cells(following.content)
    is_alike = len(cells) == len(row.cells) > 1 and all(map(is_number, cells))
    if is_alike and parse_number(cells[0]) > parse_number(row.cells[0]):
        raise ValueError(
            f"the block breaks off after line {row.line.number}, and may go on with {following}; give a row"
        )


def _may_be_a_row(line: Line, rows: list[Row]) -> bool:
    words = re.findall(r"[^\s,;|]+", line.content)
    return _is_mostly_numbers(_cells(line.content), rows) or 2 * sum(map(is_number, words)) > len(words)


def _may_go_on(rows: list[Row], between: list[Line], later: Row, anchor: Line) -> bool:
    """Whether a later row of the same width may belong to the block, given the lines of text that part them."""
    if any(_shares_a_phrase(line, anchor) for line in between):
        return False  # That is the title of another block.
    firsts = [parse_number(row.cells[0]) for row in (*rows, later)]
    *own_steps, step = (after - before for before, after in pairwise(firsts))
    is_ordered = len(later.cells) > 1 and (min(own_steps, default=0) >= 0 or max(own_steps, default=0) <= 0)
    if is_ordered:  # The first column holds times, places or numbers, and shows whether the rows run on.
        return step * (firsts[-2] - firsts[0]) >= 0
    return all(_INTERRUPTION.match(line.content) for line in between)


def select(rows: list[Row], row: int | None, column: int | None) -> list[Reading]:
    """Take one row or all, and of those one column or all. Both count from 1, or from -1 at the end."""
    chosen = rows
    if row is not None:
        chosen = [_pick(rows, row, "rows in the block")]
    widest = max(rows, key=lambda each: len(each.cells))
    odd = [each for each in chosen if column and len(each.cells) != len(chosen[0].cells)]
    odd += [each for each in chosen if _lacks_a_field(each, widest)]
    odd += [each for each in chosen if column and _has_an_empty_cell(each, widest)]
    if odd:
        raise ValueError(f"the rows differ in length, so the column is in doubt on {odd[0].line}")

    readings = []
    for each in chosen:
        cells = each.cells
        if column is not None:
            cells = [_pick(cells, column, f"columns on {each.line}")]
        source = str(each.line)
        readings += [Reading(parse_number(cell), source) for cell in cells]
    return readings


def _pick(items: list[Item], place: int, what: str) -> Item:
    if abs(place) > len(items):
        raise ValueError(f"there are only {len(items)} {what}")
    return items[place - 1 if place > 0 else place]


def _cells(line: str) -> list[str]:
    """Split a line into cells. An empty one between commas or semicolons is NaN."""
    line = _BEFORE_A_JOINED_NEGATIVE.sub(r"\1 ", line)
    commas_may_be_decimal = re.search(r"[;|]|\S\s+[^\s,]", line)
    line = line.strip().rstrip(",; ")
    if commas_may_be_decimal:
        line = re.sub(r"([,;])\s*(?=\1)", r"\1 NaN", line)
        cells = re.split(r"[\s;|]+|,\s+|,$", line)
    else:
        line = re.sub(r",\s*(?=,)", ",NaN", line)
        cells = re.split(r"[\s,]+", line)
    return [cell for cell in cells if cell]


def _has_joined_fields(line: Line) -> bool:
    """Whether a line that does not split into numbers is still made of numerals, NaN, Infinity and asterisks."""
    without_words = _NOT_FINITE.sub(" ", line.content)
    if not _ONLY_NUMERALS.fullmatch(without_words):
        return False
    has_a_value = re.search(r"\d\.|\.\d|\d\*|\*-?\d", without_words)
    is_a_date = re.fullmatch(r"\s*\d+\.\d+\.\d{4}\s*", without_words)
    return without_words != line.content or bool(has_a_value and not is_a_date)


def _is_mostly_numbers(cells: list[str], rows: list[Row]) -> bool:
    """Whether a line that is not all numbers is still a row, such as `2 diverged`, rather than text."""
    if not re.search(r"\d", "".join(cells)):
        return False
    numeric = [bool(re.match(r"[+-]?(\.?\d|(nan|inf|infinity)(?![a-z]))|\*", cell, re.IGNORECASE)) for cell in cells]
    is_as_wide = bool(rows) and len(cells) == len(rows[-1].cells)
    return numeric[0] and (is_as_wide or 2 * sum(numeric) > len(cells))


def _lacks_a_field(row: Row, widest: Row) -> bool:
    """Whether a row in fixed columns has fewer cells than another as long, as when two numbers have run together."""
    if len(row.cells) == len(widest.cells) or "." not in row.line.content:
        return False
    ends = _cell_ends(row)
    widest_ends = _cell_ends(widest)
    return ends[-1] == widest_ends[-1] and set(ends) <= set(widest_ends)


def _has_an_empty_cell(row: Row, widest: Row) -> bool:
    """Whether a row has fewer cells than another that has as many delimiters, so that its later cells have moved."""
    if len(row.cells) == len(widest.cells):
        return False
    own = row.line.content.rstrip(",; \t")
    other = widest.line.content.rstrip(",; \t")
    return any(own.count(mark) == other.count(mark) == len(widest.cells) - 1 for mark in ",;\t")


def _cell_ends(row: Row) -> list[int]:
    ends = [0]
    for cell in row.cells:
        ends.append(row.line.content.find(cell, ends[-1]) + len(cell))
    return ends


def _check_headings(anchor: Line, headings: list[Line], width: int) -> None:
    """Refuse rows that may belong to a later block, because the anchor's own block is empty."""
    previous = anchor
    has_column_headings = False
    for line in headings:
        after_blank = line.number > previous.number + 1
        previous = line
        if not _WORD.search(_BRACKETS.sub("", line.content)):
            continue  # It is a rule, or a row of units.

        stage = _NUMBERED_STAGE.fullmatch(line.content)
        reads_like_a_title = _PLURAL_PHRASE.fullmatch(line.content) and _style(line) == _style(anchor)
        if _shares_a_phrase(line, anchor) or reads_like_a_title:
            is_a_title = True
        elif stage:  # Such as "Load case 1", which is a title only if the anchor is of its kind.
            is_a_title = has_column_headings or stage["stage"].casefold() in anchor.content.casefold()
        elif _heads_columns(line, width):
            is_a_title = has_column_headings and after_blank
            has_column_headings = True
        else:
            is_a_note = re.search(r"=\s*\S|:\s*[-+.]?\d", line.content)
            is_a_title = not is_a_note and (after_blank or _style(line) == _style(anchor))
        if is_a_title:
            raise ValueError(
                f"the block under line {anchor.number} may be empty, and the numbers those of {line}; "
                "if that line is a heading of the block, give its text as after"
            )


def _shares_a_phrase(line: Line, anchor: Line) -> bool:
    """Whether a line is worded like the anchor's, as the titles of one program's blocks are."""
    own = _WORD.findall(_BRACKETS.sub("", line.content))
    anchors = _WORD.findall(_BRACKETS.sub("", anchor.content))
    shared = set(pairwise(own)) & set(pairwise(anchors))
    return bool(shared) and _style(line) == _style(anchor) and not _has_column_gaps(line)


def _heads_columns(line: Line, width: int) -> bool:
    """Whether a line has a word for each column, perhaps but the first, or is itself laid out in columns."""
    words = re.findall(r"\w[^\s,;|]*", _BRACKETS.sub("", line.content))
    return len(words) == width or 2 <= len(words) == width - 1 or _has_column_gaps(line)


def _has_column_gaps(line: Line) -> bool:
    fields = re.split(r"\s{2,}|[\t,;|]", _BRACKETS.sub("()", line.content).strip())
    is_spaced_out = all(re.fullmatch(r"\S( \S)+", field) for field in fields)  # As in "N O D A L   F O R C E S".
    return sum(bool(_WORD.match(field.strip())) for field in fields) > 1 and not is_spaced_out


def _style(line: Line) -> tuple[int, bool]:
    """A line's indentation, and whether its first letter is a capital."""
    indentation = len(line.content) - len(line.content.lstrip())
    first_word = _WORD.search(line.content)
    return indentation, bool(first_word and first_word[0][0].isupper())
