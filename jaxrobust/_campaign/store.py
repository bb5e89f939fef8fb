"""The record of a campaign in SQLite: every ask and every evaluation, in order.

An edit of the problem, or an outcome that is withdrawn, begins an *epoch*: the method starts afresh from the calls so
far. Nothing is forgotten: the `history` keeps each former statement and each withdrawn outcome.
"""

from __future__ import annotations

import contextlib
import json
import sqlite3
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._files import Evaluation

APPLICATION, VERSION = 0x4A585242, 2

_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE asks (
        step INTEGER PRIMARY KEY, told INTEGER NOT NULL, budget INTEGER NOT NULL, slots INTEGER NOT NULL,
        call INTEGER UNIQUE, point TEXT, status TEXT NOT NULL, estimate TEXT, time REAL NOT NULL)""",
    """CREATE TABLE evaluations (
        position INTEGER PRIMARY KEY, call INTEGER UNIQUE, point TEXT NOT NULL, outputs TEXT, error TEXT,
        time REAL NOT NULL)""",
    "CREATE TABLE cache (stamp TEXT NOT NULL, step INTEGER NOT NULL, state BLOB NOT NULL)",
    f"PRAGMA application_id = {APPLICATION}",
)
_FROM_FORMAT_1 = (
    "ALTER TABLE evaluations ADD COLUMN readings TEXT",
    "CREATE TABLE history (entry INTEGER PRIMARY KEY, what TEXT NOT NULL, details TEXT NOT NULL, time REAL NOT NULL)",
    "CREATE TABLE checks (simulator TEXT, point TEXT, outputs TEXT, error TEXT, time REAL NOT NULL)",
    f"PRAGMA user_version = {VERSION}",
)


class Ask(NamedTuple):
    """One question to the method, which had then been `told` that many evaluations. It may have issued no call."""

    told: int
    budget: int
    slots: int
    call: int | None
    point: np.ndarray | None
    status: str
    estimate: np.ndarray | None  # the value, its interval, then the design


class Epoch(NamedTuple):
    """Its number, and how many asks and evaluations came before it."""

    number: int
    steps: int
    told: int


def _text(vector: np.ndarray | None) -> str | None:
    return None if vector is None else json.dumps([v if np.isfinite(v) else None for v in vector.tolist()])


def _vector(text: str | None) -> Any:
    return None if text is None else np.array(json.loads(text), float)


class Store:
    """One campaign file, or a campaign in memory. Any thread may use it, and other processes may read it."""

    def __init__(self, path: Path | None) -> None:
        self.name = "the campaign" if path is None else str(path)
        self._mutex = threading.RLock()
        with self._translated():
            self._db = sqlite3.connect(path or ":memory:", timeout=60, isolation_level=None, check_same_thread=False)
        try:
            self._check_format()
        except BaseException:
            self._db.close()
            raise

    def _check_format(self) -> None:
        self._rows("PRAGMA synchronous = FULL")
        if not self._rows("SELECT 1 FROM sqlite_master"):
            with self.transaction():
                for statement in () if self._rows("SELECT 1 FROM sqlite_master") else (*_SCHEMA, *_FROM_FORMAT_1):
                    self._rows(statement)
        if self._rows("PRAGMA application_id") != [(APPLICATION,)]:
            raise ValueError(f"{self.name} is not a jaxrobust campaign")
        if self._rows("PRAGMA user_version") == [(1,)]:
            with self.transaction():
                for statement in _FROM_FORMAT_1 if self._rows("PRAGMA user_version") == [(1,)] else ():
                    self._rows(statement)
        if (version := self._rows("PRAGMA user_version")[0][0]) != VERSION:
            raise ValueError(
                f"{self.name} has campaign format {version}, and this jaxrobust reads {VERSION}; upgrade jaxrobust"
            )

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.ProgrammingError as error:
            raise ValueError(f"{self.name} is closed") from error
        except sqlite3.OperationalError as error:
            remedy = "what it held is safe, and it resumes once it can be written"
            raise OSError(f"cannot use {self.name}: {error}; {remedy}") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{self.name} is not a jaxrobust campaign, or it is damaged: {error}") from error

    def _rows(self, statement: str, *values: Any) -> list[Any]:
        with self._mutex, self._translated():
            return self._db.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the enclosed writes or none, with no other writer in between."""
        with self._mutex, self._translated():
            if self._db.in_transaction:
                yield
                return
            try:
                self._db.execute("BEGIN IMMEDIATE")
                yield
                self._db.execute("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def close(self) -> None:
        with self._mutex:
            self._db.close()

    def settings(self) -> dict[str, Any]:
        return {name: json.loads(value) for name, value in self._rows("SELECT name, value FROM settings")}

    def update(self, **settings: Any) -> None:
        held = self.settings()
        if changed := {name: value for name, value in settings.items() if name not in held or held[name] != value}:
            with self.transaction():
                for name, value in changed.items():
                    self._rows("INSERT OR REPLACE INTO settings VALUES (?, ?)", name, json.dumps(value))

    def add_ask(self, ask: Ask) -> None:
        row = ask._replace(point=_text(ask.point), estimate=_text(ask.estimate))  # type: ignore[arg-type]
        self._rows("INSERT INTO asks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", *row, time.time())

    def asks(self, after: int = 0, limit: int = -1) -> list[Ask]:
        rows = self._rows("SELECT * FROM asks WHERE step > ? ORDER BY step LIMIT ?", after, limit)
        return [Ask(r[1], r[2], r[3], r[4], _vector(r[5]), r[6], _vector(r[7])) for r in rows]

    def steps(self) -> int:
        return self._rows("SELECT coalesce(max(step), 0) FROM asks")[0][0]

    def issued(self) -> int:
        return self._rows("SELECT coalesce(max(call), 0) FROM asks")[0][0]

    def add_evaluations(self, rows: Iterable[Evaluation]) -> None:
        """A call keeps its first outcome."""
        with self.transaction():
            for call, point, outputs, error, readings in rows:
                values = call, _text(point), _text(outputs), error, time.time(), readings and json.dumps(readings)
                self._rows("INSERT OR IGNORE INTO evaluations VALUES (NULL, ?, ?, ?, ?, ?, ?)", *values)

    def evaluations(self, after: int = 0, until: int = 2**62) -> list[Evaluation]:
        rows = self._rows("SELECT * FROM evaluations WHERE position > ? AND position <= ? ORDER BY 1", after, until)
        return [
            Evaluation(row[1], _vector(row[2]), _vector(row[3]), row[4], row[6] and json.loads(row[6])) for row in rows
        ]

    def tally(self) -> tuple[int, int, int]:
        """The finished calls, those of them that succeeded, and the evaluations that were never asked."""
        return self._rows("SELECT count(call), count(call + length(outputs)), count() - count(call) FROM evaluations")[
            0
        ]

    def pending(self, step: int = 2**62, told: int = 2**62) -> dict[int, np.ndarray]:
        """The calls issued up to `step` that are not among the first `told` evaluations."""
        rows = self._rows(
            "SELECT call, point FROM asks WHERE step <= ? AND call NOT NULL AND NOT EXISTS "
            "(SELECT 1 FROM evaluations WHERE call = asks.call AND position <= ?) ORDER BY call",
            step,
            told,
        )
        return {call: _vector(point) for call, point in rows}

    def timing(self) -> tuple[float | None, float | None]:
        """When the last evaluation arrived, and the mean seconds from a call's issue to its outcome."""
        query = "SELECT max(e.time), avg(e.time - a.time) FROM evaluations e LEFT JOIN asks a ON a.call = e.call"
        return self._rows(query)[0]

    def epoch(self) -> Epoch:
        return Epoch(*self.settings().get("epoch", (0, 0, 0)))

    def begin_epoch(self, what: str, details: Any) -> None:
        with self.transaction():
            self._rows("INSERT INTO history VALUES (NULL, ?, ?, ?)", what, json.dumps(details), time.time())
            told = self._rows("SELECT count() FROM evaluations")[0][0]
            self.update(epoch=[self.epoch().number + 1, self.steps(), told])
            self._rows("DELETE FROM cache")

    def history(self) -> list[tuple[float, str]]:
        return self._rows("SELECT time, what FROM history ORDER BY entry")

    def rewrite(self, rows: Sequence[Evaluation]) -> None:
        """Give each evaluation the outputs that its readings now make."""
        for position, (_, _, outputs, error, readings) in enumerate(rows, 1):
            values = _text(outputs), error, readings and json.dumps(readings), position
            self._rows("UPDATE evaluations SET outputs = ?, error = ?, readings = ? WHERE position = ?", *values)

    def withdraw(self, positions: Collection[int], why: str) -> None:
        """Move evaluations to the history. Their calls are pending again."""
        with self.transaction():
            rows = self._rows("SELECT * FROM evaluations ORDER BY position")
            self._rows("DELETE FROM evaluations")
            for row in (row for row in rows if row[0] not in positions):
                self._rows("INSERT INTO evaluations VALUES (NULL, ?, ?, ?, ?, ?, ?)", *row[1:])
            self.begin_epoch(why, [row for row in rows if row[0] in positions])

    def forget_calls(self) -> None:
        """Go back to before the first ask, when no call has succeeded. Evaluations that were never asked stay."""
        with self.transaction():
            failed = {position for position, row in enumerate(self.evaluations(), 1) if row.call is not None}
            self._rows("DELETE FROM asks")
            self.withdraw(failed, f"started afresh after all {len(failed)} calls had failed")

    def checks(self, simulator: str) -> dict[bytes, np.ndarray | None]:
        """The outputs of the verification's successful calls of that simulator, by their points."""
        rows = self._rows("SELECT point, outputs FROM checks WHERE simulator = ? AND error IS NULL", simulator)
        return {_vector(point).tobytes(): _vector(outputs) for point, outputs in rows}

    def add_check(self, simulator: str, row: Evaluation) -> None:
        values = simulator, _text(row.point), _text(row.outputs), row.error, time.time()
        self._rows("INSERT INTO checks VALUES (?, ?, ?, ?, ?)", *values)

    def cached(self, stamp: str) -> tuple[int, bytes] | None:
        rows = self._rows("SELECT step, state FROM cache WHERE stamp = ? AND step <= ?", stamp, self.steps())
        return rows[0] if rows else None

    def cache(self, stamp: str, step: int, state: bytes) -> None:
        with self.transaction():
            self._rows("DELETE FROM cache")
            self._rows("INSERT INTO cache VALUES (?, ?, ?)", stamp, step, state)
