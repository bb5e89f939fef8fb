"""Plain Monte Carlo for a failure probability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Answer, Evaluations, Method, Reliability, Status, checks, from_score, wilson
from jaxrobust.methods._batch import Batch, batch, when

_DRAWN_TOGETHER = 256


class State(NamedTuple):
    key: Array
    batch: Batch
    status: Array
    counts: Array  # of safe samples, failing samples and calls that gave no output


def inputs_at(problem: Reliability, scores: Array) -> Array:
    """The simulator's inputs for independent standard normal scores."""
    return problem.space.scenario(from_score(scores))[1]


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method[Reliability]):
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

    def _draw(self, problem: Reliability, key: Array) -> tuple[Array, Batch]:
        key, draw_key = jax.random.split(key)
        scores = jax.random.normal(draw_key, (_DRAWN_TOGETHER, problem.space.scenario_size))
        return key, batch(inputs_at(problem, scores), problem.width)

    def init(self, problem: Reliability, key: Array, budget: int, data: Evaluations | None = None) -> State:
        return State(*self._draw(problem, key), jnp.int32(Status.RUNNING), jnp.zeros(3, jnp.int32))

    def ask(self, problem: Reliability, state: State, pending: Array | None = None) -> tuple[State, Array]:
        key, queue = when(state.batch.complete, lambda old: self._draw(problem, old[0]), (state.key, state.batch))
        queue, point, status = queue.issue(pending)
        safe, failing, _ = state.counts.astype(float)
        # One safe sample is added, so that a first few failures do not pass for certainty.
        precise = (failing >= 10) & (safe + 1 < self.tolerance**2 * failing * (safe + failing))
        return State(key, queue, jnp.where(precise, jnp.int32(Status.CONVERGED), status), state.counts), point

    def tell(self, problem: Reliability, state: State, point: Array, outputs: Array) -> State:
        queue, awaited = state.batch.receive(point, outputs)
        excess = problem.excess(outputs[: problem.outputs]).max()
        lost = jnp.isnan(outputs).any()
        fails = lost & (problem.failed_calls == "failures")
        outcome = jnp.stack([~lost & (excess <= 0), (~lost & (excess > 0)) | fails, lost & ~fails])
        return state._replace(batch=queue, counts=state.counts + (awaited & outcome).astype(jnp.int32))

    def result(self, problem: Reliability, state: State) -> Answer:
        safe, failing, lost = state.counts.astype(float)
        n = safe + failing + lost
        interval = jnp.stack([wilson(failing / n, n)[0], wilson((failing + lost) / n, n)[1]])
        return Answer(jnp.zeros(0), failing / (safe + failing), state.status, interval=interval, near_failures=lost > 0)
