"""The settings that the evolution strategies share, and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrobust.methods.evolution._assessment import is_traced
from jaxrobust.surrogate import Method, Task, checks


@dataclass(frozen=True, kw_only=True)
class Settings(Method[Task]):
    """The fields of every strategy. `OnePlusOne` describes them."""

    start: ArrayLike | Sequence[ArrayLike] | None = None
    step: float = 0.25
    restarts: int = 9
    tolerance: float = 1e-10
    samples: int | None = None
    adapt: bool = True
    crude: bool = False

    def __post_init__(self) -> None:
        if self.start is not None:
            object.__setattr__(self, "start", _as_tuple(self.start))
        checks.non_negative("step", self.step)
        if not is_traced(self.step) and not 0 < np.ravel(self.step)[0] <= 1:
            raise ValueError(f"step is a fraction of the bounds' width, above 0 and at most 1, got {self.step}")
        checks.count("restarts", self.restarts, 0)
        checks.non_negative("tolerance", self.tolerance)
        if self.samples is not None:
            checks.count("samples", self.samples, 1, 2**16)

        if not self.adapt:
            refusal = "with adapt=False a search never stalls or restarts, so it takes no"
            if self.restarts != Settings.restarts:
                raise ValueError(f"{refusal} restarts")
            if not is_traced(self.tolerance) and self.tolerance != Settings.tolerance:
                raise ValueError(f"{refusal} tolerance")

    def _check_start(self, task: Task) -> None:
        """Refuse a start that is no design of the task."""
        assert task.design is not None
        lower, upper = task.design.lower, task.design.upper
        if self.start is None or is_traced((self.start, lower, upper)):
            return
        start = np.asarray(self.start)
        if len(start) != task.design.size or (start < lower).any() or (start > upper).any():
            raise ValueError(f"start must be a design between {lower} and {upper}, got {self.start}")

    def _samples(self, task: Task, budget: int) -> int:
        """The calls for each design. A random task gets a power of two that leaves enough designs to converge."""
        if self.samples is not None:
            return self.samples
        if task.kind != "random":
            return 1
        designs = 80 * (task.space.design_size + 2)
        return 2 ** int(np.clip(np.log2(budget / designs), 2, 10))

    def _is_noisy(self, task: Task) -> bool:
        """Whether two estimates at one design differ."""
        return task.noise is not None or (self.crude and task.kind == "random")


def _as_tuple(start: ArrayLike | Sequence[ArrayLike]) -> tuple[ArrayLike, ...]:
    """The start in a form that can be hashed."""
    if is_traced(start):
        return tuple(jnp.atleast_1d(jnp.asarray(start, float)))
    try:
        entries = np.atleast_1d(np.asarray(start, float))
    except (TypeError, ValueError):
        raise TypeError(f"start must be a number or a flat sequence of numbers, got {start!r}") from None
    if entries.ndim != 1 or entries.size == 0 or not np.isfinite(entries).all():
        raise ValueError(f"start must be a number or a flat, non-empty sequence of finite numbers, got {start!r}")
    return tuple(entries.tolist())
