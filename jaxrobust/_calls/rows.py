"""From the rows of a table to evaluations. Text files, sheets and data frames are all read here."""

from __future__ import annotations

import collections
import contextlib
import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._calls import gaps
from jaxrobust._calls.by_name import restated_for_table
from jaxrobust._calls.outcome import MOST_QUOTED, Values
from jaxrobust._calls.points import check_values, off_values
from jaxrobust._statement import Evaluations, Finite, Statement, entry_names, forms, in_float64, labels, options
from jaxrobust._text import (
    Omitted,
    Row,
    Stored,
    Table,
    Uncalculated,
    cell_value,
    decimal_mark,
    find_summaries,
    heading_key,
    is_numeric,
    number_in,
    tables,
    text,
    where,
)

SEVERAL_FIDELITIES = (
    "the data have levels of fidelity, but the problem has none; keep only the true level's rows, without that column"
)

_NO_ERROR = re.compile(
    r"-*|\u2013|\u2014|no(ne| errors?)?|ok(ay)?|false|null|nan|#?n/?a|success(ful)?|pass(ed)?|converged"
)
_MARGIN = re.compile(r"(\+/?-|[\u00b1<>~])?\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*%?")  # Such an error is an uncertainty.
_BAD_STATUS = re.compile(r"failed|diverged|crashed|aborted|killed|time(d )?out|(not |non-?|un)converged")
_RUN_NUMBER = re.compile(r"#\s*\d+")
_MOST_LISTED = 10  # An account names this many stretches of rows for each reason, and counts the rest.


class Evaluation(NamedTuple):
    """One simulator call.

    Attributes:
        call: Its number in a campaign, or None for a point that was never asked.
        point: What the simulator received, shape `(point_size,)`.
        outputs: What it returned, shape `(width,)`, with NaN for any that it lacks, or None if the call failed.
        error: Why it failed.
        readings: Further numbers that it gave, by name.
    """

    call: int | None
    point: np.ndarray
    outputs: np.ndarray | None
    error: str | None
    readings: Values | None = None


def evaluation(
    call: int | None,
    point: np.ndarray,
    outputs: np.ndarray | None,
    error: str | None,
    readings: Values | None = None,
) -> Evaluation:
    """Make an `Evaluation` that has either finite outputs or the cause of their absence, and never both."""
    if error is None and outputs is not None and np.isfinite(outputs).all():
        return Evaluation(call, point, outputs, None, readings or None)
    if not error and outputs is None:
        error = "no cause was given"
    elif not error and outputs is not None:
        error = f"the outputs were {outputs.tolist() if len(outputs) <= MOST_QUOTED else 'not all finite'}"
    return Evaluation(call, point, None, text.printable(error or ""))


class ParsedTable(NamedTuple):
    """The evaluations of a table, and what became of its other rows.

    Attributes:
        problem: The problem, for the shapes of the table's arrays.
        evaluations: The evaluations, in the table's order.
        numbers: The row number of each.
        units: The units that the table states, by name.
        passed_over: By row number, why a row that is not empty gave no evaluation.
        remarks: By row number, what is doubtful about a row that gave one.
    """

    problem: Statement
    evaluations: list[Evaluation]
    numbers: list[int]
    units: dict[str, str]
    passed_over: dict[int, str]
    remarks: dict[int, str]

    def arrays(self) -> Evaluations:
        """Return the points and the outputs as matrices, with a row of NaN for the outputs of a failed call."""
        problem = self.problem
        failed = np.full(problem.width, np.nan)
        points = [row.point for row in self.evaluations]
        outputs = [failed if row.outputs is None else row.outputs for row in self.evaluations]
        found = Evaluations(
            np.reshape(points, (-1, problem.space.point_size)), np.reshape(outputs, (-1, problem.width))
        )
        return gaps.marked(found, problem)

    def log(self, source: str) -> None:
        """Say how many rows of the `source` were read. It is a warning if none was, or if any row is in doubt."""
        account = f"{source}: read {len(self.evaluations)} row(s)"
        if self.passed_over:
            skipped = [f"{rows} ({reason})" for reason, rows in _by_reason(self.passed_over).items()]
            account += f", and passed over {'; '.join(skipped)}"
        for remark, rows in _by_reason(self.remarks).items():
            account += f". Check {rows}, which was read although it {remark}"
        is_sound = self.evaluations and not self.passed_over and not self.remarks
        level = logging.INFO if is_sound else logging.WARNING
        logging.getLogger("jaxrobust").log(level, "%s.", account)


