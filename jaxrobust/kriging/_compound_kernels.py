"""Kernels that the methods build around another kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.kriging._kernels import Blend, Bounds, Gaussian, Kernel, Matern32, Matern52, PowerExponential
from jaxrobust.kriging._scale_prior import MANY_INPUTS

LACK_PRICE = 20.0  # in log likelihood, for each input that a coarse fidelity is taken to lack
FREQUENCIES = 3  # of each main effect
DIRECTIONS = 2  # the most that a ridge has
DIRECTION_PRICE = 2.5  # in log likelihood, for each entry of a direction: about what fitting it to chance can gain


@dataclass(frozen=True)
class MainEffects(Kernel):
    """A sum of smooth functions of one input each, plus `kernel` for their interactions.

        k(a, b) = (1 - w) mean_k Gaussian(c |a_k - b_k|) + w kernel(a, b)

    Such a sum needs calls only in proportion to the inputs. `shape` holds `log(w / (1 - w))`, then `log(c)`, then the
    parameters of `kernel`.

    Args:
        kernel: the correlation of the interactions, such as `rb.kriging.Blend()`.
    """

    kernel: Kernel

    def shape_bounds(self, dimension: int) -> Bounds:
        return [(-20.0, 8.0), (-1.0, 4.0), *self.kernel.shape_bounds(dimension)]

    def shape_starts(self, dimension: int) -> Bounds:
        if dimension > MANY_INPUTS:  # Each main effect is then so slight that the interactions would swamp it.
            return [(-12.0, -2.0), (0.5, 2.0), *self.kernel.shape_starts(dimension)]
        return [(-3.0, 1.0), (0.0, 1.5), *self.kernel.shape_starts(dimension)]

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.matrix(a[None], b[None], shape)[0, 0]

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        log_odds = shape[0]
        log_shortening = shape[1]
        interactions = self.kernel.matrix(a, b, shape[2:])
        main_effects = main_effect_features(a, log_shortening) @ main_effect_features(b, log_shortening).T
        return jax.nn.sigmoid(-log_odds) * main_effects + jax.nn.sigmoid(log_odds) * interactions


def main_effect_features(points: Array, log_shortening: Array) -> Array:
    """Sines and cosines of each input, shape `(n, 2 * FREQUENCIES * d)`, whose products give the main effects' kernel.

    The Gaussian kernel's spectrum is replaced by a Gauss-Hermite rule, which makes the sum one matrix product.
    """
    count, dimension = points.shape
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 * FREQUENCIES)
    # The rule is symmetric, so its positive half is enough.
    nodes = nodes[FREQUENCIES:].astype(points.dtype)
    weights = weights[FREQUENCIES:].astype(points.dtype)
    amplitudes = np.sqrt(np.tile(weights / weights.sum() / dimension, 2 * dimension))
    frequencies = jnp.exp(log_shortening) * nodes
    phases = (points[:, :, None] * frequencies[None, None]).reshape(count, -1)
    return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], axis=1) * amplitudes[None]


class RidgeParameters(NamedTuple):
    """The `shape` of a `Ridge` kernel."""

    count: Array  # type: ignore[assignment]  # of the directions that are in use
    log_odds: Array  # of the inner kernel's weight, which are infinite if no direction is
    directions: Array  # (d, DIRECTIONS), with zeros for those that are not
    inner: Array  # the parameters of the inner kernel


@dataclass(frozen=True)
class Ridge(Kernel):
    """A function of up to two fitted linear combinations of the inputs, plus `kernel` for the rest.

        k(a, b) = (1 - w) Matern52(|W' (a - b)|) + w kernel(a, b)

    It suits a response of many inputs that bends along a few directions, none of which need be an axis. `shape` holds
    the number of directions in use, `log(w / (1 - w))`, the `(d, 2)` matrix `W` by rows, and then the parameters of
    `kernel`. So many parameters can fit almost any data, so a fit charges 2.5 in log likelihood for each entry of a
    direction that it uses, beside a standard normal prior. With no direction, this is `kernel` alone.

    Args:
        kernel: the correlation of the rest, such as `rb.kriging.Blend()`.
    """

    kernel: Kernel

    def shape_bounds(self, dimension: int) -> Bounds:
        entries = [(-5.0, 5.0)] * (DIRECTIONS * dimension)
        return [(0.0, DIRECTIONS), (-12.0, 8.0), *entries, *self.kernel.shape_bounds(dimension)]

    def shape_starts(self, dimension: int) -> Bounds:
        # The count has no slope, so only a start chooses it. Those beyond its bounds are clipped.
        entries = [(-0.5, 0.5)] * (DIRECTIONS * dimension)
        return [(-1.0, DIRECTIONS + 1.0), (-3.0, 0.0), *entries, *self.kernel.shape_starts(dimension)]

    def parameters(self, shape: Array, dimension: int) -> RidgeParameters:
        """The entries of `shape` for so many inputs, by name."""
        end = 2 + DIRECTIONS * dimension
        count = jnp.round(shape[0])
        is_used = jnp.arange(DIRECTIONS, dtype=shape.dtype) < count
        directions = jnp.where(is_used[None], shape[2:end].reshape(dimension, DIRECTIONS), 0)
        return RidgeParameters(count, jnp.where(count > 0, shape[1], jnp.inf), directions, shape[end:])

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.matrix(a[None], b[None], shape)[0, 0]

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        _, log_odds, directions, inner = self.parameters(shape, a.shape[1])
        along_directions = Matern52().matrix(a @ directions, b @ directions, shape)
        return jax.nn.sigmoid(-log_odds) * along_directions + jax.nn.sigmoid(log_odds) * self.kernel.matrix(a, b, inner)


class FidelityParameters(NamedTuple):
    """The `shape` of a `Levelled` kernel. The first four have an entry for each coarse fidelity."""

    rho: Array
    log_size: Array  # of delta
    log_lengthening: Array  # how much longer the length scales of delta are
    sensitivities: Array  # (coarse, inputs), from nearly zero for an input that the fidelity lacks to one
    inner: Array  # the parameters of the inner kernel

    def split(self, points: Array) -> tuple[Array, Array]:
        """The inputs as each point's fidelity sees them, and for each coarse fidelity a column that is one there."""
        coarse = len(self.rho)
        indicators = (points[:, -coarse:] > 0).astype(points.dtype)
        return points[:, :-coarse] * (1 + indicators @ (self.sensitivities - 1)), indicators


@dataclass(frozen=True)
class Levelled(Kernel):
    """Several fidelities, after Kennedy and O'Hagan (2000): each coarse one is `rho * f + delta + constant`.

    `f` is the highest fidelity, and both it and each `delta` have the given `kernel`. Each of a point's last `coarse`
    coordinates belongs to one coarse fidelity, and is positive only if the point is at that fidelity.

    A coarse fidelity may lack some of the first `inputs`, which must be all the others or none. It sees each of them
    drawn towards the centre of `f` by a fitted factor. Otherwise its many calls would show that input to be idle in
    `f` too.
    """

    kernel: Kernel
    coarse: int
    inputs: int = 0

    def shape_bounds(self, dimension: int) -> Bounds:
        of_one_fidelity = [(-4.0, 4.0), (-9.0, 4.0), (-1.5, 3.0)]
        log_sensitivities = [(-12.0, 0.0)] * (self.coarse * self.inputs)
        return of_one_fidelity * self.coarse + log_sensitivities + self.kernel.shape_bounds(dimension - self.coarse)

    def shape_starts(self, dimension: int) -> Bounds:
        of_one_fidelity = [(0.3, 1.2), (-3.0, 1.0), (0.0, 2.0)]
        log_sensitivities = [(-0.1, 0.0)] * (self.coarse * self.inputs)
        return of_one_fidelity * self.coarse + log_sensitivities + self.kernel.shape_starts(dimension - self.coarse)

    def parameters(self, shape: Array) -> FidelityParameters:
        """The entries of `shape`, by name."""
        table = shape[: 3 * self.coarse].reshape(self.coarse, 3)
        end = (3 + self.inputs) * self.coarse
        sensitivities = jnp.ones((self.coarse, 1), shape.dtype)
        if self.inputs:
            sensitivities = jnp.exp(shape[3 * self.coarse : end]).reshape(self.coarse, self.inputs)
        return FidelityParameters(table[:, 0], table[:, 1], table[:, 2], sensitivities, inner=shape[end:])

    def price(self, shape: Array) -> Array:
        """The negative log prior of the shape. It draws `rho` towards one, and keeps each sensitivity there."""
        parameters = self.parameters(shape)
        return ((parameters.rho - 1) ** 2).sum() + LACK_PRICE * (1 - parameters.sensitivities).sum()

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.matrix(a[None], b[None], shape)[0, 0]

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        parameters = self.parameters(shape)
        a_seen, a_indicators = parameters.split(a)
        b_seen, b_indicators = parameters.split(b)
        a = a[:, : -self.coarse]
        b = b[:, : -self.coarse]
        a_rho = 1 + a_indicators @ (parameters.rho - 1)
        b_rho = 1 + b_indicators @ (parameters.rho - 1)
        total = jnp.outer(a_rho, b_rho) * self.kernel.matrix(a_seen, b_seen, parameters.inner)
        for fidelity in range(self.coarse):
            lengthening = jnp.exp(parameters.log_lengthening[fidelity])
            correlation = self.kernel.matrix(a / lengthening, b / lengthening, parameters.inner)
            delta = jnp.exp(2 * parameters.log_size[fidelity]) * correlation
            both_at_fidelity = jnp.outer(a_indicators[:, fidelity], b_indicators[:, fidelity])
            total += both_at_fidelity * (delta + 1)
        return total


def price_of_shape(kernel: Kernel, shape: Array, dimension: int) -> Array | float:
    """The negative log prior that a kernel has on its own parameters, for so many inputs. Most have none."""
    if isinstance(kernel, Levelled):
        inner = kernel.parameters(shape).inner
        return kernel.price(shape) + price_of_shape(kernel.kernel, inner, dimension - kernel.coarse)
    if isinstance(kernel, Ridge):
        parameters = kernel.parameters(shape, dimension)
        return DIRECTION_PRICE * dimension * parameters.count + (parameters.directions**2).sum() / 2
    return 0.0


def is_stationary(kernel: Kernel) -> bool:
    """Whether the kernel is known to depend on differences alone, and to be one where two points coincide.

    Args:
        kernel: any kernel.

    Returns:
        False for a user's kernel, even a subclass of one of the package's.
    """
    if type(kernel) is MainEffects or type(kernel) is Ridge:
        return is_stationary(kernel.kernel)
    return type(kernel) in (Gaussian, Matern32, Matern52, Blend, PowerExponential)
