"""Draws from the prior of each built-in kernel, as sums of random waves (Rahimi and Recht 2007).

A stationary kernel is the mean of `cos(w . (a - b))` over its spectrum. So if the frequencies `w` are drawn from that
spectrum, a sum of waves with normal amplitudes has exactly that kernel as its covariance.

Near dense data, the posterior's variance comes from high frequencies that are rare in the spectrum. A plain sample
would lack them in most draws, and make up for it in a few. So half of the frequencies are drawn from a distribution
with a longer tail, and all carry importance weights, which are at most two.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrobust.kriging._compound_kernels import (
    FREQUENCIES,
    FidelityParameters,
    Levelled,
    MainEffects,
    Ridge,
    main_effect_features,
)
from jaxrobust.kriging._kernels import Blend, Gaussian, Kernel, Matern32, Matern52, PowerExponential

# One draw, which maps scaled points `(m, d)` to values `(m,)`. It is a `Partial`, so that its arrays are a pytree.
Draw = Callable[[Array], Array]

# The spectrum of a Matérn kernel of smoothness nu is Student's distribution with 2 nu degrees of freedom.
STUDENT_FREEDOM: dict[type, int] = {Matern32: 3, Matern52: 5}
# The rarest part of a stable law's tail that is sampled on purpose.
RAREST_TAIL = 1e-9
# Higher frequencies are white noise at any distance that matters, and could overflow.
HIGHEST_LOG_FREQUENCY = 30.0


class _Frequencies(NamedTuple):
    vectors: Array  # (size, d)
    weights: Array  # (size,), whose mean is one on average


def has_known_spectrum(kernel: Kernel) -> bool:
    """Whether `draw_prior` takes the kernel. A subclass of a built-in kernel may be anything, so it does not count."""
    if type(kernel) is MainEffects or type(kernel) is Levelled or type(kernel) is Ridge:
        return has_known_spectrum(kernel.kernel)
    return type(kernel) in (Gaussian, Matern32, Matern52, Blend, PowerExponential)


def _log_density_of_log_radius(radii: Array, dimension: int, freedom: int | None) -> Array:
    """For a standard normal vector, or one from Student's distribution with this many degrees of `freedom`."""
    half = dimension / 2
    if freedom is None:
        constant = math.log(2) - math.lgamma(half)
        return constant + half * jnp.log(radii**2 / 2) - radii**2 / 2
    total = half + freedom / 2
    constant = math.log(2) + math.lgamma(total) - math.lgamma(half) - math.lgamma(freedom / 2)
    return constant + half * jnp.log(radii**2 / freedom) - total * jnp.log1p(radii**2 / freedom)


def _radial_frequencies(key: Array, size: int, like: Array, freedom: int | None) -> _Frequencies:
    """Frequencies of the Gaussian kernel, or of a Matérn one. `like` has the dimension and the type of a point."""
    dimension = len(like)
    normal_key, student_key, tail_key = jax.random.split(key, 3)
    normals = jax.random.normal(normal_key, (size, dimension), like.dtype)
    lengths = jnp.linalg.norm(normals, axis=1)

    typical = math.sqrt(dimension)
    if freedom is None:
        radii = lengths
        highest = typical + 8
    else:
        chi_squared = (jax.random.normal(student_key, (size, freedom), like.dtype) ** 2).sum(axis=1)
        radii = lengths / jnp.sqrt(chi_squared / freedom)
        highest = typical * 1e3

    # Every second radius is replaced by one that is log-uniform between the typical and the highest.
    log_range = math.log(highest / typical)
    is_from_tail = np.arange(size) % 2 == 1
    tail_radii = typical * jnp.exp(log_range * jax.random.uniform(tail_key, (size,), like.dtype))
    radii = jnp.where(is_from_tail, tail_radii, radii)

    tail_share = float(is_from_tail.mean())
    in_tail_range = is_from_tail | ((radii >= typical) & (radii <= highest))
    density = jnp.exp(_log_density_of_log_radius(radii, dimension, freedom))
    weights = density / ((1 - tail_share) * density + tail_share / log_range)
    weights = jnp.where(in_tail_range, weights, 1 / (1 - tail_share))
    return _Frequencies(normals * (radii / lengths)[:, None], weights)


def _stable_frequencies(key: Array, size: int, powers: Array) -> _Frequencies:
    """Frequencies of the power-exponential kernel, whose spectrum is a symmetric stable law in each input.

    Such a frequency is `sqrt(2 A)` times a normal, where `A` is a positive stable variable of index `power / 2`.
    Kanter's formula makes `A` from an exponential variable and a uniform one, whose smallest values give the tail.
    """
    dimension = len(powers)
    dtype = powers.dtype
    keys = jax.random.split(key, 6)
    normals = _radial_frequencies(keys[0], size, powers, freedom=None)
    eps = jnp.finfo(dtype).eps
    uniform = jax.random.uniform(keys[1], (size, dimension), dtype, minval=eps, maxval=1 - eps)
    exponential = jnp.maximum(jax.random.exponential(keys[2], (size, dimension), dtype), eps)

    # In half of the frequencies, one input's uniform variable is replaced by a log-uniform one.
    log_range = -math.log(RAREST_TAIL)
    is_from_tail = jax.random.bernoulli(keys[3], shape=(size, 1))
    is_chosen_input = jax.random.randint(keys[4], (size, 1), 0, dimension) == np.arange(dimension)[None]
    rare = jnp.exp(-log_range * jax.random.uniform(keys[5], (size, 1), dtype, minval=eps))
    uniform = jnp.where(is_from_tail & is_chosen_input, rare, uniform)
    tail_density = jnp.where(uniform >= RAREST_TAIL, 1 / (log_range * uniform), 0).mean(axis=1)
    weights = 2 / (1 + tail_density)

    index = jnp.minimum(powers / 2, 1 - eps)[None]
    angle = math.pi * (1 - uniform)
    sine = jnp.sin(math.pi * jnp.minimum(uniform, 1 - uniform))  # that of the angle, without cancellation
    first = jnp.log(jnp.maximum(jnp.sin(index * angle), eps))
    second = jnp.log(jnp.sin((1 - index) * angle) / exponential)
    log_stable = first + (1 - index) / index * second - jnp.log(sine) / index
    # At a power of two the law is normal, and `A` is one.
    log_stable = jnp.where(powers[None] >= 2, 0, log_stable)
    scales = math.sqrt(2) * jnp.exp(jnp.minimum(log_stable / 2, HIGHEST_LOG_FREQUENCY))
    return _Frequencies(normals.vectors * scales, normals.weights * weights)


