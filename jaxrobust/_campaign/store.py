"""The tables of a campaign, in format 3: every question to the method and every evaluation, in order.

The store knows nothing of the problem. `record.Record` reads it in the terms of one.

An edit of the problem, or an outcome that is withdrawn, begins an *epoch*, in which the method starts afresh from the
calls so far. Nothing is forgotten: the history keeps each former statement and each withdrawn outcome.
"""

from __future__ import annotations

import json
import sqlite3
import time
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._campaign.database import APPLICATION_ID, FORMAT, Database
from jaxrobust._campaign.entries import Entry, Origin, Readout
from jaxrobust._campaign.values import text_values, text_vector, values_text, vector_text

_TABLES = {
    "settings": "name TEXT PRIMARY KEY, value TEXT NOT NULL",
    "asks": """step INTEGER PRIMARY KEY, told INTEGER NOT NULL, budget INTEGER NOT NULL, slots INTEGER NOT NULL,
        call INTEGER UNIQUE, point TEXT, status TEXT NOT NULL, estimate TEXT, time REAL NOT NULL""",
    "recipes": "number INTEGER PRIMARY KEY, recipe TEXT NOT NULL",
    "evaluations": """position INTEGER PRIMARY KEY AUTOINCREMENT, call INTEGER UNIQUE, point TEXT NOT NULL,
        recipe INTEGER NOT NULL, outputs TEXT, readings TEXT, error TEXT, origin TEXT NOT NULL,
        raised INTEGER NOT NULL, time REAL NOT NULL""",
    "restatements": """position INTEGER NOT NULL, recipe INTEGER NOT NULL, outputs TEXT, readings TEXT, error TEXT,
        UNIQUE (position, recipe)""",
    "history": "entry INTEGER PRIMARY KEY, what TEXT NOT NULL, details TEXT NOT NULL, time REAL NOT NULL",
    "checks": """simulator INTEGER, point TEXT NOT NULL, recipe INTEGER, outputs TEXT, readings TEXT, error TEXT,
        time REAL NOT NULL""",
    "cache": "stamp TEXT NOT NULL, step INTEGER NOT NULL, state BLOB NOT NULL",
}

Settings = dict[str, Any]  # Each value is JSON data.


class Ask(NamedTuple):
    """One question to the method.

    Attributes:
        told: how many evaluations the method had been told.
        budget, slots: the method's budget, and its room for pending points.
        call, point: the call that it issued, or None for both if it had no point to give.
        status: the name of its status.
        estimate: its value, the two ends of the interval, and then its design.
    """

    told: int
    budget: int
    slots: int
    call: int | None
    point: np.ndarray | None
    status: str
    estimate: np.ndarray | None


class Epoch(NamedTuple):
    """The number of an epoch, and how many asks came before it."""

    number: int
    steps: int


class CachedState(NamedTuple):
    """The method's state after so many asks, as a NumPy archive."""

    steps: int
    archive: bytes


class Timing(NamedTuple):
    """When the last evaluation arrived, and the mean time from a call's issue to its outcome, in seconds."""

    last_arrival: float | None
    seconds_per_call: float | None


