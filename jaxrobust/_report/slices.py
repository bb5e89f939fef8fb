"""Lines and planes through a result's inputs, and the spread of its outputs over all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxrobust._calls import Call
from jaxrobust._results import Result
from jaxrobust._statement import REACH, Finite, Limit, Reliability, Task, Variance, in_float64
from jaxrobust.surrogate import Surrogate


def computed(function: Callable[..., Any], *arguments: Any) -> Any:
    """A JAX function's value in float64, as NumPy arrays."""
    with in_float64():
        return jax.device_get(jax.jit(function)(*arguments))


def model_columns(problem: Task) -> np.ndarray:
    """The column of a point that each of the model's inputs stands for."""
    return problem.space.owners[0]


def smooth_axes(problem: Task) -> list[int]:
    """The model's inputs that stand for continuous variables."""
    return [i for i, column in enumerate(model_columns(problem)) if not isinstance(problem.columns[column], Finite)]


def sweep_columns(problem: Any) -> np.ndarray:
    """The column of a point for each uncertain variable, or for each free design variable if nothing is uncertain."""
    return np.unique(model_columns(problem)) if problem.kind == "deterministic" else problem.space.owners[1]


def sweep(result: Result, axis: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points along one of the `sweep_columns`, with the rest at the worst case or at their centre; and that base."""
    problem: Any = result.problem
    space = problem.space
    steps = np.linspace(0.1, 0.9, count) if space.random and not space.sets[axis] else np.linspace(0, 1, count)
    shifted = result.x + result.perturbation if problem.perturbation else result.x
    known = [*([] if result.worst_points is None else result.worst_points), np.append(shifted, result.u)]
    worst = next((point for point in known if np.isfinite(point).all() and len(point) == space.point_size), np.nan)

    def line() -> tuple[Any, Any]:
        x, w = space.unit_design(jnp.asarray(result.x)), jnp.full(space.scenario_size, 0.5)
        if np.isfinite(worst).all():
            w = space.decompose(space.unit(jnp.asarray(worst)), x)[1]
        xs, ws = jnp.tile(x, (count, 1)), jnp.tile(w, (count, 1))
        if problem.kind == "deterministic":
            own = np.flatnonzero(model_columns(problem) == sweep_columns(problem)[axis])
            along = steps[:, None] if len(own) == 1 else np.eye(len(own))[np.arange(count) * len(own) // count]
            return space.point(xs.at[:, own].set(along), ws), space.point(x, w)
        return space.point(xs, ws.at[:, axis].set(steps)), space.point(x, w)

    return computed(line)


def scenarios(result: Result) -> np.ndarray:
    """Points of the chosen design that fill its uncertainty set, faces and corners included."""
    space = result.problem.space
    ws = np.clip(2 * stats.qmc.Sobol(space.scenario_size, rng=0).random(1024) - 0.5, 0, 1)
    return computed(lambda x, ws: space.point(jnp.tile(space.unit_design(x), (len(ws), 1)), ws), result.x, ws)


def plane(problem: Task, base: np.ndarray, axes: list[int], seen: np.ndarray, side: int) -> np.ndarray:
    """A grid of points over one or two of the model's inputs, through `base` and wide enough for those `seen`."""
    space = problem.space
    z, held = computed(lambda a, b: (space.unit(a), space.unit(b)), base, seen)
    lines = []
    for axis in axes:
        margin = 0.06 if space.scored[axis] else 0.0
        lines.append(np.linspace(min(held[:, axis].min() - margin, 0), max(held[:, axis].max() + margin, 1), side))
    grid = np.tile(z, (*[side] * len(axes), 1))
    grid[..., axes] = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    return computed(space.from_unit, grid)


def simulated(problem: Task, simulator: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """The outputs of a cheap simulator at each point; NaN where it raises, unless it does so everywhere."""
    call = Call(problem.replace(simulator=simulator), 0)
    rows, errors = points.reshape(-1, points.shape[-1]), []
    outputs = np.full((len(rows), problem.outputs), np.nan)
    for i, point in enumerate(rows):
        try:
            outputs[i] = call(point, i)[: problem.outputs]
        except Exception as error:
            errors.append(error)
    if len(errors) == len(rows):
        raise errors[0]
    return outputs.reshape(*points.shape[:-1], -1)


def sobol_indices(model: Surrogate, samples: int = 1024) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names of the model's inputs, and their first-order and total indices, each of shape `(outputs, inputs)`.

    Bounded variables are uniform within their bounds, and random ones follow their distribution.
    """
    problem, space = model.problem, model.problem.space
    owners = model_columns(problem)
    columns, width = np.unique(owners) if len(owners) else [0], space.design_size + space.scenario_size
    names, size = [problem.variable_names[column] for column in np.unique(owners)], len(columns)
    cubes = np.stack(np.split(stats.qmc.Sobol(2 * width, rng=0).random(samples), 2, axis=1))
    scores = np.clip(special.ndtri(cubes[..., space.design_size :]), -REACH, REACH)
    first, second = computed(
        lambda x, xi: space.unit(space.point(x, space.sample(xi))), cubes[..., : space.design_size], scores
    )
    owners = np.pad(owners, (0, space.model_size - len(owners)), constant_values=-1)
    z = np.stack([first, second, *(np.where(owners == column, second, first) for column in columns)])
    values = model.predict(computed(space.from_unit, z.reshape(-1, space.model_size)))[0]
    values = np.moveaxis(values.reshape(size + 2, samples, -1), -1, 1)
    with np.errstate(all="ignore"):
        found = stats.sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=samples)
    main, total = (np.clip(np.reshape(part, (-1, size)), 0, 1) for part in (found.first_order, found.total_order))
    return names, np.minimum(main, total)[:, : len(names)], total[:, : len(names)]


def bounds(problem: Any) -> list[tuple[int, int, float]]:
    """The output, sign and end of each `sign * (output - end) <= 0` that marks the edge of failure."""
    if isinstance(problem, Reliability):
        return [(j, int(problem.sign), end) for j, end in enumerate(problem.thresholds)]
    objectives, limits = problem.stated_goals
    limits = [*limits, *(goal.output for goal in objectives if isinstance(goal.output, Limit))]
    read = [limit for limit in limits if limit.name in problem.output_names and not isinstance(limit.measure, Variance)]
    return [(problem.output_names.index(limit.name), *side) for limit in read for side in limit.sides]
