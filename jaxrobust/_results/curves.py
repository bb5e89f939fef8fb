"""The arrays of one run at its chosen design: their bands, the entries that govern, and failure along an axis."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import Problem, Statement, Term, WorstEntry, corners, in_float64, sobol_table
from jaxrobust.surrogate import Surrogate

if TYPE_CHECKING:
    from jaxrobust._results.result import Result

BAND = 0.025, 0.975
SAMPLES = 2048  # scenarios, or fewer if the arrays are large
ENTRIES_AT_ONCE = 2**24
LEVEL_SHARE = 0.2  # of a sample, from which the next one nearer to the tail is grown
MOVES = 8  # that each member of a new sample makes
MOST_LEVELS = 20


class Curve(NamedTuple):
    """An array at the chosen design, as the model predicts it. Every field but `axes` has the array's shape.

    Attributes:
        axes: the labels along each axis by its name, if the problem gives them.
        centre: the entries at the centre of the sets, or at the median of the distributions.
        low, high: the range of each entry over the sets, or its central 95% if there are distributions.
        lower, upper: the tightest limits on each entry, which are infinite where it has none.
    """

    axes: dict[str, np.ndarray]
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Entry(NamedTuple):
    """The entry of an array that governs a goal.

    Attributes:
        output: the name of the array.
        index: the entry's place in it.
        at: its label along each axis, if the problem gives them.
        value: its value in the worst case or, under distributions, its median over the bad cases that it governs.
    """

    output: str
    index: tuple[int, ...]  # type: ignore[assignment]
    at: dict[str, float | str]
    value: float


class _AtDesign:
    """The arrays of a `plain` result at its design, in any scenario."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.problem = result.problem
        self.space = result.problem.space
        entries = 1 if self.problem.entries is None else self.problem.entries.size
        self.samples = int(np.clip(ENTRIES_AT_ONCE // entries, 128, SAMPLES))
        model = result.model
        self.model = model if isinstance(model, Surrogate) and model.data.entries is not None else None

    @property
    def names(self) -> list[str]:
        """The arrays that can be shown. Without a model of them, that takes a call of the design."""
        layout = self.problem.entries
        if layout is None or np.isnan(self.result.value) or (self.model is None and self._own_call() is None):
            return []
        return [name for name, shape in layout.quantities.items() if math.prod(shape) > 1]

    def _own_call(self) -> int | None:
        """The row of the call that a deterministic answer rests on, if there is one."""
        if self.problem.kind != "deterministic" or self.problem.noise is not None:
            return None
        points, outputs = map(np.asarray, self.result.evaluations)
        is_own = np.isclose(points, self.points(self.centre), rtol=1e-12, atol=0).all(1) & np.isfinite(outputs).all(1)
        return int(is_own.argmax()) if is_own.any() else None

    @property
    def centre(self) -> np.ndarray:
        """The one unit scenario at the centre of the sets and the median of the distributions."""
        return self.scenarios(np.zeros((1, self.space.scenario_size)))

    def scenarios(self, scores: np.ndarray, worst_point: np.ndarray | None = None) -> np.ndarray:
        """The unit scenarios for rows of normal scores. Any sets are filled, or held where a `worst_point` has them."""
        with in_float64():
            case = None
            if worst_point is not None:
                design = self.space.unit_design(jnp.asarray(self.result.x, float)) if self.space.split else None
                _, case = self.space.decompose(self.space.unit(jnp.asarray(worst_point, float)), design)
            return np.asarray(self.space.sample(jnp.asarray(scores), case))

    def points(self, scenarios: np.ndarray) -> np.ndarray:
        """What the simulator would receive in each unit scenario."""
        with in_float64():
            designs = jnp.tile(jnp.asarray(self.result.x, float), (len(scenarios), 1))
            return np.asarray(self.space.joined(designs, *self.space.scenario(jnp.asarray(scenarios))))

    def values(self, name: str, points: np.ndarray) -> np.ndarray:
        """The entries at each of the points, flat. Shape `(len(points), entries)`."""
        assert self.problem.entries is not None
        row = self._own_call()
        if row is not None:
            entries = np.asarray(self.result.evaluations.outputs)[row, self.problem.scalar_width :]
            with in_float64():
                return np.tile(self.problem.entries.values(name, entries, points[0]), (len(points), 1))
        assert self.model is not None
        return self.model.predict(points, output=name)[0].reshape(len(points), -1)

    def worst_point(self, goal: int) -> np.ndarray | None:
        """Where the result says that the goal at this place is worst over the sets, if it does."""
        points = self.result.worst_points
        return None if points is None or np.isnan(points[goal]).any() else np.asarray(points[goal])

    def bad_points(self, badness: Callable[[np.ndarray], np.ndarray], tail: float, goal: int) -> np.ndarray:
        """Points that follow the distributions within the `tail` share of them whose `badness` is highest.

        This is subset simulation on the model. Without a `tail`, they are the points of positive badness.
        """
        rng = np.random.default_rng(0)

        def points(scores: np.ndarray) -> np.ndarray:
            return self.points(self.scenarios(scores, self.worst_point(goal)))

        scores = rng.standard_normal((self.samples, self.space.scenario_size))
        values = badness(points(scores))
        mass = 1.0
        step = 0.6
        for _ in range(MOST_LEVELS):
            share = max(tail / mass, LEVEL_SHARE)
            threshold = np.quantile(values, 1 - min(share, 1))
            is_last = share > LEVEL_SHARE if tail else threshold > 0
            threshold = threshold if tail else min(threshold, 0)
            members = rng.choice(np.flatnonzero(~(values < threshold)), self.samples)
            scores, values = scores[members], values[members]
            for _ in range(MOVES):
                trials = np.sqrt(1 - step**2) * scores + step * rng.standard_normal(scores.shape)
                trial_values = badness(points(trials))
                is_kept = trial_values >= threshold
                scores = np.where(is_kept[:, None], trials, scores)
                values = np.where(is_kept, trial_values, values)
                step = min(step * math.exp(is_kept.mean() - 0.4), 1)
            mass *= share
            if is_last:
                break
        return points(scores)


def _axes_of(problem: Statement, name: str) -> dict[str, np.ndarray]:
    return {axis: np.array(labels) for axis, labels in dict(problem.axes or ()).get(name, ())}


def curves(result: Result) -> dict[str, Curve]:
    """`Result.curves` of one run in its `plain` form."""
    at_design = _AtDesign(result)
    problem, space = result.problem, result.problem.space
    if not at_design.names:
        return {}
    assert problem.entries is not None
    scenarios = at_design.centre
    if space.random:
        from scipy.special import ndtri

        scores = ndtri(sobol_table(at_design.samples, space.scenario_size).clip(1e-9, 1 - 1e-9))
        scenarios = np.vstack([scenarios, at_design.scenarios(scores)])
    elif problem.kind == "worst-case":
        with in_float64():
            spread = space.cover(corners(jnp.full(space.scenario_size, 0.5), at_design.samples))
        scenarios = np.vstack([scenarios, spread])
    points = at_design.points(scenarios)
    if result.worst_points is not None and not space.random:
        points = np.vstack([points, result.worst_points[np.isfinite(result.worst_points).all(1)]])

    found = {}
    for name in at_design.names:
        shape = problem.entries.quantities[name]
        values = at_design.values(name, points).reshape(-1, *shape)
        low, high = np.quantile(values, BAND if space.random else (0, 1), axis=0)
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for output, sign, end in problem.given.ends:
            if output == name:
                lower, upper = (lower, np.minimum(upper, end)) if sign > 0 else (np.maximum(lower, end), upper)
        if not np.isnan(values[0]).all():  # A saved result has no code for its derived quantities.
            found[name] = Curve(_axes_of(problem, name), values[0], low, high, lower, upper)
    return found


class _Reading(NamedTuple):
    """A term, and the column through which it reads an array or a derived quantity."""

    term: Term
    column: WorstEntry

    def excesses(self, values: np.ndarray) -> np.ndarray:
        """The term's value if each margin were the highest, given the flat entries at some points."""
        return self.term.of_source(self.column.sign * np.asarray(self.column.margins(values)))


def _readings(problem: Statement, terms: tuple[int, ...]) -> list[_Reading]:
    """Those of the terms at these indices that are computed from entries."""
    assert problem.entries is not None
    simulated = [problem.terms[i] for i in terms if i < len(problem.terms) and not problem.terms[i].is_closed_form]
    columns = [problem.entries.columns[term.output] for term in simulated]
    return [_Reading(term, column) for term, column in zip(simulated, columns, strict=True) if column is not None]


def _goals(problem: Statement) -> list[tuple[int, list[_Reading]]]:
    """For each goal, its row of `worst_points` and its readings. Each output of a system counts as a goal."""
    if not isinstance(problem, Problem):
        readings = _readings(problem, tuple(range(len(problem.terms))))
        names = dict.fromkeys(reading.column.name for reading in readings)
        return [(0, [reading for reading in readings if reading.column.name == name]) for name in names]
    sides = [problem.translator.objectives[:1], *problem.translator.limits]
    return [(place, _readings(problem, terms)) for place, terms in enumerate(sides)]


def governing_entries(result: Result) -> dict[str, Entry]:
    """`Result.governing_entries` of one run in its `plain` form."""
    at_design = _AtDesign(result)
    names = at_design.names
    found: dict[str, Entry] = {}
    for place, readings in _goals(result.problem) if names else []:
        if readings and readings[0].column.name in names:
            entry = _governing(at_design, place, readings)
            if not math.isnan(entry.value):
                found[f"{entry.output} (limit {place})" if entry.output in found else entry.output] = entry
    return found


def _governing(at_design: _AtDesign, place: int, readings: list[_Reading]) -> Entry:
    problem = at_design.problem
    assert problem.entries is not None
    name = readings[0].column.name

    def excesses(values: np.ndarray) -> np.ndarray:
        return np.hstack([reading.excesses(values) for reading in readings])

    worst_point = at_design.worst_point(place)
    if problem.space.random:
        term = readings[0].term
        tail = 0.0 if term.is_probability else float(term.measure.tail)
        points = at_design.bad_points(lambda points: excesses(at_design.values(name, points)).max(1), tail, place)
    else:
        points = at_design.points(at_design.centre) if worst_point is None else worst_point[None]

    values = at_design.values(name, points)
    worst = excesses(values).argmax(1)
    commonest = np.bincount(worst).argmax()
    flat = commonest % values.shape[1]
    index = tuple(map(int, np.unravel_index(flat, problem.entries.quantities[name])))
    at = {axis: labels[i].item() for (axis, labels), i in zip(_axes_of(problem, name).items(), index, strict=False)}
    return Entry(name, index, at, float(np.median(values[worst == commonest, flat])))


def probability_along(result: Result, axis: str) -> tuple[np.ndarray, np.ndarray]:
    """`ReliabilityResult.probability_along` of one run in its `plain` form."""
    at_design = _AtDesign(result)
    problem = result.problem
    if at_design.model is None or problem.entries is None:
        raise ValueError("this takes a model of arrays, which the default method makes of a simulator that has any")
    readings = _readings(problem, tuple(range(len(problem.terms))))
    axes = [_axes_of(problem, reading.column.name) for reading in readings]
    if len(readings) < len(problem.terms) or not all(axis in own for own in axes):
        raise ValueError(f"every output that has a threshold needs the axis {axis!r}; give it in axes=")
    labels = axes[0][axis]
    if not all(np.array_equal(own[axis], labels) for own in axes):
        raise ValueError(f"the outputs have different labels along {axis!r}")
    if not result.value > 0:
        return labels, np.full(len(labels), result.value)

    def worst_along(points: np.ndarray) -> np.ndarray:
        """The highest excess at each place along the axis, of shape `(len(points), len(labels))`."""
        values = {name: at_design.values(name, points) for name in {reading.column.name for reading in readings}}
        worst = []
        for reading, own in zip(readings, axes, strict=True):
            excesses = reading.excesses(values[reading.column.name]).reshape(len(points), -1, *map(len, own.values()))
            along = np.moveaxis(excesses, 2 + list(own).index(axis), 1)
            worst.append(along.reshape(len(points), len(labels), -1).max(2))
        return np.max(worst, 0)

    worst = worst_along(at_design.bad_points(lambda points: worst_along(points).max(1), 0.0, 0))
    has_failed = np.maximum.accumulate(worst, 1) >= min(0, worst.max(1).min())
    return labels, result.value * has_failed.mean(0)
