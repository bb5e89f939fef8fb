"""A `Loop` behind a flat list of settings, as users know the Kriging methods."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from jax import Array

from jaxrobust._statement import Answer, Evaluations, Method, P, checks
from jaxrobust.kriging import Blend, Kernel
from jaxrobust.surrogate import Loop, Rule, Schedule, Specification

EVERY_STEP = Schedule(growth=1.0, fresh_growth=1.1, passes=15)


@dataclass(frozen=True, kw_only=True)
class Composed(Method[P], Rule[P]):
    """A rule that is a method too, since it knows the `loop` that suits it.

    Args:
        initial: the size of the initial Latin hypercube. Earlier data count towards it.
        kernel, trend: those of the Kriging models.
        plain: Kriging as the papers have it: plain maximum likelihood at every step, and interpolation of the
            outputs as they come.
    """

    initial: int | None = None
    kernel: Kernel = Blend()  # noqa: RUF009
    trend: str = "constant"
    plain: bool = False

    takes_any_point: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._compose()
        for name in (field.name for field in dataclasses.fields(self) if field.name.endswith("tolerance")):
            if getattr(self, name) is not None:
                checks.non_negative(name, getattr(self, name))

    def _compose(self, *, warp: bool | str = True, evidence: int = 0, nugget: str = "guard", **parts: Any) -> Loop[P]:
        model = Specification(kernel=self.kernel, trend=self.trend, warp=warp, evidence=evidence, nugget=nugget)
        if self.plain:
            model = dataclasses.replace(model, warp=False, screen=False, nugget="none", plain=True)
            parts["schedule"] = EVERY_STEP
        return Loop(parts.pop("rule", self), model, initial=self.initial, **parts)

    def loop(self, problem: P) -> Loop[P]:
        """The composition that this method stands for."""
        return self._compose()

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        return dataclasses.replace(self, initial=self.loop(problem).prepare(problem, budget, earlier).initial)

    def capacities(self, rows: int) -> tuple[int, ...]:
        return self._compose().capacities(rows)

    def reserve(self, state: Any, capacity: int, rows: Any) -> Any:
        return self._compose().reserve(state, capacity, rows)

    def init(self, problem: P, key: Array, budget: int, data: Evaluations | None = None) -> Any:
        return self.loop(problem).init(problem, key, budget, data)

    def ask(self, problem: P, state: Any, pending: Array | None = None) -> tuple[Any, Array]:
        return self.loop(problem).ask(problem, state, pending)

    def tell(self, problem: P, state: Any, point: Array, outputs: Array) -> Any:
        return self.loop(problem).tell(problem, state, point, outputs)

    def result(self, problem: P, state: Any) -> Answer:
        return self.loop(problem).result(problem, state)

    def is_irregular(self, problem: P, state: Any) -> Any:
        return self.loop(problem).is_irregular(problem, state)
