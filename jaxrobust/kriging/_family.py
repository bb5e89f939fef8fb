"""Hyperparameters by maximum likelihood, from a warm start and several fresh ones."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import sobol_table
from jaxrobust.kriging._censoring import pseudo_observations
from jaxrobust.kriging._kernels import Kernel
from jaxrobust.kriging._linalg import gaussian_terms, inverse_factor, least_nugget, regress, rounding_nugget
from jaxrobust.kriging._model import Model, Prior, build
from jaxrobust.kriging._warp import BOTH_TAILS, HIGH_TAIL, LINEAR, LOW_TAIL, STRENGTHS, Warp, linear_warp
from jaxrobust.search import descend, if_needed, nan_to_worst, select

LENGTH_SCALES = (5e-3, 100.0)  # of the unit cube: from finer than any budget resolves to flat
NOISE_BOUNDS = {"known": (-12.0, 16.0), "estimate": (-25.0, 4.0), "guard": (-33.0, -3.0)}
NOISE_STARTS = {"known": (-2.2, 4.8), "estimate": (-9.05, -0.35), "guard": (-33.0, -18.0)}
GUARD_PRICE = 0.25  # in log likelihood for each e-fold of nugget, so that only clear evidence raises it
WARP_PRICE = 0.3  # for each unit of strength, so that a few data leave the output as it is
TRIED_STRENGTHS = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 19, 22, 26, 30)
FRESH_STARTS = 32


class Hyperparameters(NamedTuple):
    """Each is a vector, which is empty if the model has no such part."""

    log_length_scales: Any
    shape: Any  # the kernel's own
    log_noise: Any  # over the process variance; if the noise is known, the log of ten times that variance
    warp: Any  # its strength, then its kind, which is chosen rather than descended on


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
    sides: Any = None  # 1 where the value is only a lower bound, -1 where an upper, else 0

    @property
    def exact(self) -> Array:
        return self.mask if self.sides is None else self.mask & (self.sides == 0)

    @property
    def doubt(self) -> Any:
        """Beside bounds there may be too few exact values to show the variance, so one of unit size is imagined."""
        return 0 if self.sides is None else self.sides.any().astype(self.values.dtype)


@dataclass(frozen=True)
class Family:
    """Which model is fitted, and how its hyperparameters are laid out.

    Attributes:
        noise: "none"; "known"; "estimate"; or "guard", an estimated noise that the prior holds at the
            smallest nugget until the data insist, as they do for jumps and numerical noise.
        regularized: use the restricted likelihood and weak priors rather than the plain likelihood.
        warp: fit the output warp.
        evidence: the gain in log likelihood without which the output stays as it is.
        low_tails: whether the warp may compress the low values of an output that has no limit.
        centred: a "zero" trend is the sample's mean, as in the models of format 1.
    """

    kernel: Kernel
    trend: str
    dimension: int
    noise: str = "none"
    regularized: bool = False
    warp: bool = False
    evidence: int = 0
    centred: bool = False
    low_tails: bool = True

    def ranges(self) -> Hyperparameters:
        """The lowest and highest value of each hyperparameter."""
        return Hyperparameters(
            [tuple(map(math.log, LENGTH_SCALES))] * self.dimension,
            self.kernel.shape_bounds(self.dimension),
            [] if self.noise == "none" else [NOISE_BOUNDS[self.noise]],
            [STRENGTHS, (LINEAR, BOTH_TAILS)] * self.warp,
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
            [(1, 1), (-BOTH_TAILS, BOTH_TAILS)] * self.warp,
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
        y = jnp.where(sample.mask, y, jnp.asarray(y)[jax.lax.argmax(sample.mask, 0, jnp.int32)])
        slopes, scales = sample.values.shape[1] > 1, jnp.exp(theta.log_length_scales)
        prior = Prior(self.kernel, self.trend, slopes, sample.points, ones / 2, ones, scales, theta.shape)
        warp = linear_warp(y, sample.mask)
        penalty = jnp.zeros((), position.dtype)
        if self.regularized:
            # Length scales are drawn towards each other, and weakly towards the size of the cube.
            level = theta.log_length_scales.mean()
            penalty += ((theta.log_length_scales - level) ** 2).sum() / 2 + (level - self.typical_log_scale) ** 2 / 4
        if self.warp:
            strength, kind = theta.warp[0], jnp.round(theta.warp[1])
            warp = warp.bent(kind, strength, sample.limit, jnp.where(sample.mask, y, warp.pivot).max())
            # The warp's Jacobian. That of values on its pivot is left out, since it grows without bound.
            counted = sample.exact & (jnp.abs(y - warp.pivot) > 8 * jnp.finfo(y.dtype).eps * warp.span)
            log_slopes = jnp.where(counted, jnp.log(warp.slope(y)), 0)
            penalty += (kind != LINEAR) * (self.evidence + WARP_PRICE * strength)
            penalty -= sample.values.shape[1] * log_slopes.sum()
            if not self.low_tails:
                penalty += jnp.where((kind > HIGH_TAIL) & jnp.isnan(sample.limit), jnp.inf, 0)
        if self.trend == "zero" and not self.centred:
            warp = warp._replace(center=warp._replace(center=0 * warp.center).forward(0 * warp.pivot))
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
        """The negative log likelihood of the exact values, up to a constant, plus the penalty."""
        decoded = self.decode(position, sample)
        matrix, basis, values = _system(decoded, sample)
        log_det, quadratic = gaussian_terms(matrix, values, basis, self.regularized)
        return self._misfit(decoded, sample, basis, quadratic) + 0.5 * log_det

    def _freedom(self, sample: Sample, basis: Array) -> Array:
        return jnp.maximum(sample.exact.sum() * sample.values.shape[1] - self.regularized * basis.shape[1], 1)

    def _misfit(self, decoded: Decoded, sample: Sample, basis: Array, quadratic: Array) -> Array:
        n = self._freedom(sample, basis)
        if decoded.variance is None:
            return 0.5 * n * jnp.log(quadratic + sample.doubt + 1e-20) + decoded.penalty
        return 0.5 * (n * jnp.log(decoded.variance) + quadratic / decoded.variance) + decoded.penalty

    def rewarped(self, position: Array, sample: Sample) -> Array:
        """The position with the likeliest of many warps for its kernel, all judged on one factorization."""
        here = self.decode(position, sample)
        matrix, basis, _ = _system(here, sample)
        inverse, y = inverse_factor(matrix), sample.values[:, 0]
        tried = [(1, LINEAR), *itertools.product(TRIED_STRENGTHS, (HIGH_TAIL, LOW_TAIL, BOTH_TAILS))]
        # The plain logarithm, of values that have one sign.
        least = jnp.where(sample.mask, jnp.abs(y), jnp.inf).min()
        logarithm = jnp.stack([jnp.log1p(here.warp.span / least), jnp.where(here.warp.pivot > 0, HIGH_TAIL, LOW_TAIL)])
        scaled = jnp.concatenate([jnp.array(tried), logarithm[None]]) / np.array([[STRENGTHS[1], BOTH_TAILS]])
        warps = jnp.concatenate([position[None, -2:], jnp.clip(scaled, 0, 1).astype(position.dtype)])

        def misfit(warp: Array) -> Array:
            decoded = self.decode(jnp.concatenate([position[:-2], warp]), sample)
            residual = regress(inverse @ _system(decoded, sample)[2], inverse @ basis).residual
            return nan_to_worst(self._misfit(decoded, sample, basis, residual @ residual))

        misfits = jax.vmap(misfit)(warps)  # an argmin of doubles cannot be lowered within a float32 program
        return position.at[-2:].set(warps[jax.lax.argmax(misfits == misfits.min(), 0, jnp.int32)])

    def tune(
        self,
        sample: Sample,
        warm: Hyper,
        shift: Array,
        restarts: Any,
        warm_passes: Any,
        passes: int,
        rewarp: Any = False,
    ) -> Hyper:
        """The best of a descent from `warm`, under another warp if `rewarp`, and `restarts` fresh ones."""
        starts = self.starts(shift, FRESH_STARTS)

        def going(state: tuple[Array, Hyper, Array]) -> Array:
            """If the warm start cannot be factorized any more, fresh ones are tried even when none is due."""
            i, _, value = state
            return (i <= restarts) | ((i <= 3) & (warm_passes > 0) & jnp.isinf(value))

        def attempt(state: tuple[Array, Hyper, Array]) -> tuple[Array, Hyper, Array]:
            i, best, least = state
            start = select(i == 0, warm, Hyper(starts[i - 1], 0 * warm.inverse_hessian))
            steps = jnp.where(i == 0, warm_passes, passes)
            if self.warp:
                due = jnp.where(i == 0, rewarp, start.position[-1] > 0)
                position = if_needed(due, lambda: self.rewarped(start.position, sample), start.position)
                changed = jnp.abs(position[-1] - start.position[-1]) > 0.1
                start, steps = Hyper(position, ~changed * start.inverse_hessian), jnp.where(changed, passes, steps)
            end = descend(
                functools.partial(self.loss, sample=sample),
                start.position,
                steps,
                reach=0.04,
                tolerance=0.02 if self.regularized else 1e-4,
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
        if sample.sides is not None:
            exact = build(prior, values, sample.exact, ratio, variance=variance, nugget=nugget, restricted=restricted)
            if variance is None:
                variance = exact.variance + sample.doubt / self._freedom(sample, exact.whitened_basis)
            values, noises = pseudo_observations(dataclasses.replace(exact, variance=variance), values, sample.sides)
            ratio += noises / variance
        model = build(
            prior, values, mask, ratio, variance=variance, nugget=nugget, believed=believed, restricted=restricted
        )
        return dataclasses.replace(model, variance=jnp.maximum(model.variance, 1e-20)), warp


def _system(decoded: Decoded, sample: Sample) -> tuple[Array, Array, Array]:
    """The correlation matrix, trend basis and values of the exact observations."""
    matrix, basis, _ = decoded.prior.system(sample.exact, decoded.noise_ratios + least_nugget(decoded.values.dtype))
    return matrix, basis, decoded.values if sample.sides is None else jnp.where(sample.exact, decoded.values, 0)
