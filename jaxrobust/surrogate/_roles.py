"""What the terms ask of each of the simulator's outputs, as far as its model needs to know."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Chance, Quantile, Task, WorstCase, in_output_units


class Role(NamedTuple):
    """The role of one output, which the first term that reads it decides.

    Attributes:
        term: the index of that term.
        is_objective: whether it is an objective.
        bad_side: 1 if the output's high values are the bad ones, and -1 if its low values are.
        is_two_sided: whether another term takes the opposite side for bad.
        limit: where the output passes from safe to unsafe; NaN if it has no such place.
        is_side_enough: whether the side of that limit on which each value lies decides all that is asked of it.
        sign, offset: the model is fitted to `sign * (output - offset)`.
    """

    term: int
    is_objective: bool
    bad_side: int
    is_two_sided: bool
    limit: float
    is_side_enough: bool
    sign: int
    offset: float


def role_of(task: Task, output: int) -> Role:
    """The role of one of the task's outputs."""
    readers = [i for i, term in enumerate(task.terms) if not term.is_closed_form and term.output == output]
    first = task.terms[readers[0]]
    is_objective = readers[0] < task.objectives
    has_limit = not is_objective and (first.is_probability or in_output_units(first.measure))
    is_ordinal = task.kind in ("reliability", "deterministic") or type(first.measure) in (WorstCase, Quantile, Chance)
    is_fitted_as_it_comes = task.kind == "reliability"  # so that a zero trend means zero in the output's own units
    has_entries = task.entries is not None and task.entries.columns[output] is not None  # They need their values.
    return Role(
        term=readers[0],
        is_objective=is_objective,
        bad_side=first.sign,
        is_two_sided=any(task.terms[i].sign != first.sign for i in readers),
        limit=first.offset if has_limit else math.nan,
        is_side_enough=has_limit and len(readers) == 1 and (is_ordinal or first.is_probability) and not has_entries,
        sign=1 if is_fitted_as_it_comes else first.sign,
        offset=0.0 if is_fitted_as_it_comes else first.offset,
    )


class Roles(NamedTuple):
    """The fields of `Role` as arrays, with an entry for each output."""

    term: np.ndarray
    is_objective: np.ndarray
    bad_side: np.ndarray
    is_two_sided: np.ndarray
    limit: Array
    is_side_enough: np.ndarray
    sign: np.ndarray
    offset: Array


def roles_of(task: Task) -> Roles:
    """The roles of all the task's outputs."""
    roles = [role_of(task, output) for output in range(task.outputs)]
    return Roles(
        term=np.array([role.term for role in roles]),
        is_objective=np.array([role.is_objective for role in roles]),
        bad_side=np.array([role.bad_side for role in roles]),
        is_two_sided=np.array([role.is_two_sided for role in roles]),
        limit=jnp.array([role.limit for role in roles], float),
        is_side_enough=np.array([role.is_side_enough for role in roles]),
        sign=np.array([role.sign for role in roles]),
        offset=jnp.array([role.offset for role in roles], float),
    )
