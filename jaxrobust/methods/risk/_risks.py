"""Risk measures of the models on common random numbers: their bounds, their optimum, and what to call next."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import (
    Chance,
    Mean,
    Problem,
    array,
    normal_samples,
    rarest,
    reduce_outputs,
    sobol_table,
    systematic,
)
from jaxrobust.search import _sqp, best_apart, spread
from jaxrobust.surrogate import Output, Posterior

COARSE = 128  # samples used to screen designs
SKEWED = 1.5  # the strength of a warp
UNREACHED = 0.02  # the share of a measure that may come from beyond the calls
SAMPLING_ERROR = 0.4  # of quasi-Monte Carlo, beside that of as many independent samples


class Risks:
    """The risk measures at one step. Rows are the objective, then the constraints among the outputs `which`."""

    def __init__(
        self, posterior: Posterior[Problem], key: Array, samples: int, which: Sequence[int] | None = None
    ) -> None:
        problem, space = posterior.problem, posterior.space
        self.posterior, self.which = posterior, np.array(range(problem.outputs) if which is None else which, int)
        self.measures = tuple(problem.measures[j] for j in self.which)
        self.known, self.planned = posterior.known[self.which], posterior.calibrated(posterior.planned)[self.which]
        # The mean of a skewed output is decided far out too.
        tail = jnp.minimum(
            rarest((Mean(), *self.measures)), jnp.where((self.known.warp.strength > SKEWED).any(), 0.01, 1)
        )
        self.fine, self.coarse = (normal_samples(key, n, space.scenario_size, tail) for n in (samples, COARSE))
        # The solvers want rows that vary by about one over the designs, with each constraint's zero kept.
        typical = jax.lax.map(lambda x: self.at(x, 0, coarse=True), jnp.asarray(sobol_table(8, space.design_size)))
        span = jnp.maximum(jnp.ptp(typical, axis=0), 1e-6 * jnp.abs(typical).max(0))
        self.scale = jnp.where(span > 0, span, 1)
        self.offset = jnp.zeros_like(span).at[0].set(typical[:, 0].min())

    def inputs(self, x: Array, coarse: bool = False) -> tuple[Array, Array, Array]:
        """The sampled scenarios, the model's inputs for them at design `x`, and their weights."""
        space, (scores, weights) = self.posterior.space, self.coarse if coarse else self.fine
        scenarios = space.sample(scores)
        return scenarios, jax.vmap(space.embed, (None, 0))(x, scenarios), weights

    def _values(self, levels: Array) -> Array:
        """In the user's units. Clipping does not move a limit state, and would only hide the way to it."""
        outputs = self.known
        if outputs.clipping is not None:
            chance = np.array([isinstance(measure, Chance) for measure in self.measures])[:, None]
            outputs = dataclasses.replace(
                outputs, clipping=jnp.where(chance, np.array([[-np.inf, np.inf]]), outputs.clipping)
            )
        return jax.vmap(Output.value)(outputs, levels)

    def _reduced(self, x: Array, values: Array, weights: Array, errors: Array | None = None) -> Array:
        risks = reduce_outputs(self.measures, values, weights, errors, objective=not self.posterior.cost)
        return self.posterior.with_cost(x, risks)

    def _sampling_errors(self) -> Array:
        """Of each measure, in standard deviations of its output. Few samples may carry the weight of a rare tail."""
        scores, weights = self.fine
        tails = array([measure.tail for measure in self.measures])
        indices = -jax.scipy.special.ndtri(tails)
        beyond = weights[None] * (jnp.linalg.norm(scores, axis=1)[None] > indices[:, None])
        variation = jnp.sqrt((beyond @ weights) / (beyond.sum(1) + 1e-30) / tails)
        return SAMPLING_ERROR * variation / jnp.maximum(indices, 2**0.5)

    def at(self, x: Array, betas: Any, *, coarse: bool = False, outputs: Output | None = None) -> Array:
        """The measures in the user's units, with each output off by `betas` times its error.

        That error is the Kriging deviation plus an allowance for the finite sample.
        """
        if not self.measures:
            return self.posterior.with_cost(x, x[:0])
        _, z, weights = self.inputs(x, coarse)
        means, stds = (outputs or self.planned).each(z)
        deviations = jnp.sqrt((means - (means @ weights)[:, None]) ** 2 @ weights + 1e-30)
        stds = stds + (self._sampling_errors() * deviations)[:, None]
        values = self._values(means)
        return self._reduced(x, values, weights, self._values(means + jnp.reshape(betas, (-1, 1)) * stds) - values)

    def unreached(self, x: Array) -> Array:
        """Whether the objective's measure owes much to scenarios further out than any call."""
        data, (_, z, weights) = self.posterior.data, self.inputs(x)
        low, high = (jnp.where(data.ok[:, None], sign * data.z, -jnp.inf).max(0) * sign for sign in (-1, 1))
        full, held = (self._values(self.known.each(points)[0]) for points in (z, jnp.clip(z, low[None], high[None])))
        risks = [self._reduced(x, values, weights)[0] for values in (full, held)]
        return jnp.abs(risks[0] - risks[1]) > UNREACHED * jnp.maximum(
            jnp.abs(risks[0]), weights @ jnp.abs(full[0] - weights @ full[0])
        )

    def optimum(self, betas: Array, key: Array, seeds: Array, passes: Any, limits: Any = None) -> Array:
        """The design whose bound on the objective is least, among those whose bounds and any `limits` are met."""

        def rows(x: Array, coarse: bool = False) -> Array:
            own = (self.at(x, betas, coarse=coarse) - self.offset) / self.scale
            return jnp.concatenate([own, self.posterior.rules(x), limits(x, coarse) if limits else x[:0]])

        designs = spread(jax.random.uniform(key, seeds.shape[1:]), 64, seeds)
        table = jax.lax.map(lambda x: rows(x, coarse=True), designs, batch_size=8)
        scores = _sqp.merit(table[:, 0], table[:, 1:].max(1, initial=0)).at[0].set(-jnp.inf)

        def polished(x: Array) -> tuple[Array, Array]:
            x, values = _sqp.constrained_values(rows, x, passes, 1e-5)
            violation = values[1:].max(initial=0)  # an unfinished iterate a hair outside beats a far worse one inside
            return x, _sqp.merit(values[0] + 30 * violation, violation - jnp.where(passes > 10, 0, 1e-4))

        xs, merits = jax.lax.map(polished, designs[best_apart(designs, scores, 2)])
        return xs[merits.argmin()]

    def most_telling(self, x: Array, stakes: Array, key: Array) -> Array:
        """The scenario at `x` whose call most lowers the variance of the measures, weighted by `stakes`.

        A measure is linearized in the sampled values, averaging its gradient over draws within their errors.
        """
        outputs, (scenarios, z, weights) = self.posterior.planned[self.which], self.inputs(x)
        means, stds = outputs.each(z)
        noise_key, pick_key = jax.random.split(key)

        def total(levels: Array) -> Array:
            return (stakes * self._reduced(x, self._values(levels), weights) / self.scale).sum()

        draws = means[None] + stds[None] * jax.random.normal(noise_key, (6, *means.shape))
        influence = jnp.nan_to_num(jax.lax.map(jax.grad(total), draws).mean(0))
        rows = systematic(pick_key, jnp.log((jnp.abs(influence) * stds).sum(0) + 1e-30), 48)

        def gain(output: Output, influence: Array, stds: Array) -> Array:
            own = stds[rows] ** 2 + output.noise + 10 * output.model.nugget * output.model.variance
            return (kriging.covariance(output.model, z[rows], z) @ influence) ** 2 / own

        return scenarios[rows[jax.vmap(gain)(outputs, influence, stds).sum(0).argmax()]]
