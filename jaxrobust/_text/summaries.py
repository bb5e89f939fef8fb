"""Telling the summary rows of a table, such as totals and averages, from its rows of data."""

from __future__ import annotations

import decimal as decimals
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._text import text
from jaxrobust._text.cells import Row, number_in
from jaxrobust._text.tables import Table, heading_key

# The first kind of word hardly names a run. The second kind may, as in the load cases min, mean and max.
_ONLY_SUMMARIES = r"averages?|avg|totals?|sub-?totals?|sums?|summe|somme|gesamt|mittelwert|moyenne|promedio"
_ALSO_RUNS = (
    r"means?|median?|min(imum)?|max(imum)?|count|st(d|d?\.? ?dev|andard deviation)|sd|variance|range|[257][05]%"
)
_LABEL = re.compile(
    rf"((grand|overall|column) )?((?P<certain>{_ONLY_SUMMARIES})|{_ALSO_RUNS})( (of .*|values?|\(.*\)))?[.:]?"
)


class Summaries(NamedTuple):
    """By row number, the label of each summary row, and a remark on each row of data that resembles one."""

    labels: dict[int, str]
    remarks: dict[int, str]


def find_summaries(
    table: Table, variables: Sequence[str], outputs: Sequence[str], options: Sequence[str], decimal: str
) -> Summaries:
    """Find the rows that summarize the others.

    Such a row has a label such as "Average". Either it lacks a value of some variable, so that it cannot be a run,
    or its numbers are a statistic of the other rows to the digits that it shows.

    Args:
        table: The table.
        variables: The names under which every run has a value.
        outputs: The other names under which it has numbers.
        options: The words that are values of a variable, and so are no labels.
        decimal: The decimal mark.

    Raises:
        ValueError: If a row is labelled as a total or an average, but its numbers are not one.
    """
    names = [*variables, *outputs]
    option_keys = set(map(heading_key, options))
    data_columns = {table.columns[name] for name in names}

    percentages = {
        column
        for row in table.rows
        for column, cell in enumerate(row.cells)
        if cell.endswith("%") and not _LABEL.fullmatch(cell)
    }

    def is_option(cell: str) -> bool:
        return heading_key(cell) in option_keys

    def label_of(row: Row) -> re.Match[str] | None:
        for column, cell in enumerate(row.cells):
            may_be_quartile = cell.endswith("%") and column not in percentages
            found = _LABEL.fullmatch(text.fold(cell)) if cell[:1].isalpha() or may_be_quartile else None
            if found and not (column in data_columns and is_option(cell)):
                return found
        return None

    def is_complete(row: Row) -> bool:
        cells = [table.cell(row, name) for name in variables]
        return all(is_option(cell) or math.isfinite(_number(cell, decimal)) for cell in cells)

    labels = [label_of(row) for row in table.rows]
    is_run = np.array([label is None for label in labels], bool)
    values = np.array([[_number(table.cell(row, name), decimal) for name in names] for row in table.rows])
    summaries = Summaries({}, {})
    for position, (row, label) in enumerate(zip(table.rows, labels, strict=True)):
        if label is None:
            continue
        groups = values[is_run], _group_above(values, is_run, position)
        if not is_complete(row) or any(_is_statistic(values[position], group) for group in groups):
            summaries.labels[row.number] = label[0]
        elif not is_run.any():  # Every row has such a word, so it is not what sets a summary apart.
            continue
        elif label["certain"] and not _is_in_a_note(row, label[0], max(data_columns)):
            raise ValueError(
                f"row {row.number} is labelled {label[0]!r}, but does not summarize the other rows; "
                "delete it if it is a summary, or give it another label if it is a run"
            )
        else:
            summaries.remarks[row.number] = f"is labelled {label[0]!r}, but does not summarize the other rows"

    if len(values) > 3 and is_run.all() and _is_exact_mean_or_sum(values[-1], values[:-1]):
        summaries.remarks[table.rows[-1].number] = "equals the average or the total of the rows above it"
    return summaries


def _is_in_a_note(row: Row, label: str, last_data_column: int) -> bool:
    """Whether a label stands only to the right of the data, where a word such as "average" may be a rating."""
    return label not in map(text.fold, row.cells[: last_data_column + 1])


def _number(cell: str, decimal: str) -> float:
    value = number_in(cell, decimal)
    return value if value is not None and math.isfinite(value) else math.nan


def _group_above(values: np.ndarray, is_run: np.ndarray, position: int) -> np.ndarray:
    """Return the nearest unbroken group of runs above a row, which a subtotal would summarize."""
    stop = position
    while stop > 0 and not is_run[stop - 1]:
        stop -= 1
    start = stop
    while start > 0 and is_run[start - 1]:
        start -= 1
    return values[start:stop]


def _statistics(column: np.ndarray) -> np.ndarray:
    """Return what a summary row might hold for a column, always in the same order. Failed calls are left out."""
    column = column[~np.isnan(column)]
    if not len(column):
        column = np.array([np.nan])
    with np.errstate(all="ignore"):
        variances = [column.var(), column.var(ddof=int(len(column) > 1))]
        quantiles = np.quantile(column, [0, 0.25, 0.5, 0.75, 1])
        return np.array(
            [column.mean(), column.sum(), len(column), np.ptp(column), *quantiles, *variances, *np.sqrt(variances)]
        )


def _rounding(value: float) -> float:
    """Return how far the value may be from what it was rounded from, going by its last digit."""
    exponent = decimals.Decimal(repr(value).removesuffix(".0")).as_tuple().exponent
    return 0.5 * 10.0 ** int(exponent) + 1e-9 * abs(value)


def _is_statistic(row: np.ndarray, group: np.ndarray) -> bool:
    """Whether one statistic of the group gives every number of the row."""
    shown = np.flatnonzero(~np.isnan(row))
    if not len(group) or not len(shown):
        return False
    fits = [np.abs(_statistics(group[:, i]) - row[i]) <= _rounding(float(row[i])) for i in shown]
    return bool(np.all(fits, axis=0).any())


def _is_exact_mean_or_sum(row: np.ndarray, above: np.ndarray) -> bool:
    """Whether a row without a label is the mean or the sum of rows that differ, as a run is only by chance."""
    with np.errstate(all="ignore"):
        is_equal = any(np.allclose(row, statistic, rtol=1e-9, atol=0) for statistic in (above.mean(0), above.sum(0)))
    return is_equal and bool((above != above[0]).any())
