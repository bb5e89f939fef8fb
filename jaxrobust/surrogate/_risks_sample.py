"""The samples on which risk measures of the models are estimated, and the bundle of members of the sets."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrobust._statement import Space

SAMPLING_ERROR = 0.4  # The error of quasi-Monte Carlo, as a share of that of as many independent samples.
SAME_CASE = 0.02  # A new case this near to a member of the bundle, in the unit cube, takes its place.


class Draws(NamedTuple):
    """A weighted sample of the distributions, as `Space.draw` gives it.

    Attributes:
        scores: normal scores, of shape `(n, scenario_size)`.
        weights: they sum to one. Shape `(n,)`.
    """

    scores: Array
    weights: Array


def sampling_errors(draws: Draws, tails: Array) -> Array:
    """The error of each measure on this sample, in standard deviations of its term.

    Only the draws that lie as far out as a measure's tail bear on it, and few may carry the weight of a rare one.

    Args:
        draws: a quasi-Monte Carlo sample.
        tails: the `tail` of each measure, of shape `(terms,)`.
    """
    indices = -ndtri(tails)
    is_beyond = jnp.linalg.norm(draws.scores, axis=1)[None] > indices[:, None]
    weights_beyond = draws.weights[None] * is_beyond
    typical_weight = (weights_beyond @ draws.weights) / (weights_beyond.sum(1) + 1e-30)
    relative_error_of_tail = jnp.sqrt(typical_weight / tails)
    return SAMPLING_ERROR * relative_error_of_tail / jnp.maximum(indices, 2**0.5)


def ranked_around(values: Array, level: Array, size: int) -> tuple[Array, Array]:
    """Choose `size` of the values: as many above the level as below it, if there are enough on each side.

    Returns:
        Their indices, of shape `(size,)`, and each value's place among them, which is `size` if it was not chosen.
    """
    order = jnp.argsort(values)
    first = jnp.clip((values < level).sum() - size // 2, 0, len(values) - size)
    places = jnp.argsort(order) - first
    return order[first + jnp.arange(size)], jnp.where((places >= 0) & (places < size), places, size)


def with_case_first(space: Space, cases: Array, new: Array) -> Array:
    """The bundle with `new` at its head. It replaces a member that is nearly the same, or else the last one."""
    distances = jnp.where(space.sets[None], jnp.abs(cases - new[None]), 0).max(1)
    leaving = jnp.where(distances.min() < SAME_CASE, distances.argmin(), len(cases) - 1)
    moves_back = jnp.arange(len(cases)) <= leaving
    shifted = jnp.where(moves_back[:, None], jnp.roll(cases, 1, 0), cases)
    return shifted.at[0].set(new)
