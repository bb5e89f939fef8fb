"""What follows `name =` on a line: one number, and then nothing that could change its meaning."""

from __future__ import annotations

import re

from jaxrobust._simulators import units
from jaxrobust._simulators.readings import is_number, parse_number

USE_A_PATTERN = "say which number is meant, with a pattern under [simulator.read]"

# The number, without the brackets or quotes of `[ "1.5" ]`.
_VALUE = re.compile(r"""(?:\[\s*)?["']?(?P<number>.*?)["']?(?:\s*\]|$|(?=[;}\s]|,(?!\d)))""")
# `1 187`
_GROUPED_BY_A_SPACE = re.compile(r"[+-]?\d{1,3} \d{3}(?!\d)")
# `1.2 E3`, `1.2 x 10^3`
_GAP_BEFORE_EXPONENT = re.compile(r"[+-]?[\d.,]+\s+([eEdD]\s?[+-]?\d+(?!\w*\s*[=:])|[x*\u00d7\u00b7]\s*10)")
# `[1.5]`
_LIST_OF_ONE = re.compile(r"\[\s*[^\s,;\]]+\s*\]")
# `+/- 0.3`
_ERROR_BAR = re.compile(r"^\s*(\+/?-|\u00b1)\s*[\d.]+([eEdD][+-]?\d+)?%?")
# `# in MPa`
_COMMENT = re.compile(r"(?:^|\s)(?:#|//|!)(?P<words>.*)")
# `(MPa)`, `[MPa]`
_BRACKETS = re.compile(r"\((?P<round>[^()]*)\)|\[(?P<square>[^\[\]]*)\]")
# `mass =`, `mass (kg):`
_NEXT_NAME = re.compile(r"""(?<![^\s,;|{"'])["']?(?P<name>[^\W\d][^\s,;|=:]*)\s*(\([^()]*\)|\[[^\[\]]*\])?\s*[=:]""")
_SEPARATOR = re.compile(r"[,;|}]|=>")
# `at node 12`, `in 3.5 s`
_CIRCUMSTANCE = re.compile(
    r"(?:^|\s)(?:@|(?:at|after|on|for|with)\s|(?:in\s+)?(?:element|node|cell|step|iter\w*)\b|in\s+\d+\s+[a-z]{4,}"
    r"|in\s+[\d.]+\s*(?:m?s|sec\w*|min\w*)\b).*",
    re.IGNORECASE,
)
# Words that are known to be no unit.
_REMARK = re.compile(
    r"ok|pass(ed)?|converged|done|final|max(imum)?|min(imum)?|peak|mean|rms|total"
    r"|(von )?mises|tensile|tension|compress(ive|ion)|average|nominal|approx(\.|imately)?",
    re.IGNORECASE,
)
# `-> OK`
_VERDICT = re.compile(
    r"(\s+(-+>?|=>))?\s+(ok|pass(ed)?|fail|[\u2705\u2713\u2714\u2717\u2718\u274c])\s*$", re.IGNORECASE
)
# `< 200`
_COMPARISON = re.compile(r"\s(?:[<>]=?|[\u2264\u2265])\s*[-+]?\.?\d[\d.]*(?:[eEdD][+-]?\d+)?(?![\d.])")
# The second word of `mm squared` or `N per mm`.
_CHANGES_A_UNIT = re.compile(r"squared?|cubed?|per|(hundred|thousand|million|billion)(th)?s?", re.IGNORECASE)
# `"unit": "GPa"`
_NAMED_UNIT = re.compile(r"""\bunits?["']?\s*[=:]\s*["']?(?P<unit>[^\s,;"'}]+)""", re.IGNORECASE)
# `t=3`, without spaces.
_TIGHT_ASSIGNMENT = re.compile(r"[^\W\d]=[-+.\d]\S*(\s*$|\s+\w+=)")
# A word that is a number. The 1 of the unit `1/s` is none.
_ANOTHER_NUMBER = re.compile(r"(?<!\S)(?!1\s?/\s?[^\W\d])([-+]?\.?\d|[-+]?(nan|inf|infinity)\b)", re.IGNORECASE)
# `MPa`, `1/s`, `%`
_STARTS_LIKE_A_UNIT = re.compile(r"(1?\s?/\s?)?[^\W\d]|[%\u00b0\u2030$\u20ac\u00a3]")
# `x1000`, `10^3`, `k`, `in thousands`
_SCALE = re.compile(
    r"[x*\u00d7]\s*\d.*|10\s*(\^|\*\*|[\u00b2\u00b3\u2070-\u207b]).*|1(\.0*)?[eE][+-]?\d+(\s.*)?|10{3,}(\s.*)?"
    r"|[kMGunp\u00b5\u03bc]|(?i:meg|(in )?(thousand|million|billion)s?\b.*)"
)
# `times 2`, `to 7`, or anything with a sign of equality or order.
_ARITHMETIC = re.compile(r"(x|times|plus|minus|to|or|pi)(\s.*)?|.*[=<>].*")
_DECORATION = " \t\"'*-=<>.!:~_)]"


