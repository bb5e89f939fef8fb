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
from jax.typing import ArrayLike

from jaxrobust._programs import LoweredPlan, Plan, Programs, Shape, restored, xla
from jaxrobust._results import Result
from jaxrobust._runners import compiled
from jaxrobust._statement import Evaluations

CPU_WORKING_BYTES = 2**30
MOST_RUNS_PER_DEVICE = 1024


class Engine(NamedTuple):
    """A way to make runs.

    Attributes:
        execute: takes a row of key data for each run and the programs of each run's plan. It returns the results with
            a leading run axis, or None once the study is stopped.
        width: the most runs that one call takes.
        threads: how many calls may be under way at once.
    """

    execute: Callable[[np.ndarray, Sequence[Programs]], Result | None]
    width: int
    threads: int


def as_key(key_data: Any) -> Array:
    """The random key whose data are two 32-bit integers."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def usable_cores() -> int:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _begun(plan: LoweredPlan, key_data: ArrayLike, data: Evaluations | None) -> compiled.Progress:
    return compiled.begin(plan, as_key(key_data), data)


def _advanced(
    plan: LoweredPlan, progress: compiled.Progress, capacity: int, may_fail: bool, fuse: bool
) -> compiled.Progress:
    loop = functools.partial(compiled.advance, plan, capacity=capacity, may_fail=may_fail)
    return xla.fused(loop, progress) if fuse else loop(progress)


def threaded(plan: Plan, data: Evaluations | None, stop: threading.Event) -> Engine:
    """`compiled.whole_run` in stages, so that larger buffers and failure handling compile only if a run needs them."""
    fuse = jax.default_backend() == "cpu"

    def advance(programs: Programs, progress: compiled.Progress, capacity: int, may_fail: bool) -> compiled.Progress:
        nonlocal fuse
        try:
            return programs(_advanced, progress, capacity=capacity, may_fail=may_fail, fuse=fuse)
        except jax.errors.JaxRuntimeError:  # This XLA cannot make one kernel of it.
            fuse = False
            return programs(_advanced, progress, capacity=capacity, may_fail=may_fail, fuse=False)

    def execute(keys: np.ndarray, members: Sequence[Programs]) -> Result | None:
        (programs,) = members
        progress = programs(_begun, keys[0], data)
        while not stop.is_set():
            may_fail = bool(np.asarray(progress.irregular))
            rows = plan.earlier + int(np.asarray(progress.calls)) + plan.batch
            progress = advance(programs, progress, plan.capacity(rows), may_fail)
            if np.asarray(progress.done):
                result = programs(compiled.finish, progress, data, may_fail=may_fail)
                return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)
        return None

    return Engine(execute, width=1, threads=usable_cores())


def whole_run(
    plan: LoweredPlan, key_data: ArrayLike, data: Evaluations | None, may_fail: bool = True
) -> tuple[Result, Array]:
    """`compiled.whole_run` for the data of a key."""
    return compiled.whole_run(plan, as_key(key_data), data, may_fail)


def _takes_turns(devices: Sequence[jax.Device]) -> bool:
    """Batched LAPACK calls on several CPU devices can wait for ever on the thread pool that they share."""
    return len(devices) > 1 and devices[0].platform == "cpu"


def _batch(
    plan: LoweredPlan,
    keys: Array,
    numbers: list[Array] | None,
    data: Evaluations | None,
    shape: Shape,
    may_fail: bool,
    devices: int,
    in_turn: bool,
) -> tuple[Result, Array]:
    """A run for each row of `keys`. In a sweep, each run has its own row of the plan's `numbers`."""

    def shard(keys: Array, numbers: list[Array] | None, data: Evaluations | None) -> tuple[Result, Array]:
        def run(row: tuple[Array, list[Array] | None]) -> tuple[Result, Array]:
            key_data, its_numbers = row
            its_plan = plan if its_numbers is None else restored(shape, its_numbers)
            return whole_run(its_plan, key_data, data, may_fail)

        if in_turn:
            return jax.lax.map(run, (keys, numbers))
        return jax.vmap(run)((keys, numbers))

    if devices == 1:
        return shard(keys, numbers, data)
    mesh = Mesh(np.array(jax.local_devices()[:devices]), ("runs",))
    by_run = PartitionSpec("runs")
    whole = PartitionSpec()
    sharded = jax.shard_map(shard, mesh=mesh, in_specs=(by_run, by_run, whole), out_specs=by_run, check_vma=False)
    return sharded(keys, numbers, data)


