"""The settings and the results of one study: which runs this host makes, and where their results go."""

from __future__ import annotations

import contextlib
import functools
import threading

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrobust._calls import frozen_simulator, with_traced_shapes
from jaxrobust._programs import LoweredPlan, Programs
from jaxrobust._results import Result, attached
from jaxrobust._runners import compiled, engines
from jaxrobust._runners.plan import checked_seed, make_plan, refuse_tracers, with_batch
from jaxrobust._statement import Evaluations, Method, Statement, checks, default_device, has_float64

_MESSAGE_BYTES = 2**26  # This is the most that the hosts exchange at once.
_FULL_SIZE_FACTOR = 16  # A run's whole result is taken to be at most this many times its evaluations and trace.


def _without_steps(plan: LoweredPlan, key_data: ArrayLike, data: Evaluations | None) -> Result:
    """A result with the shapes of a real one, which is quick to trace."""
    return compiled.finish(plan, compiled.begin(plan, engines.as_key(key_data), data), data)


def size_in_bytes(tree: object) -> int:
    """The size of all the arrays in a pytree, which may be abstract."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Study:
    """The checked settings of a study, and its results as they come in. `rb.study` describes the arguments.

    Attributes:
        finished: for each run, whether its result is held.
        own: the runs that fall to this host.
    """

    def __init__(
        self,
        problem: Statement,
        runs: int,
        budget: int,
        seed: int,
        method: Method | None,
        data: object,
        mode: str | None,
        chunk: int | None,
        dtype: str,
        batch: int = 1,
    ) -> None:
        self.runs = checks.count("runs", runs, 1, checks.MAX_RUNS)
        self.seed = checked_seed(seed)
        self.chunk = None if chunk is None else checks.count("chunk", chunk, 1, checks.MAX_RUNS)
        self.dtype = dtype
        refuse_tracers("rb.study", problem, method)
        if dtype == "float64" and not has_float64(default_device()):
            raise ValueError(f'{default_device().device_kind} has no float64; pass dtype="float32", or use rb.minimize')
        if mode is None:
            mode = "threads" if jax.default_backend() == "cpu" else "vmap"
        checks.choice("mode", mode, ("threads", "vmap"))
        self.mode = mode

        with self.precision():
            problem = with_traced_shapes(problem)
        plan, self.data = make_plan(problem, method, budget, data)
        self.plan = with_batch(plan, batch)
        with self.precision():
            key = jax.eval_shape(engines.as_key, np.zeros(2, np.uint32))
            self.programs = Programs(self.plan, frozen_simulator(self.plan.problem, key))
        self._refuse_if_large()

        self.finished = np.zeros(self.runs, bool)
        self.own = np.arange(jax.process_index(), self.runs, jax.process_count())
        self._held: Result | None = None
        self._lock = threading.Lock()

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """A context in which JAX computes in the study's type."""
        return jax.enable_x64(self.dtype == "float64")

    @functools.cached_property
    def template(self) -> Result:
        """The shapes and types of one run's result."""
        with self.precision():
            return self.programs.trace(_without_steps, np.zeros(2, np.uint32), self.data).out_info

    def _refuse_if_large(self) -> None:
        """The evaluations and the trace have a known size. The rest is traced only if the limit is in sight."""
        plan = self.plan
        space = plan.problem.space
        evaluations = (plan.budget + plan.earlier) * (space.point_size + plan.problem.width)
        trace = plan.budget * (space.split + 3)
        known_bytes = (evaluations + trace) * np.dtype(self.dtype).itemsize
        self._check_size(known_bytes)
        if _FULL_SIZE_FACTOR * known_bytes * self.runs > checks.MAX_STUDY_BYTES:
            self._check_size(size_in_bytes(self.template))

    def _check_size(self, bytes_per_run: int) -> None:
        total = bytes_per_run * self.runs
        if total > checks.MAX_STUDY_BYTES:
            raise ValueError(
                f"the results of {self.runs} runs of {self.plan.budget} calls would take at least "
                f"{total / 2**30:.3g} GiB; the limit is {checks.MAX_STUDY_BYTES / 2**30:.3g} GiB. "
                "Lower runs or budget, or make several studies with different seeds"
            )

    def _allocate(self, one_run: Result) -> Result:
        self._check_size(size_in_bytes(one_run))
        return jax.tree.map(lambda leaf: np.zeros((self.runs, *leaf.shape), leaf.dtype), one_run)

    @property
    def results(self) -> Result:
        """Every run, with zeros in the place of those that are not finished."""
        if self._held is None:
            self._held = self._allocate(self.template)
        return attached(self._held, self.plan.problem)

    def store(self, runs: np.ndarray, leaves: list[np.ndarray]) -> None:
        """Hold the results of some runs, given as the leaves of a `Result`."""
        for whole, part in zip(jax.tree.leaves(self.results), leaves, strict=True):
            whole[runs] = part
        self.finished[runs] = True

    def hold(self, runs: np.ndarray, results: Result) -> None:
        """Hold the results of some runs. The first to arrive give the shapes, which spares tracing the template."""
        with self._lock:
            if self._held is None:
                self._held = self._allocate(jax.tree.map(lambda leaf: leaf[0], results))
        self.store(runs, jax.tree.leaves(results))

    def agree(self, digest: bytes) -> None:
        """Refuse to start unless every host was given the same study, which `digest` stands for."""
        mine = np.frombuffer(digest + self.runs.to_bytes(4), np.uint8)
        differing = np.flatnonzero((_from_every_host(mine) != mine).any(1))
        if len(differing):
            raise ValueError(f"every host must call rb.study with the same study, but process {differing[0]} differs")

    def exchange(self) -> None:
        """Give every host the runs of the others, as rows of bytes in messages of bounded size."""
        hosts = jax.process_count()
        leaves = [leaf for leaf in jax.tree.leaves(self.results) if leaf.size]
        tables = [leaf.reshape(self.runs, -1).view(np.uint8) for leaf in leaves]
        column_ends = np.cumsum([table.shape[1] for table in tables])
        runs_per_host = -(-self.runs // hosts)
        runs_per_message = int(np.clip(_MESSAGE_BYTES // (hosts * column_ends[-1]), 1, runs_per_host))

        for first in range(0, self.runs, runs_per_message * hosts):
            runs_by_host = first + np.arange(runs_per_message * hosts).reshape(runs_per_message, hosts).T
            exists = runs_by_host < self.runs
            mine = np.minimum(runs_by_host[jax.process_index()], self.runs - 1)
            message = np.concatenate([table[mine] for table in tables], axis=1)
            rows = _from_every_host(message)[exists]
            for table, columns in zip(tables, np.split(rows, column_ends[:-1], axis=1), strict=True):
                table[runs_by_host[exists]] = columns


def _from_every_host(message: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(message))
