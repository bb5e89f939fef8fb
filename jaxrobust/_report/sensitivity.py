"""Which inputs a model's outputs depend on: Sobol indices."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import scipy
from jax import Array

from jaxrobust._report import slices
from jaxrobust._statement import REACH, Statement
from jaxrobust.surrogate import Surrogate

SAMPLES = 1024
ROUNDING = 1e-10  # An output whose deviation is this share of its size or less is constant.


class Indices(NamedTuple):
    """The names of the variables that are not fixed, and their indices, each of shape `(outputs, variables)`."""

    names: list[str]
    first_order: np.ndarray
    total: np.ndarray


def sobol_indices(model: Surrogate) -> Indices:
    """Return the shares of each predicted output's variance that are due to each variable.

    Bounded variables are uniform within their bounds, and random ones follow their distribution. With `A` and `B`
    two samples, and `AB` the first with one variable taken from the second, the first-order index is
    `mean(f(B) (f(AB) - f(A))) / var(f)`, and the total index is `mean((f(AB) - f(A))^2) / (2 var(f))`. A constant
    output has indices of zero.

    SciPy's `sobol_indices` is not used, because it fails on one variable with one output.
    """
    problem = cast(Statement, model.problem)
    space = problem.space
    names = problem.input_names  # The coefficients of a random field share a name, and count as one variable.
    owners = np.array([names.index(names[column]) for column in slices.model_columns(problem)], int)
    columns = np.unique(owners)
    owners = np.pad(owners, (0, space.model_size - len(owners)), constant_values=-1)

    def inputs(designs: Array, scores: Array) -> Array:
        return space.unit(space.point(designs, space.sample(scores)))

    width = space.design_size + space.scenario_size
    cubes = np.stack(np.split(scipy.stats.qmc.Sobol(2 * width, rng=0).random(SAMPLES), 2, axis=1))
    scores = np.clip(scipy.special.ndtri(cubes[..., space.design_size :]), -REACH, REACH)
    first, second = slices.computed(inputs, cubes[..., : space.design_size], scores)
    samples = np.vstack([first, second, *(np.where(owners == column, second, first) for column in columns)])

    means, _ = model.predict(slices.computed(space.from_unit, samples))
    values = means.reshape(2 + len(columns), SAMPLES, -1)
    variance = values[:2].var((0, 1))
    is_constant = variance <= (ROUNDING * np.abs(values).max((0, 1))) ** 2
    values = (values - values[:2].mean((0, 1))) / np.sqrt(np.where(is_constant, np.inf, variance))
    changes = values[2:] - values[0]
    total = np.clip((changes**2).mean(1) / 2, 0, 1)
    first_order = np.clip((values[1] * changes).mean(1), 0, total)
    return Indices([names[column] for column in columns], first_order.T, total.T)
