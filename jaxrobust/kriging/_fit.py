"""Hyperparameters by maximum likelihood, from a warm start and several fresh ones."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, sobol_table
from jaxrobust.kriging._kernels import Kernel, Matern52
from jaxrobust.kriging._linalg import gaussian_terms, least_nugget, rounding_nugget
from jaxrobust.kriging._model import Model, Prior, as_data, build, condition, extent, merge_repeats
from jaxrobust.kriging._warp import STRENGTHS, Warp, linear_warp
from jaxrobust.search import descend, select

LENGTH_SCALES = (5e-3, 100.0)  # of the unit cube: from finer than any budget resolves to flat
NOISE_BOUNDS = {"known": (-12.0, 16.0), "estimate": (-25.0, 4.0), "guard": (-33.0, -3.0)}
NOISE_STARTS = {"known": (-2.2, 4.8), "estimate": (-9.05, -0.35), "guard": (-33.0, -18.0)}
GUARD_PRICE = 0.25  # in log likelihood for each e-fold of nugget, so that only clear evidence raises it
WARP_PRICE = 0.3  # for each unit of strength, so that a few data leave the output as it is
FRESH_STARTS = 32


class Hyperparameters(NamedTuple):
    """Each is a vector, which is empty if the model has no such part."""

    log_length_scales: Any
    shape: Any  # the kernel's own
    log_noise: Any  # over the process variance; if the noise is known, the log of ten times that variance
    warp: Any


class Hyper(NamedTuple):
    """Hyperparameters as a point of the unit cube, with the curvature that lets the next fit start at speed."""

    position: Array
    inverse_hessian: Array


class Decoded(NamedTuple):
    """The model that some hyperparameters make of a sample, before it is factorized."""

    prior: Prior
    warp: Warp
    values: Array  # warped
    noise_ratios: Array
    variance: Array | None  # of the process, unless it is concentrated out
    penalty: Array  # the negative log of the priors and of the warp's Jacobian


class Sample(NamedTuple):
    """One output's data in unit inputs: `values` has a column for the value and one for each known slope."""

    points: Array
    values: Array
    mask: Array
    noise: Array  # known variances, or zeros
    limit: Any = math.nan  # where the output passes from safe to unsafe, if it does


