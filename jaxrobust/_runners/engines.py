"""The two ways to carry out the runs of a study: one run at a time in each thread, or a chunk at once by `vmap`."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxrobust._programs import Plan, Programs, joined, xla
from jaxrobust._results import Result
from jaxrobust._runners import compiled
from jaxrobust._statement import Evaluations

CPU_WORKING_BYTES = 2**30
MOST_RUNS_PER_DEVICE = 1024


class Engine(NamedTuple):
    """`execute` maps at most `width` runs, as rows of key data and the programs of their plans, to their results.

    It gives None once the study is stopped.
    """

    execute: Callable[[np.ndarray, Sequence[Programs]], Result | None]
    width: int
    threads: int


def as_key(key_data: Any) -> Array:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _begun(plan: Plan, key_data: Any, data: Evaluations | None) -> compiled.Progress:
    return compiled.begin(plan, as_key(key_data), data)


def _advanced(plan: Plan, progress: compiled.Progress, capacity: int, may_fail: bool, fuse: bool) -> compiled.Progress:
    loop = functools.partial(compiled.advance, plan, capacity=capacity, may_fail=may_fail)
    return xla.fused(loop, progress) if fuse else loop(progress)


def threaded(plan: Plan, data: Evaluations | None, stop: threading.Event) -> Engine:
    """`compiled.whole_run` in stages, so that larger buffers and failure handling compile only if a run needs them."""
    fuse = jax.default_backend() == "cpu"

    def advance(programs: Programs, progress: compiled.Progress, **stage: Any) -> compiled.Progress:
        nonlocal fuse
        try:
            return programs(_advanced, progress, **stage, fuse=fuse)
        except jax.errors.JaxRuntimeError:  # this XLA cannot make one kernel of it
            fuse = False
            return programs(_advanced, progress, **stage, fuse=False)

    def execute(keys: np.ndarray, members: Sequence[Programs]) -> Result | None:
        (programs,) = members
        progress, calls = programs(_begun, keys[0], data), 0
        while not stop.is_set():
            may_fail = bool(np.asarray(progress.irregular))
            progress = advance(programs, progress, capacity=plan.capacity(plan.earlier + calls + 1), may_fail=may_fail)
            if np.asarray(progress.done):
                result = programs(compiled.finish, progress, data, may_fail=may_fail)
                return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)
            calls = int(np.asarray(progress.calls))
        return None

    return Engine(execute, 1, usable_cores())


def _whole(plan: Plan, key_data: Any, data: Evaluations | None, may_fail: bool = True) -> tuple[Result, Array]:
    return compiled.whole_run(plan, as_key(key_data), data, may_fail)


def _batch(plan: Plan, keys: Array, numbers: Any, data: Any, skeleton: Any, may_fail: bool, devices: Any) -> Any:
    """Each run has a row of the `numbers` that differ within a sweep."""

    def shard(keys: Array, numbers: Any, data: Evaluations | None) -> Any:
        def run(job: Any) -> Any:
            return _whole(plan if job[1] is None else joined(skeleton, job[1]), job[0], data, may_fail)

        # Batched LAPACK calls on several CPU devices can wait for ever on the thread pool that they share.
        in_turn = devices and devices[0].platform == "cpu"
        return jax.lax.map(run, (keys, numbers)) if in_turn else jax.vmap(run)((keys, numbers))

    if devices is None:
        return shard(keys, numbers, data)
    mesh, split = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")
    sharded = jax.shard_map(
        shard, mesh=mesh, in_specs=(split, split, PartitionSpec()), out_specs=split, check_vma=False
    )
    return sharded(keys, numbers, data)


def _runs_that_fit(programs: Programs, data: Evaluations | None, device: Any) -> int:
    """A run is taken to need ten arrays of doubles as large as its largest."""
    traced = programs.trace(_whole, np.zeros(2, np.uint32), data).jaxpr
    room = (device.memory_stats() or {}).get("bytes_limit", 2 * CPU_WORKING_BYTES) // 2
    return int(np.clip(room // (80 * max(map(xla.largest_output, xla.equations(traced)))), 1, MOST_RUNS_PER_DEVICE))


def vectorized(programs: Programs, data: Evaluations | None, runs: int, chunk: int | None, sweep: bool) -> Engine:
    """Equal chunks, split over this host's devices. The last is padded, so that one program serves them all.

    Under `vmap` the code for failed calls would run at every step, so it is left out until some run needs it.
    """
    devices = tuple(jax.local_devices()[: min(runs, chunk or runs)])
    most = chunk // len(devices) if chunk else _runs_that_fit(programs, data, devices[0])
    each = math.ceil(runs / len(devices))
    width, may_fail = math.ceil(each / math.ceil(each / most)) * len(devices), False
    call = (
        functools.partial(programs.jit, devices=devices)
        if len(devices) > 1
        else functools.partial(programs, devices=None)
    )

    def execute(keys: np.ndarray, members: Sequence[Programs]) -> Result:
        nonlocal may_fail
        rows = np.minimum(np.arange(width), len(keys) - 1)
        numbers = jax.tree.map(lambda *leaves: np.stack(leaves)[rows], *(m.numbers for m in members)) if sweep else None
        while True:
            result, complete = call(_batch, keys[rows], numbers, data, skeleton=programs.skeleton, may_fail=may_fail)
            if np.asarray(complete).all():
                return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(keys)], result)
            may_fail = True

    return Engine(execute, width, 1)
