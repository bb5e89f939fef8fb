"""The record of what the models predicted of the latest calls, before those were made.

Unlike the errors in predicting each call from the others, these owe nothing to hyperparameters that were fitted to it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task
from jaxrobust.kriging import Warp
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._output import Output

LENGTH = 12  # predictions that are kept
FEWEST = 6  # that must have been tested before the record counts
NORMAL_MEDIAN = 0.6745  # of the magnitude of a standard normal variable
SURE = 3.0  # standard deviations
GAP = 0.02  # of an output's range, between the calls on the two sides of its limit


class Outcomes(NamedTuple):
    """How the recorded predictions turned out. Each field has shape `(outputs,)`.

    Attributes:
        scale: the factor by which their deviations would have had to be multiplied, or zero if too few are tested.
        surprises: how many were sure of the wrong side of the limit.
        aimed_at_a_gap: how many lay in a gap across the limit, in which no call has ever landed.
    """

    scale: Array
    surprises: Array
    aimed_at_a_gap: Array


class Record(NamedTuple):
    """The latest predictions, the newest last. They are in the user's units, since the warps change between steps.

    Attributes:
        z: the model inputs. Shape `(LENGTH, model_size)`.
        values: the median less one deviation, the median, and the median plus one deviation, of a call. Shape
            `(outputs, LENGTH, 3)`, and NaN where there is no prediction.
    """

    z: Array
    values: Array

    @classmethod
    def empty(cls, task: Task) -> Record:
        """The record before the first prediction."""
        return cls(jnp.zeros((LENGTH, task.space.model_size)), jnp.full((task.outputs, LENGTH, 3), jnp.nan, float))

    def add(self, outputs: Output, z: Array, means: Array, deviations: Array) -> Record:
        """The record with a call's moments at `z`, as latent values of the `outputs`, in place of its oldest."""
        latent = (means + outputs.zero)[:, None] + deviations[:, None] * jnp.array([[-1, 0, 1]])
        values = jax.vmap(Warp.backward)(outputs.warp, latent)
        return Record(jnp.concatenate([self.z[1:], z[None]]), jnp.concatenate([self.values[:, 1:], values[:, None]], 1))

    def without(self, is_stale: Array) -> Record:
        """The record with nothing left of the outputs that are marked, as when they come to be read otherwise."""
        return self._replace(values=jnp.where(is_stale[:, None, None], jnp.nan, self.values))

    def outcomes(self, data: Data, outputs: Output, is_exact: Array, resolution: float) -> Outcomes:
        """Hold the predictions against those calls that have ended with an exact value, shape `(outputs, rows)`."""
        distances = jax.vmap(data.distances)(self.z)
        rows = distances.argmin(1)
        is_tested = is_exact[:, rows] & (distances.min(1) < 10 * data.resolution)[None]

        predicted = jax.vmap(Output.level)(outputs, self.values)
        latent = jax.vmap(Output.level)(outputs, data.outputs.T)
        seen = latent[:, rows]
        medians = predicted[:, :, 1]
        deviations = jnp.hypot((predicted[:, :, 2] - predicted[:, :, 0]) / 2, resolution)
        scores = jnp.abs(seen - medians) / deviations
        is_tested &= jnp.isfinite(scores)

        # The median, since one call at a new feature says little of the model where it has many.
        count = is_tested.sum(1)
        ranked = jnp.sort(jnp.where(is_tested, scores, jnp.inf), 1)
        middle = jnp.take_along_axis(ranked, count[:, None] // 2, 1)[:, 0]
        is_surprise = is_tested & (jnp.sign(seen) * medians < -SURE * deviations)
        is_in_gap = is_tested & _is_in_gap(medians, latent, data.ok)
        return Outcomes(jnp.where(count >= FEWEST, middle / NORMAL_MEDIAN, 0), is_surprise.sum(1), is_in_gap.sum(1))


def _is_in_gap(medians: Array, latent: Array, rows: Array) -> Array:
    """Which medians lie between the latent values on the two sides of zero, where those are far apart."""
    below = jnp.where(rows[None] & (latent <= 0), latent, -jnp.inf).max(1, keepdims=True)
    above = jnp.where(rows[None] & (latent > 0), latent, jnp.inf).min(1, keepdims=True)
    is_gap = jnp.isfinite(above - below) & (above - below > GAP)
    return is_gap & (below < medians) & (medians < above)
