"""Efficient global optimization (Jones, Schonlau and Welch 1998), with costly constraints and noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import checks
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._base import Estimate, KrigingMethod, State, stop_if
from jaxrobust.methods._belief import Belief, Output, cheap_rules, pick
from jaxrobust.methods._protocol import Answer, Status
from jaxrobust.search import BFGS, Multistart


@dataclass(frozen=True, kw_only=True)
class EGO(KrigingMethod):
    """Call the simulator where the expected improvement (EI) on the best feasible value is highest.

    Args:
        criterion: `(mean, std, best) -> score` to maximize, on a log scale, for outputs scaled to span one.
        constraint_rule: "feasibility" (EI times the probability of feasibility), "mean" (EI subject to the
            predicted constraints) or "violation" (EI subject to an expected margin of 0.1% of each one's range).
        quantile: with noise, use the expected improvement of this quantile (EQI) instead of noisy EI.
        tolerance: stop once EI is below this (epsilon_EI); a fraction of the outputs' range if `relative`. With
            noise, EI counts only gains beyond two standard deviations of the noise.
        search: how the criterion is maximized.
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    criterion: Callable[[Array, Array, Array], Array] = criteria.log_expected_improvement
    constraint_rule: str = "feasibility"
    quantile: float | None = None
    tolerance: float = 0.0
    relative: bool = False
    search: Multistart = Multistart(BFGS(14, 1e-3), candidates=128, starts=2)  # noqa: RUF009

    kinds: ClassVar[tuple[str, ...]] = ("deterministic",)
    _per_dimension: ClassVar[int] = 5
    _sharp: ClassVar[bool] = True
    _warm_passes: ClassVar[int] = 3
    _refit_growth: ClassVar[tuple[float, float]] = (1.07, 1.6)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("constraint_rule", self.constraint_rule, ("feasibility", "mean", "violation"))
        if self.quantile is not None:
            checks.probability("quantile", self.quantile)

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        objective, first = pick(belief.planned, 0), problem.first_constraint

        def moments(x: Array, outputs: Output = belief.planned) -> tuple[Array, Array]:
            """Of the objective, then of each constraint."""
            means, stds = jax.vmap(Output.moments, (0, None))(outputs, x)
            return (jnp.append(belief.cost(x), means), jnp.append(1e-4, stds)) if belief.cost else (means, stds)

        # The best feasible value so far. With noise it is read from the posterior, never from one draw.
        if problem.noise:
            incumbent = self._recommend(problem, state, belief, lambda x: moments(x, belief.known), key)
            means, stds = moments(incumbent.x)
            best = means[0] + (jax.scipy.special.ndtri(self.quantile) * stds[0] if self.quantile else 0)
        else:
            incumbent = best_call(problem, state)
            best = belief.cost(incumbent.x) if belief.cost else objective.level(incumbent.values[0])

        # What the last few calls might learn elsewhere could not be used, so they go to the predicted minimum.
        left = state.rows - state.data.count
        closing = left <= jnp.clip((state.issued + left) // 10, 1, 3)
        curiosity = jnp.where(closing, 0.01, 1)

        def score(x: Array) -> Array:
            means, stds = moments(x)
            noise = objective.model.noise[0]
            if self.quantile and problem.noise and first:
                gain = criteria.log_expected_quantile_improvement(means[0], stds[0], best, noise, self.quantile)
            elif problem.noise and first:
                # Calls piled on the incumbent show its level but not its place. So aim beyond the noise, and weigh
                # by the share of the doubt that one call removes.
                share = stds[0] ** 2 / (stds[0] ** 2 + noise)
                gain = self.criterion(means[0], stds[0], best - 2 * jnp.sqrt(noise)) + jnp.log(share)
            else:
                gain = self.criterion(means[0], curiosity * stds[0], best)
            if not problem.constraints:
                return gain
            # Until a feasible point is known, only feasibility counts.
            feasibility = criteria.log_probability_of_feasibility(means[1:], stds[1:]).sum()
            return jnp.where(
                incumbent.feasible, gain + feasibility * (self.constraint_rule == "feasibility"), feasibility
            )

        def predicted(x: Array) -> Array:
            means, stds = (part[1:] for part in moments(x))
            excess = means if self.constraint_rule == "mean" else 1e-3 - criteria.expected_margin(means, stds)
            return jnp.where(incumbent.feasible, excess, -1)

        limits = predicted if problem.constraints and self.constraint_rule != "feasibility" else None
        x, loss = belief.best_design(self.search, lambda x: -score(x), key, incumbent.x[None], limits)
        improvement = jnp.exp(-loss) * (1 if self.relative else belief.objective_range)
        done = (improvement < self.tolerance) & incumbent.feasible & ~closing  # that score is not the true EI
        return state._replace(estimate=incumbent._replace(status=stop_if(done))), x, incumbent.w

    def _recommend(self, problem: Any, state: State, belief: Belief, moments: Any, key: Array) -> Estimate:
        """The design of lowest posterior mean among those that are feasible with probability 0.9 each."""

        def limits(x: Array) -> Array:
            means, stds = moments(x)
            return means[1:] + 1.28 * stds[1:]

        x, _ = belief.best_design(
            Multistart(candidates=64, starts=2),
            lambda x: moments(x)[0][0],
            jax.random.fold_in(key, 1),
            jnp.stack([state.estimate.x, best_call(problem, state).x]),
            limits if problem.constraints else None,
        )
        means, stds = jax.vmap(Output.moments, (0, None))(belief.known, x)
        low, values, high = (belief.with_cost(x, belief.values(means + k * stds)) for k in (-1.96, 0, 1.96))
        feasible = jnp.concatenate([limits(x), belief.cheap(x)]).max(initial=0) <= 0
        return Estimate(x, state.estimate.w, values, jnp.stack([low[0], high[0]]), feasible, jnp.int32(Status.RUNNING))

    def result(self, problem: Any, state: State) -> Answer:
        if not problem.noise:
            state = state._replace(estimate=best_call(problem, state))
        return super().result(problem, state)


def best_call(problem: Any, state: State) -> Estimate:
    """The best feasible call inside the bounds, or else the one that violates the constraints least."""
    data = state.data
    values = data.y[:, :, 0]
    if problem.cheap_objective:
        values = jnp.concatenate([jax.vmap(problem.cost)(data.z)[:, None], values], 1)
    usable = data.ok & (jnp.abs(data.z - 0.5) <= 0.5 + 1e-6).all(1)
    scales = jnp.where(data.ok[:, None], jnp.abs(values[:, 1:]), 0).max(0) + jnp.finfo(values.dtype).tiny
    violation = jnp.concatenate([values[:, 1:] / scales[None], jax.vmap(cheap_rules(problem))(data.z)], 1)
    violation = violation.max(1, initial=0)
    feasible = usable & (violation <= 0)
    row = jnp.where(feasible.any(), jnp.where(feasible, values[:, 0], jnp.inf), jnp.where(usable, violation, jnp.inf))
    row = row.argmin()
    found = jnp.where(usable.any(), values[row], jnp.nan)
    x = jnp.clip(data.z[row], 0, 1)
    return state.estimate._replace(x=x, values=found, interval=jnp.stack([found[0]] * 2), feasible=feasible.any())
