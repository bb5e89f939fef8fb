"""The nested search for `min_x max_w f_0(x, w)` subject to `max_w f_j(x, w) <= 0`, with x and w in unit cubes.

Each output keeps a small *bundle* of bad scenarios, and each member of a bundle is a row for SQP. Before a trial design
is judged, the search for worst scenarios runs there, and what it finds replaces the bundle's least useful members.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust.search._bfgs import Objective, values_and_own_slopes
from jaxrobust.search._branches import if_needed
from jaxrobust.search._candidates import merit
from jaxrobust.search._scenarios import Cover, fresh_scenarios, local_maxima, with_shared
from jaxrobust.search._sqp import (
    ROUGH_PASSES,
    Linearization,
    lenient_merit,
    linearized,
    objective_and_violation,
    sqp,
)
from jaxrobust.search._starts import Lattice, Polished, best_polished, best_starts, plane_of, valid_candidates

Response = Callable[[Array, Array], Array]

DESIGNS = 48  # So many designs are screened,
SCREENING_SCENARIOS = 8  # in the bundles and in so many fresh scenarios.
MOST_STARTS = 6  # This bounds a number of starts that is traced.
SCENARIOS = 24  # So many fresh scenarios are scored at each trial design,
ASCENTS = 3  # and so many climbs start from the highest.
SAME_SCENARIO = 1e-4  # Two scenarios that are closer than this count as one.
NEWCOMER_USE = 0.05  # With this much use, a newcomer outlasts the members that have long been idle.
GOLDEN_RATIO = 0.618034
TOLERANCE = 1e-6


class Solution(NamedTuple):
    """A robust optimum of `rb.surrogate.WorstCases`, from which a later search can go on.

    Attributes:
        x: the design, of shape `(design_size,)`.
        scenarios: each output's bundle of bad scenarios there, of shape `(outputs, bundle, scenario_size)`.
        merit: the objective's worst value or, if the design is infeasible, 1e12 or more.
    """

    x: Array
    scenarios: Array
    merit: Array


class Bundles(NamedTuple):
    """The scenarios `(outputs, bundle, size)`, and the `use` of each: a fading sum of its shares of the multipliers."""

    scenarios: Array
    use: Array


def bundle_size(design_size: int) -> int:
    """Room for the ties of a generic optimum, for recent cuts and for the newcomers."""
    return min(design_size, 12) + 8


def nested_minimum(
    response: Response,
    key: Array,
    seeds: Array,
    scenarios: Array,
    passes: ArrayLike,
    *,
    constraints: Objective | None = None,
    starts: int | Array = 3,
    cover: Cover | None = None,
    lattice: Lattice | None = None,
    designs: int = DESIGNS,
) -> Solution:
    """Solve the nested problem, going on from earlier optima. Every function should vary by about one.

    Args:
        response: maps a design and a scenario for each output, `(outputs, design_size)` and `(outputs, scenario_size)`,
            to each output's value at its own pair. The first output is the objective.
        key: a random key.
        seeds: designs around which to look closely, `(count, design_size)`. The first is always a start.
        scenarios: the bundles with which every search begins, `(outputs, bundle, scenario_size)`.
        passes: the most steps from each start.
        constraints: a vector function of the design alone, which must be at most zero.
        starts: the number of local searches. With more than two, many values of discrete variables are tried.
        cover, lattice: those of the problem's space, for finite sets and discrete designs.
        designs: how many designs are screened.
    """
    outputs, bundle, scenario_size = scenarios.shape
    design_key, scenario_key = jax.random.split(key)
    shift = jax.random.uniform(scenario_key, (scenario_size,))

    def at_design(x: Array) -> Objective:
        """The response as a function of each output's scenario."""
        return lambda own_scenarios: response(jnp.tile(x, (outputs, 1)), own_scenarios)

    def heights(x: Array, scenarios: Array) -> Array:
        """Each output in each of its own scenarios, `(outputs, count)`."""
        return jax.vmap(at_design(x), 1, 1)(scenarios)

    def screened() -> Array:
        """The starts, judged in scenarios that are the same for all designs."""
        candidates = valid_candidates(design_key, seeds.shape[1], designs, seeds, lattice)
        fixed = with_shared(scenarios, fresh_scenarios(shift, SCREENING_SCENARIOS, cover))

        def score(x: Array) -> Array:
            values = heights(x, fixed).max(1)
            if constraints is not None:
                values = jnp.append(values, constraints(x))
            return merit(*objective_and_violation(values, 1))

        return best_starts(candidates, jax.vmap(score)(candidates), most_starts)

    def rows(x: Array, bundles: Bundles) -> Linearization:
        """The rows are the members of each bundle, and then any constraints of the design."""

        def in_scenarios(own_scenarios: Array) -> tuple[Array, Array]:
            return values_and_own_slopes(lambda xs: response(xs, own_scenarios), jnp.tile(x, (outputs, 1)))

        values, slopes = jax.vmap(in_scenarios, 1, 1)(bundles.scenarios)
        members = Linearization(values.ravel(), slopes.reshape(-1, len(x)))
        if constraints is None:
            return members
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), members, linearized(constraints)(x, None))

    def exchange(x: Array, bundles: Bundles, multipliers: Array, count: Array) -> Bundles:
        """The bundles with the worst scenarios at `x`. Each pass scores other fresh scenarios."""
        rotation = GOLDEN_RATIO * np.sqrt(np.arange(1, scenario_size + 1))
        fresh = fresh_scenarios((shift + count * rotation) % 1, SCENARIOS, cover)
        candidates = with_shared(bundles.scenarios, fresh)
        steps = _ascent_steps(scenario_size, count)
        maxima = local_maxima(at_design(x), candidates, heights(x, candidates), ASCENTS, steps)

        own_multipliers = multipliers[: outputs * bundle].reshape(outputs, bundle)
        shares = own_multipliers / (own_multipliers.sum(1, keepdims=True) + 1e-6)
        aged = Bundles(bundles.scenarios, 0.5 * bundles.use + shares)
        return jax.vmap(_admit)(aged, maxima.scenarios, maxima.values)

    def polish(starts: Array, held: Array) -> Polished:
        unused = Bundles(scenarios, jnp.zeros((outputs, bundle), scenarios.dtype))
        end = sqp(
            rows,
            bundle,
            starts,
            held,
            passes,
            context=unused,
            exchange=exchange,
            tolerance=TOLERANCE,
            plane=plane_of(lattice),
        )
        return Polished(end.x, lenient_merit(end.rows.values, bundle), end.context.scenarios)

    first_seed = seeds[0] if lattice is None else lattice.snap(seeds[0])
    if isinstance(starts, int):
        most_starts = starts
        origins = screened() if starts > 1 else first_seed[None]
    else:
        most_starts = MOST_STARTS
        origins = if_needed(starts > 1, screened, jnp.tile(first_seed, (most_starts, 1)))
        starts = jnp.minimum(starts, most_starts)
    best = best_polished(polish, origins, starts, scenarios, key, lattice, starts > 2)
    return Solution(best.x, best.details, best.merit)


