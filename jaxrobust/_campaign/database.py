"""The SQLite file of a campaign: its connection, its transactions, and what its errors mean to a user."""

from __future__ import annotations

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

APPLICATION_ID = 0x4A585242  # This spells "JXRB".
FORMAT = 3

_SECONDS_TO_WAIT = 60  # This is how long another process may hold the file before we give up.
_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT)  # A missing table or column is a plain SQLITE_ERROR.


class Database:
    """A connection that any thread may use, while other processes read and write the same file.

    Args:
        path: the file, which is created if it is missing. None makes a database in memory.
        copy: work on a copy in memory, so that nothing that is written reaches the file.
    """

    def __init__(self, path: Path | None, copy: bool = False) -> None:
        self.name = "the campaign" if path is None else str(path)
        self._mutex = threading.RLock()
        with self._explaining_errors():
            self._connection = _connect(":memory:" if path is None or copy else path)
        try:
            if path is not None and copy:
                self._copy_from(path)
            self.execute("PRAGMA synchronous = FULL")
            self._check_file()
            if path is not None:
                self._check_length(path)
        except BaseException:
            self._connection.close()
            raise

    def _copy_from(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(f"there is no campaign {path}")
        with self._explaining_errors(), contextlib.closing(_connect(path)) as source:
            # A backup would wait for a writer without end, whereas a query gives up in time.
            source.execute("BEGIN")
            source.execute("SELECT count() FROM sqlite_master").fetchall()
            source.backup(self._connection)

    def _check_file(self) -> None:
        if self.is_blank():
            return
        if self.value("PRAGMA application_id") != APPLICATION_ID:
            raise ValueError(f"{self.name} is not a jaxrobust campaign")
        if self.format() > FORMAT:
            raise ValueError(
                f"{self.name} has campaign format {self.format()}, and this jaxrobust reads up to {FORMAT}; "
                "upgrade jaxrobust"
            )
        finding = self.value("PRAGMA quick_check(1)")
        if finding != "ok":
            raise self.damaged(" ".join(finding.split()))

    def _check_length(self, path: Path) -> None:
        """Refuse a file that ends within its last page. SQLite would read zeros in place of the missing bytes."""
        if self.is_blank():
            return
        length = self.value("PRAGMA page_count") * self.value("PRAGMA page_size")
        if path.stat().st_size < length:
            raise self.damaged("its end is missing")

    def is_blank(self) -> bool:
        """Return whether the database has no tables yet."""
        return not self.execute("SELECT 1 FROM sqlite_master")

    def format(self) -> int:
        """Return the version of the campaign format in which the file is written."""
        return self.value("PRAGMA user_version")

    def rows_written(self) -> int:
        """Return how many rows this connection has inserted, changed or deleted."""
        return self._connection.total_changes

    def damaged(self, finding: str) -> ValueError:
        """Return the error for a file that was a campaign and can no longer be read whole."""
        return ValueError(
            f"{self.name} is damaged ({finding}); restore it from a backup, or start a new campaign at another path"
        )

    @contextlib.contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Report a cell that cannot be parsed as damage to the file."""
        try:
            yield
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            raise self.damaged(f"{what} cannot be read") from error

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.ProgrammingError as error:
            raise ValueError(f"{self.name} is closed") from error
        except sqlite3.DatabaseError as error:
            # Python gives no code to an error of its own, such as text that cannot be decoded.
            code = vars(error).get("sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code == sqlite3.SQLITE_NOTADB:
                raise ValueError(f"{self.name} is not a jaxrobust campaign, or it is damaged: {error}") from error
            if code in _DAMAGE or not isinstance(error, sqlite3.OperationalError):
                raise self.damaged(str(error)[:200]) from error
            raise OSError(
                f"cannot use {self.name}: {error}; what it held is safe, and it resumes once it can be written"
            ) from error

    def execute(self, statement: str, *parameters: object) -> list[sqlite3.Row]:
        """Run one SQL statement, and return its rows."""
        with self._mutex, self._explaining_errors():
            return self._connection.execute(statement, parameters).fetchall()

    def value(self, query: str, *parameters: object) -> Any:
        """Return the first cell of a query's first row."""
        return self.execute(query, *parameters)[0][0]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make all of the enclosed writes or none, with no other writer in between. Transactions may be nested."""
        with self._mutex, self._explaining_errors():
            if self._connection.in_transaction:
                yield
                return
            try:
                self._connection.execute("BEGIN IMMEDIATE")
                yield
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    def close(self) -> None:
        """Close the connection."""
        with self._mutex:
            self._connection.close()


def _connect(target: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(target, timeout=_SECONDS_TO_WAIT, isolation_level=None, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    return connection
