"""AK-MCS (Echard, Gayton and Lemaire 2011): active learning of the limit state on a Monte Carlo population."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Z95, Reliability, Status, checks, from_score
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.reliability import _importance
from jaxrobust.methods.reliability._limit_state import Losses, excesses, governing
from jaxrobust.surrogate import Loop, Posterior, Proposal, Schedule

BLOCK = 256
SWEEP_GROWTH = 1.4  # of the data between two sweeps of the whole population, which cost far more than a fit
LEARNING = {
    "U": lambda mean, std: -criteria.deviation_number(mean, std),
    "EFF": criteria.expected_feasibility,
    "contour": criteria.contour_improvement,
}


class Population(NamedTuple):
    """The population is redrawn from its key, block by block, so that memory does not grow with it."""

    key: Array
    blocks: Array
    shortlist: Array  # for each place in a block, the member with most to teach at the last sweep
    counts: Array  # members that surely fail, are predicted to fail, and may fail
    swept: Array  # how many calls had been made at the last sweep
    learnt: Array  # whether the stopping rule held on the whole population


def _block(population: Population, i: Any) -> Array:
    return jax.random.normal(jax.random.fold_in(population.key, i), population.shortlist.shape)


@dataclass(frozen=True, kw_only=True)
class AKMCS(Composed[Reliability]):
    """Call the member of the population whose side of the limit state is most in doubt, until none is.

    Args:
        learning: "U" (stop at U >= 2), "EFF" (stop at EFF <= 2e-4 of the outputs' range) or "contour" (Ranjan's
            EI; stop at U >= 2).
        variation: the population grows until the estimate's coefficient of variation is below this.
        population, max_population: its first and its largest size.
        shortlist: between sweeps of the whole population, judge only the members that had most to teach.
        start: the initial design is a Latin "hypercube" over four standard deviations, or from the "population".
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    learning: str = "U"
    variation: float = 0.025
    population: int = 10_000
    max_population: int = 4_000_000
    shortlist: bool = True
    start: str = "hypercube"

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("learning", self.learning, tuple(LEARNING))
        checks.choice("start", self.start, ("hypercube", "population"))
        checks.probability("variation", self.variation)
        checks.count("population", self.population, 1, checks.MAX_SAMPLES)
        checks.count("max_population", self.max_population, self.population, 100 * checks.MAX_SAMPLES)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The five steps of Lucor's slides, with Echard's dozen initial points and 5% variation."""
        population = {"shortlist": False, "start": "population", "population": 100_000, "variation": 0.05}
        return cls(**{"plain": True, **population, **settings})

    def loop(self, problem: Reliability) -> Loop[Reliability]:
        """Exact interpolation, as published. A fitted nugget would take ripples for noise, and never resolve them."""
        design: dict[str, Any] = {"per_variable": 1, "least": max(12, problem.space.model_size + 2), "reach": 1.0}
        return self._compose(warp=False, nugget="none", schedule=Schedule(growth=1.08, fresh_growth=1.5), **design)

    def remember(self, problem: Reliability, key: Array) -> Population:
        """Step 1."""
        shortlist, blocks = jnp.zeros((BLOCK, problem.space.model_size)), jnp.int32(-(-self.population // BLOCK))
        return Population(key, blocks, shortlist, jnp.zeros(3, jnp.int32), jnp.int32(0), jnp.array(False))

    def first_points(self, problem: Reliability, memory: Population, rows: int) -> Array | None:
        """Step 2. The population's first members are a random selection of it."""
        if self.start == "hypercube":
            return None
        blocks = [_block(memory, i) for i in range(-(-rows // BLOCK))]
        return problem.space.from_unit(from_score(jnp.concatenate(blocks)[:rows]))

    def propose(self, posterior: Posterior[Reliability], memory: Population, key: Array) -> Proposal:
        problem, most = posterior.problem, -(-self.max_population // BLOCK)

        def judge(scores: Array) -> tuple[Array, Array, Array]:
            """The learning function, whether the stopping rule holds, and the three counts."""
            mean, std = governing(*excesses(problem, posterior.planned, from_score(scores)))
            worth = LEARNING[self.learning](mean, std)
            settled = worth <= 2e-4 if self.learning == "EFF" else criteria.deviation_number(mean, std) >= 2
            counts = jnp.stack([(mean + k * std > 0).sum(dtype=jnp.int32) for k in (-2, 0, 2)])
            return jnp.where(settled, -jnp.inf, worth), settled.all(), counts

        def sweep(population: Population) -> tuple[Population, Array]:
            """Step 3. Classify the whole population. Returns it with the worth of its new shortlist."""

            def block(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
                shortlist, best, learnt, counts = carry
                scores = _block(population, i)
                worth, settled, found = judge(scores)
                shortlist = jnp.where((worth > best)[:, None], scores, shortlist)
                return shortlist, jnp.maximum(worth, best), learnt & settled, counts + found

            start = population.shortlist, jnp.full(BLOCK, -jnp.inf, float), jnp.array(True), 0 * population.counts
            shortlist, worth, learnt, counts = jax.lax.fori_loop(0, population.blocks, block, start)
            return population._replace(
                shortlist=shortlist, counts=counts, swept=posterior.calls_made, learnt=learnt
            ), worth

        def wanted_blocks(population: Population) -> Array:
            p = jnp.maximum(population.counts[1], 0.5) / (BLOCK * 1.0 * population.blocks)
            return jnp.ceil(jnp.minimum((1 - p) / (p * self.variation**2 * BLOCK), 2 * most)).astype(jnp.int32)

        def too_small(population: Population) -> Array:
            return population.learnt & (population.blocks < jnp.minimum(wanted_blocks(population), most))

        def sweep_or_grow(carry: tuple[Population, Array, Array]) -> tuple[Population, Array, Array]:
            """Step 5. Once the population is learnt, enlarge it if the estimate varies too much."""
            population, _, due = carry
            larger = jnp.minimum(jnp.minimum(wanted_blocks(population) * 21 // 20 + 1, 8 * population.blocks), most)
            return *sweep(population._replace(blocks=jnp.where(due, population.blocks, larger))), jnp.array(False)

        # Between sweeps, only the shortlist is judged.
        population = memory._replace(learnt=jnp.array(False))
        worth, settled, _ = judge(population.shortlist)
        due = posterior.last | (posterior.calls_made >= SWEEP_GROWTH * self.shortlist * population.swept)
        start = population, worth, settled | due
        population, worth, _ = jax.lax.while_loop(lambda c: c[2] | too_small(c[0]), sweep_or_grow, start)

        # Step 4. The next call.
        w = from_score(population.shortlist[worth.argmax()])

        size = BLOCK * 1.0 * population.blocks
        low, p, high = population.counts / size
        error = Z95 * jnp.sqrt(p * (1 - p) / size)
        interval = jnp.clip(jnp.stack([low - error - 3 / size, high + error + 3 / size]), 0, 1)
        precise = population.blocks >= wanted_blocks(population)
        estimate = posterior.answer._replace(values=p[None], interval=interval, feasible=True, doubts=0)
        if posterior.hazard is not None:
            scores, log_weights = _importance.draw(jnp.zeros((_importance.CENTRES, len(w))), key)
            z = from_score(scores)
            losses, fails = Losses(posterior), (excesses(problem, posterior.known, z)[0] > 0).any(0)
            extra = ((losses.excess(z)[0] > 0) & ~fails) @ jnp.exp(log_weights) / len(scores)
            estimate = losses.widened(estimate._replace(values=estimate.values + extra), z, log_weights, fails)
        estimate = estimate.stop_if(population.learnt, jnp.where(precise, Status.CONVERGED, Status.LIMIT))
        return Proposal(estimate.x, w, estimate, population)
