"""The terms of one design over many scenarios, from a simulator or a model, within a number of calls."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._calls import Call, Outcome, OutputError, call_key, frozen_simulator, raised_outcome, shape_error
from jaxrobust._programs import Frozen, LoweredPlan, Plan, Programs
from jaxrobust._statement import Method, Problem, Task, in_output_units, normal_samples, rarest
from jaxrobust.surrogate import Surrogate

# A source maps rows of points, and the number of calls made before them, to rows of outputs.
Source = Callable[[np.ndarray, int], np.ndarray]

SMALL_BLOCK = 64  # Programs are compiled for these two batch sizes only.
LARGE_BLOCK = 4096
ENTRIES_AT_ONCE = 2**22  # of arrays, over the calls that are made together


class CallsSpent(Exception):
    """The calls that are allowed have all been made."""


def in_blocks(function: Source, rows: np.ndarray, first: int = 0) -> np.ndarray:
    """Apply a compiled function to any number of rows, in padded blocks of a fixed size."""
    size = LARGE_BLOCK if len(rows) > 8 * SMALL_BLOCK else SMALL_BLOCK
    padded = np.pad(rows, ((0, -len(rows) % size), (0, 0)), mode="edge")
    blocks = [function(padded[start : start + size], first + start) for start in range(0, len(rows), size)]
    return np.concatenate(blocks)[: len(rows)]


def programs_of(problem: Problem, simulator: Frozen | None = None) -> Programs:
    """Return the programs of a problem that no method is solving."""
    return Programs(Plan(problem, Method(), 0, 0), simulator)


def compiled_source(problem: Problem, seed: int) -> Source:
    """Return a JAX simulator as a source, which calls it in batches."""
    run = programs_of(problem, frozen_simulator(problem))

    def block(points: np.ndarray, first: int) -> np.ndarray:
        return run(_simulated, np.uint32(seed), points, np.int64(first))

    return functools.partial(in_blocks, block)


def model_source(model: Surrogate, outputs: Sequence[int] | slice = slice(None)) -> Source:
    """Return a model's predictions of some of its outputs as a source."""

    def block(points: np.ndarray, first: int) -> np.ndarray:
        means, _ = model.predict(points)
        return means[:, outputs]

    return functools.partial(in_blocks, block)


