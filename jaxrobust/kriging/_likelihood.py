"""The loss that a fit minimizes: the negative log likelihood of a family's hyperparameters, with their priors.

With the process variance concentrated out, `n` degrees of freedom and the residual's quadratic form `q`,

    loss = (n log q + log det R) / 2 + penalty

The restricted likelihood adds `log det F' R^-1 F` to the determinant, and takes the trend's terms from `n`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrobust.kriging import _input_warp, _scale_prior
from jaxrobust.kriging._compound_kernels import price_of_shape
from jaxrobust.kriging._hyperparameters import Assumptions, Hyperparameters, Sample
from jaxrobust.kriging._kernels import squared_distances
from jaxrobust.kriging._linalg import first_true, fitted_nugget, gaussian_terms
from jaxrobust.kriging._prior import Prior, System
from jaxrobust.kriging._warp import HIGH_TAIL, LINEAR, Warp, linear_warp

if TYPE_CHECKING:
    from jaxrobust.kriging._family import Family

GUARD_PRICE = 0.25  # in log likelihood for each e-fold of nugget, so that only clear evidence raises it
WARP_PRICE = 0.3  # for each unit of strength, so that a few data leave the output as it is
CROWDED = 0.02  # the distance in the unit cube within which two calls are all but one
TYPICAL_VARIANCE = 0.1  # of latent values, whose range is about one


class Decoded(NamedTuple):
    """The model that some hyperparameters make of a sample, before it is factorized."""

    prior: Prior
    warp: Warp
    values: Array  # (rows,), the latent values and their slopes
    noise_ratios: Array  # (n,), the noise variances over the process variance
    variance: Array | None  # of the process, or None if it is concentrated out
    penalty: Array  # the negative log of the priors and of the warp's Jacobian


def decode(family: Family, position: Array, sample: Sample, assumptions: Assumptions) -> Decoded:
    """The model that a position makes of a sample."""
    hyperparameters = assumptions.imposed_on(family.hyperparameters(position))
    ones = jnp.ones(family.dimension, position.dtype)
    prior = Prior(
        kernel=family.kernel,
        trend=family.trend,
        with_slopes=sample.values.shape[1] > 1,
        points=sample.points,
        center=ones / 2,
        span=ones,
        length_scales=jnp.exp(hyperparameters.log_length_scales),
        shape=hyperparameters.shape,
        input_warps=_input_warp.for_every_input(hyperparameters.input_warps, family.decades),
    )
    penalty = _negative_log_prior(family, hyperparameters, assumptions)
    penalty += price_of_shape(family.kernel, hyperparameters.shape, family.dimension)
    if any(family.decades):
        penalty += _input_warp.negative_log_prior(hyperparameters.input_warps, family.decades)

    # Padding takes a real output, so that the warp is finite there too.
    outputs = jnp.asarray(sample.values[:, 0])
    outputs = jnp.where(sample.mask, outputs, outputs[first_true(sample.mask)])
    warp = linear_warp(outputs, sample.mask)
    if family.warp:
        strength = hyperparameters.warp[0]
        kind = jnp.round(hyperparameters.warp[1])
        limit = jnp.asarray(sample.limit)
        highest = jnp.where(sample.mask, outputs, warp.pivot).max()
        warp = warp.compressing(kind, strength, limit, highest)
        penalty += (kind != LINEAR) * (family.evidence + WARP_PRICE * strength)
        penalty -= _log_jacobian(warp, outputs, sample)
        if not family.low_tails:
            is_forbidden = (kind > HIGH_TAIL) & jnp.isnan(limit)
            penalty += jnp.where(is_forbidden, jnp.inf, 0)
    if family.trend == "zero" and not family.centred:
        warp = warp.through_origin()

    variance = None
    if assumptions.variance is not None:
        variance = assumptions.variance / warp.span / warp.span
    if family.noise == "known":
        if variance is None:
            variance = TYPICAL_VARIANCE * jnp.exp(hyperparameters.log_noise[0])
        noise_ratios = sample.noise / warp.span / warp.span / variance
    else:
        noise_ratios = jnp.zeros_like(outputs) + _fitted_noise_ratio(family, hyperparameters)
    if family.noise == "guard":
        penalty += GUARD_PRICE * hyperparameters.log_noise[0]

    return Decoded(prior, warp, _latent_values(warp, outputs, sample), noise_ratios, variance, penalty)


def _fitted_noise_ratio(family: Family, hyperparameters: Hyperparameters) -> Array:
    """The noise variance over the process variance if that is a hyperparameter, and otherwise zero."""
    if family.noise in ("estimate", "guard"):
        return jnp.exp(hyperparameters.log_noise[0])
    return jnp.zeros((), hyperparameters.log_noise.dtype)


def _negative_log_prior(family: Family, hyperparameters: Hyperparameters, assumptions: Assumptions) -> Array:
    log_scales = hyperparameters.log_length_scales
    if assumptions.log_prior is not None:
        noise_ratio = _fitted_noise_ratio(family, hyperparameters)
        log_prior = assumptions.log_prior(jnp.exp(log_scales), hyperparameters.shape, noise_ratio)
        if jnp.shape(log_prior) != ():
            raise ValueError(f"log_prior must return one number, got shape {jnp.shape(log_prior)}; sum its terms")
        return -jnp.asarray(log_prior, log_scales.dtype)
    if not family.regularized:
        return jnp.zeros((), log_scales.dtype)
    return _scale_prior.negative_log_prior(log_scales, family.typical_log_scale)


def crowded(sample: Sample) -> Array:
    """Which points of a sample have an earlier one within `CROWDED`, shape `(n,)`."""
    is_near = squared_distances(sample.points, sample.points) < CROWDED**2
    return (jnp.tril(is_near, -1) & sample.mask[None]).any(1)


def _log_jacobian(warp: Warp, outputs: Array, sample: Sample) -> Array:
    """The log of the warp's Jacobian at the exact observations, up to a constant."""
    # Values on the pivot are left out, since the slope there grows without bound with the strength.
    is_off_pivot = jnp.abs(outputs - warp.pivot) > 8 * jnp.finfo(outputs.dtype).eps * warp.span
    log_slopes = jnp.where(sample.exact & is_off_pivot, jnp.log(warp.slope(outputs)), 0)
    if sample.is_crowded is not None:
        # A run crowds its calls at an optimum. If that lies where two tails part, each of them would pay for a
        # steeper warp, though it tells nothing new of the output's shape.
        log_slopes = jnp.where(warp.two_sided & sample.is_crowded, jnp.minimum(log_slopes, 0), log_slopes)
    rows_per_point = sample.values.shape[1]
    return rows_per_point * log_slopes.sum()


