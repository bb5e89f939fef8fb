"""Results on lines such as `stress = 187.2 MPa`: which line is the result."""

from __future__ import annotations

import enum
import re
import unicodedata
from typing import NamedTuple

from jaxrobust._simulators import line_ends, units
from jaxrobust._simulators.readings import Reading, Wanted, line_at

_LONGEST_PREFIX = 200
_LONGEST_REST = 400
# A whole name follows nothing but decoration, a separator, another value, or a gap between columns.
_BEFORE_A_WHOLE_NAME = re.compile(r"^[\W_]*$|[,;:{(|>\]]\s*$|[=:]\s*[-+.]*\d\S*\s+$|[^\s/*+^-](\s\s|\t)\s*$")
_COMMENT_MARK = re.compile(r"(?:^|\s)(?:#(?!#|\s*\d|\s*of\b)|//|<!--(?!.*-->)|/\*(?!.*\*/))")
_COMMENT_OR_EMPHASIS = re.compile(r"^\s*(?:[#!%*;$]|--(?![->]))|\s!")
_LABEL_OF_A_LIMIT = re.compile(r"(?:^|\n)\W*(?:limit|allowable|allowed|target)s?[:\]]\s*\Z", re.IGNORECASE)
_KEY_OF_AN_OBJECT = re.compile(r"""["'](?P<key>[^"'\n]*)["']\s*:\s*\Z""")
_LONGEST_OBJECT = 20_000
_ENDS_WITH_A_COUNT = re.compile(
    r"(?:(?<![\w.])[-+]?\.?\d\S*|\b(?:step|iter|iteration|inc|increment|cycle)_?\d+)\s+(?:(?P<word>\S+)\s+)?$",
    re.IGNORECASE,
)


class _Standing(enum.Enum):
    """What the text before a name makes of it."""

    WHOLE = enum.auto()  # stress = 7
    MARKED = enum.auto()  # "! stress = 7" is a comment to some programs, and the final result to others.
    COUNTED = enum.auto()  # "step 2 stress = 7" is the stress at a step, or a quantity of its own.
    PART = enum.auto()  # allowable stress = 7
    COMMENT = enum.auto()  # "# stress = 7"


class _Occurrence(NamedTuple):
    """One `name =`, with any brackets after the name, and the rest of its line."""

    position: int
    spelling: str
    brackets: str
    rest: str
    standing: _Standing


def assigned_value(content: str, wanted: Wanted) -> Reading | None:
    """Read the last `name = value` or `name: value` of a text.

    Args:
        content: The program's output.
        wanted: The name and its stated unit.

    Returns:
        The reading, or None if no line assigns to the whole name. A doubtful line raises a `ValueError`.
    """
    occurrences = _occurrences(content, wanted)
    results = _with_standing(occurrences, _Standing.WHOLE) or _with_standing(occurrences, _Standing.MARKED)
    if not results:
        return None
    last = results[-1]
    line = line_at(content, last.position)
    try:
        _check_one_quantity(results, wanted)
        _check_no_later_result(content, occurrences, last)
        _check_one_object(content, results)
        line_ends.check_label(last.brackets[1:-1], wanted.unit, may_be_words=last.brackets.startswith("("))
        unit = last.brackets[1:-1] if units.is_unit(last.brackets[1:-1]) else line_ends.unit_after_number(last.rest)
        return Reading(line_ends.value_of(last.rest, wanted.unit), str(line), unit)
    except ValueError as error:
        raise ValueError(f"line {line.number}, {wanted.name}: {error}") from None


def why_not_assigned(content: str, wanted: Wanted) -> str:
    """Say why `assigned_value` found nothing, naming the line that came nearest."""
    occurrences = _occurrences(content, wanted)
    if not occurrences:
        return f"it has no line '{wanted.name} = <number>'"
    line = line_at(content, occurrences[-1].position)
    if occurrences[-1].standing is _Standing.COMMENT:
        return f"{wanted.name} is only in a comment, on {line}; to read it there, give a pattern under [simulator.read]"
    return f"{wanted.name} is ambiguous: it is only the end of a longer name, on {line}; give the whole name"


