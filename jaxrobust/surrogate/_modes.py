"""The design points of a fitted limit state, and what they say of the inputs."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import from_score, in_float64, to_score, unrounded
from jaxrobust.surrogate._model import Numbers, Static, Surrogate, restored

STARTS, STEPS = 64, 60
DISTINCT = 0.95  # the cosine between two design points above which they are one mode
NEGLIGIBLE = 0.01  # of the likeliest mode's probability


@functools.partial(jax.jit, static_argnums=0)
@unrounded
def _nearest_points(static: Static, numbers: Numbers) -> tuple[Array, Array, Array, Array]:
    """From the calls that are nearest the limit state, a damped Hasofer-Lind iteration on each output's mean."""
    problem, _, samples, positions = restored(static, numbers)
    family = static.family

    def one(job: Any) -> tuple[Array, Array, Array]:
        (model, warp), sample = family.model(*job), job[1]
        excess = jax.value_and_grad(lambda xi: kriging.predict(model, from_score(xi))[0] - warp.forward(sample.limit))

        def step(_: Any, xi: Array) -> Array:
            value, slope = excess(xi)
            move = slope * (slope @ xi - value) / (slope @ slope + 1e-300) - xi
            return xi + 0.4 * move / jnp.maximum(jnp.linalg.norm(move), 1)

        distances = jnp.where(sample.mask, jnp.abs(sample.values[:, 0] - sample.limit), jnp.inf)
        starts = to_score(sample.points[jnp.argsort(distances)[:STARTS]])
        ends = jax.vmap(lambda xi: jax.lax.fori_loop(0, STEPS, step, xi))(starts)
        return ends, jnp.linalg.norm(jax.vmap(step, (None, 0))(0, ends) - ends, axis=1), jax.vmap(excess)(ends)[1]

    scores, moves, slopes = (part.reshape(-1, *part.shape[2:]) for part in jax.lax.map(one, (positions, samples)))
    return scores, moves, slopes, problem.space.from_unit(from_score(scores))


def failure_modes(model: Surrogate) -> tuple[np.ndarray, np.ndarray]:
    """The design point of each mode that matters, in the user's units, and the importance of each input."""
    with in_float64():
        scores, moves, slopes, points = jax.device_get(_nearest_points(*model._parts()))
    radii, kept = np.linalg.norm(scores, axis=1), list[int]()
    normals = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
    shares = scipy.special.ndtr(-radii) * (moves < 0.02) * slopes.any(1)
    for i in np.argsort(-shares):
        if shares[i] > NEGLIGIBLE * shares.max() and all(normals[i] @ normals[k] < DISTINCT for k in kept):
            kept.append(i)
    inputs: Any = model.problem.environment
    importance = np.full(inputs.size, 0.0 if kept else np.nan)
    if kept:
        # With correlated inputs, the slopes are taken along each input's own normal score (Der Kiureghian 2005).
        factor = getattr(inputs, "factor", np.eye(inputs.size))[np.ix_(inputs.varies, inputs.varies)]
        squares = (normals[kept] @ np.linalg.inv(factor)) ** 2
        importance[inputs.varies] = np.average(squares / squares.sum(1, keepdims=True), 0, shares[kept])
    return points[kept], importance
