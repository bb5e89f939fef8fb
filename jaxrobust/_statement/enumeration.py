"""Every combination of the values of finite variables, for the three uses that a `Space` has for them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.blocks import Blocks
from jaxrobust._statement.coordinates import Block
from jaxrobust._statement.skeleton import array
from jaxrobust._statement.variables import Finite, Samples, Scenarios

MAX_CASES = 4096  # The most combinations of listed scenarios.
COVER = 8  # The fewest members of the continuous sets that are tried with each of those.


def _combinations(counts: Sequence[int]) -> np.ndarray:
    """A row of indices for each variable, and a column for each combination."""
    return np.indices(counts).reshape(len(counts), -1)


def every_value(blocks: Sequence[Block]) -> Array:
    """A row for each combination of the values of blocks that are all finite or fixed, in the user's units."""

    def values_of(block: Block) -> Array:
        if not block.size:
            return block.values(jnp.zeros(0))[None]
        assert isinstance(block.source, Finite)
        return jnp.asarray(array(block.source.numbers)).reshape(block.source.count, -1)

    tables = [values_of(block) for block in blocks]
    indices = _combinations([len(table) for table in tables])
    return jnp.concatenate([table[index] for table, index in zip(tables, indices, strict=True)], 1)


def with_every_scenario(uncertain: Blocks, set_size: int, w: Array) -> Array:
    """`Space.cover`, for uncertain variables of which `set_size` unit coordinates belong to sets."""
    counts = {start: block.source.count for block, start in uncertain.spans() if isinstance(block.source, Scenarios)}
    if not counts:
        return w
    total = checks.count("the number of combinations of scenarios", math.prod(counts.values()), 1, MAX_CASES)
    has_continuous_sets = len(counts) < set_size
    repeats = max(math.ceil(len(w) / total), COVER) if has_continuous_sets else 1
    sizes = list(counts.values())
    cell_centres = (_combinations(sizes).T + 0.5) / np.array(sizes)
    rows = w[np.arange(total * repeats) % len(w)]
    return rows.at[:, np.array(list(counts))].set(np.repeat(cell_centres, repeats, 0))


def every_outcome(uncertain: Blocks, scenario_size: int, most: int) -> tuple[Array, Array] | None:
    """`Space.outcomes`. Each measured value gets the normal score of the middle of its share of the probability."""
    random = {start: block.source for block, start in uncertain.spans() if block.random}
    measured = {start: source for start, source in random.items() if isinstance(source, Samples)}
    counts = [source.count for source in measured.values()]
    total = math.prod(counts)
    if not measured or len(measured) < len(random) or total > most:
        return None

    scores = jnp.zeros((total, scenario_size))
    weights = jnp.ones(total)
    for (column, source), index in zip(measured.items(), _combinations(counts), strict=True):
        scores = scores.at[:, column].set(array(source.middle_scores)[index])
        weights = weights * array(source.probabilities)[index]
    return scores, weights