def _occurrences(content: str, wanted: Wanted) -> list[_Occurrence]:
    """Every assignment to the name. Other letter cases count only if no result has the name's own."""
    words = unicodedata.normalize("NFC", wanted.name).split()
    name = r"\s+".join(map(re.escape, words))
    pattern = (
        rf"""(?<![\w."'-])["']?(?P<name>{name})["']?[^\S\n]*"""
        r"(?P<brackets>\([^()\n]*\)|\[[^\[\]\n]*\])?[^\S\n]*"
        rf"[=:](?=(?P<rest>.{{0,{_LONGEST_REST}}}))"
    )
    found = []
    for match in re.finditer(pattern, content, re.IGNORECASE):
        before = content[max(match.start() - _LONGEST_PREFIX, 0) : match.start()]
        standing = _standing(before.rpartition("\n")[2])
        if standing is _Standing.WHOLE and _LABEL_OF_A_LIMIT.search(before):
            standing = _Standing.MARKED
        found.append(_Occurrence(match.start(), match["name"], match["brackets"] or "", _rest(match), standing))

    exact = [each for each in found if each.spelling.split() == words]
    if wanted.match_case or _with_standing(exact, _Standing.WHOLE) or _with_standing(exact, _Standing.MARKED):
        return exact
    return found


def _rest(match: re.Match[str]) -> str:
    """The rest of the line. Of a very long one, the last word is left out, since it may have been cut."""
    rest = match["rest"]
    if len(rest) == _LONGEST_REST and not rest[-1].isspace():
        return re.sub(r"[^\s,;]*$", "", rest)
    return rest


def _standing(prefix: str) -> _Standing:
    if _COMMENT_MARK.search(prefix):
        return _Standing.COMMENT
    if _BEFORE_A_WHOLE_NAME.search(prefix):
        return _Standing.MARKED if _COMMENT_OR_EMPHASIS.search(prefix) else _Standing.WHOLE
    count = _ENDS_WITH_A_COUNT.search(prefix)
    if count and (count["word"] is None or units.is_unit(count["word"]) or count["word"][0].isdigit()):
        return _Standing.COUNTED
    return _Standing.PART


def _with_standing(occurrences: list[_Occurrence], standing: _Standing) -> list[_Occurrence]:
    return [each for each in occurrences if each.standing is standing]


def _check_one_quantity(results: list[_Occurrence], wanted: Wanted) -> None:
    """Refuse a name that comes as `(max)` and as `(min)`, or in two units of which neither is stated."""
    # Brackets that hold a digit count steps.
    kinds = sorted({each.brackets for each in results if re.fullmatch(r"\D*[^\W\d]\D*", each.brackets)})
    if len(kinds) > 1:
        raise ValueError(f"it is ambiguous, since it comes as {kinds[0]:.60} and as {kinds[1]:.60}")
    last = results[-1].brackets
    is_qualified = last in kinds and not units.is_unit(last[1:-1]) and last[1:-1] != wanted.unit
    if is_qualified and any(not each.brackets for each in results):
        raise ValueError(f"it is ambiguous, since it comes alone and as {last:.60}; {line_ends.USE_A_PATTERN}")
    if wanted.unit is not None:
        return
    last_unit = line_ends.unit_after_number(results[-1].rest)
    for unit in sorted({line_ends.unit_after_number(each.rest) for each in results}):
        if units.differ_in_size(unit, last_unit):
            raise ValueError(f"it is ambiguous, since it comes in {unit} and in {last_unit}; state its unit")


def _check_no_later_result(content: str, occurrences: list[_Occurrence], last: _Occurrence) -> None:
    """Refuse a result if a later line, which may or may not be of the same quantity, has another number."""
    later = [each for each in occurrences if each.position > last.position]
    doubtful = [each for each in later if each.standing in (_Standing.MARKED, _Standing.COUNTED)]
    if doubtful and doubtful[-1].rest.split()[:2] != last.rest.split()[:2]:
        line = line_at(content, doubtful[-1].position)
        raise ValueError(f"it is ambiguous, since a later value may be on {line}; {line_ends.USE_A_PATTERN}")


def _check_one_object(content: str, results: list[_Occurrence]) -> None:
    """Refuse a key that JSON within other text has in two kinds of object, such as its results and its limits."""
    if len(results) < 2:
        return
    previous, last = results[-2:]
    are_keys = all(content[each.position] in "\"'" for each in (previous, last))
    numbers = {re.split(r"[\s,}]", each.rest.strip())[0] for each in (previous, last)}
    if not are_keys or len(numbers) == 1:
        return
    if _enclosing_key(content, previous.position) != _enclosing_key(content, last.position):
        raise ValueError(f"it is ambiguous, since two different objects have that key; {line_ends.USE_A_PATTERN}")


def _enclosing_key(content: str, position: int) -> str | None:
    """The key of the innermost braces that are open at a position, if they have one."""
    depth = 0
    for index in range(position - 1, max(position - _LONGEST_OBJECT, -1), -1):
        if content[index] == "}":
            depth += 1
        elif content[index] == "{":
            depth -= 1
        if depth < 0:
            key = _KEY_OF_AN_OBJECT.search(content, max(index - _LONGEST_PREFIX, 0), index)
            return key["key"] if key else None
    return None