@dataclass(frozen=True)
class Family:
    """Which model is fitted, and how its hyperparameters are laid out.

    Attributes:
        noise: "none"; "known"; "estimate"; or "guard", an estimated noise that the prior holds at the
            smallest nugget until the data insist, as they do for jumps and numerical noise.
        regularized: use the restricted likelihood and weak priors rather than the plain likelihood.
        warp: fit the strength of the output warp.
    """

    kernel: Kernel
    trend: str
    dimension: int
    noise: str = "none"
    regularized: bool = False
    warp: bool = False

    def ranges(self) -> Hyperparameters:
        """The lowest and highest value of each hyperparameter."""
        return Hyperparameters(
            [tuple(map(math.log, LENGTH_SCALES))] * self.dimension,
            self.kernel.shape_bounds(self.dimension),
            [] if self.noise == "none" else [NOISE_BOUNDS[self.noise]],
            [STRENGTHS] * self.warp,
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array([pair for part in self.ranges() for pair in part]).T
        return low, high

    def hyperparameters(self, position: Array) -> Hyperparameters:
        low, high = self.bounds()
        ends = np.cumsum([len(part) for part in self.ranges()])[:-1]
        return Hyperparameters(*jnp.split((position * (high - low) + low).astype(position.dtype), ends))

    def starts(self, shift: Array, n: int) -> Array:
        """Fresh starts: nearly isotropic, with length scales from short to long, and half of them unwarped."""
        low, high = self.bounds()
        likely = Hyperparameters(
            [(-0.25, 0.25)] * self.dimension,
            self.kernel.shape_starts(self.dimension),
            [] if self.noise == "none" else [NOISE_STARTS[self.noise]],
            [(-STRENGTHS[1] / 2, STRENGTHS[1] / 2)] * self.warp,
        )
        first, last = np.array([pair for part in likely for pair in part]).T
        spread = (sobol_table(n, len(low) + 1) + shift[None]) % 1
        level = (self.typical_log_scale + 3 * (spread[:, -1:] - 0.4)) * (np.arange(len(low)) < self.dimension)[None]
        return jnp.clip(
            ((first - low)[None] + (last - first)[None] * spread[:, :-1] + level) / (high - low)[None], 0, 1
        )

    @property
    def typical_log_scale(self) -> float:
        """Distances in the unit cube grow as the root of its dimension."""
        return math.log(0.3 * math.sqrt(self.dimension))

    def initial(self) -> Hyper:
        size = len(self.bounds()[0])
        return Hyper(self.starts(jnp.zeros(size + 1), 1)[0], jnp.zeros((size, size)))

    def decode(self, position: Array, sample: Sample) -> Decoded:
        theta, ones, y = self.hyperparameters(position), jnp.ones(self.dimension, position.dtype), sample.values[:, 0]
        slopes, scales = sample.values.shape[1] > 1, jnp.exp(theta.log_length_scales)
        prior = Prior(self.kernel, self.trend, slopes, sample.points, ones / 2, ones, scales, theta.shape)
        warp = linear_warp(y, sample.mask)
        if self.trend == "zero" and not self.regularized:  # the plain likelihood keeps the user's own zero
            warp = warp._replace(center=-warp.low / warp.span)
        penalty = jnp.zeros((), position.dtype)
        if self.regularized:
            # Length scales are drawn towards each other, and weakly towards the size of the cube.
            level = theta.log_length_scales.mean()
            penalty += ((theta.log_length_scales - level) ** 2).sum() / 2 + (level - self.typical_log_scale) ** 2 / 4
        if self.warp:
            warp = warp.about(sample.limit, y, sample.mask)._replace(strength=theta.warp[0])
            # The warp's Jacobian. That of values on its pivot is left out, since it grows without bound.
            counted = sample.mask & (jnp.abs(y - warp.low) > 1e-9 * warp.span)
            log_slopes = jnp.where(counted, jnp.log(warp.slope(y)), 0)
            penalty += WARP_PRICE * theta.warp[0] - sample.values.shape[1] * log_slopes.sum()
        values = warp.forward(y)[:, None]
        if slopes:
            values = jnp.concatenate([values, sample.values[:, 1:] * (warp.slope(y) / warp.span)[:, None]], 1)
        values = jnp.where(sample.mask[:, None], values, 0).ravel()
        ratio, variance = jnp.zeros_like(y), None
        if self.noise == "known":
            variance = 0.1 * jnp.exp(theta.log_noise[0])
            ratio = sample.noise / warp.span / warp.span / variance
        elif self.noise != "none":
            ratio += jnp.exp(theta.log_noise[0])
            penalty += GUARD_PRICE * theta.log_noise[0] * (self.noise == "guard")
        return Decoded(prior, warp, values, ratio, variance, penalty)

    def loss(self, position: Array, sample: Sample) -> Array:
        """The negative log likelihood, up to a constant, plus the penalty."""
        prior, _, values, ratio, variance, penalty = self.decode(position, sample)
        matrix, basis, _ = prior.system(sample.mask, ratio + least_nugget(values.dtype))
        log_det, quadratic = gaussian_terms(matrix, values, basis, self.regularized)
        n = jnp.maximum(sample.mask.sum() * prior.rows_per_point - self.regularized * basis.shape[1], 1)
        if variance is None:
            return 0.5 * (n * jnp.log(quadratic + 1e-20) + log_det) + penalty
        return 0.5 * (n * jnp.log(variance) + quadratic / variance + log_det) + penalty

    def tune(self, sample: Sample, warm: Hyper, shift: Array, restarts: Any, warm_passes: Any, passes: int) -> Hyper:
        """The best of a descent from `warm` and `restarts` fresh ones. The counts may be traced."""
        starts = self.starts(shift, FRESH_STARTS)

        def going(state: tuple[Array, Hyper, Array]) -> Array:
            """If the warm start cannot be factorized any more, fresh ones are tried even when none is due."""
            i, _, value = state
            return (i <= restarts) | ((i <= 3) & (warm_passes > 0) & jnp.isinf(value))

        def attempt(state: tuple[Array, Hyper, Array]) -> tuple[Array, Hyper, Array]:
            i, best, least = state
            start = select(i == 0, warm, Hyper(starts[i - 1], 0 * warm.inverse_hessian))
            end = descend(
                functools.partial(self.loss, sample=sample),
                start.position,
                jnp.where(i == 0, warm_passes, passes),
                reach=0.04,
                tolerance=0.02 if self.regularized else 1e-6,
                inverse_hessian=start.inverse_hessian,
            )
            return (
                i + 1,
                select(end.value < least, Hyper(end.x, end.inverse_hessian), best),
                jnp.minimum(end.value, least),
            )

        return jax.lax.while_loop(going, attempt, (jnp.int32(0), warm, jnp.array(jnp.inf, shift.dtype)))[1]

    def model(
        self, position: Array, sample: Sample, believed: Array | None = None, sharp: bool = False
    ) -> tuple[Model, Warp]:
        """The model of the warped output, and the warp. A `sharp` one has only the nugget that rounding needs."""
        prior, warp, values, ratio, variance, _ = self.decode(position, sample)
        mask, restricted = sample.mask, self.regularized
        nugget = rounding_nugget(mask.sum() * prior.rows_per_point, values.dtype) if sharp else None
        model = build(
            prior, values, mask, ratio, variance=variance, nugget=nugget, believed=believed, restricted=restricted
        )
        return dataclasses.replace(model, variance=jnp.maximum(model.variance, 1e-20)), warp


def fit(
    points: Any,
    values: Any,
    key: Array,
    *,
    kernel: Kernel = Matern52(),  # noqa: B008
    trend: str = "constant",
    noise: Any = None,
    gradients: Any = None,
    mask: Any = None,
    start: Model | None = None,
    restarts: int = 8,
) -> Model:
    """Fit a model to `values` `(n,)` at `points` `(n, d)` by maximum likelihood, in any units.

    `noise` is None (interpolate, averaging repeated points), "estimate", or known variances, for all points or
    for each. The search runs from the hyperparameters of `start`, if given, and from `restarts` fresh guesses.
    The other arguments are those of `condition`.

    >>> x = jnp.linspace(0, 3, 12)[:, None]
    >>> mean, _ = rb.kriging.predict(fit(x, jnp.sin(x[:, 0]), jax.random.key(0)), jnp.array([1.0]))
    >>> round(float(mean), 2)
    0.84
    """
    checks.count("restarts", restarts, 0, FRESH_STARTS)
    if isinstance(noise, str):
        checks.choice("noise", noise, ("estimate",))
    points, table, mask = as_data(points, values, gradients, mask, trend)
    kind = "none" if noise is None else noise if isinstance(noise, str) else "known"
    known = jnp.zeros(len(mask), points.dtype) + (jnp.asarray(noise) if kind == "known" else 0)
    return _fit(Family(kernel, trend, points.shape[1], kind), points, table, mask, known, key, start, restarts)


@functools.partial(jax.jit, static_argnums=0)
def _fit(
    family: Family,
    points: Array,
    table: Array,
    mask: Array,
    known: Array,
    key: Array,
    start: Model | None,
    restarts: int,
) -> Model:
    center, span = extent(points)
    unit = (points - center[None]) / span[None] + 0.5
    values, kept = merge_repeats(points, table, mask, span) if family.noise == "none" else (table, mask)
    sample = Sample(unit, values * jnp.append(1.0, span)[None, : table.shape[1]], kept, known)
    warm = jax.tree.map(lambda leaf: leaf.astype(points.dtype), family.initial())
    if start is not None:
        low, high = family.bounds()
        theta = jnp.concatenate([jnp.log(start.length_scales / span), start.shape])
        position = jnp.clip((theta - low[: len(theta)]) / (high - low)[: len(theta)], 0, 1)
        warm = warm._replace(position=warm.position.at[: len(theta)].set(position.astype(points.dtype)))
    shift = jax.random.uniform(key, (len(warm.position) + 1,), points.dtype)
    model, warp = family.model(family.tune(sample, warm, shift, restarts, 60, 60).position, sample)
    variance = None if family.noise == "none" else model.variance * warp.span**2
    return condition(
        points,
        table[:, 0],
        model.length_scales * span,
        kernel=family.kernel,
        trend=family.trend,
        shape=model.shape,
        variance=variance,
        noise=None if family.noise == "none" else model.noise * warp.span**2,
        gradients=table[:, 1:] if table.shape[1] > 1 else None,
        mask=mask,
    )
