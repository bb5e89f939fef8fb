"""Points that no criterion chooses: the initial design, and substitutes for proposals that would waste a call."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task, padded_hypercube, spread
from jaxrobust.search import if_needed, polish
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._failures import FailureClassifier
from jaxrobust.surrogate._posterior import Posterior, scaled_cheap_excess

MAX_ENUMERATED = 20_000


def initial_design(task: Task, key: Array, n: Array | int, rows: int, reach: float) -> Array:
    """`rows` points, of which the first `n` make a Latin hypercube of the model's inputs."""
    space = task.space
    z = padded_hypercube(key, n, rows, space.model_size)
    if space.random:
        z = jnp.where(space.scored[None], 0.5 + reach * (z - 0.5), z)
    x, w = space.decompose(z)
    return space.point(admissible(task, jax.random.fold_in(key, 1), x), w)


def admissible(task: Task, key: Array, designs: Array) -> Array:
    """Unit designs, with each that breaks a closed-form limit replaced by a random one that does not."""
    if not task.cheap_limits:
        return designs
    space = task.space
    excess = scaled_cheap_excess(task)

    def replace(x: Array, key: Array) -> Array:
        pool = space.snap(jnp.concatenate([x[None], jax.random.uniform(key, (64, len(x)))]))
        violations = jnp.nan_to_num(jax.vmap(excess)(pool).max(1, initial=0), nan=jnp.inf)
        start = pool[violations.argmin()]

        # A thin region may hold none of the pool, so the least bad is projected onto it.
        def distance_and_excess(x: Array) -> Array:
            return jnp.append(((x - start) ** 2).sum(), excess(x) + 1e-6)

        projected = polish(distance_and_excess, start, passes=30, held=space.discrete, lattice=space.lattice).x
        return jnp.where(violations.min() <= 0, start, projected)

    return jax.vmap(replace)(designs, jax.random.split(key, len(designs)))


def useful_call(posterior: Posterior, key: Array, x: Array, w: Array) -> tuple[Array, Array]:
    """The proposed design and scenario, unless their call is known already, is not finite or is likely to fail.

    One that may fail retreats towards the nearest success. Otherwise the call goes to the emptiest place.
    """
    space = posterior.space
    if posterior.problem.equalities is not None:  # A rule of the user's own may keep only to their band.
        x = space.snap(x)
    own = _prospect(posterior, x, w)

    def substitute() -> tuple[Array, Array]:
        candidates = spread(jax.random.uniform(key, (len(x) + len(w),)), 128)
        designs = space.snap(candidates[:, : len(x)])
        scenarios = candidates[:, len(x) :]
        preference = jnp.zeros(len(designs))
        if posterior.hazard is not None:
            retreats, retreat_preference = _retreats(posterior.hazard, space.embed(x, w))
            retreat_designs, retreat_scenarios = space.decompose(retreats)
            designs = jnp.concatenate([designs, space.snap(retreat_designs)])
            scenarios = jnp.concatenate([scenarios, retreat_scenarios])
            preference = jnp.concatenate([preference, retreat_preference])
        violations, clearances = jax.vmap(lambda x, w: _prospect(posterior, x, w))(designs, scenarios)
        scores = jnp.where(clearances > 0, clearances + preference, clearances)
        best = jnp.where(violations == violations.min(), scores, -jnp.inf).argmax()
        none_is_better = own.violation < violations[best]
        return jnp.where(none_is_better, x, designs[best]), jnp.where(none_is_better, w, scenarios[best])

    return if_needed((own.violation > 0) | (own.clearance <= 0), substitute, (x, w))


class _Prospect(NamedTuple):
    """Whether a point is worth a call.

    Attributes:
        violation: by how much its design breaks the closed-form limits, or zero.
        clearance: its distance to the nearest call. It is negative if the point is known, or is likely to fail.
    """

    violation: Array
    clearance: Array


