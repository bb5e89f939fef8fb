"""Where the simulator fails: a soft nearest-neighbour classifier whose metric is chosen by leave-one-out error."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Space
from jaxrobust.kriging import squared_distances
from jaxrobust.search import if_needed, spread
from jaxrobust.surrogate._data import Data

FAILURE_SHARE = 0.15  # of the calls after the initial design that may go to finding the failing region's edge
METRIC_MARGINS = (0, 0.3, 0.6, 1.2)  # a plane is fitted to the points that judge it, and more coordinates fit better


class Hazard(NamedTuple):
    data: Data
    metric: Array  # distances are measured between `z @ metric`
    of_design: Array  # whether the design alone explains the failures
    limit: Array

    def closeness(self, z: Array) -> Array:
        """The log of the distance to the successes over that to the failures: positive where failure is likelier."""
        squares = squared_distances((z @ self.metric)[None], self.data.z @ self.metric)[0]
        return jnp.where(self.data.failed.any(), _log_ratio(squares, self.data.failed, self.data.ok), -10)

    def excess(self, z: Array) -> Array:
        """Positive where a call is too likely to fail."""
        return 0.2 * jnp.maximum(self.closeness(z) - self.limit, -2)


def _log_ratio(squares: Array, failed: Array, ok: Array) -> Array:
    scores = -4 * jnp.log(squares + 1e-14)
    bad, good = (jax.nn.logsumexp(jnp.where(rows, scores, -1e3)) for rows in (failed, ok))
    return (bad - good) / 8


def _separating_direction(data: Data, columns: np.ndarray) -> Array:
    """The normal of a plane between the successes and the failures, by Newton steps on a logistic regression."""
    features = jnp.concatenate([(data.z - 0.5) * columns[None], jnp.ones_like(data.z[:, :1])], 1)
    used = data.ok | data.failed

    def newton(_: int, weights: Array) -> Array:
        p = jax.nn.sigmoid(features @ weights)
        hessian = (features.T * (used * p * (1 - p))[None]) @ features + 1e-4 * jnp.eye(len(weights))
        return weights - jnp.linalg.solve(hessian, (used * (p - data.failed)) @ features + 1e-4 * weights)

    normal = jnp.nan_to_num(jax.lax.fori_loop(0, 12, newton, jnp.zeros(features.shape[1]))[:-1]) * columns
    return normal / (jnp.linalg.norm(normal) + 1e-30)


def hazard(data: Data, design_size: int, initial: int) -> Hazard:
    """Classify by the plain distance or that across one plane, over the design coordinates or over all.

    The limit tightens as failures mount after the `initial` calls, which holds their share to about a sixth even
    when the optimum lies on the edge of the failing region.
    """
    size = data.z.shape[1]
    subsets = [np.arange(size) < design_size, np.ones(size, bool)]

    def choose() -> tuple[Array, Array]:
        normals = jax.lax.map(lambda columns: _separating_direction(data, columns), np.stack(subsets))
        plain = [jnp.diag(columns * jnp.ones(size)) for columns in subsets]
        metrics = jnp.stack([plain[0], jnp.outer(normals[0], normals[0]), plain[1], jnp.outer(normals[1], normals[1])])

        def error(metric: Array) -> Array:
            squares = squared_distances(data.z @ metric, data.z @ metric) + 1e6 * jnp.eye(len(data.z))
            odds = jax.vmap(_log_ratio, (0, None, None))(squares, data.failed, data.ok)
            return ((data.ok | data.failed) * (jax.nn.sigmoid(8 * odds) - data.failed) ** 2).sum()

        best = (jax.lax.map(error, metrics) + jnp.array(METRIC_MARGINS)).argmin()
        return metrics[best], best < 2

    metric, of_design = if_needed(data.failed.any(), choose, (jnp.eye(size), jnp.array(False)))
    late = (data.failed & (jnp.arange(len(data.z)) >= initial)).sum()
    allowance = FAILURE_SHARE * jnp.maximum(data.count - initial, 0) - late
    return Hazard(data, metric, of_design, jnp.clip(-1.5 + 0.8 * allowance, -3, -0.4).astype(data.z.dtype))


def share_failing(classifier: Hazard, space: Space, x: Array) -> Array:
    """The share of the uncertainty set of design `x` in which calls are expected to fail."""
    data = classifier.data

    def share() -> Array:
        own = space.decompose(data.z, jnp.broadcast_to(x, (len(data.z), len(x))))[1]
        scenarios = jnp.concatenate([own, spread(jnp.zeros(space.scenario_size), 64)])
        failing = jax.lax.map(lambda w: classifier.closeness(space.embed(x, w)), scenarios, batch_size=64) > 0
        return failing.mean(dtype=x.dtype)

    return if_needed(data.failed.any(), share, jnp.zeros((), x.dtype))
