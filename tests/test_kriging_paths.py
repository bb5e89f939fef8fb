"""Posterior draws, against the posterior's own mean and covariance."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrobust import kriging

POINTS, TARGETS = np.split(stats.qmc.Halton(2, rng=0).random(16), [10])
VALUES = np.sin(5 * POINTS[:, 0]) + POINTS[:, 1] ** 2
KEY = jax.random.key(0)
COUNT = 3000


@dataclass(frozen=True)
class LinearTimesCauchy(kriging.Kernel):
    def pair(self, a, b, shape):
        return (1 + a @ b) / (1 + ((a - b) ** 2).sum())


@dataclass(frozen=True)
class Narrow(kriging.Gaussian):
    def profile(self, square, shape):
        return jnp.exp(-2 * square)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def draws_and_moments(points, values, scales, targets, count, features, **options):
    @jax.jit
    def compute():
        model = kriging.condition(points, values, scales, **options)
        paths = kriging.sample_paths(model, KEY, count, features=features)
        return paths(targets), kriging.predict(model, targets)[0], kriging.covariance(model, targets)

    return map(np.asarray, compute())


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": kriging.Matern52(), "variance": 2.0, "noise": 0.1},
        slow({"kernel": kriging.Blend(), "shape": [-1, 0.7], "trend": "linear", "variance": 2.0, "noise": 0.1}),
        slow({"kernel": LinearTimesCauchy(), "mask": np.arange(10) != 3}),
        slow({"kernel": kriging.Gaussian(), "trend": "zero"}),
        slow({"kernel": kriging.Matern32(), "trend": "quadratic", "mask": np.arange(10) != 3}),
        slow({"kernel": kriging.Matern52(), "gradients": np.cos(POINTS), "variance": 1.0, "noise": 0.01}),
        slow({"kernel": kriging.PowerExponential(), "shape": [1.3, 2.0]}),
        slow({"kernel": kriging.PowerExponential(rough=True), "shape": [0.1, 1.99]}),
        slow({"kernel": kriging.MainEffects(kriging.Matern52()), "shape": [-1, 0.3]}),
        slow({"kernel": kriging.Ridge(kriging.Gaussian()), "shape": [2, -1, 0.5, -1, 0.8, 0.3]}),
        slow({"kernel": kriging.Levelled(kriging.Matern32(), 1), "shape": [0.7, -0.5, 0.4]}),
        slow({"kernel": Narrow()}),
    ],
    ids=lambda options: type(options["kernel"]).__name__,
)
def test_paths_have_the_posteriors_mean_and_covariance(options):
    draws, mean, covariance = draws_and_moments(POINTS, VALUES, 0.4, TARGETS, COUNT, 128, **options)
    stds = np.sqrt(np.diag(covariance))
    scores = (draws - mean) / stds
    assert np.abs(scores.mean(0)).max() < 4 / np.sqrt(COUNT)
    assert_allclose(scores.T @ scores / COUNT, covariance / np.outer(stds, stds), atol=4 * np.sqrt(2 / COUNT))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "scale", "shape"),
    [(kriging.Gaussian(), 0.3, None), (kriging.Matern52(), 5.0, None), (kriging.PowerExponential(), 1.0, [1.9999] * 2)],
    ids=str,
)
def test_paths_are_normal_even_where_dense_data_leave_little_variance(kernel, scale, shape):
    points = stats.qmc.Halton(2, rng=1).random(80)
    draws, mean, covariance = draws_and_moments(
        points, np.sin(points.sum(1)), scale, TARGETS, 1000, 512, kernel=kernel, shape=shape, variance=1.0
    )
    assert np.median(np.diag(covariance)) < 1e-5
    scores = (draws - mean) / np.sqrt(np.diag(covariance))
    assert max(stats.kstest(column, "norm").statistic for column in scores.T) < 0.07


@pytest.mark.parametrize("kernel", [kriging.Matern52(), LinearTimesCauchy()], ids=str)
@pytest.mark.slow
def test_paths_cross_jit_and_have_the_gradients_of_their_values(kernel):
    paths = jax.jit(lambda: kriging.sample_paths(kriging.condition(POINTS, VALUES, 0.4, kernel=kernel), KEY, 2))()
    total = jax.jit(jax.value_and_grad(lambda point, paths: paths(point).sum()))
    step = 1e-5 * np.array([0.6, -0.8])
    change = total(TARGETS[0] + step, paths)[0] - total(TARGETS[0] - step, paths)[0]
    assert_allclose(total(TARGETS[0], paths)[1] @ step, change / 2, rtol=1e-3)


def test_paths_far_from_their_anchors_are_refused():
    @jax.jit
    def make():
        model = kriging.condition(POINTS, VALUES, 0.4, kernel=LinearTimesCauchy())
        return kriging.sample_paths(model, KEY, 2, anchors=TARGETS)

    paths = make()
    points = np.r_[TARGETS, [[3.0, 3.0]]]
    with pytest.raises(ValueError, match="1 of these 7 points"):
        paths(points)
    assert np.isnan(jax.jit(lambda: paths(points))()).tolist() == [[False] * 6 + [True]] * 2


@pytest.mark.slow
@pytest.mark.default_precision
@pytest.mark.parametrize("kernel", [kriging.Blend(), kriging.PowerExponential(), LinearTimesCauchy()], ids=str)
def test_paths_in_single_precision(kernel):
    draws, mean, covariance = draws_and_moments(POINTS, VALUES, 0.4, TARGETS, COUNT, 128, kernel=kernel)
    assert draws.dtype == np.float32
    assert_allclose(((draws - mean) ** 2).mean(0), np.diag(covariance), rtol=0.11)
