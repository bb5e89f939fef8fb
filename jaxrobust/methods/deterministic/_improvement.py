"""The parts that EGO as published and our default share: the incumbent, and the search for the best improvement."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.search import Search, merit
from jaxrobust.surrogate import Data, Estimate, Posterior, Task, TermModels

Criterion = Callable[[Array, Array, Array], Array]  # of the mean, the deviation and the best value
Gain = Callable[[Array, Array, Array], Array]  # of a design, and of the objective's mean and deviation there

INTERVAL_WIDTH = 2.5  # standard deviations, since the least of many predictions is likely to be too low
FEASIBLE_WIDTH = 1.28  # standard deviations, which a constraint stays under with probability 0.9
UNBEATEN = 10.0  # a latent value far above the data, which is the best for as long as no tried design is feasible

# What each `constraint_rule` keeps below zero, given a constraint's mean and deviation.
CONSTRAINT_RULES: dict[str, Callable[[Array, Array], Array]] = {
    "feasibility": lambda mean, std: mean + 2 * std,
    "mean": lambda mean, std: mean,
    "violation": lambda mean, std: 1e-3 - criteria.expected_margin(mean, std),
}


class Incumbent(NamedTuple):
    """The best design so far, and the latent value that a call must improve on."""

    estimate: Estimate
    target: Array


def moments(models: TermModels, x: Array) -> tuple[Array, Array]:
    """The mean and the deviation of each term at a unit design. A deterministic task has only one scenario."""
    means, stds = models.moments(x, jnp.full(1, 0.5))
    return means, stds + models.resolution


def best_call(task: Task, data: Data) -> Estimate:
    """The best feasible call inside the bounds, or else the one that violates the constraints least."""
    space = task.space
    designs = data.z[:, : space.design_size]
    values = jax.vmap(task.values)(space.design(designs, clip=False), data.outputs)
    is_inside = (jnp.abs(data.z - 0.5) <= 0.5 + 1e-6).all(1)
    is_usable = data.ok & space.is_true(data.z) & is_inside

    limits = jnp.concatenate([values[:, 1:], jax.vmap(task.cheap_excess)(designs)], 1)
    sizes = jnp.nan_to_num(jnp.where(data.ok[:, None], jnp.abs(limits), 0)).max(0) + jnp.finfo(values.dtype).tiny
    violations = (limits / sizes[None]).max(1, initial=0)
    is_feasible = is_usable & (violations <= 0)

    best_feasible = jnp.where(is_feasible, values[:, 0], jnp.inf).argmin()
    least_violating = jnp.where(is_usable, violations, jnp.inf).argmin()
    row = jnp.where(is_feasible.any(), best_feasible, least_violating)
    found = jnp.where(is_usable.any(), values[row], jnp.nan)
    x = jnp.clip(designs[row], 0, 1)
    return Estimate.between(x, Estimate.none(task).w, found, found, found, is_feasible.any())


def observed_incumbent(posterior: Posterior) -> Incumbent:
    """The incumbent of a simulator without noise, which is its best call."""
    estimate = best_call(posterior.problem, posterior.data)
    return Incumbent(estimate, posterior.fantasized.latent(estimate.values)[0])


def least_quantile(posterior: Posterior, level: float) -> tuple[Array, Array]:
    """Of the tried designs, that whose predicted objective has the least quantile at `level`, and that quantile."""

    def quantile(x: Array) -> Array:
        means, stds = moments(posterior.fantasized, x)
        return merit(means[0] + jax.scipy.special.ndtri(level) * stds[0], means[1:].max(initial=0))

    x, least = posterior.best_tried(quantile)
    return x, jnp.minimum(least, UNBEATEN)


def likely_bounds(posterior: Posterior, x: Array) -> Array:
    """The objective's mean, and for each constraint the latent value that it probably stays under."""
    return posterior.terms.bounds(x, posterior.answer.w, posterior.per_term(0, FEASIBLE_WIDTH))


def predicted(posterior: Posterior, x: Array) -> Estimate:
    """The estimate that the models give of a design. Under noise no single call can stand for it."""
    w = posterior.answer.w
    means, stds = posterior.terms.moments(x, w)
    low, values, high = (posterior.terms.values(means + k * stds) for k in (-INTERVAL_WIDTH, 0, INTERVAL_WIDTH))
    return Estimate.between(x, w, low, values, high, posterior.is_feasible(x, likely_bounds(posterior, x)))


def best_improvement(
    posterior: Posterior,
    search: Search,
    gain: Gain,
    incumbent: Estimate,
    constraint_rule: str,
    within_bounds: Array | bool,
    key: Array,
) -> tuple[Array, Array]:
    """The design of highest gain, and its score. Until a feasible call is known, only feasibility counts.

    Args:
        posterior, search, key: as for `posterior.best_design`.
        gain: the logarithm of the improvement that a call promises.
        incumbent: the best design so far, near which the search looks closely.
        constraint_rule: which bound on each constraint must hold, where the search is `within_bounds`.
        within_bounds: if false, the gain is weighed by the probability of feasibility instead.
    """
    is_constrained = posterior.problem.is_constrained

    def loss(x: Array) -> Array:
        means, stds = moments(posterior.fantasized, x)
        score = gain(x, means[0], stds[0])
        if not is_constrained:
            return -score
        feasibility = criteria.log_probability_of_feasibility(means[1:], stds[1:]).sum()
        score += jnp.where(within_bounds, 0, feasibility)
        return -jnp.where(incumbent.feasible, score, feasibility)

    def bounds(x: Array) -> Array:
        means, stds = moments(posterior.fantasized, x)
        excess = CONSTRAINT_RULES[constraint_rule](means[1:], stds[1:])
        return jnp.where(incumbent.feasible & within_bounds, excess, -1)

    needs_bounds = is_constrained and within_bounds is not False
    x, least = posterior.best_design(search, loss, key, incumbent.x[None], bounds if needs_bounds else None)
    return x, -least


def promised_gain(posterior: Posterior, gain: Gain, x: Array, score: Array, values: Array, relative: bool) -> Array:
    """The improvement that a `score` at `x` stands for, with the deviation that the recent errors bear out.

    It is in the objective's units near the incumbent's `values`, or if `relative` a share of the objective's range.
    """
    means, stds = moments(posterior.fantasized, x)
    widening = jnp.sqrt(posterior.terms.prior_variance[0] / posterior.fantasized.prior_variance[0])
    score += gain(x, means[0], widening * stds[0]) - gain(x, means[0], stds[0])
    improvement = jnp.exp(score) / posterior.terms.slope(values)[0]
    return improvement / posterior.terms.span[0] if relative else improvement
