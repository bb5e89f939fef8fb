"""Which closed-form limits are linear equalities that some design meets exactly. This is found out on the host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrobust._statement.checks import Vector
from jaxrobust._statement.goals import EQUALITY_TOLERANCE, Limit
from jaxrobust._statement.precision import in_float64
from jaxrobust._statement.sampling import sobol_table
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import known, split, traced
from jaxrobust._statement.terms import ClosedForm
from jaxrobust._statement.variables import Choice, Integer, Levels, Mixed, columns_of

TRIALS = 128  # designs at which a closed form must agree with its tangent plane
ROUNDING = 1e-11  # of the range of a closed form
MOST_NODES = 10_000  # of the branch and bound that looks for a design


@dataclass(frozen=True)
class Equalities:
    """The equations `matrix @ design = targets`, each scaled so that its left side has a range of one.

    Attributes:
        matrix, targets: they act on a design in the user's units. The shapes are `(rows, split)` and `(rows,)`.
        witness: a design that meets them, of shape `(split,)`.
        involved: which variables can vary and have a coefficient.
        terms: the places in `task.cheap_limits` of the sides that they stand for.
    """

    matrix: tuple[Vector, ...]
    targets: Vector
    witness: Vector
    involved: tuple[bool, ...]
    terms: tuple[int, ...]


class ClosedLimit(NamedTuple):
    """A limit on a closed form, and the places of its sides in `task.cheap_limits`."""

    limit: Limit
    source: ClosedForm
    terms: tuple[int, ...]


def linear_equalities(design: Box | Mixed, limits: Sequence[ClosedLimit]) -> Equalities | None:
    """Return the equalities that can hold to rounding, or None if there are none.

    The others keep their band: those that are not linear, have traced numbers or a wider tolerance than the default,
    and all of them if no design meets them exactly, as with a catalogue of rounded values.
    """
    candidates = [closed for closed in limits if _is_tight(closed.limit)]
    if not candidates or traced(split(design, False)[1]):
        return None
    ranges = known(design.upper) - known(design.lower)
    rows = []
    terms: list[int] = []
    for limit, source, sides in candidates:
        equations = _equations(source, float(known(limit.upper)), design)
        if equations is not None:
            rows.append(equations)
            terms += sides
    if not rows:
        return None

    matrix, targets = np.vstack(rows)[:, :-1], np.vstack(rows)[:, -1]
    witness = _witness(design, matrix, targets)
    if witness is None:
        return None
    involved = (matrix * ranges != 0).any(0)
    return Equalities(
        matrix=tuple(map(tuple, matrix.tolist())),
        targets=tuple(targets.tolist()),
        witness=tuple(witness.tolist()),
        involved=tuple(involved.tolist()),
        terms=tuple(terms),
    )


def _is_tight(limit: Limit) -> bool:
    if limit.lower is None or limit.upper is None or limit.tolerance is None:
        return False
    lower, upper, tolerance = known([limit.lower, limit.upper, limit.tolerance])
    return bool(lower == upper and tolerance <= EQUALITY_TOLERANCE * abs(upper or 1))


def _equations(source: ClosedForm, end: float, design: Box | Mixed) -> np.ndarray | None:
    """Return a scaled row `[coefficients, target]` for each entry of a closed form, if all of them are linear."""
    lower, upper = known(design.lower), known(design.upper)
    shares = np.clip(1.2 * sobol_table(TRIALS, design.size) - 0.1, 0, 1)
    trials = lower + (upper - lower) * np.vstack([shares, np.zeros(design.size), np.ones(design.size)])
    is_choice = [isinstance(part, Choice) for part in columns_of(design)]
    trials = np.where(is_choice, trials.round(), trials)

    with jax.ensure_compile_time_eval(), in_float64():
        values = known(jax.vmap(source)(jnp.asarray(trials)))
        slopes = known(jax.jacfwd(source)(jnp.asarray(trials[0])))
    constants = values[0] - slopes @ trials[0]
    spans = np.abs(slopes) @ (upper - lower)
    errors = np.abs(trials @ slopes.T + constants - values).max(0)
    if not ((spans > 0) & (errors <= ROUNDING * spans + 1e-14 * np.abs(values).max(0))).all():
        return None
    return np.column_stack([slopes, end - constants]) / spans[:, None]


def _witness(design: Box | Mixed, matrix: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """Return a design that meets the equations, from a mixed-integer program, or None if that finds none.

    Its unknowns are the steps above each variable's lower end, and for a catalogue an indicator of each further level.
    """
    lower, upper = known(design.lower), known(design.upper)
    steps, most_steps, is_whole = [], [], []
    for part, low, high in zip(columns_of(design), lower, upper, strict=True):
        if isinstance(part, Levels):
            steps.append(known(part.numbers) - low)
        else:
            steps.append(np.array([1.0 if isinstance(part, Integer) else high - low]))
        most_steps += [high - low if isinstance(part, Integer) else 1] * len(steps[-1])
        is_whole += [isinstance(part, Integer | Levels)] * len(steps[-1])
    to_design = scipy.linalg.block_diag(*steps)
    one_level_each = scipy.linalg.block_diag(*map(np.ones_like, steps))[[len(own) > 1 for own in steps]]

    scale = 1e4  # The solver's tolerances are absolute.
    remainders = scale * (targets - matrix @ lower)
    constraints = [(scale * matrix @ to_design, remainders, remainders)]
    if len(one_level_each):
        constraints.append((one_level_each, np.ones(len(one_level_each)), np.ones(len(one_level_each))))
    found = scipy.optimize.milp(
        np.zeros(len(most_steps)),
        integrality=is_whole,
        bounds=scipy.optimize.Bounds(0, most_steps),
        constraints=constraints,
        options={"node_limit": MOST_NODES},
    )
    if found.x is None:
        return None
    witness = np.clip(lower + to_design @ np.where(is_whole, found.x.round(), found.x), lower, upper)
    allowed = ROUNDING + 1e-15 * np.abs(matrix) @ np.abs(witness)
    return witness if (np.abs(matrix @ witness - targets) <= allowed).all() else None
