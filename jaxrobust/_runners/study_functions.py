"""The digests by which a saved study knows its simulator and its closed forms.

A digest is that of a trace, and folders of every format hold them. So these functions must go on tracing to the very
same operations, however the package comes to evaluate closed forms in a run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._calls import evaluate
from jaxrobust._programs import stored_digest
from jaxrobust._runners.engines import as_key
from jaxrobust._statement import ClosedForm, Problem, Statement, Term, forms

FUNCTIONS = ("simulator", "cheap_objective", "cheap_constraints")


def function_digests(problem: Statement) -> dict[str, str | None]:
    """For each of `FUNCTIONS`, what it computes, or None if the problem has no such function."""

    def simulator(point: Array, key_data: Array) -> Array:
        return evaluate(problem, point, as_key(key_data))

    digests: dict[str, str | None] = dict.fromkeys(FUNCTIONS)
    digests["simulator"] = stored_digest(simulator, np.zeros(problem.space.point_size), np.zeros(2, np.uint32))
    if isinstance(problem, Problem):
        digests["cheap_objective"] = _objective_digest(problem)
        digests["cheap_constraints"] = _constraints_digest(problem)
    return digests


def _objective_digest(problem: Problem) -> str | None:
    terms = [term for term in problem.terms if term.is_closed_form]
    if not terms:
        return None
    function = _stacked(problem, terms) if problem.named_goals else _function_of(terms[0])
    shape = (len(terms),) if len(terms) > 1 else ()

    def objective(x: Array) -> Array:
        return jnp.asarray(function(problem.space.design(x, clip=False)), x.dtype).reshape(shape)

    return stored_digest(objective, np.zeros(problem.space.design_size))


def _constraints_digest(problem: Problem) -> str | None:
    """The limits that were stated as goals make one function, and each of `cheap_constraints` another."""
    if not problem.cheap_limits:
        return None
    functions = [source.function for source in problem.unreported_limits]
    stated = problem.cheap_limits[: len(problem.cheap_limits) - len(functions)]
    if stated:
        functions.insert(0, _stacked(problem, stated))

    def constraints(x: Array) -> Array:
        design = problem.space.design(x, clip=False)
        return jnp.concatenate([x[:0], *(jnp.asarray(function(design), x.dtype).ravel() for function in functions)])

    return stored_digest(constraints, np.zeros(problem.space.design_size))


def _function_of(term: Term) -> Callable[..., Array]:
    assert isinstance(term.source, ClosedForm)
    return term.source.function


def _stacked(problem: Problem, terms: Sequence[Term]) -> Callable[..., Array]:
    """The values of several terms as one function, which puts the design into the user's form only once."""
    rows = []
    for term in terms:
        function = _function_of(term)
        if isinstance(function, forms.OfDesign):
            ((function, _, _),) = function.rows
        rows.append((function, term.sign, term.offset))
    return forms.OfDesign(rows, problem.design, problem.design_form)
