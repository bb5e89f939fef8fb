"""Constraints by a quadratic penalty (Le Riche 2014), for any method that minimizes a deterministic function."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Answer, Evaluations, Method, Problem, array, checks
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.search import nan_to_worst, select


class State(NamedTuple):
    inner: Any
    design: Array  # of the least penalized value so far
    outputs: Array


@dataclass(frozen=True, kw_only=True)
class Penalized(Method[Problem]):
    """Have `method` minimize `f + price * sum(max(0, g)^2)`, in the outputs' own units.

    The minimum lies just outside an active constraint, the nearer the higher the price, and is then reported as
    infeasible.
    """

    method: Method = EGO()  # noqa: RUF009
    price: float = 1000.0

    kinds: ClassVar[tuple[str, ...]] = ("deterministic",)

    def __post_init__(self) -> None:
        checks.non_negative("price", self.price)
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be such as rb.methods.EGO() or rb.methods.CMAES(), got {self.method!r}")

    def _values(self, problem: Problem, design: Array, outputs: Array) -> Array:
        return jnp.append(problem.cheap_objective(design), outputs) if problem.cheap_objective else outputs

    def _penalized(self, problem: Problem, design: Array, outputs: Array) -> Array:
        values = self._values(problem, design, outputs)
        return values[:1] + self.price * (jnp.maximum(values[1:], 0) ** 2).sum()

    def prepare(self, problem: Problem, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        if problem.noise is not None or problem.gradient:
            raise ValueError("Penalized takes neither noise nor gradients; leave out method=")
        return dataclasses.replace(self, method=self.method.prepare(_unconstrained(problem), budget, earlier))

    def capacities(self, rows: int) -> tuple[int, ...]:
        return self.method.capacities(rows)

    def reserve(self, state: State, capacity: int, rows: Any) -> State:
        return state._replace(inner=self.method.reserve(state.inner, capacity, rows))

    def init(self, problem: Problem, key: Array, budget: int, data: Evaluations | None = None) -> State:
        state = State(None, jnp.full(problem.space.split, jnp.nan, float), jnp.full(problem.outputs, jnp.nan, float))
        if data is not None:
            points, outputs = map(jnp.asarray, data)
            state = jax.lax.scan(lambda state, row: (self._kept(problem, state, *row), None), state, (points, outputs))[
                0
            ]
            data = Evaluations(points, jax.vmap(functools.partial(self._penalized, problem))(points, outputs))
        return state._replace(inner=self.method.init(_unconstrained(problem), key, budget, data))

    def ask(self, problem: Problem, state: State, pending: Array | None = None) -> tuple[State, Array]:
        inner, point = self.method.ask(_unconstrained(problem), state.inner, pending)
        return state._replace(inner=inner), point

    def _kept(self, problem: Problem, state: State, point: Array, outputs: Array) -> State:
        new, old = (nan_to_worst(self._penalized(problem, *row)[0]) for row in ((point, outputs), state[1:]))
        inside = (point >= array(problem.design.lower)) & (point <= array(problem.design.upper))
        allowed = inside.all() & (problem.rules(problem.space.unit_design(point)).max(initial=0) <= 0)
        return State(state.inner, *select(allowed & (new < old), (point, outputs), state[1:]))

    def tell(self, problem: Problem, state: State, point: Array, outputs: Array) -> State:
        inner = self.method.tell(_unconstrained(problem), state.inner, point, self._penalized(problem, point, outputs))
        return self._kept(problem, state._replace(inner=inner), point, outputs)

    def result(self, problem: Problem, state: State) -> Answer:
        values = self._values(problem, state.design, state.outputs)
        status = self.method.result(_unconstrained(problem), state.inner).status
        return Answer(state.design, values[0], status, (values[1:] <= 0).all(), jnp.full(2, values[0]), values[1:])


def _unconstrained(problem: Problem) -> Problem:
    return Problem(None, problem.design, cheap_constraints=problem.cheap_constraints).statement(problem.may_fail)