class _Batches(NamedTuple):
    """The program that makes a chunk of runs at once.

    Attributes:
        devices: how many of this host's devices share a chunk.
        sweep: whether the runs differ in their plans' numbers.
        may_fail: whether the program has the code for failed calls.
    """

    programs: Programs
    data: Evaluations | None
    devices: int = 1
    sweep: bool = False
    may_fail: bool = False

    def _arguments(self, keys: np.ndarray, members: Sequence[Programs], width: int) -> tuple[Any, ...]:
        """Fewer runs than `width` are padded with copies of the last, so that one program serves all chunks."""
        rows = np.minimum(np.arange(width), len(keys) - 1)
        numbers = None
        if self.sweep:
            numbers = jax.tree.map(lambda *leaves: np.stack(leaves)[rows], *(member.numbers for member in members))
        return keys[rows], numbers, self.data

    def _settings(self) -> dict[str, Any]:
        in_turn = _takes_turns(jax.local_devices()[: self.devices])
        return {"shape": self.programs.shape, "may_fail": self.may_fail, "devices": self.devices, "in_turn": in_turn}

    def run(self, keys: np.ndarray, members: Sequence[Programs], width: int) -> Result | None:
        """The results, or None if some run met a call that needs the code for failed calls."""
        call = self.programs if self.devices == 1 else self.programs.jit
        result, complete = call(_batch, *self._arguments(keys, members, width), **self._settings())
        if not np.asarray(complete).all():
            return None
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(keys)], result)

    def working_bytes(self, runs_per_device: int) -> int | None:
        """The memory that each device needs. This compiles the program, which is kept for the runs."""
        arguments = self._arguments(np.zeros((1, 2), np.uint32), [self.programs], runs_per_device * self.devices)
        if self.devices == 1:
            return xla.working_bytes(self.programs.compile(_batch, *arguments, **self._settings()).compiled)
        return xla.working_bytes(self.programs.trace(_batch, *arguments, **self._settings()).lower().compile())


def _even_share(runs: int, most: int) -> int:
    """The size of the fewest equal chunks that hold the runs, with at most `most` in each."""
    chunks = math.ceil(runs / most)
    return math.ceil(runs / chunks)


def _runs_that_fit(batches: _Batches, device: jax.Device, runs: int) -> int:
    """How many of a device's `runs` it makes at once, within half of its memory.

    The widest chunk is compiled first, so a study that fits compiles once.
    """
    room = (device.memory_stats() or {}).get("bytes_limit", 2 * CPU_WORKING_BYTES) // 2
    width = _even_share(runs, MOST_RUNS_PER_DEVICE)
    while width > 1:
        try:
            needed = batches.working_bytes(width)
        except jax.errors.JaxRuntimeError as error:  # An accelerator's compiler may itself refuse what cannot fit.
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            needed = 4 * room
        if needed is None:
            raise ValueError(f"the compiler does not say how much memory {device.device_kind} needs; set chunk=")
        if needed <= room:
            break
        width = _even_share(runs, max(width * room // needed, 1))
    return width


def vectorized(programs: Programs, data: Evaluations | None, runs: int, chunk: int | None, sweep: bool) -> Engine:
    """Equal chunks, split over this host's devices.

    Under `vmap` the code for failed calls would run at every step, so it is left out until some run needs it.
    """
    devices = jax.local_devices()[: min(runs, chunk or runs)]
    runs_per_device = math.ceil(runs / len(devices))
    batches = _Batches(programs, data, len(devices), sweep)

    def chosen_width(most_per_device: int) -> int:
        if chunk is not None:
            return _even_share(runs_per_device, chunk // len(devices)) * len(devices)
        return _runs_that_fit(batches, devices[0], most_per_device) * len(devices)

    width = chosen_width(runs_per_device)

    def execute(keys: np.ndarray, members: Sequence[Programs]) -> Result:
        nonlocal batches, width
        parts: list[Result] = []
        done = 0
        while done < len(keys):
            rows = slice(done, done + width)
            part = batches.run(keys[rows], members[rows], width)
            if part is None:  # The program with that code needs more memory, so the chunk is chosen again.
                batches = batches._replace(may_fail=True)
                width = chosen_width(width // len(devices))
            else:
                parts.append(part)
                done += width
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    return Engine(execute, width, threads=1)
