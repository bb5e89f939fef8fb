"""The limit state of a series system, as the models see it."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Reliability, from_score
from jaxrobust.surrogate import Output


def excesses(problem: Reliability, outputs: Output, scores: Array) -> tuple[Array, Array]:
    """Mean and deviation of how far each output (first axis) is past its threshold, at standard normal `scores`."""
    means, stds = outputs.each(from_score(scores))
    return problem.sign * means, stds


def governing(means: Array, stds: Array) -> tuple[Array, Array]:
    """The moments of the output that is likeliest to fail. The system fails where that mean is positive."""
    if len(means) == 1:
        return means[0], stds[0]
    index = (means / stds).argmax(0)[None]
    return jnp.take_along_axis(means, index, 0)[0], jnp.take_along_axis(stds, index, 0)[0]
