"""Compiling, while calls run, the programs that later steps will need.

It changes no result. The programs are those that a step would compile for itself, and a step that needs one first
simply waits for it.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import NamedTuple

import jax

from jaxrobust._programs import Program, interrupt, thread_for, unwatched
from jaxrobust._runners.pace import Pace

POLL_SECONDS = 0.05
LONG_RUN_SECONDS = 20.0  # With less than this to go, a program that may never be needed is not worth starting.


class Job(NamedTuple):
    """The programs for one shape of state.

    Attributes:
        name: what tells it from other jobs.
        programs: traces them one by one, and leaves each with the compiler.
        is_next: whether the very next steps need them, as against later steps or those after a failure.
    """

    name: Hashable
    programs: Callable[[], Generator[Program, None, None]]
    is_next: bool


class Background:
    """A thread that works through the jobs of one run, once its calls are seen to take real time."""

    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self._jobs: Sequence[Job] = ()
        self._rounds_left = 0.0
        self._done: set[Hashable] = set()
        self._is_tracing = False
        self._is_closed = threading.Event()
        self._thread = thread_for(self._work, "jaxrobust-background")
        if not jax.config.values["jax_disable_jit"]:
            self._thread.start()

    def expect(self, jobs: Sequence[Job], rounds_left: float) -> None:
        """Take the jobs as they stand now, the most urgent first, and how many calls each worker has yet to make."""
        self._jobs = jobs
        self._rounds_left = rounds_left

    def close(self) -> None:
        """Give up any trace. A program that is with the compiler is still finished and kept, if the process lasts."""
        self._is_closed.set()
        if self._is_tracing:
            interrupt(self._thread)

    def _work(self) -> None:
        compiling: list[Program] = []
        while not self._is_closed.wait(POLL_SECONDS):
            compiling = [program for program in compiling if not program.executable.is_settled]
            job = self._due_job(is_compiler_free=not compiling)
            if job is not None:
                compiling += self._traced(job)

    def _due_job(self, is_compiler_free: bool) -> Job | None:
        if not self._pace.calls_are_slow:
            return None
        can_speculate = is_compiler_free and self._rounds_left * self._pace.call_seconds >= LONG_RUN_SECONDS
        return next((job for job in self._jobs if job.name not in self._done and (job.is_next or can_speculate)), None)

    def _traced(self, job: Job) -> list[Program]:
        """The job's programs, for as long as it is wanted. Any error is left for the step that needs them to raise."""
        programs = []
        self._is_tracing = True
        with unwatched(), contextlib.suppress(Exception), contextlib.closing(job.programs()) as remaining:
            while not self._is_closed.is_set() and self._is_wanted(job):
                programs.append(next(remaining))
        self._is_tracing = False
        if self._is_wanted(job):
            self._done.add(job.name)
        return programs

    def _is_wanted(self, job: Job) -> bool:
        return any(other.name == job.name for other in self._jobs)
