"""A lowered program on its way through the compiler, which works in a thread of its own.

Tracing needs Python's lock and compiling does not. So one thread can trace several programs in turn while they are
compiled side by side, and a thread that waits for one can be interrupted.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

from jax.stages import Compiled

from jaxrobust._programs.threads import COMPILER, thread_for
from jaxrobust._programs.waits import COMPILING, waiting_for

_POLL_SECONDS = 0.2  # On Windows, Ctrl-C cannot interrupt a wait for a lock.


class Executable:
    """A program that is compiled, or that is being compiled."""

    def __init__(self, outcome: Compiled | None = None) -> None:
        self._outcome: Compiled | Exception | None = outcome
        self._at_work = threading.Lock()

    @classmethod
    def from_compiler(cls, compile_program: Callable[[], Compiled]) -> Executable:
        """Start to compile, and return at once."""
        executable = cls()

        def work() -> None:
            try:
                executable._outcome = compile_program()
            except Exception as error:
                executable._outcome = error
            finally:
                executable._at_work.release()

        executable._at_work.acquire()
        thread_for(work, COMPILER).start()
        return executable

    @property
    def is_settled(self) -> bool:
        """Whether the compiler has finished, with a program or with an error."""
        return self._outcome is not None

    @property
    def has_failed(self) -> bool:
        """Whether the compiler has raised an error. It may have lacked memory, so a later run tries again."""
        return isinstance(self._outcome, Exception)

    def get(self) -> Compiled:
        """The program, once it is compiled."""
        while self._outcome is None:
            with waiting_for(COMPILING):
                self._wait()
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def _wait(self) -> None:
        while not self.is_settled:
            if self._at_work.acquire(timeout=_POLL_SECONDS):
                self._at_work.release()
