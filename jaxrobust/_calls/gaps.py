"""Evaluations that lack some outputs, while the others count.

A gap is NaN in a row. But a NaN that a user gives means that the whole call failed. So a row has gaps only where it is
marked as partial: by `Outcome.is_partial`, or by being among `NamedEvaluations`, which only this package makes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrobust._statement import Evaluations, NamedEvaluations, Statement


def are_partial(outputs: np.ndarray) -> np.ndarray:
    """Tell which rows, along the last axis, have finite outputs and gaps, and nothing else."""
    return np.isnan(outputs).any(-1) & np.isfinite(outputs).any(-1) & ~np.isinf(outputs).any(-1)


def marked(evaluations: Evaluations, problem: Statement) -> Evaluations:
    """Return the package's own evaluations in the form in which any gaps in them are taken for gaps."""
    if isinstance(evaluations, NamedEvaluations) or not are_partial(np.asarray(evaluations.outputs)).any():
        return evaluations
    return NamedEvaluations.of(evaluations, problem.statement())


def lacking_in_words(problem: Statement, outputs: np.ndarray) -> str:
    """Return the cause for which a partial call is listed."""
    names = [name for name, value in zip(problem.output_names, outputs, strict=True) if np.isnan(value)]
    return f"the call gave no {' and no '.join(names)}; its other outputs count"


def has_none(returned: object) -> bool:
    """Return whether a dict or a list of outputs has None among them."""
    entries = list(returned.values()) if isinstance(returned, Mapping) else returned
    return isinstance(entries, list | tuple) and any(entry is None for entry in entries)


def filled(returned: Any, filler: float) -> Any:
    """Return a dict or a list of outputs with a number in the place of each None."""
    if isinstance(returned, Mapping):
        return {name: filler if value is None else value for name, value in returned.items()}
    return [filler if value is None else value for value in returned]