def _latent_values(warp: Warp, outputs: Array, sample: Sample) -> Array:
    """The warped outputs, each followed by its slopes if there are any. They are zero on padding."""
    table = warp.forward(outputs)[:, None]
    if sample.values.shape[1] > 1:
        chain_factors = warp.slope(outputs) / warp.span
        table = jnp.concatenate([table, sample.values[:, 1:] * chain_factors[:, None]], axis=1)
    return jnp.where(sample.mask[:, None], table, 0).ravel()


def exact_system(decoded: Decoded, sample: Sample) -> System:
    """The Kriging equations of the exact observations.

    Censored ones have no say in the hyperparameters, unless there are no others. Their sites then take their place:
    with the sites held fixed, the likelihood has the slope of expectation propagation's own.
    """
    rows = sample.exact
    noise_ratios = decoded.noise_ratios + fitted_nugget(len(decoded.values), decoded.values.dtype)
    if sample.sites is not None:
        rows = jnp.where(sample.has_only_bounds, sample.mask, rows)
        noise_ratios += sample.sites.noise_ratios
    return decoded.prior.system(rows, noise_ratios)


def exact_values(decoded: Decoded, sample: Sample) -> Array:
    """The latent values of `exact_system`, with zeros in its other rows."""
    if sample.sides is None:
        return decoded.values
    return jnp.where(sample.exact, decoded.values, 0 if sample.sites is None else sample.sites.values)


def degrees_of_freedom(family: Family, sample: Sample, terms: int) -> Array:
    """The number of exact rows, less the trend's `terms` under the restricted likelihood."""
    freedom = sample.exact.sum() * sample.values.shape[1]
    if family.regularized:
        freedom -= terms
    return jnp.maximum(freedom, 1)


def misfit(decoded: Decoded, sample: Sample, freedom: Array, quadratic: Array) -> Array:
    """The loss without its determinant, which is the same for every warp."""
    if decoded.variance is None:
        # The last term keeps the loss of a constant output finite.
        sum_of_squares = quadratic + sample.extra_sum_of_squares + 1e-20
        concentrated = 0.5 * freedom * jnp.log(sum_of_squares)
        if sample.sites is None:
            return concentrated + decoded.penalty
        # Bounds alone show no scale, so the process variance is then one.
        return jnp.where(sample.has_only_bounds, 0.5 * quadratic, concentrated) + decoded.penalty
    return 0.5 * (freedom * jnp.log(decoded.variance) + quadratic / decoded.variance) + decoded.penalty


def loss(family: Family, position: Array, sample: Sample, assumptions: Assumptions) -> Array:
    """The negative log posterior density of a position, up to a constant."""
    decoded = decode(family, position, sample, assumptions)
    system = exact_system(decoded, sample)
    values = exact_values(decoded, sample)
    log_determinant, quadratic = gaussian_terms(system.matrix, values, system.basis, family.regularized)
    freedom = degrees_of_freedom(family, sample, terms=system.basis.shape[1])
    return misfit(decoded, sample, freedom, quadratic) + 0.5 * log_determinant
