"""The design points of a fitted limit state, and what they say of the inputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import kriging
from jaxrobust._statement import Term, in_float64, unrounded
from jaxrobust.search import select, take
from jaxrobust.surrogate._design_point import Tangent, design_point
from jaxrobust.surrogate._entry_predictions import as_it_is
from jaxrobust.surrogate._model import Numbers, Static, Surrogate, columns_by_entries, restored
from jaxrobust.surrogate._smooth_inputs import SmoothInputs, smooth_inputs
from jaxrobust.surrogate._worst_entries import WorstEntryModel

STARTS = 64
CONVERGED = 0.05  # A search has converged if its next whole step is shorter than so many standard deviations.
DISTINCT = 0.95  # Two design points are of one mode if the cosine between their normals is above this.
NEGLIGIBLE = 0.01  # A mode is left out if it has less than this share of the likeliest mode's probability.


class Searches(NamedTuple):
    """Where the searches for design points ended. Each field has a row for each search."""

    points: Array  # They are in the user's units.
    radii: Array
    normals: Array
    has_converged: Array


def failure_modes(model: Surrogate) -> tuple[np.ndarray, np.ndarray]:
    """The modes of failure that matter, on the model of a question whose inputs are distributions or samples.

    Returns:
        The design point of each mode in the user's units, the likeliest first, and the importance of each input.
        The importances sum to one, or are NaN if no mode was found.
    """
    inputs, factor = smooth_inputs(model.problem)
    with in_float64():
        static, numbers = model._parts()
        searches = model._computed(_search, static, numbers, inputs)
    probabilities = scipy.special.ndtr(-searches.radii) * searches.has_converged

    modes: list[int] = []
    for row in np.argsort(-probabilities):
        matters = probabilities[row] > NEGLIGIBLE * probabilities.max()
        is_new = all(searches.normals[row] @ searches.normals[mode] < DISTINCT for mode in modes)
        if matters and is_new:
            modes.append(row)

    space = model.problem.space
    if not modes:
        return searches.points[modes], np.full(space.stop, np.nan)

    # With correlated inputs, the slopes are taken along each input's own normal score (Der Kiureghian 2005).
    slopes = searches.normals[modes] @ np.linalg.inv(factor)
    shares = np.average(slopes**2 / (slopes**2).sum(1, keepdims=True), axis=0, weights=probabilities[modes])
    columns, _ = space.owners
    return searches.points[modes], np.bincount(columns, shares, minlength=space.stop)


@unrounded
def _search(static: Static, numbers: Numbers, inputs: SmoothInputs) -> Searches:
    """Iterate on the mean of each limit state, from the calls that are nearest to its threshold."""
    fitted = restored(static, numbers)
    space = fitted.task.space

    def model_input(scores: Array) -> Array:
        """Any held variables follow the others, and are at their values."""
        return jnp.pad(inputs.at(scores), (0, space.model_size - len(scores)), constant_values=0.5)

    def of_limit_state(job: tuple[Array, Array, Array]) -> Tangent:
        output, sign, threshold = job
        sample = jax.tree.map(lambda field: field[output], fitted.samples)
        process, warp = static.family.model(fitted.positions[output], sample)

        def excess(scores: Array) -> Array:
            mean, _ = kriging.predict(process, model_input(scores))
            return sign * (mean - warp.forward(threshold))

        return from_nearest_calls(excess, output, threshold)

    def through_entries(model: WorstEntryModel, term: Term) -> Tangent:
        def excess(scores: Array) -> Array:
            mean, _ = model.moments(model_input(scores)[None], as_it_is)
            return term.of_source(mean[0])

        return from_nearest_calls(excess, term.output, term.offset)

    def from_nearest_calls(excess: Callable[[Array], Array], output: int | Array, threshold: ArrayLike) -> Tangent:
        distances = jnp.where(fitted.data.ok, jnp.abs(fitted.samples.values[output, :, 0] - threshold), jnp.inf)
        starts = jax.vmap(inputs.scores_of)(fitted.data.z[jnp.argsort(distances)[:STARTS]])
        return jax.vmap(lambda start: design_point(excess, start))(starts)

    def summary(tangent: Tangent) -> Searches:
        is_at_rest = jnp.linalg.norm(tangent.step(tangent.index)) < CONVERGED
        return Searches(
            points=space.from_unit(model_input(tangent.scores)),
            radii=jnp.linalg.norm(tangent.scores),
            normals=tangent.normal,
            has_converged=is_at_rest & (tangent.slope > 0),
        )

    terms = fitted.task.terms
    outputs = jnp.array([term.output for term in terms])
    signs = jnp.array([term.sign for term in terms], float)
    thresholds = jnp.array([term.offset for term in terms], float)
    tangents = jax.lax.map(of_limit_state, (outputs, signs, thresholds))
    of_terms = [take(tangents, i) for i in range(len(terms))]
    columns = columns_by_entries(static.family, fitted)
    for i, term in enumerate(terms):
        if columns is not None and term.output in columns.models:
            by_entries = through_entries(columns.models[term.output], term)
            of_terms[i] = select(columns.is_chosen[term.output], by_entries, of_terms[i])
    return jax.vmap(summary)(jax.tree.map(lambda *parts: jnp.concatenate(parts), *of_terms))
