"""Subset simulation (Au and Beck 2001), with adaptive conditional sampling (Papaioannou et al. 2015)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Z95, Answer, Evaluations, Method, Reliability, Status, checks, wilson
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.reliability._monte_carlo import inputs_at
from jaxrobust.search import select

LENGTH = 10  # the states of a chain; one sample in so many seeds the next level
MOST_LEVELS = 30
STRAY_WEIGHT = 3.0  # about one over the chance that a proposal from within a region stays there


class Level(NamedTuple):
    """The event `margin > threshold`, on which the chains are conditioned."""

    number: Array
    threshold: Array
    probability: Array
    variance: Array  # of the logarithm of that probability, if levels were independent
    scales: Array  # of the limit states, so that their units do not matter
    ancestors: Array  # for each chain, the sample of level 0 from which it descends


class State(NamedTuple):
    key: Array
    batch: Batch
    status: Array
    level: Level
    step: Array
    stride: Array  # the standard deviation of a proposal
    proposals: Array
    heads: tuple[Array, Array]  # each chain's present scores and excesses
    samples: tuple[Array, Array]  # the same, for every step of this level
    estimate: Array  # the probability, then its interval
    lost: Array  # the estimated probability of inputs that give no output
    outcome: Array


def _margin(excess: Array, scales: Array) -> Array:
    """Positive where the system fails. A call with no output is never accepted into a chain."""
    margin = (excess / jnp.broadcast_to(scales, excess.shape)).max(-1)
    return jnp.where(jnp.isnan(excess).any(-1), -jnp.inf, margin)


def _relative_variance(inside: Array) -> Array:
    """Of the share of a level's samples, `(steps, chains)`, that are `inside`; chains count as independent."""
    shares = inside.astype(float).mean(0)
    return shares.var() / (len(shares) - 1) / shares.mean() ** 2


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method[Reliability]):
    """A small probability as a product of conditional ones near 0.1, each estimated by Markov chains.

    Args:
        samples: the calls for each level, a multiple of 10. By default an eighth of the budget, which reaches
            probabilities down to 1e-8.
    """

    samples: int | None = None

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)

    def __post_init__(self) -> None:
        if self.samples is not None and checks.count("samples", self.samples, 5 * LENGTH) % LENGTH:
            raise ValueError(f"samples must be a multiple of {LENGTH}, got {self.samples}")

    def _samples(self, budget: int) -> int:
        return self.samples or LENGTH * min(max(budget // (8 * LENGTH), 5), 10_000)

    def prepare(self, problem: Reliability, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        if budget < (samples := self._samples(budget)):
            raise ValueError(f"the budget of {budget} calls is below one level of {samples} samples; raise the budget")
        checks.count("samples times variables", samples * problem.space.point_size, 1, 2**27)
        return dataclasses.replace(self, samples=samples)

    def init(self, problem: Reliability, key: Array, budget: int, data: Evaluations | None = None) -> State:
        chains, zero, running = self._samples(budget) // LENGTH, jnp.int32(0), jnp.int32(Status.RUNNING)
        heads = jnp.zeros((chains, problem.space.scenario_size)), jnp.zeros((chains, problem.outputs))
        samples = jax.tree.map(lambda part: jnp.zeros((LENGTH, *part.shape)), heads)
        everything = jnp.array(-jnp.inf, float), jnp.ones(()), jnp.zeros(())
        level = Level(zero, *everything, jnp.ones(problem.outputs), jnp.zeros(chains, jnp.int32))
        unset, unknown = Batch(*[zero] * 5), jnp.full(3, jnp.nan, float)
        state = State(
            key, unset, running, level, zero, jnp.ones(()), heads[0], heads, samples, unknown, jnp.zeros(()), running
        )
        return self._propose(problem, state)

    def ask(self, problem: Reliability, state: State, pending: Array | None = None) -> tuple[State, Array]:
        def advance(state: State) -> State:
            state = self._accept(problem, state)
            return self._propose(problem, when(state.step == LENGTH, self._close_level, state))

        state = when(state.batch.complete, advance, state)
        queue, point, status = state.batch.issue(pending)
        status = jnp.where(state.outcome == Status.RUNNING, status, state.outcome)
        return state._replace(batch=queue, status=status), point

    def tell(self, problem: Reliability, state: State, point: Array, outputs: Array) -> State:
        return state._replace(batch=state.batch.receive(point, outputs)[0])

    def _propose(self, problem: Reliability, state: State) -> State:
        """A move that leaves the standard normal unchanged. The stride of level 0 is 1, which is a fresh sample."""
        key, draw_key = jax.random.split(state.key)
        noise = jax.random.normal(draw_key, state.proposals.shape)
        proposals = jnp.sqrt(1 - state.stride**2) * state.heads[0] + state.stride * noise
        return state._replace(key=key, proposals=proposals, batch=batch(inputs_at(problem, proposals), problem.width))

    def _accept(self, problem: Reliability, state: State) -> State:
        """Move the chains whose proposals lie in the level, and steer the share of those towards 0.44."""
        level, first = state.level, state.level.number == 0
        excess = jax.vmap(problem.excess)(state.batch.outputs[:, : problem.outputs])
        if problem.failed_calls == "failures":
            excess = jnp.where(jnp.isnan(excess), jnp.inf, excess)
        accepted = first | (_margin(excess, level.scales) > level.threshold)
        heads = select(accepted[:, None], (state.proposals, excess), state.heads)
        samples = jax.tree.map(lambda rows, row: rows.at[state.step].set(row), state.samples, heads)
        stride = jnp.minimum(state.stride * jnp.exp(0.5 * (accepted.astype(float).mean() - 0.44)), 1)
        # Proposals that leave the level for a region without output show how likely that is, beside the level itself.
        strays = jnp.isnan(excess).any(1).astype(float).mean() * level.probability * ~first
        state = state._replace(lost=state.lost + STRAY_WEIGHT * strays / LENGTH)
        return state._replace(step=state.step + 1, stride=stride, heads=heads, samples=samples)

    def _close_level(self, state: State) -> State:
        level, first, (_, excess) = state.level, state.level.number == 0, state.samples
        chains, n = len(level.ancestors), LENGTH * len(level.ancestors)
        deviations = jnp.nanstd(jnp.where(jnp.isinf(excess), jnp.nan, excess), (0, 1))
        scales = jnp.where(first & (deviations > 0), deviations, level.scales)
        margins = _margin(excess, scales)
        ancestors = jnp.where(first, jnp.arange(n, dtype=jnp.int32), jnp.tile(level.ancestors, LENGTH))
        lost = jnp.where(first, jnp.isneginf(margins).astype(float).mean(), state.lost)
        estimate = self._estimate(level, margins > 0, ancestors, lost)

        # The next level lies above the highest tenth's floor. On a plateau that is fewer samples, or none.
        order = jnp.argsort(-margins.ravel())
        threshold = margins.ravel()[order[chains]]
        inside = margins > threshold
        count = inside.sum(dtype=jnp.int32)
        seeds = order[jnp.arange(chains, dtype=jnp.int32) % jnp.maximum(count, 1)]
        following = Level(
            level.number + 1,
            threshold,
            level.probability * count.astype(float) / n,
            level.variance + _relative_variance(inside),
            scales,
            ancestors[seeds],
        )
        stuck = (count == 0) | (following.number == MOST_LEVELS)
        outcome = jnp.where(stuck, jnp.int32(Status.LIMIT), state.outcome)
        return state._replace(
            level=following,
            step=jnp.int32(0),
            stride=jnp.where(first, 0.6, state.stride),
            heads=jax.tree.map(lambda rows: rows.reshape(n, -1)[seeds], state.samples),
            estimate=estimate,
            lost=lost,
            outcome=jnp.where((margins > 0).sum() >= chains, jnp.int32(Status.CONVERGED), outcome),
        )

    def _estimate(self, level: Level, failing: Array, ancestors: Array, lost: Array) -> Array:
        """The probability and its interval, from the failing samples of this level.

        Levels are correlated through their seeds. How few ancestors the failing samples have measures that too
        (Chan and Lai 2013), but noisily, so the larger of that variance and the usual one is taken.
        """
        n, share = failing.size, failing.astype(float).mean()
        families = jnp.zeros(n).at[ancestors].add(failing.ravel().astype(float)) / (share * n)
        variance = jnp.maximum(level.variance + _relative_variance(failing), (families**2).sum() - 1 / n)
        value = level.probability * share
        interval = value * jnp.exp(Z95 * jnp.sqrt(variance) * jnp.array([-1.0, 1.0]))
        bound = level.probability * jnp.exp(Z95 * jnp.sqrt(level.variance)) * wilson(0.0, failing.shape[1])[1]
        interval = jnp.where(share > 0, interval, jnp.stack([value, bound]))
        low, high = jnp.where(level.number == 0, jnp.stack(wilson(share, n)), interval)
        return jnp.where((lost < 1) | (level.number > 0), jnp.stack([value, low, jnp.minimum(high + lost, 1)]), jnp.nan)

    def result(self, problem: Reliability, state: State) -> Answer:
        value, interval = state.estimate[0], state.estimate[1:]
        return Answer(jnp.zeros(0), value, state.status, interval=interval, near_failures=state.lost > 0)
