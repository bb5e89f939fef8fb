"""The limit state of a series system, as the models see it."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Doubt, Reliability
from jaxrobust.surrogate import Estimate, Output, Posterior

EDGE = 0.7  # the log of a ratio of distances, to a failed call and to a good one, within which either may hold


def inputs(problem: Reliability, scores: Array, case: Array | None = None) -> Array:
    """The model's inputs for rows of standard normal scores, with any sets at a `case`."""
    return problem.space.embed(scores[:, :1], problem.space.sample(scores, case))


def excesses(problem: Reliability, outputs: Output, z: Array) -> tuple[Array, Array]:
    """Mean and deviation of how far each output (first axis) is past its threshold."""
    means, stds = outputs.each(z)
    return problem.sign * means, stds


def governing(means: Array, stds: Array) -> tuple[Array, Array]:
    """The moments of the output that is likeliest to fail. The system fails where that mean is positive."""
    if len(means) == 1:
        return means[0], stds[0]
    index = (means / stds).argmax(0)[None]
    return jnp.take_along_axis(means, index, 0)[0], jnp.take_along_axis(stds, index, 0)[0]


class Losses:
    """What the calls without an output mean for the probability.

    Those that lie where the model fails anyway are explained by it. The others mark a region of their own, which
    counts as failing if the user says so or if all of them are stand-ins on the failing side.
    """

    def __init__(self, posterior: Posterior[Reliability]) -> None:
        assert posterior.hazard is not None
        problem, data, self.all = posterior.problem, posterior.data, posterior.hazard
        unexplained = data.failed & ~(excesses(problem, posterior.known, data.z)[0] > 0).any(0)
        self.own = self.all._replace(data=data._replace(failed=unexplained))
        marked = jnp.array(False) if data.marks is None else (data.marks != 0).any(1)
        self.failing = (problem.failed_calls == "failures") | (marked | ~data.failed).all()

    def excess(self, z: Array) -> tuple[Array, Array]:
        """That region as one more limit state, with a mean and a deviation."""
        closeness = jnp.clip(jax.vmap(self.own.closeness)(z), -10, 10)
        return jnp.where(self.failing & self.own.data.failed.any(), closeness, -1e9), jnp.full_like(closeness, EDGE / 2)

    def widened(self, estimate: Estimate, z: Array, log_weights: Array, fails: Array) -> Estimate:
        """With room for the failed calls' being otherwise than counted, given a sample and which of it `fails`."""
        own, every = (jax.vmap(region.closeness)(z) for region in (self.own, self.all))
        unsure = jnp.where(self.failing, jnp.abs(own) < EDGE, every > 0)
        down, up = jnp.stack([fails & unsure, ~fails & (own > -EDGE)]) @ jnp.exp(log_weights) / len(z)
        touched = (down + up > 0.05 * estimate.values[0]) | (self.own.data.failed.any() & ~self.failing)
        interval = jnp.clip(estimate.interval + jnp.stack([-down, up]), 0, 1)
        return estimate._replace(interval=interval, doubts=estimate.doubts | Doubt.FAILED_CALLS.when(touched))
