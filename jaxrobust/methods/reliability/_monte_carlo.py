"""Plain Monte Carlo for a failure probability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Status
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.reliability._limit_state import excess_of_calls, simulator_inputs
from jaxrobust.surrogate import Answer, Doubt, Evaluations, Method, Task, checks, wilson

DRAWN_TOGETHER = 256
FEWEST_FAILURES = 10  # With fewer, the coefficient of variation is itself too uncertain to stop on.


class State(NamedTuple):
    """The samples that are out, and the counts of those that were safe, failing, or gave no output."""

    key: Array
    batch: Batch
    status: Array
    safe: Array
    failing: Array
    unknown: Array


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method[Task]):
    """The share of independent samples that fail, with Wilson's interval.

    Calls that give no output are left out of the share, and the interval allows for their being either safe or
    not, unless the problem counts them as failures. Points that it did not ask for are no random samples, and are
    ignored.

    Args:
        tolerance: stop once the estimate's coefficient of variation is below this.
    """

    tolerance: float = 0.0

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)
    handles: ClassVar[tuple[str, ...]] = ("samples",)

    def __post_init__(self) -> None:
        checks.non_negative("tolerance", self.tolerance)

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, queue = _draw(problem, key)
        zero = jnp.int32(0)
        return State(key, queue, jnp.int32(Status.RUNNING), safe=zero, failing=zero, unknown=zero)

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        def draw_again(spent: tuple[Array, Batch]) -> tuple[Array, Batch]:
            key, _ = spent
            return _draw(problem, key)

        key, queue = when(state.batch.complete, draw_again, (state.key, state.batch))
        queue, point, status = queue.issue(pending)
        status = jnp.where(self._is_precise(state), jnp.int32(Status.CONVERGED), status)
        return state._replace(key=key, batch=queue, status=status), point

    def _is_precise(self, state: State) -> Array:
        """Whether the squared coefficient of variation, `safe / (failing * n)`, is small enough.

        One safe sample is added, so that a first few failures do not pass for certainty.
        """
        safe = state.safe.astype(float)
        failing = state.failing.astype(float)
        return (failing >= FEWEST_FAILURES) & (safe + 1 < self.tolerance**2 * failing * (safe + failing))

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        queue, was_asked_for = state.batch.receive(point, outputs)
        excess = excess_of_calls(problem, outputs).max()
        return state._replace(
            batch=queue,
            safe=state.safe + (was_asked_for & (excess <= 0)),
            failing=state.failing + (was_asked_for & (excess > 0)),
            unknown=state.unknown + (was_asked_for & jnp.isnan(excess)),
        )

    def result(self, problem: Task, state: State) -> Answer:
        safe, failing, unknown = (count.astype(float) for count in (state.safe, state.failing, state.unknown))
        n = safe + failing + unknown
        low, _ = wilson(failing / n, n)
        _, high = wilson((failing + unknown) / n, n)
        return Answer(
            x=jnp.zeros(0),
            value=failing / (safe + failing),
            status=state.status,
            interval=jnp.stack([low, high]),
            doubts=Doubt.FAILED_CALLS.when(unknown > 0),
        )


def _draw(task: Task, key: Array) -> tuple[Array, Batch]:
    key, draw_key = jax.random.split(key)
    scores = jax.random.normal(draw_key, (DRAWN_TOGETHER, task.space.scenario_size))
    return key, batch(simulator_inputs(task.space, scores), task.scalar_width)
