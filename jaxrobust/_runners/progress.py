"""How far a run has come: what a callback is told, and the live progress bar."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._calls import presented_design
from jaxrobust._results import Trace
from jaxrobust._runners.driver import Driver
from jaxrobust._runners.ledger import Ledger


class Progress(NamedTuple):
    """What a `callback` gets as calls finish. The design and its value are the method's as of its last step.

    Attributes:
        calls: how many calls have finished.
        failures: how many of those failed.
        budget: how many calls the run may make.
        x: the recommended design, in the form in which the simulator gets it. It is NaN before the first step.
        value: its estimated value.
        interval: the interval around that value, of shape `(2,)`, or None before the first step.
    """

    calls: int
    failures: int
    budget: int
    x: Any
    value: float
    interval: np.ndarray | None


Callback = Callable[[Progress], object]


def _latest_step(driver: Driver) -> Trace | None:
    return next(reversed(driver.trace.values()), None)


def progress_of(driver: Driver) -> Progress:
    """The progress of a run, without any work for its method."""
    problem = driver.plan.problem
    step = _latest_step(driver)
    if step is None:
        x = presented_design(problem, np.full(problem.space.split, np.nan))
        return Progress(driver.calls, driver.failures, driver.plan.budget, x, math.nan, None)
    x = presented_design(problem, step.x)
    return Progress(driver.calls, driver.failures, driver.plan.budget, x, float(step.value), np.asarray(step.interval))


def _notes(ledger: Ledger) -> str:
    """What the bar shows beside the count of calls."""
    notes = []
    step = _latest_step(ledger.driver)
    if step is not None and np.isfinite(step.value):
        notes.append(f"value {step.value:.6g}")
    if ledger.driver.failures:
        notes.append(f"{ledger.driver.failures} failed")
    if len(ledger.pending) > 1:
        notes.append(f"{len(ledger.pending)} running")
    return ", ".join(notes)


@contextlib.contextmanager
def progress_bar(ledger: Ledger, shown: bool) -> Iterator[Callable[[], None] | None]:
    """A context that gives a function which brings the bar up to date with the ledger, or None without a bar."""
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    driver = ledger.driver
    # With several fidelities the budget is a cost, and the number of calls is not known beforehand.
    total = None if driver.plan.problem.fidelities else driver.plan.budget
    with tqdm(total=total, initial=driver.calls, unit="call", mininterval=0.5, miniters=0) as bar:

        def update() -> None:
            bar.set_postfix_str(_notes(ledger), refresh=False)
            bar.update(driver.calls - bar.n)

        yield update
