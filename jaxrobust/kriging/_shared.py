"""Many responses at the same points, which share one kernel and so one factorization.

Each has its own trend and process variance. The kernel is fitted to a few weighted combinations of them.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.kriging import _likelihood, _tuning
from jaxrobust.kriging._family import Family
from jaxrobust.kriging._hyperparameters import NO_ASSUMPTIONS, Assumptions, Hyper, Sample
from jaxrobust.kriging._linalg import gaussian_terms
from jaxrobust.kriging._model import Model
from jaxrobust.kriging._posterior import posterior_variance, project


class Components(NamedTuple):
    """What a shared kernel is fitted to.

    Attributes:
        points, mask: as in a `Sample`.
        values: each component at each point, and zero on padding. Shape `(n, components)`.
        weights: how much the likelihood of each counts, shape `(components,)`.
    """

    points: Array
    mask: Array
    values: Array
    weights: Array


def principal_components(points: Array, mask: Array, responses: Array, count: int) -> Components:
    """The `count` leading components of centred `responses` `(n, m)`, each weighted by its size beside the first's."""
    variances, axes = jnp.linalg.eigh(responses @ responses.T)
    count = min(count, *responses.shape)
    sizes = jnp.sqrt(jnp.maximum(variances[-count:], 0))
    weights = sizes / jnp.maximum(sizes[-1], jnp.finfo(sizes.dtype).tiny)
    return Components(points, mask, jnp.where(mask[:, None], axes[:, -count:], 0), weights)


class SharedFamily(Family):
    """A family without a warp, whose loss is the weighted sum of those of several `Components`."""

    def loss(self, position: Array, sample: Any, assumptions: Assumptions = NO_ASSUMPTIONS) -> Array:
        """The negative log posterior density of a position, given `Components` as the `sample`."""
        blank = _blank(sample.points, sample.mask)
        decoded = self.decode(position, blank, assumptions)
        system = _likelihood.exact_system(decoded, blank)
        freedom = _likelihood.degrees_of_freedom(self, blank, terms=system.basis.shape[1])

        def of_component(values: Array) -> Array:
            log_determinant, quadratic = gaussian_terms(system.matrix, values, system.basis, self.regularized)
            return (freedom * jnp.log(quadratic + 1e-20) + log_determinant) / 2

        return sample.weights @ jax.vmap(of_component, 1)(sample.values) + decoded.penalty

    def tune_to(
        self, components: Any, warm: Hyper, shift: Array, restarts: Array, warm_passes: Array, passes: int
    ) -> Hyper:
        """`Family.tune` for `Components`."""
        effort = _tuning.Effort(restarts, warm_passes, passes, False)
        return _tuning.tune(self, components, warm, shift, effort, NO_ASSUMPTIONS)

    def process(self, position: Array, points: Array, mask: Array, fantasized: Array | None = None) -> Model:
        """The factorized process of unit variance, which has observed zeros. `fantasized` is as in `Family.model`."""
        model, _ = self.model(position, _blank(points, mask), fantasized)
        return dataclasses.replace(model, variance=jnp.ones_like(model.variance), noise=model.noise / model.variance)


def _blank(points: Array, mask: Array) -> Sample:
    zeros = jnp.zeros(len(points), points.dtype)
    return Sample(points, zeros[:, None], mask, zeros)


class Responses(NamedTuple):
    """The Kriging models of `m` responses on one process. Every field has them along its last axis.

    Attributes:
        coefficients, weights: as in a `Model`.
        loadings: the whitened residuals, scaled so that the product of two columns is the covariance of those two
            responses' processes. Shape `(n, m)`.
    """

    coefficients: Array
    weights: Array
    loadings: Array

    @classmethod
    def of(cls, process: Model, values: Array) -> Responses:
        """Condition on `values` of shape `(n, m)`, which are centred, and zero on padding."""
        whitened = process.whitener.T @ values
        coefficients = process.trend_factor.T @ (process.trend_factor @ (process.whitened_basis.T @ whitened))
        residuals = whitened - process.whitened_basis @ coefficients
        freedom = jnp.maximum(process.mask.sum() - len(coefficients), 1)
        return cls(coefficients, process.whitener @ residuals, residuals / jnp.sqrt(freedom))

    @property
    def deviations(self) -> Array:
        """The standard deviation of each response's process, shape `(m,)`."""
        return jnp.sqrt((self.loadings**2).sum(0))

    def predict(self, process: Model, points: Array) -> tuple[Array, Array]:
        """The means at `points` `(p, d)`, of shape `(p, m)`, and the share of the `deviations` that is left at each."""
        cross = process.prior.cross(points)
        basis = process.prior.basis(points)
        variances = posterior_variance(process, process.prior.diagonal(points), project(process, cross, basis))
        return basis @ self.coefficients + cross @ self.weights, jnp.sqrt(variances)

    def leave_one_out(self, process: Model) -> tuple[Array, Array]:
        """Each value less its prediction from the other points, of shape `(n, m)`, and the shares as in `predict`."""
        trend = process.whitener @ process.whitened_basis @ process.trend_factor.T
        precisions = (process.whitener**2).sum(1) - (trend**2).sum(1)
        precisions = jnp.where(process.mask & (precisions > 0), precisions, 1)
        return self.weights / precisions[:, None], jax.lax.rsqrt(precisions)
