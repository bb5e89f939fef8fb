"""The base of the Kriging methods: a `Loop` behind a flat list of settings."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from jax import Array

from jaxrobust.kriging import Blend, Kernel
from jaxrobust.surrogate import Answer, Evaluations, Loop, Method, Rule, Schedule, Specification, Task, checks

P = TypeVar("P", bound=Task)
State = Any  # that of the loop

EVERY_STEP = Schedule(growth=1.0, fresh_growth=1.1, passes=15)


@dataclass(frozen=True, kw_only=True)
class Composed(Method[P], Rule[P]):
    """A rule that is a method too, since it knows the `loop` that suits it.

    Args:
        initial: the size of the initial Latin hypercube. Earlier data count towards it.
        kernel, trend: those of the Kriging models.
        plain: use Kriging as the papers have it, which is fitted by maximum likelihood at every step and interpolates
            the outputs as they come.
    """

    initial: int | None = None
    kernel: Kernel = Blend()  # noqa: RUF009
    trend: str = "constant"
    plain: bool = False

    takes_any_point: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._compose()  # which checks the settings of the loop and the model
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name.endswith("tolerance") and value is not None:
                checks.non_negative(field.name, value)

    def _compose(
        self,
        *,
        rule: Rule[P] | None = None,
        warp: bool | str = True,
        evidence: int = 0,
        nugget: str = "guard",
        schedule: Schedule = Schedule(),  # noqa: B008
        finish: bool = False,
        **initial_design: Any,
    ) -> Loop[P]:
        """The loop with these parts, unless `plain` asks for the textbook model. The rule is by default this method.

        `warp`, `evidence` and `nugget` go to the `Specification`, and `finish` and `initial_design` to the `Loop`.
        """
        model = Specification(kernel=self.kernel, trend=self.trend, warp=warp, evidence=evidence, nugget=nugget)
        if self.plain:
            model = dataclasses.replace(model, warp=False, screen=False, nugget="none", plain=True)
            schedule = EVERY_STEP
            finish = False
        rule = self if rule is None else rule
        return Loop(rule, model, schedule, initial=self.initial, finish=finish, **initial_design)

    def loop(self, problem: P) -> Loop[P]:
        """The rule, the model and the schedule that this method stands for on a task."""
        return self._compose()

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        prepared = self.loop(problem).prepare(problem, budget, earlier)
        return dataclasses.replace(self, initial=prepared.initial)

    def bounds_gap(self, problem: P) -> bool:
        return self.loop(problem).bounds_gap(problem)

    def capacities(self, rows: int) -> tuple[int, ...]:
        return self._compose().capacities(rows)

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        return self._compose().reserve(state, capacity, rows)

    def init(self, problem: P, key: Array, budget: int, data: Evaluations | None = None) -> State:
        return self.loop(problem).init(problem, key, budget, data)

    def ask(self, problem: P, state: State, pending: Array | None = None) -> tuple[State, Array]:
        return self.loop(problem).ask(problem, state, pending)

    def tell(self, problem: P, state: State, point: Array, outputs: Array) -> State:
        return self.loop(problem).tell(problem, state, point, outputs)

    def result(self, problem: P, state: State) -> Answer:
        return self.loop(problem).result(problem, state)

    def is_irregular(self, problem: P, state: State) -> Array | bool:
        return self.loop(problem).is_irregular(problem, state)
