"""The model of one output of the simulator."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust.kriging import Warp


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
        mean, variance = kriging.predict(self.model, z)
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


def moved(output: Output, sign: Array, shift: Array) -> Output:
    """The model of `sign * y + shift`, given that of `y`. Its latent value is `sign` times the other's."""
    model = output.model
    mirrored = dataclasses.replace(
        model, values=sign * model.values, weights=sign * model.weights, coefficients=sign * model.coefficients
    )
    clipping = None
    if output.clipping is not None:
        ends = sign * output.clipping + shift
        clipping = jnp.stack([ends.min(), ends.max()])
    warp = output.warp.moved(sign, shift)
    return dataclasses.replace(output, model=mirrored, warp=warp, zero=sign * output.zero, clipping=clipping)