def _prospect(posterior: Posterior, x: Array, w: Array) -> _Prospect:
    data = posterior.data
    z = posterior.space.embed(x, w)
    distance = data.distances(z).min()
    if posterior.pending is not None:
        to_pending = jnp.abs(posterior.space.unit(posterior.pending) - z[None]).max(1)
        distance = jnp.minimum(distance, jnp.nan_to_num(to_pending, nan=jnp.inf).min())
    if posterior.problem.noise is None:
        distance -= 10 * data.resolution
    else:  # a noisy call is worth repeating
        distance += 1e-3
    violation = jnp.nan_to_num(posterior.cheap(x).max(initial=0), nan=jnp.inf, posinf=jnp.inf)
    failing = 0 if posterior.hazard is None else posterior.hazard.excess(z)
    clearance = jnp.where(failing > 0, -failing, distance)
    return _Prospect(jnp.where(jnp.isnan(clearance), jnp.inf, violation), jnp.nan_to_num(clearance))


def _retreats(classifier: FailureClassifier, z: Array) -> tuple[Array, Array]:
    """Model inputs on the way from `z` to the nearest success, and a preference for the shortest if `z` may fail."""
    data = classifier.data
    offsets = (data.z - z[None]) @ classifier.metric
    nearest = jnp.where(data.ok, (offsets**2).sum(1), jnp.inf).argmin()
    shares = jnp.linspace(0.05, 0.99, 24)
    preference = jnp.where(classifier.excess(z) > 0, 100 - 10 * shares, 0)
    return z[None] + shares[:, None] * offsets[nearest][None], preference


class Untried(NamedTuple):
    """The points of a finite space, or a sample if they are too many, and which of them may still be called."""

    points: Array
    is_free: Array

    @property
    def is_used_up(self) -> Array:
        """Whether no point is left."""
        return ~self.is_free.any()

    def nearest(self, task: Task, point: Array) -> Array:
        """The free point that is nearest to another."""
        squares = ((task.space.unit(self.points) - task.space.unit(point)[None]) ** 2).sum(1)
        return self.points[jnp.where(self.is_free, squares, jnp.inf).argmin()]


def untried(task: Task, key: Array, data: Data, pending: Array | None) -> Untried:
    """What is left to call in a finite space."""
    space = task.space
    if (space.combinations or 0) <= MAX_ENUMERATED:
        x, w = space.every_point()
    else:
        x, w = space.decompose(jax.random.uniform(key, (MAX_ENUMERATED // 10, space.model_size)))
        x = space.snap(x)
    points = space.point(x, w)
    is_valid = jax.vmap(task.cheap_excess)(x).max(1, initial=0) <= 0
    if space.lattice is not None and space.lattice.plane is not None:
        is_valid &= jax.vmap(space.lattice.plane.holds)(x)
    is_unknown = jax.lax.map(lambda point: is_new(task, data, pending, point), points, batch_size=256)
    return Untried(points, is_valid & is_unknown)


def may_be_called(task: Task, point: Array) -> Array:
    """Whether a point between two evaluations keeps the fixed values and the equalities, as earlier data need not."""
    space = task.space
    is_allowed = ~space.is_elsewhere(space.unit(point))
    if space.lattice is None or space.lattice.plane is None or task.perturbation is not None:
        return is_allowed
    return is_allowed & space.lattice.plane.holds(space.unit_design(point[: space.split]))


def is_new(task: Task, data: Data, pending: Array | None, point: Array) -> Array:
    """Whether a point has neither been called nor is being called."""
    z = task.space.unit(point)

    def coincides(others: Array) -> Array:
        return jnp.abs(others - z[None]).max(1) < data.resolution

    was_called = (coincides(data.z) & (data.returned | data.failed)).any()  # Data with gaps leave it to be called.
    if pending is None:
        return ~was_called
    return ~was_called & ~coincides(task.space.unit(pending)).any()
