"""The figure that the command saves of a run or a study."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxrobust._report import slices
from jaxrobust._report.drawing import new_figure
from jaxrobust._report.limit_states import has_limit_state, limit_state
from jaxrobust._report.plots import convergence, front, response
from jaxrobust._results import Result
from jaxrobust._statement import Function

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def overview(result: Result, simulator: Function | None = None, truth: float | None = None) -> Figure:
    """Draw the convergence, beside the response and the limit state wherever the result allows them.

    Args:
        result: a run, or a study, whose median run is drawn in the further panels.
        simulator: a cheap simulator to draw beside the model.
        truth: the true answer, if it is known.

    Returns:
        The figure.
    """
    run = result
    if np.ndim(result.calls):
        ranking = np.argsort(np.asarray(result.value))
        run = result[int(ranking[len(ranking) // 2])]
    panels = _panels(run, simulator)
    figure = new_figure(5.6 * (1 + len(panels)), 4.4)
    first, *others = figure.subplots(1, 1 + len(panels), squeeze=False)[0]
    if run.front is not None and len(run.front.values):
        front(run, ax=first)
    else:
        convergence(result, truth=truth, ax=first)
    for panel, ax in zip(panels, others, strict=True):
        panel(run, simulator, ax=ax)
        if run is not result:
            ax.set_xlabel(f"{ax.get_xlabel()} (median run)")
    return figure


def _panels(run: Result, simulator: Function | None) -> list[Callable[..., Axes]]:
    problem = run.problem
    has_source = run.model is not None or simulator is not None
    if not (np.isfinite(run.value) and has_source and len(slices.sweep_columns(problem))):
        return []
    if not has_limit_state(problem):
        return [response]
    # The response is that of the first output, which adds nothing to the limit state unless it is an objective.
    objectives = problem.terms[: problem.objectives]
    if all(term.is_closed_form for term in objectives):
        return [limit_state]
    return [response, limit_state]
