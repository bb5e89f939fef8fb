"""One `read` of a problem file: where in a call's folder some numbers are."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from jaxrobust._simulators import blocks, patterns
from jaxrobust._simulators.named_values import read_values
from jaxrobust._simulators.readings import (
    MAX_OUTPUT_BYTES,
    Entries,
    Line,
    Reading,
    Wanted,
    line_at,
    reduce_entries,
)
from jaxrobust._text import text


@dataclass(frozen=True)
class Place:
    """Where numbers are: in the group of a pattern, in a block, or else under their name.

    Campaigns store these fields in this order, to notice when a problem file reads its results differently.

    Attributes:
        file: A file in the call's folder, or a pattern such as `*.res`.
        pattern: A regular expression whose first group is a number.
        after: The text of an anchor line. Only what follows the last such line is read.
        row: A row of the block, counted from 1, or from -1 at the end. None stands for all.
        column: A column of the block, likewise.
        reduce: How several numbers become one, as a key of `REDUCTIONS`.
    """

    file: str
    pattern: str | None = None
    after: str | None = None
    row: int | None = None
    column: int | None = None
    reduce: str | None = None

    def paths(self, folder: Path) -> list[Path]:
        """The files that match, in counting order."""
        if (folder / self.file).is_file():
            return [folder / self.file]
        return sorted(folder.glob(self.file), key=_counting_order)

    def entries(self, folder: Path, wanted: Wanted) -> Entries:
        """All the numbers at this place, file by file and row by row. There is at least one."""
        paths = self.paths(folder)
        if not paths:
            raise FileNotFoundError(self.file)
        readings = []
        for path in paths:
            name = path.relative_to(folder)
            found = self._in_file(text.read_bytes(path, MAX_OUTPUT_BYTES), wanted)
            readings += [reading._replace(source=f"{name}, {reading.source}") for reading in found]
        if not readings:
            raise ValueError(f"nothing matches the pattern of {wanted.name}")
        return Entries.of(readings)

    def read(self, folder: Path, wanted: Wanted | str) -> Reading:
        """The one number that the entries reduce to."""
        if isinstance(wanted, str):
            wanted = Wanted(wanted)
        return reduce_entries(self.entries(folder, wanted), self.reduce, wanted.name)

    def _in_file(self, data: bytes, wanted: Wanted) -> list[Reading]:
        if self.pattern is None and self.after is None and self.column is None:
            return read_values(data, [wanted])
        content = text.decode(data)
        start = 0
        if self.after is not None:
            start = _end_of_last_anchor(content, self.after)
        if self.pattern is not None:
            return patterns.matches(content, self.pattern, start)

        lines = [Line(number, line) for number, line in enumerate(content.split("\n"), 1)]
        if self.after is None:
            rows = blocks.block_after(lines, None)
        else:
            anchor = line_at(content, start)
            rows = blocks.block_after(lines[anchor.number :], anchor)
        if self.row is None or self.row < 0:
            blocks.check_ended(rows, lines)
        return blocks.select(rows, self.row, self.column)


def _end_of_last_anchor(content: str, after: str) -> int:
    words = r"\s+".join(map(re.escape, after.split()))
    anchors = list(re.finditer(words + "(?P<rest>.*)", content))
    if not anchors:
        raise ValueError(f"no line holds {after!r}")
    if after.rstrip()[-1:].isdigit():  # The anchor "step 1" is not the start of "step 10".
        anchors = [anchor for anchor in anchors if not anchor["rest"][:1].isdigit()] or anchors
    return anchors[-1].start("rest")


def _counting_order(path: Path) -> list[int | str]:
    """A key under which step10 follows step9."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