def value_of(rest: str, unit: str | None) -> float:
    """Read the number at the start of `rest`, having understood the line to its end.

    Args:
        rest: The line after the equals sign or colon.
        unit: The unit that the problem file states, if any.

    Returns:
        The number. A `ValueError` says why, if the line could mean another.
    """
    rest = rest.replace("\u00a0", " ").replace("\u202f", " ").replace("\u2212", "-").strip()
    if _GROUPED_BY_A_SPACE.match(rest):
        raise ValueError(f"{rest!r:.60} could be one number or two")
    if _GAP_BEFORE_EXPONENT.match(rest):
        raise ValueError(f"{rest!r:.60} has a gap before its exponent")
    if rest.startswith("[") and not _LIST_OF_ONE.match(rest):
        raise ValueError(f"it is a list; {USE_A_PATTERN}")

    match = _VALUE.match(rest)
    assert match is not None  # The pattern accepts the end of the line.
    value = parse_number(match["number"])
    _check_tail(rest[match.end() :], unit)
    return value


def unit_after_number(rest: str) -> str:
    """The word that follows the number at the start of `rest`, or an empty string."""
    words = rest.split(maxsplit=2)
    if len(words) < 2 or _NEXT_NAME.match(" ".join(words[1:])):
        return ""
    return words[1].strip(",;()[]")


def check_label(label: str, unit: str | None, *, may_be_words: bool) -> None:
    """Refuse a label beside a number that scales it, or that is not the stated unit.

    Args:
        label: The text, without its brackets.
        unit: The unit that the problem file states, if any.
        may_be_words: Whether the label stands where a remark could. It is then let pass unless it is a known unit.
    """
    label = label.strip()
    if not label or (unit and units.same_unit(label, unit)):
        return
    if _SCALE.fullmatch(label):
        raise ValueError(f"{label!r:.60} may scale the number; have the program print it in full")
    if unit is None or label.isdigit():
        return

    if may_be_words:
        label = label.removeprefix("in ")
    if units.same_unit(label, unit) or _is_unit_and_remark(label, unit):
        return
    is_remark = _REMARK.fullmatch(label) or (may_be_words and not units.is_unit(label))
    if units.differ_in_size(label, unit) or not is_remark or _mentions_another_unit(label, unit):
        raise ValueError(
            f"it is given in {label!r:.60}, and the problem file states {unit!r}; state the program's unit, convert "
            "it by a formula under [simulator.outputs], or read it by a pattern under [simulator.read]"
        )


def _mentions_another_unit(remark: str, unit: str) -> bool:
    """Whether a remark is such as `von Mises, GPa`. A unit that follows a number of its own does not count."""
    remark = re.sub(r"(?<![^\s=:~(-])\.?\d[\d.]*([eE][+-]?\d+)?\s*[^\s,;]*", " ", remark)
    words = [word for word in re.split(r"[\s,;:=]+", remark) if word not in ("in", "min", "second", "bar")]
    return any(len(word) > 1 and units.differ_in_size(word, unit) for word in words)


def check_named_unit(named: str, unit: str | None) -> None:
    """Refuse a number beside which an entry such as `unit = GPa` gives another size of the stated unit."""
    if unit and units.differ_in_size(named, unit):
        check_label(named, unit, may_be_words=False)


