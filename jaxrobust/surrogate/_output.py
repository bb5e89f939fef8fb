"""The model of one output of the simulator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust.kriging import Warp
from jaxrobust.surrogate._precision import is_limited_by_float32

NUGGETS_OF_A_CALL = 10  # a call is taken to be this noisy, so that rounding does not pass for information


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Output:
    """One output's model, or several stacked along a first axis.

    It models a *latent value*: the output after a monotone warp, on which the data span about one and a limit is at
    zero.

    Attributes:
        model: the Kriging model of the warped output.
        warp: the map from the output to the model's scale.
        zero: the limit on the model's scale.
        noise: the variance of a new call.
        slack: a variance that is added to the model's own.
        clipping: the floor and the ceiling of the output's values, or None. The latent value goes on beyond them.
    """

    model: kriging.Model
    warp: Warp
    zero: Array | float = 0.0
    noise: Array | float = 0.0
    slack: Array | float = 0.0
    clipping: Array | None = None

    @jax.jit  # traced once for each shape, however often the searches call it
    def moments(self, z: Array) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of the latent value, at one model input or at rows of them."""
        mean, variance = self._predict(z)
        return mean - self.zero, jnp.sqrt(variance + self.slack)

    def __getitem__(self, index: int | slice | np.ndarray | Array) -> Output:
        """One output, or some, of those that are stacked."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def each(self, z: Array) -> tuple[Array, Array]:
        """The `moments` of stacked outputs, along a first axis."""
        return jax.vmap(Output.moments, (0, None))(self, z)

    def level(self, value: Array) -> Array:
        """The latent value of a value in the user's units."""
        return self.warp.forward(value) - self.zero

    def value(self, level: Array) -> Array:
        """The value in the user's units of a latent value."""
        value = self.warp.backward(level + self.zero)
        if self.clipping is None:
            return value
        return jnp.clip(value, *self.clipping)

    # The rest is all that depends on the kind of model. It is on the model's scale, where a limit is at `zero`.

    def _predict(self, z: Array) -> tuple[Array, Array]:
        return kriging.predict(self.model, z)

    def _covariance(self, a: Array, b: Array) -> Array:
        return kriging.covariance(self.model, a, None if b is a else b)

    def _paths(self, key: Array, count: int) -> Callable[[Array], Array]:
        return kriging.sample_paths(self.model, key, count)

    def _reduction(self, candidates: Array, targets: Array, weights: Array) -> Array:
        """`TermModels.variance_reduction`, with candidates and targets given as model inputs."""
        noise = self.noise + (NUGGETS_OF_A_CALL - 1) * self.model.nugget * self.model.variance
        return kriging.variance_reduction(self.model, targets, noise, weights=weights)(candidates)

    def _mirrored(self, sign: Array) -> Output:
        """The output with its model's values multiplied by a sign."""
        model = self.model
        mirrored = dataclasses.replace(
            model, values=sign * model.values, weights=sign * model.weights, coefficients=sign * model.coefficients
        )
        return dataclasses.replace(self, model=mirrored)

    def _is_limited_by_float32(self) -> Array | bool:
        """Whether that is so of any of the stacked outputs."""
        return is_limited_by_float32(self.model)


def moved(output: Output, sign: Array, shift: Array) -> Output:
    """The model of `sign * y + shift`, given that of `y`. Its latent value is `sign` times the other's."""
    clipping = None
    if output.clipping is not None:
        ends = sign * output.clipping + shift
        clipping = jnp.stack([ends.min(), ends.max()])
    warp = output.warp.moved(sign, shift)
    return dataclasses.replace(output._mirrored(sign), warp=warp, zero=sign * output.zero, clipping=clipping)
