"""Risk measures of the models on common random numbers: their bounds, their optimum, and what to call next."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import Problem, normal_samples, rarest, reduce_outputs, sobol_table, systematic
from jaxrobust.search import _sqp, best_apart, spread
from jaxrobust.surrogate import Output, Posterior

COARSE = 128  # samples used to screen designs
SAMPLING_ERROR = 0.4  # of quasi-Monte Carlo, beside that of as many independent samples


class Risks:
    """The risk measures at one step. Rows are the objective, then the constraints."""

    def __init__(self, posterior: Posterior[Problem], key: Array, samples: int) -> None:
        problem, space = posterior.problem, posterior.space
        self.posterior, self.problem = posterior, problem
        tail = rarest(problem.measures)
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

    def _reduced(self, x: Array, values: Array, weights: Array, errors: Array | None = None) -> Array:
        risks = reduce_outputs(self.problem.measures, values, weights, errors, objective=not self.posterior.cost)
        return self.posterior.with_cost(x, risks)

    def at(self, x: Array, betas: Any, *, coarse: bool = False, outputs: Output | None = None) -> Array:
        """The measures in the user's units, with each output off by `betas` times its error.

        That error is the Kriging deviation plus an allowance for the finite sample.
        """
        _, z, weights = self.inputs(x, coarse)
        means, stds = (outputs or self.posterior.planned).each(z)
        deviations = jnp.sqrt((means - (means @ weights)[:, None]) ** 2 @ weights + 1e-30)
        stds = stds + SAMPLING_ERROR * deviations[:, None] / len(self.fine[1]) ** 0.5
        values = self.posterior.values(means)
        return self._reduced(
            x, values, weights, self.posterior.values(means + jnp.reshape(betas, (-1, 1)) * stds) - values
        )

    def optimum(self, betas: Array, key: Array, seeds: Array, passes: Any) -> Array:
        """The design whose bound on the objective is least, among those whose bounds are feasible."""

        def rows(x: Array, coarse: bool = False) -> Array:
            return jnp.concatenate(
                [(self.at(x, betas, coarse=coarse) - self.offset) / self.scale, self.posterior.rules(x)]
            )

        designs = spread(jax.random.uniform(key, seeds.shape[1:]), 64, seeds)
        table = jax.lax.map(lambda x: rows(x, coarse=True), designs, batch_size=8)
        scores = _sqp.merit(table[:, 0], table[:, 1:].max(1, initial=0)).at[0].set(-jnp.inf)
        xs, merits = jax.lax.map(
            lambda x: _sqp.constrained(rows, x, passes, 1e-5), designs[best_apart(designs, scores, 2)]
        )
        return xs[merits.argmin()]

    def most_telling(self, x: Array, stakes: Array, key: Array) -> Array:
        """The scenario at `x` whose call most lowers the variance of the measures, weighted by `stakes`.

        A measure is linearized in the sampled values, averaging its gradient over draws within their errors.
        """
        posterior, (scenarios, z, weights) = self.posterior, self.inputs(x)
        means, stds = posterior.planned.each(z)
        noise_key, pick_key = jax.random.split(key)

        def total(levels: Array) -> Array:
            return (stakes * self._reduced(x, posterior.values(levels), weights) / self.scale).sum()

        draws = means[None] + stds[None] * jax.random.normal(noise_key, (6, *means.shape))
        influence = jnp.nan_to_num(jax.lax.map(jax.grad(total), draws).mean(0))
        rows = systematic(pick_key, jnp.log((jnp.abs(influence) * stds).sum(0) + 1e-30), 48)

        def gain(output: Output, influence: Array, stds: Array) -> Array:
            own = stds[rows] ** 2 + output.model.noise[0] + 10 * output.model.nugget * output.model.variance
            return (kriging.covariance(output.model, z[rows], z) @ influence) ** 2 / own

        return scenarios[rows[jax.vmap(gain)(posterior.planned, influence, stds).sum(0).argmax()]]
