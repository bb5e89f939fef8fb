"""What one strategy adds to the loop that all share: how it draws offspring, and how it selects among them."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

from jax import Array

from jaxrobust.methods.evolution._penalty import Penalty

Search = TypeVar("Search")  # a strategy's own state


class Generation(NamedTuple):
    """What a strategy reports after selection. The rest means nothing unless the generation has `ended`.

    Attributes:
        ended: whether the generation is complete.
        centre: the new mean or parent, before it is folded into the cube.
        width: the largest standard deviation along an axis. It is NaN if the distribution has degenerated.
        values: values that are typical of the centre, and were not chosen for being low.
        merit: the least merit of the generation.
        contrast: the range of the merits that were compared.
    """

    ended: Array
    centre: Array
    width: Array
    values: Array
    merit: Array
    contrast: Array


class Evolution(Generic[Search]):
    """One evolution strategy on the whole space. It knows nothing of bounds, samples or the budget."""

    @property
    def group(self) -> int:
        """How many offspring are evaluated together. A generation is one group or more."""
        raise NotImplementedError

    def start(self, mean: Array, step: Array, unknown: Array, most_offspring: float) -> Search:
        """The state before the first generation.

        Args:
            mean, step: the first mean and standard deviation.
            unknown: the values of a design that has not been evaluated, which are NaN.
            most_offspring: the largest population that could converge within the budget.
        """
        raise NotImplementedError

    def sample(self, search: Search, key: Array) -> tuple[Search, Array]:
        """Draw the next group of offspring, of shape `(group, dimension)`."""
        raise NotImplementedError

    def select(self, search: Search, values: Array, penalty: Penalty) -> tuple[Search, Penalty, Generation]:
        """Learn from that group's values, which have a row `[f, g1, ...]` for each offspring."""
        raise NotImplementedError


class AdaptiveEvolution(Evolution[Search]):
    """A strategy that adapts its step size, so that it can stall and start again."""

    def patience(self, dimension: int) -> float:
        """The generations without progress after which a search has stalled."""
        raise NotImplementedError

    def restart(self, search: Search, mean: Array, step: Array) -> Search:
        """The state with which the next search begins."""
        raise NotImplementedError

    def widened(self, search: Search, factor: Array) -> Search:
        """The state with its step size multiplied."""
        raise NotImplementedError
