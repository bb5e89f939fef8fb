"""Where the simulator fails: a soft nearest-neighbour classifier whose metric is chosen by leave-one-out error."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Space, spread
from jaxrobust.kriging import squared_distances
from jaxrobust.search import if_needed
from jaxrobust.surrogate._data import Data

FAILURE_SHARE = 0.15  # of the calls after the initial design that may go to finding the failing region's edge
# The limit on a call's closeness to failures: at first, its rise for each failure that is still allowed, and its range.
FIRST_LIMIT = -1.5
LIMIT_PER_FAILURE = 0.8
LIMITS = -3, -0.4
METRIC_MARGINS = (0, 0.3, 0.6, 1.2)  # a plane is fitted to the points that judge it, and more coordinates fit better
NEWTON_STEPS = 12
RIDGE = 1e-4


class FailureClassifier(NamedTuple):
    """Says whether a call is likely to fail, from the calls that did.

    Attributes:
        data: the calls.
        metric: distances are measured between `z @ metric`.
        of_design: whether the design alone explains the failures.
        limit: the `closeness` beyond which a call is not worth making.
    """

    data: Data
    metric: Array
    of_design: Array
    limit: Array

    def closeness(self, z: Array) -> Array:
        """The log of the distance to the successes over that to the failures: positive where failure is likelier."""
        squares = squared_distances((z @ self.metric)[None], self.data.z @ self.metric)[0]
        return jnp.where(self.data.failed.any(), _log_distance_ratio(squares, self.data), -10)

    def excess(self, z: Array) -> Array:
        """A constraint that is positive where a call is too likely to fail."""
        return 0.2 * jnp.maximum(self.closeness(z) - self.limit, -2)


def classify_failures(data: Data, design_size: int, initial: int | Array) -> FailureClassifier:
    """The classifier of the calls so far. The first `design_size` coordinates of their inputs are the design's.

    Its limit tightens as failures mount after the `initial` calls, which holds their share to about a sixth even
    when the optimum lies on the edge of the failing region.
    """
    euclidean = jnp.eye(data.z.shape[1]), jnp.array(False)
    metric, of_design = if_needed(data.failed.any(), lambda: _best_metric(data, design_size), euclidean)
    late_failures = (data.failed & (jnp.arange(len(data.z)) >= initial)).sum()
    allowance = FAILURE_SHARE * jnp.maximum(data.count - initial, 0) - late_failures
    limit = jnp.clip(FIRST_LIMIT + LIMIT_PER_FAILURE * allowance, *LIMITS)
    return FailureClassifier(data, metric, of_design, limit.astype(data.z.dtype))


def share_failing(classifier: FailureClassifier, space: Space, x: Array) -> Array:
    """The share of the uncertainty of design `x` in which calls are expected to fail."""
    data = classifier.data

    def share() -> Array:
        _, called = space.decompose(data.z, jnp.broadcast_to(x, (len(data.z), len(x))))
        scenarios = jnp.concatenate([called, spread(jnp.zeros(space.scenario_size), 64)])
        closeness = jax.lax.map(lambda w: classifier.closeness(space.embed(x, w)), scenarios, batch_size=64)
        return (closeness > 0).mean(dtype=x.dtype)

    return if_needed(data.failed.any(), share, jnp.zeros((), x.dtype))


def _log_distance_ratio(squares: Array, data: Data) -> Array:
    """Each distance is a soft minimum of those to the calls of its kind, whose `squares` are given."""
    scores = -4 * jnp.log(squares + 1e-14)
    near_failures = jax.nn.logsumexp(jnp.where(data.failed, scores, -1e3))
    near_successes = jax.nn.logsumexp(jnp.where(data.ok, scores, -1e3))
    return (near_failures - near_successes) / 8


def _best_metric(data: Data, design_size: int) -> tuple[Array, Array]:
    """The best of four metrics, and whether it is of the design alone.

    They are the Euclidean distance and the distance across one plane, over the design's coordinates and over all.
    """
    size = data.z.shape[1]
    of_design = np.arange(size) < design_size
    subsets = np.stack([of_design, np.ones(size, bool)])
    design_normal, full_normal = jax.lax.map(lambda columns: _separating_direction(data, columns), subsets)
    metrics = jnp.stack(
        [
            jnp.diag(of_design * jnp.ones(size)),
            jnp.outer(design_normal, design_normal),
            jnp.eye(size),
            jnp.outer(full_normal, full_normal),
        ]
    )

    def leave_one_out_error(metric: Array) -> Array:
        squares = squared_distances(data.z @ metric, data.z @ metric) + 1e6 * jnp.eye(len(data.z))
        failure_probability = jax.nn.sigmoid(8 * jax.vmap(_log_distance_ratio, (0, None))(squares, data))
        return ((data.ok | data.failed) * (failure_probability - data.failed) ** 2).sum()

    best = (jax.lax.map(leave_one_out_error, metrics) + jnp.array(METRIC_MARGINS)).argmin()
    return metrics[best], best < 2


def _separating_direction(data: Data, columns: Array) -> Array:
    """The normal of a plane between the successes and the failures, by Newton steps on a logistic regression."""
    features = jnp.concatenate([(data.z - 0.5) * columns[None], jnp.ones_like(data.z[:, :1])], 1)
    is_call = data.ok | data.failed

    def newton_step(_: int, weights: Array) -> Array:
        probability = jax.nn.sigmoid(features @ weights)
        gradient = (is_call * (probability - data.failed)) @ features + RIDGE * weights
        curvatures = is_call * probability * (1 - probability)
        hessian = (features.T * curvatures[None]) @ features + RIDGE * jnp.eye(len(weights))
        return weights - jnp.linalg.solve(hessian, gradient)

    weights = jax.lax.fori_loop(0, NEWTON_STEPS, newton_step, jnp.zeros(features.shape[1]))
    normal = jnp.nan_to_num(weights[:-1]) * columns
    return normal / (jnp.linalg.norm(normal) + 1e-30)
