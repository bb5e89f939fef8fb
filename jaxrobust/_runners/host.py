"""`minimize` and `failure_probability`: one run from Python, with any callable as the simulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Any

from jaxrobust._calls import check_simulator, check_workers, interruptibly, signals_raising
from jaxrobust._results import ReliabilityResult, Result
from jaxrobust._runners.driver import Driver
from jaxrobust._runners.host_loop import SimulatorError, drive
from jaxrobust._runners.ledger import Ledger
from jaxrobust._runners.plan import refuse_tracers
from jaxrobust._runners.progress import Callback
from jaxrobust._runners.settling import checked_tolerance, warn_if_idle
from jaxrobust._statement import Method, Reliability, Statement

__all__ = ["Ledger", "SimulatorError", "check_simulator", "drive", "failure_probability", "minimize"]


def minimize(
    problem: Statement,
    budget: int,
    *,
    seed: int = 0,
    method: Method | None = None,
    data: object = None,
    workers: int = 1,
    processes: bool = False,
    executor: futures.Executor | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    tolerance: float | None = None,
) -> Result:
    """Solve `problem` with at most `budget` calls of its simulator, which may be any Python callable.

    A call that raises or returns NaN or infinity is recorded and counted, and its region is avoided. If the run is
    interrupted, the exception's `evaluations` attribute holds every finished call, ready to pass as `data`.

    Args:
        problem: an `rb.Problem` or an `rb.Reliability`.
        budget: the most calls of the simulator.
        seed: the seed of the method, and of a simulator that takes a `key`.
        method: the method, which by default is chosen from the problem.
        data: earlier evaluations, which cost no calls: a data frame, or a pair `(points, outputs)` of shapes
            `(n, variables)` and `(n, outputs)`.
        workers: how many calls run at once. They run in threads, unless `processes` or an `executor` says otherwise.
            In threads, one call of the budget repeats another, to check that calls do not disturb one another.
        processes: whether a Python simulator runs in a process for each worker. A simulator that keeps state, such as
            a solver's global model, needs that.
        executor: a `concurrent.futures.Executor` of your own to make the calls, such as Dask's.
        progress: whether to show a bar on standard error.
        callback: a function that is called as calls finish, with a record of the `calls`, `failures`, `budget`, `x`,
            `value` and `interval` so far. If it returns true, the run ends once the running calls have.
        tolerance: a share of the value, such as 0.01. The run stops once the `gap_bound` and the interval are both
            within it, and nothing warns. That settles the best design near the answer, and says nothing of other
            basins. By default the whole budget is used.

    Returns:
        The recommended design with its value, interval and warnings, and the record of the run.

    Raises:
        SimulatorError: if every early call fails, the simulator stops working, or it is not safe in threads.
    """
    refuse_tracers("rb.minimize", problem, method)
    tolerance = checked_tolerance(tolerance)
    ledger = Ledger(interruptibly(lambda: Driver(problem, method, budget, seed, data)))
    problem = ledger.driver.plan.problem
    ledger.tolerance = tolerance
    warn_if_idle(tolerance, problem, ledger.driver.plan.method)
    check_workers(workers, executor, problem, processes)
    check_simulator(problem)
    try:
        with signals_raising():
            drive(ledger, workers, executor, progress, callback, processes)
            return ledger.result()
    except BaseException as error:
        error.evaluations = ledger.evaluations()  # type: ignore[attr-defined]
        raise


def failure_probability(
    g: Callable[..., Any],
    inputs: object,
    *,
    below: Any = None,
    above: Any = None,
    budget: int,
    seed: int = 0,
    method: Method | None = None,
    outputs: int = 1,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    axes: Mapping[str, Mapping[str, Any]] | None = None,
    correlation: Mapping[tuple[str, str], float] | None = None,
    data: object = None,
    workers: int = 1,
    processes: bool = False,
    executor: futures.Executor | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    censored: Any = None,
    failed_calls: str = "unknown",
    fidelities: Any = None,
) -> ReliabilityResult:
    """Estimate the probability that `g(u)` is `below` or `above` a threshold, for `u` drawn from `inputs`.

    This is `rb.minimize` of an `rb.Reliability`. For a study, pass the latter to `rb.study`.

    Args:
        g: the simulator, a function of the uncertain inputs.
        inputs: their distribution, or a dict of distributions by name.
        below: the threshold under which the system fails, or a dict of thresholds by output. An output in a
            dict may be an array, which fails if any entry does.
        above: the threshold over which it fails, in the same form. Given both, it fails on either side.
        budget: the most calls of `g`.
        seed: as in `rb.minimize`.
        method: as in `rb.minimize`.
        outputs: how many limit states `g` returns. The system fails if any of them does.
        derived: closed forms of the outputs, which the thresholds may name, as in `rb.Problem`.
        axes: the labels along each axis of an array, as in `rb.Problem`.
        correlation: that of the inputs' normal scores by name, such as `{("load", "wind"): 0.4}`.
        data: as in `rb.minimize`.
        workers: as in `rb.minimize`.
        processes: as in `rb.minimize`.
        executor: as in `rb.minimize`.
        progress: as in `rb.minimize`.
        callback: as in `rb.minimize`.
        censored: as in `rb.Reliability`.
        failed_calls: as in `rb.Reliability`.
        fidelities: as in `rb.Reliability`.

    Returns:
        The probability with its interval and warnings, and the record of the run.
    """
    problem = Reliability(
        g,
        inputs,
        below=below,
        above=above,
        outputs=outputs,
        derived=derived,
        axes=axes,
        correlation=correlation,
        censored=censored,
        failed_calls=failed_calls,
        fidelities=fidelities,
    )
    result = minimize(
        problem,
        budget,
        seed=seed,
        method=method,
        data=data,
        workers=workers,
        processes=processes,
        executor=executor,
        progress=progress,
        callback=callback,
    )
    assert isinstance(result, ReliabilityResult)
    return result
