"""The limit states of a series system, as the calls and the models show them."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxrobust.surrogate import Space, Task, TermModels


def no_design(space: Space) -> Array:
    """The idle unit design of a question of reliability."""
    return jnp.full(space.design_size, 0.5)


def model_inputs(space: Space, scenarios: Array) -> Array:
    """The models' inputs for rows of unit scenarios."""
    return space.embed(jnp.tile(no_design(space), (len(scenarios), 1)), scenarios)


def simulator_inputs(space: Space, scores: Array) -> Array:
    """The simulator's inputs for independent standard normal scores, along the last axis."""
    _, inputs = space.scenario(space.sample(scores))
    return inputs


def excess_of_calls(task: Task, outputs: Array) -> Array:
    """`task.excess` of what calls returned. One without output has infinity if that counts as failing, else NaN."""
    has_no_output = jnp.isnan(outputs).any(-1, keepdims=True)
    return jnp.where(has_no_output, jnp.inf if task.failed_calls == "failures" else jnp.nan, task.excess(outputs))


def governing(means: Array, stds: Array) -> tuple[Array, Array]:
    """The moments of the limit state (first axis) that is likeliest to fail. The system fails where that mean does."""
    if len(means) == 1:
        return means[0], stds[0]
    likeliest = (means / stds).argmax(0)[None]
    return jnp.take_along_axis(means, likeliest, 0)[0], jnp.take_along_axis(stds, likeliest, 0)[0]


def predicted_to_fail(terms: TermModels, space: Space, scenarios: Array) -> Array:
    """Whether the mean of any limit state is positive, for rows of unit scenarios.

    This needs no variance, so its cost grows with the number of calls rather than with its square.
    """
    means, _ = terms.moments(no_design(space), scenarios)
    return (means > 0).any(0)