def _waves(frequencies: Array, cosine_amplitudes: Array, sine_amplitudes: Array, points: Array) -> Array:
    phases = points @ frequencies.T
    return jnp.cos(phases) @ cosine_amplitudes + jnp.sin(phases) @ sine_amplitudes


def _random_waves(key: Array, frequencies: _Frequencies) -> Draw:
    size = len(frequencies.weights)
    normals = jax.random.normal(key, (2, size), frequencies.weights.dtype)
    amplitudes = normals * jnp.sqrt(frequencies.weights / size)[None]
    return Partial(_waves, frequencies.vectors, amplitudes[0], amplitudes[1])


def _mixture(log_odds: Array, first: Draw, second: Draw, points: Array) -> Array:
    """The sum of two independent draws, of whose variance the second has these log odds."""
    return jnp.sqrt(jax.nn.sigmoid(-log_odds)) * first(points) + jnp.sqrt(jax.nn.sigmoid(log_odds)) * second(points)


def _shortened(log_shortening: Array, draw: Draw, points: Array) -> Array:
    return draw(points * jnp.exp(log_shortening))


def _main_effects(log_shortening: Array, amplitudes: Array, points: Array) -> Array:
    return main_effect_features(points, log_shortening) @ amplitudes


def _projected(directions: Array, draw: Draw, points: Array) -> Array:
    return draw(points @ directions)


def _fidelities(
    parameters: FidelityParameters, highest: Draw, deltas: list[Draw], constants: Array, points: Array
) -> Array:
    inputs, indicators = parameters.split(points)
    total = (1 + indicators @ (parameters.rho - 1)) * highest(inputs)
    for fidelity, delta in enumerate(deltas):
        size = jnp.exp(parameters.log_size[fidelity])
        lengthening = jnp.exp(parameters.log_lengthening[fidelity])
        total += indicators[:, fidelity] * (size * delta(points[:, : -len(deltas)] / lengthening) + constants[fidelity])
    return total


def draw_prior(kernel: Kernel, shape: Array, like: Array, size: int, key: Array) -> Draw:
    """One draw from the process with mean zero and this kernel.

    Args:
        kernel: A kernel for which `has_known_spectrum` holds.
        shape: Its parameters.
        like: Any point, shape `(d,)`, for its dimension and its type.
        size: The number of frequencies for each stationary part of the kernel.
        key: A JAX random key.

    Returns:
        A function of scaled points, which is a pytree.
    """
    first_key, second_key = jax.random.split(key)

    if isinstance(kernel, Blend):
        smooth = draw_prior(Gaussian(), shape, like, size, first_key)
        rough = draw_prior(Matern52(), shape, like, size, second_key)
        return Partial(_mixture, shape[0], smooth, Partial(_shortened, shape[1], rough))

    if isinstance(kernel, MainEffects):
        amplitudes = jax.random.normal(first_key, (2 * FREQUENCIES * len(like),), like.dtype)
        interactions = draw_prior(kernel.kernel, shape[2:], like, size, second_key)
        return Partial(_mixture, shape[0], Partial(_main_effects, shape[1], amplitudes), interactions)

    if isinstance(kernel, Ridge):
        ridge = kernel.parameters(shape, len(like))
        along_directions = draw_prior(Matern52(), shape, like @ ridge.directions, size, first_key)
        rest = draw_prior(kernel.kernel, ridge.inner, like, size, second_key)
        return Partial(_mixture, ridge.log_odds, Partial(_projected, ridge.directions, along_directions), rest)

    if isinstance(kernel, Levelled):
        inner_shape = kernel.parameters(shape).inner
        keys = jax.random.split(first_key, 1 + kernel.coarse)
        highest, *deltas = (draw_prior(kernel.kernel, inner_shape, like[: -kernel.coarse], size, k) for k in keys)
        constants = jax.random.normal(second_key, (kernel.coarse,), like.dtype)
        return Partial(_fidelities, kernel.parameters(shape), highest, deltas, constants)

    if isinstance(kernel, PowerExponential):
        return _random_waves(second_key, _stable_frequencies(first_key, size, shape))

    freedom = None if isinstance(kernel, Gaussian) else STUDENT_FREEDOM[type(kernel)]
    return _random_waves(second_key, _radial_frequencies(first_key, size, like, freedom))