def _by_reason(reasons: dict[int, str]) -> dict[str, str]:
    """Return the rows that share each reason, in words such as "rows 2 to 4, 9"."""
    stretches: dict[str, list[list[int]]] = collections.defaultdict(list)
    for number, reason in sorted(reasons.items()):
        if reasons.get(number - 1) == reason:
            stretches[reason][-1].append(number)
        else:
            stretches[reason].append([number])

    def in_words(own: list[list[int]]) -> str:
        listed = [f"{rows[0]} to {rows[-1]}" if len(rows) > 1 else f"{rows[0]}" for rows in own[:_MOST_LISTED]]
        unlisted = sum(map(len, own[_MOST_LISTED:]))
        noun = "row" if sum(map(len, own)) == 1 else "rows"
        return f"{noun} {', '.join(listed)}" + (f" and {unlisted} more" if unlisted else "")

    return {reason: in_words(own) for reason, own in stretches.items()}


class Layout:
    """The columns that a table of a problem's evaluations has.

    Args:
        problem: The problem.
        readings: The names of further numbers, which are kept if the table has them.

    Attributes:
        call, error: The headings of a call's number and of the cause of its failure.
        outputs: The headings of what the simulator returns. An array has one for each entry.
        units: The problem's unit for each heading that has one.
        labelled: The variables whose values are given by their text.
        wanted, optional, options: The arguments with which to look for the table.
    """

    def __init__(self, problem: Statement, readings: Sequence[str] = ()) -> None:
        self.problem = problem
        self.readings = readings
        self.outputs = problem.raw_names
        self.wanted = [*problem.variable_names, *self.outputs]
        self.units = dict(problem.units or ())
        for name, shape in problem.shapes:
            if name in self.units:
                self.units |= dict.fromkeys(entry_names(name, shape), self.units[name])
        self.call = self._unused("call")
        self.error = self._unused("error")
        self.fidelity = self._unused("fidelity")
        self.optional = [self.call, self.error, self.fidelity, *readings]
        parts = zip(problem.variable_names, problem.columns, strict=True)
        self.labelled: dict[str, Finite] = {name: part for name, part in parts if forms.has_labels(part)}
        self.options = [label for part in self.labelled.values() for label in part.labels]

    def under(self, headings: Sequence[str]) -> Layout:
        """Return the layout for the arrays that a table's headings show."""
        problem = restated_for_table(self.problem, headings)
        return self if problem is self.problem else Layout(problem, self.readings)

    def label(self, name: str) -> str:
        """Return a heading with its unit."""
        return f"{name} [{self.units[name]}]" if self.units.get(name) else name

    def _unused(self, heading: str) -> str:
        taken = set(map(heading_key, self.wanted))
        while heading in taken:
            heading += "_"
        return heading


def parse_table(table: Table, layout: Layout, decimal: str | None = None) -> ParsedTable:
    """Read every row of a table as an evaluation, or note why it is none.

    Args:
        table: The table, found with the names of `layout`.
        layout: The columns of the problem.
        decimal: The decimal mark of cells that are text. By default it is the one that they show.

    Raises:
        ValueError: If a row is neither certainly an evaluation nor certainly something else. The message names it.
    """
    problem = layout.problem
    labels.check_units(table.units, layout.units)
    parsed = ParsedTable(problem, [], [], table.units, dict(table.passed_over), {})
    table = _with_numbered_runs(table, layout, parsed)
    numeric = [name for name in (*layout.wanted, *layout.readings) if name not in layout.labelled]
    decimal = decimal or decimal_mark(table, numeric)
    summaries = find_summaries(table, problem.variable_names, layout.outputs, layout.options, decimal)
    parsed.remarks.update(summaries.remarks)
    parsed.remarks.update({row.number: "has fewer cells than the others" for row in tables.short_rows(table)})

    reader = _RowReader(table, layout, decimal)
    fidelities = set()
    for row in table.rows:
        if row.number in summaries.labels:
            parsed.passed_over[row.number] = f"a summary, labelled {summaries.labels[row.number]!r}"
        elif reader.lacks_variables(row):
            parsed.passed_over[row.number] = "no variables"
        elif reader.is_pending(row):
            parsed.passed_over[row.number] = "still to be run"
        else:
            parsed.evaluations.append(reader.evaluation(row, parsed.remarks))
            parsed.numbers.append(row.number)
            fidelities.add(table.cell(row, layout.fidelity))
    if len(fidelities) > 1:
        raise ValueError(SEVERAL_FIDELITIES)

    check_values(problem, np.asarray(parsed.arrays().points), lambda i: f"row {parsed.numbers[i]}")
    for row, column in np.argwhere(off_values(problem, np.asarray(parsed.arrays().points))):
        parsed.remarks[parsed.numbers[row]] = f"has a value that {problem.variable_names[column]} cannot take"
    for number in parsed.passed_over:
        parsed.remarks.pop(number, None)
    return parsed