def _ascent_steps(scenario_size: int, count: Array) -> Array:
    """A climb goes on from the last pass's maxima, so a few steps are enough until an answer is wanted."""
    rough = min(2 + 2 * scenario_size, 6)
    return jnp.where(count < ROUGH_PASSES, rough, rough + 4)


def _admit(bundle: Bundles, newcomers: Array, heights: Array) -> Bundles:
    """One output's bundle, in which each newcomer replaces the member that it repeats, or else a least used one."""

    def distances(first: Array, second: Array) -> Array:
        return jnp.abs(first[:, None] - second[None]).max(2)

    def precedes(scores: Array) -> Array:
        """Entry `(i, j)` says whether `j` comes before `i`, when they are sorted by score."""
        is_earlier = np.tri(len(scores), k=-1, dtype=bool)
        return jnp.where(is_earlier, scores[None] <= scores[:, None], scores[None] < scores[:, None])

    # Of several climbs that reached the same peak, only the highest counts.
    is_distinct = ~((distances(newcomers, newcomers) < SAME_SCENARIO) & precedes(-heights)).any(1)

    to_members = distances(newcomers, bundle.scenarios)
    is_repeat = is_distinct & (to_members.min(1) < SAME_SCENARIO)
    is_nearest = jnp.arange(len(bundle.use))[None] == to_members.argmin(1)[:, None]
    repeats = is_repeat[:, None] & is_nearest

    is_new = is_distinct & ~is_repeat
    place_in_queue = jnp.cumsum(is_new) - 1
    rank_by_use = precedes(jnp.where(repeats.any(0), jnp.inf, bundle.use)).sum(1)
    replaces = repeats | (is_new[:, None] & (rank_by_use[None] == place_in_queue[:, None]))

    is_replaced = replaces.any(0)
    scenarios = jnp.where(is_replaced[:, None], newcomers[replaces.argmax(0)], bundle.scenarios)
    return Bundles(scenarios, jnp.maximum(bundle.use, NEWCOMER_USE * is_replaced))
