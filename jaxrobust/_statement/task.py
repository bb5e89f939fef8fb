"""The task: a problem as methods and runners see it, without names, units or a simulator."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.blocks import Uncertainty
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.entries import Entries
from jaxrobust._statement.equalities import Equalities
from jaxrobust._statement.measures import Mean, WorstCase
from jaxrobust._statement.nearby import NEARBY_DATA, Held
from jaxrobust._statement.released import ReleasedMembers
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import array, join, library, split
from jaxrobust._statement.space import Space
from jaxrobust._statement.term_measures import Exact, allowed_risks, crude, reduce_outputs
from jaxrobust._statement.terms import ClosedForm, DesignFunction, SimulatorOutput, Term, function_identity
from jaxrobust._statement.variables import Finite, Mixed, Samples, Scenarios, parts_of

Function = Callable[..., Any]

CALLS_PER_UNIT = 4  # the most calls, on all fidelities together, for each unit of the budget


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(ReleasedMembers):
    """What a method is asked to solve: a space, the noise, and a table of terms.

    A task is a pytree. Its shape (how many variables and terms, and of which kinds) is static, and its numbers
    (bounds, offsets, levels) may be traced. `rb.Problem` and `rb.Reliability` are tasks that also carry a simulator
    and names, so a method can be handed either.

    Attributes:
        design, perturbation, environment: the variables, each None if there are none. Use them through `space`.
        terms: the objectives, and then each side of each limit on the simulator's outputs. In a question of
            reliability they are the limit states, and the system fails where any of them is positive.
        objectives: how many of the first terms are objectives.
        cheap_limits: the limits that are closed forms of the design. Use them through `cheap_excess`.
        equalities: those of them that are linear equalities, or None. The `space` sees to it that they hold.
        outputs: how many numbers the terms read of a call. That of an array is its worst entry.
        entries: how a call's arrays are laid out behind those numbers, or None if there are no arrays.
        noise: None, "estimate", "returned", or the known variance of each output.
        gradient: None, or how the simulator's Jacobian is obtained: "autodiff" or "returned".
        censored: the declared floor and ceiling of each output, or None.
        fidelities: the cost of each fidelity over that of the last, or None.
        held: the fixed variables that earlier data vary, or None. A runner sets it.
        failed_calls: "failures" if a call without outputs counts as failing the limit states, else "unknown".
        may_fail: cleared by a runner that has seen no failed or censored call, so that methods can leave out
            the code for them.
        is_subtask: whether a method poses this task to another inside it, which then has no local phase.
    """

    design: Box | Mixed | None
    perturbation: Uncertainty | None = None
    environment: Uncertainty | None = None
    terms: tuple[Term, ...]
    objectives: int = 1
    cheap_limits: tuple[Term, ...] = ()
    equalities: Equalities | None = None
    outputs: int
    entries: Entries | None = None
    noise: str | tuple[float, ...] | None = None
    gradient: str | None = None
    censored: tuple[tuple[float, float], ...] | None = None
    fidelities: Vector | None = None
    held: Held | None = None
    failed_calls: str = "unknown"
    may_fail: bool = True
    is_subtask: bool = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    @functools.cached_property
    def space(self) -> Space:
        """The unit cubes in which methods search, and the maps between them and the user's units."""
        coarse = 0 if self.fidelities is None else len(self.fidelities) - 1
        return Space(self.design, self.perturbation, self.environment, coarse, self.equalities, self.held)

    @property
    def kind(self) -> str:
        """One of "deterministic", "worst-case", "random" and "reliability"."""
        if self.design is None:
            return "reliability"
        if self.environment is None and self.perturbation is None:
            return "deterministic"
        return "random" if self.space.random else "worst-case"

    @property
    def features(self) -> tuple[str, ...]:
        """What a method must list in its `handles` to take this task, beyond its kind."""
        uncertain = [*parts_of(self.perturbation), *parts_of(self.environment)]
        present = {
            "discrete variables": any(isinstance(part, Finite) for part in parts_of(self.design)),
            "scenarios": any(isinstance(part, Scenarios) for part in uncertain),
            "samples": any(isinstance(part, Samples) for part in uncertain),
            "sets with distributions": self.space.random and self.space.sets.any(),
            "trade-offs": self.objectives > 1,
            "fidelities": self.fidelities is not None,
            NEARBY_DATA: self.held is not None,
        }
        return tuple(name for name, found in present.items() if found)

    @property
    def is_constrained(self) -> bool:
        """Whether any limit reads the simulator."""
        return len(self.terms) > self.objectives

    @property
    def is_perturbed_as_a_whole(self) -> bool:
        """Whether the perturbation, if there is one, is a single set or distribution that is added to the design."""
        return not isinstance(self.perturbation, Mixed)

    @property
    def value_count(self) -> int:
        """How many values an answer holds: one for each term, or a single probability of failure."""
        return 1 if self.kind == "reliability" else len(self.terms)

    @property
    def may_lack_outputs(self) -> bool:
        """Whether an evaluation can be partial. That needs several outputs."""
        return self.outputs > 1

    @property
    def returns_noise(self) -> bool:
        """Whether the simulator returns a variance with each output."""
        return isinstance(self.noise, str) and self.noise == "returned"

    @property
    def width(self) -> int:
        """The length of what `tell` takes: the outputs, any Jacobian row by row or variances, and any entries."""
        return self.scalar_width + (0 if self.entries is None else self.entries.size)

    @property
    def scalar_width(self) -> int:
        """That length without the entries of arrays."""
        if self.gradient:
            return self.outputs * (1 + self.space.point_size)
        return 2 * self.outputs if self.returns_noise else self.outputs

    def values(self, design: Array, outputs: Array) -> Array:
        """The value of every term at one call.

        Args:
            design: the design in the user's units, before any perturbation. Shape `(space.split,)`.
            outputs: what the call returned. Shape `(width,)`.

        Returns:
            Shape `(len(terms),)`.
        """
        return jnp.stack([term.at_call(design, outputs) for term in self.terms])

    def excess(self, outputs: Array) -> Array:
        """How far each limit state is past its threshold, along the last axis of `outputs`. Positive is failure."""
        return jnp.stack([term.of_source(outputs[..., term.output]) for term in self.terms[self.objectives :]], -1)

    def cheap_excess(self, x: Array) -> Array:
        """The closed-form limits at a unit design, as one vector that may be empty. They hold where it is `<= 0`."""
        design = self.space.design(x, clip=False)
        return jnp.concatenate([x[:0], *(term.of_design(design) for term in self.cheap_limits)])

    def search_excess(self, x: Array) -> Array:
        """`cheap_excess`, but -inf for a linear equality that holds, so that its band does not narrow a search."""
        lattice = self.space.lattice
        if self.equalities is None or lattice is None or lattice.plane is None:
            return self.cheap_excess(x)
        design = self.space.design(x, clip=False)
        holds = lattice.plane.holds(x)
        excesses = [term.of_design(design) for term in self.cheap_limits]
        for place in self.equalities.terms:
            excesses[place] = jnp.where(holds, -jnp.inf, excesses[place])
        return jnp.concatenate(excesses)

    def measure(
        self,
        values: Array,
        weights: Array,
        errors: Array | None = None,
        *,
        which: Sequence[int] | None = None,
        smooth: bool = True,
    ) -> Array:
        """Each term's risk measure, from a weighted sample of its values.

        Args:
            values: shape `(terms, n)`.
            weights: they sum to one. Shape `(n,)`.
            errors: how far each value may be off. With them the result is a bound: the highest measure for
                positive errors, and the lowest for negative ones.
            which: the terms that the rows of `values` stand for, in order; by default all.
            smooth: if false, a quantile is a plain order statistic, as in crude Monte Carlo.

        Returns:
            Shape `(terms,)`. Without any uncertainty, the sample is of noisy repeats, and each measure is the mean.
        """
        which = range(len(self.terms)) if which is None else which
        measures = tuple(self.terms[i].measure for i in which)
        if self.kind == "deterministic":
            measures = tuple(measure if isinstance(measure, Exact) else Mean() for measure in measures)
        if not smooth:
            measures = crude(measures)
        objectives = sum(int(i < self.objectives) for i in which)
        return reduce_outputs(measures, values, weights, errors, objective=objectives, gaps="samples" in self.features)

    def allowed_risks(self, probabilities: Array) -> Array:
        """The probability with which each chance constraint may be broken.

        The two ends of a two-sided chance share one risk: each may take its half, and whatever the other leaves of
        its own. A design meets such a limit if both ends keep to what its own `probabilities` allow them.

        Args:
            probabilities: with which each term is positive, of shape `(terms,)`. An end whose probability is NaN is
                taken to need its half.

        Returns:
            Shape `(terms,)`. It is NaN for a term whose measure is not a `Chance`.
        """
        return allowed_risks([term.measure for term in self.terms], probabilities)

    def subtask(
        self,
        design: Box | Mixed | int,
        *,
        limits: int = 0,
        cheap_excess: DesignFunction | None = None,
        noise: str | None = None,
    ) -> Task:
        """A deterministic task for a method that runs inside another, which tells it `[objective, g1, ...]`.

        Args:
            design: its variables, or a number of them, each between 0 and 1.
            limits: how many constraints `g <= 0` follow the objective.
            cheap_excess: a closed form of its design that must stay `<= 0`.
            noise: None, or "estimate".
        """
        if isinstance(design, int):
            design = Box([0] * design, [1] * design)
        cheap_limits = () if cheap_excess is None else (Term(ClosedForm(cheap_excess), 1, 0.0, Exact()),)
        return Task(
            design=design,
            terms=tuple(Term(SimulatorOutput(j), 1, 0.0, WorstCase()) for j in range(1 + limits)),
            cheap_limits=cheap_limits,
            outputs=1 + limits,
            noise=noise,
            may_fail=self.may_fail,
            is_subtask=True,
        )

    def most_calls(self, budget: int) -> int:
        """How many calls a budget can pay for, since those on a coarse fidelity cost less than one."""
        return budget if self.fidelities is None else CALLS_PER_UNIT * budget

    def price(self, points: np.ndarray | Array) -> np.ndarray | Array:
        """What the call at each row of `points` costs, in calls of the true fidelity. Padding costs nothing."""
        xp = library(points, self.fidelities)
        is_padding = xp.isnan(points[:, 0])
        if self.fidelities is None:
            return xp.where(is_padding, 0, 1.0)
        fidelity = xp.nan_to_num(points[:, -1]).astype(int)
        return xp.where(is_padding, 0, xp.asarray(array(self.fidelities))[fidelity])

    def calls_left(self, budget: int, calls: int | Array, points: np.ndarray | Array) -> int | Array:
        """How many more calls of the true fidelity the budget pays for, after `calls` at these `points`."""
        if self.fidelities is None:
            return budget - calls
        xp = library(calls, points, self.fidelities)
        affordable = xp.floor(budget - self.price(points).sum() + 1e-4).astype(int)
        return xp.minimum(affordable, self.most_calls(budget) - calls)

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed. The new values are not checked."""
        other = copy.copy(self)
        vars(other).pop("_flat", None)
        has_other_limits = len(fields.get("cheap_limits", self.cheap_limits)) != len(self.cheap_limits)
        if self.equalities and (has_other_limits or fields.keys() & {"design", "cheap_constraints"}):
            fields = {"equalities": None, **fields}  # They were found for the former design and limits.
        if fields.keys() & {"design", "perturbation", "environment", "fidelities", "equalities", "held"}:
            vars(other).pop("space", None)
        checks.assign(other, **self._as_terms(fields))
        return other

    def _key(self) -> tuple[Hashable, ...]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return tuple(function_identity(value) if callable(value) else value for value in values)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and type(other) is type(self) and self._key() == other._key()


def _flatten(task: Task) -> tuple[list[Array], Hashable]:
    """As a pytree, a task's leaves are the numbers that were traced when it was built."""
    skeleton, leaves = vars(task).get("_flat") or split(task, lift=False)
    if not leaves:
        return [], task
    return leaves, skeleton


def _unflatten(skeleton: Hashable, leaves: Sequence[Array]) -> Task:
    task = join(skeleton, leaves)
    if leaves:
        checks.assign(task, _flat=(skeleton, list(leaves)))
    return task


jax.tree_util.register_pytree_node(Task, _flatten, _unflatten)
