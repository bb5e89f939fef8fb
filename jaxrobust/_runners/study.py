"""Many runs of one compiled program."""

from __future__ import annotations

import functools
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxrobust._runners import compiled
from jaxrobust._runners.plan import Plan, checked_seed, make_plan
from jaxrobust._runners.programs import one_blas_thread, program
from jaxrobust._runners.result import Result
from jaxrobust._runners.simulator import check_traceable
from jaxrobust._statement import checks
from jaxrobust._statement.problem import Task
from jaxrobust.methods._protocol import Evaluations, Method


@functools.partial(program, static_argnums=(0,))
def _begin(plan: Plan, key_data: Any, data: Evaluations | None) -> compiled.Progress:
    return compiled.begin(plan, jax.random.wrap_key_data(key_data, impl="threefry2x32"), data)


_advance = program(compiled.advance, (0, 2, 3))
_finish = program(compiled.finish, (0, 3))


def staged_run(plan: Plan, key_data: np.ndarray, data: Evaluations | None) -> Result:
    """`compiled.whole_run` in pieces, so that larger buffers and failure handling compile only if a run needs them."""
    progress = _begin(plan, key_data, data)
    may_fail = data is not None and bool(np.isnan(data.outputs).any())
    calls, done = 0, False
    while not done:
        progress = _advance(plan, progress, plan.capacity(plan.earlier + calls + 1), may_fail)
        calls, failures, done = jax.device_get((progress.calls, progress.failures, progress.done))
        may_fail = may_fail or bool(failures)
    return jax.device_get(_finish(plan, progress, data, may_fail))


def study(
    problem: Task,
    runs: int,
    budget: int,
    *,
    seed: int = 0,
    method: Method | None = None,
    data: Any = None,
    progress: bool = False,
) -> Result:
    checks.count("runs", runs, 1, checks.MAX_RUNS)
    seed = checked_seed(seed)
    plan, data = make_plan(problem, method, budget, data)
    with jax.enable_x64(True):
        check_traceable(plan.problem)

    def one(index: int) -> Result:
        with jax.enable_x64(True):
            return staged_run(plan, np.array([index, seed], np.uint32), data)

    with one_blas_thread(), ThreadPoolExecutor(int(os.environ.get("RBTHREADS", os.cpu_count()))) as pool:
        results = [one(0), *pool.map(one, range(1, runs))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
