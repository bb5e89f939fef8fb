"""The first-order reliability method, by the HL-RF iteration with a line search (Zhang and Der Kiureghian 1995)."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrobust import Status
from jaxrobust.kriging import sobol
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.reliability._limit_state import simulator_inputs
from jaxrobust.search import select
from jaxrobust.surrogate import Answer, Evaluations, Method, Tangent, Task, checks

FARTHEST = 8.0  # No step goes beyond so many standard deviations, which is a probability of 6e-16.
UNION_SAMPLES = 2048


class State(NamedTuple):
    """The limit states are searched one after the other.

    Attributes:
        key, batch, status: a random key, the call that is out, and the status of the last `ask`.
        current: the index of the limit state that is being searched.
        calls: how many calls that search has made.
        trial: the normal scores of the call that is out.
        tangents: the best tangent so far of each limit state, stacked.
        converged: for each limit state, whether its search converged.
        probability, interval, design_point: the present answer.
    """

    key: Array
    batch: Batch
    status: Array
    current: Array
    calls: Array
    trial: Array
    tangents: Tangent
    converged: Array
    probability: Array
    interval: Array
    design_point: Array


@dataclass(frozen=True, kw_only=True)
class FORM(Method[Task]):
    """Replace each limit state by its tangent plane at the most probable failing point, found with gradients.

    The result is exact for limit states that are linear in the normal scores. Otherwise its error is unknown, so
    there is no interval. The result's `u` is the most probable failing point.

    Args:
        tolerance: stop when the next step is shorter than this, in standard deviations.
        steps: the most calls for one limit state.
    """

    tolerance: float = 1e-4
    steps: int = 100

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)
    needs_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.non_negative("tolerance", self.tolerance)
        checks.count("steps", self.steps, 2)

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, start_key = jax.random.split(key)
        count = len(problem.terms)
        size = problem.space.scenario_size
        trial = _start(start_key, size, attempt=jnp.int32(0))
        return State(
            key=key,
            batch=_call_at(problem, trial),
            status=jnp.int32(Status.RUNNING),
            current=jnp.int32(0),
            calls=jnp.int32(0),
            trial=trial,
            tangents=Tangent(jnp.zeros((count, size)), jnp.full(count, jnp.nan, float), jnp.zeros((count, size))),
            converged=jnp.zeros(count, bool),
            probability=jnp.array(jnp.nan, float),
            interval=jnp.full(2, jnp.nan, float),
            design_point=jnp.full(problem.space.point_size, jnp.nan, float),
        )

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        state = when(state.batch.complete, functools.partial(self._step, problem), state)
        queue, point, status = state.batch.issue(pending)
        ending = jnp.where(state.converged.all(), jnp.int32(Status.CONVERGED), jnp.int32(Status.LIMIT))
        status = jnp.where(state.current < len(problem.terms), status, ending)
        return state._replace(batch=queue, status=status), point

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        queue, _ = state.batch.receive(point, outputs)
        return state._replace(batch=queue)

    def result(self, problem: Task, state: State) -> Answer:
        return Answer(jnp.zeros(0), state.probability, state.status, interval=state.interval, u=state.design_point)

    def _step(self, task: Task, state: State) -> State:
        key, start_key, union_key = jax.random.split(state.key, 3)

        # 1. Linearize the limit states at the trial.
        linearized = _tangents(task, state.trial, state.batch.outputs[0])
        new = jax.tree.map(lambda rows: rows[state.current], linearized)
        old = jax.tree.map(lambda rows: rows[state.current], state.tangents)

        # 2. Accept the trial if it lowers the merit, or if there is nothing to compare it with.
        is_starting = (state.calls == 0) | ~(old.slope > 0)
        is_accepted = ~jnp.isnan(new.excess) & (is_starting | _lowers_the_merit(old, new))
        best = select(is_accepted, new, old)

        # 3. From an accepted trial, take the HL-RF step. Otherwise halve the last step.
        full_step = best.step(jnp.clip(best.index, -FARTHEST, FARTHEST))
        step = jnp.where(is_accepted, full_step, (state.trial - best.scores) / 2)

        # 4. The search ends with a short step. It has converged unless halving alone made that step short.
        has_slope = best.slope > 0
        shortest = jnp.maximum(self.tolerance, 30 * jnp.finfo(step.dtype).eps)
        is_short = has_slope & (jnp.linalg.norm(step) <= shortest)
        has_converged = is_short & (is_accepted | (jnp.linalg.norm(full_step) < self.tolerance**0.5))
        has_ended = is_short | (state.calls + 1 >= self.steps)

        # 5. Start afresh for the next limit state, or where there is no slope to follow.
        calls = jnp.where(has_ended, 0, state.calls + 1)
        trial = jnp.where(has_ended | ~has_slope, _start(start_key, len(step), calls), best.scores + step)

        # Until its turn, a limit state keeps its tangent at the first point.
        tangents = jax.vmap(select)(jnp.isnan(state.tangents.excess), linearized, state.tangents)
        state = state._replace(
            key=key,
            batch=_call_at(task, trial),
            current=state.current + has_ended,
            calls=calls,
            trial=trial,
            tangents=jax.tree.map(lambda rows, row: rows.at[state.current].set(row), tangents, best),
            converged=state.converged.at[state.current].set(has_converged),
        )
        return _with_answer(task, state, union_key)


def _call_at(task: Task, scores: Array) -> Batch:
    return batch(simulator_inputs(task.space, scores)[None], task.scalar_width)


def _start(key: Array, size: int, attempt: Array) -> Array:
    """Scores beside the origin, at which symmetry could cancel the gradient. Each attempt goes further out."""
    radius = jnp.minimum(0.1 + 0.3 * attempt.astype(float), 3)
    return radius * jax.random.normal(key, (size,)) / size**0.5


def _tangents(task: Task, scores: Array, outputs: Array) -> Tangent:
    """The stacked tangents of the limit states, from the outputs and the Jacobian of the call at `scores`."""
    values = outputs[: task.outputs]
    jacobian = outputs[task.outputs : task.scalar_width].reshape(task.outputs, -1)
    inputs_by_scores = jax.jacfwd(functools.partial(simulator_inputs, task.space))(scores)
    gradients = jnp.stack([term.sign * jacobian[term.output] for term in task.terms]) @ inputs_by_scores
    return Tangent(jnp.tile(scores, (len(task.terms), 1)), task.excess(values), gradients)


def _lowers_the_merit(old: Tangent, new: Tangent) -> Array:
    """The merit is `|scores|^2 / 2 + price |excess|`, with a price that makes the HL-RF step one of descent."""
    price = 2 * jnp.maximum(jnp.linalg.norm(old.scores), jnp.abs(old.index)) / old.slope

    def merit(tangent: Tangent) -> Array:
        return tangent.scores @ tangent.scores / 2 + price * jnp.abs(tangent.excess)

    return (merit(new) < merit(old)) & (new.slope > 0)


def _with_answer(task: Task, state: State, key: Array) -> State:
    """The state with the probability that any of the tangents is positive, and with the nearest design point."""
    excesses = state.tangents.excess
    indices, slopes, normals = jax.vmap(lambda tangent: (tangent.index, tangent.slope, tangent.normal))(state.tangents)

    # A search that ended far from its tangent's zero found no boundary, so the sign that it saw holds everywhere.
    has_ended = jnp.arange(len(task.terms)) < state.current
    gave_up = has_ended & ~state.converged & (jnp.abs(excesses) > slopes)
    has_boundary = (jnp.abs(indices) < FARTHEST) & ~gave_up
    indices = jnp.where(has_boundary, indices, jnp.where(excesses > 0, -jnp.inf, jnp.inf))
    normals = jnp.where(has_boundary[:, None], normals, 0)

    probability = jnp.where(jnp.isnan(excesses).any(), jnp.nan, _union(indices, normals, key))
    bound = jnp.where(state.converged.all(), len(task.terms) * ndtr(-FARTHEST), 1)
    nearest = indices.argmin()
    design_point = simulator_inputs(task.space, indices[nearest] * normals[nearest])
    return state._replace(
        probability=probability,
        interval=jnp.where(probability == 0, jnp.stack([probability, bound]), jnp.nan),
        design_point=jnp.where(has_boundary[nearest], design_point, jnp.nan),
    )


def _union(indices: Array, normals: Array, key: Array) -> Array:
    """The probability of any of the half-spaces `normal . scores > index`.

    It is the sum of each one's probability times its mean of one over the number that hold (Owen et al. 2019),
    which is as accurate for rare events as for common ones.
    """
    probabilities = ndtr(-indices)
    if len(probabilities) == 1:
        return probabilities[0]
    cube = sobol(key, UNION_SAMPLES, 1 + normals.shape[1])
    heights = ndtri(cube[:, 1:]) @ normals.T
    correlations = normals @ normals.T

    def own_share(j: Array) -> Array:
        """Move every sample along normal `j` into that half-space, and count the half-spaces that hold it."""
        own_heights = -ndtri(cube[:, 0] * jnp.maximum(probabilities[j], 1e-30))
        moved = heights + (own_heights - heights[:, j])[:, None] * correlations[j][None]
        holds = (moved > indices[None]).at[:, j].set(True)
        return (1 / holds.sum(1, dtype=probabilities.dtype)).mean()

    shares = jax.lax.map(own_share, jnp.arange(len(probabilities)))
    return jnp.clip(probabilities @ shares, probabilities.max(), 1)
