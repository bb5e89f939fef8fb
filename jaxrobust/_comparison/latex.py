"""The tables of a comparison as LaTeX that needs no package."""

from __future__ import annotations

import itertools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from jaxrobust._text import layout

Row = Mapping[str, Any]  # A cell is text, a count or a float.

NOTE_WIDTH = 72  # characters

_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
}
_HEADINGS = {
    "calls_to_target": "Calls to target",
    "calls_per_variable": "Calls / (variables + 1)",
    "p": "$p$ (Holm)",
}
_SHARES = ("solved", "infeasible", "warned")


def text(words: str) -> str:
    """Return a user's text so that LaTeX prints it as it is. The braces keep a first `[` or `*` from the line above."""
    escaped = "".join(_ESCAPES.get(character, character) for character in layout.one_line(words))
    without_ligatures = re.sub(r"([-,])(?=\1)", r"\1{}", escaped)
    return f"{{{without_ligatures}}}"


def _digits(value: float) -> str:
    """Return a number to three significant digits, for use inside mathematics."""
    if value == math.inf:
        return r"\infty"
    mantissa, _, exponent = f"{value + 0.0:.3g}".partition("e")
    return rf"{mantissa}{{\times}}10^{{{int(exponent)}}}" if exponent else mantissa


def _calls(value: float) -> str:
    """Return a number of calls in full, for use inside mathematics. A median may end in a half."""
    return r"\infty" if value == math.inf else f"{value:.10g}"


def _cell(key: str, value: str | float) -> str:
    if isinstance(value, str):
        return text(value)
    if key in _SHARES:
        return rf"{100 * value:.0f}\%"
    is_count = isinstance(value, int) or key == "calls_to_target"
    return f"${_calls(value) if is_count else _digits(value)}$"


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(alignment: str, headings: list[str], body: list[str], notes: Sequence[str]) -> str:
    footer = [
        _line([rf"\multicolumn{{{len(alignment)}}}{{l}}{{\footnotesize {text(line)}}}"])
        for note in notes
        for line in textwrap.wrap(note, NOTE_WIDTH)
    ]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", *headings, r"\hline", *body, r"\hline", *footer]
    return "\n".join([*lines, r"\end{tabular}", ""])


def table(keys: Sequence[str], rows: Sequence[Row], notes: Sequence[str]) -> str:
    """Return a `tabular` with a column for each key, and the notes below it."""
    alignment = "".join("l" if key in ("problem", "method", "against") else "r" for key in keys)
    headings = _line([_HEADINGS.get(key, key.capitalize()) for key in keys])
    body = [_line([_cell(key, row[key]) for key in keys]) for row in rows]
    return _tabular(alignment, [headings], body, notes)


def summary(rows: Sequence[Row], targets: Mapping[str, float], notes: Sequence[str]) -> str:
    """Return the summary as a `tabular`, with a group of rows for each problem and each interval below its median.

    The shares of infeasible and of warned runs have a column only if some run was so.
    """
    shares = [share for share in _SHARES if share == "solved" or any(row[share] for row in rows)]
    alignment = "lcc" + "r" * len(shares)
    headings = _line(["Method", "Regret", "Calls to target", *(share.capitalize() for share in shares)])

    body: list[str] = []
    for problem, group in itertools.groupby(rows, lambda row: row["problem"]):
        if body:
            body.append(r"\hline")
        title = rf"\textit{text(problem)}, target ${_digits(targets[problem])}$"
        body.append(_line([rf"\multicolumn{{{len(alignment)}}}{{l}}{{\rule{{0pt}}{{2.6ex}}{title}}}"]))
        for row in group:
            medians = [_cell(key, row[key]) for key in ("method", "regret", "calls_to_target", *shares)]
            regrets = f"{_digits(row['regret_low'])},\\ {_digits(row['regret_high'])}"
            calls = f"{_calls(row['calls_to_target_low'])},\\ {_calls(row['calls_to_target_high'])}"
            intervals = [rf"{{\scriptsize $[{ends}]$}}" for ends in (regrets, calls)]
            body += [_line(medians), _line(["", *intervals, *[""] * len(shares)])]

    legend = f"Medians of {layout.counted(rows[0]['runs'], 'run')}, with 95% bootstrap intervals."
    return _tabular(alignment, [headings], body, [legend, *notes])
