"""The adapter through which a user's own method or rule gets the problem that it was written for."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Answer, Evaluations, Method, Task
from jaxrobust.surrogate._data import OUTLIER
from jaxrobust.surrogate._model import Surrogate
from jaxrobust.surrogate._roles import roles_of


@dataclass(frozen=True)
class OnRows(Method[Task]):
    """Runs `method` on the `posed` problem, whose simulator returns `[objective, g1, ...]` with `g <= 0` feasible.

    Signs and limits are applied before the method is told of a call, and taken off the model that it answers with.
    """

    method: Method
    posed: Task

    def _seen(self, task: Task) -> Task:
        return self.posed.replace(may_fail=task.may_fail)

    def capacities(self, rows: int) -> tuple[int, ...]:
        return self.method.capacities(rows)

    def reserve(self, state: object, capacity: int, rows: int | Array) -> Any:
        return self.method.reserve(state, capacity, rows)

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> Any:
        if data is not None:
            data = Evaluations(data.points, jax.vmap(problem.rows)(data.outputs))
        return self.method.init(self._seen(problem), key, budget, data)

    def ask(self, problem: Task, state: object, pending: Array | None = None) -> tuple[Any, Array]:
        return self.method.ask(self._seen(problem), state, pending)

    def tell(self, problem: Task, state: object, point: Array, outputs: Array) -> Any:
        return self.method.tell(self._seen(problem), state, point, problem.rows(outputs))

    def is_irregular(self, problem: Task, state: object) -> Array | bool:
        return self.method.is_irregular(self._seen(problem), state)

    def result(self, problem: Task, state: object) -> Answer:
        answer = self.method.result(self._seen(problem), state)
        if isinstance(answer.model, Surrogate) and answer.model.is_of(self.posed):
            answer = answer._replace(model=_of_outputs(answer.model, problem))
        return answer


def _of_outputs(model: Surrogate, task: Task) -> Surrogate:
    """The model of the task's outputs, given that of its rows. Each output has that of the first row to read it."""
    roles = roles_of(task)
    rows = roles.term - sum(term.is_closed_form for term in task.terms)
    data = model.data.marked()
    y = data.y[:, rows] * roles.sign[None, :, None]
    marks = jnp.asarray(data.marks)[:, rows]
    data = data._replace(
        y=y.at[:, :, 0].add(roles.offset[None]),
        marks=jnp.where(marks == OUTLIER, marks, marks * roles.sign[None].astype(np.int8)),
        noise=None if data.noise is None else data.noise[:, rows],
        partial=data.partial[:, rows] if data.partial is not None and task.may_lack_outputs else None,
    )
    return dataclasses.replace(model, problem=task, data=data, positions=model.positions[rows])
