"""Where to call one design: samples of the distributions, and searches of the sets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrobust._analysis.climbing import climb
from jaxrobust._analysis.probing import Probe
from jaxrobust._statement import Scenarios, Task, parts_of, sobol_table

# These govern the search of sets alone.
STARTS = 6  # local searches for each term
START_SEPARATION = 0.04  # of the cube's diagonal
MOST_CORNERS = 4096
MOST_SUSPECTS = 1000

# These govern sets together with distributions. A case is one member of the sets.
MOST_CASES = 64
LEAST_SAMPLES_PER_CASE = 64
SEARCH_SHARE = 0.5  # of the calls, to find each term's worst case
MOST_PILOT_SAMPLES = 256


class Exploration(NamedTuple):
    """What the calls of one design found, for each term of a `Probe`.

    Attributes:
        nominal: its value at the centre of the uncertainty.
        measures: its worst case or risk measure.
        worst_scenarios: the unit scenario where that is worst, or NaN if the uncertainty has no set.
        values: the sample from which yields are counted, of shape `(n, terms)`.
        weights: those of the sample. They sum to one.
        by_case: with sets beside distributions, the same sample in each member of the sets that was tried.
    """

    nominal: np.ndarray
    measures: np.ndarray
    worst_scenarios: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    by_case: Sequence[np.ndarray] = ()


def explore(
    probe: Probe, samples: int, seed: int, budget: int | None, suspects: np.ndarray | None = None
) -> Exploration:
    """Call a design at the centre of the uncertainty, and then as its kind of uncertainty needs.

    Args:
        probe: makes the calls.
        samples: the size of the sample, which is zero if one call tells all.
        seed: that of the sample.
        budget: the most calls, or None for as many as are useful.
        suspects: unit scenarios that may be the worst, for a problem with sets alone.

    Returns:
        What was found.
    """
    problem = probe.problem
    allowed = np.inf if budget is None else budget
    nominal = probe(np.full((1, problem.space.scenario_size), 0.5))[0]
    nowhere = np.full_like(probe.worst_scenarios, np.nan)
    if problem.kind == "worst-case":
        found = _over_sets(probe, nominal, samples, seed, allowed, suspects)
    elif problem.space.sets.any():
        found = _over_both(probe, nominal, samples, seed, allowed)
    elif samples:
        scenarios, weights = probe.sample(seed, samples)
        values = probe(scenarios)
        found = Exploration(nominal, probe.measures(values, weights), nowhere, values, weights)
    else:
        found = Exploration(nominal, nominal, nowhere, nominal[None], np.ones(1))
    if probe.failed == probe.calls:
        raise ValueError(f"all {probe.calls} simulator calls at this design failed")
    return found._replace(weights=found.weights / found.weights.sum())


def is_only_scenarios(task: Task) -> bool:
    """Whether nothing varies but among listed scenarios, so that all can be tried."""
    parts = [*parts_of(task.perturbation), *parts_of(task.environment)]
    return "scenarios" in task.features and all(isinstance(part, Scenarios) or not part.varies.any() for part in parts)


def has_every_outcome(task: Task, samples: int) -> bool:
    """Whether a sample of this size holds every outcome of the distributions, and so has no error."""
    return task.noise is None and task.space.outcomes(samples) is not None


def _covering(task: Task, scenarios: np.ndarray, allowed: float) -> np.ndarray:
    """Return every combination of the listed scenarios, each with as many of the given rows as are `allowed` in all."""
    covered = np.asarray(task.space.cover(jnp.asarray(scenarios)))
    if "scenarios" not in task.features or len(covered) <= allowed:
        return covered
    parts = [*parts_of(task.perturbation), *parts_of(task.environment)]
    count = math.prod(part.count for part in parts if isinstance(part, Scenarios))
    if count > allowed:
        raise ValueError(f"there are {count} combinations of scenarios; raise the budget, so that each can be tried")
    size = scenarios.shape[1]
    by_combination = covered.reshape(count, -1, size)
    return by_combination[:, : int(allowed // count)].reshape(-1, size)


def _distinct(rows: np.ndarray) -> np.ndarray:
    """Return the first of each group of equal rows, in their order."""
    _, firsts = np.unique(rows, axis=0, return_index=True)
    return rows[np.sort(firsts)]


def _over_sets(
    probe: Probe, nominal: np.ndarray, samples: int, seed: int, allowed: float, suspects: np.ndarray | None
) -> Exploration:
    """Sample the sets uniformly, and search for the worst cases from the sample and the suspects."""
    problem = probe.problem
    is_listed = is_only_scenarios(problem)
    scenarios, _ = probe.sample(seed, samples)
    scenarios = _covering(problem, scenarios, allowed - probe.calls if is_listed else samples)
    values = probe(scenarios)
    if not is_listed:
        tried = np.vstack([np.full(scenarios.shape[1], 0.5), scenarios])
        heights = np.vstack([nominal, values])
        affordable = int(min(allowed - probe.calls, MOST_SUSPECTS))
        if suspects is not None and len(suspects) and affordable:
            tried = np.vstack([tried, suspects[:affordable]])
            heights = np.vstack([heights, probe(suspects[:affordable])])
        _seek_worst_cases(probe, tried, heights, allowed)
    return Exploration(nominal, probe.highest, probe.worst_scenarios, values, np.ones(len(values)))


def _seek_worst_cases(probe: Probe, tried: np.ndarray, values: np.ndarray, allowed: float) -> None:
    """Try the corners that are nearest to the highest samples, and then climb from each term's highest places."""
    heights = np.where(np.isnan(values), -np.inf, values)
    highest_first = np.argsort(-heights, axis=0).ravel()
    affordable = int(min((allowed - probe.calls) / 4, MOST_CORNERS))
    corners = _distinct(tried[highest_first].round())[:affordable]
    if len(corners):
        at_corners = probe(corners)
        tried = np.vstack([tried, corners])
        heights = np.vstack([heights, np.where(np.isnan(at_corners), -np.inf, at_corners)])
    if not np.isfinite(heights).any():
        return

    terms = heights.shape[1]
    spreads = probe.highest - probe.lowest
    separation = START_SEPARATION * math.sqrt(tried.shape[1])
    for _ in range(STARTS):
        for term in range(terms):
            if not np.isfinite(heights[:, term].max()):
                continue
            start = tried[heights[:, term].argmax()]
            is_near_start = np.abs(tried - start).max(1) < separation
            heights[is_near_start, term] = -np.inf
            probe.most_calls = probe.calls + (allowed - probe.calls) / (terms - term)
            climb(probe, term, start, spreads[term] or 1.0)


