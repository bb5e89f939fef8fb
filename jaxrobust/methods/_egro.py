"""Efficient global robust optimization of constrained problems (ur Rehman and Langelaar 2017, Fig. 2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import checks
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._base import KrigingMethod, State, stop_if
from jaxrobust.methods._belief import Belief, Output, per_output
from jaxrobust.methods._surrogate_minmax import assess, effort, first_bundles, highest, robust_optimum, worst_bounds
from jaxrobust.search import BFGS, Multistart
from jaxrobust.search._minmax import corners, maxima, with_shared


class History(NamedTuple):
    """The history set S_h: the latest robust optima of the models, newest first."""

    designs: Array
    values: Array
    bundles: Array


@dataclass(frozen=True, kw_only=True)
class EGRO(KrigingMethod):
    """Worst-case expected improvement picks the design, and expected deterioration the scenario.

    Args:
        kappa: how many standard deviations of margin the constraints' models must leave (Eq. 9).
        tolerance, patience: stop once the robust optimum has stayed within `tolerance` times the objective's
            range for `patience` steps. A tolerance of zero uses the whole budget.
        search: how Eq. 14 is maximized.
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    kappa: float = 1.0
    tolerance: float = 1e-5
    patience: int = 10
    search: Multistart = Multistart(BFGS(10), candidates=48, starts=2)  # noqa: RUF009

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)
    _per_dimension: ClassVar[int] = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.non_negative("kappa", self.kappa)
        checks.count("patience", self.patience, 2, 1000)

    def _memory(self, problem: Any, key: Array) -> History:
        designs = jnp.full((self.patience, problem.space.design_size), 0.5)
        return History(designs, jnp.full(self.patience, jnp.nan), first_bundles(problem, key))

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        history, space, first = state.memory, problem.space, problem.first_constraint
        keys = jax.random.split(key, 5)

        # Step 5a. The robust optimum r_K on the models (Eq. 9), searched from the history set too.
        margins = per_output(problem, 0, self.kappa)
        care = effort(state, thorough=state.issued % 3 == 0)
        optimum = robust_optimum(belief, margins, keys[0], history.designs[:8], history.bundles, care)
        estimate, levels = assess(belief, keys[1], optimum.x, optimum.scenarios, per_output(problem, 1.96, 1.96))
        best = belief.cost(optimum.x) if belief.cost else levels[1, 0]

        # Step 5b. The design of highest EI_c times PF_c (Eqs. 10 to 14).
        candidates = with_shared(optimum.scenarios, corners(jax.random.uniform(keys[2], (space.scenario_size,)), 16))

        def log_criterion(x: Array) -> Array:
            fixed = jax.lax.stop_gradient(x)  # the maximizer's own motion does not change the maximum
            worst, _ = maxima(lambda own, w: own.moments(space.embed(fixed, w))[0], belief.planned, candidates, 1, 6)
            means, stds = jax.vmap(lambda own, w: own.moments(space.embed(x, w[0])))(belief.planned, worst)
            objective = (belief.cost(x), 1e-4) if belief.cost else (means[0], stds[0])
            gain = jnp.where(estimate.feasible, criteria.log_expected_improvement(objective[0], objective[1], best), 0)
            return gain + criteria.log_probability_of_feasibility(means[first:], stds[first:]).sum()

        x, _ = belief.best_design(self.search, lambda x: -log_criterion(x), keys[3], optimum.x[None])

        # Step 5c. The scenario of highest product of expected deteriorations (Eqs. 15 to 19).
        _, (worst,) = worst_bounds(belief, belief.planned, 0 * margins[None], keys[4], x, optimum.scenarios)

        def log_deterioration(_: None, z: Array) -> Array:
            means, stds = jax.vmap(Output.moments, (0, None))(belief.planned, z)
            return criteria.log_expected_improvement(-means, stds, -worst).sum()

        (w,), _ = highest(
            belief, log_deterioration, None, keys[4], x, optimum.scenarios.reshape(1, -1, space.scenario_size)
        )

        # Step 7. Stop when the history set has settled.
        designs = jnp.concatenate([optimum.x[None], history.designs[:-1]])
        values = jnp.append(jnp.where(estimate.feasible, estimate.values[0], jnp.nan), history.values[:-1])
        settled = ~jnp.isnan(values).any() & (jnp.ptp(values) < self.tolerance * belief.objective_range)
        estimate = estimate._replace(status=stop_if(settled))
        return state._replace(estimate=estimate, memory=History(designs, values, optimum.scenarios)), x, w
