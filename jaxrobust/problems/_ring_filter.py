"""The ring-resonator filter of ur Rehman and Langelaar (2017), section 5.3, on a closed-form physical model.

The geometry, bounds and tolerances are the paper's; the wavelength, indices and loss are assumed. Lengths are in
micrometres.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Box, Problem
from jaxrobust.problems._benchmark import Benchmark

WAVENUMBER = 2 * math.pi / 0.637
CORE = 2.01  # refractive index
CLADDING = 1.457  # refractive index
THICKNESS = 0.032
RADIUS = 600.0
LOSS = 2e-4  # dB per micrometre
LIGHT_SPEED = 299_792.458  # micrometres times gigahertz

_STRAY_LIGHT = 1e-6
_LEAST_FEEDBACK = 0.25


def slab_mode(wavenumber: Array, thickness: Array, core: Array) -> tuple[Array, Array, Array]:
    """The effective index of a symmetric slab's first TE mode, its wavenumber in the core and its decay outside."""
    v = wavenumber * thickness / 2 * jnp.sqrt(core**2 - CLADDING**2)
    phase = jnp.arctan(v)
    for _ in range(4):  # Newton's method on phase = v cos(phase)
        phase -= (phase - v * jnp.cos(phase)) / (1 + v * jnp.sin(phase))
    inside = 2 * phase / thickness
    decay = inside * jnp.tan(phase)
    return jnp.sqrt(CLADDING**2 + (decay / wavenumber) ** 2), inside, decay


def _phase_width(feedback: Array) -> Array:
    """The full width of a resonance at half its peak power.

    A weak resonance never falls to half, so below a feedback that is far from feasible the tangent continues it.
    """
    edge = jnp.maximum(feedback, _LEAST_FEEDBACK)
    width, change = jax.jvp(lambda rho: 4 * jnp.arcsin((1 - rho) / (2 * jnp.sqrt(rho))), (edge,), (feedback - edge,))
    return width + change


def ring_filter(x: Array, u: Array) -> Array:
    """Minus the bandwidth in GHz, the shortfall of extinction from 10 dB, and the insertion loss beyond 20 dB."""
    width = x[0] + u[0]
    gap = x[1] - u[0]  # Wider guides leave less room between them.
    length = x[2]
    thickness = THICKNESS + u[1]

    def stripe_mode(wavenumber: Array) -> tuple[Array, Array, Array]:
        film, _, _ = slab_mode(wavenumber, thickness, jnp.full_like(width, CORE))
        return slab_mode(wavenumber, width, film)

    k = jnp.full_like(width, WAVENUMBER)
    mode, mode_change = jax.jvp(stripe_mode, (k,), (k,))
    index, inside, decay = mode
    dispersion = mode_change[0]  # Added to the effective index, it makes the group index.
    overlap = 2 * inside**2 * decay / (k * index * (width + 2 / decay) * (inside**2 + decay**2))
    coupler_length = length + jnp.sqrt(2 * math.pi * RADIUS / decay)
    crossing = jnp.sin(overlap * jnp.exp(-decay * gap) * coupler_length) ** 2

    perimeter = 2 * math.pi * RADIUS + 2 * length
    amplitude = 10 ** (-LOSS * perimeter / 20)
    feedback = (1 - crossing) * amplitude
    free_range = LIGHT_SPEED / ((index + dispersion) * perimeter)
    bandwidth = free_range * _phase_width(feedback) / (2 * math.pi)
    extinction = 20 * jnp.log10((1 + feedback) / (1 - feedback))
    insertion_loss = -10 * jnp.log10(crossing**2 * amplitude / (1 - feedback) ** 2 + _STRAY_LIGHT)
    return jnp.stack([-bandwidth, 10 - extinction, insertion_loss - 20])


def benchmarks() -> list[Benchmark]:
    problem = Problem(
        ring_filter,
        Box([0.9, 0.9, 100], [1.27, 1.4, 300]),
        Box([-0.1, -0.003], [0.1, 0.003]),
        constraints=2,
        names={
            "design": ["width", "gap", "length"],
            "environment": ["width_error", "thickness_error"],
            "outputs": ["negative_bandwidth", "extinction_shortfall", "excess_loss"],
        },
    )
    description = "The widest passband of an optical ring filter under fabrication error"
    return [
        Benchmark(
            "ring-filter", description, problem, optimum=-4.1020496343, x=[0.9707716474, 1.266986827, 100.0], budget=120
        )
    ]
