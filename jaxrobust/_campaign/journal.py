"""Where an outcome goes first, so that it outlives a database that is locked, a full disk and a quota.

The file's room is taken before the first call and then overwritten in place. It needs no locks, so it works on NFS.
"""

from __future__ import annotations

import contextlib
import json
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrobust._campaign.entries import Entry
from jaxrobust._campaign.store import Store
from jaxrobust._disk import write_file

ROOM = 2**18  # This many bytes are taken beforehand. The file grows if an outcome needs more.


class Journal:
    """The file beside one campaign, with a line of JSON for each outcome.

    An outcome counts only in the epoch in which it was written, so one that was withdrawn never comes back.
    """

    def __init__(self, campaign: Path, store: Store) -> None:
        self.path = Path(f"{campaign}.outcomes")
        self._store = store
        self._mutex = threading.Lock()
        self._offset = 0
        self._epoch = 0
        self._unstored: set[int | None] = set()

    def lines(self) -> list[Any]:
        """Return each line that is whole, as JSON data."""
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return []
        lines = []
        for line in filter(None, content.split(b"\n")):
            with contextlib.suppress(ValueError):  # This is the rest of a line that was overwritten.
                lines.append(json.loads(line))
        return lines

    def recover(self) -> None:
        """Store what an earlier run could not. The file stays, since the transaction may yet be rolled back."""
        unanswered = self._store.unanswered()
        epoch = self._store.epoch().number
        for line in self.lines():
            if isinstance(line, dict) and line.get("epoch") == epoch and line.get("call") in unanswered:
                self._store.add_entries([Entry.from_json(line)])

    def remove(self) -> None:
        """Delete the file, once all that it holds is committed."""
        self.path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Take the room for a run. The file is left behind only if it holds an outcome that the store lacks."""
        self.recover()
        self._epoch = self._store.epoch().number
        self._offset = 0
        self._unstored = set()
        write_file(self.path, b"\n" * ROOM)
        try:
            yield
        finally:
            if not self._unstored:
                self.remove()

    def keep(self, entry: Entry) -> None:
        """Write an outcome here, and then to the store."""
        line = json.dumps({"epoch": self._epoch, **entry.as_json()}).encode()
        with self._mutex, contextlib.suppress(OSError), open(self.path, "r+b", buffering=0) as file:
            self._unstored.add(entry.call)
            file.seek(self._offset)
            self._offset += file.write(b"\n" + line + b"\n")
            os.fsync(file.fileno())
        self._store.add_entries([entry])
        with self._mutex:
            self._unstored.discard(entry.call)
            if not self._unstored:
                self._offset = 0