def _with_numbered_runs(table: Table, layout: Layout, parsed: ParsedTable) -> Table:
    """Return the table with the rows that start with `#` but are data, and note the others as comments.

    Such a row is data if it starts with an option, or if all the runs are numbered `# 1`, `# 2` and so on.
    """
    first = next((name for name in layout.wanted if table.columns[name] == 0), None)
    has_label_column = first is None and table.delimiter != " "

    def is_numbered(row: Row) -> bool:
        return has_label_column and bool(_RUN_NUMBER.fullmatch(row.cells[0])) and any(row.cells[1:])

    def starts_with_option(row: Row) -> bool:
        return first in layout.labelled and row.cells[0] in layout.labelled[first].labels

    plainly_numbered = [row for row in table.rows if is_numeric(row.cells[0])]
    rows = list(table.rows)
    for row in table.comments:
        if starts_with_option(row) or (is_numbered(row) and not plainly_numbered):
            rows.append(tables.fitted(table, row))
        else:
            parsed.passed_over[row.number] = "a comment"

    marked = [row for row in rows if has_label_column and row.cells[0].startswith("#")]
    if plainly_numbered or not all(map(is_numbered, marked)):
        parsed.remarks.update({row.number: "starts with #" for row in marked})
    return table._replace(rows=sorted(rows))


