"""The live progress bar of a run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


@contextlib.contextmanager
def progress_bar(ledger: Any, shown: bool) -> Iterator[Callable[[], None]]:
    """A function that brings the bar up to date with the ledger."""
    driver = ledger.driver
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(
        total=None if driver.plan.problem.fidelities else driver.plan.budget,
        initial=driver.calls,
        unit="call",
        mininterval=0.5,
        miniters=0,
    ) as bar:

        def watch() -> None:
            latest = next(reversed(driver.trace.values()), None)
            notes = [f"value {latest.value:.6g}"] if latest is not None and np.isfinite(latest.value) else []
            notes += [f"{driver.failures} failed"] if driver.failures else []
            notes += [f"{len(ledger.pending)} running"] if len(ledger.pending) > 1 else []
            bar.set_postfix_str(", ".join(notes), refresh=False)
            bar.update(driver.calls - bar.n)

        yield watch
