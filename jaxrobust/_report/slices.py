"""Lines and planes through a result's inputs, and the spread of its outputs over all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxrobust._runners import Call, Result
from jaxrobust._statement import REACH, Distribution, Task, from_score
from jaxrobust.surrogate import Surrogate


def computed(function: Callable[..., Any], *arguments: Any) -> Any:
    """A JAX function's value in float64, as NumPy arrays."""
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(function)(*arguments))


def _varying(function: Callable[[Any], Any], size: int) -> np.ndarray:
    """For each unit coordinate that moves anything, the first entry of `function`'s value that it moves."""
    values = computed(function, np.vstack([np.full(size, 0.5), 0.5 + 0.25 * np.eye(size)]))
    moved = values[1:] != values[0]
    return moved.argmax(1)[moved.any(1)]


def model_columns(problem: Task) -> np.ndarray:
    """The column of a point that each of the model's inputs stands for."""
    return _varying(problem.space.from_unit, problem.space.model_size)


def sweep_columns(problem: Any) -> np.ndarray:
    """The column of a point for each uncertain variable, or for each free design variable if nothing is uncertain."""
    space = problem.space
    if problem.kind == "deterministic":
        return model_columns(problem)
    return _varying(lambda w: space.point(jnp.full((len(w), space.design_size), 0.5), w), space.scenario_size)


def sweep(result: Result, axis: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points along one of the `sweep_columns`, with the rest at the worst case or at their centre; and that base."""
    problem: Any = result.problem
    space = problem.space
    steps = np.linspace(0.1, 0.9, count) if space.random else np.linspace(0, 1, count)
    worst = np.concatenate([result.x + (result.perturbation if problem.perturbation else 0), result.u])

    def line() -> tuple[Any, Any]:
        x, w = space.unit_design(jnp.asarray(result.x)), jnp.full(space.scenario_size, 0.5)
        if problem.kind == "worst-case" and np.isfinite(worst).all():
            w = space.decompose(space.unit(jnp.asarray(worst)), x)[1]
        xs, ws = jnp.tile(x, (count, 1)), jnp.tile(w, (count, 1))
        if problem.kind == "deterministic":
            return space.point(xs.at[:, axis].set(steps), ws), space.point(x, w)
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
        margin = 0.06 if space.random and axis >= space.built_size else 0.0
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
    names = [problem.variable_names[column] for column in model_columns(problem)]
    size, random = space.model_size, isinstance(problem.environment, Distribution)
    first, second = np.split(stats.qmc.Sobol(2 * size, rng=0).random(samples), 2, axis=1)
    z = np.stack([first, second, *(np.where(np.arange(size) == i, second, first) for i in range(size))])
    if random:
        z[..., space.built_size :] = from_score(np.clip(special.ndtri(z[..., space.built_size :]), -REACH, REACH))
    values = model.predict(computed(space.from_unit, z.reshape(-1, size)))[0]
    values = np.moveaxis(values.reshape(size + 2, samples, -1), -1, 1)
    with np.errstate(all="ignore"):
        found = stats.sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=samples)
    main, total = (np.clip(np.reshape(part, (-1, size)), 0, 1) for part in (found.first_order, found.total_order))
    return names, np.minimum(main, total)[:, : len(names)], total[:, : len(names)]
