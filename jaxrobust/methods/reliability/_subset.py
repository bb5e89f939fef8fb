"""Subset simulation (Au and Beck 2001), with adaptive conditional sampling (Papaioannou et al. 2015)."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Status
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.reliability._limit_state import excess_of_calls, simulator_inputs
from jaxrobust.search import select
from jaxrobust.surrogate import Z95, Answer, Doubt, Evaluations, Method, Task, checks, wilson

LENGTH = 10  # A chain has so many states, and one sample in so many seeds the next level.
FEWEST_CHAINS = 5
MOST_CHAINS = 10_000  # This limits only the default.
MOST_LEVELS = 30
FIRST_STRIDE = 0.6
ACCEPTANCE = 0.44  # The stride is steered towards this share of accepted proposals.
STRAY_WEIGHT = 3.0  # This is about one over the chance that a proposal from within a region stays there.


class Samples(NamedTuple):
    """Normal scores, and the excess of each limit state at them. Both are along the last axis."""

    scores: Array
    excess: Array


class Level(NamedTuple):
    """The event `margin > threshold`, on which the chains are conditioned. Level 0 is the whole space.

    Attributes:
        number, threshold, probability: those of the event.
        variance: that of the logarithm of the probability, if the levels were independent.
        scales: the standard deviation of each limit state at level 0, so that their units do not matter.
        ancestors: for each chain, the sample of level 0 from which it descends.
    """

    number: Array
    threshold: Array
    probability: Array
    variance: Array
    scales: Array
    ancestors: Array


class State(NamedTuple):
    """The chains of one level, which all take each step together.

    Attributes:
        key, batch, status: a random key, the calls at the proposals, and the status of the last `ask`.
        level, step: the present level, and how many steps its chains have taken.
        stride: the standard deviation of a proposal.
        proposals, heads: the proposed scores and the present sample of each chain.
        samples: the heads at every step of this level, with leading axes `(LENGTH, chains)`.
        probability, interval: the answer as of the last whole level.
        without_output: an upper estimate of the probability of the inputs that give no output.
        ending: RUNNING, or the reason to stop.
    """

    key: Array
    batch: Batch
    status: Array
    level: Level
    step: Array
    stride: Array
    proposals: Array
    heads: Samples
    samples: Samples
    probability: Array
    interval: Array
    without_output: Array
    ending: Array


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method[Task]):
    """A small probability as a product of conditional ones near 0.1, each estimated by Markov chains.

    Args:
        samples: the calls for each level, a multiple of 10. By default an eighth of the budget, which reaches
            probabilities down to 1e-8.
    """

    samples: int | None = None

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)

    def __post_init__(self) -> None:
        if self.samples is not None and checks.count("samples", self.samples, FEWEST_CHAINS * LENGTH) % LENGTH:
            raise ValueError(f"samples must be a multiple of {LENGTH}, got {self.samples}")

    def _samples(self, budget: int) -> int:
        if self.samples is not None:
            return self.samples
        return LENGTH * min(max(budget // (8 * LENGTH), FEWEST_CHAINS), MOST_CHAINS)

    def prepare(self, problem: Task, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        samples = self._samples(budget)
        if budget < samples:
            raise ValueError(f"the budget of {budget} calls is below one level of {samples} samples; raise the budget")
        checks.count("samples times variables", samples * problem.space.point_size, 1, 2**27)
        return dataclasses.replace(self, samples=samples)

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        chains = self._samples(budget) // LENGTH
        heads = Samples(jnp.zeros((chains, problem.space.scenario_size)), jnp.zeros((chains, len(problem.terms))))
        whole_space = Level(
            number=jnp.int32(0),
            threshold=jnp.array(-jnp.inf, float),
            probability=jnp.ones(()),
            variance=jnp.zeros(()),
            scales=jnp.ones(len(problem.terms)),
            ancestors=jnp.zeros(chains, jnp.int32),
        )
        state = State(
            key=key,
            batch=batch(simulator_inputs(problem.space, heads.scores), problem.scalar_width),
            status=jnp.int32(Status.RUNNING),
            level=whole_space,
            step=jnp.int32(0),
            stride=jnp.ones(()),
            proposals=heads.scores,
            heads=heads,
            samples=jax.tree.map(lambda field: jnp.zeros((LENGTH, *field.shape)), heads),
            probability=jnp.array(jnp.nan, float),
            interval=jnp.full(2, jnp.nan, float),
            without_output=jnp.zeros(()),
            ending=jnp.int32(Status.RUNNING),
        )
        return _with_proposals(problem, state)

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        state = when(state.batch.complete, functools.partial(_step, problem), state)
        queue, point, status = state.batch.issue(pending)
        status = jnp.where(state.ending == Status.RUNNING, status, state.ending)
        return state._replace(batch=queue, status=status), point

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        queue, _ = state.batch.receive(point, outputs)
        return state._replace(batch=queue)

    def result(self, problem: Task, state: State) -> Answer:
        doubts = Doubt.FAILED_CALLS.when(state.without_output > 0)
        return Answer(jnp.zeros(0), state.probability, state.status, interval=state.interval, doubts=doubts)


def _step(task: Task, state: State) -> State:
    # 1. Move the chains whose proposals lie in the level.
    state = _with_chains_moved(task, state)

    # 2. Once the chains are whole, estimate the probability, and seed the next level with the highest tenth.
    state = when(state.step == LENGTH, _at_next_level, state)

    # 3. Propose each chain's next state.
    return _with_proposals(task, state)


def _margin(excess: Array, scales: Array) -> Array:
    """It is positive where the system fails. A call without output has minus infinity, so no chain accepts it."""
    margin = (excess / jnp.broadcast_to(scales, excess.shape)).max(-1)
    return jnp.where(jnp.isnan(excess).any(-1), -jnp.inf, margin)


def _share(is_counted: Array) -> Array:
    return is_counted.astype(float).mean()


def _with_proposals(task: Task, state: State) -> State:
    """The move leaves the standard normal unchanged. The stride of level 0 is one, which makes it a fresh sample."""
    key, draw_key = jax.random.split(state.key)
    noise = jax.random.normal(draw_key, state.proposals.shape)
    proposals = jnp.sqrt(1 - state.stride**2) * state.heads.scores + state.stride * noise
    queue = batch(simulator_inputs(task.space, proposals), task.scalar_width)
    return state._replace(key=key, proposals=proposals, batch=queue)


def _with_chains_moved(task: Task, state: State) -> State:
    level = state.level
    is_first = level.number == 0
    proposed = Samples(state.proposals, excess_of_calls(task, state.batch.outputs))
    is_accepted = is_first | (_margin(proposed.excess, level.scales) > level.threshold)
    heads = select(is_accepted[:, None], proposed, state.heads)

    # Proposals that leave the level for a region without output show how likely that is, beside the level itself.
    strays = jnp.where(is_first, 0, _share(jnp.isnan(proposed.excess).any(1)))
    return state._replace(
        step=state.step + 1,
        stride=jnp.minimum(state.stride * jnp.exp(0.5 * (_share(is_accepted) - ACCEPTANCE)), 1),
        heads=heads,
        samples=jax.tree.map(lambda rows, row: rows.at[state.step].set(row), state.samples, heads),
        without_output=state.without_output + STRAY_WEIGHT * strays * level.probability / LENGTH,
    )


def _at_next_level(state: State) -> State:
    level = state.level
    is_first = level.number == 0
    chains = len(level.ancestors)
    n = LENGTH * chains

    # Level 0 is an independent sample. It sets the scales, founds the families, and counts the calls without output.
    excess = state.samples.excess
    deviations = jnp.nanstd(jnp.where(jnp.isinf(excess), jnp.nan, excess), (0, 1))
    scales = jnp.where(is_first & (deviations > 0), deviations, level.scales)
    margins = _margin(excess, scales)
    ancestors = jnp.where(is_first, jnp.arange(n, dtype=jnp.int32), jnp.tile(level.ancestors, LENGTH))
    has_no_output = jnp.isneginf(margins)
    _, most_without_output = wilson(_share(has_no_output), n)
    without_output = jnp.where(is_first & has_no_output.any(), most_without_output, state.without_output)

    is_failing = margins > 0
    probability, (low, high) = _estimate(level, is_failing, ancestors)
    interval = jnp.stack([low, jnp.minimum(high + without_output, 1)])
    probability = jnp.where(has_no_output.all(), jnp.nan, probability)
    interval = jnp.where(has_no_output.all(), jnp.nan, interval)

    # The next level lies above the highest tenth's floor. On a plateau that is fewer samples, or none.
    order = jnp.argsort(-margins.ravel())
    threshold = margins.ravel()[order[chains]]
    is_inside = margins > threshold
    count = is_inside.sum(dtype=jnp.int32)
    seeds = order[jnp.arange(chains, dtype=jnp.int32) % jnp.maximum(count, 1)]
    next_level = Level(
        number=level.number + 1,
        threshold=threshold,
        probability=level.probability * _share(is_inside),
        variance=level.variance + _relative_variance(is_inside),
        scales=scales,
        ancestors=ancestors[seeds],
    )

    is_stuck = (count == 0) | (next_level.number == MOST_LEVELS)
    ending = jnp.where(is_stuck, jnp.int32(Status.LIMIT), state.ending)
    ending = jnp.where(is_failing.sum() >= chains, jnp.int32(Status.CONVERGED), ending)
    return state._replace(
        level=next_level,
        step=jnp.int32(0),
        stride=jnp.where(is_first, FIRST_STRIDE, state.stride),
        heads=jax.tree.map(lambda rows: rows.reshape(n, -1)[seeds], state.samples),
        probability=probability,
        interval=interval,
        without_output=without_output,
        ending=ending,
    )


def _relative_variance(is_counted: Array) -> Array:
    """That of the share of a level's samples, `(steps, chains)`, that are counted. Chains count as independent."""
    shares = is_counted.astype(float).mean(0)
    return shares.var() / (len(shares) - 1) / shares.mean() ** 2


def _estimate(level: Level, is_failing: Array, ancestors: Array) -> tuple[Array, Array]:
    """The probability and its interval, from the failing samples of this level.

    Levels are correlated through their seeds. How few ancestors the failing samples have measures that too
    (Chan and Lai 2013), but noisily, so the larger of that variance and the usual one is taken.
    """
    n = is_failing.size
    share = _share(is_failing)
    probability = level.probability * share

    family_shares = jnp.zeros(n).at[ancestors].add(is_failing.ravel().astype(float)) / (share * n)
    variance = jnp.maximum(level.variance + _relative_variance(is_failing), (family_shares**2).sum() - 1 / n)
    lognormal = probability * jnp.exp(Z95 * jnp.sqrt(variance) * jnp.array([-1.0, 1.0]))

    # Without a failing sample, each chain counts as one trial that found none.
    _, most_unseen = wilson(0.0, len(level.ancestors))
    bound = level.probability * jnp.exp(Z95 * jnp.sqrt(level.variance)) * most_unseen
    interval = jnp.where(share > 0, lognormal, jnp.stack([probability, bound]))
    return probability, jnp.where(level.number == 0, jnp.stack(wilson(share, n)), interval)
