"""Worst cases and robust optima of the models' confidence bounds, `mean + beta * std`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import Task, corners
from jaxrobust.search import (
    Solution,
    WorstScenarios,
    bundle_size,
    if_needed,
    nested_minimum,
    over_outputs,
    worst_scenarios,
)
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._posterior import Posterior

# A search has one of three efforts. For each, the tables give the most passes from a start, and the number of starts.
FOLLOW, LOOK_AROUND, CONVERGE = range(3)
PASSES = (4, 8, 40)
STARTS = (1, 2, 6)
BASE_PASSES = 14  # A search in few variables converges sooner: it gets at most so many passes,
PASSES_PER_VARIABLE = 6  # and so many more for each variable.

MARGIN = 1e-5  # This share of a constraint's range absorbs the search's own last digits.
CANDIDATES = 64  # So many scenarios are scored for each uncertain variable, up to two.
FINAL_STEPS = 12  # A climb to a worst scenario takes so many steps for an answer,
INTERIM_STEPS = 5  # and so many for an estimate along the way.


class WorstCases:
    """Searches of the uncertainty set, on the models of one step.

    An *optimum* is a record with a unit design `x`, a `merit` of which less is better, and `scenarios`: a bundle of bad
    scenarios at `x` for each term that reads the simulator. A closed form has no worst scenario. Everywhere, `betas`
    is one number of standard deviations, or one for each term. Those of closed forms may be left out.

    Args:
        posterior: what the rule was given.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self._closed_forms = sum(term.is_closed_form for term in posterior.problem.terms)

    @staticmethod
    def start(problem: Task, key: Array) -> Solution:
        """An optimum from which the first search can go on.

        Args:
            problem: the task.
            key: a random key.

        Returns:
            The centre of the designs, with random scenarios.
        """
        space = problem.space
        bundle = corners(jax.random.uniform(key, (space.scenario_size,)), bundle_size(space.design_size))
        bundles = jnp.stack([bundle for term in problem.terms if not term.is_closed_form])
        return Solution(space.snap(jnp.full(space.design_size, 0.5)), bundles, jnp.zeros(()))

    def optimum(
        self,
        betas: ArrayLike,
        former: Solution,
        key: Array,
        seeds: Array | None = None,
        thorough: ArrayLike = True,
        final: ArrayLike = False,
        margin: ArrayLike = MARGIN,
        *,
        mean_objective: bool = False,
    ) -> Solution:
        """Find the design whose worst bound on the objective is least, among those whose worst bounds are feasible.

        Args:
            betas: the bounds' numbers of standard deviations.
            former: the optimum that the search follows.
            key: a random key.
            seeds: further designs at which to look closely, of shape `(count, design_size)`.
            thorough: whether to look for other optima too.
            final: whether to go on to convergence. At the last step it always does.
            margin: the share of its range by which each constraint must be met.
            mean_objective: take the objective at its mean, whatever its beta, and spare the work of its variance.

        Returns:
            The optimum on the `fantasized` models.
        """
        posterior = self.posterior
        terms = posterior.fantasized
        own_betas = self._for_each_term(betas)
        margins = posterior.per_term(0, margin)

        def bounds(designs: Array, scenarios: Array) -> Array:
            if not mean_objective:
                return terms.own_bounds(designs, scenarios, own_betas)
            objective, _ = terms[:1].own_moments(designs[:1], scenarios[:1])
            if len(terms) == 1:
                return objective
            return jnp.append(objective, terms[1:].own_bounds(designs[1:], scenarios[1:], own_betas[1:]))

        is_first = jnp.isnan(posterior.answer.values[0])
        effort = jnp.where(is_first | thorough, LOOK_AROUND, FOLLOW)
        effort = jnp.where(posterior.last | final, CONVERGE, effort)
        starts = former.x[None] if seeds is None else jnp.concatenate([former.x[None], seeds])
        if terms.has_entries:  # The nested search sees ties between scenarios, and begins where the entries tie.
            tied = if_needed(
                terms.uses_entries,
                lambda: posterior.at_ties(former.x, self._bundles(former), own_betas, margins[-1]),
                former.x,
            )
            starts = jnp.concatenate([tied[None], starts])
        found = nested_minimum(
            lambda designs, scenarios: bounds(designs, scenarios) + margins,
            key,
            starts,
            self._bundles(former),
            jnp.minimum(jnp.array(PASSES)[effort], BASE_PASSES + PASSES_PER_VARIABLE * len(former.x)),
            constraints=posterior.cheap_constraints,
            starts=jnp.array(STARTS)[effort],
            cover=posterior.space.cover,
            lattice=posterior.space.lattice,
        )
        return found._replace(scenarios=found.scenarios[self._closed_forms :])

    def maximize(
        self, function: Callable[[Array], Array], at: Solution, key: Array, **effort: object
    ) -> WorstScenarios:
        """Maximize a criterion of each term over the uncertainty set.

        Args:
            function: maps a scenario for each term, `(terms, scenario_size)`, to each term's criterion in its own.
            at: an optimum, whose scenarios are among the candidates.
            key: a random key.
            **effort: any of `candidates`, `starts` and `steps`, as in `rb.search.worst_scenarios`.

        Returns:
            The best scenario for each term, and the criterion there.
        """
        return self._search(function, self._bundles(at), key, **effort)

    def highest(
        self, score: Callable[[Any, Array], Array], parameters: object, at: Solution, key: Array
    ) -> WorstScenarios:
        """Maximize a function of the models' input over the uncertainty set, at the design `at.x`.

        Args:
            score: maps one entry of the parameters and a model input `z` to a scalar.
            parameters: a pytree, with an entry for each bundle of `at.scenarios` along its first axis.
            at: an optimum.
            key: a random key.

        Returns:
            The best scenario for each entry, and the score there.
        """

        def own_score(w: Array, own: object) -> Array:
            return score(own, self.posterior.embed(at.x, w))

        return self._search(lambda scenarios: over_outputs(own_score, scenarios, parameters), at.scenarios, key)

    def worst(self, betas: ArrayLike, at: Solution, key: Array) -> WorstScenarios:
        """Find the worst cases of the `fantasized` models' bounds, at the design `at.x`.

        Args:
            betas: the bounds' numbers of standard deviations.
            at: an optimum.
            key: a random key.

        Returns:
            For each term that reads the simulator, its worst scenario and its latent bound there.
        """
        terms = self.posterior.fantasized[self._closed_forms :]
        own_betas = self._for_each_term(betas)[self._closed_forms :]
        return self._search(lambda scenarios: terms.own_bounds(at.x, scenarios, own_betas), at.scenarios, key)

    def assess(self, at: Solution, key: Array, spread: float = 3.0, *, final: ArrayLike = True) -> Estimate:
        """Estimate the worst value of every term at the design `at.x`.

        Args:
            at: an optimum.
            key: a random key.
            spread: the intervals reach from the worst lower to the worst upper bound of so many standard deviations.
            final: whether the run may end with this estimate. If not, and before the last step, the search is shorter.

        Returns:
            The estimate, in the user's units.
        """
        posterior = self.posterior
        steps = jnp.where(posterior.last | final, FINAL_STEPS, INTERIM_STEPS)

        def worst_bounds(beta: Array) -> WorstScenarios:
            bounds = functools.partial(posterior.terms.own_bounds, at.x, betas=beta)
            return self.maximize(bounds, at, key, steps=steps)

        worst = jax.vmap(worst_bounds)(spread * jnp.array([-1.0, 0.0, 1.0]))
        latent = jax.lax.cummax(worst.values)  # A worst bound is at least as high as any worst bound below it.
        low, values, high = jax.vmap(posterior.terms.values)(latent)
        _, latent_means, _ = latent
        _, scenarios, _ = worst.scenarios

        feasible = posterior.is_feasible(at.x, latent_means)
        estimate = Estimate.between(at.x, scenarios[self._closed_forms], low, values, high, feasible)
        return estimate._replace(scenarios=scenarios.at[: self._closed_forms].set(jnp.nan))

    def _search(self, function: Callable[[Array], Array], bundles: Array, key: Array, **effort: Any) -> WorstScenarios:
        space = self.posterior.space
        effort.setdefault("candidates", CANDIDATES * min(space.scenario_size, 2))
        return worst_scenarios(function, key, bundles, cover=space.cover, **effort)

    def _bundles(self, at: Solution) -> Array:
        """A bundle for every term. The closed forms come first, and ignore theirs."""
        return jnp.concatenate([at.scenarios[:1]] * self._closed_forms + [at.scenarios])

    def _for_each_term(self, betas: ArrayLike) -> Array:
        count = len(self.posterior.problem.terms)
        given = jnp.asarray(betas, float)
        if given.shape == (count - self._closed_forms,):
            return jnp.pad(given, (self._closed_forms, 0))
        return jnp.broadcast_to(given, (count,))
