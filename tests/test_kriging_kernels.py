"""Kernels of the user's own that are not stationary, or that hold arrays."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from jaxrobust import kriging

# The first two points make the bounding box symmetric about zero, so that the kernel's origin is zero.
POINTS = np.r_[[[-1, -1], [1, 1]], 2 * stats.qmc.Halton(2, rng=0).random(8) - 1]
TARGETS = 2 * stats.qmc.Halton(2, rng=1).random(4) - 1
VALUES = np.sin(2 * POINTS[:, 0]) + POINTS[:, 1]
WEIGHTS = np.array([[1.0, 0.5], [-0.3, 2.0]])


@dataclass(frozen=True)
class LinearTimesGaussian(kriging.Kernel):
    def pair(self, a, b, shape):
        return (1 + a @ b) * jnp.exp(-0.5 * ((a - b) ** 2).sum())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layer:
    weights: jax.Array


@dataclass(frozen=True)
class Deep(kriging.Kernel):
    layer: Layer

    def pair(self, a, b, shape):
        return jnp.exp(-0.5 * ((self.layer.weights @ (a - b)) ** 2).sum())


def test_a_non_stationary_kernel_agrees_with_scikit_learn():
    @jax.jit
    def ours():
        options = {"kernel": LinearTimesGaussian(), "trend": "zero", "variance": 2.0, "noise": 0.01}
        before = kriging.condition(POINTS[:-1], VALUES[:-1], 1.0, **options)
        after = kriging.update(before, POINTS[-1], VALUES[-1])
        reduction = kriging.variance_reduction(before, TARGETS[0])(POINTS[-1])
        return *kriging.predict(after, TARGETS), kriging.predict(before, TARGETS[0])[1] - reduction

    twin = GaussianProcessRegressor(2.0 * kernels.DotProduct(1.0) * kernels.RBF(1.0), alpha=0.01, optimizer=None)
    mean, std = twin.fit(POINTS, VALUES).predict(TARGETS, return_std=True)
    assert_allclose(np.hstack(ours()), np.r_[mean, std**2, std[0] ** 2], rtol=1e-8)


@pytest.mark.slow
def test_with_slopes_the_noise_of_a_value_does_not_grow_with_the_kernel():
    options = {"kernel": LinearTimesGaussian(), "trend": "zero", "variance": 1.0, "noise": 0.5}
    model = jax.jit(lambda: kriging.condition(POINTS[:2], VALUES[:2], 1.0, gradients=POINTS[:2], **options))()
    assert_allclose(model.whitener[0, 0] ** -2, 3 + 0.5)


def test_kernels_are_compared_by_the_contents_of_their_arrays():
    class Undecorated(kriging.Kernel):
        def __init__(self, weights):
            self.weights = weights

    for make in (lambda weights: Deep(Layer(jnp.asarray(weights))), Undecorated):
        assert len({make(WEIGHTS), make(WEIGHTS.copy()), make(2 * WEIGHTS)}) == 2
    assert kriging.PowerExponential(rough=True) != kriging.PowerExponential()
    assert kriging.Matern32() != kriging.Matern52()


@pytest.mark.slow
def test_a_kernels_arrays_are_data_under_jit_vmap_and_grad():
    condition = jax.jit(lambda weights: kriging.condition(POINTS, VALUES, 0.5, kernel=Deep(Layer(weights))))
    gaussian = jax.jit(lambda weights: kriging.condition(POINTS @ weights.T, VALUES, 0.5, kernel=kriging.Gaussian()))

    def likelihood(make):
        return jax.jit(jax.value_and_grad(lambda weights: kriging.log_likelihood(make(weights))))(WEIGHTS)

    (value, gradient), (expected, expected_gradient) = likelihood(condition), likelihood(gaussian)
    assert_allclose(value, expected, rtol=1e-8)
    assert_allclose(gradient, expected_gradient, rtol=1e-6)

    models = jax.vmap(condition)(np.stack([2 * WEIGHTS, WEIGHTS]))
    assert_allclose(jax.jit(jax.vmap(kriging.log_likelihood))(models)[1], expected, rtol=1e-8)


def test_fit_takes_a_kernel_whose_arrays_are_traced():
    model = jax.eval_shape(lambda w: kriging.fit(POINTS, VALUES, jax.random.key(0), kernel=Deep(Layer(w))), WEIGHTS)
    assert model.prior.kernel.layer.weights.shape == (2, 2)


def test_a_kernels_numpy_arrays_stay_constants():
    @dataclass(frozen=True, slots=True)
    class Inputs:
        used: np.ndarray

    @dataclass(frozen=True)
    class OfSomeInputs(kriging.Kernel):
        inputs: Inputs

        def pair(self, a, b, shape):
            return jnp.exp(-((a - b)[self.inputs.used] ** 2).sum())

    kernel = OfSomeInputs(Inputs(np.array([True, False])))
    model = jax.eval_shape(lambda: kriging.fit(POINTS, VALUES, jax.random.key(0), kernel=kernel))
    assert jax.eval_shape(kriging.update, model, TARGETS[0], 0.0).prior.kernel == kernel
