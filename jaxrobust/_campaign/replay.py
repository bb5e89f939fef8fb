"""A method brought up to date with a campaign's record, from its cached state or by replaying the record."""

from __future__ import annotations

import contextlib
import io
import time
import zipfile

import numpy as np

from jaxrobust._campaign.store import Ask, Store
from jaxrobust._files import codec, evaluation
from jaxrobust._runners import Driver, Ledger, code_stamp
from jaxrobust._statement import Method, Task, encode

_CACHE_SECONDS = 2.0  # of the method's work, which a kill would make it repeat
_MAX_CACHE_BYTES = 500 * 2**20


class RecordedLedger(Ledger):
    """A ledger that writes each ask and each outcome to the store before anything else depends on it.

    Calls are numbered from one in the store and indexed from zero in the loop. The evaluations that precede the
    first ask are the method's earlier data. Until that ask, the ledger writes nothing.
    """

    def __init__(self, store: Store, problem: Task, method: Method, budget: int, seed: int) -> None:
        self.store, self.steps, self._unsaved = store, 0, 0.0
        first = next(iter(store.asks(limit=1)), None)
        earlier = store.evaluations(until=first.told) if first else store.evaluations()
        outputs = [np.full(problem.width, np.nan) if row.outputs is None else row.outputs for row in earlier]
        data = (np.array([row.point for row in earlier]), np.array(outputs)) if earlier else None
        if first:
            method = codec.decode(store.settings()["prepared"], like=method)
        super().__init__(Driver(problem, method, first.budget if first else budget, seed, data))
        self.driver.errors = [(i, row.error) for i, row in enumerate(earlier) if row.error]
        self._restore()
        self._saved = self._progress
        self._replay()
        self.driver.set_budget(budget)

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
            self.driver.ask(list(self.pending.values()))
            if ask.call is not None and ask.point is not None:
                self.pending[ask.call - 1] = ask.point
            self.steps += 1

    def _tell(self, until: int = 2**62) -> None:
        for call, point, outputs, error in self.store.evaluations(len(self.driver.points), until):
            if call is not None:
                self.pending.pop(call - 1, None)  # a observer may meet calls issued since it read the asks
            outputs = np.full(self.driver.plan.problem.width, np.nan) if outputs is None else outputs
            self.driver.tell(point, outputs, error, asked=call is not None)

    def settle(self) -> None:
        self._tell()

    def finish(self, index: int, point: np.ndarray, outputs: np.ndarray, error: str | None) -> None:
        try:
            self.store.add_evaluations([evaluation(index + 1, point, outputs, error)])
        except OSError as problem:
            raise OSError(f"{problem}. Call {index + 1} returned {outputs.tolist()} and is not recorded") from problem

    def issue(self) -> int | None:
        driver, began = self.driver, time.monotonic()
        index = super().issue()
        self._unsaved += time.monotonic() - began
        latest = next(reversed(driver.trace.values()), None)
        ask = Ask(
            len(driver.points),
            driver.plan.budget,
            driver.slots,
            None if index is None else index + 1,
            None if index is None else self.pending[index],
            driver.status.name,
            None if latest is None else np.concatenate([[latest.value], latest.interval, latest.x]),
        )
        last = self.store.asks(after=self.steps - 1) if index is None and self.steps else []
        if not (last and last[0][:4] == ask[:4]):
            with self.store.transaction():
                if not self.steps:
                    self.store.update(prepared=encode(driver.plan.method))
                self.store.add_ask(ask)
            self.steps += 1
        if self._unsaved > _CACHE_SECONDS:
            self.save()
        return index

    def save(self) -> None:
        """Cache the method's state. Failing to is no loss but of time."""
        if self.steps and self._progress != self._saved:
            buffer = io.BytesIO()
            np.savez(buffer, **self.driver.snapshot())  # type: ignore[arg-type]
            if buffer.tell() < _MAX_CACHE_BYTES:
                with contextlib.suppress(OSError):
                    self.store.cache(code_stamp(), self.steps, buffer.getvalue())
            self._saved, self._unsaved = self._progress, 0.0
