"""What a simulator returns, checked and put in the problem's order."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrobust._statement import Statement, checks, library


class OutputError(ValueError):
    """The simulator returned something other than one number for each output."""


def unmasked(values: Any) -> Any:
    """A masked value is no value."""
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _numbers(returned: Any, size: int, wanted: str, xp: Any) -> Any:
    if isinstance(returned, list | tuple) and returned:
        values = xp.concatenate([_numbers(part, -1, wanted, xp) for part in returned])
        shape = values.shape
    else:
        dtype = returned.dtype if hasattr(returned, "dtype") else np.asarray(returned).dtype
        if dtype.kind not in "fiu":
            raise OutputError(f"the simulator must return {wanted}, but it returned {returned!r:.200}")
        values = xp.asarray(unmasked(returned), dtype=float)
        shape, values = values.shape, values.ravel()
    if size >= 0 and values.size != size:
        if xp is np and values.size and not np.isfinite(values).any():  # a bare NaN stands for a failed call
            return np.full(size, np.nan)
        raise OutputError(f"the simulator must return {wanted}, but its output has shape {shape}")
    return values


def _by_name(problem: Statement, returned: Any) -> Any:
    """The outputs that are read, in order, if they came under names."""
    if problem.returned and not isinstance(returned, Mapping):
        xp = library(returned)
        values = _numbers(returned, len(problem.returned), f"[{', '.join(problem.returned)}]", xp)
        returned = dict(zip(problem.returned, values, strict=True))
    return returned


def _ordered(problem: Statement, returned: Any) -> Any:
    returned = _by_name(problem, returned)
    if not isinstance(returned, Mapping):
        return returned
    if problem.outputs == len(returned) == 1 and problem.output_names[0] in ("objective", "g1"):
        return list(returned.values())
    if (
        problem.kind == "reliability"
        and problem.output_names[0] == "g1"
        and "g1" not in map(checks.fold, map(str, returned))
    ):
        raise OutputError(f"g returned a dict of {', '.join(map(str, returned))}; give the thresholds as a dict too")
    return in_order(problem.output_names, returned)


def _companions(problem: Statement, outputs: Any, given: Any, what: str) -> Any:
    """The rows of a Jacobian, or the variances, in the problem's order. They come in the form of their `outputs`."""
    if problem.returned and not isinstance(given, Mapping) and not isinstance(outputs, Mapping):
        each = problem.width // problem.outputs - 1
        rows = _numbers(
            given, each * len(problem.returned), f"{what} for [{', '.join(problem.returned)}]", library(given)
        )
        given = dict(zip(problem.returned, rows.reshape(-1, each), strict=True))
    if not isinstance(given, Mapping):
        if isinstance(outputs, Mapping) and len(outputs) > 1:  # JAX may have sorted its keys
            raise OutputError(f"the simulator returns its outputs by name, so {what} must be a dict by those names too")
        return given
    lone = len(given) == 1 and problem.output_names in (("objective",), ("g1",))
    rows = list(given.values()) if lone else in_order(problem.output_names, given, single=False)
    return [in_order(problem.variable_names, row) if isinstance(row, Mapping) else row for row in rows]


def in_order(names: Sequence[str], returned: Mapping[str, Any], single: bool = True) -> list[Any]:
    values = {checks.fold(str(name)): value for name, value in returned.items()} | dict(returned)
    for name in names:
        if name not in values and checks.fold(name) not in values:
            hint = checks.suggestion(name, map(str, returned))
            raise OutputError(f"the simulator returned no {name!r}; {hint.replace('the choices are', 'it returned')}")
    found = [values[name if name in values else checks.fold(name)] for name in names]
    for name, value in zip(names, found, strict=True):
        if single and np.size(value) != 1:
            raise OutputError(f"the simulator's {name!r} must be one number, but it has shape {np.shape(value)}")
    return found


def readings_of(problem: Statement, returned: Any) -> dict[str, Any]:
    """The single numbers that came under names which nothing reads."""
    paired = problem.width > problem.outputs and isinstance(returned, tuple | list)
    named, read = _by_name(problem, returned[0] if paired else returned), set(map(checks.fold, problem.output_names))
    return {
        name: library(value).asarray(unmasked(value), float).reshape(())
        for name, value in (named.items() if isinstance(named, Mapping) else ())
        if isinstance(name, str) and checks.fold(name) not in read
        if isinstance(value, numbers.Real) or (getattr(value, "size", 0) == 1 and value.dtype.kind in "fiub")
    }


def as_outputs(problem: Statement, returned: Any, xp: Any = np) -> Any:
    """What the simulator returned as one vector of `problem.width` floats, or an `OutputError`."""
    names = ", ".join(problem.output_names)
    wanted = f"{problem.outputs} real number(s) [{names}] (further outputs are declared with constraints= or outputs=)"
    if problem.width == problem.outputs:
        return _numbers(_ordered(problem, returned), problem.outputs, wanted, xp)
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        return _numbers(
            returned, problem.width, f"a pair (outputs, {'jacobian' if problem.gradient else 'variances'})", xp
        )
    first = _numbers(_ordered(problem, returned[0]), problem.outputs, wanted, xp)
    if problem.gradient:
        jacobian = f"a Jacobian of shape ({problem.outputs}, {problem.space.point_size})"
        slopes = _companions(problem, returned[0], returned[1], "the Jacobian")
        return xp.concatenate([first, _numbers(slopes, problem.width - problem.outputs, jacobian, xp)])
    given = _companions(problem, returned[0], returned[1], "the variances")
    variances = _numbers(given, problem.outputs, f"a variance for each of [{names}]", xp)
    return xp.concatenate([first, xp.where(variances < 0, np.nan, variances)])
