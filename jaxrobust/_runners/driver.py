"""One run that is stepped from Python, with its record of calls."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrobust._calls import (
    Outcome,
    Stoppable,
    Values,
    failure_in_words,
    gaps,
    numbers_among,
    partial_values,
    shape_error,
)
from jaxrobust._programs import task_for
from jaxrobust._results import COLUMNS, Origin, Result, Trace, attached, on_host
from jaxrobust._runners.background import Job
from jaxrobust._runners.plan import checked_seed, make_plan, refuse_tracers
from jaxrobust._runners.reduced import stepper_for
from jaxrobust._runners.stepping import hopeless
from jaxrobust._statement import PARTIAL_ROWS, Evaluations, Method, Shapes, Statement, Status, is_own, name_of

MAX_RECORD_BYTES = 4 * 2**30
FEWEST_SLOTS = 4


def check_memory(problem: Statement, rows: int) -> None:
    """Refuse a run whose evaluations and trace would not fit in memory."""
    size = rows * (1000 + 24 * (problem.space.point_size + problem.width + problem.space.split))
    if size > MAX_RECORD_BYTES:
        raise ValueError(
            f"the records of {rows} calls would take about {size / 2**30:.0f} GiB, and the limit is "
            f"{MAX_RECORD_BYTES // 2**30} GiB; lower the budget, or give a JAX simulator to rb.run"
        )


class Step(NamedTuple):
    """A step that was taken before any call had succeeded: a call that was `told`, or else an ask.

    Such a call has failed, or has given only the `partial` outputs.
    """

    told: list[float] | None
    pending: list[list[float]] | None
    partial: dict[str, float | list[object]] | None = None


class Driver:
    """One run, advanced by `ask` and `tell`. The same sequence of the two gives the same run.

    Args:
        problem, method, budget, seed, data: as for `rb.minimize`.
        paid: the rows of the data that are calls which count against the budget.
        readings: those of each row of the data, if they are known.

    Attributes:
        points, outputs: the earlier data and then every call that was told, one in each row.
        free: the rows that cost no call.
        errors, raised: the row and the cause of each failed call, and the rows of those that raised an exception.
        readings: by row, what a call returned that no goal reads.
        trace: the answer at each `ask`, by the number of calls before it.
        calls, failures: how many evaluations count against the budget, and how many of those failed.
        status: the method's status at the last `ask`.
        slots: the rows kept for pending points. Setting it beforehand saves a compilation.
    """

    def __init__(
        self,
        problem: Statement,
        method: Method | None,
        budget: int,
        seed: int,
        data: object = None,
        paid: Sequence[int] = (),
        readings: Sequence[Values | None] = (),
    ) -> None:
        self.seed = checked_seed(seed)
        refuse_tracers("rb.minimize", problem, method)
        self.plan, data = make_plan(problem, method, budget, data, len(paid))
        check_memory(self.plan.problem, self.plan.problem.most_calls(budget) + self.plan.earlier)

        self.points: list[np.ndarray] = [] if data is None else list(data.points)
        self.outputs: list[np.ndarray] = [] if data is None else list(data.outputs)
        self.free = set(range(len(self.points))) - set(paid)
        self.errors: list[tuple[int, str]] = []
        self.raised: list[int] = []
        self.readings = {row: numbers_among(own) for row, own in enumerate(readings) if numbers_among(own)}
        self.trace: dict[int, Trace] = {}
        self.calls = len(paid)
        self.failures = sum(bool(np.isnan(self.outputs[row]).any()) for row in paid)
        self.status = Status.RUNNING
        self.slots = 0
        self._stepper = stepper_for(self.plan, self.seed, data, readings)
        self._method = method
        self._data = data
        self._steps: list[Step] | None = None if self._has_succeeded else []

    @property
    def evaluations(self) -> Evaluations:
        """The earlier data and the calls, as two matrices."""
        problem = self.plan.problem
        points = np.array(self.points, float).reshape(-1, problem.space.point_size)
        outputs = np.array(self.outputs, float).reshape(-1, problem.width)
        return Evaluations(points, outputs)

    @property
    def _has_succeeded(self) -> bool:
        return any(np.isfinite(row).all() for row in self.outputs)

    @property
    def hopeless(self) -> bool:
        """Whether to give up, because every call has failed."""
        if self.failures < self.calls:
            return False
        has_data = any(np.isfinite(self.outputs[row]).all() for row in self.free)
        return bool(hopeless(self.calls, self.failures, self.plan.budget, has_data))

    def set_budget(self, budget: int) -> None:
        """Change the budget. Settings that the method derived from the first one stay as they are."""
        plan = self.plan
        if budget != plan.budget:
            plan.method.prepare(task_for(plan.method, plan.problem), budget, plan.earlier)
            check_memory(plan.problem, budget + plan.earlier)
            self.plan = plan._replace(budget=budget)
            self._stepper.resume()

    def left(self, pending: Sequence[np.ndarray] = ()) -> int:
        """How many more calls the budget pays for, besides those that are `pending`."""
        problem = self.plan.problem
        calls = self.calls + len(pending)
        if problem.fidelities is None:
            return self.plan.budget - calls
        points = np.reshape([*self._paid_points(), *pending], (-1, problem.space.point_size))
        return int(np.asarray(problem.calls_left(self.plan.budget, calls, points)))

    def ask(self, pending: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        """The next point, or None if the budget is used up, the method has stopped, or it waits for `pending`."""
        if self.left(pending) <= 0:
            self.status = Status.WAITING if pending else Status.BUDGET
            return None
        self._make_room(pending)
        padded = self._padded(pending)
        self._note(Step(None, None if padded is None else padded.tolist()))
        point, self.status, self.trace[self.calls] = self._stepper.ask(padded)
        return point if self.status == Status.RUNNING else None

    def tell(self, outcome: Outcome, asked: bool = True, asked_at: np.ndarray | None = None) -> None:
        """Take one evaluation.

        Args:
            outcome: what the simulator received and returned. The first call to succeed settles the problem's shapes.
            asked: whether it counts against the budget.
            asked_at: the point as it was asked for, before a program's template rounded it. A method that knows its
                calls by their points is told this one.
        """
        point, outputs = outcome.point, outcome.outputs
        if outcome.succeeded:
            if outcome.shapes != self.plan.problem.shapes:
                self._take_shapes(outcome.shapes)
            self._steps = None
        row = len(self.points)
        told = outputs
        partial = outcome.partial if PARTIAL_ROWS in self.plan.method.handles else None
        if partial is not None:
            outputs, told = self._with_gaps(row, point, partial, asked)
            self.failures += asked
        elif not outcome.succeeded:
            self.errors.append((row, outcome.error or failure_in_words(outputs)))
            if outcome.raised:
                self.raised.append(row)
            self.failures += asked
            outputs = told = np.full(self.plan.problem.width, np.nan)
        if numbers := numbers_among(outcome.readings):
            self.readings[row] = numbers
        if not asked:
            self.free.add(row)
            self.plan = self.plan._replace(earlier=self.plan.earlier + 1)

        self._make_room()
        self.points.append(np.array(point, float))
        self.outputs.append(np.array(outputs, float))
        self.calls += asked
        may_be_rounded = isinstance(self.plan.problem.simulator, Stoppable)
        if asked_at is not None and may_be_rounded and not self.plan.method.takes_any_point:
            point = asked_at
        listed = None if partial is None else {name: np.asarray(value).tolist() for name, value in partial.items()}
        self._note(Step(np.array(point, float).tolist(), None, listed))
        self._stepper.tell(np.array(point, float), np.array(told, float), outcome.readings)

    def _with_gaps(self, row: int, point: np.ndarray, partial: Values, asked: bool) -> tuple[np.ndarray, np.ndarray]:
        """List a call that lacks outputs among the errors. Return its row, and that row as a method is told it."""
        outcome = gaps.outcome(self.plan.problem, point, partial)
        self.errors = [error for error in self.errors if error[0] != row]
        if asked or not outcome.is_partial:
            self.errors = sorted([*self.errors, (row, str(outcome.error))])
        if asked and outcome.is_partial:
            return outcome.outputs, np.where(np.isnan(outcome.outputs), np.inf, outcome.outputs)
        return outcome.outputs, outcome.outputs

    def _note(self, step: Step) -> None:
        if self._steps is not None:
            self._steps.append(step)

    def _take_shapes(self, shapes: Shapes) -> None:
        problem = self.plan.problem
        if problem.is_settled or self._has_succeeded:
            raise shape_error(shapes, problem.shapes)
        self.restate(problem.with_shapes(shapes))

    def restate(self, problem: Statement) -> None:
        """Go on with a problem that has the same variables and other outputs. No call may have succeeded yet.

        The method starts again, and is led through the same steps, so that it awaits the calls that are out.
        """
        assert self._steps is not None
        failed = np.full(problem.width, np.nan)
        data = self._data
        if data is not None:
            by_name = [partial_values(self.plan.problem, np.asarray(outputs)) for outputs in self.outputs]
            rows = [
                failed if values is None else gaps.outcome(problem, np.asarray(point), values).outputs
                for point, values in zip(data.points, by_name, strict=False)
            ]
            data = gaps.marked(Evaluations(data.points, np.array(rows)), problem)
        held = 0 if data is None else len(data.points)
        paid = len(set(range(held)) - self.free)
        plan, data = make_plan(problem, self._method, self.plan.budget, data, paid)
        check_memory(plan.problem, plan.problem.most_calls(plan.budget) + self.plan.earlier)
        self._stepper = stepper_for(plan, self.seed, data)
        self.plan = plan._replace(earlier=self.plan.earlier)
        self.outputs = [failed] * len(self.outputs)
        if data is not None:
            self.outputs[:held] = list(np.asarray(data.outputs))

        for told, pending, listed in self._steps:
            self._stepper.make_room(self.plan, held, len(self.points) + self.left())
            if told is None:
                self._stepper.ask(None if pending is None else np.array(pending))
                continue
            outputs = failed
            if listed is not None:
                partial: Values = {name: np.array(value, float) for name, value in listed.items()}
                self.outputs[held], outputs = self._with_gaps(held, np.array(told), partial, held not in self.free)
            self._stepper.tell(np.array(told), outputs)
            held += 1

    def result(self) -> Result:
        """The answer if the run ended now. It leaves the run as it is."""
        problem = self.plan.problem
        self._make_room()
        result = self._stepper.result(len(self.points), self._padded(()), is_spent=self.left() <= 0)
        cost = None
        if problem.fidelities is not None:
            cost = float(problem.price(np.reshape(self._paid_points(), (-1, problem.space.point_size))).sum())
        final = Trace(result.x, np.asarray(result.value), result.interval, np.asarray(result.gap_bound))
        result = dataclasses.replace(
            result,
            calls=self.calls,
            evaluations=self.evaluations,
            trace=self._whole_trace(final),
            errors=tuple(self.errors),
            readings=self._columns_of_readings(),
            cost=cost,
            _raised=tuple(self.raised),
            _origin=self._origin(),
        )
        return on_host(attached(result, problem))

    def jobs(self) -> list[Job]:
        """What may be compiled ahead for the steps to come, the most urgent first."""
        return self._stepper.jobs(self.plan, len(self.points), self.slots)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that `ask`, `tell` and `set_budget` have changed, as plain arrays."""
        record = {
            "calls": self.calls,
            "failures": self.failures,
            "slots": self.slots,
            "status": int(self.status),
            "budget": self.plan.budget,
            "earlier": self.plan.earlier,
            "errors": self.errors,
            "raised": self.raised,
            "free": sorted(self.free),
            "readings": list(self.readings.items()),
            "traced": list(self.trace),
            "steps": self._steps,
        }
        arrays = {"record": np.array(json.dumps(record)), **self.evaluations._asdict()}
        for name in COLUMNS:
            arrays[name] = np.array([getattr(answer, name) for answer in self.trace.values()])
        return arrays | self._stepper.snapshot()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up the `snapshot` of a driver that was built with the same arguments."""
        self._stepper.restore(arrays)
        record = json.loads(str(arrays["record"]))
        self.calls = record["calls"]
        self.failures = record["failures"]
        self.slots = record["slots"]
        self.status = Status(record["status"])
        self.plan = self.plan._replace(budget=record["budget"], earlier=record["earlier"])
        self.errors = [(row, cause) for row, cause in record["errors"]]
        self.raised = record["raised"]
        steps = record.get("steps")
        self._steps = None if steps is None else [Step(*step) for step in steps]
        self.free = set(record["free"])
        self.readings = dict(record["readings"])
        self.points = list(arrays["points"])
        self.outputs = list(arrays["outputs"])
        answers = map(Trace, *(arrays[name] for name in COLUMNS))
        self.trace = dict(zip(record["traced"], answers, strict=True))

    def _paid_points(self) -> list[np.ndarray]:
        return [point for row, point in enumerate(self.points) if row not in self.free]

    def _make_room(self, pending: Sequence[np.ndarray] = ()) -> None:
        held = len(self.points)
        self._stepper.make_room(self.plan, held, held + len(pending) + self.left(pending))

    def _padded(self, pending: Sequence[np.ndarray]) -> np.ndarray | None:
        """The pending points in a matrix of `slots` rows, or None as long as there have never been any."""
        while self.slots < len(pending):
            self.slots = max(2 * self.slots, FEWEST_SLOTS)
        if not self.slots:
            return None
        rows = np.full((self.slots, self.plan.problem.space.point_size), np.nan)
        for i, point in enumerate(pending):
            rows[i] = point
        return rows

    def _whole_trace(self, final: Trace) -> Trace:
        """An answer for each call. A call after which nothing was asked repeats the answer before it."""
        answers = {**self.trace, self.calls: final}
        steps = [jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), final)]
        for call in range(1, self.calls + 1):
            steps.append(answers.get(call, steps[-1]))
        return Trace(*(np.array([getattr(step, name) for step in steps])[1:] for name in COLUMNS))

    def _columns_of_readings(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for row, readings in self.readings.items():
            for name, value in readings.items():
                if name not in self.plan.problem.output_names:
                    columns.setdefault(name, np.full(len(self.points), np.nan))[row] = value
        return columns

    def _origin(self) -> Origin:
        simulator = self.plan.problem.simulator
        if simulator is None:
            name = "run by hand"
        elif is_own(simulator):
            name = str(simulator)
        else:
            name = name_of(simulator)
        return Origin([("method", repr(self.plan.method)), ("seed", str(self.seed)), ("simulator", name)])
