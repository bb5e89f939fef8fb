"""How a task looks to methods and rules that were written before it had a table of terms.

Those expect the simulator to return `[objective, g1, ...]`, with any closed-form objective kept apart. Nothing in
the package reads a task this way.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.measures import Mean, Measure, WorstCase
from jaxrobust._statement.skeleton import array, known, library
from jaxrobust._statement.term_measures import Exact, in_output_units
from jaxrobust._statement.terms import ClosedForm, DesignFunction, SimulatorOutput, Term

if TYPE_CHECKING:
    from jaxrobust._statement.task import Task


_REPLACEABLE = {"objective", "constraints", "cheap_objective", "cheap_constraints", "thresholds", "sign"}


def _closed_term(function: DesignFunction) -> Term:
    return Term(ClosedForm(function), 1, 0.0, Exact())


def _each_with(rows: tuple[Term, ...], field: str, values: Sequence[Any]) -> tuple[Term, ...]:
    if len(values) != len(rows):
        raise ValueError(f"replace cannot change the number of outputs from {len(rows)}; state a new problem")
    return tuple(dataclasses.replace(term, **{field: value}) for term, value in zip(rows, values, strict=True))


def _stacked(terms: tuple[Term, ...], design: Array) -> Array:
    return jnp.concatenate([term.of_design(jnp.asarray(design, float)) for term in terms])


def _as_function(terms: tuple[Term, ...]) -> DesignFunction:
    """The closed forms as one function of the design's vector, which is the user's own if nothing was done to it."""
    term = terms[0]
    is_untouched = len(terms) == 1 and term.sign > 0 and known(term.offset) == 0
    if is_untouched and isinstance(term.source, ClosedForm):
        return term.source.function
    return functools.partial(_stacked, terms)


class ReleasedMembers:
    """The members by which a task is read as rows: one for each term that reads the simulator."""

    @property
    def _task(self) -> Task:
        return cast("Task", self)

    @property
    def _rows(self) -> tuple[Term, ...]:
        return tuple(term for term in self._task.terms if not term.is_closed_form)

    @property
    def _closed_objectives(self) -> tuple[Term, ...]:
        return tuple(term for term in self._task.terms if term.is_closed_form)

    @property
    def aims(self) -> int:
        """How many objectives there are."""
        return max(self._task.objectives, 1)

    @property
    def measured(self) -> int:
        """How many values a method estimates."""
        return self._task.value_count

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The measure of each row."""
        return tuple(term.measure for term in self._rows)

    @property
    def first_constraint(self) -> int:
        """The index of `g1` among the rows."""
        return int(self._task.kind != "reliability" and not self._closed_objectives)

    @property
    def objective(self) -> Measure:
        """The measure of the objective."""
        if self.first_constraint:
            return self.measures[0]
        return Mean() if self._task.kind == "random" else WorstCase()

    @property
    def constraints(self) -> tuple[Measure, ...]:
        """The measure of each row after the objective."""
        return () if self._task.kind == "reliability" else self.measures[self.first_constraint :]

    @property
    def limits(self) -> tuple[float, ...]:
        """Where each row passes from safe to unsafe; NaN for an objective."""
        if self._task.kind == "reliability":
            return self.thresholds
        objectives = self._task.objectives - len(self._closed_objectives)
        has_limit = [j >= objectives and in_output_units(measure) for j, measure in enumerate(self.measures)]
        return tuple(0.0 if limited else math.nan for limited in has_limit)

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The threshold of each limit state."""
        return tuple(term.offset for term in self._rows)

    @property
    def sign(self) -> float:
        """1 if the limit states fail above their thresholds, and -1 if they fail below."""
        if self._task.kind != "reliability":
            return 1.0
        if len({term.sign for term in self._rows}) > 1:
            raise ValueError("this problem fails both below and above thresholds; read the sign of each of its terms")
        return float(self._rows[0].sign)

    @property
    def leaders(self) -> np.ndarray:
        """The rows that have a model of their own."""
        return np.arange(self._task.outputs)

    @property
    def cheap_objective(self) -> DesignFunction | None:
        """The closed-form objectives as one function of the design's vector, or None."""
        return _as_function(self._closed_objectives) if self._closed_objectives else None

    @property
    def cheap_constraints(self) -> tuple[DesignFunction, ...]:
        """The closed-form limits as functions of the design's vector, which hold where they are `<= 0`."""
        return tuple(_as_function((term,)) for term in self._task.cheap_limits)

    def _as_terms(self, fields: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `replace`, with those that set one of the members above turned into terms."""
        if not fields.keys() & _REPLACEABLE:
            return fields
        closed = self._closed_objectives
        if "cheap_objective" in fields:
            if not closed or fields["cheap_objective"] is None:
                raise ValueError("adding or removing a cheap_objective changes the outputs; state a new rb.Problem")
            closed = (_closed_term(fields["cheap_objective"]),)

        rows = self._rows
        if "objective" in fields or "constraints" in fields:
            objective = [fields.get("objective", self.objective)][: self.first_constraint]
            rows = _each_with(rows, "measure", [*objective, *fields.get("constraints", self.constraints)])
        if "thresholds" in fields:
            rows = _each_with(rows, "offset", fields["thresholds"])
        if "sign" in fields:
            rows = _each_with(rows, "sign", [int(fields["sign"])] * len(rows))

        translated = {name: value for name, value in fields.items() if name not in _REPLACEABLE}
        translated["terms"] = (*closed, *rows)
        if "cheap_constraints" in fields:
            translated["cheap_limits"] = tuple(map(_closed_term, fields["cheap_constraints"]))
        return translated

    def cost(self, x: Array) -> Array:
        """The closed-form objective at a unit design; a vector if a trade-off has several."""
        values = _stacked(self._closed_objectives, self._task.space.design(x, clip=False)).astype(x.dtype)
        return values[0] if len(values) == 1 else values

    def rules(self, x: Array) -> Array:
        """The closed-form limits at a unit design, as one vector."""
        return self._task.cheap_excess(x)

    def rows(self, outputs: np.ndarray | Array) -> Array:
        """What the `posed` task is told of the simulator's `outputs`."""
        task = self._task
        if task.kind == "reliability":
            return jnp.asarray(outputs)[: task.scalar_width]
        outputs = jnp.asarray(outputs)
        sources = np.array([term.output for term in self._rows])
        companions = outputs[task.outputs : task.scalar_width].reshape(task.outputs, -1)[sources]
        if task.gradient:
            companions = companions * np.array([[term.sign] for term in self._rows])
        values = jnp.stack([term.of_source(outputs[term.output]) for term in self._rows])
        return jnp.concatenate([values, companions.ravel()])

    def posed(self, may_fail: bool = True) -> Self:
        """The task whose simulator returns the rows themselves, so that no term has a sign or an offset."""
        task = self._task.replace(may_fail=may_fail, entries=None)
        if task.kind == "reliability":
            return cast(Self, task)
        rows = self._rows
        plain_rows = [Term(SimulatorOutput(j), 1, 0.0, term.measure) for j, term in enumerate(rows)]
        task = task.replace(terms=(*self._closed_objectives, *plain_rows), outputs=len(rows))
        if not isinstance(task.noise, str | None):
            task = task.replace(noise=tuple(task.noise[term.output] for term in rows))
        if task.censored is not None:
            ends = array([term.of_source(array(task.censored[term.output])) for term in rows])
            task = task.replace(censored=tuple(map(tuple, library(ends).sort(ends, axis=1))))
        return cast(Self, task)
