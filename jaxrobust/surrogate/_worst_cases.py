"""Worst cases and robust optima of the confidence bounds `mean + beta * std` of the models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task
from jaxrobust.search import Solution, bundle_size, corners, nested_minimum, over_outputs, worst_scenarios
from jaxrobust.surrogate._posterior import Output, Posterior
from jaxrobust.surrogate._rule import Estimate

# By effort (follow the last optimum, look around, converge): the passes of each search, and how many searches.
PASSES, STARTS = (4, 8, 40), (1, 2, 6)
MARGIN = 1e-5  # of a constraint's range, which absorbs the search's own last digits
CANDIDATES = 64  # scenarios screened for each uncertain variable, up to two


def _bound(parameters: tuple[Output, Array], z: Array) -> Array:
    mean, std = parameters[0].moments(z)
    return mean + parameters[1] * std


class WorstCases:
    """Searches over the uncertainty set. `betas` is a number of standard deviations, or one for each output.

    An optimum has a unit design `x`, the worst `scenarios` of each output there, and a `merit` (less is better).
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior

    @staticmethod
    def start(problem: Task, key: Array) -> Solution:
        """An optimum from which the first search can go on."""
        space = problem.space
        scenarios = corners(jax.random.uniform(key, (space.scenario_size,)), bundle_size(space.design_size))
        x = jnp.full(space.design_size, 0.5)
        return Solution(
            space.lattice.snap(x) if space.lattice else x, jnp.stack([scenarios] * problem.outputs), jnp.zeros(())
        )

    def optimum(
        self,
        betas: Any,
        former: Solution,
        key: Array,
        seeds: Array | None = None,
        thorough: Any = True,
        final: Any = False,
        margin: Any = MARGIN,
    ) -> Solution:
        """The design whose worst bound on the objective is least, among those whose worst bounds are feasible.

        The search follows the `former` optimum. If `thorough` it looks around too, closely at the designs `seeds`.
        It goes on to convergence if `final`, and at the last step.
        """
        posterior = self.posterior

        def bound(parameters: tuple[Output, Array, Array], x: Array, w: Array) -> Array:
            output, beta, margin = parameters
            return _bound((output, beta), posterior.embed(x, w)) + margin

        margins = posterior.per_output(0, margin * (1 if former.x.dtype == "float64" else 100))
        effort = jnp.where(posterior.last | final, 2, thorough | jnp.isnan(posterior.answer.values[0]))
        parameters = posterior.planned, posterior.per_output(betas, betas), margins
        first = int(bool(posterior.cost))

        def response(xs: Array, ws: Array) -> Array:
            bounds = over_outputs(bound, parameters, xs[first:], ws[first:])
            return jnp.append(posterior.cost(xs[0]), bounds) if posterior.cost else bounds

        found = nested_minimum(
            response,
            key,
            former.x[None] if seeds is None else jnp.concatenate([former.x[None], seeds]),
            jnp.concatenate([former.scenarios[:first], former.scenarios]),
            jnp.array(PASSES)[effort],
            constraints=posterior.rules,
            starts=jnp.array(STARTS)[effort],
            cover=posterior.space.cover,
            lattice=posterior.space.lattice,
        )
        return found._replace(scenarios=found.scenarios[first:])

    def highest(
        self, score: Callable[[Any, Array], Array], parameters: Any, at: Solution, key: Array
    ) -> tuple[Array, Array]:
        """For each i, the scenario at the design `at.x` where `score(parameters[i], z)` is highest, and that score."""
        space = self.posterior.space

        def scores(scenarios: Array) -> Array:
            return over_outputs(lambda own, w: score(own, space.embed(at.x, w)), parameters, scenarios)

        candidates = CANDIDATES * min(space.scenario_size, 2)
        return worst_scenarios(scores, key, at.scenarios, candidates=candidates, cover=space.cover)

    def worst(self, betas: Any, at: Solution, key: Array) -> tuple[Array, Array]:
        """For each output, the scenario at the design `at.x` where its bound is highest, and that bound's level."""
        return self.highest(_bound, (self.posterior.planned, self.posterior.per_output(betas, betas)), at, key)

    def assess(self, at: Solution, key: Array, spread: float = 3.0) -> Estimate:
        """The estimate for the design `at.x`, with an interval of `spread` standard deviations."""
        posterior = self.posterior
        betas = jnp.outer(jnp.arange(-1, 2), posterior.per_output(spread, spread))
        scenarios, levels = jax.vmap(lambda row: self.highest(_bound, (posterior.known, row), at, key))(betas)
        levels = jax.lax.cummax(levels)
        low, values, high = jax.vmap(lambda level: posterior.with_cost(at.x, posterior.values(level)))(levels)
        limits = jnp.concatenate([levels[1, posterior.problem.first_constraint :], posterior.cheap(at.x)])
        estimate = Estimate.between(at.x, scenarios[1, 0], low, values, high, limits.max(initial=0) <= 0)
        return estimate._replace(scenarios=jnp.vstack([jnp.nan * scenarios[1, : bool(posterior.cost)], scenarios[1]]))
