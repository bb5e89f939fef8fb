"""What the calls that gave no output mean for a probability of failure."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods.reliability import _mixture
from jaxrobust.methods.reliability._limit_state import model_inputs, predicted_to_fail
from jaxrobust.search import if_needed
from jaxrobust.surrogate import Z95, Doubt, Estimate, ImportanceSample, Posterior

EDGE = 0.7  # Within this log of the ratio of distances to failed and to successful calls, either outcome may hold.
DIRECTIONS = 256  # So many random half-spaces are tried as the region in which calls fail.
MATTERS = 0.05  # Failed calls earn a warning once they leave this share of the probability open.


class FailedCalls:
    """The region in which the simulator gives no output, as far as the calls show it.

    A failed call that lies where the models fail anyway is explained by them. The others mark a region of their own.

    Attributes:
        is_unexplained: which rows of the data are such calls.
        count_as_failures: whether that region belongs to the estimate. It does if the user says so, or if every
            failed call gave a sentinel value on the failing side. Otherwise only the interval allows for it.
    """

    def __init__(self, posterior: Posterior) -> None:
        assert posterior.hazard is not None
        data = posterior.data
        self._posterior = posterior
        _, self._called = posterior.space.decompose(data.z)
        self.is_unexplained = data.failed & ~predicted_to_fail(posterior.terms, posterior.space, self._called)
        self._near_any = posterior.hazard
        self._near_unexplained = posterior.hazard._replace(data=data._replace(failed=self.is_unexplained))

        is_sentinel = (data.marked().marks != 0).any(1)
        are_all_sentinels = (is_sentinel | ~data.failed).all()
        self.count_as_failures = (posterior.problem.failed_calls == "failures") | are_all_sentinels

    def moments(self, scenarios: Array) -> tuple[Array, Array]:
        """The region as one more limit state: a mean and a standard deviation for each row of unit scenarios."""
        z = model_inputs(self._posterior.space, scenarios)
        closeness = jnp.clip(jax.vmap(self._near_unexplained.closeness)(z), -10, 10)
        is_counted = self.count_as_failures & self.is_unexplained.any()
        return jnp.where(is_counted, closeness, -1e9), jnp.full_like(closeness, EDGE / 2)

    def widened(self, estimate: Estimate, centres: Array, case: Array | None, key: Array) -> Estimate:
        """The estimate with room in its interval for the region's being otherwise than it was counted.

        Args:
            estimate: a probability and its interval.
            centres: normal scores around which the models fail, one in each row.
            case: the member of any sets that the estimate is about.
            key: a JAX random key.
        """
        has_failed_calls = self._posterior.data.failed.any()
        less, more = if_needed(has_failed_calls, lambda: self._room(centres, case, key), jnp.zeros(2))
        is_left_open = self.is_unexplained.any() & ~self.count_as_failures
        matters = is_left_open | (less + more > MATTERS * estimate.values[0])
        return estimate._replace(
            interval=jnp.clip(estimate.interval + jnp.stack([-less, more]), 0, 1),
            doubts=estimate.doubts | Doubt.FAILED_CALLS.when(matters),
        )

    def sample(self, centres: Array, key: Array) -> ImportanceSample:
        """A sample around `centres` and on the way from the origin to the failed calls, where the region weighs."""
        space, data = self._posterior.space, self._posterior.data
        pick_key, draw_key = jax.random.split(key)
        is_wanted = jnp.where(self.is_unexplained.any(), self.is_unexplained, data.failed)
        scores = jnp.where(space.sets[None], 0, space.scores(self._called))
        rows = jax.random.categorical(pick_key, jnp.where(is_wanted, 0, -1e9), shape=(_mixture.CENTRES,))
        on_the_way = jnp.linspace(0.4, 1, _mixture.CENTRES)[:, None] * scores[rows]
        return _mixture.draw(jnp.concatenate([centres, on_the_way]), draw_key)

    def _room(self, centres: Array, case: Array | None, key: Array) -> Array:
        """How much less and how much more the probability may be than it was counted."""
        posterior, space = self._posterior, self._posterior.space
        sample_key, direction_key = jax.random.split(key)
        sample = self.sample(centres, sample_key)
        scenarios = space.sample(sample.scores, case)
        z = model_inputs(space, scenarios)
        near_any = jax.vmap(self._near_any.closeness)(z)
        near_unexplained = jax.vmap(self._near_unexplained.closeness)(z)

        models_fail = predicted_to_fail(posterior.terms, space, scenarios)
        is_counted = models_fail | (self.count_as_failures & (near_unexplained > 0))
        may_be_safe = jnp.where(self.count_as_failures, ~models_fail & (near_unexplained < EDGE), near_any > 0)
        in_half_space = self._in_worst_half_spaces(z, sample.weights * ~is_counted, direction_key)
        may_fail = in_half_space | (near_unexplained > -EDGE) | (near_any > 0)

        weights = jnp.stack([is_counted & may_be_safe, ~is_counted & may_fail]) * sample.weights[None]
        sampling_errors = jnp.sqrt((weights**2).sum(1))
        return weights.sum(1) + Z95 * sampling_errors

    def _in_worst_half_spaces(self, z: Array, weights: Array, key: Array) -> Array:
        """Which of the model inputs `z` lie in the worst half-space of some unexplained call.

        Nearness alone would take the region for a patch around each failed call, but a simulator more often fails
        everywhere beyond some threshold. So each such call gets the half-space of most `weights` that holds it and no
        successful call. There is none for a call amid successful ones.
        """
        data = self._posterior.data
        size = z.shape[1]
        axes = jnp.eye(size)
        towards_calls = data.z - 0.5
        normals = jnp.concatenate([axes, -axes, towards_calls, jax.random.normal(key, (DIRECTIONS, size))])

        heights = data.z @ normals.T
        edges = jnp.where(data.ok[:, None], heights, -jnp.inf).max(0)
        holds_call = self.is_unexplained[:, None] & (heights > edges[None])
        holds_input = z @ normals.T > edges[None]

        masses = weights @ holds_input
        worst = jnp.where(holds_call, masses[None], -1).argmax(1)
        return (holds_input[:, worst] & holds_call.any(1)[None]).any(1)
