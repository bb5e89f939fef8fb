"""A method brought up to date with a campaign's record, from its cached state or by replaying the record."""

from __future__ import annotations

import contextlib
import io
import time
import zipfile
from collections.abc import Sequence

import numpy as np

from jaxrobust._calls import Outcome
from jaxrobust._campaign.journal import Journal
from jaxrobust._campaign.store import Ask, Store
from jaxrobust._files import codec, evaluation
from jaxrobust._programs import code_stamp
from jaxrobust._runners import Driver, Ledger
from jaxrobust._statement import Method, Task, encode

_CACHE_SECONDS = 2.0  # of the method's work, which a kill would make it repeat
REPEAT = "REPEAT"  # the status of a call that the loop made by itself, to test for an outage
_MAX_CACHE_BYTES = 500 * 2**20


class RecordedLedger(Ledger):
    """A ledger that writes each ask and each outcome to the store before anything else depends on it.

    Calls are numbered from one in the store and indexed from zero in the loop. The evaluations that precede an
    epoch's first ask are the method's earlier data. Until that ask, the ledger writes nothing.
    """

    def __init__(
        self, store: Store, problem: Task, method: Method, budget: int, seed: int, journal: Journal | None
    ) -> None:
        self.store, self.journal, self.epoch, self._unsaved = store, journal, store.epoch(), 0.0
        self.steps = self.epoch.steps
        first = next(iter(store.asks(self.steps, limit=1)), None)
        earlier = store.evaluations(until=first.told) if first else store.evaluations()
        outputs = [np.full(problem.width, np.nan) if row.outputs is None else row.outputs for row in earlier]
        data = (np.array([row.point for row in earlier]), np.array(outputs)) if earlier else None
        if first:
            method = codec.decode(store.settings()["prepared"], like=method)
        paid = [i for i, row in enumerate(earlier) if row.call is not None]
        super().__init__(Driver(problem, method, first.budget if first else budget, seed, data, paid))
        self.driver.errors = [(i, row.error) for i, row in enumerate(earlier) if row.error]
        self.driver.readings = {i: row.readings for i, row in enumerate(earlier) if row.readings}
        self.pending = {call - 1: point for call, point in store.pending(*self._progress).items()}
        self._restore()
        self._saved = self._progress
        self._replay()
        self.driver.set_budget(budget)

    @property
    def started(self) -> bool:
        return self.steps > self.epoch.steps

    @property
    def _progress(self) -> tuple[int, int]:
        return self.steps, len(self.driver.points)

    def _restore(self) -> None:
        if cached := self.store.cached(code_stamp()):
            try:
                with np.load(io.BytesIO(cached[1]), allow_pickle=False) as archive:
                    arrays = dict(archive)
                if len(arrays["points"]) > len(self.store.evaluations()):
                    return
                self.driver.restore(arrays)
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError):
                return
            self.steps = cached[0]
            self.pending = {call - 1: point for call, point in self.store.pending(*self._progress).items()}

    def _replay(self) -> None:
        """Put the recorded questions again. Should the answers differ, as after an upgrade, the record holds."""
        for ask in self.store.asks(after=self.steps):
            self.driver.set_budget(ask.budget)
            self._tell(until=ask.told)
            self.driver.slots = ask.slots
            if ask.status != REPEAT:
                self.driver.ask(list(self.pending.values()))
            if ask.call is not None and ask.point is not None:
                self.pending[ask.call - 1] = ask.point
            self.steps += 1

    def _tell(self, until: int = 2**62) -> None:
        for call, point, outputs, error, readings in self.store.evaluations(len(self.driver.points), until):
            outputs = np.full(self.driver.plan.problem.width, np.nan) if outputs is None else outputs
            if call is None:
                self.driver.tell(point, outputs, error, readings, asked=False)
            else:
                self.tell(call - 1, Outcome(point, outputs, error, readings))

    def excuse(self, indices: Sequence[int]) -> None:
        positions = {i for i, row in enumerate(self.store.evaluations(), 1) if row.call and row.call - 1 in indices}
        self.store.withdraw(positions, f"{len(positions)} calls that failed in an outage are to be made again")

    def settle(self) -> None:
        self._tell()

    def finish(self, index: int, outcome: Outcome) -> None:
        row = evaluation(index + 1, outcome.point, outcome.outputs, outcome.error, outcome.readings)
        try:
            self.journal.keep(row) if self.journal else self.store.add_evaluations([row])
        except OSError as problem:
            raise OSError(
                f"{problem}. Call {index + 1} returned {outcome.outputs.tolist()}, which is kept beside it"
            ) from problem

    def issue(self, point: np.ndarray | None = None) -> int | None:
        driver, began = self.driver, time.monotonic()
        index = super().issue(point)
        self._unsaved += time.monotonic() - began
        latest = next(reversed(driver.trace.values()), None)
        ask = Ask(
            len(driver.points),
            driver.plan.budget,
            driver.slots,
            None if index is None else index + 1,
            None if index is None else self.pending[index],
            driver.status.name if point is None else REPEAT,
            None if latest is None else np.concatenate([[latest.value], latest.interval, latest.x]),
        )
        last = self.store.asks(after=self.steps - 1) if index is None and self.started else []
        if not (last and last[0][:4] == ask[:4]):
            with self.store.transaction():
                if not self.started:
                    self.store.update(prepared=encode(driver.plan.method))
                self.store.add_ask(ask)
            self.steps += 1
        if self._unsaved > _CACHE_SECONDS:
            self.save()
        return index

    def save(self) -> None:
        """Cache the method's state. Failing to is no loss but of time."""
        if self.started and self._progress != self._saved:
            buffer = io.BytesIO()
            np.savez(buffer, **self.driver.snapshot())  # type: ignore[arg-type]
            if buffer.tell() < _MAX_CACHE_BYTES:
                with contextlib.suppress(OSError):
                    self.store.cache(code_stamp(), self.steps, buffer.getvalue())
            self._saved, self._unsaved = self._progress, 0.0
