"""What a model must do to stand in the loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from jax import Array

Parameters = Any  # a regressor's own pytree of arrays, whose shapes depend neither on the step nor on the rows
Conditioned = Any  # its own pytree of arrays, from which it predicts


class Observations(NamedTuple):
    """The calls of one output, as a `Regressor` gets them. The buffers are padded, and grow during a long run.

    Attributes:
        points: the model's inputs, in the unit cube. Shape `(rows, inputs)`.
        values: the output less `centre`, over `span`. They are zero on padding. Shape `(rows,)`.
        mask: which rows are real. They need not come first. Shape `(rows,)`.
        noise: as `rb.kriging.fit` takes it. It is None for a simulator without noise, "estimate", or the known
            variance of each of the `values`, of shape `(rows,)`.
        centre, span: the mean and the range of the output over the calls, in the user's units.
    """

    points: Array
    values: Array
    mask: Array
    noise: Array | Literal["estimate"] | None
    centre: Array
    span: Array


@dataclass(frozen=True)
class Regressor:
    """A model of one output, for `Loop(rule, model=...)`. Subclass it as a frozen dataclass.

    Every method is a pure function that JAX can trace, and the loop maps them over the outputs. `condition` and
    `moments` are always needed, and the others only where they are used. `Specification` is a regressor too.

    Examples:
        The mean of the calls, weighted by their nearness:

        >>> import jax
        >>> class Nearest(rb.surrogate.Regressor):
        ...     def condition(self, parameters, observations):
        ...         return observations.points, observations.values, observations.mask
        ...
        ...     def moments(self, conditioned, z):
        ...         points, values, mask = conditioned
        ...         squares = ((z[:, None] - points[None]) ** 2).sum(2) + 1e-12
        ...         weights = jax.nn.softmax(-jax.numpy.log(squares), where=mask[None])
        ...         return weights @ values, (weights * squares).sum(1)
        >>> method = rb.surrogate.Loop(rb.methods.EGO(), model=Nearest())
    """

    def start(self, observations: Observations, key: Array) -> Parameters:
        """The parameters before the first fit. By default there are none.

        Args:
            observations: they have the shapes and the kind of noise of those to come, and may have no real row.
            key: a JAX random key.
        """
        return ()

    def fit(self, observations: Observations, last: Parameters, key: Array) -> Parameters:
        """The parameters for these observations, such as hyperparameters, draws of them, or a network's weights.

        It is called whenever the data have grown by the `growth` of the loop's `Schedule`.

        Args:
            observations: the successful calls.
            last: what the last fit gave, or at first `start`. The result must have the same shapes.
            key: a fresh JAX random key.
        """
        return last

    def condition(self, parameters: Parameters, observations: Observations) -> Conditioned:
        """All that predictions need, such as factorized matrices.

        In each step it is called on the successful calls, on those with the pending and failed ones at their predicted
        values, and with an eighth of the calls masked in turn, from which the loop judges the model.
        """
        raise NotImplementedError(f"{type(self).__name__} must define condition(parameters, observations)")

    def moments(self, conditioned: Conditioned, z: Array) -> tuple[Array, Array]:
        """The mean and the variance of the noise-free value. Searches differentiate them with respect to `z`.

        Args:
            conditioned: what `condition` gave.
            z: model inputs, shape `(m, inputs)`.

        Returns:
            Two arrays of shape `(m,)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define moments(conditioned, z)")

    def covariance(self, conditioned: Conditioned, a: Array, b: Array) -> Array:
        """The covariance between the rows of `a` and those of `b`, shape `(len(a), len(b))`.

        Rules need it for `posterior.terms.covariance` and `variance_reduction`, as those for risk measures do.
        """
        raise NotImplementedError(f"this rule needs {type(self).__name__} to define covariance(conditioned, a, b)")

    def paths(self, conditioned: Conditioned, key: Array, count: int) -> Callable[[Array], Array]:
        """`count` draws from the posterior, as a function from model inputs `(m, inputs)` to values `(count, m)`.

        Rules need it for `posterior.terms.paths`.
        """
        raise NotImplementedError(f"this rule needs {type(self).__name__} to define paths(conditioned, key, count)")

    def noise(self, conditioned: Conditioned) -> Array:
        """The variance of a new call, as a scalar. It is needed only for a problem with `noise="estimate"`."""
        raise NotImplementedError(f'noise="estimate" needs {type(self).__name__} to define noise(conditioned)')
