"""The fitted model that comes with a result."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import Task, checks, forms, in_float64, join, library, split, traced, unrounded
from jaxrobust.kriging import Family, Sample
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._precision import in_double
from jaxrobust.surrogate._specification import Specification


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surrogate:
    """The Kriging models of a run, one for each output, in the user's units; a pytree.

    It holds only data and hyperparameters and factorizes on use, so that large studies stay small.
    """

    problem: Task
    family: Family = field(metadata={"static": True})
    data: Data
    positions: Array  # the hyperparameters of each output, as `Family` lays them out; NaN until first use

    def __repr__(self) -> str:
        return f"Surrogate({self.family.kernel}, outputs={list(dict.fromkeys(self.problem.output_names))})"

    @classmethod
    def unfitted(cls, problem: Task, data: Data) -> Surrogate:
        """For a method that keeps data but no such model. It is fitted when it is first used."""
        family = Specification(warp=False)._family(problem)
        data = data._replace(marks=jnp.zeros(data.y.shape[:2], jnp.int8))
        return cls(
            problem.statement(), family, data, jnp.full((len(problem.leaders), len(family.bounds()[0])), jnp.nan)
        )

    def predict(self, points: Any) -> tuple[Any, Any]:
        """The predicted outputs and their standard deviations at `points`, whose rows are `[x, u]`.

        `points` may also be a dict with a value, or an array of numbers, for each variable.
        Both have a last axis of outputs. Where the output is warped they are the median and half the central 68%.
        It computes in float64 whatever JAX's flags, and works under `jax.jit`, `jax.vmap` and `jax.grad`.
        """
        points = self._in_order(points) if isinstance(points, Mapping) else points
        points, space = library(points).asarray(points, dtype=float), self.problem.space
        if space.coarse and points.shape[-1:] == (space.stop,):  # the true level is meant
            points = library(points).insert(points, space.stop, space.coarse, axis=-1)
        if points.ndim not in (1, 2) or points.shape[-1] != self.problem.space.point_size:
            raise ValueError(f"expected rows of {', '.join(self.problem.variable_names)}, got shape {points.shape}")
        skeleton, arrays = self._parts()
        if traced((points, arrays)):
            return in_double(functools.partial(_predict, skeleton), arrays, jnp.asarray(points))
        with in_float64():
            return jax.device_get(_predict(skeleton, arrays, points))

    def _in_order(self, values: Mapping[str, Any]) -> Any:
        names = self.problem.variable_names[: self.problem.space.stop]
        if set(values) != set(names):
            raise ValueError(f"expected a value for each of {', '.join(names)}, got {', '.join(map(str, values))}")
        columns = [forms.number_of(p, values[name], name) for name, p in zip(names, self.problem.columns, strict=False)]
        xp = library(columns)
        return xp.stack(xp.broadcast_arrays(*map(xp.asarray, columns)), -1)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each distinct successful call: its outputs, and their prediction and deviation from the other calls."""
        with in_float64():
            mean, std = _leave_one_out(*self._parts())
        rows = np.asarray(self.data.repeats) > 0
        seen = np.asarray(self.data.y)[rows][:, self.problem.leaders, 0]
        return _raw(self.problem, seen), np.asarray(mean)[rows], np.asarray(std)[rows]

    def _without_code(self) -> Surrogate:
        """Predictions do not need the cheap functions."""
        if not (self.problem.cheap_objective or self.problem.cheap_constraints):
            return self
        return dataclasses.replace(self, problem=self.problem.replace(cheap_objective=None, cheap_constraints=()))

    def _parts(self) -> tuple[Any, Any]:
        """What a program is compiled for, and what it is given."""
        if self.positions.ndim != 2:
            raise ValueError("this holds the models of several runs; take one, as in runs[0].model, or use jax.vmap")
        problem, numbers = split(self._without_code().problem._unnamed(), lift=True)
        plain = self.data.marks is None or not (traced(self.data.marks) or np.asarray(self.data.marks).any())
        skeleton, arrays = (
            (problem, self.family),
            (numbers, self.data._replace(marks=None) if plain else self.data, self.positions),
        )
        if traced(arrays):
            with jax.enable_x64(True):
                return skeleton, (*arrays[:2], _fitted(skeleton, arrays))
        if np.isnan(self.positions).any() and "_positions" not in vars(self):
            with in_float64(), jax.ensure_compile_time_eval():
                checks.assign(self, _positions=np.asarray(_fitted(skeleton, arrays)))
        return skeleton, (*arrays[:2], vars(self).get("_positions", self.positions))


def joined(skeleton: Any, arrays: Any) -> tuple[Task, Family, Sample, Array, Array]:
    numbers, data, positions = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, arrays)
    problem = join(skeleton[0], numbers)
    return problem, skeleton[1], data.samples(problem), positions, data.clipping()[problem.leaders]


@functools.partial(jax.jit, static_argnums=0)
@unrounded
def _fitted(skeleton: Any, arrays: Any) -> Array:
    _, family, samples, positions, _ = joined(skeleton, jax.lax.stop_gradient(arrays))
    start, shift = family.initial(), jnp.full(positions.shape[1] + 1, 0.5)

    def fit() -> Array:
        return jax.lax.map(lambda sample: family.tune(sample, start, shift, 3, 30, 30).position, samples)

    return jax.lax.cond(jnp.isnan(positions).any(), fit, lambda: positions)


def _raw(problem: Task, leading: Any) -> Any:
    return leading if problem.goals is None else problem.goals.raw(leading)


def _in_user_units(
    problem: Task, family: Family, samples: Sample, positions: Array, clipping: Array, moments: Any
) -> tuple[Array, Array]:
    def one(pair: Any) -> tuple[Array, Array]:
        model, warp = family.model(*pair[:2])
        mean, variance = moments(model)
        low, middle, high = (jnp.clip(warp.backward(mean + k * jnp.sqrt(variance)), *pair[2]) for k in (-1, 0, 1))
        return middle, (high - low) / 2

    mean, std = jax.lax.map(one, (positions, samples, clipping))
    return _raw(problem, mean.T), std.T


@functools.partial(jax.jit, static_argnums=0)
@unrounded
def _predict(skeleton: Any, arrays: Any, points: Array) -> tuple[Array, Array]:
    problem, family, samples, positions, clipping = joined(skeleton, arrays)
    z = problem.space.unit(points.astype(float))
    return _in_user_units(problem, family, samples, positions, clipping, lambda model: kriging.predict(model, z))


@functools.partial(jax.jit, static_argnums=0)
@unrounded
def _leave_one_out(skeleton: Any, arrays: Any) -> tuple[Array, Array]:
    return _in_user_units(*joined(skeleton, arrays), kriging.leave_one_out)
