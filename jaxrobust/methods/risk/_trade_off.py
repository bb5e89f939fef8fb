"""The default for two or three objectives: a front on the models, improved where optimism would gain most of it.

Each design of the front answers one *aim*: a point of the simplex from which it minimizes the highest excess of the
scaled objectives (Pascoletti and Serafini 1984). The aims are evenly spread, and so is the front.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Z95, Front, Problem, checks, sobol_table
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.risk._cases import SPARE, first_cases, renewed
from jaxrobust.methods.risk._risk_bounds import RiskBounds
from jaxrobust.methods.risk._risks import COARSE, Risks
from jaxrobust.search import _sqp, if_needed, spread
from jaxrobust.surrogate import Estimate, Posterior, Proposal

SPREAD = 2.0  # standard deviations of optimism, and of caution in the constraints
AUGMENTATION = 1e-3  # the weight of the sum of the objectives, which keeps dominated designs from tying
POLISHED = 4  # designs of the front at each step but the last
RAREST = -4.9  # the normal score of a probability below which nothing more is gained
CASES = 20


class Memory(NamedTuple):
    key: Array  # of the common random numbers
    designs: Array
    cases: Any


def _aims(objectives: int, size: int) -> np.ndarray:
    if objectives == 2:
        return np.stack([np.linspace(0, 1, size), np.linspace(1, 0, size)], 1)
    cuts = np.sort(sobol_table(size - 3, 2), 1)
    return 1.5 * np.vstack([np.eye(3), np.diff(cuts, prepend=0, append=1, axis=1)])


def _undominated(objectives: Array, allowed: Array) -> Array:
    """Of equal designs, the first counts."""
    no_worse = (objectives[None] <= objectives[:, None]).all(2) & allowed[None]
    return allowed & ~(no_worse & (~no_worse.T | np.tri(len(allowed), k=-1, dtype=bool))).any(1)


class _View:
    """Splits the measures (last axis) into objectives and constraints."""

    def __init__(self, risks: Risks) -> None:
        self.risks, self.posterior, terms = risks, risks.posterior, risks.posterior.problem.terms
        probabilities = [i for i, term in enumerate(terms) if term.is_probability]
        self.count = risks.posterior.problem.objectives
        self.floors = np.array([RAREST if i in probabilities else -np.inf for i in range(self.count)])
        # A probability above one half is of no interest.
        self.limited = np.array([*probabilities, *range(self.count, risks.posterior.problem.measured)], int)
        self.caution = jnp.where(
            np.arange(len(risks.measures)) < self.count - sum(term.is_closed_form for term in terms), 0, SPREAD
        )

    def objectives(self, values: Array) -> Array:
        return jnp.maximum(values[..., : self.count], jnp.broadcast_to(self.floors, values[..., : self.count].shape))

    def limits(self, x: Array, values: Array) -> Array:
        scaled = jnp.atleast_2d(values) / self.risks.scale[None]
        return jnp.concatenate([scaled[:, self.limited].ravel(), self.posterior.rules(x)])


@dataclass(frozen=True, kw_only=True)
class TradeOff(Composed[Problem]):
    """Call the design whose optimistic measures would improve the cautious front over the most aims.

    Args:
        samples: the quasi-Monte Carlo sample on which each measure is estimated.
    """

    samples: int = 1024

    handles: ClassVar[tuple[str, ...]] = (*RiskBounds.handles, "trade-offs")

    def check(self, problem: Problem) -> None:
        checks.count("samples", self.samples, COARSE, 65_536)
        if problem.aims < 2:
            raise ValueError("TradeOff needs a list of two or three objectives; leave out method=")

    def remember(self, problem: Problem, key: Array) -> Memory:
        designs = jax.random.uniform(key, Estimate.none(problem).front.x.shape)
        return Memory(key, designs, first_cases(problem, key, SPARE if problem.space.random else CASES))

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        keys = jax.random.split(key, 4)
        view = _View(Risks(posterior, memory.key, self.samples, cases=memory.cases))
        aims = _aims(view.count, len(memory.designs))

        # 1. The measures of a pool of designs around the last front, with their doubts.
        pool = _pool(posterior, memory.designs, keys[0])
        middle, hope = (
            jax.lax.map(lambda x, beta=beta: view.risks.at(x, beta, coarse=True), pool, batch_size=16)
            for beta in (0, -SPREAD)
        )
        feared = 2 * middle - hope
        sure, possible = (jax.vmap(view.limits)(pool, values).max(1, initial=0) for values in (feared, hope))

        # 2. The front on the models: the best design for each aim, with objectives scaled by that front's extent.
        allowed = sure <= jnp.maximum(sure.min(), 0)
        front = jnp.where(_undominated(view.objectives(middle), allowed)[:, None], view.objectives(middle), jnp.nan)
        ideal = jnp.nanmin(front, 0)
        extent = jnp.maximum(jnp.nanmax(front, 0) - ideal, 1e-2 * view.risks.scale[: view.count])

        def excesses(values: Array, aim: Array) -> Array:
            scaled = (view.objectives(values) - ideal[None]) / extent[None]
            return scaled - aim[None] + AUGMENTATION * scaled.sum(1, keepdims=True)

        def scores(values: Array) -> Array:
            return jax.vmap(lambda aim: excesses(values, aim).max(1))(aims)

        designs = pool[jnp.where(allowed[None], scores(middle), jnp.inf).argmin(1)]
        designs, cases = _polished(view, excesses, aims, designs, keys[1])

        # 3. The call.
        safe = jnp.where(allowed[None], scores(feared), jnp.inf).min(1, keepdims=True)
        gains = jnp.maximum(safe - scores(hope), 0).sum(0)
        x = pool[jnp.where(possible <= 0, gains, -1 - possible).argmax()]
        risks = renewed(view.risks.over(cases), x[None], SPREAD, keys[2])
        stakes = jnp.where(risks.at(x, 3, coarse=True) > -1e-2 * risks.scale, 1, 1e-3)
        w = risks.most_telling(x, stakes.at[: view.count].set(risks.scale[: view.count] / extent), keys[3])

        # 4. The answer: the front, and its design nearest to the ideal.
        knee = jnp.where(allowed, excesses(middle, 0 * ideal).sum(1), jnp.inf).argmin()
        rough = Estimate.between(pool[knee], w, hope[knee], middle[knee], feared[knee], sure[knee] <= 0)
        rough = jax.tree.map(jnp.full_like, posterior.answer, rough._replace(front=posterior.answer.front))
        answer = if_needed(posterior.last, lambda: _assessed(view, risks, designs, extent, rough, key), rough)
        return Proposal(x, w, answer, Memory(memory.key, designs, risks.cases))


def _pool(posterior: Posterior[Problem], designs: Array, key: Array) -> Array:
    """The front, mutations of it at many scales, blends of its neighbours, and designs from all over."""
    keys, (size, dimension) = jax.random.split(key, 4), designs.shape
    scales = 10 ** jax.random.uniform(keys[0], (size, 1), minval=-2.5, maxval=-0.3)
    mutated = designs + scales * jax.random.normal(keys[1], designs.shape)
    blended = designs + jax.random.uniform(keys[2], (size, 1), minval=-1) * (jnp.roll(designs, 2, 0) - designs)
    pool = jnp.clip(
        jnp.concatenate([designs, mutated, blended, spread(jax.random.uniform(keys[3], (dimension,)), 2 * size)]), 0, 1
    )
    return posterior.space.lattice.snap(pool) if posterior.space.lattice else pool


def _polished(view: _View, excesses: Any, aims: np.ndarray, designs: Array, key: Array) -> tuple[Array, Any]:
    """SQP on the continuous variables of a few designs, or at the end of all."""
    last, order = view.posterior.last, jax.random.permutation(key, len(designs))
    held = view.posterior.space.lattice.discrete if view.posterior.space.lattice else False

    def polish(i: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        start, aim = state[0][order[i]], jnp.asarray(aims)[order[i]]
        risks = renewed(view.risks.over(state[1]), start[None], SPREAD, key)

        def rows(x: Array) -> Array:
            values = risks.in_each_case(x := jnp.where(held, start, x), view.caution)
            return jnp.concatenate([excesses(values, aim).ravel(), view.limits(x, values)])

        count = view.count * (1 if risks.cases is None else len(risks.cases))
        x, _ = _sqp.constrained_values(rows, start, jnp.where(last, 16, 4), 1e-4, count)
        return state[0].at[order[i]].set(jnp.where(held, start, x)), risks.cases

    return jax.lax.fori_loop(0, jnp.where(last, len(designs), POLISHED), polish, (designs, view.risks.cases))


def _assessed(view: _View, risks: Risks, designs: Array, extent: Array, rough: Estimate, key: Array) -> Estimate:
    def bounds(x: Array) -> tuple[Array, Any]:
        own = renewed(risks, x[None], 0, key)
        return jax.lax.map(lambda beta: own.at(x, beta, outputs=own.known), jnp.array([-Z95, 0, Z95])), own.worst(x)

    table, cases = jax.lax.map(bounds, designs)
    checked = table[:, 2].at[:, : view.count].set(table[:, 1, : view.count] - 1e-2)
    violations = jax.vmap(view.limits)(designs, checked).max(1, initial=0)
    kept = _undominated(table[:, 1, : view.count], violations <= 0)
    knee = jnp.where(
        kept.any(), jnp.where(kept, (table[:, 1, : view.count] / extent[None]).sum(1), jnp.inf), violations
    ).argmin()
    parts = designs, table[:, 1], table[:, ::2].swapaxes(1, 2)
    front = Front(*(jnp.where(kept.reshape(-1, *[1] * (part.ndim - 1)), part, jnp.nan) for part in parts))
    estimate = Estimate.between(designs[knee], rough.w, *table[knee], kept.any())  # type: ignore[call-arg]
    return jax.tree.map(jnp.full_like, rough, estimate._replace(front=front, scenarios=cases[knee]))
