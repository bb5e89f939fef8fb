"""A run that is kept as it goes: resumable, and driven by a simulator or by ask and tell."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from jax.typing import ArrayLike

from jaxrobust._calls import (
    Outcome,
    check_workers,
    earlier,
    gaps,
    outcome_from,
    partial_values,
    problem_and_data,
)
from jaxrobust._campaign import opening
from jaxrobust._campaign.entries import Origin
from jaxrobust._campaign.identity import note_derived
from jaxrobust._campaign.journal import Journal
from jaxrobust._campaign.lock import claimed
from jaxrobust._campaign.matching import Matcher, Told
from jaxrobust._campaign.replay import RecordedLedger
from jaxrobust._campaign.sources import Source
from jaxrobust._campaign.store import Store
from jaxrobust._campaign.watch import Watch
from jaxrobust._disk import PathLike
from jaxrobust._files import codec, on_stored_scales
from jaxrobust._results import Result
from jaxrobust._runners import (
    NEARBY_REMEDY,
    SimulatorError,
    check_memory,
    check_simulator,
    checked_seed,
    checked_tolerance,
    drive,
    hopeless,
    make_plan,
    takes_nearby_data,
    warn_if_idle,
)
from jaxrobust._simulators import Command
from jaxrobust._statement import Evaluations, Method, NamedEvaluations, Statement, checks, encode, in_float64
from jaxrobust.methods import default_method

_log = logging.getLogger("jaxrobust")


class Campaign:
    """A run in which every evaluation is committed as it finishes. Opening the same `path` again resumes it.

    Limits, measures, bounds, options, distributions and the method may differ from those of the existing campaign.
    It then keeps every call, says what has changed, and goes on. Other variables, other units and another simulator
    are refused.

    One driver at a time has a campaign open, until `close` or the end of a `with` block.

    Args:
        problem: an `rb.Problem` or `rb.Reliability`. For ask and tell, its simulator may be None.
        path: the SQLite file, which is created if it is missing. Without one, the campaign lives in memory.
        budget: the most calls in all sessions together. It can be changed later.
        seed: as in `rb.minimize`. If it is left out, it is that of the existing campaign.
        method: as in `rb.minimize`. If it is left out, it is that of the existing campaign.
        data: earlier evaluations, as in `rb.minimize`. Rows that the campaign already holds are passed over.
        keep_results: go on with the calls so far although the simulator has changed.
        tolerance: as in `rb.minimize`. If it is left out, it is that of the existing campaign; zero removes that.

    Attributes:
        changes: a sentence for each edit that was found on opening the campaign.

    Examples:
        >>> problem = rb.Problem(None, {"wall": rb.Box(1, 5)}, objective=rb.Minimize("mass"))
        >>> with rb.Campaign(problem, budget=20) as campaign:
        ...     campaign.tell({"wall": 2}, {"mass": 7.5})
        ...     campaign.evaluations.outputs
        array([[7.5]])
    """

    _drives: ClassVar[bool] = True
    _works_on_copy: ClassVar[bool] = False

    def __init__(
        self,
        problem: Statement,
        path: PathLike | None = None,
        *,
        budget: int | None = None,
        seed: int | None = None,
        method: Method | None = None,
        data: object = None,
        keep_results: bool = False,
        tolerance: float | None = None,
    ) -> None:
        if not isinstance(problem, Statement):
            raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
        if not isinstance(method, Method | None):
            raise TypeError(f"method must be an object such as rb.methods.EGO(), got {method!r}")
        seed = None if seed is None else checked_seed(seed)
        given_tolerance = checked_tolerance(tolerance)
        self._path = None if path is None else Path(path).expanduser().resolve()
        self._ledger: RecordedLedger | None = None
        self._journal: Journal | None = None
        if isinstance(problem.simulator, Command) and self._path:
            problem = problem.replace(simulator=problem.simulator.within(Path(f"{self._path}.calls")))

        def adopt() -> None:
            self._adopt(problem, budget, seed, method, keep_results)
            if tolerance is not None:
                self._store.update(tolerance=given_tolerance)
            if data is not None:
                shaped, evaluations = problem_and_data(self._record.problem, data)
                outcomes = [
                    Outcome(point, outputs, shapes=shaped.shapes, partial=partial_values(shaped, outputs))
                    for point, outputs in zip(*evaluations, strict=True)
                ]
                self._import([Told(None, outcome) for outcome in outcomes])
            self.budget = self._budget

        with contextlib.ExitStack() as resources:
            if self._path is not None:
                resources.enter_context(claimed(self._path, self._drives, can_start=budget is not None))
            self._store = Store(self._path, copy=self._works_on_copy)
            resources.callback(self._store.close)
            self._open(adopt)
            self._resources = resources.pop_all()
        warn_if_idle(given_tolerance, self._problem, self._method)
        for change in self.changes:
            _log.warning("Changed: %s.", change)
        for notice in self._notices:
            _log.warning("Note: %s.", notice)

    def _open(self, adopt: Callable[[], None]) -> None:
        if self._path is not None:
            self._journal = Journal(self._path, self._store)
        with self._store.transaction():
            adopt()
        if self._journal is not None and self._drives:
            self._journal.remove()

    def _adopt(
        self, problem: Statement, budget: int | None, seed: int | None, given: Method | None, keep_results: bool
    ) -> None:
        """Make the problem and the settings the campaign's own, or refuse them."""
        store = self._store
        stored = opening.prepare(store, problem, self._journal)
        if stored and not store.is_unused():
            problem = on_stored_scales(problem, stored["statement"])
        has_started = store.steps() > 0
        if budget is None and not stored:
            raise ValueError("a new campaign needs a budget")
        if has_started and seed not in (None, stored["seed"]):
            raise opening.foreign(store, f"the seed is {stored['seed']} there and {seed} here")
        self._seed = stored.get("seed", 0) if seed is None else seed
        self._budget = stored["budget"] if budget is None else checks.count("budget", budget)
        self._method = given or opening.stored_method(store, stored, problem) or default_method(problem)
        if self._method.needs_gradient and problem.gradient is None:
            problem = problem.replace(gradient="autodiff")
        opening.check_storable(problem)
        self._problem = problem
        self._matcher = Matcher(problem)

        takes_nearby = takes_nearby_data(problem, self._method)
        adoption = opening.Adoption(store, stored, problem, keep_results, self._drives, takes_nearby)
        self._record = adoption.adopt()
        if has_started and (given or type(self._method).__name__ != stored["method"]["type"]):
            adoption.changes += opening.method_edits(stored, self._method)
        self.changes = tuple(adoption.changes)
        self._notices = tuple(adoption.notices)
        if self.changes:
            former = {name: value for name, value in stored.items() if name != "migrated_from"}
            store.begin_epoch("; ".join(self.changes), former)
        for notice in self._notices:
            store.add_history(notice, stored["simulator"])
        store.update(seed=self._seed)
        if self.changes or not stored or (self._drives and not has_started):
            store.update(method=encode(self._method), chosen=given is not None or bool(stored.get("chosen")))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        path = None if self._path is None else str(self._path)
        return f"Campaign(path={path!r}, budget={self._budget})"

    def close(self) -> None:
        """Release the file. Every evaluation is in it already."""
        with self._resources:
            ledger = self._ledger
            self._ledger = None
            if ledger is not None and self._path is not None and self._drives:
                ledger.save()

    @property
    def budget(self) -> int:
        """The most calls in all. Assign to it to raise it, or to lower it as far as the calls already issued."""
        return self._budget

    @budget.setter
    def budget(self, budget: int) -> None:
        budget = checks.count("budget", budget)
        issued = self._store.issued()
        if self._problem.most_calls(budget) < issued:
            raise ValueError(f"{self._store.name} has issued {issued} calls, so its budget cannot be {budget}")
        self._check_size(budget)
        self._store.update(budget=budget)
        self._budget = budget

    def _check_size(self, budget: int) -> None:
        """Refuse a budget that the method cannot work with, or whose records would not fit in memory."""
        unasked = self._store.unasked()
        check_memory(self._record.problem, budget + unasked)
        if not self._drives and not unasked:
            return  # Data that are still to be imported may make up for a budget below the initial design.
        method = self._method
        if self._store.last_ask() is not None:
            method = codec.decode(self._store.setting("prepared"), like=method)
        with self._explaining_set_aside(budget) as cost:
            make_plan(self._record.problem, method, budget - cost + unasked)

    @contextlib.contextmanager
    def _explaining_set_aside(self, budget: int) -> Iterator[int]:
        """Give the cost of the calls that are set aside, and name them if the rest of the budget is refused."""
        cost = self._record.set_aside().cost
        try:
            yield cost
        except ValueError as error:
            if not cost:
                raise
            raise ValueError(
                f"calls at values that the variables can no longer take hold {cost} of the budget of {budget}, so "
                f"raise it or undo the edit: {error}"
            ) from error

    @property
    def pending(self) -> dict[int, np.ndarray]:
        """The points that were asked and have no outcome yet, by call number. Calls count from one."""
        return self._record.pending()

    @property
    def evaluations(self) -> Evaluations:
        """`(points, outputs)` in the order in which they arrived, with NaN outputs where a call failed.

        Evaluations at an option that the problem no longer lists are left out until it is listed again.
        """
        outcomes = [row.outcome for row in self._record.listed_rows()]
        problem = self._record.problem
        points = np.reshape([outcome.point for outcome in outcomes], (-1, problem.space.point_size))
        outputs = np.full((len(outcomes), problem.width), np.nan)
        for i, outcome in enumerate(outcomes):
            if outcome.usable_outputs is not None:
                outputs[i] = outcome.outputs
        found = Evaluations(points, outputs)
        return (
            NamedEvaluations.of(found, problem.statement())
            if problem._by_name or problem.shapes
            else gaps.marked(found, problem)
        )

    @contextlib.contextmanager
    def _current_ledger(self) -> Iterator[RecordedLedger]:
        """Give the method, up to date with the record. An exception may leave it between steps, so it is dropped."""
        ledger = self._ledger
        self._ledger = None
        if ledger is None or ledger.epoch != self._store.epoch():
            with self._explaining_set_aside(self._budget):
                ledger = RecordedLedger(self._record, self._method, self._budget, self._seed, self._journal)
        ledger.set_budget(self._budget)
        with self._store.parsing("the tolerance"):
            ledger.tolerance = checked_tolerance(self._store.setting("tolerance"))
        ledger.settle()
        yield ledger
        ledger.watch = None
        if ledger.started:
            self._ledger = ledger

    def ask(self) -> np.ndarray | None:
        """Choose the next point, with the pending ones taken into account. It uses one call of the budget.

        Returns:
            The point `[x, u]`, of shape `(point_size,)`. It is None if the budget is spent, the answer is settled to
            the tolerance, the method has stopped, or it needs a `pending` outcome first.
        """
        with self._current_ledger() as ledger:
            index = ledger.issue()
            return None if index is None else ledger.pending[index].copy()

    def tell(self, point: object, outputs: object = None, *, error: str | None = None, call: int | None = None) -> None:
        """Record the outcome of a call, in any order. A point that was never asked costs no call.

        Args:
            point: what `ask` returned, or a dict by name. It answers the pending call that lies there.
            outputs: what the simulator would have returned.
            error: instead of the outputs, what kept them from being computed.
            call: the number of the call, for one that was run at another point. With it, `point` may be None.
        """
        if (outputs is None) == (error is None):
            raise ValueError("give either the outputs or, for a failed call, error='its cause'")
        with self._store.transaction():
            if call is not None:
                asked = self._pending_call(checks.count("call", call))
                point = asked if point is None else point
            point = earlier.checked_point(self._problem, point)
            problem = self._record.problem
            if outputs is None:
                outcome = Outcome(point, np.full(problem.width, np.nan), str(error))
            else:
                with in_float64() if problem.derived else contextlib.nullcontext():
                    outcome = outcome_from(problem, point, outputs)
            self._add([self._matcher.answer(Told(call, outcome), self.pending)])

    def _pending_call(self, call: int) -> np.ndarray:
        pending = self.pending
        if call in pending:
            return pending[call]
        if call in self._store.unanswered():
            state = "is at a value that the variables can no longer take, so undo that edit to record it"
        elif call <= self._store.issued():
            state = "has its outcome already"
        else:
            state = "has not been asked"
        raise ValueError(f"call {call} {state}; the pending calls are: {_listed(list(pending))}")

    def _import(self, rows: Sequence[Told]) -> list[Told]:
        """Record and return those of the rows that the campaign does not hold yet."""
        with self._store.transaction():
            held = [row.outcome for row in self._record.listed_rows()]
            new = self._matcher.new_rows(rows, self.pending, held)
            self._add(new)
        return new

    def _check_admitted(self, point: np.ndarray) -> None:
        """Refuse a nearby point that the method could not be told."""
        off_columns = np.flatnonzero(earlier.off_values(self._problem, point[None])).tolist()
        if set(off_columns) <= set(self._record.admission().columns):
            return
        (words,) = earlier.off_values_in_words(self._problem, point[None]).values()
        remedy = NEARBY_REMEDY
        if self._record.takes_nearby:
            remedy = "the model was set up without such points, so give them to a campaign before its first ask"
        raise ValueError(f"a point has {words}; {remedy}")

    def _add(self, rows: Sequence[Told]) -> None:
        for row in rows:
            self._check_admitted(row.outcome.point)
        self._store.add_entries(self._record.entry(row.call, row.outcome, Origin.TOLD) for row in rows)
        note_derived(self._record)
        if any(row.call is None for row in rows):
            self._check_size(self._budget)

    def variables(self, point: ArrayLike) -> dict[str, Any]:
        """Name the entries of a point.

        Args:
            point: a point as `ask` returns it, of shape `(point_size,)`.

        Returns:
            Each variable's value, with a choice as its text and a whole number as an int. `tell` takes that back.
        """
        values = np.asarray(point)
        names = self._problem.variable_names
        return {name: self._problem.shown(column, values[column]) for column, name in enumerate(names)}

    def retry(self, *calls: int) -> list[int]:
        """Make failed calls pending again, at no further cost.

        Args:
            *calls: their numbers. With none, every failed call is retried.

        Returns:
            The numbers of the calls that are pending again.
        """
        rows = [row for row in self._record.rows() if not row.is_set_aside]
        failed = {row.call: row.position for row in rows if row.call and row.has_failed}
        for call in calls:
            if call not in failed:
                raise ValueError(f"call {call} has not failed; those that have are: {_listed(list(failed))}")
        chosen = sorted(calls or failed)
        if chosen:
            self._store.withdraw({failed[call] for call in chosen}, f"failed calls to be retried: {_listed(chosen)}")
        return chosen

    def withdraw(self, call: int | None = None, *, row: int | None = None) -> None:
        """Take back a mistaken outcome. The campaign's history keeps it.

        Args:
            call: the number of a call, which is then pending again.
            row: or else a row of the `evaluations`, counted from one.
        """
        if (call is None) == (row is None):
            raise ValueError("give either the call or the row to withdraw")
        if row is not None:
            rows = self._record.listed_rows()
            position = rows[checks.count("row", row, 1, len(rows)) - 1].position
            self._store.withdraw({position}, f"the outcome of row {row} was withdrawn")
            return
        positions = {each.position for each in self._record.rows() if each.call == call}
        if not positions:
            raise ValueError(f"call {call} has no outcome")
        self._store.withdraw(positions, f"the outcome of call {call} was withdrawn")

    def run(
        self,
        *,
        workers: int = 1,
        executor: futures.Executor | None = None,
        processes: bool = False,
        progress: bool = False,
        callback: Callable[[Any], object] | None = None,
    ) -> Result:
        """Call the simulator, at any pending points first, until the budget is spent or the method stops.

        A campaign that stopped because every early call failed starts afresh, so that a repaired simulator has the
        full budget.

        Args:
            workers: how many calls run at once. They run in threads, unless `processes` or an `executor` is given.
            executor: an executor of your own, to which the calls are sent.
            processes: run a Python simulator in worker processes, so that its calls share no state.
            progress: show a bar on standard error.
            callback: as in `rb.minimize`.

        Returns:
            The answer from all of the campaign's evaluations.
        """
        check_workers(workers, executor, self._problem, processes=processes)
        check_simulator(self._problem)
        journal = contextlib.nullcontext() if self._journal is None else self._journal.opened()
        self._start_afresh_if_hopeless()
        with journal, self._current_ledger() as ledger:
            ledger.watch = self._watch()
            drive(ledger, workers, executor, progress, callback, processes=processes)
            return ledger.result()

    def _watch(self) -> Watch:
        """Return what notices an edit of the simulator, after checking that there has been none since the opening."""
        watch = Watch(self._problem, Source(**self._store.setting("simulator")))
        watch.check()
        return watch

    def _start_afresh_if_hopeless(self) -> None:
        tally = self._record.tally()
        if not tally.finished or not hopeless(tally.finished, tally.failed, self._budget):
            return
        if self._store.has_had_success():
            cause = next(row.outcome.error for row in self._record.rows() if row.call and row.has_failed)
            raise SimulatorError(
                f"all {tally.finished} calls count as failed under the problem as it is now, though some had "
                f"succeeded; the first with: {cause}. Undo the edit to restore them, or retry them"
            )
        self._ledger = None
        self._store.forget_calls()

    def result(self) -> Result:
        """Work out the answer from the evaluations so far. That does not change the course of the campaign.

        Returns:
            The answer, as `rb.minimize` gives it.
        """
        with self._current_ledger() as ledger:
            ledger.stopped = False
            return ledger.result()


def _listed(calls: Sequence[int]) -> str:
    return ", ".join(map(str, calls)) or "none"
