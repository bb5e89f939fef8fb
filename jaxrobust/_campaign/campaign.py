"""A run that is kept as it goes: resumable, driven by a simulator or by ask and tell."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import contextlib
import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import filelock
import numpy as np

from jaxrobust._calls import as_outputs, check_workers, checked_data, readings_of
from jaxrobust._campaign import identity
from jaxrobust._campaign.journal import Journal
from jaxrobust._campaign.replay import RecordedLedger
from jaxrobust._campaign.store import Store
from jaxrobust._disk import PathLike
from jaxrobust._files import Evaluation, codec, evaluation, evaluations
from jaxrobust._results import Result
from jaxrobust._runners import check_memory, check_simulator, checked_seed, drive, hopeless, make_plan
from jaxrobust._simulators import Command
from jaxrobust._statement import Evaluations, Finite, Method, NamedEvaluations, Task, checks, encode, forms
from jaxrobust.methods import default_method

_SAME_POINT = 1e-4  # of each variable's range: a point copied to a few digits still answers its call
_SAME_CALL = 0.1  # further from the point that was asked, a call number in a file is that of another campaign


class Campaign:
    """A run in which every evaluation is committed as it finishes. Opening the same `path` again resumes it.

    Args:
        problem: an `rb.Problem` or `rb.Reliability`. For ask and tell its simulator may be None.
        path: the SQLite file, which is created if it is missing. Without one the campaign lives in memory.
        budget: the most calls in all sessions together. It can be changed later.
        seed, method: as in `rb.minimize`. Left out, they are those of the existing campaign.
        data: earlier evaluations, `(points, outputs)`. Rows that the campaign already holds are passed over.
        keep_results: go on with the calls so far although the simulator has changed.

    Limits, measures, bounds, distributions and the method may differ from those of the existing campaign. It then
    keeps every call, says what has changed in `changes` and in the log, and goes on.

    One driver at a time has a campaign open, until `close` or the end of a `with` block.
    """

    _drives: ClassVar[bool] = True

    def __init__(
        self,
        problem: Task,
        path: PathLike | None = None,
        *,
        budget: int | None = None,
        seed: int | None = None,
        method: Method | None = None,
        data: Any = None,
        keep_results: bool = False,
    ) -> None:
        if not isinstance(problem, Task):
            raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
        if not isinstance(method, Method | None):
            raise TypeError(f"method must be an object such as rb.methods.EGO(), got {method!r}")
        self._path = None if path is None else Path(path).expanduser().resolve()
        self._ledger: RecordedLedger | None = None
        with contextlib.ExitStack() as stack:
            if self._path and not self._path.parent.is_dir():
                raise FileNotFoundError(f"cannot keep a campaign in {path}: there is no folder {self._path.parent}")
            if self._path and self._drives:
                stack.enter_context(_only_driver(self._path))
            self._store = stack.enter_context(contextlib.closing(Store(self._path)))
            self._journal = Journal(self._path, self._store) if self._path and self._drives else None
            if self._journal:
                self._journal.recover()
            with self._store.transaction():
                self._open(problem, budget, None if seed is None else checked_seed(seed), method, data, keep_results)
            for change in self.changes:
                logging.getLogger("jaxrobust").warning("Changed: %s.", change)
            self._resources = stack.pop_all()

    def _open(
        self, problem: Task, budget: int | None, seed: int | None, method: Method | None, data: Any, keep: bool
    ) -> None:
        store = self._store
        stored, started = store.settings(), store.steps() > 0
        if budget is None and not stored:
            raise ValueError("a new campaign needs a budget")
        if started and seed not in (None, stored["seed"]):
            raise self._foreign(f"the seed is {stored['seed']} there and {seed} here")
        if isinstance(problem.simulator, Command) and self._path:
            problem = problem.replace(simulator=problem.simulator.within(Path(f"{self._path}.calls")))
        given, chosen = method, method is not None or bool(stored.get("chosen"))
        method = method or self._stored_method(stored, problem, started) or default_method(problem)
        if method.needs_gradient and problem.gradient is None:
            problem = problem.replace(gradient="autodiff")
        described, changes = identity.describe(problem), []
        if started or store.tally()[2]:
            changes = self._carry_over(stored, described, problem, keep)
            if started and (given or type(method).__name__ != stored["method"]["type"]):
                changes += filter(None, [identity.other_method(stored, method)])
        self.changes = tuple(changes)
        if changes:
            with _only_driver(self._path) if self._path and not self._drives else contextlib.nullcontext():
                store.begin_epoch("; ".join(changes), stored)
        self._problem, self._method = problem, method
        self._seed = stored.get("seed", 0) if seed is None else seed
        store.update(**described, seed=self._seed)
        if changes or not started:
            store.update(method=encode(method), chosen=chosen)
        self._budget = stored["budget"] if budget is None else checks.count("budget", budget)
        if data is not None:
            self._add([evaluation(None, *row, None) for row in zip(*checked_data(problem, data), strict=True)], True)
        self.budget = self._budget

    def _foreign(self, difference: str) -> ValueError:
        remedy = "Undo that, or start a new campaign at another path (--campaign)"
        return ValueError(f"{self._store.name} belongs to another problem or run: {difference}. {remedy}")

    def _stored_method(self, stored: dict[str, Any], problem: Task, started: bool) -> Method | None:
        """That which the user chose, or else the default of that time, for as long as the problem is of its kind."""
        usual = stored.get("method", {}).get("type") == type(default_method(problem)).__name__
        if not (stored.get("chosen") or (started and usual)):
            return None
        try:
            return codec.decode(stored["method"])
        except codec.UnknownPart as error:
            raise ValueError(f"pass the method with which {self._store.name} was started: {error}") from None

    def _carry_over(self, stored: dict[str, Any], described: dict[str, Any], problem: Task, keep: bool) -> list[str]:
        """Restate the evaluations for an edited problem, and return the changes. The simulator may change freely until
        a call has succeeded."""
        if difference := identity.other_variables(stored, described):
            raise self._foreign(difference)
        rows, changes = self._store.evaluations(), identity.edits(stored, described)
        parts = (
            identity.other_simulator(stored, described, problem, rows, bool(changes)) if self._store.tally()[1] else []
        )
        if parts and not keep:
            raise ValueError(
                f"the simulator has changed since the calls in {self._store.name} were made: {', '.join(parts)}. If "
                "their results still hold, give --keep-results (keep_results=True); if not, start a new campaign at "
                "another path (--campaign)"
            )
        changes += [f"{part}, with the earlier results kept" for part in parts]
        if changes:
            try:
                points = np.reshape(
                    [*(row.point for row in rows), *self.pending.values()], (-1, problem.space.point_size)
                )
                checked_data(problem, (points, np.zeros((len(points), problem.width))))
                self._store.rewrite(identity.restated(rows, stored, described, problem))
            except ValueError as error:
                raise self._foreign(f"{'; '.join(changes)}; but {error}") from None
        return changes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Campaign(path={self._path and str(self._path)!r}, budget={self._budget})"

    def close(self) -> None:
        """Release the file. Every evaluation is in it already."""
        with self._resources:
            ledger, self._ledger = self._ledger, None
            if ledger and self._path and self._drives:
                ledger.save()

    @property
    def budget(self) -> int:
        """The most calls in all. Assign to it to raise it, or to lower it as far as the calls already issued."""
        return self._budget

    @budget.setter
    def budget(self, budget: int) -> None:
        budget, issued = checks.count("budget", budget), self._store.issued()
        if self._problem.most_calls(budget) < issued:
            raise ValueError(f"{self._store.name} has issued {issued} calls, so its budget cannot be {budget}")
        self._check_size(budget)
        self._store.update(budget=budget)
        self._budget = budget

    def _check_size(self, budget: int) -> None:
        unasked, method = self._store.tally()[2], self._method
        check_memory(self._problem, budget + unasked)
        if self._store.steps() > self._store.epoch().steps:
            method = codec.decode(self._store.settings()["prepared"], like=method)
        if self._drives or unasked:  # data still to be imported may make up for a budget below the initial design
            make_plan(self._problem, method, budget + unasked)

    @property
    def pending(self) -> dict[int, np.ndarray]:
        """The points that were asked and have no outcome yet, by call number. Calls count from one."""
        return self._store.pending()

    @property
    def evaluations(self) -> Evaluations:
        """`(points, outputs)` in the order in which they arrived, with NaN outputs where a call failed."""
        rows, width = self._store.evaluations(), self._problem.width
        outputs = [np.full(width, np.nan) if row.outputs is None else row.outputs for row in rows]
        points = np.reshape([row.point for row in rows], (-1, self._problem.space.point_size))
        found = Evaluations(points, np.reshape(outputs, (-1, width)))
        return NamedEvaluations.of(found, self._problem.statement()) if self._problem._by_name else found

    @contextlib.contextmanager
    def _current(self) -> Iterator[RecordedLedger]:
        """The method, up to date with the record. An interruption may leave it between steps, so it is then dropped."""
        ledger, self._ledger = self._ledger, None
        if ledger is None or ledger.epoch != self._store.epoch():
            ledger = RecordedLedger(self._store, self._problem, self._method, self._budget, self._seed, self._journal)
        ledger.driver.set_budget(self._budget)
        ledger.settle()
        yield ledger
        self._ledger = ledger if ledger.started else None

    def ask(self) -> np.ndarray | None:
        """The next point, `[x, u]`, which takes the pending ones into account and uses one call of the budget.

        None means that the budget is spent, the method has stopped, or it needs a `pending` outcome first.
        """
        with self._current() as ledger:
            index = ledger.issue()
            return None if index is None else ledger.pending[index].copy()

    def tell(self, point: Any, outputs: Any = None, *, error: str | None = None, call: int | None = None) -> None:
        """Record the `outputs` at `point`, or the `error` that kept them from being computed.

        It answers the pending call at that point, in any order. A point that was never asked costs no call.
        To answer a call that was run at another point, give its number as `call`; with it, `point` may be None.
        """
        if (outputs is None) == (error is None):
            raise ValueError("give either the outputs or, for a failed call, error='its cause'")
        values = None if outputs is None else as_outputs(self._problem, outputs)
        readings = (
            None if outputs is None else {name: float(v) for name, v in readings_of(self._problem, outputs).items()}
        )
        with self._store.transaction():
            if call is not None:
                asked = self._pending_call(checks.count("call", call))
                point = asked if point is None else point
            if isinstance(point, Mapping):
                point = self._vector(point)
            elif isinstance(point, list | tuple) and point:
                point = np.hstack(point)
            point = np.asarray(point, float).reshape(1, -1)
            point = checked_data(self._problem, (point, np.zeros((1, self._problem.width)))).points[0]
            self._add([evaluation(call, point, values, None if error is None else str(error), readings)], False)

    def variables(self, point: Any) -> dict[str, Any]:
        """A point by name, with each choice as its text and each whole number as an int. `tell` takes that back."""
        return {name: self._problem.shown(i, point[i]) for i, name in enumerate(self._problem.variable_names)}

    def _vector(self, given: Mapping[str, Any]) -> list[Any]:
        names = self._problem.variable_names
        for name in given:
            checks.among(name, names, "a variable")
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"the point has no value for {', '.join(missing)}")
        pairs = zip(names, self._problem.columns, strict=True)
        return [
            forms.number_of(part, given[name], name) if getattr(part, "labels", ()) else given[name]
            for name, part in pairs
        ]

    def retry(self, *calls: int) -> list[int]:
        """Make these failed calls, or all, pending again at no further cost, and return their numbers."""
        failed = {row.call: i for i, row in enumerate(self._store.evaluations(), 1) if row.call and row.error}
        if others := [call for call in calls if call not in failed]:
            raise ValueError(
                f"call {others[0]} has not failed; those that have are: {', '.join(map(str, failed)) or 'none'}"
            )
        chosen = sorted(calls or failed)
        if chosen:
            self._store.withdraw(
                {failed[call] for call in chosen}, f"failed calls to be retried: {', '.join(map(str, chosen))}"
            )
        return chosen

    def withdraw(self, call: int | None = None, *, row: int | None = None) -> None:
        """Take back the mistaken outcome of a `call`, which is then pending again, or a `row` of the evaluations.

        Both count from one. The campaign's history keeps what was withdrawn.
        """
        calls = [each.call for each in self._store.evaluations()]
        if (call is None) == (row is None):
            raise ValueError("give either the call or the row to withdraw")
        if call is not None and call not in calls:
            raise ValueError(f"call {call} has no outcome")
        position = calls.index(call) + 1 if row is None else checks.count("row", row, 1, len(calls))
        self._store.withdraw(
            {position}, f"the outcome of {f'call {call}' if row is None else f'row {row}'} was withdrawn"
        )

    def _pending_call(self, call: int) -> np.ndarray:
        pending = self.pending
        if call not in pending:
            state = "has its outcome already" if call <= self._store.issued() else "has not been asked"
            raise ValueError(f"call {call} {state}; the pending calls are: {', '.join(map(str, pending)) or 'none'}")
        return pending[call]

    def _add(self, rows: Sequence[Evaluation], imported: bool) -> int:
        """Record rows, each as the outcome of the pending call that it names or lies at. Return how many were new."""
        with self._store.transaction():
            pending, new = self.pending, []
            known = collections.Counter(map(_content, self._store.evaluations() if imported else ()))
            for row in rows:
                if imported and row.call in pending and self._distance(row.point, pending[row.call]) > _SAME_CALL:
                    row = row._replace(call=None)
                if row.call not in pending and known[content := _content(row)]:
                    known[content] -= 1
                    continue
                call = row.call if row.call in pending else self._call_at(row.point, pending)
                asked = row.point if call is None else pending.pop(call)
                rounded = np.allclose(row.point, asked, rtol=1e-13, atol=0)
                new.append(row._replace(call=call, point=asked if rounded else row.point))
            self._store.add_evaluations(new)
            if any(row.call is None for row in new):
                self._check_size(self._budget)
        return len(new)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        return evaluations.ranges(self._problem)

    def _distance(self, point: np.ndarray, asked: np.ndarray) -> float:
        ranges = np.where([isinstance(part, Finite) for part in self._problem.columns], 0, np.ptp(self._ends, axis=0))
        return np.abs((point - asked) / (np.where(ranges > 0, ranges, np.abs(asked)) + 1e-300)).max()

    def _call_at(self, point: np.ndarray, pending: Mapping[int, np.ndarray]) -> int | None:
        distances = ((self._distance(point, asked), call) for call, asked in pending.items())
        distance, call = min(distances, default=(np.inf, None))
        return call if distance <= _SAME_POINT else None

    def run(
        self,
        *,
        workers: int = 1,
        executor: futures.Executor | None = None,
        progress: bool = False,
        callback: Any = None,
    ) -> Result:
        """Call the simulator, at any pending points first, until the budget is spent or the method stops.

        The arguments are those of `rb.minimize`. A campaign that stopped because every early call failed starts
        afresh, so that a repaired simulator has the full budget.
        """
        check_workers(workers, executor, self._problem)
        check_simulator(self._problem)
        finished, succeeded, _ = self._store.tally()
        if hopeless(finished, finished - succeeded, self._budget):
            self._ledger = None
            self._store.forget_calls()
        with self._journal.opened() if self._journal else contextlib.nullcontext(), self._current() as ledger:
            drive(ledger, workers, executor, progress, callback)
            return ledger.driver.result()

    def result(self) -> Result:
        """The answer from the evaluations so far. Asking for it does not change the course of the campaign."""
        with self._current() as ledger:
            return ledger.driver.result()


class Observer(Campaign):
    """A campaign opened to read it or to add evaluations, which is safe while its driver runs. It never asks."""

    _drives = False


@contextlib.contextmanager
def _only_driver(path: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with the process, however that ends."""
    lock = filelock.FileLock(f"{path}.lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise RuntimeError(f"{path} is open in another driver; close that one, or wait for it to finish") from None
    try:
        yield
    finally:
        lock.release()


def _content(row: Evaluation) -> str:
    """To 13 digits, which a spreadsheet preserves."""
    return " ".join(f"{value + 0:.12e}" for value in (*row.point, *(() if row.outputs is None else row.outputs)))
