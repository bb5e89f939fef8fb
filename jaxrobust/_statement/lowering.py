"""The way in: the user's goals become a table of terms, and a problem becomes a bare task."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._statement.goals import Limit, Minimize
from jaxrobust._statement.measures import Chance, Measure, Quantile, Variance
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.statement import Statement
from jaxrobust._statement.task import Task
from jaxrobust._statement.term_measures import Exact, Exceedance, Shifted, Side, in_output_units
from jaxrobust._statement.terms import ClosedForm, SimulatorOutput, Term
from jaxrobust._statement.translator import Scale, Translator
from jaxrobust._statement.variables import unlabelled


def lower(problem: Statement) -> tuple[Task, Translator]:
    """The task that methods and runners work on, and the translator of their answer.

    The task has no simulator, names, units or forms, so problems that differ only in those share compiled programs.
    """
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Task)}
    fields["design"] = unlabelled(problem.design)
    fields["environment"] = unlabelled(problem.environment)
    return Task(**fields), problem.translator


class Table(NamedTuple):
    """The goals as terms.

    Attributes:
        terms: the closed-form objectives, the other objectives, and the sides of the limits on outputs.
        cheap_limits: the sides of the closed-form limits.
    """

    terms: tuple[Term, ...]
    cheap_limits: tuple[Term, ...]
    translator: Translator


class _Entry(NamedTuple):
    """A term, its scale, and the place of its goal among the objectives and then the limits."""

    term: Term
    scale: Scale
    goal: int


def outputs_read(goals: Sequence[Minimize | Limit]) -> list[str]:
    """The names of the outputs that the goals read, in the order in which they first come."""
    names = [goal.name for goal in goals if not callable(goal.output)]
    if not names:
        raise ValueError("no objective or limit reads an output of the simulator; name one, as in rb.Minimize('mass')")
    return list(dict.fromkeys(names))


def table_of(
    objectives: Sequence[Minimize],
    limits: Sequence[Limit],
    sources: Mapping[tuple[int, int], SimulatorOutput | ClosedForm],
) -> Table:
    """One term for each objective, and one for each side of each limit.

    Args:
        objectives, limits: the goals. Each that reads an output has its measure.
        sources: by the place of a goal among all of them, and the sign of a side on which its values are bad.
    """
    aims = [_objective_entry(goal, sources[place, _bad_side(goal)], place) for place, goal in enumerate(objectives)]
    sides = []
    for place, limit in enumerate(limits, len(objectives)):
        for sign, end in limit.sides:
            term = _term(sources[place, sign], sign, end, limit.measure, two_sided=len(limit.sides) == 2)
            sides.append(_Entry(term, Scale(sign, end), place))

    estimated = [*_closed(aims), *_simulated(aims), *_simulated(sides)]
    entries = [*estimated, *_closed(sides)]

    def terms_of(place: int) -> tuple[int, ...]:
        return tuple(i for i, entry in enumerate(entries) if entry.goal == place)

    translator = Translator(
        scales=tuple(entry.scale for entry in entries),
        objectives=tuple(terms_of(place)[0] for place in range(len(objectives))),
        limits=tuple(terms_of(len(objectives) + place) for place in range(len(limits))),
    )
    return Table(tuple(entry.term for entry in estimated), tuple(entry.term for entry in _closed(sides)), translator)


def _bad_side(objective: Minimize) -> int:
    """1 if an objective reads the high values of its output, and -1 if it reads the low ones."""
    return objective.output.sides[0].sign if isinstance(objective.output, Limit) else objective.sign


def _closed(entries: list[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if entry.term.is_closed_form]


def _simulated(entries: list[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if not entry.term.is_closed_form]


def _objective_entry(goal: Minimize, source: SimulatorOutput | ClosedForm, place: int) -> _Entry:
    if isinstance(goal.output, Limit):  # the objective is the probability of breaking that limit
        ((sign, end),) = goal.output.sides
        term = Term(source, sign, end, Exceedance(goal.sign))
        return _Entry(term, Scale(goal.sign, is_probability=True), place)
    return _Entry(_term(source, goal.sign, 0.0, goal.measure, two_sided=False), Scale(goal.sign), place)


def _term(
    source: SimulatorOutput | ClosedForm, sign: int, end: float, measure: Measure | None, two_sided: bool
) -> Term:
    """The term whose measure is `sign * (the user's measure of the source - end)`."""
    if measure is None:
        return Term(source, sign, end, Exact())
    if isinstance(measure, Quantile) and sign < 0:
        return Term(source, sign, end, dataclasses.replace(measure, level=1 - measure.level))
    if isinstance(measure, Chance) and two_sided and not measure.joint:
        return Term(source, sign, end, Side(measure.probability / 2, other=sign))
    if in_output_units(measure) or (sign > 0 and known(end) == 0):
        return Term(source, sign, end, measure)
    # The measure does not move with its output, so the end is taken off after it.
    if isinstance(measure, Variance):
        return Term(source, 1, 0.0, Shifted(measure, sign, sign * end))
    return Term(source, sign, 0.0, Shifted(measure, 1, sign * end))


def _warn_if_a_spread(measure: Measure) -> None:
    """A user's measure of an output whose low values are the bad ones is `-measure(-output)`. That suits no spread."""
    sample = np.linspace(1, 2, 1024) ** 2
    as_it_is = known(measure.estimate(sample))
    moved = known(measure.estimate(sample + 1))
    if np.isclose(as_it_is, moved, rtol=1e-4, atol=0):
        logging.getLogger("jaxrobust").warning(
            "%s measures a spread, but Maximize and lower= take a measure of your own as -measure(-output), which "
            "reverses its sign. Have it return the negated spread, and use Minimize or upper= instead.",
            type(measure).__name__,
        )


def warn_of_the_low_side(goal: Minimize | Limit) -> None:
    """Log a warning if the goal's low values are bad, and its measure may not mean there what the user thinks."""
    signs = [side.sign for side in goal.sides] if isinstance(goal, Limit) else [goal.sign]
    measure = goal.measure
    if measure is None or -1 not in signs:
        return
    if isinstance(measure, Quantile) and signs == [-1]:
        _warn_of_the_good_tail(measure)
    if not (in_output_units(measure) or isinstance(measure, Variance)):
        _warn_if_a_spread(measure)


def _warn_of_the_good_tail(quantile: Quantile) -> None:
    if known(quantile.level) > 0.5:
        logging.getLogger("jaxrobust").warning(
            "Quantile(%g) lies in the high tail, which here is the good one; to guard against low values use "
            "Quantile(%g).",
            quantile.level,
            1 - quantile.level,
        )