class OtherShapes(Exception):
    """The first call to succeed has shown arrays that its problem did not expect. `problem` is restated for them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem


class PythonSource:
    """Any callable as a source. A call that raises has failed, and its exception is added to `errors`.

    After `OtherShapes` the work starts again, and the calls that were made until then are not made a second time.
    """

    def __init__(self, problem: Problem, seed: int, errors: list[Exception]) -> None:
        self._call = Call(problem, seed)
        self._problem = problem
        self._errors = errors
        self._has_succeeded = False
        self._first_calls: dict[tuple[int, bytes], Outcome] = {}

    def __call__(self, points: np.ndarray, first: int) -> np.ndarray:
        return np.array([self._outputs_at(point, index) for index, point in enumerate(points, first)])

    def _outputs_at(self, point: np.ndarray, index: int) -> np.ndarray:
        outcome = self._first_calls.get((index, point.tobytes())) or self._outcome(point, index)
        if not self._has_succeeded:
            self._first_calls[index, point.tobytes()] = outcome
            self._has_succeeded = outcome.succeeded
            if outcome.succeeded and outcome.shapes != self._problem.shapes:
                self._problem = self._problem.with_shapes(outcome.shapes)
                raise OtherShapes(self._problem)
        if outcome.succeeded and outcome.shapes == self._problem.shapes:
            return outcome.outputs[: self._problem.outputs].copy()
        if outcome.succeeded:
            self._errors.append(shape_error(outcome.shapes, self._problem.shapes))
        return np.full(self._problem.outputs, np.nan)

    def _outcome(self, point: np.ndarray, index: int) -> Outcome:
        try:
            return self._call.outcome(point, index)
        except Exception as error:
            if isinstance(error, OutputError) and index == 0:
                raise
            self._errors.append(error)
            return raised_outcome(point, self._call.width, error)


def simulated_terms(task: Task) -> list[int]:
    """Return the indices of the terms about which a call can tell something."""
    return [i for i, term in enumerate(task.terms) if not term.is_closed_form]


class Probe:
    """Calls one design in unit scenarios, and keeps count of the calls and of the extremes that they found.

    Its arrays have a column, or a row, for each term that reads the simulator.

    Attributes:
        which: the indices of those terms in `problem.terms`.
        is_limit: which of them each outcome either meets or breaks, unlike an objective or a limit on a variance.
        calls, failed: how many calls have been made, and how many of them gave no output.
        most_calls: the count of `calls` beyond which `CallsSpent` is raised instead.
        lowest, highest: the extremes of each term so far.
        worst_scenarios: the unit scenario in which each term took its `highest` value.
    """

    def __init__(self, problem: Problem, design: np.ndarray, source: Source) -> None:
        self.problem = problem
        self.design = design
        self.run = programs_of(problem)
        self._source = source
        self.which = simulated_terms(problem)
        self.terms = [problem.terms[i] for i in self.which]
        self.is_limit = np.array(
            [i >= problem.objectives and in_output_units(problem.terms[i].measure) for i in self.which]
        )
        self.calls = 0
        self.failed = 0
        self.most_calls = np.inf
        self.lowest = np.full(len(self.which), np.nan)
        self.highest = np.full(len(self.which), np.nan)
        self.worst_scenarios = np.full((len(self.which), problem.space.scenario_size), np.nan)

    def __call__(self, scenarios: np.ndarray) -> np.ndarray:
        """Return the terms' values, of shape `(len(scenarios), len(which))`. A failed call is a row of NaN."""
        if self.calls + len(scenarios) > self.most_calls:
            raise CallsSpent
        outputs = self._source(self.points(scenarios), self.calls)
        succeeded = np.asarray(np.isfinite(outputs).all(1))
        values = np.column_stack([term.of_source(outputs[:, term.output]) for term in self.terms])
        values = np.where(succeeded[:, None], values, np.nan)
        self.calls += len(scenarios)
        self.failed += int((~succeeded).sum())
        if succeeded.any():
            self._note_extremes(scenarios[succeeded], values[succeeded])
        return values

    def _note_extremes(self, scenarios: np.ndarray, values: np.ndarray) -> None:
        is_higher = np.isnan(self.highest) | (values.max(0) > self.highest)
        self.worst_scenarios[is_higher] = scenarios[values.argmax(0)][is_higher]
        self.highest = np.fmax(self.highest, values.max(0))
        self.lowest = np.fmin(self.lowest, values.min(0))

    def _in_user_units(self, scenarios: np.ndarray) -> list[np.ndarray]:
        table = in_blocks(lambda block, _: self.run(_shifts_and_points, self.design, block), scenarios)
        return np.split(table, [-self.problem.space.point_size], axis=1)

    def shifts(self, scenarios: np.ndarray) -> np.ndarray:
        """Return the perturbation in each unit scenario. It has no columns if the problem has none."""
        return self._in_user_units(scenarios)[0]

    def points(self, scenarios: np.ndarray) -> np.ndarray:
        """Return what the simulator receives in each unit scenario."""
        return self._in_user_units(scenarios)[1]

    def sample(self, seed: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at most `count` unit scenarios that follow the distributions or fill the sets, and their weights."""
        scenarios, weights = self.run(_sample, np.uint32(seed), count=count)
        return np.array(scenarios), np.array(weights)

    def measures(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each term's risk measure over those rows of `values` whose calls succeeded."""
        succeeded = ~np.isnan(values[:, 0])
        if succeeded.sum() <= 1:
            return values[succeeded.argmax()]
        return np.asarray(self.run(measured, values[succeeded].T, weights[succeeded]))


# The rest are the functions that are compiled.


def _simulated(plan: LoweredPlan, seed: Array, points: Array, first: Array) -> Array:
    def outputs_at(point: Array, index: Array) -> Array:
        outputs, _ = plan.simulate(point, call_key(jax.random.key(seed), index))
        return outputs[: plan.task.outputs]

    indices = first + jnp.arange(len(points))
    if plan.task.entries is None:
        return jax.vmap(outputs_at)(points, indices)
    together = max(ENTRIES_AT_ONCE // plan.task.width, 1)
    return jax.lax.map(lambda call: outputs_at(*call), (points, indices), batch_size=together)


def _shifts_and_points(plan: LoweredPlan, design: Array, scenarios: Array) -> Array:
    space = plan.task.space
    shifts, environments = space.scenario(scenarios)
    points = space.joined(jnp.tile(design, (len(scenarios), 1)), shifts, environments)
    return jnp.hstack([shifts, points])


def _sample(plan: LoweredPlan, seed: Array, count: int) -> tuple[Array, Array]:
    task = plan.task
    space = task.space
    key = jax.random.key(seed)
    if task.kind == "worst-case" or space.sets.all():
        scores, weights = normal_samples(key, count, space.scenario_size)
    else:
        scores, weights = space.draw(key, count, rarest([term.measure for term in task.terms]))
    # Where the outcomes are few, a noisy simulator is called several times in each.
    repeats = 1 if task.noise is None else count // len(weights)
    return space.sample(jnp.tile(scores, (repeats, 1))), jnp.tile(weights, repeats) / repeats


def measured(plan: LoweredPlan, values: Array, weights: Array) -> Array:
    """Return the measures of the terms that read the simulator, from their `values` of shape `(terms, n)`."""
    return plan.task.measure(values, weights / weights.sum(), which=simulated_terms(plan.task))
