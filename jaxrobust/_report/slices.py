"""Lines and planes through a result's inputs, along which figures are drawn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrobust._calls import Call
from jaxrobust._programs import xla
from jaxrobust._results import Result
from jaxrobust._statement import Finite, Function, Statement, Task, in_float64, in_output_units

SET_POINTS = 1024
RANDOM_REACH = 0.4  # A random variable is swept this far each way from the centre of its unit coordinate.
RANDOM_MARGIN = 0.06  # A plane reaches this far beyond the outermost call of a random variable.


class Threshold(NamedTuple):
    """An edge of failure: the output at this index fails where `sign * (output - end)` is positive."""

    output: int
    sign: int
    end: float


class Sweep(NamedTuple):
    """Points along one variable, one in each row, and the point through which they pass."""

    points: np.ndarray
    base: np.ndarray


def computed(function: Callable[..., Any], *arguments: np.ndarray) -> Any:
    """Return what a JAX function returns, computed in float64, with NumPy arrays."""
    with in_float64():
        compiled = jax.jit(function).lower(*arguments).compile(xla.options(is_optimized=False) or None)
        return jax.device_get(compiled(*arguments))


def thresholds(task: Task) -> list[Threshold]:
    """Return the limits on the outputs themselves, unlike one on a variance, and those of any probability."""
    found = []
    for i, term in enumerate(task.terms):
        is_limit = i >= task.objectives and in_output_units(term.measure)
        if is_limit or term.is_probability:
            found.append(Threshold(term.output, term.sign, term.offset))
    return found


def model_columns(task: Task) -> np.ndarray:
    """Return the column of a point that each of the model's inputs stands for."""
    of_inputs, _ = task.space.owners
    return of_inputs.astype(int)


def smooth_axes(problem: Statement) -> list[int]:
    """Return the model's inputs that stand for continuous variables."""
    variables = problem.columns
    return [axis for axis, column in enumerate(model_columns(problem)) if not isinstance(variables[column], Finite)]


def sweep_columns(task: Task) -> np.ndarray:
    """Return the column of each uncertain variable, or of each free design variable if nothing is uncertain."""
    if task.kind == "deterministic":
        return np.unique(model_columns(task))
    _, of_scenarios = task.space.owners
    return of_scenarios.astype(int)


def _worst_point(result: Result, output: int) -> np.ndarray | None:
    """Return a worst point that the result names: one of this output if it can, and never that of a closed form."""
    problem = result.problem
    if result.worst_points is not None:
        terms = (*problem.terms, *problem.cheap_limits)
        goals = [problem.translator.objectives[:1], *problem.translator.limits]
        named = [
            (terms[sides[0]], np.asarray(point))
            for sides, point in zip(goals, result.worst_points, strict=True)
            if not terms[sides[0]].is_closed_form and np.isfinite(point).all()
        ]
        if named:
            return next((point for term, point in named if term.output == output), named[0][1])
    if problem.space.sets.any() and np.isfinite([*result.u, *result.perturbation]).all():
        return computed(problem.space.joined, result.x, result.perturbation, result.u)
    return None


def sweep(result: Result, axis: int, count: int, output: int = 0) -> Sweep:
    """Return points along one of the `sweep_columns`, with the rest at an output's worst case or at their centre."""
    problem = result.problem
    space = problem.space
    worst = _worst_point(result, output)
    steps = np.linspace(0, 1, count)
    if space.random and not space.sets[axis]:
        steps = np.linspace(0.5 - RANDOM_REACH, 0.5 + RANDOM_REACH, count)

    def line() -> Sweep:
        x = space.unit_design(jnp.asarray(result.x))
        w = jnp.full(space.scenario_size, 0.5)
        if worst is not None:
            _, w = space.decompose(space.unit(jnp.asarray(worst)), x)
        designs = jnp.tile(x, (count, 1))
        scenarios = jnp.tile(w, (count, 1))
        if problem.kind != "deterministic":
            scenarios = scenarios.at[:, axis].set(steps)
        elif len(sweep_columns(problem)):
            own = np.flatnonzero(model_columns(problem) == sweep_columns(problem)[axis])
            along = steps[:, None]
            if len(own) > 1:  # A choice has a coordinate for each option.
                along = np.eye(len(own))[np.arange(count) * len(own) // count]
            designs = designs.at[:, own].set(along)
        return Sweep(space.point(designs, scenarios), space.point(x, w))  # type: ignore[arg-type]

    return computed(line)


def filling_the_sets(result: Result) -> np.ndarray:
    """Return points of the chosen design that fill its uncertainty set, faces and corners included."""
    space = result.problem.space
    cube = scipy.stats.qmc.Sobol(space.scenario_size, rng=0).random(SET_POINTS)

    def points(design: Array, scenarios: Array) -> Array:
        return space.point(jnp.tile(space.unit_design(design), (len(scenarios), 1)), scenarios)

    return computed(points, result.x, np.clip(2 * cube - 0.5, 0, 1))


def plane(task: Task, base: np.ndarray, axes: list[int], called: np.ndarray, side: int) -> np.ndarray:
    """Return a grid of `side` by `side` points over two of the model's inputs, through `base` and around the calls."""
    space = task.space
    inputs = computed(space.unit, np.vstack([base, called]))
    lines = []
    for axis in axes:
        margin = RANDOM_MARGIN if space.scored[axis] else 0.0
        low = min(np.nanmin(inputs[1:, axis]) - margin, 0)
        high = max(np.nanmax(inputs[1:, axis]) + margin, 1)
        lines.append(np.linspace(low, high, side))
    grid = np.tile(inputs[0], (side, side, 1))
    grid[..., axes] = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    return computed(space.from_unit, grid)


def simulated(problem: Statement, simulator: Function, points: np.ndarray) -> np.ndarray:
    """Return the outputs of a cheap simulator at each point, with NaN where it raises, unless it always does."""
    call = Call(problem.replace(simulator=simulator), 0)
    rows = points.reshape(-1, points.shape[-1])
    outputs = np.full((len(rows), problem.outputs), np.nan)
    errors = []
    for i, point in enumerate(rows):
        try:
            outputs[i] = call(point, i)[: problem.outputs]
        except Exception as error:
            errors.append(error)
    if len(errors) == len(rows):
        raise errors[0]
    return outputs.reshape(*points.shape[:-1], -1)
