"""From what was found of the terms to the user's goals."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import Limit, Minimize, Problem
from jaxrobust._text import wording


class GoalTerms(NamedTuple):
    """An objective with its term, or a limit with the term of each of its `sides`.

    Terms are counted through `problem.terms` and then `problem.cheap_limits`.
    """

    goal: Minimize | Limit
    terms: tuple[int, ...]


def goals_with_terms(problem: Problem) -> list[GoalTerms]:
    """Return the objectives, the limits and then any `cheap_constraints`, each in the user's order."""
    objectives, limits = problem.stated_goals
    translator = problem.translator
    goals = [GoalTerms(goal, (term,)) for goal, term in zip(objectives, translator.objectives, strict=True)]
    goals += [GoalTerms(limit, terms) for limit, terms in zip(limits, translator.limits, strict=True)]
    for term, limit in enumerate(wording.cheap_constraints_of(problem), len(translator.scales)):
        goals.append(GoalTerms(limit, (term,)))
    return goals


def with_closed_forms(problem: Problem, design: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Return the measure of every term, given those of the terms that read the simulator.

    A closed form with several entries counts by its highest.
    """
    found = iter(simulated)
    measures = []
    for term in (*problem.terms, *problem.cheap_limits):
        if term.is_closed_form:
            measures.append(np.max(np.asarray(term.of_design(jnp.asarray(design))), initial=-np.inf))
        else:
            measures.append(next(found))
    return np.array(measures)


def stated_value(problem: Problem, term: int, measure: float) -> float:
    """Return a term's measure in the user's units. One of the `cheap_constraints` is in those already."""
    scales = problem.translator.scales
    return float(scales[term].stated(measure) if term < len(scales) else measure)


def broken_closed_forms(problem: Problem, design: np.ndarray) -> list[tuple[Limit, float]]:
    """Return each closed-form limit that a design breaks, with its value there."""
    simulated = sum(not term.is_closed_form for term in problem.terms)
    measures = with_closed_forms(problem, design, np.zeros(simulated))
    return [
        (goal, stated_value(problem, term, measures[term]))
        for goal, terms in goals_with_terms(problem)
        for term in terms
        if isinstance(goal, Limit) and not measures[term] <= 0
    ]
