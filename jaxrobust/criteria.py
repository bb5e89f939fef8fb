"""Infill criteria: functions of a predicted mean and standard deviation, for minimization.

All broadcast over their arguments and have finite gradients everywhere, `std = 0` included.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = [
    "contour_improvement",
    "deviation_number",
    "expected_deterioration",
    "expected_feasibility",
    "expected_improvement",
    "expected_improvement_of_maximum",
    "expected_margin",
    "expected_quantile_improvement",
    "log_expected_improvement",
    "log_expected_improvement_of_maximum",
    "log_expected_quantile_improvement",
    "log_probability_of_feasibility",
    "probability_of_feasibility",
    "probability_of_improvement",
]


def _standardize(gap: Any, std: Any) -> tuple[Array, Array]:
    """`gap / std` and `std`, with `std` raised just enough to keep the ratio and its derivatives finite."""
    gap = jnp.asarray(gap) * 1.0
    info = jnp.finfo(gap.dtype)
    std = jnp.maximum(std, jnp.abs(gap) * info.eps**0.75 + info.tiny**0.4)
    return gap / std, std


def _pdf(u: Array) -> Array:
    return jnp.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)


def _cdf(u: Array) -> Array:
    return 0.5 * jax.lax.erfc(-u / math.sqrt(2))


def _tail(u: Array) -> tuple[Array, Array, Array, Array]:
    """Where `u` is too low for erfc; `u` kept above that; and there, `log pdf` and `u^2 (1 - |u| cdf / pdf)`."""
    limit = -20.0 if u.dtype == jnp.float64 else -6.0
    far = u < limit
    low = jnp.where(far, u, limit)
    r = 1 / (low * low)
    series = 1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r * (1 - 11 * r * (1 - 13 * r)))))
    return far, jnp.where(far, limit, u), low, series


def _log_cdf(u: Array) -> Array:
    far, near, low, series = _tail(u)
    ratio = jnp.where(far, (series / (low * low) - 1) / (low * math.sqrt(2 * math.pi)), _cdf(near))
    return jnp.log(ratio) - jnp.where(far, 0.5 * low * low, 0)


def _log_improvement(u: Array) -> Array:
    """`log(u cdf(u) + pdf(u))`."""
    far, near, low, series = _tail(u)
    ratio = jnp.where(far, series / (low * low * math.sqrt(2 * math.pi)), near * _cdf(near) + _pdf(near))
    return jnp.log(ratio) - jnp.where(far, 0.5 * low * low, 0)


def probability_of_improvement(mean: Any, std: Any, best: Any) -> Array:
    """`P[Y < best]`."""
    return _cdf(_standardize(best - mean, std)[0])


def expected_improvement(mean: Any, std: Any, best: Any) -> Array:
    """`E[max(best - Y, 0)] = std (u cdf(u) + pdf(u))`, `u = (best - mean) / std` (Jones et al. 1998).

    >>> round(float(expected_improvement(0.0, 1.0, 0.0)), 4)
    0.3989
    """
    return jnp.exp(log_expected_improvement(mean, std, best))


def log_expected_improvement(mean: Any, std: Any, best: Any) -> Array:
    """The logarithm of EI, which keeps a useful gradient far beyond where EI underflows."""
    u, std = _standardize(best - mean, std)
    return _log_improvement(u) + jnp.log(std)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def _panel_edges(u: Array, stds: Array, mask: Any) -> Array:
    """Depths below `best`, from where the product of distribution functions leaves one to where it is negligible.

    The panels narrow towards the deep end, where the factor that cuts the product off may be far the steepest.
    """
    # The depth at which each factor has fallen by e^-20 from its value at best, without cancellation.
    low, high = jnp.minimum(u, 0), jnp.maximum(u, 0)
    ends = jnp.where(mask, stds * (high + 40 / (jnp.sqrt(low**2 + 40) - low)), jnp.inf)
    cutter = ends.argmin(-1, keepdims=True)
    # The product is log-concave, so it also falls at least as fast as it does at best.
    rate = jnp.where(mask, jnp.maximum(-u, _pdf(high)) / stds, 0).sum(-1, keepdims=True)
    deep = jnp.minimum(ends.min(-1, keepdims=True), 20 / rate)
    shallow = jnp.maximum(jnp.where(mask, (u - 6) * stds, jnp.inf).min(-1, keepdims=True), 0)
    width = deep - shallow
    last = jnp.minimum(12 * jnp.take_along_axis(stds, cutter, -1), width / 2)
    return jnp.concatenate([shallow, deep - jnp.sqrt(last) * jnp.sqrt(width), deep - last, deep - last / 2, deep], -1)


def log_expected_improvement_of_maximum(means: Any, stds: Any, best: Any, mask: Any = True) -> Array:
    """The log EI of `max_i Y_i` for independent normals along the last axis (Marzat et al. 2013, Eq. 20).

    By parts, `EI` is the integral up to `best` of `prod_i cdf((z - mean_i) / std_i)`. Gauss-Legendre
    panels cover the range in which that product falls from 1 to 0, or the thin layer below `best` if it lies lower.
    """
    means, stds = jnp.where(mask, jnp.asarray(means), 0), jnp.where(mask, jnp.asarray(stds), 1)
    u, stds = _standardize(jnp.asarray(best)[..., None] - means, stds)
    gaps = u * stds  # depths below best, so that the integral runs from zero
    edges = _panel_edges(*jax.lax.stop_gradient((u, stds)), mask)
    shallow = edges[..., :1]
    # Above `shallow` the product is one to 1e-9, so that panel needs no nodes.
    left, width = edges[..., :-1, None], jnp.diff(edges)[..., None]
    depth = (left + width * ((_NODES + 1) / 2).astype(u.dtype)).reshape(*u.shape[:-1], -1)
    weights = (width * (_WEIGHTS / 2).astype(u.dtype)).reshape(depth.shape)
    log_factors = _log_cdf((gaps[..., None, :] - depth[..., None]) / stds[..., None, :])
    terms = jnp.where(jnp.broadcast_to(mask, u.shape)[..., None, :], log_factors, 0).sum(-1)
    terms = jnp.concatenate([jnp.where(shallow > 0, 0, -jnp.inf), terms], -1)
    top = jax.lax.stop_gradient(terms.max(-1, keepdims=True))
    return top[..., 0] + jnp.log((jnp.concatenate([shallow, weights], -1) * jnp.exp(terms - top)).sum(-1))


def expected_improvement_of_maximum(means: Any, stds: Any, best: Any, mask: Any = True) -> Array:
    """`E[max(best - max_i Y_i, 0)]` for independent normals along the last axis, where `mask` is True."""
    return jnp.exp(log_expected_improvement_of_maximum(means, stds, best, mask))


def log_expected_quantile_improvement(mean: Any, std: Any, best: Any, noise: Any, level: float = 0.9) -> Array:
    """The logarithm of `expected_quantile_improvement`."""
    _, std = _standardize(best - mean, std)
    share = std / jnp.sqrt(std * std + noise)
    left = share * jnp.sqrt(noise + jnp.finfo(std.dtype).tiny)
    return log_expected_improvement(mean + jax.scipy.special.ndtri(level) * left, share * std, best)


def expected_quantile_improvement(mean: Any, std: Any, best: Any, noise: Any, level: float = 0.9) -> Array:
    """Expected fall of the `level` quantile below `best` after one observation of variance `noise` (Picheny et al.)."""
    return jnp.exp(log_expected_quantile_improvement(mean, std, best, noise, level))


def expected_deterioration(mean: Any, std: Any, worst: Any) -> Array:
    """`E[max(Y - worst, 0)]` (ur Rehman and Langelaar 2017, Eq. 17)."""
    return expected_improvement(-mean, std, -worst)


def probability_of_feasibility(mean: Any, std: Any) -> Array:
    """`P[G <= 0]`."""
    return probability_of_improvement(mean, std, 0.0)


def log_probability_of_feasibility(mean: Any, std: Any) -> Array:
    """`log P[G <= 0]`."""
    return _log_cdf(_standardize(-mean, std)[0])


def expected_margin(mean: Any, std: Any) -> Array:
    """`E[max(-G, 0)]`, the quantity that the expected-violation rule keeps above a threshold."""
    return expected_improvement(mean, std, 0.0)


def deviation_number(mean: Any, std: Any) -> Array:
    """`U = |mean| / std`: how many standard deviations the sign of the limit state is from doubt (Echard et al.)."""
    return jnp.abs(_standardize(mean, std)[0])


def expected_feasibility(mean: Any, std: Any) -> Array:
    """`EFF = E[max(2 std - |G|, 0)]` (Bichon et al. 2008)."""
    u, std = _standardize(mean, std)
    u = -jnp.abs(u)
    ramp = [v * _cdf(v) + _pdf(v) for v in (u + 2, u, u - 2)]
    return std * (ramp[0] - 2 * ramp[1] + ramp[2])


def contour_improvement(mean: Any, std: Any) -> Array:
    """`E[max((1.96 std)^2 - G^2, 0)]`, the expected improvement for a contour (Ranjan et al. 2008)."""
    u, std = _standardize(mean, std)
    u = jnp.abs(u)
    high, low = 1.96 - u, -1.96 - u
    inside = (1.96**2 - u * u - 1) * (_cdf(high) - _cdf(low))
    return std * std * (inside + (1.96 + u) * _pdf(high) + (1.96 - u) * _pdf(low))
