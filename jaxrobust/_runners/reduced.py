"""Modelling the entries behind an output that a problem file reduces to its highest or lowest one.

To the user, and in a campaign's record, such an output stays one number. Only the method is told its entries, for as
long as every call that succeeds has the same number of them.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrobust._calls import Values
from jaxrobust._programs import Plan, is_open
from jaxrobust._results import Result, Trace
from jaxrobust._runners.background import Job
from jaxrobust._runners.stepper import Stepper
from jaxrobust._simulators import Command
from jaxrobust._statement import Bound, Entries, Evaluations, Statement, Status, WorstEntry, checks
from jaxrobust.methods import Composed
from jaxrobust.surrogate import Loop, Surrogate

Sizes = dict[str, int]  # This is the number of entries behind each output.


def stepper_for(
    plan: Plan, seed: int, data: Evaluations | None, readings: Sequence[Values | None] = ()
) -> Stepper | ReducedStepper:
    """The stepper of a run, given the `readings` of each row of its earlier data, if there are any."""
    problem = plan.problem
    is_kriging = isinstance(plan.method, Loop | Composed) and is_open(plan.method)
    is_plain = problem.entries is None and problem.derived is None and problem.noise is None and not problem.gradient
    simulator = problem.simulator
    if is_kriging and is_plain and isinstance(simulator, Command) and simulator.outputs.has_extremes:
        return ReducedStepper(plan, seed, data, readings)
    return Stepper(plan, seed, data)


def _bad_side(problem: Statement, output: str) -> int | None:
    """The sign that all the terms of an output share. With both, neither extreme entry is the worst."""
    index = problem.output_names.index(output)
    signs = {term.sign for term in problem.terms if not term.is_closed_form and term.output == index}
    return signs.pop() if len(signs) == 1 else None


def _entries_behind(
    problem: Statement, point: np.ndarray, outputs: np.ndarray, readings: Values | None
) -> dict[str, np.ndarray]:
    """The entries of each output of a call that is exactly the worst of them."""
    assert isinstance(problem.simulator, Command)
    found = {}
    for name, entries in problem.simulator.outputs.unreduced(readings or {}, point).items():
        sign = _bad_side(problem, name)
        if sign is None or not np.isfinite(entries).all() or len(entries) > checks.MAX_ENTRIES:
            continue
        if sign * (sign * entries).max() == outputs[problem.output_names.index(name)]:
            found[name] = entries
    return found


def _with_entries(problem: Statement, sizes: Sizes) -> Statement:
    """The problem with the same terms, whose rows also hold so many entries behind some outputs."""
    if not sizes:
        return problem
    signs = {name: _bad_side(problem, name) or 1 for name in sizes}
    columns = {name: WorstEntry(name, (Bound(sign),), sign) for name, sign in signs.items()}
    shapes = tuple((name, (size,)) for name, size in sizes.items())
    return problem.replace(entries=Entries(shapes, (), tuple(map(columns.get, problem.output_names))))


class ReducedStepper:
    """A `Stepper` that adds the entries to each call.

    When the entries come or go, the method starts again and is led through the same steps. They come with the first
    call that succeeds, and those of an output go for good with the first that lacks them or has another number.
    """

    def __init__(self, plan: Plan, seed: int, data: Evaluations | None, readings: Sequence[Values | None]) -> None:
        self._plan = plan
        self._seed = seed
        self._data = data
        self._sizes: Sizes | None = None  # They are unknown until a call has succeeded.
        self._entries: list[dict[str, np.ndarray]] = []  # These are of the data's rows, and then of each call.
        self._steps: list[list[Any]] = []  # Each is the name of a stepper's method and its arguments, as JSON data.
        for row, (point, outputs) in enumerate(zip(*data, strict=True) if data else ()):
            self._note_entries(np.asarray(point), np.asarray(outputs), readings[row] if readings else None)
        self._stepper = self._started(self._sizes or {})

    def _note_entries(self, point: np.ndarray, outputs: np.ndarray, readings: Values | None) -> None:
        is_whole = np.isfinite(outputs).all()
        self._entries.append(_entries_behind(self._plan.problem, point, outputs, readings) if is_whole else {})
        if not is_whole:
            return
        sizes = {name: len(entries) for name, entries in self._entries[-1].items()}
        if self._sizes is not None:
            sizes = {name: size for name, size in self._sizes.items() if sizes.get(name) == size}
        self._sizes = sizes

    def _row(self, row: int, outputs: Sequence[float] | np.ndarray, sizes: Sizes) -> np.ndarray:
        entries = [self._entries[row].get(name, np.full(size, np.nan)) for name, size in sizes.items()]
        return np.concatenate([outputs, *entries])

    def _started(self, sizes: Sizes) -> Stepper:
        data = self._data
        if data is not None:
            rows = [self._row(row, outputs, sizes) for row, outputs in enumerate(np.asarray(data.outputs))]
            data = Evaluations(data.points, np.array(rows))
        return Stepper(self._plan._replace(problem=_with_entries(self._plan.problem, sizes)), self._seed, data)

    def _start_again(self, sizes: Sizes) -> None:
        stepper = self._started(sizes)
        row = 0 if self._data is None else len(self._data.points)
        for step in self._steps:
            match step:
                case ["make_room", budget, earlier, held, final_rows]:
                    stepper.make_room(self._plan._replace(budget=budget, earlier=earlier), held, final_rows)
                case ["ask", pending]:
                    stepper.ask(None if pending is None else np.array(pending))
                case ["tell", point, outputs]:
                    stepper.tell(np.array(point), self._row(row, outputs, sizes))
                    row += 1
        self._stepper = stepper

    def make_room(self, plan: Plan, held: int, final_rows: int) -> None:
        """As for a `Stepper`, as are the methods below."""
        self._steps.append(["make_room", plan.budget, plan.earlier, held, final_rows])
        self._stepper.make_room(plan, held, final_rows)

    def resume(self) -> None:
        self._stepper.resume()

    def ask(self, pending: np.ndarray | None) -> tuple[np.ndarray, Status, Trace]:
        self._steps.append(["ask", None if pending is None else pending.tolist()])
        return self._stepper.ask(pending)

    def tell(self, point: np.ndarray, outputs: np.ndarray, readings: Values | None = None) -> None:
        """Take one call, whose `readings` hold any entries."""
        before = self._sizes or {}
        self._note_entries(point, outputs, readings)
        sizes = self._sizes or {}
        if sizes != before:
            self._start_again(sizes)
        self._steps.append(["tell", point.tolist(), outputs.tolist()])
        self._stepper.tell(point, self._row(len(self._entries) - 1, outputs, sizes))

    def result(self, held: int, no_pending: np.ndarray | None, is_spent: bool) -> Result:
        """The answer, with a model of the outputs as the user stated them."""
        result = self._stepper.result(held, no_pending, is_spent)
        if isinstance(result.model, Surrogate):
            model = dataclasses.replace(result.model, data=result.model.data._replace(entries=None), of_entries=None)
            return dataclasses.replace(result, model=model)
        return result

    def jobs(self, plan: Plan, held: int, slots: int) -> list[Job]:
        return self._stepper.jobs(plan, held, slots)

    def snapshot(self) -> dict[str, np.ndarray]:
        arrays = {"reduced": np.array(json.dumps([self._sizes, self._steps]))}
        for name, size in (self._sizes or {}).items():
            arrays[f"entries {name}"] = np.array([own.get(name, np.full(size, np.nan)) for own in self._entries])
        return arrays | {"reduced rows": np.array(len(self._entries))} | self._stepper.snapshot()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        sizes, steps = json.loads(str(arrays["reduced"]))
        entries = {name: arrays[f"entries {name}"] for name in sizes or ()}
        rows = [{name: own[row] for name, own in entries.items()} for row in range(int(arrays["reduced rows"]))]
        stepper = self._stepper if (sizes or {}) == (self._sizes or {}) else self._started(sizes or {})
        stepper.restore(arrays)
        self._stepper, self._sizes, self._steps, self._entries = stepper, sizes, steps, rows
