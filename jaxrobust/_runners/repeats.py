"""Many runs of one compiled program: which runs this host makes, and where their results go."""

from __future__ import annotations

import functools
import operator
import queue
import threading
import time
from collections.abc import Generator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrobust._calls import frozen_simulator
from jaxrobust._programs import Plan, Programs, one_blas_thread
from jaxrobust._results import Result, attached
from jaxrobust._runners import compiled, engines
from jaxrobust._runners.plan import checked_seed, make_plan, refuse_tracers
from jaxrobust._statement import Method, Task, checks, default_device, has_float64

_GRACE = 0.5  # seconds that an interrupted study waits for its threads
_MESSAGE_BYTES = 2**26


def _ends(plan: Plan, key_data: Any, data: Any) -> Result:
    return compiled.finish(plan, compiled.begin(plan, engines.as_key(key_data), data), data)


class Study:
    """The checked settings of a study, and its results as they come in.

    Attributes:
        finished: for each run, whether its result is held.
        own: the runs that fall to this host.
    """

    def __init__(
        self,
        problem: Task,
        runs: int,
        budget: int,
        seed: int,
        method: Method | None,
        data: Any,
        mode: str | None,
        chunk: int | None,
        dtype: str,
    ) -> None:
        self.runs, self.seed = checks.count("runs", runs, 1, checks.MAX_RUNS), checked_seed(seed)
        self.chunk = None if chunk is None else checks.count("chunk", chunk, 1, checks.MAX_RUNS)
        self.dtype = dtype
        refuse_tracers("rb.study", problem, method)
        if dtype == "float64" and not has_float64(default_device()):
            raise ValueError(f'{default_device().device_kind} has no float64; pass dtype="float32", or use rb.minimize')
        self.mode = ("threads" if jax.default_backend() == "cpu" else "vmap") if mode is None else mode
        checks.choice("mode", self.mode, ("threads", "vmap"))
        self.plan, self.data = make_plan(problem, method, budget, data)
        with self.precision():
            key = jax.eval_shape(engines.as_key, np.zeros(2, np.uint32))
            self.programs = Programs(self.plan, frozen_simulator(self.plan.problem, key))
        self._refuse_if_large()
        self.finished = np.zeros(self.runs, bool)
        self.own = np.arange(jax.process_index(), self.runs, jax.process_count())
        self._held: Result | None = None
        self._lock = threading.Lock()

    def precision(self) -> Any:
        return jax.enable_x64(self.dtype == "float64")

    @functools.cached_property
    def template(self) -> Result:
        """The shapes and types of one run's result."""
        with self.precision():
            return self.programs.trace(_ends, np.zeros(2, np.uint32), self.data).out_info

    def _refuse_if_large(self) -> None:
        """The evaluations and the trace have a known size. The rest is traced only if the limit is in sight."""
        problem, _, budget, earlier = self.plan
        numbers = (budget + earlier) * (problem.space.point_size + problem.width) + budget * (problem.space.split + 3)
        known = numbers * np.dtype(self.dtype).itemsize
        self._check_size(known)
        if 16 * known * self.runs > checks.MAX_STUDY_BYTES:
            self._check_size(sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.template)))

    def _check_size(self, each: int) -> None:
        if each * self.runs > checks.MAX_STUDY_BYTES:
            raise ValueError(
                f"the results of {self.runs} runs of {self.plan.budget} calls would take at least "
                f"{each * self.runs / 2**30:.3g} GiB; the limit is {checks.MAX_STUDY_BYTES / 2**30:.3g} GiB. "
                "Lower runs or budget, or make several studies with different seeds"
            )

    def _allocate(self, run: Result) -> Result:
        self._check_size(sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run)))
        return jax.tree.map(lambda leaf: np.zeros((self.runs, *leaf.shape), leaf.dtype), run)

    @property
    def results(self) -> Result:
        """Every run, with zeros in the place of those that are not finished."""
        if self._held is None:
            self._held = self._allocate(self.template)
        return attached(self._held, self.plan.problem)

    def store(self, indices: np.ndarray, leaves: list[np.ndarray]) -> None:
        """Hold the results of some runs, given as the leaves of a `Result`."""
        for whole, part in zip(jax.tree.leaves(self.results), leaves, strict=True):
            whole[indices] = part
        self.finished[indices] = True

    def hold(self, indices: np.ndarray, part: Result) -> None:
        with self._lock:
            if self._held is None:
                self._held = self._allocate(jax.tree.map(lambda leaf: leaf[0], part))
        self.store(indices, jax.tree.leaves(part))

    def agree(self, digest: bytes) -> None:
        """Refuse to start unless every host was given the same study, which `digest` stands for."""
        mine = np.frombuffer(digest + self.runs.to_bytes(4), np.uint8)
        differing = np.flatnonzero((_from_every_host(mine) != mine).any(1))
        if len(differing):
            raise ValueError(f"every host must call rb.study with the same study, but process {differing[0]} differs")

    def exchange(self) -> None:
        """Give every host the runs of the others, as rows of bytes in messages of bounded size."""
        hosts = jax.process_count()
        tables = [leaf.reshape(self.runs, -1).view(np.uint8) for leaf in jax.tree.leaves(self.results) if leaf.size]
        ends = np.cumsum([table.shape[1] for table in tables])
        each = int(np.clip(_MESSAGE_BYTES // (hosts * ends[-1]), 1, -(-self.runs // hosts)))
        for first in range(0, self.runs, each * hosts):
            indices = first + np.arange(each * hosts).reshape(each, hosts).T
            mine = np.minimum(indices[jax.process_index()], self.runs - 1)
            rows = _from_every_host(np.concatenate([table[mine] for table in tables], 1))[indices < self.runs]
            for table, columns in zip(tables, np.split(rows, ends[:-1], 1), strict=True):
                table[indices[indices < self.runs]] = columns


def proceed(studies: Sequence[Study]) -> Generator[np.ndarray, None, None]:
    """Make this host's unfinished runs, and yield their indices as they are stored; none while there is no news.

    The studies differ in their problems and methods alone. Those of one shape share a program, and its batches.
    """
    shapes: dict[Any, list[tuple[Study, int]]] = {}
    for study in studies:
        for run in study.own[~study.finished[study.own]]:
            sizes = tuple(np.shape(number) for number in study.programs.numbers)
            shapes.setdefault((study.programs.skeleton, sizes), []).append((study, run))
    for todo in shapes.values():
        yield from _carried_out(todo)


def _carried_out(todo: list[tuple[Study, int]]) -> Generator[np.ndarray, None, None]:
    """All compiling and running is in other threads, so the caller's is free to take an interrupt."""
    first, stop, device = todo[0][0], threading.Event(), jax.config.values["jax_default_device"]
    with first.precision():
        if first.mode == "threads":
            engine = engines.threaded(first.plan, first.data, stop)
        else:
            engine = engines.vectorized(first.programs, first.data, len(todo), first.chunk, first is not todo[-1][0])
    jobs = [todo[start : start + engine.width] for start in range(0, len(todo), engine.width)]
    remaining, news = iter(jobs), queue.SimpleQueue[Any]()

    def work() -> None:
        try:
            with first.precision(), jax.default_device(device):
                for job in remaining:
                    runs, owners = np.array([run for _, run in job]), [study for study, _ in job]
                    keys = np.stack([runs, np.full(len(runs), first.seed)], 1).astype(np.uint32)
                    if stop.is_set() or (part := engine.execute(keys, [study.programs for study in owners])) is None:
                        return
                    for study in set(owners):
                        rows = np.array([owner is study for owner in owners])
                        study.hold(runs[rows], jax.tree.map(operator.itemgetter(rows), part))
                    news.put(runs)
        except BaseException as error:
            news.put(error)

    threads = [threading.Thread(target=work, daemon=True) for _ in range(min(engine.threads, len(jobs)))]
    with one_blas_thread():
        try:
            for thread in threads:
                thread.start()
            yield from _received(news, len(todo))
        finally:
            stop.set()
            deadline = time.monotonic() + _GRACE
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join(max(deadline - time.monotonic(), 0))


def _received(news: queue.SimpleQueue[Any], runs: int) -> Generator[np.ndarray, None, None]:
    while runs:
        try:
            item = news.get(timeout=0.2)
        except queue.Empty:
            item = np.zeros(0, int)
        if isinstance(item, BaseException):
            raise item
        runs -= len(item)
        yield item


def _from_every_host(message: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(message))
