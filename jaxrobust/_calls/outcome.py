"""The record of a finished call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxrobust._statement import Shapes

MOST_QUOTED = 100  # numbers of a failed call

Value = float | np.ndarray
Values = dict[str, Value]  # These are a call's outputs or readings by name. A name that the call lacks is left out.


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished call.

    Attributes:
        point: the point that the simulator got, of shape `(point_size,)`.
        outputs: what it returned, of shape `(width,)`. The call failed unless every entry is finite.
        error: the cause of a failure, in words.
        readings: the numbers and arrays that it returned under names which the problem does not use.
        raised: whether the call failed by raising an exception, as against returning NaN or infinity.
        shapes: those of the problem for which `outputs` are laid out, if it holds any outputs entry by entry.
        partial: its outputs by name, if it lacks some of them. It has then not `succeeded`.
    """

    point: np.ndarray
    outputs: np.ndarray
    error: str | None = None
    readings: Values | None = None
    raised: bool = False
    shapes: Shapes = ()
    partial: Values | None = None

    @property
    def is_partial(self) -> bool:
        """Whether it lacks the outputs that are NaN, while others count."""
        return self.partial is not None and bool(np.isfinite(self.outputs).any())

    @property
    def usable_outputs(self) -> np.ndarray | None:
        """The outputs, with any gaps, or None if nothing of the call counts."""
        return self.outputs if self.succeeded or self.is_partial else None

    @property
    def succeeded(self) -> bool:
        """Whether every output is finite."""
        return bool(np.isfinite(self.outputs).all())


def failure_in_words(outputs: np.ndarray) -> str:
    """The cause of the failure of a call that returned these numbers, some of which are not finite."""
    if len(outputs) <= MOST_QUOTED:
        return f"the simulator returned {np.asarray(outputs).tolist()}"
    return "the simulator returned NaN or infinity among its numbers"


Simulate = Callable[[np.ndarray, int], Outcome]  # Makes the call with a given point and index.
