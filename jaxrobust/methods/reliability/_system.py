"""A series system on the models: where it fails, how sure that is, and which call would make it surer."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods.reliability._failed_calls import FailedCalls
from jaxrobust.methods.reliability._limit_state import governing, no_design, predicted_to_fail
from jaxrobust.methods.reliability._mixture import MANY_INPUTS
from jaxrobust.surrogate import ImportanceSample, Posterior, TermModels

CAUTION = 1.5  # The Kriging deviation is widened by this, since its hyperparameters are estimated from few calls.
PATHS = 256
SHARED_ERROR = 1 / 12  # of the variance: the last twelve predictions cannot rule out so much error common to all scores


class SeriesSystem:
    """The limit states as functions of rows of normal scores, with any sets held at one `case`.

    The region in which calls fail is one more limit state, if it counts as failing. Without a `case`, the scores fill
    the sets too.
    """

    def __init__(self, posterior: Posterior, failed_calls: FailedCalls | None, case: Array | None) -> None:
        self._posterior = posterior
        self._space = posterior.space
        self._failed_calls = failed_calls
        self._case = case

    def scenarios(self, scores: Array) -> Array:
        """The unit scenarios for the scores."""
        return self._space.sample(scores, self._case)

    def fails(self, scores: Array) -> Array:
        """Whether the system is predicted to fail."""
        scenarios = self.scenarios(scores)
        fails = predicted_to_fail(self._posterior.terms, self._space, scenarios)
        if self._failed_calls is None:
            return fails
        return fails | self._failed_calls.fails(scenarios)

    def moments(self, scores: Array) -> tuple[Array, Array]:
        """The mean and the widened deviation of whichever limit state is likeliest to fail."""
        scenarios = self.scenarios(scores)
        means, stds = self._posterior.terms.moments(no_design(self._space), scenarios)
        if self._failed_calls is not None:
            mean, std = self._failed_calls.moments(scenarios)
            means = jnp.vstack([means, mean])
            stds = jnp.vstack([stds, std])
        mean, std = governing(means, stds)
        return mean, CAUTION * std

    def model_error(self, uncertain: ImportanceSample, key: Array) -> Array:
        """How much less and how much more the probability is, at 95%, under paths drawn from the posterior.

        The paths are drawn at the `uncertain` scores, which stand for all those whose side is not known.

        With many inputs, the model takes the errors at those scores for all but independent, so that they would cancel.
        Errors of its many hyperparameters do not, and so a part of each path is a shift of the whole limit state.
        """
        terms = self._posterior.terms
        scenarios = self.scenarios(uncertain.scores)
        means, stds = terms.moments(no_design(self._space), scenarios)

        variances, axes = jax.lax.map(jnp.linalg.eigh, self._correlations(terms, scenarios))
        independent = jax.random.normal(key, (*means.shape, PATHS))
        correlated = axes @ (jnp.sqrt(jnp.maximum(variances, 0))[..., None] * independent)
        if self._space.scenario_size > MANY_INPUTS:
            shifts = jax.random.normal(jax.random.fold_in(key, 1), (len(means), 1, PATHS))
            correlated += SHARED_ERROR**0.5 * shifts
        paths = means[..., None] + CAUTION * stds[..., None] * correlated

        fails_on_path = (paths > 0).any(0).astype(float)
        fails_on_mean = (means > 0).any(0).astype(float)
        changes = jnp.minimum(uncertain.weights, 1) @ (fails_on_path - fails_on_mean[:, None])
        low, high = jnp.quantile(changes, jnp.array([0.025, 0.975]))
        return jnp.maximum(jnp.stack([-low, high]), 0)

    def most_informative(self, candidates: Array) -> Array:
        """The scenario of the candidate that is most correlated with the others, each in its governing limit state."""
        terms = self._posterior.fantasized
        scenarios = self.scenarios(candidates)
        means, stds = terms.moments(no_design(self._space), scenarios)
        governs = jnp.arange(len(terms))[:, None] == (means / stds).argmax(0)[None]
        variance_removed = (self._correlations(terms, scenarios) ** 2 * governs[:, None]).sum((0, 2))
        return scenarios[variance_removed.argmax()]

    def _correlations(self, terms: TermModels, scenarios: Array) -> Array:
        covariances = terms.covariance(no_design(self._space), scenarios)
        # Rounding can leave a variance negative, and its size is then the best guess at what is left.
        stds = jnp.sqrt(jnp.abs(jnp.diagonal(covariances, axis1=1, axis2=2)) + 1e-30)
        return jnp.clip(covariances / stds[:, :, None] / stds[:, None, :], -1, 1)
