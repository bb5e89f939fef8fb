"""What the calls that gave no output mean for a probability of failure."""

from __future__ import annotations

from typing import NamedTuple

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


class IntervalWidening(NamedTuple):
    """What the failed calls leave open of a probability.

    Attributes:
        less, more: how far it may lie below and above its estimate.
        untested: the part of `more` that successful calls could still rule out.
        scenario: a call that would test that part.
    """

    less: Array
    more: Array
    untested: Array
    scenario: Array

    def is_worth_a_call(self, probability: Array) -> Array:
        """Whether calls could lower the upper end of the interval by a share that matters."""
        return self.untested > 0.5 * MATTERS * (probability + self.more)


class FailedCalls:
    """The region in which the simulator gives no output, as far as the calls show it.

    A failed call that lies where the models fail anyway is explained by them. The others mark a region of their own.

    Attributes:
        is_unexplained: which rows of the data are such calls.
        count_as_failures: whether that region belongs to the estimate. It does if the user says so, or if every
            failed call gave a sentinel value on the failing side. Unless the user says so, the interval allows for
            both readings.
    """

    def __init__(self, posterior: Posterior) -> None:
        assert posterior.hazard is not None
        data = posterior.data
        self._posterior = posterior
        _, self._called = posterior.space.decompose(data.z)
        self.is_unexplained = data.failed & ~predicted_to_fail(posterior.terms, posterior.space, self._called)
        self._near_any = posterior.hazard
        self._near_unexplained = posterior.hazard._replace(data=data._replace(failed=self.is_unexplained))

        self._are_failures = posterior.problem.failed_calls == "failures"
        is_sentinel = (data.marks_or_zeros != 0).any(1)
        are_all_sentinels = (is_sentinel | ~data.failed).all()
        self.count_as_failures = self._are_failures | are_all_sentinels
        self._adds_failures = self.count_as_failures & self.is_unexplained.any()

    def moments(self, scenarios: Array) -> tuple[Array, Array]:
        """The region as one more limit state: a mean and a standard deviation for each row of unit scenarios."""
        z = model_inputs(self._posterior.space, scenarios)
        closeness = jnp.clip(jax.vmap(self._near_unexplained.closeness)(z), -10, 10)
        return jnp.where(self._adds_failures, closeness, -1e9), jnp.full_like(closeness, EDGE / 2)

    def fails(self, scenarios: Array) -> Array:
        """Whether the mean of that limit state is positive. It costs nothing unless the region is counted."""
        return if_needed(self._adds_failures, lambda: self.moments(scenarios)[0] > 0, jnp.zeros(len(scenarios), bool))

    def widening(self, centres: Array, case: Array | None, key: Array) -> IntervalWidening:
        """What the failed calls leave open.

        Args:
            centres: normal scores around which the models fail, one in each row.
            case: the member of any sets that the estimate is about.
            key: a JAX random key.
        """
        zero = jnp.zeros(())
        nothing = IntervalWidening(zero, zero, zero, jnp.full(self._posterior.space.scenario_size, 0.5, float))
        return if_needed(self._posterior.data.failed.any(), lambda: self._widening(centres, case, key), nothing)

    def widened(self, estimate: Estimate, widening: IntervalWidening) -> Estimate:
        """The estimate with its interval so widened, and with a warning if that matters."""
        is_a_guess = self.is_unexplained.any() & (not self._are_failures)
        matters = is_a_guess | (widening.less + widening.more > MATTERS * estimate.values[0])
        return estimate._replace(
            interval=jnp.clip(estimate.interval + jnp.stack([-widening.less, widening.more]), 0, 1),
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
        return _mixture.draw(_mixture.Mixture.around(jnp.concatenate([centres, on_the_way])), draw_key)

    def _widening(self, centres: Array, case: Array | None, key: Array) -> IntervalWidening:
        posterior, space = self._posterior, self._posterior.space
        sample_key, direction_key, pick_key = jax.random.split(key, 3)
        sample = self.sample(centres, sample_key)
        scenarios = space.sample(sample.scores, case)
        z = model_inputs(space, scenarios)
        near_any = jax.vmap(self._near_any.closeness)(z)
        near_unexplained = jax.vmap(self._near_unexplained.closeness)(z)

        models_fail = predicted_to_fail(posterior.terms, space, scenarios)
        is_counted = models_fail | (self.count_as_failures & (near_unexplained > 0))
        if self._are_failures:
            may_be_safe = ~models_fail & (near_unexplained < EDGE)
        else:
            may_be_safe = ~models_fail | (~self.count_as_failures & (near_any > 0))
        in_half_space = self._in_worst_half_spaces(z, sample.weights * ~is_counted, direction_key)
        may_fail = ~is_counted & (in_half_space | (near_unexplained > -EDGE) | (near_any > 0))

        weights = jnp.stack([is_counted & may_be_safe, may_fail]) * sample.weights[None]
        less, more = weights.sum(1) + Z95 * jnp.linalg.norm(weights, axis=1)

        # A call can settle only what lies nearer to the successful calls than to the failed ones.
        is_untested = may_fail & (near_any < 0)
        test = sample.resample(pick_key, jnp.where(is_untested, 0, -1e3), 1).scores[0]
        return IntervalWidening(less, more, sample.weights @ is_untested, space.sample(test, case))

    def _in_worst_half_spaces(self, z: Array, weights: Array, key: Array) -> Array:
        """Which of the model inputs `z` lie in the worst half-space of some failed call.

        Nearness alone would take the region for a patch around each failed call, but a simulator more often fails
        everywhere beyond some threshold. So each failed call gets the half-space of most `weights` that holds it and no
        successful call. There is none for a call amid successful ones.
        """
        data = self._posterior.data
        size = z.shape[1]
        axes = jnp.eye(size)
        towards_calls = data.z - 0.5
        normals = jnp.concatenate([axes, -axes, towards_calls, jax.random.normal(key, (DIRECTIONS, size))])

        heights = data.z @ normals.T
        edges = jnp.where(data.ok[:, None], heights, -jnp.inf).max(0)
        holds_call = data.failed[:, None] & (heights > edges[None])
        holds_input = z @ normals.T > edges[None]

        masses = weights @ holds_input
        worst = jnp.where(holds_call, masses[None], -1).argmax(1)
        return (holds_input[:, worst] & holds_call.any(1)[None]).any(1)
