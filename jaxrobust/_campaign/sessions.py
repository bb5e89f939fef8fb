"""The three ways in which the command opens a campaign: to drive it, to add to it, and only to look."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrobust._campaign.campaign import Campaign
from jaxrobust._campaign.lock import only_driver
from jaxrobust._campaign.matching import Told
from jaxrobust._campaign.record import Record
from jaxrobust._campaign.store import Store
from jaxrobust._files import Evaluation
from jaxrobust._statement import Method, Statement


class Imported(NamedTuple):
    """How many rows of a table answered pending calls, were new data, and were already known."""

    answered: int
    new: int
    known: int


class Session(Campaign):
    """A campaign opened by its driver, with access to what it holds."""

    @property
    def problem(self) -> Statement:
        return self._record.problem

    @property
    def method(self) -> Method:
        return self._method

    @property
    def record(self) -> Record:
        return self._record


class Observer(Session):
    """A copy of a campaign in memory. Any edit or migration applies to the copy, so the file stays as it is."""

    _drives = False
    _works_on_copy = True


class _NeedsLock(Exception):
    """Opening the campaign would change it, which must not happen under a running driver."""


class Contributor(Session):
    """A campaign opened to add evaluations, which is safe while its driver runs. It never asks."""

    _drives = False

    def _open(self, adopt: Callable[[], None]) -> None:
        try:
            with self._store.transaction():
                is_new = self._store.is_blank()
                rows_before = self._store.rows_written()
                adopt()
                if self._store.rows_written() > rows_before and not is_new:
                    raise _NeedsLock
        except _NeedsLock:
            assert self._path is not None
            refusal = "it was opened with another version of the problem, so undo the edit or wait for it to finish"
            with only_driver(self._path, refusal):
                super()._open(adopt)

    def pending_point(self, call: int) -> np.ndarray:
        """Return the point of a pending call, or say why there is none."""
        return self._pending_call(call)

    def import_rows(self, rows: Sequence[Evaluation], problem: Statement) -> Imported:
        """Record the rows of a table, which have the shapes of `problem`, unless the campaign holds them."""
        added = self._import([Told.from_table(row, problem) for row in rows])
        answered = sum(row.call is not None for row in added)
        return Imported(answered, len(added) - answered, len(rows) - len(added))


def stored_budget(path: Path | None) -> int | None:
    """Return the budget of the campaign at a path, or None if there is none. The file is left as it is."""
    if path is None or not path.exists():
        return None
    store = Store(path)
    try:
        return None if store.is_blank() else store.setting("budget")
    finally:
        store.close()