def _over_both(probe: Probe, nominal: np.ndarray, samples: int, seed: int, allowed: float) -> Exploration:
    """Take each measure at its worst over some cases, and count the yields in the case where the total is least.

    The cases are those that a search suspects, and then as many corners and inner points as the calls allow.
    """
    space = probe.problem.space
    has_budget = np.isfinite(allowed)
    suspects = _suspect_cases(probe, seed, SEARCH_SHARE * (allowed - probe.calls))
    calls_left = min(allowed - probe.calls, samples) if has_budget else np.inf
    others = _other_cases(probe.problem, calls_left, len(suspects))
    cases = np.unique(np.vstack([suspects, others * space.sets]), axis=0)
    if has_budget:
        cases = cases[: int(calls_left)]
        samples = int(calls_left // len(cases))

    scenarios, weights = probe.sample(seed, samples)
    by_case = [probe(np.where(space.sets, case, scenarios)) for case in cases]
    measures = np.array([probe.measures(values, weights) for values in by_case])
    worst_cases = cases[np.nan_to_num(measures, nan=np.inf).argmax(0)]
    yields = [weights @ (values[:, probe.is_limit] <= 0).all(1) for values in by_case]
    worst_scenarios = np.where(space.sets, worst_cases, 0.5)
    return Exploration(nominal, measures.max(0), worst_scenarios, by_case[np.argmin(yields)], weights, by_case)


def _other_cases(task: Task, calls: float, suspects: int) -> np.ndarray:
    """Return as many cases as the calls allow beside the suspects. Three in four are corners."""
    inner = np.array(sobol_table(MOST_CASES, task.space.scenario_size))
    is_corner = np.arange(MOST_CASES) % 4 < 3
    cases = np.where(is_corner[:, None], inner.round(), inner)
    fewest = 1 if "scenarios" in task.features else 0
    count = int(np.clip(calls / LEAST_SAMPLES_PER_CASE - suspects, fewest, MOST_CASES))
    if not count:
        return cases[:0]
    return _covering(task, cases[:count], calls / 2 - suspects)


def _suspect_cases(probe: Probe, seed: int, calls: float) -> np.ndarray:
    """Return, for each term, the case that makes it highest in the outcome that lies nearest to its measure."""
    space = probe.problem.space
    last_call = probe.calls + calls
    pilot, weights = probe.sample(seed, int(np.clip(calls / 4, 2, MOST_PILOT_SAMPLES)))
    pilot = np.where(space.sets, 0.5, pilot)
    values = probe(pilot)
    distances = np.abs(values - probe.measures(values, weights))
    deciding = np.nan_to_num(distances, nan=np.inf).argmin(0)

    cases = []
    for term, start in enumerate(pilot[deciding]):
        probe.most_calls = probe.calls + (last_call - probe.calls) / (len(deciding) - term)
        listed = np.asarray(space.cover(jnp.asarray(start[None])))
        is_free = space.sets & (listed == start).all(0)
        listed = np.unique(listed, axis=0)
        if 1 < len(listed) <= probe.most_calls - probe.calls:
            start = listed[np.nan_to_num(probe(listed)[:, term], nan=-np.inf).argmax()]
        if is_free.any():
            spread = np.ptp(np.nan_to_num(values[:, term])) or 1.0
            start = climb(probe, term, start, spread, is_free)
        cases.append(start * space.sets)
    probe.most_calls = np.inf

    _, firsts = np.unique(np.round(cases, 4), axis=0, return_index=True)
    return np.array(cases)[firsts]
