"""The threads that make a study's runs. They do all the compiling too, so the caller's is free to take an interrupt."""

from __future__ import annotations

import operator
import queue
import threading
import time
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrobust._programs import one_blas_thread
from jaxrobust._runners import engines
from jaxrobust._runners.repeats import Study

_GRACE_SECONDS = 0.5  # An interrupted study waits this long for its threads.
_POLL_SECONDS = 0.2


class _Run(NamedTuple):
    """One run of one study."""

    study: Study
    number: int


def proceed(studies: Sequence[Study]) -> Generator[np.ndarray, None, None]:
    """Make this host's unfinished runs.

    Args:
        studies: they differ in their problems and methods alone. Those of one shape share a program, and its batches.

    Yields:
        The numbers of runs as they are stored, or an empty array while there is no news.
    """
    runs_by_shape: dict[Hashable, list[_Run]] = {}
    for study in studies:
        sizes = tuple(np.shape(number) for number in study.programs.numbers)
        for number in study.own[~study.finished[study.own]]:
            runs_by_shape.setdefault((study.programs.shape, sizes), []).append(_Run(study, number))
    for runs in runs_by_shape.values():
        yield from _Threads(runs).carry_out()


class _Threads:
    """The threads for runs of one shape."""

    def __init__(self, runs: list[_Run]) -> None:
        self._runs = runs
        self._first = runs[0].study
        self._device = jax.config.values["jax_default_device"]
        self._stop = threading.Event()
        self._news = queue.SimpleQueue[np.ndarray | BaseException]()
        self._threads: list[threading.Thread] = []

    def carry_out(self) -> Generator[np.ndarray, None, None]:
        with one_blas_thread():
            try:
                self._start(self._lead)
                yield from self._received()
            finally:
                self._stop.set()
                deadline = time.monotonic() + _GRACE_SECONDS
                for thread in self._threads:
                    thread.join(max(deadline - time.monotonic(), 0))

    def _start(self, work: Callable[[], None]) -> None:
        def reporting_errors() -> None:
            try:
                with self._first.precision(), jax.default_device(self._device):
                    work()
            except BaseException as error:
                self._news.put(error)

        thread = threading.Thread(target=reporting_errors, daemon=True)
        thread.start()
        self._threads.append(thread)

    def _lead(self) -> None:
        """Choose the engine, start the other threads, and work beside them."""
        first = self._first
        if first.mode == "threads":
            engine = engines.threaded(first.plan, first.data, self._stop)
        else:
            is_sweep = first is not self._runs[-1].study
            engine = engines.vectorized(first.programs, first.data, len(self._runs), first.chunk, is_sweep)

        chunks = [self._runs[start : start + engine.width] for start in range(0, len(self._runs), engine.width)]
        remaining = iter(chunks)
        for _ in range(min(engine.threads, len(chunks)) - 1):
            self._start(lambda: self._work(engine, remaining))
        self._work(engine, remaining)

    def _work(self, engine: engines.Engine, chunks: Iterator[list[_Run]]) -> None:
        for chunk in chunks:
            if self._stop.is_set():
                return
            numbers = np.array([run.number for run in chunk])
            keys = np.array([[run.number, run.study.seed] for run in chunk], np.uint32)
            results = engine.execute(keys, [run.study.programs for run in chunk])
            if results is None:
                return
            for study in {run.study for run in chunk}:
                rows = np.array([run.study is study for run in chunk])
                study.hold(numbers[rows], jax.tree.map(operator.itemgetter(rows), results))
            self._news.put(numbers)

    def _received(self) -> Generator[np.ndarray, None, None]:
        awaited = len(self._runs)
        while awaited:
            try:
                news = self._news.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                news = np.zeros(0, int)
            if isinstance(news, BaseException):
                raise news
            awaited -= len(news)
            yield news
