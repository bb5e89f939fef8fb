"""Risk measures of the models on common random numbers: their bounds, their optimum, and what to call next."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import (
    Chance,
    Mean,
    Quantile,
    Task,
    array,
    in_output_units,
    joint_probabilities,
    rarest,
    sobol_table,
    systematic,
)
from jaxrobust.search import constrained_minimum, worst_scenarios
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._risks_sample import Draws, ranked_around, sampling_errors, with_case_first
from jaxrobust.surrogate._term_models import TermModels

# A probability that is an objective may be of any size, so its samples are larger by these factors.
SEARCH_OF_A_PROBABILITY = 2
ANSWER_OF_A_PROBABILITY = 16
SKEWED = 1.5  # Above this strength of its warp, even the mean of an output is decided far out,
SKEWED_TAIL = 0.01  # so the sample must reach a tail of this probability.
EXTRAPOLATED = 0.02  # The share of a measure that may come from beyond the calls.
SCALE_DESIGNS = 8  # The designs over which the range of each measure is taken.
INFLUENCE_DRAWS = 6  # The draws of the models' errors over which a measure's gradient is averaged.
CANDIDATE_CALLS = 48
ON_A_QUANTILE_ONE_IN = 8  # Even around a median, the samples that bear on a quantile are fewer than one in so many.


class Risks:
    """The risk measures of a task's terms, estimated on the models of one step.

    With `m` and `s` a term's posterior mean and standard deviation, its bound at design `x` is

        max over the cases c of  measure over the sample w_i of  m(x, w_i, c) + beta * (s(x, w_i, c) + e),

    where `e` allows for the finite sample. All designs share one sample, so a bound is smooth in `x`. The *cases* are a
    bundle of members of the task's sets; without sets there is no maximum. Every result is in the user's units.

    Args:
        posterior: that of the present step.
        key: draws the sample. Keep it from step to step, so that the optimum does not wander.
        samples: the size of the sample, at least `Risks.COARSE`.
        which: the indices in `task.terms` of the terms to measure, ascending and beginning with the objective. By
            default they are all.
        cases: unit scenarios of shape `(cases, scenario_size)`, from `first_cases` or from the last step.

    Attributes:
        COARSE: the size of the small sample with which designs and cases are screened.
        which, cases: as given.
        scale: the range of each measure over the designs. Shape `(terms,)`.

    Examples:
        A rule that calls the design with the lowest optimistic bound, in the scenario that tells most about it:

        >>> import jax.numpy as jnp
        >>> def next_call(posterior, sample_key, key):
        ...     risks = rb.surrogate.Risks(posterior, sample_key, samples=512)
        ...     x = risks.optimum(-2.0, key, posterior.answer.x[None], passes=8)
        ...     return x, risks.best_scenario(x, jnp.ones(len(risks.which)), key)
    """

    COARSE: ClassVar[int] = 128

    def __init__(
        self,
        posterior: Posterior,
        key: Array,
        samples: int,
        which: Sequence[int] | None = None,
        cases: Array | None = None,
    ) -> None:
        self._posterior = posterior
        self._task: Task = posterior.problem
        self._space = posterior.space
        self._known = posterior.terms if which is None else posterior.terms[which]
        self.which = self._known.which
        self.cases = cases
        self._fantasized = posterior.calibrated_fantasized(self.which.tolist())

        terms = [self._task.terms[i] for i in self.which]
        self._measures = [term.measure for term in terms]
        self._is_chance = np.array([isinstance(term.measure, Chance) for term in terms])
        self._is_simulated = np.array([not term.is_closed_form for term in terms])
        # A conditional quantile depends on every sample of the limits, and a user's kind of chance may do so too.
        is_usual = np.array([in_output_units(measure) for measure in self._measures])
        has_conditional = any(isinstance(measure, Quantile) and measure.conditional for measure in self._measures)
        self._rests_on_few_samples = self._is_chance & is_usual & (not has_conditional)
        self._draw(key, samples)

        # The solvers want rows that vary by about one over the designs, with each constraint's zero kept.
        designs = jnp.asarray(sobol_table(SCALE_DESIGNS, self._space.design_size))
        typical = jax.lax.map(lambda x: self.bounds(x, 0, coarse=True), designs)
        span = jnp.maximum(jnp.ptp(typical, axis=0), 1e-6 * jnp.abs(typical).max(0))
        self.scale = jnp.where(span > 0, span, 1)
        self._offset = jnp.zeros_like(span).at[0].set(typical[:, 0].min())

    def _draw(self, key: Array, samples: int) -> None:
        """Set the three samples: for screening, for searches and for answers."""
        tail: float | Array = rarest([Mean(), *self._measures])
        if self._is_simulated.any():
            is_skewed = (self._known.outputs.warp.strength > SKEWED).any()
            tail = jnp.minimum(tail, jnp.where(is_skewed, SKEWED_TAIL, 1))

        def draws(n: int) -> Draws:
            return Draws(*self._space.draw(key, n, tail))

        self._screen_draws = draws(self.COARSE)
        if samples > self.COARSE and any(term.is_probability for term in self._task.terms):
            self._search_draws = draws(SEARCH_OF_A_PROBABILITY * samples)
            self._answer_draws = draws(ANSWER_OF_A_PROBABILITY * samples)
        else:
            self._search_draws = self._answer_draws = draws(samples)

        self._sampling_errors = jnp.zeros(len(self.which))
        if self._space.outcomes(samples) is None:
            tails = jnp.asarray(array([measure.tail for measure in self._measures]))
            self._sampling_errors = sampling_errors(self._answer_draws, tails)

    @staticmethod
    def first_cases(task: Task, key: Array, spare: int = 4) -> Array | None:
        """A bundle of cases with which to start a run.

        Args:
            task: the task.
            key: a JAX random key.
            spare: the places beyond one for each term, which serve for ties and for other designs.

        Returns:
            Unit scenarios of shape `(cases, scenario_size)`, or None if the task has no sets.
        """
        space = task.space
        if not space.sets.any():
            return None
        size = spare + sum(not term.is_closed_form for term in task.terms)
        return jnp.resize(space.cases(key, size), (size, space.scenario_size))

    def with_cases(self, cases: Array | None) -> Risks:
        """The same measures and samples, with another bundle of cases."""
        other = copy.copy(self)
        other.cases = cases
        return other

    def bounds(self, x: Array, betas: ArrayLike, coarse: bool = False) -> Array:
        """The bound on each measure as a search should see it, with pending and failed calls fantasized.

        Args:
            x: a unit design.
            betas: how many standard deviations to add: one number, or one for each term.
            coarse: whether to use the small sample, which is enough to screen designs.

        Returns:
            Shape `(terms,)`.
        """
        return self.in_each_case(x, betas, coarse).max(0)

    def in_each_case(self, x: Array, betas: ArrayLike, coarse: bool = False) -> Array:
        """The `bounds` before the maximum over the cases. The shape is `(cases, terms)`, with one row without sets."""
        draws = self._screen_draws if coarse else self._search_draws
        return self._for_cases(lambda case: self._bound(self._fantasized, draws, x, betas, case))

    def assess(self, x: Array, betas: ArrayLike) -> Array:
        """The `bounds` as an answer should state them: from the successful calls alone, on the largest sample."""
        return self._for_cases(lambda case: self._bound(self._known, self._answer_draws, x, betas, case)).max(0)

    def _for_cases(self, function: Callable[[Array | None], Array]) -> Array:
        if self.cases is None:
            return function(None)[None]
        return jax.vmap(function)(self.cases)

    def _bound(self, models: TermModels, draws: Draws, x: Array, betas: ArrayLike, case: Array | None) -> Array:
        means, stds = models.moments(x, self._space.sample(draws.scores, case))
        return self._bound_from(means, self._with_sampling_error(means, stds, draws), betas, draws)

    def _with_sampling_error(self, means: Array, stds: Array, draws: Draws) -> Array:
        centred = means - (means @ draws.weights)[:, None]
        spreads = jnp.sqrt(centred**2 @ draws.weights + 1e-30)
        return stds + (self._sampling_errors * spreads * self._is_simulated)[:, None]

    def _bound_from(self, means: Array, stds: Array, betas: ArrayLike, draws: Draws) -> Array:
        values = self._values(means)
        errors = self._values(means + jnp.reshape(betas, (-1, 1)) * stds) - values
        return self._measure(values, draws, errors)

    def _bound_for_a_search(self, x: Array, betas: ArrayLike, case: Array | None) -> Array:
        """The same `_bound`, with a first derivative that costs far less.

        A chance is a quantile, whose slope is that of the few samples that lie on it. So its model is evaluated at
        every sample, but differentiated only at those.
        """
        models, draws = self._fantasized, self._search_draws
        chances = np.flatnonzero(self._rests_on_few_samples)
        others = np.flatnonzero(~self._rests_on_few_samples)
        count = len(draws.weights)
        if len(chances) == 0 or count < 2 * self.COARSE:
            return self._bound(models, draws, x, betas, case)

        # 1. Evaluate the models. Those of the chances see a design that has no derivative.
        scenarios = self._space.sample(draws.scores, case)
        fixed = jax.lax.stop_gradient(x)
        moments = [jnp.stack(models[chances].moments(fixed, scenarios))]
        if len(others):
            moments.append(jnp.stack(models[others].moments(x, scenarios)))
        in_order = np.argsort(np.concatenate([chances, others]))
        means, stds = jnp.concatenate(moments, 1)[:, in_order]
        stds = self._with_sampling_error(means, stds, draws)

        # 2. Choose the samples whose bounds rank around each quantile.
        all_betas = jnp.broadcast_to(jnp.asarray(betas, float), len(models))
        quantiles = self._bound_from(*jax.lax.stop_gradient((means, stds)), betas, draws)
        heights = self._values(jax.lax.stop_gradient(means + all_betas[:, None] * stds))
        size = max(count // ON_A_QUANTILE_ONE_IN, self.COARSE)
        chosen, places = jax.vmap(ranked_around, (0, 0, None))(heights[chances], quantiles[chances], size)

        # 3. Give each of those a design of its own, so that one reverse pass finds all their slopes.
        def sum_of_bounds(designs: Array) -> Array:
            return models[chances].own_bounds(designs, scenarios[chosen], all_betas[chances]).sum()

        slopes = jax.grad(sum_of_bounds)(jnp.broadcast_to(fixed, (*chosen.shape, len(x))))
        changes = jnp.take_along_axis(slopes @ (x - fixed), places, 1, mode="fill", fill_value=0)
        changes = jnp.pad(changes, ((0, len(others)), (0, 0)))[in_order]
        return self._bound_from(means + changes, stds, betas, draws)

    def _values(self, latent: Array) -> Array:
        """Clipping does not move the limit state of a chance, and would only hide the way to it."""
        return self._known.values(latent, clip=~self._is_chance)

    def _measure(self, values: Array, draws: Draws, errors: Array | None = None) -> Array:
        return self._task.measure(values, draws.weights, errors, which=self.which.tolist())

    def worst_cases(self, x: Array) -> Array:
        """The case in which each measure is worst at unit design `x`.

        Returns:
            Shape `(terms, scenario_size)`. It is NaN for a closed form, and for every term if there are no sets.
        """
        if self.cases is None:
            return jnp.full((len(self.which), self._space.scenario_size), jnp.nan)
        worst = self.cases[self.in_each_case(x, 0, coarse=True).argmax(0)]
        return jnp.where(self._is_simulated[:, None], worst, jnp.nan)

    def probabilities(self, x: Array) -> Array:
        """The probability with which the models' means break each chance at unit design `x`, in its worst case.

        Returns:
            Shape `(terms,)`. It is NaN for a term whose measure is not a `Chance`.
        """
        own, _ = self._probabilities(x)
        return own

    def with_probabilities(self, estimate: Estimate) -> Estimate:
        """An estimate of all terms, with the `probabilities` at its design and those of its groups of chances."""
        own, joint = self._probabilities(estimate.x)
        return estimate._replace(constraint_probabilities=own[1:], joint_probabilities=joint[1:])

    def _probabilities(self, x: Array) -> Array:
        """Those of each term, and those of its group. Shape `(2, terms)`."""
        if not self._is_chance.any():
            return jnp.full((2, len(self.which)), jnp.nan)
        draws = self._answer_draws

        def in_case(case: Array | None) -> Array:
            means, _ = self._known.moments(x, self._space.sample(draws.scores, case))
            is_broken = means > 0
            own = jnp.where(self._is_chance, is_broken @ draws.weights, jnp.nan)
            return jnp.stack([own, joint_probabilities(self._measures, is_broken, draws.weights)])

        return in_case(None) if self.cases is None else jax.lax.map(in_case, self.cases).max(0)

    def is_extrapolated(self, x: Array) -> Array:
        """Whether the first objective's measure at unit design `x` owes much to points further out than any call."""
        if not self._is_simulated[0]:
            return jnp.array(False)
        data = self._posterior.data
        draws = self._search_draws
        case = None if self.cases is None else self.cases[0]
        z = jax.vmap(self._space.embed, (None, 0))(x, self._space.sample(draws.scores, case))
        lowest = jnp.where(data.ok[:, None], data.z, jnp.inf).min(0, keepdims=True)
        highest = jnp.where(data.ok[:, None], data.z, -jnp.inf).max(0, keepdims=True)

        # The measure is compared with that of a model which is flat beyond the box of the calls.
        values = self._values(self._known.outputs.each(z)[0])
        flattened = self._values(self._known.outputs.each(jnp.clip(z, lowest, highest))[0])
        risk = self._measure(values, draws)[0]
        change = jnp.abs(risk - self._measure(flattened, draws)[0])
        mean_deviation = draws.weights @ jnp.abs(values[0] - draws.weights @ values[0])
        return change > EXTRAPOLATED * jnp.maximum(jnp.abs(risk), mean_deviation)

    def renewed(self, designs: Array, beta: ArrayLike, key: Array) -> Risks:
        """Search the sets for each measure's worst case at each design, and put those at the head of the bundle.

        Args:
            designs: unit designs, of shape `(count, design_size)`. The last gets the first places.
            beta: the bounds whose worst cases are sought, as in `bounds`.
            key: a JAX random key.

        Returns:
            The same measures with the new bundle, from which the cases that were longest unused have dropped out.
        """
        if self.cases is None or not self._is_simulated.any():
            return self

        def at_design(cases: Array, x: Array) -> tuple[Array, None]:
            def heights(case: Array) -> Array:
                scaled = self._bound(self._fantasized, self._screen_draws, x, beta, case) / self.scale
                return scaled[self._is_simulated]

            worst = worst_scenarios(
                heights, key, cases, candidates=24, starts=1, steps=6, batch_size=8, cover=self._space.cover
            )
            return jax.lax.scan(insert, cases, worst.scenarios)

        def insert(cases: Array, new: Array) -> tuple[Array, None]:
            return with_case_first(self._space, cases, new), None

        cases, _ = jax.lax.scan(at_design, self.cases, designs)
        return self.with_cases(cases)

    def optimum(
        self,
        betas: ArrayLike,
        key: Array,
        seeds: Array,
        passes: ArrayLike,
        limits: Callable[[Array, bool], Array] | None = None,
        *,
        candidates: int = 64,
        starts: int = 2,
    ) -> Array:
        """The design whose bound on the first term is least, among those that meet every constraint.

        Those are the bounds on the other terms, the posterior's `cheap_constraints`, and any `limits`.

        Args:
            betas: as in `bounds`.
            key: a JAX random key.
            seeds: unit designs near which to look closely, of shape `(count, design_size)`.
            passes, candidates, starts: as in `rb.search.constrained_minimum`.
            limits: further constraints `limits(x, coarse) <= 0`, as a vector whose entries vary by about one.

        Returns:
            A valid unit design. If none is feasible, it is the least infeasible.
        """

        def rows(x: Array, coarse: bool = False) -> Array:
            if coarse:
                bounds = self.in_each_case(x, betas, coarse)
            else:
                bounds = self._for_cases(lambda case: self._bound_for_a_search(x, betas, case))
            scaled = (bounds - self._offset[None]) / self.scale[None]
            parts = [scaled.T.ravel(), self._posterior.cheap_constraints(x)]
            if limits is not None:
                parts.append(limits(x, coarse))
            return jnp.concatenate(parts)

        return constrained_minimum(
            rows,
            key,
            seeds,
            objectives=1 if self.cases is None else len(self.cases),
            candidates=candidates,
            starts=starts,
            passes=passes,
            tolerance=1e-5,
            screen=lambda x: rows(x, coarse=True),
            batch_size=8,
            lattice=self._space.lattice,
        ).x

    def best_scenario(self, x: Array, weights: Array, key: Array) -> Array:
        """The scenario whose call at `x` most lowers the variance of `sum(weights * measures / scale)`.

        Each measure is linearized in the sampled values, with its gradient averaged over draws of their errors.

        Args:
            x: a unit design.
            weights: how much each term matters. Shape `(terms,)`.
            key: a JAX random key.

        Returns:
            A unit scenario, of shape `(scenario_size,)`.
        """
        draws = self._search_draws
        scenarios = self._space.sample(draws.scores, self._most_uncertain_case(x, weights, key))
        if len(scenarios) == 1:
            return scenarios[0]
        models = self._posterior.fantasized[self.which]
        means, stds = models.moments(x, scenarios)
        noise_key, pick_key = jax.random.split(key)

        def total(latent: Array) -> Array:
            return (weights * self._measure(self._values(latent), draws) / self.scale).sum()

        perturbed = means[None] + stds[None] * jax.random.normal(noise_key, (INFLUENCE_DRAWS, *means.shape))
        influence = jnp.nan_to_num(jax.lax.map(jax.grad(total), perturbed).mean(0))
        share_of_error = (jnp.abs(influence) * stds).sum(0)
        candidates = scenarios[systematic(pick_key, jnp.log(share_of_error + 1e-30), CANDIDATE_CALLS)]
        return candidates[models.variance_reduction(x, candidates, scenarios, influence).sum(0).argmax()]

    def _most_uncertain_case(self, x: Array, weights: Array, key: Array) -> Array | None:
        """The case that could be worst, for a term that is drawn in proportion to its weighted variance."""
        if self.cases is None:
            return None
        middle, high = jax.lax.map(lambda beta: self.in_each_case(x, beta, coarse=True), jnp.array([0.0, 2.0]))
        errors = weights * (high.max(0) - middle.max(0)) / self.scale
        term = jax.random.categorical(key, 2 * jnp.log(jnp.abs(errors) + 1e-30))
        return self.cases[high[:, term].argmax()]
