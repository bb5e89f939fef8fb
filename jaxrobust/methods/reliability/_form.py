"""The first-order reliability method, by the HL-RF iteration with a line search (Zhang and Der Kiureghian 1995)."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrobust._statement import Answer, Evaluations, Method, Reliability, Status, checks, sobol
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.reliability._monte_carlo import inputs_at
from jaxrobust.search import select

FARTHEST = 8.0  # standard deviations; a probability of 6e-16
_UNION_SAMPLES = 2048


class Tangent(NamedTuple):
    """A limit state's excess and gradient at some normal scores."""

    scores: Array
    excess: Array
    gradient: Array

    @property
    def slope(self) -> Array:
        return jnp.linalg.norm(self.gradient)

    @property
    def beta(self) -> Array:
        """The signed distance from the origin to the plane on which the linearized excess is zero."""
        return (self.gradient @ self.scores - self.excess) / self.slope


class State(NamedTuple):
    key: Array
    batch: Batch
    status: Array
    output: Array  # the limit state being searched
    calls: Array  # spent on it
    trial: Array
    tangents: Tangent  # the best so far of each limit state
    converged: Array
    estimate: Array  # the probability, then its interval
    point: Array


@dataclass(frozen=True, kw_only=True)
class FORM(Method[Reliability]):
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

    def init(self, problem: Reliability, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, start_key = jax.random.split(key)
        m, d, zero = problem.outputs, problem.space.scenario_size, jnp.int32(0)
        trial = _start(start_key, d, zero)
        tangents = Tangent(jnp.zeros((m, d)), jnp.full(m, jnp.nan, float), jnp.zeros((m, d)))
        queue = batch(inputs_at(problem, trial)[None], problem.width)
        unknown = jnp.full(3, jnp.nan, float), jnp.full(problem.space.point_size, jnp.nan, float)
        return State(key, queue, jnp.int32(Status.RUNNING), zero, zero, trial, tangents, jnp.zeros(m, bool), *unknown)

    def ask(self, problem: Reliability, state: State, pending: Array | None = None) -> tuple[State, Array]:
        state = when(state.batch.complete, functools.partial(self._advance, problem), state)
        queue, point, status = state.batch.issue(pending)
        outcome = jnp.where(state.converged.all(), jnp.int32(Status.CONVERGED), jnp.int32(Status.LIMIT))
        return state._replace(batch=queue, status=jnp.where(state.output < problem.outputs, status, outcome)), point

    def tell(self, problem: Reliability, state: State, point: Array, outputs: Array) -> State:
        return state._replace(batch=state.batch.receive(point, outputs)[0])

    def _advance(self, problem: Reliability, state: State) -> State:
        key, start_key, union_key = jax.random.split(state.key, 3)
        m, j, outputs = problem.outputs, state.output, state.batch.outputs[0]
        chain = jax.jacfwd(functools.partial(inputs_at, problem))(state.trial)
        gradients = problem.sign * outputs[m:].reshape(m, -1) @ chain
        seen = Tangent(jnp.tile(state.trial, (m, 1)), problem.excess(outputs[:m]), gradients)
        old, new = (jax.tree.map(lambda rows: rows[j], tangents) for tangents in (state.tangents, seen))

        # Accept the trial if it lowers |scores|^2 / 2 + price |excess|; if not, halve the step.
        price = 2 * jnp.maximum(jnp.linalg.norm(old.scores), jnp.abs(old.beta)) / old.slope
        before, after = (end.scores @ end.scores / 2 + price * jnp.abs(end.excess) for end in (old, new))
        starting = (state.calls == 0) | ~(old.slope > 0)
        accepted = ~jnp.isnan(new.excess) & (starting | ((after < before) & (new.slope > 0)))
        best = select(accepted, new, old)
        target = jnp.clip(best.beta, -FARTHEST, FARTHEST) * best.gradient / best.slope
        trial = jnp.where(accepted, target, (best.scores + state.trial) / 2)

        calls, sloped = state.calls + 1, best.slope > 0
        short = jnp.linalg.norm(trial - best.scores) <= jnp.maximum(self.tolerance, 30 * jnp.finfo(trial.dtype).eps)
        converged = sloped & short & (accepted | (jnp.linalg.norm(target - best.scores) < self.tolerance**0.5))
        ended = (sloped & short) | (calls >= self.steps)
        calls = jnp.where(ended, 0, calls)
        trial = jnp.where(ended | ~sloped, _start(start_key, len(trial), calls), trial)

        # Until its turn, a limit state keeps its tangent at the first point.
        tangents = jax.vmap(select)(jnp.isnan(state.tangents.excess), seen, state.tangents)
        tangents = jax.tree.map(lambda rows, row: rows.at[j].set(row), tangents, best)
        state = state._replace(key=key, output=j + ended.astype(jnp.int32), calls=calls, trial=trial, tangents=tangents)
        state = state._replace(converged=state.converged.at[j].set(converged))
        return _estimated(problem, state, union_key)._replace(
            batch=batch(inputs_at(problem, trial)[None], problem.width)
        )

    def result(self, problem: Reliability, state: State) -> Answer:
        return Answer(jnp.zeros(0), state.estimate[0], state.status, interval=state.estimate[1:], u=state.point)


def _start(key: Array, dimension: int, attempt: Array) -> Array:
    """Beside the origin, where symmetry can cancel the gradient; further out while there is no output or no slope."""
    return jnp.minimum(0.1 + 0.3 * attempt.astype(float), 3) * jax.random.normal(key, (dimension,)) / dimension**0.5


def _estimated(problem: Reliability, state: State, key: Array) -> State:
    tangents = state.tangents
    indices, slopes = jax.vmap(lambda tangent: (tangent.beta, tangent.slope))(tangents)
    # A search that ended far from its tangent's zero found no boundary: the sign that it saw holds everywhere.
    searched = jnp.arange(problem.outputs) < state.output
    absent = ~(jnp.abs(indices) < FARTHEST) | (searched & ~state.converged & (jnp.abs(tangents.excess) > slopes))
    indices = jnp.where(absent, jnp.where(tangents.excess > 0, -jnp.inf, jnp.inf), indices)
    normals = jnp.where(absent[:, None], 0, tangents.gradient / slopes[:, None])
    value = jnp.where(jnp.isnan(tangents.excess).any(), jnp.nan, _union(indices, normals, key))
    bound = jnp.where(state.converged.all(), problem.outputs * ndtr(-FARTHEST), 1)
    interval = jnp.where(value == 0, jnp.stack([value, bound]), jnp.nan)
    j = indices.argmin()
    point = jnp.where(absent[j], jnp.nan, inputs_at(problem, indices[j] * normals[j]))
    return state._replace(estimate=jnp.append(value, interval), point=point)


def _union(indices: Array, normals: Array, key: Array) -> Array:
    """The probability of any of the half-spaces `normal . scores > index`.

    It is the sum of each one's probability times its mean of one over the number that hold (Owen et al. 2019),
    which is as accurate for rare events as for common ones.
    """
    each = ndtr(-indices)
    if len(each) == 1:
        return each[0]
    cube = sobol(key, _UNION_SAMPLES, 1 + normals.shape[1])
    free, correlations = ndtri(cube[:, 1:]) @ normals.T, normals @ normals.T

    def alone(j: Array) -> Array:
        depth = -ndtri(cube[:, 0] * jnp.maximum(each[j], 1e-30))
        holds = free + (depth - free[:, j])[:, None] * correlations[j][None] > indices[None]
        return (1 / holds.at[:, j].set(True).sum(1, dtype=each.dtype)).mean()

    return jnp.clip(each @ jax.lax.map(alone, jnp.arange(len(each))), each.max(), 1)
