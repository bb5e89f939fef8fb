"""The step to which a simulator rounds an output, which no interval can be narrower than."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task, in_output_units
from jaxrobust.surrogate._data import Data, highest

if TYPE_CHECKING:
    from jaxrobust.surrogate._estimate import Estimate

MOST_DIGITS = 7


def _on_grid(y: Array, step: Array) -> Array:
    return jnp.abs(y - step * jnp.round(y / step)) <= 8 * jnp.finfo(y.dtype).eps * jnp.abs(y)


def _decade(y: Array) -> Array:
    return 10 ** jnp.floor(jnp.log10(jnp.where(y == 0, 1, jnp.abs(y))) + 1e-12)


def rounding(y: Array, ok: Array, at: Array) -> Array:
    """The step near `at` to which all values are rounded, by digits or by decimals; zero if they are not."""
    steps = 10.0 ** -jnp.arange(MOST_DIGITS if y.dtype == jnp.float64 else 4)
    widest = _decade(jnp.where(ok, jnp.abs(y), 0).max())

    def coarsest(decades: Array) -> Array:
        fits = (_on_grid(y[None], steps[:, None] * decades[None]) | ~ok[None]).all(1)
        return jnp.where(fits, steps, 0).max()

    step = jnp.maximum(coarsest(_decade(y)) * _decade(at), coarsest(widest[None]) * widest)
    return jnp.where(step < 0.1 * (highest(y, ok) + highest(-y, ok)), step, 0)


def objective_rounding(task: Task, data: Data, answer: Estimate) -> Array:
    """The step to which the answer's value is rounded, if it is in the units of an output that is."""
    term = task.terms[0]
    if task.objectives == 0 or term.is_closed_form or not in_output_units(term.measure):
        return jnp.zeros(())
    return rounding(data.outputs[:, term.output], data.ok, answer.values[0])
