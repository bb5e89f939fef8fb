"""The fitted model that comes with a result."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement.problem import Task
from jaxrobust.kriging._fit import Family
from jaxrobust.kriging._warp import Warp
from jaxrobust.methods._archive import Archive


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surrogate:
    """The Kriging models of a run, one for each output, in the user's units.

    It holds only data and hyperparameters and factorizes on use, so that large studies stay small.
    """

    problem: Task = field(metadata={"static": True})
    family: Family = field(metadata={"static": True})
    data: Archive
    positions: Array  # the hyperparameters of each output, as `Family` lays them out; NaN until first use

    def __repr__(self) -> str:
        return f"Surrogate({self.family.kernel}, outputs={list(self.problem.output_names)})"

    def predict(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """The predicted outputs and their standard deviations at `points`, whose rows are `[x, u]`.

        Both have a last axis of outputs. Where the output is warped they are the median and half the central 68%.
        """
        points = np.asarray(points, dtype=float)
        if points.ndim not in (1, 2) or points.shape[-1] != self.problem.space.point_size:
            raise ValueError(f"expected rows of {', '.join(self.problem.variable_names)}, got shape {points.shape}")
        with jax.enable_x64(True):
            moments = _predict(self._in_double(), np.atleast_2d(points))
        mean, std = (np.asarray(part).reshape(*points.shape[:-1], -1) for part in moments)
        return mean, std

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each distinct successful call: its outputs, and their prediction and deviation from the other calls."""
        with jax.enable_x64(True):
            mean, std = _leave_one_out(self._in_double())
        rows = np.asarray(self.data.repeats) > 0
        return np.asarray(self.data.y)[rows, :, 0], np.asarray(mean)[rows], np.asarray(std)[rows]

    def _in_double(self) -> Surrogate:
        if self.positions.ndim != 2:
            raise ValueError("this holds the models of several runs; take one, as in runs[0].model")
        double = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, self)
        return dataclasses.replace(double, positions=self._fitted) if np.isnan(self.positions).any() else double

    @functools.cached_property
    def _fitted(self) -> Array:
        return _fit(self)


@jax.jit
def _fit(surrogate: Surrogate) -> Array:
    family, start = surrogate.family, surrogate.family.initial()
    samples = jax.tree.map(
        lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float), surrogate.data.samples(surrogate.problem)
    )
    shift = jnp.full(len(start.position) + 1, 0.5)
    return jax.lax.map(lambda sample: family.tune(sample, start, shift, 3, 30, 30).position, samples)


def _in_user_units(surrogate: Surrogate, moments: Any) -> tuple[Array, Array]:
    def one(pair: Any) -> tuple[Array, Array]:
        model, warp = surrogate.family.model(*pair)
        mean, variance = moments(model)
        low, middle, high = (Warp.backward(warp, mean + k * jnp.sqrt(variance)) for k in (-1, 0, 1))
        return middle, (high - low) / 2

    mean, std = jax.lax.map(one, (surrogate.positions, surrogate.data.samples(surrogate.problem)))
    return mean.T, std.T


@jax.jit
def _predict(surrogate: Surrogate, points: Array) -> tuple[Array, Array]:
    return _in_user_units(surrogate, functools.partial(kriging.predict, points=surrogate.problem.space.unit(points)))


@jax.jit
def _leave_one_out(surrogate: Surrogate) -> tuple[Array, Array]:
    return _in_user_units(surrogate, kriging.leave_one_out)
