"""The records of a fit: the data that it is made to, its hyperparameters, and what the user assumes of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust.kriging._observations import Numbers, one_for_each


class Sites(NamedTuple):
    """The pseudo-observations that stand for a sample's bounds, on the latent scale. Both have shape `(n,)`."""

    values: Array
    noise_ratios: Array


class Sample(NamedTuple):
    """One output's data, with its inputs in the unit cube.

    Attributes:
        points: The inputs, shape `(n, d)`.
        values: The outputs, shape `(n, 1)`, or `(n, 1 + d)` with each one's partial derivatives after it.
        mask: Which rows are real rather than padding, shape `(n,)`.
        noise: The known noise variances, or zeros, shape `(n,)`.
        limit: The output that parts safe from unsafe, or NaN if there is none.
        sides: 1 where a value is only a lower bound, -1 where it is an upper bound and 0 where it is exact, shape
            `(n,)`. It is None if no value can be censored.
        sites: What a fit holds fixed in place of the bounds, where there is nothing else. `Family.tune` sets them.
        is_crowded: Which points lie right beside an earlier one, shape `(n,)`. `Family.tune` sets this too.
    """

    points: Array
    values: Array
    mask: Array
    noise: Array
    limit: Array | float | None = math.nan
    sides: Array | None = None
    sites: Sites | None = None
    is_crowded: Array | None = None

    @property
    def exact(self) -> Array:
        """Which rows are real and not censored, shape `(n,)`."""
        if self.sides is None:
            return self.mask
        return self.mask & (self.sides == 0)

    @property
    def has_only_bounds(self) -> Array:
        """Whether no value is exact, as when only the side of a limit is known of each call."""
        return ~self.exact.any()

    @property
    def extra_sum_of_squares(self) -> Array | int:
        """One if any value is censored, and otherwise zero.

        Beside bounds there may be too few exact values to show the process variance, so a residual of unit size is
        added to theirs.
        """
        if self.sides is None:
            return 0
        return self.sides.any().astype(self.values.dtype)


class Hyperparameters(NamedTuple):
    """The hyperparameters by name. Each is a vector, which is empty if the model has no such part.

    Attributes:
        log_length_scales: One for each input, in the unit cube.
        shape: The kernel's own parameters.
        log_noise: The log of the noise variance over the process variance. If the noise is known, it is instead the
            log of the process variance over `TYPICAL_VARIANCE`.
        input_warps: The strength of the warp of each input whose range is wide.
        warp: The output warp's strength and then its kind. The kind is chosen from a list, and has no gradient.
    """

    log_length_scales: Array
    shape: Array
    log_noise: Array
    input_warps: Array
    warp: Array


class Hyper(NamedTuple):
    """The state of the search for hyperparameters.

    Attributes:
        position: The hyperparameters as a point of the unit cube, shape `(size,)`.
        inverse_hessian: The curvature that lets the next search start at speed, shape `(size, size)`.
    """

    position: Array
    inverse_hessian: Array


class Assumptions(NamedTuple):
    """Hyperparameters that are fixed rather than fitted, and a prior on the others.

    Attributes:
        length_scales: In the unit cube, one for all inputs or one for each. Entries that are NaN are fitted.
        shape: The kernel's own parameters. Entries that are NaN are fitted.
        variance: The process variance, in the units of the sample's values. It is for families without a warp. A
            position does not hold it, so `Family.model` needs these assumptions too.
        log_prior: Maps `(length_scales, shape, noise_ratio)` to a log density. It replaces the weak prior that a
            regularized family has on the length scales.
    """

    length_scales: Numbers | None = None
    shape: Numbers | None = None
    variance: Array | None = None
    log_prior: Callable[[Array, Array, Array], ArrayLike] | None = None

    def imposed_on(self, fitted: Hyperparameters) -> Hyperparameters:
        """The hyperparameters with the fixed ones in place of the fitted."""
        dtype = fitted.log_length_scales.dtype
        if self.length_scales is not None:
            fixed = jnp.log(jnp.asarray(self.length_scales, dtype))
            fixed = one_for_each("length_scales", fixed, len(fitted.log_length_scales), "input")
            is_free = jnp.isnan(jnp.asarray(self.length_scales, dtype))
            fitted = fitted._replace(log_length_scales=jnp.where(is_free, fitted.log_length_scales, fixed))
        if self.shape is not None:
            fixed = one_for_each("shape", jnp.asarray(self.shape, dtype), len(fitted.shape), "parameter of the kernel")
            fitted = fitted._replace(shape=jnp.where(jnp.isnan(fixed), fitted.shape, fixed))
        return fitted


NO_ASSUMPTIONS = Assumptions()
