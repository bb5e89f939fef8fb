"""The host loop: any Python callable as the simulator, one call at a time or several at once."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrobust._runners.driver import Driver
from jaxrobust._runners.plan import EARLY_CALLS
from jaxrobust._runners.result import ReliabilityResult, Result
from jaxrobust._runners.simulator import Call, OutputError, check_signature, check_traceable
from jaxrobust._statement import checks
from jaxrobust._statement.problem import Reliability, Task
from jaxrobust.methods._protocol import Method


class SimulatorError(RuntimeError):
    """Every early call failed. The first failure is the cause of this exception."""


def _finished(call: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
    future: futures.Future[Any] = futures.Future()
    try:
        future.set_result(call(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


def drive(driver: Driver, workers: int, executor: futures.Executor | None) -> None:
    """Keep up to `workers` calls running until the driver has nothing more to ask."""
    problem = driver.plan.problem
    call, running = Call(problem, driver.seed), dict[futures.Future[Any], np.ndarray]()
    first_error: BaseException | None = None
    with contextlib.ExitStack() as stack:
        if executor is None and workers > 1:
            executor = stack.enter_context(futures.ThreadPoolExecutor(workers))
        driver.slots = workers if workers > 1 else 0
        submit = _finished if executor is None else executor.submit
        while True:
            while len(running) < workers and (point := driver.ask(list(running.values()))) is not None:
                running[submit(call, point, driver.calls + len(running))] = point
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                point, error = running.pop(future), future.exception()
                if isinstance(error, OutputError) and len(driver.errors) == driver.calls:
                    raise error
                first_error = first_error or error
                outputs = np.full(problem.width, np.nan) if error else future.result()
                driver.tell(point, outputs, error and f"{type(error).__name__}: {error}")
            if len(driver.errors) == driver.calls >= min(EARLY_CALLS, driver.plan.budget):
                message = f"all {driver.calls} simulator calls failed; the first with: {driver.errors[0][1]}"
                raise SimulatorError(message) from first_error


def minimize(
    problem: Task,
    budget: int,
    *,
    seed: int = 0,
    method: Method | None = None,
    data: Any = None,
    workers: int = 1,
    executor: futures.Executor | None = None,
) -> Result:
    """Solve `problem` with at most `budget` calls of its simulator, which may be any Python callable.

    Args:
        method: by default chosen from the problem.
        data: earlier evaluations, `(points, outputs)`, which cost no calls.
        workers: how many calls run at once; in threads, unless an `executor` is given.

    A call that raises or returns NaN or infinity is recorded and counted, and its region is avoided. If the run is
    interrupted, the exception's `evaluations` attribute holds every finished call, ready to pass as `data`.
    """
    checks.count("workers", workers, 1, 256)
    driver = Driver(problem, method, budget, seed, data)
    (check_traceable if driver.plan.problem.gradient == "autodiff" else check_signature)(driver.plan.problem)
    try:
        drive(driver, workers, executor)
        return driver.result()
    except BaseException as error:
        error.evaluations = driver.evaluations  # type: ignore[attr-defined]
        raise


def failure_probability(
    g: Callable[..., Any],
    inputs: Any,
    *,
    below: Any = None,
    above: Any = None,
    budget: int,
    seed: int = 0,
    method: Method | None = None,
    outputs: int = 1,
    data: Any = None,
    workers: int = 1,
    executor: futures.Executor | None = None,
) -> ReliabilityResult:
    """The probability that `g(u)` is `below` or `above` a threshold, for `u` drawn from `inputs`.

    With `outputs > 1`, `g` returns that many limit states, and the system fails if any of them does.
    The other arguments are those of `minimize`. For a study, pass an `rb.Reliability` to `rb.study`.
    """
    problem = Reliability(g, inputs, below=below, above=above, outputs=outputs)
    result = minimize(problem, budget, seed=seed, method=method, data=data, workers=workers, executor=executor)
    assert isinstance(result, ReliabilityResult)
    return result
