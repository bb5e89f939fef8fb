"""Where to call one design: samples of the distributions, and searches of the sets."""

from __future__ import annotations

import itertools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._analysis import probing
from jaxrobust._programs import LoweredPlan
from jaxrobust._statement import (
    Mean,
    Problem,
    Scenarios,
    Task,
    normal_samples,
    parts_of,
    rarest,
    reduce_outputs,
    sobol_table,
)

_MOST_CASES, _LEAST_PER_CASE = 64, 64  # members of the sets that are tried beside distributions, and their samples
_SEARCH_SHARE, _PILOT = 0.5, 256  # of the calls, to find the worst of those members; the most samples that guide it
_STARTS = 6


def measures_of(problem: Problem) -> tuple[Any, ...]:
    return problem.measures if problem.kind == "random" else (Mean(),) * problem.outputs


def sample(probe: probing.Probe, seed: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    w, weights = probe.run(drawn, np.uint32(seed), n=n)
    return np.array(w), np.array(weights)


def limited(probe: probing.Probe) -> np.ndarray:
    """The rows that each outcome meets or breaks, unlike an objective or a limit on a variance."""
    return ~np.isnan(probe.problem.limits)


def measured(probe: probing.Probe, outputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    good = ~np.isnan(outputs[:, 0])
    return np.asarray(probe.run(_risks, outputs[good].T, weights[good])) if good.any() else outputs[0]


def enumerated(problem: Task) -> bool:
    """Whether the uncertainty is nothing but scenarios, and there is no noise."""
    parts = [part for source in (problem.perturbation, problem.environment) for part in parts_of(source)]
    return "scenarios" in problem.features and all(isinstance(p, Scenarios) or not p.varies.any() for p in parts)


def _covering(probe: probing.Probe, w: np.ndarray, allowed: float) -> np.ndarray:
    """Every combination of scenarios, with as many of the rows `w` for each as are `allowed`."""
    covered = np.asarray(probe.problem.space.cover(jnp.asarray(w)))
    if "scenarios" not in probe.problem.features or len(covered) <= allowed:
        return covered
    count = math.prod(
        p.count
        for s in (probe.problem.perturbation, probe.problem.environment)
        for p in parts_of(s)
        if isinstance(p, Scenarios)
    )
    if count > allowed:
        raise ValueError(f"there are {count} combinations of scenarios; raise the budget, so that each can be tried")
    return covered.reshape(count, -1, w.shape[1])[:, : int(allowed // count)].reshape(-1, w.shape[1])


def over_sets(
    probe: probing.Probe, nominal: np.ndarray, samples: int, seed: int, budget: int | None, suspects: Any
) -> tuple[np.ndarray, ...]:
    problem, left = probe.problem, (budget or np.inf) - 1
    w = _covering(probe, sample(probe, seed, samples)[0], left if enumerated(problem) else samples)
    outputs = probe(w)
    if not enumerated(problem):
        tried, heights = np.vstack([np.full(w.shape[1], 0.5), w]), np.vstack([nominal, outputs])
        if len(suspects := np.unique(np.reshape(suspects, (-1, w.shape[1])), axis=0)[: int(min(left - len(w), 1000))]):
            tried, heights = np.vstack([tried, suspects]), np.vstack([heights, probe(suspects)])
        _seek_worst_cases(probe, tried, heights, budget)
    return w, np.full(len(w), 1 / len(w)), outputs


def _suspect_cases(probe: probing.Probe, seed: int, calls: float) -> np.ndarray:
    """For each output, the member of the sets that makes it highest in an outcome that decides its measure."""
    space, end = probe.problem.space, probe.calls + calls
    w, weights = sample(probe, seed, int(np.clip(calls / 4, 2, _PILOT)))
    w = np.where(space.sets, 0.5, w)
    outputs, cases = probe(w), []
    deciding = np.nan_to_num(np.abs(outputs - measured(probe, outputs, weights)), nan=np.inf).argmin(0)
    for j, start in enumerate(w[deciding]):
        probe.limit = probe.calls + (end - probe.calls) / (len(deciding) - j)
        starts = np.asarray(space.cover(jnp.asarray(start[None])))
        starts, listed = np.unique(starts, axis=0), (starts != start).any(0)
        if 1 < len(starts) <= probe.limit - probe.calls:
            start = starts[np.nan_to_num(probe(starts)[:, j], nan=-np.inf).argmax()]
        if (free := space.sets & ~listed).any():
            start = probe.climb(j, start, np.ptp(np.nan_to_num(outputs[:, j])) or 1.0, free)
        cases.append(start)
    probe.limit = np.inf
    found = np.array(cases) * space.sets
    return found[np.unique(found.round(4), axis=0, return_index=True)[1]]


def over_both(probe: probing.Probe, samples: int, seed: int, budget: int | None) -> tuple[np.ndarray, ...]:
    """The measures at their worst over members of the sets, and the sample of the least yield.

    The members are those that a search suspects, then as many corners and inner points as the calls allow.
    """
    space, left = probe.problem.space, budget - probe.calls if budget else np.inf
    suspects = _suspect_cases(probe, seed, _SEARCH_SHARE * left)
    left = min(budget - probe.calls, samples) if budget else np.inf
    inner = np.array(sobol_table(_MOST_CASES, space.scenario_size))
    others = np.where((np.arange(len(inner)) % 4 < 3)[:, None], inner.round(), inner)
    others = others[
        : int(np.clip(left / _LEAST_PER_CASE - len(suspects), "scenarios" in probe.problem.features, len(others)))
    ]
    others = _covering(probe, others, left / 2 - len(suspects)) if len(others) else others
    cases = np.unique(np.vstack([suspects, others * space.sets]), axis=0)[: int(min(left, 1e6))]
    w, weights = sample(probe, seed, int(left // len(cases)) if budget else samples)
    found = [probe(np.where(space.sets, case, w)) for case in cases]
    risks = np.array([measured(probe, outputs, weights) for outputs in found])
    worst = np.where(space.sets, cases[np.nan_to_num(risks, nan=np.inf).argmax(0)], 0.5)
    places = np.hstack(space.scenario(jnp.asarray(worst)))
    yields = [weights @ (outputs[:, limited(probe)] <= 0).all(1) for outputs in found]
    return risks.max(0), places, weights, found[np.argmin(yields)]


def outcomes(problem: Task, most: int) -> tuple[Array, Array] | None:
    return problem.space.outcomes(most) if problem.noise is None else None


def drawn(plan: LoweredPlan, seed: Array, n: int) -> tuple[Array, Array]:
    """At most `n` unit scenarios, and their weights."""
    problem, space = cast(Problem, plan.task), plan.task.space
    axes = np.flatnonzero(~space.sets) if space.random and not space.sets.all() else np.arange(space.scenario_size)
    scores, weights = normal_samples(jax.random.key(seed), n, len(axes), rarest(problem.measures))
    scores, weights = outcomes(problem, n) or (jnp.zeros((n, space.scenario_size)).at[:, axes].set(scores), weights)
    return space.sample(scores), weights


def _risks(plan: LoweredPlan, outputs: Array, weights: Array) -> Array:
    problem = cast(Problem, plan.task)
    if len(weights) == 1:
        return outputs[:, 0]
    objective, gaps = not problem.cheap_objective, "samples" in problem.features
    return reduce_outputs(measures_of(problem), outputs, weights / weights.sum(), objective=objective, gaps=gaps)


def _seek_worst_cases(probe: probing.Probe, w: np.ndarray, outputs: np.ndarray, budget: int | None) -> None:
    """Try the corners that are nearest the highest samples, then climb from each output's highest places in turn."""
    heights, allowed = np.nan_to_num(outputs, nan=-np.inf), budget or np.inf
    corners = np.round(w[np.argsort(-heights, 0).ravel()])
    firsts = np.sort(np.unique(corners, axis=0, return_index=True)[1])
    corners = corners[firsts[: int(min((allowed - probe.calls) / 4, 4096))]]
    if len(corners):
        w, heights = np.vstack([w, corners]), np.vstack([heights, np.nan_to_num(probe(corners), nan=-np.inf)])
    if not np.isfinite(heights).any():
        return
    spreads = [np.ptp(column[np.isfinite(column)]) or 1.0 for column in heights.T]
    for _, (j, column) in itertools.product(range(_STARTS), enumerate(heights.T)):
        if np.isfinite(column.max()):
            start = w[column.argmax()]
            column[np.abs(w - start).max(1) < 0.04 * w.shape[1] ** 0.5] = -np.inf
            probe.limit = probe.calls + (allowed - probe.calls) / (len(spreads) - j)
            probe.climb(j, start, spreads[j])
