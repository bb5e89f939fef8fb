"""The part in which Kriging methods differ: what to call next, and what to recommend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

from jax import Array

from jaxrobust._statement import P
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._posterior import Posterior

Memory = Any  # a rule's own pytree, whose shapes do not change from step to step


class Proposal(NamedTuple):
    """A rule's step.

    Attributes:
        design, scenario: the next call, in their unit cubes. The loop moves it if it is known already or is likely
            to fail. A rule with several `points_per_step` gives a row for each, or one scenario for all. The end of
            the budget may leave no calls for the last rows.
        answer: the present recommendation.
        memory: what the rule gets back at the next step.
        point: a call in the user's units, which is made as it is in place of the design and the scenario.
        bundles: in a worst case, the scenarios that may govern near the answer, as `WorstCases.optimum` gives them.
            A loop that is to `finish` the search needs them where several tie.
    """

    design: Array
    scenario: Array
    answer: Estimate
    memory: Memory = ()
    point: Array | None = None
    bundles: Array | None = None


@dataclass(frozen=True)
class Rule(Generic[P]):
    """What a `Loop` calls next, and what it recommends. Subclass it as a frozen dataclass, and define `propose`.

    Attributes:
        kinds: the kinds of task that the rule solves.
        handles: which of a task's `features` it can take.
        points_per_step: how many calls a proposal holds. A rule that chooses several together is asked again only when
            all of them have ended.
        needs_kriging: whether it uses the Kriging models themselves, so that no other `Regressor` will do.
    """

    kinds: ClassVar[tuple[str, ...]] = ("deterministic", "worst-case", "random")
    handles: ClassVar[tuple[str, ...]] = ()
    points_per_step = 1  # It has no annotation, so that a subclass may make it a field in any place.
    needs_kriging = False

    def check(self, problem: P) -> None:
        """Raise a `ValueError` for a task that this rule cannot solve. It runs before the first call."""

    def remember(self, problem: P, key: Array) -> Memory:
        """The memory before the first step.

        Args:
            problem: the task.
            key: a JAX random key.

        Returns:
            A pytree whose shapes never change.
        """
        return ()

    def first_points(self, problem: P, memory: Memory, rows: int) -> Array | None:
        """An initial design of the rule's own.

        Args:
            problem: the task.
            memory: what `remember` gave.
            rows: how many points are wanted.

        Returns:
            The points in the user's units, of shape `(rows, point_size)`, or None for a Latin hypercube.
        """
        return None

    def propose(self, posterior: Posterior[P], memory: Memory, key: Array) -> Proposal:
        """One step, as a pure function that JAX can trace.

        Args:
            posterior: the models, fitted to all the calls so far.
            memory: that of the last proposal, or at first what `remember` gave.
            key: a fresh JAX random key.

        Returns:
            The next call and the present answer. When `posterior.last` holds, only the answer is used.
        """
        raise NotImplementedError

    def recommend(self, problem: P, data: Data, estimate: Estimate) -> Estimate:
        """The answer of the run.

        Args:
            problem: the task.
            data: every call, including any that ended after the last step.
            estimate: the reviewed answer of the last step.

        Returns:
            By default, that estimate.
        """
        return estimate
