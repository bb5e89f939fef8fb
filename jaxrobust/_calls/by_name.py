"""A call's outputs by name, as programs, campaigns and tables have them, and the row that a method is told."""

from __future__ import annotations

import collections
import contextlib
import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from jaxrobust._calls import gaps
from jaxrobust._calls.outcome import Value, Values
from jaxrobust._calls.returns import as_outputs, read_directly, restated_for, shape_error
from jaxrobust._statement import Statement, checks, in_float64, labels

_ENTRY = re.compile(r"(?P<name>.+?)\s*\[(?P<index>\d+(,\d+)*)\]")


def holds_entries(problem: Statement) -> bool:
    """Whether the problem has arrays or derived quantities, so that a call's row is more than what was returned."""
    return problem.entries is not None or problem.derived is not None


def returned_names(problem: Statement) -> list[str]:
    """The outputs that goals read, whatever their shapes, and then the names of any gradients or variances."""
    if problem.scalar_width == problem.outputs:
        return read_directly(problem)
    return read_directly(problem) + problem.value_names[problem.outputs : problem.scalar_width]


def values_in(problem: Statement, row: np.ndarray) -> Values:
    """What the simulator returned, by name, given a call's row of shape `(width,)`."""
    arrays = {name: np.array(array) if array.ndim else float(array) for name, array in problem.arrays_of(row).items()}
    names = [name for name in returned_names(problem) if name not in arrays]
    return dict(zip(names, problem.raw(row)[: len(names)].tolist(), strict=True)) | arrays


def partial_values(problem: Statement, row: np.ndarray) -> Values | None:
    """`values_in` for one of the package's own rows that has gaps, and None for any other."""
    if not gaps.are_partial(row):
        return None
    return {name: gaps.GAP if np.isnan(value).any() else value for name, value in values_in(problem, row).items()}


def row_of(problem: Statement, point: np.ndarray, values: Mapping[str, Value]) -> np.ndarray:
    """The inverse of `values_in`, for a call at `point`. An `OutputError` says if the shapes are not the problem's."""
    if holds_entries(problem):
        with in_float64() if problem.derived else contextlib.nullcontext():
            return np.asarray(as_outputs(problem, values, np, point))
    numbers = {name: np.asarray(values.get(name, math.nan)) for name in problem.value_names}
    if arrays := tuple((name, value.shape) for name, value in numbers.items() if value.size != 1):
        raise shape_error(arrays, ())
    return np.array([value.item() for value in numbers.values()], float)


def not_finite(outputs: Mapping[str, Value]) -> str | None:
    """Why a call with these outputs has failed, or None if all their numbers are finite."""
    if all(np.isfinite(value).all() for value in outputs.values()):
        return None
    if not any(np.ndim(value) for value in outputs.values()):
        return f"the outputs were {[float(value) for value in outputs.values()]}"
    name, value = next((name, np.asarray(value)) for name, value in outputs.items() if not np.isfinite(value).all())
    index = np.unravel_index(np.argmin(np.isfinite(value)), value.shape)
    place = f"{name}[{','.join(map(str, index))}]" if index else name
    return f"the outputs were not all finite: {place} was {value[index]}"


def numbers_among(readings: Mapping[str, Value] | None) -> dict[str, float]:
    """Those of a call's readings that are no arrays."""
    return {name: float(value) for name, value in (readings or {}).items() if np.ndim(value) == 0}


def settled_by(problem: Statement, values: Mapping[str, Value]) -> Statement:
    """The problem with the shapes of a call that has succeeded, which every other call must then have."""
    restated = restated_for(problem, values)
    return restated if restated.is_settled else restated.with_shapes({})


def shapes_in(headings: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """The shape of each output of a table. An array has a column for each entry, such as `stress[3,1] [MPa]`."""
    shapes: dict[str, tuple[int, ...]] = {}
    indices = collections.defaultdict(list)
    for heading in headings:
        heading = heading.strip().lstrip("'")
        bare, _ = labels.split_unit(heading)
        entry = _ENTRY.fullmatch(bare) or _ENTRY.fullmatch(heading)
        if entry is None:
            shapes[bare] = ()
        else:
            indices[entry["name"]].append(tuple(map(int, entry["index"].split(","))))
    for name, found in indices.items():
        is_a_unit = len(found) == 1 and any(found[0])  # As in `efficiency [1]`.
        shapes.setdefault(name, () if is_a_unit else tuple(max(along) + 1 for along in zip(*found, strict=False)))
    return shapes


def restated_for_table(problem: Statement, headings: Iterable[str]) -> Statement:
    """The problem for the shapes that a table's headings show. It is the same one if they show nothing new.

    Raises:
        ValueError: If they are not those of a settled problem, or do not suit its goals.
    """
    spellings = {checks.fold(name): name for name in (*problem.given.outputs, *dict(problem.shapes))}
    found = shapes_in(headings)
    shapes = {spellings.get(checks.fold(name), name): shape for name, shape in found.items()} | found
    read = dict.fromkeys([*read_directly(problem), *dict(problem.shapes)])
    held = dict(problem.shapes)
    differing = {name: shapes[name] for name in read if shapes.get(name) and shapes[name] != held.get(name)}
    if not problem.is_settled and (differing or problem.derived):
        return problem.with_shapes(held | shapes)
    if differing:
        name, shape = differing.popitem()
        raise ValueError(f"the columns of {name!r} make an array of shape {shape}, and not {held.get(name, ())}")
    return problem