def _is_unit_and_remark(label: str, unit: str) -> bool:
    """Whether a label is such as `MPa tensile`, rather than `N mm` or `N per mm`."""
    first, *others = label.split()
    if not units.same_unit(first, unit) or any(map(_CHANGES_A_UNIT.fullmatch, others)):
        return False
    return all(_REMARK.fullmatch(word) or (word.isalpha() and not units.is_unit(word)) for word in others)


def _check_tail(tail: str, unit: str | None) -> None:
    """After its number, a line may hold a unit, remarks, a comment and further assignments."""
    tail = _VERDICT.sub("", _ERROR_BAR.sub("", tail))
    if unit and units.same_unit(tail, unit):
        return
    if named := _NAMED_UNIT.search(tail):
        check_named_unit(named["unit"], unit)
    if comment := _COMMENT.search(tail):
        tail = tail[: comment.start()]
        if not tail.strip():
            check_label(comment["words"], unit, may_be_words=True)

    tail, runs_into_a_name = _before_next_assignment(_without_comparison(tail), unit)
    own, *later = _SEPARATOR.split(_without_brackets(tail, unit))
    _check_words(own, unit, may_be_words=runs_into_a_name and not later)
    for words in later:
        if not _is_a_new_clause(words):
            _check_words(words, unit, may_be_words=True)


def _without_comparison(tail: str) -> str:
    """Take out a limit, as in `187 MPa < 200 MPa`. A number without a unit of its own keeps the limit's."""
    comparison = _COMPARISON.search(tail)
    if comparison is None:
        return tail
    own = tail[: comparison.start()]
    is_unit = units.is_unit(own.strip())
    if own.strip() and not is_unit:
        return tail
    return own if is_unit else tail[comparison.end() :]


def _is_a_new_clause(words: str) -> bool:
    """Whether the words after a separator are about something else, as `mesh 12` is, and `GPa` or `or 7` is not."""
    words = words.strip(" \t\"'{")
    first = re.match(r"[^\W\d]+", words)
    if first is None or units.is_unit(first[0]):
        return False
    return not (_SCALE.fullmatch(words) or _ARITHMETIC.fullmatch(words) or is_number(first[0]))


def _before_next_assignment(tail: str, unit: str | None) -> tuple[str, bool]:
    """The tail up to the next `name =`, and whether there is one. Its last words may then be part of that name."""
    remarks = [match.span() for match in _BRACKETS.finditer(tail)]
    for match in _NEXT_NAME.finditer(tail):
        if any(start < match.start() < end for start, end in remarks):
            continue
        before = tail[: match.start()]
        is_surely_a_name = _TIGHT_ASSIGNMENT.match(tail, match.start())  # As the time is in "mass=187 t=3".
        if unit and before == " " and not is_surely_a_name and units.differ_in_size(match["name"], unit):
            # This is no name but a conversion, as in "1.187 GPa = 1187 MPa".
            check_label(match["name"], unit, may_be_words=False)
        if before.strip() in ("*", "**", "-") and match[0].endswith("="):
            raise ValueError(f"the number is followed by {tail.strip()!r:.60}; {USE_A_PATTERN}")
        return before, True
    return tail, False


def _without_brackets(tail: str, unit: str | None) -> str:
    """Check the labels in brackets and take them out. Those that are part of a unit, as in W/(m K), stay."""

    def checked(match: re.Match[str]) -> str:
        if tail[: match.start()].rstrip().endswith("/"):
            return match[0]
        is_round = match["round"] is not None
        follows_words = bool(tail[: match.start()].strip())
        check_label(match[0][1:-1], unit, may_be_words=is_round or follows_words)
        return " "

    return _BRACKETS.sub(checked, tail)


def _check_words(words: str, unit: str | None, *, may_be_words: bool) -> None:
    words = _CIRCUMSTANCE.sub("", words).strip()
    if not words.strip(_DECORATION):
        return
    words = words.rstrip(_DECORATION.replace(")", ""))
    if unit and units.same_unit(words, unit):
        return
    if _ANOTHER_NUMBER.search(words) or _ARITHMETIC.fullmatch(words) or not _STARTS_LIKE_A_UNIT.match(words):
        raise ValueError(f"the number is followed by {words!r:.60}; {USE_A_PATTERN}")
    if may_be_words and not units.is_unit(words):
        words = words.split()[0]
    check_label(words, unit, may_be_words=may_be_words)