class Store(Database):
    """The tables of one campaign."""

    def create_tables(self) -> None:
        """Make whichever tables are missing, and mark the file as a campaign of the present format."""
        for name, columns in _TABLES.items():
            self.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
        self.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        self.execute(f"PRAGMA user_version = {FORMAT}")

    # The settings and the history.

    def settings(self) -> Settings:
        """Return every setting by name. A blank file has none."""
        if self.is_blank():
            return {}
        rows = self.execute("SELECT name, value FROM settings")
        with self.parsing("a setting"):
            return {row["name"]: json.loads(row["value"]) for row in rows}

    def setting(self, name: str, default: object = None) -> Any:
        """Return one setting."""
        rows = self.execute("SELECT value FROM settings WHERE name = ?", name)
        with self.parsing(f"the setting {name!r}"):
            return json.loads(rows[0]["value"]) if rows else default

    def update(self, **settings: object) -> None:
        """Write those of the settings that differ from the stored ones."""
        texts = {name: json.dumps(value) for name, value in settings.items()}
        changed = [name for name, text in texts.items() if json.loads(text) != self.setting(name)]
        if not changed:
            return
        with self.transaction():
            for name in changed:
                self.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", name, texts[name])

    def epoch(self) -> Epoch:
        """Return the present epoch."""
        stored = self.setting("epoch", {"number": 0, "steps": 0})
        with self.parsing("the epoch"):
            return Epoch(**stored)

    def begin_epoch(self, what: str, details: object) -> None:
        """Have the method start afresh from the calls so far, and say why in the history."""
        with self.transaction():
            self.add_history(what, details)
            self.update(epoch=Epoch(self.epoch().number + 1, self.steps())._asdict())
            self.execute("DELETE FROM cache")

    def add_history(self, what: str, details: object) -> None:
        """Add a sentence to the history, with the JSON data that it is about."""
        self.execute("INSERT INTO history VALUES (NULL, ?, ?, ?)", what, json.dumps(details), time.time())

    def history(self) -> list[tuple[float, str]]:
        """Return the time and the sentence of each event, the oldest first."""
        return [(row["time"], row["what"]) for row in self.execute("SELECT time, what FROM history ORDER BY entry")]

    # The questions to the method.

    def add_ask(self, ask: Ask) -> None:
        """Append a question to the method."""
        cells = ask.told, ask.budget, ask.slots, ask.call, vector_text(ask.point), ask.status, vector_text(ask.estimate)
        self.execute("INSERT INTO asks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", *cells, time.time())

    def asks(self, after: int = 0) -> list[Ask]:
        """Return the asks that follow the first so many."""
        rows = self.execute("SELECT * FROM asks WHERE step > ? ORDER BY step", after)
        with self.parsing("a question to the method"):
            return [_ask(row) for row in rows]

    def last_ask(self) -> Ask | None:
        """Return the last ask of the present epoch, if it has one."""
        asks = self.asks(after=max(self.steps() - 1, self.epoch().steps))
        return asks[-1] if asks else None

    def steps(self) -> int:
        """Return how many asks there have been."""
        return self.value("SELECT coalesce(max(step), 0) FROM asks")

    def issued(self) -> int:
        """Return how many calls have been issued, whether or not they have finished."""
        return self.value("SELECT coalesce(max(call), 0) FROM asks")

    def unanswered(self) -> dict[int, np.ndarray]:
        """Return the point of each call that was issued and has no outcome."""
        rows = self.execute(
            "SELECT call, point FROM asks WHERE call NOT NULL "
            "AND NOT EXISTS (SELECT 1 FROM evaluations WHERE call = asks.call) ORDER BY call"
        )
        with self.parsing("a pending call"):
            return {row["call"]: text_vector(row["point"]) for row in rows}

    # The evaluations.

    def is_unused(self) -> bool:
        """Return whether nothing has been asked and nothing told."""
        return self.steps() == 0 and not self.execute("SELECT 1 FROM evaluations LIMIT 1")

    def unasked(self) -> int:
        """Return how many evaluations are of points that were never asked."""
        return self.value("SELECT count() - count(call) FROM evaluations")

    def add_entries(self, entries: Iterable[Entry], arrival: float | None = None) -> None:
        """Append evaluations, which arrived now unless a time is given. A call keeps its first outcome."""
        with self.transaction():
            for entry in entries:
                self.execute(
                    "INSERT OR IGNORE INTO evaluations VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    entry.call,
                    vector_text(entry.point),
                    *_cells(entry.readout),
                    entry.origin.value,
                    entry.raised,
                    time.time() if arrival is None else arrival,
                )

    def entries(self, after: int = 0) -> dict[int, Entry]:
        """Return the evaluations beyond a position, by position. Positions rise, and none is used twice."""
        rows = self.execute("SELECT * FROM evaluations WHERE position > ? ORDER BY position", after)
        with self.parsing("an evaluation"):
            return {row["position"]: _entry(row) for row in rows}

    def add_restatement(self, position: int, readout: Readout) -> None:
        """Keep what a later recipe makes of an evaluation, so that its folder is not needed again."""
        self.execute("INSERT OR IGNORE INTO restatements VALUES (?, ?, ?, ?, ?)", position, *_cells(readout))

    def restatements(self, after: int = 0) -> dict[int, list[Readout]]:
        """Return the later readouts of the evaluations beyond a position, by position, the oldest first."""
        rows = self.execute("SELECT * FROM restatements WHERE position > ? ORDER BY position, rowid", after)
        readouts: dict[int, list[Readout]] = {}
        with self.parsing("an evaluation"):
            for row in rows:
                readouts.setdefault(row["position"], []).append(_readout(row))
        return readouts

    def has_had_success(self) -> bool:
        """Return whether any call has succeeded, under the present recipe or a former one."""
        return bool(
            self.execute(
                "SELECT 1 FROM evaluations WHERE call NOT NULL AND (error IS NULL "
                "OR position IN (SELECT position FROM restatements WHERE error IS NULL)) LIMIT 1"
            )
        )

    def blame_former_simulator(self) -> None:
        """Mark every call so far as the failure of a simulator that has since been repaired."""
        self.execute("UPDATE evaluations SET origin = ? WHERE call NOT NULL", Origin.FORMER_SIMULATOR.value)

    def withdraw(self, positions: Collection[int], why: str) -> None:
        """Move evaluations to the history. Their calls are pending again."""
        with self.transaction():
            withdrawn = [entry.as_json() for position, entry in self.entries().items() if position in positions]
            for position in positions:
                self.execute("DELETE FROM evaluations WHERE position = ?", position)
                self.execute("DELETE FROM restatements WHERE position = ?", position)
            self.begin_epoch(why, withdrawn)

    def forget_calls(self) -> None:
        """Go back to before the first ask, when no call has succeeded. Evaluations that were never asked stay."""
        with self.transaction():
            failed = {position for position, entry in self.entries().items() if entry.call is not None}
            self.execute("DELETE FROM asks")
            self.withdraw(failed, f"started afresh after all {len(failed)} calls had failed")

    def timing(self) -> Timing:
        """Return when the last evaluation arrived, and how long a call takes."""
        query = "SELECT max(e.time), avg(e.time - a.time) FROM evaluations e LEFT JOIN asks a ON a.call = e.call"
        return Timing(*self.execute(query)[0])

    # The recipes, by which readings become outputs.

    def recipes(self) -> dict[int, dict[str, Any]]:
        """Return every recipe that the campaign has had, as JSON data, by number."""
        rows = self.execute("SELECT number, recipe FROM recipes")
        with self.parsing("a recipe"):
            return {row["number"]: json.loads(row["recipe"]) for row in rows}

    def recipe_number(self, recipe: dict[str, Any]) -> int:
        """Return the number of a recipe, which is added if it is new."""
        recipes = self.recipes()
        for number, known in recipes.items():
            if known == recipe:
                return number
        number = max(recipes, default=0) + 1
        self.set_recipe(number, recipe)
        return number

    def set_recipe(self, number: int, recipe: dict[str, Any]) -> None:
        """Store a recipe under a number."""
        self.execute("INSERT OR REPLACE INTO recipes VALUES (?, ?)", number, json.dumps(recipe))

    # The calls that verify a design.

    def add_check(self, simulator: int, point: np.ndarray, readout: Readout) -> None:
        """Keep a call that verified a design, with the revision of the simulator that made it."""
        cells = simulator, vector_text(point), *_cells(readout), time.time()
        self.execute("INSERT INTO checks VALUES (?, ?, ?, ?, ?, ?, ?)", *cells)

    def checks(self, simulator: int, recipe: int) -> dict[bytes, Readout]:
        """Return the successful verifying calls of one simulator and recipe, by the bytes of their points."""
        rows = self.execute(
            "SELECT * FROM checks WHERE simulator = ? AND recipe = ? AND error IS NULL", simulator, recipe
        )
        with self.parsing("a verifying call"):
            return {text_vector(row["point"]).tobytes(): _readout(row) for row in rows}

    # The method's state, which only saves the time of a replay.

    def cached(self, stamp: str) -> CachedState | None:
        """Return the state that code with this stamp has cached, if any."""
        rows = self.execute("SELECT step, state FROM cache WHERE stamp = ? AND step <= ?", stamp, self.steps())
        return CachedState(*rows[0]) if rows else None

    def cache(self, stamp: str, state: CachedState) -> None:
        """Replace the cached state."""
        with self.transaction():
            self.execute("DELETE FROM cache")
            self.execute("INSERT INTO cache VALUES (?, ?, ?)", stamp, state.steps, state.archive)


def _ask(row: sqlite3.Row) -> Ask:
    point = None if row["point"] is None else text_vector(row["point"])
    estimate = None if row["estimate"] is None else text_vector(row["estimate"])
    return Ask(row["told"], row["budget"], row["slots"], row["call"], point, row["status"], estimate)


def _entry(row: sqlite3.Row) -> Entry:
    return Entry(row["call"], text_vector(row["point"]), _readout(row), Origin(row["origin"]), bool(row["raised"]))


def _readout(row: sqlite3.Row) -> Readout:
    return Readout(row["recipe"], text_values(row["outputs"]), text_values(row["readings"]), row["error"])


def _cells(readout: Readout) -> tuple[int, str | None, str | None, str | None]:
    return readout.recipe, values_text(readout.outputs), values_text(readout.readings), readout.error
