"""A method brought up to date with a campaign's record, from its cached state or by replaying the record."""

from __future__ import annotations

import collections
import contextlib
import io
import time
import zipfile
from collections.abc import Sequence

import numpy as np

from jaxrobust._calls import Finished, Outcome, Overlap, gaps, interruptibly
from jaxrobust._campaign.entries import Entry, Origin
from jaxrobust._campaign.identity import note_derived
from jaxrobust._campaign.journal import Journal
from jaxrobust._campaign.record import Record, Row
from jaxrobust._campaign.store import Ask, CachedState
from jaxrobust._campaign.watch import Watch
from jaxrobust._files import codec
from jaxrobust._programs import Programs, code_stamp, waiting_for
from jaxrobust._runners import Driver, Ledger
from jaxrobust._statement import Evaluations, Method, digest, encode, in_float64

REPEAT = "REPEAT"  # This is the status of a call that the loop made by itself, at a point that it had called before.

_CACHE_SECONDS = 2.0  # A kill makes the method repeat at most this much of its work.
_MAX_CACHE_BYTES = 500 * 2**20


class RecordedLedger(Ledger):
    """A ledger that writes each ask and each outcome to the store before anything else depends on it.

    Calls are numbered from one in the store and indexed from zero in the loop. The evaluations that precede an
    epoch's first ask are the method's earlier data. Until that ask, the ledger writes nothing.

    Attributes:
        epoch: the epoch in which the ledger holds.
        watch: what notices an edit of the simulator, while a run goes on.
    """

    def __init__(self, record: Record, method: Method, budget: int, seed: int, journal: Journal | None) -> None:
        self.record = record
        self.store = record.store
        self.journal = journal
        self.watch: Watch | None = None
        self.epoch = self.store.epoch()
        self._steps = self.epoch.steps
        self._set_aside = record.set_aside()
        self._unsaved_seconds = 0.0
        self._last_position = 0
        self._arrived: collections.deque[Row] = collections.deque()  # The method has not been told these yet.
        self._admission = record.admission()
        self._read_arrivals()

        asks = self.store.asks(after=self.epoch.steps)
        if asks:
            method = codec.decode(self.store.setting("prepared"), like=method)
            driver = self._driver(method, asks[0].budget, seed, self._take(asks[0].told))
        else:
            points = np.reshape([row.outcome.point for row in self._arrived], (-1, record.stated.space.point_size))
            self._admission = self._admission.begun(record.stated, points, self._last_position, self.store.issued())
            driver = self._driver(method, budget - self._set_aside.cost, seed, self._take(len(self._arrived)))
        super().__init__(driver)
        self._stamp = _stamp(driver)
        self._shapes = driver.plan.problem.shapes  # The stamp and the stored method are those for these shapes.
        self._restore()
        self.pending = self._pending_so_far()
        self._saved_progress = self._progress
        with waiting_for("replaying the campaign's record"):
            self._replay(asks[self._steps - self.epoch.steps :])
        self.set_budget(budget)

    def _driver(self, method: Method, budget: int, seed: int, earlier: list[Row]) -> Driver:
        problem = self.record.problem
        data = None
        if earlier:
            points = np.array([row.outcome.point for row in earlier])
            failed = np.full(problem.width, np.nan)
            usable = [row.outcome.usable_outputs for row in earlier]
            data = Evaluations(points, np.array([failed if outputs is None else outputs for outputs in usable]))
            data = gaps.marked(data, problem)
        paid = [place for place, row in enumerate(earlier) if row.call is not None]
        readings = [row.outcome.readings for row in earlier]
        driver = interruptibly(lambda: Driver(problem, method, budget, seed, data, paid, readings))
        outcomes = list(enumerate(row.outcome for row in earlier))
        driver.errors = [(place, outcome.error) for place, outcome in outcomes if outcome.error]
        driver.raised = [place for place, outcome in outcomes if outcome.raised]
        return driver

    @property
    def started(self) -> bool:
        """Whether the method has been asked anything in this epoch."""
        return self._steps > self.epoch.steps

    @property
    def _progress(self) -> tuple[int, int]:
        return self._steps, len(self.driver.points)

    def set_budget(self, budget: int) -> None:
        """Give the method the campaign's budget, less the calls that are set aside."""
        self.driver.set_budget(budget - self._set_aside.cost)

    def next_index(self) -> int:
        return super().next_index() + len(self._set_aside.calls)

    # Catching up with the record.

    def _read_arrivals(self) -> None:
        for row in self.record.rows(self._last_position, self._admission):
            self._last_position = row.position
            if not row.is_set_aside:
                self._arrived.append(row)

    def _take(self, count: int) -> list[Row]:
        if count > len(self._arrived):
            raise self.store.damaged("evaluations that the method was told are missing")
        return [self._arrived.popleft() for _ in range(count)]

    def _pending_so_far(self) -> dict[int, np.ndarray]:
        """Return the calls that had been issued by the present step, and that the method has not been told."""
        untold = {row.call for row in self._arrived} | self.record.pending().keys()
        issued = [ask for ask in self.store.asks()[: self._steps] if ask.call in untold]
        return {
            ask.call - 1: self.record.numbering.stated(ask.point)
            for ask in issued
            if ask.call and ask.point is not None
        }

    def _restore(self) -> None:
        """Take up the cached state, unless it is missing, damaged or from other code."""
        cached = None if self._stamp is None else self.store.cached(self._stamp)
        if cached is None or cached.steps <= self.epoch.steps:
            return
        try:
            with np.load(io.BytesIO(cached.archive), allow_pickle=False) as archive:
                arrays = dict(archive)
            told_since = len(arrays["points"]) - len(self.driver.points)
            if not 0 <= told_since <= len(self._arrived):
                return
            self.driver.restore(arrays)
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError):
            return
        self._take(told_since)
        self._steps = cached.steps

    def _replay(self, asks: Sequence[Ask]) -> None:
        """Put the recorded questions again. Should the answers differ, as after an upgrade, the record holds."""
        for ask in asks:
            self.driver.set_budget(ask.budget)
            for row in self._take(ask.told - len(self.driver.points)):
                self._tell_row(row)
            self.driver.slots = ask.slots
            if ask.status != REPEAT:
                interruptibly(lambda: self.driver.ask(list(self.pending.values())))
            if ask.call is not None and ask.point is not None:
                self.pending[ask.call - 1] = self.record.numbering.stated(ask.point)
            self._steps += 1

    def settle(self) -> None:
        self._read_arrivals()
        while self._arrived:
            self._tell_row(self._arrived.popleft())
        if self.driver.plan.problem.shapes != self._shapes:
            self._shapes = self.driver.plan.problem.shapes
            self._stamp = _stamp(self.driver)
            if self.started:
                self.store.update(prepared=encode(self.driver.plan.method))

    def _tell_row(self, row: Row) -> None:
        if row.call is None:
            interruptibly(lambda: self.driver.tell(row.outcome, asked=False))
        else:
            self.tell(row.call - 1, row.outcome)

    # Writing to the record.

    def issue(self, point: np.ndarray | None = None) -> int | None:
        if self.watch is not None:
            self.watch.check()
        if point is None and self.is_settled():
            self.store.update(settled=self.record.standing())
            return None
        began = time.monotonic()
        index = super().issue(point)
        self._unsaved_seconds += time.monotonic() - began
        self._store_ask(index, self.driver.status.name if point is None else REPEAT)
        if self._unsaved_seconds > _CACHE_SECONDS:
            self.save()
        return index

    def _store_ask(self, index: int | None, status: str) -> None:
        driver = self.driver
        numbering = self.record.numbering
        latest = next(reversed(driver.trace.values()), None)
        estimate = None
        if latest is not None:
            estimate = np.concatenate([[latest.value], latest.interval, numbering.stored(np.asarray(latest.x))])
        ask = Ask(len(driver.points), driver.plan.budget, driver.slots, None, None, status, estimate)
        if index is not None:
            ask = ask._replace(call=index + 1, point=numbering.stored(self.pending[index]))
        elif _is_same_empty_answer(self.store.last_ask(), ask):
            return
        with self.store.transaction():
            if not self.started:
                self.store.update(prepared=encode(driver.plan.method), admission=self._admission._asdict())
            self.store.add_ask(ask)
            note_derived(self.record)
        self._steps += 1

    def finish(self, index: int, outcome: Outcome) -> None:
        entry = self.record.entry(index + 1, outcome, Origin.SIMULATOR)
        if self.watch is not None and self.watch.edited_parts():
            self._hold_back(entry)
            self.watch.check()
        try:
            if self.journal is None:
                self.store.add_entries([entry])
            else:
                self.journal.keep(entry)
        except OSError as error:
            returned = "its arrays" if outcome.shapes else outcome.outputs.tolist()
            raise OSError(f"{error}. Call {index + 1} returned {returned}, which is kept beside it") from error

    def _hold_back(self, entry: Entry) -> None:
        """Keep an outcome that either of two simulators may have given, for the next opening to use or pass over."""
        with self.store.transaction():
            others = [held for held in self.store.setting("overlapped") or [] if held["call"] != entry.call]
            self.store.update(overlapped=[*others, entry.as_json()])

    def excuse(self, indices: Sequence[int]) -> None:
        self.set_aside(indices, f"{len(indices)} calls that failed in an outage are to be made again")

    def set_aside(self, indices: Sequence[int], reason: str) -> None:
        calls = {index + 1 for index in indices}
        positions = {position for position, entry in self.store.entries().items() if entry.call in calls}
        self.store.withdraw(positions, reason)

    def note_unchecked(self, finished: Finished) -> None:
        overlap = [finished.call_index + 1, finished.overlap.later]
        # The outcome is safe by now, so a file that cannot be written need not stop the run here.
        with contextlib.suppress(OSError), self.store.transaction():
            self.store.update(unchecked=[*(self.store.setting("unchecked") or []), overlap])

    def unchecked(self) -> list[Finished]:
        with self.store.parsing("the list of calls that overlapped in threads"):
            intrusions = dict(self.store.setting("unchecked") or [])
        if not intrusions:
            return []
        return [
            Finished(row.call - 1, row.outcome, Overlap(earlier=1, later=intrusions[row.call]))
            for row in self.record.rows()
            if row.call is not None and row.call in intrusions and not row.is_set_aside
        ]

    def clear_unchecked(self) -> None:
        self.store.update(unchecked=None)

    def save(self) -> None:
        """Cache the method's state. If that fails, only time is lost."""
        is_news = self.started and self._progress != self._saved_progress
        is_news &= self.driver.plan.problem.shapes == self._shapes
        if self._stamp is None or not is_news or self.epoch != self.store.epoch():
            return
        archive = io.BytesIO()
        np.savez(archive, **self.driver.snapshot())  # type: ignore[arg-type]
        if archive.tell() < _MAX_CACHE_BYTES:
            with contextlib.suppress(OSError):
                self.store.cache(self._stamp, CachedState(self._steps, archive.getvalue()))
        self._saved_progress = self._progress
        self._unsaved_seconds = 0.0


def _stamp(driver: Driver) -> str | None:
    """Return what a cached state must have been computed by: our code, and the closed forms as they trace now.

    A method, kernel or measure of the user's own may have been edited unseen. There is then no stamp, and no cache.
    """
    with in_float64():
        plan_stamp = Programs(driver.plan).stamp
    return None if plan_stamp is None else digest([code_stamp(), plan_stamp])


def _is_same_empty_answer(last: Ask | None, ask: Ask) -> bool:
    """Return whether the last ask gave no point either, in the same circumstances."""
    if last is None or last.call is not None:
        return False
    return (last.told, last.budget, last.slots) == (ask.told, ask.budget, ask.slots)
