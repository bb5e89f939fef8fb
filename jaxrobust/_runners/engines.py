"""The two ways to carry out the runs of a study: one run at a time in each thread, or a chunk at once by `vmap`."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxrobust._runners import compiled, fusion
from jaxrobust._runners.plan import Plan
from jaxrobust._runners.programs import program
from jaxrobust._runners.result import Result
from jaxrobust.methods._protocol import Evaluations

CPU_WORKING_BYTES = 2**30
MOST_RUNS_PER_DEVICE = 1024


class Engine(NamedTuple):
    """`execute` maps at most `width` rows of key data to their results, or to None once the study is stopped."""

    execute: Callable[[np.ndarray], Result | None]
    width: int
    threads: int


def as_key(key_data: Any) -> Array:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _begun(plan: Plan, key_data: Any, data: Evaluations | None) -> compiled.Progress:
    return compiled.begin(plan, as_key(key_data), data)


def _advanced(plan: Plan, progress: compiled.Progress, capacity: int, may_fail: bool, fuse: bool) -> compiled.Progress:
    loop = jax.jit(lambda progress: compiled.advance(plan, progress, capacity, may_fail))
    ended = loop(progress)
    if fuse and fusion.fusible(jax.make_jaxpr(loop)(progress)):
        return ended._replace(calls=fusion.fuse_producer(ended.calls))
    return ended


_begin = program(_begun, (0,))
_advance = program(_advanced, (0, 2, 3, 4))
_finish = program(compiled.finish, (0, 3))


class _Gates:
    """JAX lets every thread that misses its cache compile for itself. Here the first does, and the others wait."""

    def __init__(self) -> None:
        self._locks: dict[Any, threading.Lock] = {}
        self._open: set[Any] = set()

    def busy(self, name: Any) -> bool:
        return name in self._locks and name not in self._open

    def compile(self, name: Any, function: Callable[..., Any], *arguments: Any) -> None:
        if name not in self._open:
            with self._locks.setdefault(name, threading.Lock()):
                if name not in self._open:
                    function(*arguments)
                    self._open.add(name)


def threaded(plan: Plan, data: Evaluations | None, stop: threading.Event) -> Engine:
    """`compiled.whole_run` in stages, so that larger buffers and failure handling compile only if a run needs them."""
    gates, failed_earlier = _Gates(), data is not None and bool(np.isnan(data.outputs).any())
    fused: dict[tuple[Any, ...], bool] = {}

    def idle(progress: compiled.Progress, *stage: Any) -> None:
        """Compile a stage by entering it as a finished run, so that no thread waits for another's iterations."""
        finished = progress._replace(done=jax.device_put(np.True_))
        try:
            _advance(plan, finished, *stage, fused.setdefault(stage, jax.default_backend() == "cpu"))
        except jax.errors.JaxRuntimeError:  # this XLA cannot make one kernel of it
            fused[stage] = False
            _advance(plan, finished, *stage, False)

    def execute(keys: np.ndarray) -> Result | None:
        gates.compile("begin", _begin, plan, keys[0], data)
        progress, calls = _begin(plan, keys[0], data), 0
        held, may_fail = plan.capacity(plan.earlier + 1), failed_earlier
        while not stop.is_set():
            stage = plan.capacity(plan.earlier + calls + 1), may_fail
            if gates.busy((held, *stage)) and stage[0] == held == plan.capacities[-1]:
                gates.compile(stage, _finish, plan, progress, data, may_fail)  # instead of just waiting
            gates.compile((held, *stage), idle, progress, *stage)
            progress, held = _advance(plan, progress, *stage, fused[stage]), stage[0]
            may_fail = may_fail or bool(np.asarray(progress.failures))
            if np.asarray(progress.done):
                gates.compile((held, may_fail), _finish, plan, progress, data, may_fail)
                return jax.tree.map(lambda leaf: np.asarray(leaf)[None], _finish(plan, progress, data, may_fail))
            calls = int(np.asarray(progress.calls))
        return None

    return Engine(execute, 1, usable_cores())


def _whole(plan: Plan, key_data: Any, data: Evaluations | None) -> Result:
    return compiled.whole_run(plan, as_key(key_data), data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sharded(plan: Plan, devices: tuple[Any, ...], keys: Array, data: Evaluations | None) -> Result:
    def shard(keys: Array, data: Evaluations | None) -> Result:
        run = functools.partial(_whole, plan, data=data)
        # Batched LAPACK calls on several CPU devices can wait for ever on the thread pool that they share.
        in_turn = devices[0].platform == "cpu" and len(devices) > 1
        return jax.lax.map(run, keys) if in_turn else jax.vmap(run)(keys)

    mesh, split = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")
    return jax.shard_map(shard, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)(
        keys, data
    )


def _runs_that_fit(plan: Plan, data: Evaluations | None, device: Any) -> int:
    """A run is taken to need ten arrays of doubles as large as its largest."""
    traced = jax.make_jaxpr(functools.partial(_whole, plan))(np.zeros(2, np.uint32), data)
    room = (device.memory_stats() or {}).get("bytes_limit", 2 * CPU_WORKING_BYTES) // 2
    return int(
        np.clip(room // (80 * max(map(fusion.largest_output, fusion.equations(traced)))), 1, MOST_RUNS_PER_DEVICE)
    )


def vectorized(plan: Plan, data: Evaluations | None, runs: int, chunk: int | None) -> Engine:
    """Equal chunks, split over this host's devices. The last is padded, so that one program serves them all."""
    devices = tuple(jax.local_devices()[: min(runs, chunk or runs)])
    most = chunk // len(devices) if chunk else _runs_that_fit(plan, data, devices[0])
    each = math.ceil(runs / len(devices))
    width = math.ceil(each / math.ceil(each / most)) * len(devices)

    def execute(keys: np.ndarray) -> Result:
        padded = np.pad(keys, ((0, width - len(keys)), (0, 0)), mode="edge")
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(keys)], _sharded(plan, devices, padded, data))

    return Engine(execute, width, 1)
