"""Named numbers in what an external program prints or writes."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._text import tables, text

MAX_OUTPUT_BYTES = 64 * 2**20
MAX_HEADINGS = 3  # lines of text between an anchor and its block
REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "max": np.max,
    "min": np.min,
    "max-abs": lambda values: np.abs(values).max(),
    "sum": np.sum,
    "mean": np.mean,
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
}
_VALUE = re.compile(r"""[ \t]*(?:\[\s*)?["']?(.*?)["']?(?:\s*\]|$|[;}]|\s|,(?!\d))""")
# What may stand before a whole name: nothing but decoration, a separator, another value, or a gap between columns.
_BEFORE_A_NAME = re.compile(r"^[\W_]*$|[,;:{(|>\]]\s*$|[=:]\s*[-+.]*\d\S*\s+$|[^\s/*+^-](\s\s|\t)\s*$")


class Reading(NamedTuple):
    value: float
    source: str  # the line that it came from


def _number(token: str) -> float:
    return math.nan if tables.FAILED.fullmatch(token) else text.lone_number(token)


def _line(content: str, at: int) -> str:
    start, end = content.rfind("\n", 0, at) + 1, content.find("\n", at)
    line = text.printable(content[start : end if end >= 0 else None].strip()[:200])
    return f"line {content.count(chr(10), 0, at) + 1}: {line}"


def _assigned(content: str, name: str) -> Reading | str | None:
    """The value after the last `name =` or `name:`, or else a line on which the name is only the end of another."""
    spelt = r"\s+".join(map(re.escape, unicodedata.normalize("NFC", name).split()))
    pattern = rf"""(?<![\w."'-])["']?{spelt}["']?[^\S\n]*(\([^()\n]*\)|\[[^\[\]\n]*\])?[^\S\n]*[=:](?=(.{{0,200}}))"""
    matches = list(re.finditer(pattern, content, re.IGNORECASE))
    whole = [
        m for m in matches if _BEFORE_A_NAME.search(content[max(m.start() - 80, 0) : m.start()].rpartition("\n")[2])
    ]
    if not whole:
        return _line(content, matches[-1].start()) if matches else None
    whole = [m for m in whole if m[0].lstrip("\"'").startswith(name)] or whole
    match, kinds = (
        whole[-1],
        sorted({m[1] for m in whole if m[1] and re.search(r"[^\W\d]", m[1]) and not re.search(r"\d", m[1])}),
    )
    rest = match[2].replace("\u00a0", " ").replace("\u202f", " ").strip()
    try:
        if re.match(r"[+-]?\d{1,3} \d{3}(?!\d)", rest):
            raise ValueError(f"{rest!r:.60} could be one number or two")
        if re.match(r"[+-]?[\d.,]+\s+([eEdD]\s?[+-]?\d|[x*\u00d7\u00b7]\s*10)", rest):
            raise ValueError(f"{rest!r:.60} has a gap before its exponent")
        if len(kinds) > 1:
            raise ValueError(f"it is ambiguous, since it comes as {' and as '.join(kinds[:2]):.120}")
        if rest.startswith("[") and not re.match(r"\[\s*[^\s,;\]]+\s*\]", rest):
            raise ValueError("it is a list; say which number is meant under [simulator.read]")
        value = _VALUE.match(rest)
        return Reading(_number(value[1] if value else rest), _line(content, match.start()))
    except ValueError as error:
        raise ValueError(f"line {content.count(chr(10), 0, match.start()) + 1}, {name}: {error}") from None


def _in_json(content: str, name: str) -> Reading | None:
    """The least nested value under that key, if the text is one JSON object."""
    try:
        level = [json.loads(content)] if content.lstrip().startswith("{") else []
    except (ValueError, RecursionError):
        return None
    while level:
        found = [value for part in level if isinstance(part, dict) for key, value in part.items() if key == name]
        found = [value[0] if isinstance(value, list) and len(value) == 1 else value for value in found]
        if any(isinstance(value, list | dict) for value in found):
            raise ValueError(f"{name} is a list or an object; say which number is meant under [simulator.read]")
        if len(set(found)) > 1:
            raise ValueError(f"{name} is ambiguous: {len(found)} parts of the JSON have that key")
        if found:
            number = "nan" if found[0] is None else str(found[0]).strip().partition(" ")[0]
            return Reading(_number(number), f"the key {name!r}")
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [value for values in inner for value in values if isinstance(value, dict | list)]
    return None


def _tabulated(content: str, names: Sequence[str]) -> list[Reading] | None:
    """The last row of a table that has the names as headings."""
    try:
        table = tables.find_table(content, names)
    except tables.NoTable:
        return None
    if not table.rows:
        return None
    decimal, row = tables.decimal_mark(table, names), table.rows[-1]
    source = f"row {row[0]}: {text.printable(' '.join(row[1]))[:200]}"
    return [Reading(tables.cell_value(table, row, name, decimal, True), source) for name in names]


def _bare(content: str, count: int) -> list[Reading] | None:
    """The numbers of a text that holds nothing else."""
    for separators in (r"[\s;]+|,\s+", r"[\s;,]+"):
        tokens = re.split(separators, content.strip().strip("[]()").strip(), maxsplit=count)
        if len(tokens) == count:
            try:
                return [Reading(_number(token), f"number {i + 1} of {count}") for i, token in enumerate(tokens)]
            except ValueError:
                return None
    return None


def read_values(data: bytes, names: Sequence[str]) -> list[Reading]:
    """The values of `names`, from `name = value` lines or JSON, from a table, or from just that many numbers."""
    content = text.decode(data)
    found = [_in_json(content, name) or _assigned(content, name) for name in names]
    if len(readings := [reading for reading in found if isinstance(reading, Reading)]) == len(names):
        return readings
    if values := _tabulated(content, names) or _bare(content, len(names)):
        return values
    name, near = next(pair for pair in zip(names, found, strict=True) if not isinstance(pair[1], Reading))
    if near:
        raise ValueError(f"{name} is ambiguous: it is only the end of a longer name, on {near}; give the whole name")
    raise ValueError(f"it has no line '{name} = <number>'" if content.strip() else "it is empty")


@dataclass(frozen=True)
class Place:
    """Where one number is: in the files that match `file`, by a `pattern`'s group, in a block, or under its name.

    A block is the rows of numbers that follow the last line that holds `after`. Rows and columns count from one, and
    from the end if negative.
    """

    file: str
    pattern: str | None = None
    after: str | None = None
    row: int | None = None
    column: int | None = None
    reduce: str | None = None

    def paths(self, folder: Path) -> list[Path]:
        own = folder / self.file
        return [own] if own.is_file() else sorted(folder.glob(self.file), key=_counting_order)

    def read(self, folder: Path, name: str) -> Reading:
        if not (paths := self.paths(folder)):
            raise FileNotFoundError(self.file)
        found = [
            Reading(value, f"{path.relative_to(folder)}, {source}")
            for path in paths
            for value, source in self._all(text.read_bytes(path, MAX_OUTPUT_BYTES), name)
        ]
        if not found:
            raise ValueError(f"nothing matches the pattern of {name}")
        if len(found) > 1 and self.reduce is None:
            raise ValueError(
                f"{name} is ambiguous: {len(found)} numbers match; say which, with reduce = 'last' or the like"
            )
        values = np.array([reading.value for reading in found])
        value = float(REDUCTIONS[self.reduce or "last"](values))
        source = next((each.source for each in found[::-1] if abs(each.value) == abs(value)), found[0].source)
        return Reading(value, source + (f" ({self.reduce} of {len(found)})" if len(found) > 1 else ""))

    def _all(self, data: bytes, name: str) -> list[Reading]:
        if self.pattern is None and self.after is None and self.column is None:
            return read_values(data, [name])
        content, start = text.decode(data), 0
        if self.after is not None:
            anchors = list(re.finditer(r"\s+".join(map(re.escape, self.after.split())) + "(.*)", content))
            if not anchors:
                raise ValueError(f"no line holds {self.after!r}")
            start = anchors[-1].start(1) if self.pattern else anchors[-1].end()
        if self.pattern is not None:
            matches = list(re.compile(self.pattern, re.MULTILINE).finditer(content, start))
            first = _line(content, matches[0].start()) if matches else ""
            many = len(matches) > 1000  # counting lines for each would take quadratic time
            return [
                Reading(_number(m[1] or ""), f"from {first}" if many else _line(content, m.start())) for m in matches
            ]
        rows = _block(content, start)
        rows = rows if self.row is None else [_pick(rows, self.row, "rows in the block")]
        if self.column and (odd := [line for cells, line in rows if len(cells) != len(rows[0][0])]):
            raise ValueError(f"the rows differ in length, so the column is in doubt on {odd[0]}")
        columns = [
            (cells if self.column is None else [_pick(cells, self.column, f"columns on {line}")], line)
            for cells, line in rows
        ]
        return [Reading(_number(cell), line) for cells, line in columns for cell in cells]


def _pick(items: list[Any], place: int, what: str) -> Any:
    if abs(place) > len(items):
        raise ValueError(f"there are only {len(items)} {what}")
    return items[place - (place > 0)]


def _cells(line: str) -> list[str]:
    """An empty one between commas or semicolons is NaN."""
    line = re.sub(r"([eEdD][+-]\d+|\.\d+|(?<!\S)\d+)(?=-\d*\.\d)", r"\1 ", line)  # Fortran lets fields run together
    separators = r"[\s;|]+|,\s+|,$" if re.search(r"[;|]|\S\s+[^\s,]", line) else r"[\s,]+"
    gap = " " * ("|" in separators)
    line = re.sub(r"([,;])\s*(?=\1)", rf"\1{gap}NaN", line.strip().rstrip(",; "))
    return [cell for cell in re.split(separators, line) if cell]


def _is_number(cell: str) -> bool:
    return any(text.to_number(cell, mark) is not None for mark in ".,") or bool(tables.FAILED.fullmatch(cell))


def _is_damaged(cells: list[str], width: int) -> bool:
    """Whether a line that is not all numbers is still a row, as where a field has overflowed, rather than text."""
    numeric = [bool(re.match(r"[+-]?\.?\d|\*", cell)) for cell in cells]
    return (
        bool(re.search(r"\d", "".join(cells))) and numeric[0] and (2 * sum(numeric) > len(cells) or len(cells) == width)
    )


def _block(content: str, start: int) -> list[tuple[list[str], str]]:
    """Headings and blank lines before the numbers are passed over, and the first one after them ends the block."""
    rows: list[tuple[list[str], str]] = []
    headings = 0
    for number, line in enumerate(content[start:].split("\n"), content.count("\n", 0, start) + 1):
        cells, place = _cells(line), f"line {number}: {text.printable(line.strip()[:200])}"
        if cells and all(map(_is_number, cells)):
            rows.append((cells, place))
        elif (start or rows) and _is_damaged(cells, len(rows[-1][0]) if rows else 0):
            raise ValueError(f"a row is damaged, on {place}")
        elif rows or (start and (headings := headings + bool(cells)) > MAX_HEADINGS):
            break
    if not rows:
        raise ValueError("no rows of numbers follow")
    return rows


def _counting_order(path: Path) -> list[Any]:
    """So that step10 follows step9."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", str(path)))]
