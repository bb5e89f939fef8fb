"""Where an outcome goes first, so that it outlives a database that is locked, a full disk and a quota.

The file's room is taken before the first call and then overwritten in place. It needs no locks, so it works on NFS.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrobust._campaign.store import Store
from jaxrobust._disk import write_file
from jaxrobust._files import Evaluation, evaluation

ROOM = 2**18


class Journal:
    """Beside one campaign. An outcome counts only in the epoch in which it was written."""

    def __init__(self, path: Path, store: Store) -> None:
        self.path, self.store = Path(f"{path}.outcomes"), store
        self._lock, self._offset, self._unstored, self._epoch = threading.Lock(), 0, set[int](), 0

    def recover(self) -> None:
        """Store what an earlier run could not."""
        if not self.path.exists():
            return
        pending, epoch = self.store.pending(), self.store.epoch().number
        for line in self.path.read_bytes().split(b"\n"):
            with contextlib.suppress(ValueError, TypeError):  # the rest of a line that was overwritten
                number, call, point, outputs, error, readings = json.loads(line)
                if number == epoch and call in pending and len(point) == len(pending[call]):
                    self.store.add_evaluations(
                        [evaluation(call, np.array(point), np.array(outputs, float), error, readings)]
                    )
        self.path.unlink()
        self._offset, self._unstored = 0, set()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self.recover()
        self._epoch = self.store.epoch().number
        write_file(self.path, b"\n" * ROOM)
        try:
            yield
        finally:
            if not self._unstored:
                self.path.unlink(missing_ok=True)

    def keep(self, row: Evaluation) -> None:
        """Write the outcome here, and then to the store."""
        outputs = [math.nan] if row.outputs is None else row.outputs.tolist()
        line = json.dumps([self._epoch, row.call, row.point.tolist(), outputs, row.error, row.readings]).encode()
        with self._lock, contextlib.suppress(OSError), open(self.path, "r+b", buffering=0) as file:
            self._unstored.add(row.call or 0)
            file.seek(self._offset)
            self._offset += file.write(b"\n" + line + b"\n")
            os.fsync(file.fileno())
        self.store.add_evaluations([row])
        with self._lock:
            self._unstored.discard(row.call or 0)
            self._offset *= bool(self._unstored)
