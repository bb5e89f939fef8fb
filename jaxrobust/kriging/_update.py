"""More observations for a model, by extending its factorization instead of starting again."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import traced, unrounded
from jaxrobust.kriging._model import Model, noise_of_a_call, solve
from jaxrobust.kriging._observations import Numbers, one_for_each
from jaxrobust.kriging._posterior import as_points, project_points


class _NewRow(NamedTuple):
    """One more row of the correlation matrix."""

    place: Array
    correlations: Array  # (rows,), with every row of the model, its own included
    noise_ratio: Array  # the noise and the nugget, over the process variance
    is_real: Array


def _extend(whitener: Array, row: _NewRow) -> tuple[Array, None]:
    """One more step of Cholesky's method, which fills a column of the whitener that was zero."""
    explained = row.correlations @ whitener
    unexplained = row.correlations[row.place] + row.noise_ratio - explained @ explained
    pivot = jnp.sqrt(jnp.maximum(unexplained, row.noise_ratio))
    column = (-whitener @ explained).at[row.place].set(1) / pivot
    return whitener.at[:, row.place].set(jnp.where(row.is_real, column, 0)), None


def _with_fantasies_as_data(model: Model) -> Model:
    """The same posterior, with each fantasized point holding its prediction as an ordinary observation.

    Fantasized rows can go without values only while no real row follows them in the factorization.
    """
    is_fantasized = ~model.mask & (jnp.diag(model.whitener) != 0)
    predictions = project_points(model, model.points).mean
    values = jnp.where(is_fantasized, predictions, model.values)
    return dataclasses.replace(model, values=values, mask=model.mask | is_fantasized)


def _with_padding(model: Model, count: int) -> Model:
    """The same model with `count` more rows of padding."""
    points = jnp.pad(model.points, ((0, count), (0, 0)), mode="edge")
    return dataclasses.replace(
        model,
        prior=dataclasses.replace(model.prior, points=points),
        values=jnp.pad(model.values, (0, count)),
        mask=jnp.pad(model.mask, (0, count)),
        noise=jnp.pad(model.noise, (0, count)),
        weights=jnp.pad(model.weights, (0, count)),
        whitener=jnp.pad(model.whitener, (0, count)),
        whitened_basis=jnp.pad(model.whitened_basis, ((0, count), (0, 0))),
    )


def _free_rows(model: Model, count: int) -> tuple[Array, Array]:
    """The first `count` rows of padding, and whether there are that many."""
    free = (~model.mask).sum()
    has_room = free >= count
    is_known_to_be_full = count > len(model.mask) or (not traced(has_room) and not has_room)
    if is_known_to_be_full:
        raise ValueError(
            f"the model has too little padding for {count} more points; "
            "condition it with more rows that are False in mask, or leave out fill=True"
        )
    return jnp.argsort(model.mask, stable=True)[:count], has_room


@unrounded
def update(model: Model, point: Numbers, value: Numbers, noise: Numbers | None = None, *, fill: bool = False) -> Model:
    """The model with more observations, for the same hyperparameters and process variance.

    It gives what `condition` would on all the data, at a cost of `O(n^2)` for each new point. The Cholesky factor gains
    the row `[l', sqrt(k(z, z) + noise / variance + nugget - l' l)]`, with `l = L^-1 r`, and the trend is fitted again.

    Args:
        model: A model without gradients.
        point: The new point, shape `(d,)`, or several, shape `(q, d)`.
        value: The output at each, a scalar or shape `(q,)`. One that is not finite is padding, as in `condition`.
        noise: The noise variance of each, a scalar or shape `(q,)`. By default it is the model's own, or the median
            if its points have different ones.
        fill: Whether to write the points into the model's padding instead of appending rows. Every shape then stays
            the same, as `jax.lax.scan` requires. If the padding runs out, that is an error; within a compiled
            function, which cannot raise one, the model's means and variances are NaN from then on.

    Returns:
        The new model.

    Examples:
        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> model = jax.jit(rb.kriging.update)(model, jnp.array([0.5]), 7.0)
        >>> mean, _ = jax.jit(rb.kriging.predict)(model, jnp.array([0.5]))
        >>> round(float(mean), 2)
        7.0
    """
    if model.prior.with_slopes:
        raise ValueError("update takes a value alone; condition a gradient-enhanced model afresh")
    model = jax.tree.map(jnp.asarray, model)  # A model from a file holds NumPy arrays.
    new_points = jnp.atleast_2d(as_points(model, point))
    count = len(new_points)
    new_values = one_for_each("value", jnp.asarray(value, new_points.dtype), count, "point")
    new_noise = one_for_each("noise", noise_of_a_call(model, noise), count, "point")

    is_real = jnp.isfinite(new_values) & jnp.isfinite(new_points).all(axis=1)
    new_points = jnp.where(is_real[:, None], new_points, model.points[:1])
    new_values = jnp.where(is_real, new_values, 0)

    model = _with_fantasies_as_data(model)
    if fill:
        indices, has_room = _free_rows(model, count)
        model = dataclasses.replace(model, whitener=jnp.where(has_room, model.whitener, jnp.nan))
    else:
        indices = len(model.mask) + jnp.arange(count)
        model = _with_padding(model, count)

    prior = dataclasses.replace(model.prior, points=model.points.at[indices].set(new_points))
    new_rows = _NewRow(indices, prior.cross(new_points), model.nugget + new_noise / model.variance, is_real)
    whitener, _ = jax.lax.scan(_extend, model.whitener, new_rows)
    return solve(
        prior,
        model.values.at[indices].set(new_values),
        model.mask.at[indices].set(is_real),
        whitener,
        prior.basis(prior.points),
        noise=model.noise.at[indices].set(new_noise),
        nugget=model.nugget,
        variance=model.variance,
    )
