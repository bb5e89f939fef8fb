"""Constraints by a quadratic penalty (Le Riche 2014), for any method that minimizes a deterministic function."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.search import select
from jaxrobust.surrogate import Answer, Evaluations, Method, Task, checks


class Call(NamedTuple):
    """A design in the user's units, the value of each term there, and the penalized objective."""

    design: Array
    values: Array
    penalized: Array


class State(NamedTuple):
    """The inner method's state, and the valid call of least penalized objective so far."""

    inner: Any
    best: Call


@dataclass(frozen=True, kw_only=True)
class Penalized(Method[Task]):
    """Have another method minimize `f + price * sum(max(0, g)^2)`, in the outputs' own units.

    The minimum lies just outside an active constraint, and is then reported as infeasible. The higher the price, the
    nearer it lies.

    Args:
        method: any method for deterministic problems.
        price: the weight of the squared violations.
    """

    method: Method = EGO()  # noqa: RUF009
    price: float = 1000.0

    kinds: ClassVar[tuple[str, ...]] = ("deterministic",)

    def __post_init__(self) -> None:
        checks.non_negative("price", self.price)
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be such as rb.methods.EGO() or rb.methods.CMAES(), got {self.method!r}")

    def prepare(self, problem: Task, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        if problem.noise is not None or problem.gradient:
            raise ValueError("Penalized takes neither noise nor gradients; leave out method=")
        return dataclasses.replace(self, method=self.method.prepare(_unconstrained(problem), budget, earlier))

    def capacities(self, rows: int) -> tuple[int, ...]:
        return self.method.capacities(rows)

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        return state._replace(inner=self.method.reserve(state.inner, capacity, rows))

    def is_irregular(self, problem: Task, state: State) -> Array | bool:
        return self.method.is_irregular(_unconstrained(problem), state.inner)

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        best = Call(
            design=jnp.full(problem.space.split, jnp.nan, float),
            values=jnp.full(len(problem.terms), jnp.nan, float),
            penalized=jnp.array(jnp.inf, float),
        )
        if data is not None:
            calls = jax.vmap(functools.partial(self._call, problem))(
                jnp.asarray(data.points), jnp.asarray(data.outputs)
            )
            best, _ = jax.lax.scan(lambda best, call: (_better(problem, best, call), None), best, calls)
            data = Evaluations(calls.design, calls.penalized[:, None])
        return State(self.method.init(_unconstrained(problem), key, budget, data), best)

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        inner, point = self.method.ask(_unconstrained(problem), state.inner, pending)
        return state._replace(inner=inner), point

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        call = self._call(problem, point, outputs)
        inner = self.method.tell(_unconstrained(problem), state.inner, point, call.penalized[None])
        return State(inner, _better(problem, state.best, call))

    def result(self, problem: Task, state: State) -> Answer:
        inner = self.method.result(_unconstrained(problem), state.inner)
        objective, constraints = state.best.values[0], state.best.values[1:]
        return Answer(
            x=state.best.design,
            value=objective,
            status=inner.status,
            feasible=(constraints <= 0).all(),
            interval=jnp.full(2, objective),
            constraints=constraints,
            near_failures=inner.near_failures,
            doubts=inner.doubts,
        )

    def _call(self, task: Task, design: Array, outputs: Array) -> Call:
        values = task.values(design, outputs)
        violations = jnp.maximum(values[1:], 0)
        return Call(design, values, values[0] + self.price * (violations**2).sum())


def _unconstrained(task: Task) -> Task:
    """The inner method's task, which has the same variables and closed-form limits."""
    assert task.design is not None
    return task.subtask(task.design).replace(cheap_limits=task.cheap_limits, equalities=task.equalities)


def _better(task: Task, best: Call, call: Call) -> Call:
    """The call, if its design is valid and it improves on the best. A failed call does not."""
    assert task.design is not None
    is_inside = (call.design >= jnp.asarray(task.design.lower)) & (call.design <= jnp.asarray(task.design.upper))
    is_valid = is_inside.all() & (task.cheap_excess(task.space.unit_design(call.design)).max(initial=0) <= 0)
    return select(is_valid & (call.penalized < best.penalized), call, best)
