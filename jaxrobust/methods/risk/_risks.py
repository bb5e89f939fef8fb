"""Risk measures of the models on common random numbers: their bounds, their optimum, and what to call next."""

from __future__ import annotations

import copy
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
from jaxrobust.search import _sqp, best_apart, best_of, spread
from jaxrobust.surrogate import Output, Posterior

COARSE = 128  # samples used to screen designs
FOR_A_PROBABILITY = 16  # times the usual sample, since as an objective it may be of any size
SKEWED = 1.5  # the strength of a warp
UNREACHED = 0.02  # the share of a measure that may come from beyond the calls
SAMPLING_ERROR = 0.4  # of quasi-Monte Carlo, beside that of as many independent samples


class Risks:
    """The risk measures at one step. Rows are the objective, then the constraints among the outputs `which`.

    With sets, each measure is taken at its worst over a bundle of their members, the `cases`.
    """

    def __init__(
        self,
        posterior: Posterior[Problem],
        key: Array,
        samples: int,
        which: Sequence[int] | None = None,
        cases: Any = None,
    ) -> None:
        problem, space = posterior.problem, posterior.space
        self.posterior, self.which = posterior, np.array(range(problem.outputs) if which is None else which, int)
        self.cases, self.enumerated = cases, space.outcomes(samples) is not None
        self.measures = tuple(problem.measures[j] for j in self.which)
        self.known, self.planned = posterior.known[self.which], posterior.calibrated(posterior.planned)[self.which]
        # The mean of a skewed output is decided far out too.
        tail = jnp.minimum(
            rarest((Mean(), *self.measures)), jnp.where((self.known.warp.strength > SKEWED).any(), 0.01, 1)
        )
        self.fine = self.coarse = self.final = jnp.zeros((1, space.scenario_size)), jnp.ones(1)
        if space.random:
            drawn = np.flatnonzero(~space.sets)
            rare = any(term.is_probability for term in problem.terms) and samples > COARSE
            self.fine, self.coarse, self.final = (
                space.outcomes(n) or (jnp.zeros((n, space.scenario_size)).at[:, drawn].set(scores), weights)
                for n in ((2 * samples, COARSE, FOR_A_PROBABILITY * samples) if rare else (samples, COARSE, samples))
                for scores, weights in [normal_samples(key, n, len(drawn), tail)]
            )
        # The solvers want rows that vary by about one over the designs, with each constraint's zero kept.
        typical = jax.lax.map(lambda x: self.at(x, 0, coarse=True), jnp.asarray(sobol_table(8, space.design_size)))
        span = jnp.maximum(jnp.ptp(typical, axis=0), 1e-6 * jnp.abs(typical).max(0))
        self.scale = jnp.where(span > 0, span, 1)
        self.offset = jnp.zeros_like(span).at[0].set(typical[:, 0].min())

    def inputs(self, x: Array, case: Array | None, sample: Any = None) -> tuple[Array, Array, Array]:
        """The sampled scenarios, the model's inputs for them at design `x`, and their weights."""
        space, (scores, weights) = self.posterior.space, sample or self.fine
        scenarios = space.sample(scores, case)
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
        gaps = "samples" in self.posterior.problem.features
        risks = reduce_outputs(self.measures, values, weights, errors, objective=not self.posterior.cost, gaps=gaps)
        return self.posterior.with_cost(x, risks)

    def _sampling_errors(self) -> Array:
        """Of each measure, in standard deviations of its output. Few samples may carry the weight of a rare tail."""
        scores, weights = self.final
        tails = array([measure.tail for measure in self.measures])
        indices = -jax.scipy.special.ndtri(tails)
        beyond = weights[None] * (jnp.linalg.norm(scores, axis=1)[None] > indices[:, None])
        variation = jnp.sqrt((beyond @ weights) / (beyond.sum(1) + 1e-30) / tails)
        return (not self.enumerated) * SAMPLING_ERROR * variation / jnp.maximum(indices, 2**0.5)

    def given(
        self, x: Array, betas: Any, case: Array | None, coarse: bool = False, outputs: Output | None = None
    ) -> Array:
        """The measures in the user's units, with each output off by `betas` times its error.

        That error is the Kriging deviation plus an allowance for the finite sample.
        """
        if not self.measures:
            return self.posterior.with_cost(x, x[:0])
        _, z, weights = self.inputs(x, case, self.coarse if coarse else self.fine if outputs is None else self.final)
        means, stds = (outputs or self.planned).each(z)
        deviations = jnp.sqrt((means - (means @ weights)[:, None]) ** 2 @ weights + 1e-30)
        stds = stds + (self._sampling_errors() * deviations)[:, None]
        values = self._values(means)
        return self._reduced(x, values, weights, self._values(means + jnp.reshape(betas, (-1, 1)) * stds) - values)

    def in_each_case(self, x: Array, betas: Any, coarse: bool = False, outputs: Output | None = None) -> Array:
        if self.cases is None:
            return self.given(x, betas, None, coarse, outputs)[None]
        return jax.vmap(lambda case: self.given(x, betas, case, coarse, outputs))(self.cases)

    def at(self, x: Array, betas: Any, *, coarse: bool = False, outputs: Output | None = None) -> Array:
        return self.in_each_case(x, betas, coarse, outputs).max(0)

    def over(self, cases: Array | None) -> Risks:
        """The same with another bundle."""
        other = copy.copy(self)
        other.cases = cases
        return other

    def worst(self, x: Array, beta: Any = 0) -> Any:
        """For each measure, the case in which it is worst; NaN for a closed form, or without sets."""
        if self.cases is None:
            return jnp.nan
        found = self.cases[self.in_each_case(x, beta, coarse=True).argmax(0)]
        return found.at[: len(found) - len(self.measures)].set(jnp.nan)

    def probabilities(self, x: Array) -> Any:
        """With which each constraint is violated on the models, in its worst case; NaN unless it is a `Chance`."""
        chances = np.array([isinstance(measure, Chance) for measure in self.measures])
        if not chances.any():
            return jnp.nan

        def in_case(case: Array | None) -> Array:
            _, z, weights = self.inputs(x, case, self.final)
            return (self.known.each(z)[0] > 0) @ weights

        found = in_case(None) if self.cases is None else jax.lax.map(in_case, self.cases).max(0)
        return jnp.where(chances, found, jnp.nan)[self.posterior.problem.first_constraint :]

    def unreached(self, x: Array) -> Array:
        """Whether the objective's measure owes much to scenarios further out than any call."""
        data, (_, z, weights) = self.posterior.data, self.inputs(x, None if self.cases is None else self.cases[0])
        low, high = (jnp.where(data.ok[:, None], sign * data.z, -jnp.inf).max(0) * sign for sign in (-1, 1))
        full, held = (self._values(self.known.each(points)[0]) for points in (z, jnp.clip(z, low[None], high[None])))
        risks = [self._reduced(x, values, weights)[0] for values in (full, held)]
        return jnp.abs(risks[0] - risks[1]) > UNREACHED * jnp.maximum(
            jnp.abs(risks[0]), weights @ jnp.abs(full[0] - weights @ full[0])
        )

    def optimum(self, betas: Array, key: Array, seeds: Array, passes: Any, limits: Any = None) -> Array:
        """The design whose bound on the objective is least, among those whose bounds and any `limits` are met."""

        count, lattice = 1 if self.cases is None else len(self.cases), self.posterior.space.lattice

        def rows(x: Array, coarse: bool = False) -> Array:
            own = ((self.in_each_case(x, betas, coarse) - self.offset[None]) / self.scale[None]).T.ravel()
            return jnp.concatenate([own, self.posterior.rules(x), limits(x, coarse) if limits else x[:0]])

        designs = spread(jax.random.uniform(key, seeds.shape[1:]), 64, seeds)
        designs = lattice.snap(designs) if lattice else designs
        table = jax.lax.map(lambda x: rows(x, coarse=True), designs, batch_size=8)
        scores = _sqp.merit(table[:, :count].max(1), table[:, count:].max(1, initial=0)).at[0].set(-jnp.inf)

        def polished(start: Array, hold: Any) -> tuple[Array, Array, Any]:
            x, values = _sqp.constrained_values(lambda x: rows(hold(x)), start, passes, 1e-5, count)
            violation = values[count:].max(initial=0)  # an iterate a hair outside beats a far worse one inside
            return x, _sqp.merit(values[:count].max() + 30 * violation, violation - jnp.where(passes > 10, 0, 1e-4)), ()

        return best_of(polished, designs[best_apart(designs, scores, 2)], 2, lattice, key, passes > 10)[0]

    def most_telling(self, x: Array, stakes: Array, key: Array) -> Array:
        """The scenario at `x` whose call most lowers the variance of the measures, weighted by `stakes`.

        A measure is linearized in the sampled values, averaging its gradient over draws within their errors.
        """
        case = None
        if self.cases is not None:  # the one that could be worst, for a measure drawn by what its doubt weighs
            middle, high = jax.lax.map(lambda beta: self.in_each_case(x, beta, coarse=True), jnp.array([0.0, 2.0]))
            doubts = stakes * (high.max(0) - middle.max(0)) / self.scale
            case = self.cases[high[:, jax.random.categorical(key, 2 * jnp.log(jnp.abs(doubts) + 1e-30))].argmax()]
        outputs, (scenarios, z, weights) = self.posterior.planned[self.which], self.inputs(x, case)
        if len(weights) == 1:
            return scenarios[0]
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
