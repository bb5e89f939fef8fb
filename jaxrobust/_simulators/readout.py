"""Named numbers in what an external program prints or writes."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

from jaxrobust._files import tables, text

MAX_OUTPUT_BYTES = 64 * 2**20
_VALUE = re.compile(r"""[ \t]*(?:\[\s*)?["']?(.*?)["']?(?:\s*\]|$|[;}]|\s|,(?!\d))""")


def _number(token: str) -> float:
    return math.nan if tables.FAILED.fullmatch(token) else text.lone_number(token)


def _assigned(content: str, name: str) -> float | None:
    """The value after the last `name =` or `name:`. A name counts only if it is not the end of a longer one."""
    spelt = r"\s+".join(map(re.escape, unicodedata.normalize("NFC", name).split()))
    pattern = rf"""(?<![\w.-])["']?{spelt}["']?[^\S\n]*(?:\([^()\n]*\)|\[[^\[\]\n]*\])?[^\S\n]*[=:](.*)"""
    matches = list(re.finditer(f"(?={pattern})", content, re.IGNORECASE))
    # `max stress = 3` is no value of `stress`, unless nothing else is.
    alone = [m for m in matches if not re.search(r"[^\W\d][ \t]$", content[max(m.start() - 2, 0) : m.start()])]
    exact = [
        m for m in alone or matches if content[m.start() : m.start() + len(name) + 1].lstrip("\"'").startswith(name)
    ]
    if not matches:
        return None
    match = (exact or alone or matches)[-1]
    rest = match[1].replace("\u00a0", " ").replace("\u202f", " ").strip()[:200]
    try:
        if re.match(r"[+-]?\d{1,3} \d{3}(?!\d)", rest):
            raise ValueError(f"{rest!r:.60} could be one number or two")
        value = _VALUE.match(rest)
        return _number(value[1] if value else rest)
    except ValueError as error:
        raise ValueError(f"line {content.count(chr(10), 0, match.start()) + 1}, {name}: {error}") from None


def _tabulated(content: str, names: Sequence[str]) -> list[float] | None:
    """The last row of a table that has the names as headings."""
    try:
        table = tables.find_table(content, names)
    except tables.NoTable:
        return None
    if not table.rows:
        return None
    decimal = tables.decimal_mark(table, names)
    return [tables.cell_value(table, table.rows[-1], name, decimal, True) for name in names]


def _bare(content: str, count: int) -> list[float] | None:
    """The numbers of a text that holds nothing else."""
    for separators in (r"[\s;]+|,\s+", r"[\s;,]+"):
        tokens = re.split(separators, content.strip().strip("[]()").strip(), maxsplit=count)
        if len(tokens) == count:
            try:
                return [_number(token) for token in tokens]
            except ValueError:
                return None
    return None


def read_values(data: bytes, names: Sequence[str]) -> list[float]:
    """The values of `names`, from `name = value` lines or JSON, from a table, or from just that many numbers."""
    content = text.decode(data)
    assigned = [_assigned(content, name) for name in names]
    if None not in assigned:
        return [value for value in assigned if value is not None]
    values = _tabulated(content, names) or _bare(content, len(names))
    if values is None:
        name = names[assigned.index(None)]
        raise ValueError(f"it has no line '{name} = <number>'" if content.strip() else "it is empty")
    return values
