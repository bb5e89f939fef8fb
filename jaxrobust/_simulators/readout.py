"""One `read` of a problem file: where in a call's folder some numbers are."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrobust._simulators import blocks, headed_tables, patterns
from jaxrobust._simulators.axes import Axis, missed_peak, resampled
from jaxrobust._simulators.named_values import read_list, read_values
from jaxrobust._simulators.readings import (
    MAX_OUTPUT_BYTES,
    ArrayReading,
    Entries,
    Line,
    Reading,
    Wanted,
    line_at,
    reduce_entries,
)
from jaxrobust._statement import digest
from jaxrobust._text import text


@dataclass(frozen=True)
class Place:
    """Where numbers are: in the group of a pattern, in a block, under a heading, or else under their name.

    Attributes:
        file: A file in the call's folder, or a pattern such as `*.res`.
        pattern: A regular expression whose first group is a number.
        after: The text of an anchor line. Only what follows the last such line is read.
        row: A row of the block, counted from 1, or from -1 at the end. None stands for all.
        column: A column of the block, likewise, or the heading of a table's column.
        reduce: How several numbers become one, as a key of `REDUCTIONS`. Without it they are an array.
        axes: The axis of each of that array's dimensions, if they are stated.
        steps: Where the solver's own places of the numbers are, from which they are resampled onto the one axis.
    """

    file: str
    pattern: str | None = None
    after: str | None = None
    row: int | None = None
    column: int | str | None = None
    reduce: str | None = None
    axes: tuple[Axis, ...] = ()
    steps: Place | None = None

    @property
    def identity(self) -> dict[str, Any]:
        """What decides the numbers, as JSON data. By this a campaign notices that they are read differently."""
        fields = vars(self) | {
            "axes": [len(axis.values) for axis in self.axes] or None,
            "steps": None,
        }
        if self.steps is not None:
            (axis,) = self.axes
            fields["steps"] = self.steps.identity | {"onto": digest([list(axis.values), axis.log])[:16]}
        return {key: value for key, value in fields.items() if value is not None}

    def paths(self, folder: Path) -> list[Path]:
        """The files that match, in counting order."""
        if (folder / self.file).is_file():
            return [folder / self.file]
        return sorted(folder.glob(self.file), key=_counting_order)

    def is_absent(self, folder: Path, name: str) -> bool:
        """Whether the program wrote nothing at this place, as against something that is cut short or in doubt."""
        contents = [text.decode(text.read_bytes(path, MAX_OUTPUT_BYTES)) for path in self.paths(folder)]
        return not any(self._is_begun(content, name) for content in contents)

    def _is_begun(self, content: str, name: str) -> bool:
        if self.after is not None:
            return mentions(content, self.after)
        if self.pattern is not None:
            return re.search(self.pattern, content, re.MULTILINE) is not None
        if isinstance(self.column, int):
            return bool(content.strip())
        return mentions(content, self.column or name)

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

    def read(self, folder: Path, wanted: Wanted | str) -> Reading | ArrayReading:
        """The one number that is at this place or that its entries reduce to, or else their array."""
        if isinstance(wanted, str):
            wanted = Wanted(wanted)
        entries = self.entries(folder, wanted)
        if self.reduce is not None:
            return reduce_entries(entries, self.reduce)
        if self.steps is not None:
            return self._resampled(entries, self.steps.entries(folder, Wanted(self.axes[0].name)), wanted.name)
        count = len(entries.values)
        if count == 1 and not self.axes:
            return Reading(float(entries.values[0]), entries.sources[0], entries.unit)

        shape = tuple(len(axis.values) for axis in self.axes) or (count,)
        if count != math.prod(shape):
            sizes = " by ".join(f"{len(axis.values)} of {axis.name}" for axis in self.axes)
            raise ValueError(
                f"{wanted.name} has {count} numbers, and should have {sizes}; "
                "if the solver chooses its own steps, say where they are, with steps"
            )
        return ArrayReading(entries.values.reshape(shape), entries.extent, entries.unit)

    def _resampled(self, entries: Entries, steps: Entries, name: str) -> ArrayReading:
        (axis,) = self.axes
        try:
            values = resampled(entries.values, steps.values, axis)
        except ValueError as error:
            raise ValueError(f"{name} cannot be resampled: {error}") from None
        source = f"{len(steps.values)} steps, resampled: {entries.extent}"
        return ArrayReading(values, source, entries.unit, missed_peak(entries.values, steps.values, axis, values))

    def _in_file(self, data: bytes, wanted: Wanted) -> list[Reading]:
        if self.pattern is None and self.after is None and self.column is None:
            return read_list(data, wanted) or read_values(data, [wanted])
        content = text.decode(data)
        start = 0
        if self.after is not None:
            start = _end_of_last_anchor(content, self.after)
        if self.pattern is not None:
            return patterns.matches(content, self.pattern, start)

        lines = [Line(number, line) for number, line in enumerate(content.split("\n"), 1)]
        anchor = None if self.after is None else line_at(content, start)
        first = 0 if anchor is None else anchor.number
        if isinstance(self.column, str):
            return headed_tables.whole_column(lines, first, Wanted(self.column, wanted.unit))
        rows = blocks.block_after(lines[first:], anchor)
        if self.row is None or self.row < 0:
            blocks.check_ended(rows, lines)
        readings = blocks.select(rows, self.row, self.column)
        if self.reduce is None and self.row is None:
            if len(readings) > 1:
                blocks.check_whole(rows, lines, anchor)
            elif anchor is None:
                blocks.check_lone_row(rows[0], lines)
        return readings


def mentions(content: str, name: str) -> bool:
    """Whether a name stands in a text, in any letter case, and not only as a part of a longer word."""
    words = r"\s+".join(map(re.escape, name.split()))
    return re.search(rf"(?<!\w){words}(?!\w)", content, re.IGNORECASE) is not None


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
