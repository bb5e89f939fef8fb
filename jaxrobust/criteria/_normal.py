"""The standard normal distribution, with logarithms and gradients that stay accurate far into its lower tail."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Real = Array | np.ndarray | float

ROOT_TWO_PI = math.sqrt(2 * math.pi)


def standardize(gap: ArrayLike, std: ArrayLike) -> tuple[Array, Array]:
    """`gap / std` and `std`, with `std` raised just enough to keep the ratio and its derivatives finite."""
    gap = jnp.asarray(gap) * 1.0
    info = jnp.finfo(gap.dtype)
    std = jnp.maximum(std, jnp.abs(gap) * info.eps**0.75 + info.tiny**0.4)
    return gap / std, std


def pdf(u: Array) -> Array:
    """The density."""
    return jnp.exp(-0.5 * u * u) / ROOT_TWO_PI


def cdf(u: Array) -> Array:
    """The distribution function."""
    return 0.5 * jax.lax.erfc(-u / math.sqrt(2))


def improvement(u: Array) -> Array:
    """`E[max(u - Z, 0)]` for a standard normal `Z`."""
    return u * cdf(u) + pdf(u)


class Branches(NamedTuple):
    """A score, clamped once for each of two formulas, so that neither gives NaN where it is not used."""

    is_far: Array  # where the score is too low for erfc
    near: Array  # the score for the direct formula
    far: Array  # the score for the asymptotic one


def branches(u: Array) -> Branches:
    """The score `u`, for the direct and the asymptotic formula."""
    limit = -20.0 if u.dtype == jnp.float64 else -6.0
    is_far = u < limit
    return Branches(is_far, near=jnp.where(is_far, limit, u), far=jnp.where(is_far, u, limit))


def _tail_series(u: Array) -> Array:
    """The asymptotic series of `u^2 (1 - |u| cdf(u) / pdf(u))`, for very negative `u`."""
    r = 1 / (u * u)
    return 1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r * (1 - 11 * r * (1 - 13 * r)))))


def log_cdf(u: Array) -> Array:
    """`log(cdf(u))`. In the tail, the factor `exp(-u^2 / 2)` is kept out of the logarithm."""
    is_far, near, far = branches(u)
    in_tail = (_tail_series(far) / (far * far) - 1) / (far * ROOT_TWO_PI)
    return jnp.log(jnp.where(is_far, in_tail, cdf(near))) - jnp.where(is_far, 0.5 * far * far, 0)


@jax.custom_jvp
def log_improvement(u: Array) -> Array:
    """`log(improvement(u))`. In the tail, the factor `exp(-u^2 / 2)` is kept out of the logarithm."""
    is_far, near, far = branches(u)
    in_tail = _tail_series(far) / (far * far * ROOT_TWO_PI)
    return jnp.log(jnp.where(is_far, in_tail, improvement(near))) - jnp.where(is_far, 0.5 * far * far, 0)


@log_improvement.defjvp
def _log_improvement_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is `cdf(u) / improvement(u)`. Written out, it takes a third of the operations that autodiff does."""
    (u,), (change,) = primals, tangents
    is_far, near, far = branches(u)
    series = _tail_series(far)
    slope = jnp.where(is_far, series / far - far, cdf(near)) / jnp.where(is_far, series, improvement(near))
    return log_improvement(u), slope * change