class _RowReader:
    """Reads the rows of one table."""

    def __init__(self, table: Table, layout: Layout, decimal: str) -> None:
        self.table = table
        self.layout = layout
        self.decimal = decimal
        self.variables = layout.problem.variable_names
        self.outputs = layout.outputs
        of_arrays = {name: entry_names(name, shape) for name, shape in layout.problem.shapes}
        singles = self.outputs[: len(self.outputs) - sum(map(len, of_arrays.values()))]
        self.headings = {name: [name] for name in singles} | of_arrays  # These are of each output, whatever its shape.

    def _is_blank(self, row: Row, names: Sequence[str]) -> bool:
        return not any(self.table.cell(row, name) for name in names)

    def lacks_variables(self, row: Row) -> bool:
        """Whether the row has no variable, nor the number of a call that it could be meant to answer."""
        cells = [self.table.cell(row, name) for name in (*self.variables, self.layout.call)]
        return all(not cell or (isinstance(cell, Stored) and cell == "nan") for cell in cells)

    def is_pending(self, row: Row) -> bool:
        """Whether the row is a call that was asked, and has no outcome yet."""
        return not self._is_blank(row, [self.layout.call]) and self._is_blank(row, [*self.outputs, self.layout.error])

    def evaluation(self, row: Row, remarks: dict[int, str]) -> Evaluation:
        """Read one row, and add any doubt about it to `remarks`."""
        point = np.array([self._variable(row, name) for name in self.variables], float)
        error = self.table.cell(row, self.layout.error).lstrip("'")
        lacking = self._lacking(row)
        empty = {heading for name in lacking for heading in self.headings[name]}
        outputs = None
        if not (error and self._is_blank(row, self.outputs)):
            outputs = np.array([np.nan if name in empty else self._output(row, name) for name in self.outputs])
        has_failed = outputs is None or (~np.isfinite(outputs)).sum() > len(empty)
        if outputs is not None and not has_failed:
            self._check_no_error(row, remarks)
            self._note_bad_status(row, remarks)
            error = ""
            outputs = self._completed(point, outputs, lacking)

        readings: Values = {
            name: self._output(row, name) for name in self.layout.readings if self.table.cell(row, name)
        }
        number = number_in(self.table.cell(row, self.layout.call), self.decimal)
        call = int(number) if number is not None and number.is_integer() else None
        if lacking and outputs is not None and not has_failed and gaps.are_partial(outputs):
            remarks.setdefault(row.number, f"lacks {' and '.join(lacking)}")
            return Evaluation(call, point, outputs, None, readings or None)
        return evaluation(call, point, outputs, error or None, readings)

    def _lacking(self, row: Row) -> list[str]:
        """The outputs whose cells are all empty, if others are not. A short line's cells may have moved."""
        if not self.layout.problem.may_lack_outputs or self._is_blank(row, self.outputs):
            return []

        def is_empty(heading: str) -> bool:
            cell = self.table.cell(row, heading)
            return not cell and not isinstance(cell, Omitted | Uncalculated)

        return [name for name, headings in self.headings.items() if all(map(is_empty, headings))]

    def _completed(self, point: np.ndarray, returned: np.ndarray, lacking: list[str]) -> np.ndarray:
        """The worst entries and the derived quantities are worked out afresh, since a table's may be out of date."""
        problem = self.layout.problem
        if lacking:
            return gaps.row_with_gaps(problem, point, returned, lacking)
        with in_float64() if problem.derived else contextlib.nullcontext():
            return np.asarray(problem.completed(point, returned))

    def _output(self, row: Row, name: str) -> float:
        return cell_value(self.table, row, name, self.decimal, output=True)

    def _check_no_error(self, row: Row, remarks: dict[int, str]) -> None:
        """Refuse a row with both outputs and an error. A number in that column may be a code or a residual."""
        error = self.table.cell(row, self.layout.error)
        if _NO_ERROR.fullmatch(text.fold(error)):
            return
        number = number_in(error, self.decimal)
        if number is None and _MARGIN.fullmatch(text.fold(error)):
            return
        if number is None or error.casefold() == "true":
            raise ValueError(
                f"{where(self.table, row.number, self.layout.error)}: the row has outputs, but also the error "
                f"{text.printable(error)!r:.60}; write NaN as its outputs if the call failed, or else clear the error"
            )
        if number != 0 and number.is_integer():
            remarks[row.number] = "may have an error code"

    def _note_bad_status(self, row: Row, remarks: dict[int, str]) -> None:
        """Remark on a word such as "failed" in a column that is not read. It may also be a verdict on the design."""
        read_columns = set(self.table.columns.values())
        for column, cell in enumerate(row.cells):
            if column not in read_columns and _BAD_STATUS.fullmatch(cell.casefold()):
                remarks[row.number] = f"is marked {cell.casefold()!r}"

    def _variable(self, row: Row, name: str) -> float:
        if name not in self.layout.labelled:
            return cell_value(self.table, row, name, self.decimal, output=False)
        part = self.layout.labelled[name]
        cell = self.table.cell(row, name)
        position = self._position(part, cell)
        if position is None:
            place = where(self.table, row.number, name)
            raise ValueError(f"{place}: {cell!r:.60} is no option; {text.suggestion(cell, part.labels)}")
        return position

    def _position(self, part: Finite, cell: str) -> int | None:
        """Find an option by its text, then by its number or a looser spelling, and last as the object that it is."""
        position = options.position_of(part, str(cell))
        if position is not None:
            return position
        may_be_grouped = text.is_ambiguous(cell) and self.decimal not in cell and not isinstance(cell, Stored)
        number = None if may_be_grouped else number_in(cell, self.decimal)
        fitting = [
            i
            for i, (label, spelt) in enumerate(zip(part.labels, options.label_numbers(part), strict=True))
            if spelt == number or heading_key(label) == heading_key(cell)
        ]
        if len(fitting) == 1:
            return fitting[0]
        return options.position_of(part, cell.value) if isinstance(cell, Stored) else None
