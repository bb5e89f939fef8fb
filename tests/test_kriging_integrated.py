"""The averaged process, against high-order quadrature of the plain posterior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrobust import kriging
from jaxrobust.kriging import variance_reduction

POINTS = stats.qmc.Halton(2, rng=0).random(12)
VALUES = np.sin(5 * POINTS[:, 0]) + np.cos(4 * POINTS[:, 1]) * POINTS[:, 0]
SCALES = np.array([0.25, 0.3])
X, OTHER, NEW = np.array([0.3]), np.array([0.55]), np.array([0.35, 0.6])
ENVIRONMENT, BOTH = np.array([0.0, 0.15]), np.array([0.05, 0.15])

_nodes, _weights = np.polynomial.hermite_e.hermegauss(20)
SCORES = np.stack(np.meshgrid(_nodes, _nodes), -1).reshape(-1, 2)
WEIGHTS = np.outer(_weights, _weights).ravel() / (2 * np.pi)

condition = jax.jit(kriging.condition, static_argnames=("kernel", "trend"))


def centre(x):
    return jnp.append(x, 0.5)


def nodes(x, std):
    return centre(x) + std * SCORES


def averaged(model, std):
    if model.prior.kernel == kriging.Gaussian():
        return kriging.integrate_normal(model, centre, std)
    return kriging.integrate(model, functools.partial(nodes, std=std), WEIGHTS)


@jax.jit
def moments(model, std):
    process = averaged(model, std)
    return *kriging.integrated_moments(process, X), kriging.integrated_covariance(process, X, OTHER)


@jax.jit
def by_quadrature(model, std):
    here, there = nodes(X, std), nodes(OTHER, std)
    covariances = (WEIGHTS @ kriging.covariance(model, here, where) @ WEIGHTS for where in (here, there))
    return WEIGHTS @ kriging.predict(model, here)[0], *covariances


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": kriging.Gaussian(), "trend": "quadratic"},
        {"kernel": kriging.Gaussian(), "trend": "zero", "gradients": np.cos(POINTS), "variance": 1.0, "noise": 0.01},
        {"kernel": kriging.Matern52(), "trend": "linear"},
    ],
    ids=["closed form", "closed form with slopes and noise", "any kernel"],
)
def test_integrated_moments_agree_with_quadrature(options):
    model = condition(POINTS, VALUES, SCALES, **options)
    for std in (ENVIRONMENT, BOTH):
        assert_allclose(moments(model, std), by_quadrature(model, std), rtol=1e-8)


@pytest.mark.parametrize("kernel", [kriging.Gaussian(), kriging.Matern52()], ids=str)
def test_the_one_step_variance_equals_conditioning_afresh(kernel):
    @jax.jit
    def both(noise):
        data = np.r_[POINTS, [NEW]], np.r_[VALUES, 123.0], SCALES
        options = {"kernel": kernel, "variance": 2.0, "noise": jnp.zeros(13).at[-1].set(noise)}
        before, after = (kriging.condition(*data, mask=np.arange(13) < n, **options) for n in (12, 13))
        promised = kriging.variance_after(averaged(before, BOTH), X, NEW, noise)
        return promised, kriging.integrated_moments(averaged(after, BOTH), X)[1]

    for noise in (0.0, 0.05):
        assert_allclose(*both(noise), rtol=1e-8)


def test_the_fall_in_the_variance_of_the_slope_equals_conditioning_afresh():
    def process(n):
        data = np.r_[POINTS, [NEW]], np.r_[VALUES, 123.0], SCALES
        return averaged(condition(*data, mask=np.arange(13) < n, kernel=kriging.Gaussian(), variance=2.0), BOTH)

    def slope_variance(n, h=1e-3):
        pair = jax.jit(functools.partial(kriging.integrated_covariance, process(n)))
        return (pair(X + h, X + h) - 2 * pair(X + h, X - h) + pair(X - h, X - h)) / (2 * h) ** 2

    promised = jax.jit(lambda: variance_reduction(process(12), X, slopes=True)(NEW))()
    assert_allclose(promised, slope_variance(12) - slope_variance(13), rtol=1e-3)


def test_observing_a_known_point_gains_nothing():
    model = condition(POINTS, VALUES, SCALES, kernel=kriging.Gaussian(), trend="quadratic")
    after = jax.value_and_grad(lambda point: kriging.variance_after(averaged(model, ENVIRONMENT), X, point))
    variance, gradient = jax.jit(after)(POINTS[0])
    assert_allclose(variance, moments(model, ENVIRONMENT)[1], rtol=1e-8)
    assert np.isfinite(gradient).all()


def test_the_closed_form_refuses_other_kernels():
    with pytest.raises(ValueError, match="needs the Gaussian kernel"):
        kriging.integrate_normal(
            condition(POINTS, VALUES, SCALES, kernel=kriging.Matern52(), trend="linear"), centre, BOTH
        )


@pytest.mark.parametrize("kernel", [kriging.Gaussian(), kriging.Matern52()], ids=str)
@pytest.mark.slow
def test_the_process_crosses_jit_and_vmap(kernel):
    def process(values):
        return averaged(kriging.condition(POINTS, values, SCALES, kernel=kernel, trend="linear"), BOTH)

    processes = jax.jit(jax.vmap(process))(np.stack([VALUES, 2 * VALUES]))
    means, variances = jax.jit(jax.vmap(kriging.integrated_moments, (0, None)))(processes, X)
    mean, variance, _ = by_quadrature(jax.tree.map(lambda leaf: leaf[0], processes.model), BOTH)
    assert_allclose([means, variances], [[mean, 2 * mean], [variance, 4 * variance]], rtol=1e-8)
