"""Noticing columns of a table that are probably mistyped, swapped or in another unit."""

from __future__ import annotations

import logging
import math

import jax
import numpy as np

from jaxrobust._calls import earlier
from jaxrobust._statement import Finite, Statement, in_float64

FAR_WIDTHS = 3  # A value is far from a range if it lies this many of the range's widths outside it.
FAR_FACTOR = 8  # A whole column is far from a range if it is this many times nearer to zero.


def ranges(problem: Statement) -> np.ndarray:
    """Return the lowest and the highest value of each variable that a method may ask for, shape `(2, point_size)`."""
    space = problem.space
    corners = np.repeat([[0.0], [1.0]], space.model_size, axis=1)
    with in_float64():
        ends = np.sort(jax.jit(space.from_unit)(corners), axis=0)
    for i, part in enumerate(problem.columns):
        if isinstance(part, Finite):
            ends[:, i] = part.ends
    return ends


def check_ranges(problem: Statement, table: earlier.ParsedTable, tolerated: float) -> None:
    """Refuse a column of which more than the `tolerated` share is far outside its range, and log any lesser share."""
    columns = table.arrays().points.T
    for name, values, (low, high) in zip(problem.variable_names, columns, ranges(problem).T, strict=True):
        far = _is_far(values, low, high)
        if low == high or not far.any():
            continue
        first = far.argmax()
        cause = "a mistyped cell, or columns that are swapped"
        factor = _power_of_ten(values, low, high)
        if far.all() and factor != 1:
            unit = f" ({table.units[name]})" if name in table.units else ""
            cause = f"another unit{unit}, off by a factor of about {factor:g}"
        message = (
            f"row {table.numbers[first]}: {name} = {values[first]:g} is far outside {low:g} to {high:g}; "
            f"the likely cause is {cause}"
        )
        if far.mean() > tolerated:
            raise ValueError(f"{message}. If the values are right, give --force (check_ranges=False)")
        logging.getLogger("jaxrobust").warning("%s.", message)


def _is_far(values: np.ndarray, low: float, high: float) -> np.ndarray:
    distance = np.abs(values - np.clip(values, low, high))
    excludes_zero = low * high > 0
    all_are_tiny = excludes_zero and np.abs(values).max() < min(abs(low), abs(high)) / FAR_FACTOR
    return (distance > FAR_WIDTHS * (high - low)) | all_are_tiny


def _power_of_ten(values: np.ndarray, low: float, high: float) -> float:
    """Return the power of ten that takes the values nearest to the middle of the range."""
    middle = abs(low + high) / 2
    typical = abs(float(np.median(values)))
    if middle == 0 or not 0 < typical < math.inf:
        return 1
    exponent = round(math.log10(middle) - math.log10(typical))
    return 10.0 ** min(exponent, 308)
