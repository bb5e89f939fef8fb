"""Kriging for given hyperparameters, against scikit-learn and plain NumPy."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.preprocessing import PolynomialFeatures

from jaxrobust import kriging
from jaxrobust.kriging import _linalg

POINTS, TARGETS = np.split(stats.qmc.Halton(2, rng=0).random(20), [14])
SCALES = np.array([0.25, 0.4])


def response(points):
    return np.sin(5 * points[:, 0]) + points[:, 0] * points[:, 1] ** 2


def slopes(points):
    return np.c_[5 * np.cos(5 * points[:, 0]) + points[:, 1] ** 2, 2 * points.prod(1)]


VALUES = response(POINTS)


@dataclass(frozen=True)
class Cauchy(kriging.Kernel):
    def pair(self, a, b, shape):
        return 1 / (1 + ((a - b) ** 2).sum())


def power_exponential(a, b):
    return np.exp(-((abs(a[:, None] - b) / SCALES) ** [1.3, 1.9]).sum(-1))


ROUGH = special.expit(-1.0)
KERNELS = {
    "gaussian": (kriging.Gaussian(), None, kernels.RBF(SCALES)),
    "matern32": (kriging.Matern32(), None, kernels.Matern(SCALES, nu=1.5)),
    "matern52": (kriging.Matern52(), None, kernels.Matern(SCALES, nu=2.5)),
    "power": (kriging.PowerExponential(), np.array([1.3, 1.9]), power_exponential),
    "blend": (
        kriging.Blend(),
        np.array([-1, math.log(2)]),
        (1 - ROUGH) * kernels.RBF(SCALES) + ROUGH * kernels.Matern(SCALES / 2, nu=2.5),
    ),
    "own": (Cauchy(), None, lambda a, b: kernels.RationalQuadratic(0.5**0.5, 1)(a / SCALES, b / SCALES)),
}
TRENDS = {"zero": 0, "constant": 1, "linear": 3, "quadratic": 6}

condition = jax.jit(kriging.condition, static_argnames=("kernel", "trend"))
predict = jax.jit(kriging.predict)


@functools.partial(jax.jit, static_argnames=("kernel", "trend"))
def posterior(points, values, scales, targets, **options):
    model = kriging.condition(points, values, scales, **options)
    return *kriging.predict(model, targets), kriging.covariance(model, targets), kriging.log_likelihood(model)


def textbook(matrix, cross, own, basis, target_basis, values, variance=None):
    """Universal Kriging from the bordered system: mean, variance, covariance and log likelihood."""
    terms = basis.shape[1]
    right = np.r_[cross, target_basis.T]
    weights = np.linalg.solve(np.block([[matrix, basis], [basis.T, np.zeros((terms, terms))]]), right)
    precision = np.linalg.inv(matrix)
    residual = values - basis @ np.linalg.solve(basis.T @ precision @ basis, basis.T @ precision @ values)
    variance = variance or residual @ precision @ residual / len(values)
    covariance = variance * (own - weights.T @ right)
    density = stats.multivariate_normal(cov=variance * matrix).logpdf(residual)
    return values @ weights[: len(values)], np.diag(covariance), covariance, density


def reference(correlation, trend, points, values, targets, ratio=0.0, variance=None):
    bases = [PolynomialFeatures(2).fit_transform(where)[:, : TRENDS[trend]] for where in (points, targets)]
    matrix = correlation(points, points) + np.eye(len(points)) * ratio
    return textbook(matrix, correlation(points, targets), correlation(targets, targets), *bases, values, variance)


def assert_all_close(actual, expected, tolerance=1e-8):
    for ours, theirs in zip(actual, expected, strict=True):
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "trend"),
    [
        ("gaussian", "zero"),
        ("matern32", "linear"),
        ("matern52", "constant"),
        ("power", "quadratic"),
        ("blend", "linear"),
        ("own", "quadratic"),
    ],
)
def test_posterior_and_concentrated_likelihood(name, trend):
    kernel, shape, twin = KERNELS[name]
    ours = posterior(POINTS, VALUES, SCALES, TARGETS, kernel=kernel, shape=shape, trend=trend)
    assert_all_close(ours, reference(twin, trend, POINTS, VALUES, TARGETS))


def test_known_noise_agrees_with_scikit_learn():
    noise = np.linspace(0, 0.1, len(POINTS))
    twin = GaussianProcessRegressor(2.0 * KERNELS["matern52"][2], alpha=noise, optimizer=None).fit(POINTS, VALUES)
    mean, covariance = twin.predict(TARGETS, return_cov=True)
    ours = posterior(POINTS, VALUES, SCALES, TARGETS, trend="zero", variance=2.0, noise=noise)
    assert_all_close(ours, [mean, np.diag(covariance), covariance, twin.log_marginal_likelihood_value_])


def test_replicates_act_as_their_mean_with_less_noise():
    points, values = np.r_[POINTS[:-1], POINTS[:1]], np.r_[VALUES[:-1], 3.0]
    ours = posterior(points, values, SCALES, TARGETS, trend="zero", variance=2.0, noise=np.full(14, 0.1))
    merged, ratio = np.r_[(VALUES[0] + 3) / 2, VALUES[1:-1]], np.r_[0.025, [0.05] * 12]
    assert_all_close(ours[:3], reference(KERNELS["matern52"][2], "zero", POINTS[:-1], merged, TARGETS, ratio, 2.0)[:3])


@pytest.mark.parametrize("distance", [0, 1e-12])
def test_repeated_points_without_noise_are_averaged(distance):
    ours = posterior(np.r_[POINTS[:-1], POINTS[:1] + distance], np.r_[VALUES[:-1], 3.0], SCALES, TARGETS)
    merged = np.r_[(VALUES[0] + 3) / 2, VALUES[1:-1]]
    assert_all_close(ours, reference(KERNELS["matern52"][2], "constant", POINTS[:-1], merged, TARGETS))


@pytest.mark.parametrize("distance", [1e-8, 1e-6, 1e-4])
def test_a_cluster_of_nearly_repeated_points_is_interpolated(distance):
    points = np.r_[POINTS[:7], POINTS[:1] + distance * POINTS[7:]]
    mean, variance, _, likelihood = posterior(points, response(points), SCALES, points[4:10])
    assert_allclose(mean, response(points[4:10]), atol=1e-5)
    assert (variance > 0).all() and (variance < 1e-8).all() and np.isfinite(likelihood)


def test_rows_that_are_not_finite_are_padding():
    points, values = POINTS.copy(), VALUES.copy()
    values[0], values[1], points[2, 1] = np.nan, np.inf, np.nan
    expected = reference(KERNELS["matern52"][2], "constant", POINTS[3:], VALUES[3:], TARGETS)
    assert_all_close(posterior(points, values, SCALES, TARGETS), expected)


@given(st.permutations(range(14)), st.sampled_from([1e-12, 1.0, 1e12]), st.floats(-19, 10), st.floats(-19, 10))
def test_the_posterior_ignores_row_order_and_units(order, scale, first, second):
    units = 10.0 ** np.array([first, second])
    mean, variance, _, _ = posterior(
        (POINTS[order] + 3) * units, (VALUES[order] - 7) * scale, SCALES * units, (TARGETS + 3) * units
    )
    assert_all_close([mean / scale + 7, variance / scale**2], posterior(POINTS, VALUES, SCALES, TARGETS)[:2])


@pytest.mark.parametrize("level", [0.0, 1e-12, 5.0, 1e12])
def test_a_constant_output(level):
    mean, variance, _, likelihood = posterior(POINTS, np.full(14, level), SCALES, TARGETS)
    assert_allclose(mean, level, rtol=1e-10)
    assert (np.sqrt(variance) <= 1e-10 * level + 1e-100).all() and np.isfinite(likelihood)


def test_a_small_signal_on_a_large_offset():
    mean, variance, _, _ = posterior(POINTS, VALUES + 1e12, SCALES, TARGETS)
    assert_all_close([mean - 1e12, variance], posterior(POINTS, VALUES, SCALES, TARGETS)[:2], 2e-3)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_one_point_update_equals_conditioning_afresh(noise):
    options = {"trend": "linear", "variance": 2.0}
    model = condition(POINTS, VALUES, SCALES, noise=np.zeros(14), mask=np.arange(14) < 13, **options)
    model = jax.jit(kriging.update)(model, POINTS[-1], VALUES[-1], noise)
    ratio = np.r_[np.zeros(13), noise / 2]
    mean, variance, _, density = reference(KERNELS["matern52"][2], "linear", POINTS, VALUES, TARGETS, ratio, 2.0)
    assert_all_close([*predict(model, TARGETS), jax.jit(kriging.log_likelihood)(model)], [mean, variance, density])


def test_leave_one_out_equals_conditioning_on_the_rest():
    noise, mask = np.linspace(0, 0.1, 14), np.arange(14) != 5
    model = condition(POINTS, VALUES, SCALES, noise=noise, mask=mask, trend="linear", variance=2.0)
    ours = np.transpose(jax.jit(kriging.leave_one_out)(model))
    assert np.isnan(ours[5]).all()
    for i in np.flatnonzero(mask):
        rest = mask & (np.arange(14) != i)
        data = POINTS[rest], VALUES[rest], POINTS[[i]], noise[rest] / 2
        mean, variance, _, _ = reference(KERNELS["matern52"][2], "linear", *data, 2.0)
        assert_all_close(ours[i], [mean[0], variance[0] + noise[i]])


def test_many_points_are_predicted_in_blocks():
    model, many = condition(POINTS, VALUES, SCALES), np.tile(TARGETS, (700, 1))
    assert_all_close(predict(model, many), np.tile(posterior(POINTS, VALUES, SCALES, TARGETS)[:2], 700))


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_gradients_are_right_also_where_points_coincide(name):
    kernel, shape, twin = KERNELS[name]
    points, step = np.r_[POINTS[:2], TARGETS], 1e-6 * np.array([0.6, -0.8])
    weights = np.random.default_rng(0).normal(size=(8, 14))
    gradient = jax.jit(jax.grad(lambda a: (weights * kernel.matrix(a / SCALES, POINTS / SCALES, shape)).sum()))(points)
    change = (weights * (twin(points + step, POINTS) - twin(points - step, POINTS))).sum(1) / 2
    assert_allclose(np.asarray(gradient) @ step, change, rtol=1e-5, atol=1e-12)


def test_main_effects_are_the_mean_of_a_gaussian_kernel_for_each_input():
    points = np.random.default_rng(0).random((9, 5))
    squares = (points[:, None] - points[None]) ** 2
    expected = 0.75 * np.exp(-(1.2**2) * squares / 2).mean(2) + 0.25 * np.exp(-squares.sum(2) / 2)
    found = kriging.MainEffects(kriging.Gaussian()).matrix(points, points, np.log([1 / 3, 1.2]))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_posterior_is_differentiable_in_the_data_the_scales_and_the_targets():
    def total(points, values, scales, targets):
        mean, variance, _, likelihood = posterior(points, values, scales, targets)
        return mean.sum() + jnp.sqrt(variance).sum() + likelihood

    rng, arguments = np.random.default_rng(0), (POINTS, VALUES, SCALES, TARGETS)
    for i, gradient in enumerate(jax.jit(jax.grad(total, (0, 1, 2, 3)))(*arguments)):
        step = 1e-6 * rng.normal(size=gradient.shape)
        ahead, behind = (total(*arguments[:i], arguments[i] + s, *arguments[i + 1 :]) for s in (step, -step))
        assert_allclose(np.vdot(gradient, step), (ahead - behind) / 2, rtol=1e-5)


def test_gradient_enhanced_kriging_agrees_with_the_textbook_system():
    points, twin = POINTS[:5], KERNELS["gaussian"][2]

    def blocks(a, b):
        """Correlations between the value and both slopes at each of `a` and the same at each of `b`."""
        d = (a[:, None] - b) / SCALES**2
        one = np.ones_like(d[..., :1])
        table = np.einsum("ijk,ijl->ijkl", np.dstack([one, -d]), np.dstack([one, d])) + np.diag(np.r_[0, SCALES**-2])
        return (twin(a, b)[..., None, None] * table).transpose(0, 2, 1, 3).reshape(3 * len(a), 3 * len(b))

    basis = np.concatenate([[[1, *point], [0, 1, 0], [0, 0, 1]] for point in points])
    system = blocks(points, points), blocks(points, TARGETS)[:, ::3], twin(TARGETS), basis, np.c_[np.ones(6), TARGETS]
    options = {"kernel": kriging.Gaussian(), "trend": "linear", "gradients": slopes(points)}
    ours = posterior(points, response(points), SCALES, TARGETS, **options)
    assert_all_close(ours, textbook(*system, np.c_[response(points), slopes(points)].ravel()))


@pytest.mark.parametrize("name", ["matern32", "matern52"])
def test_gradient_enhanced_matern_models_match_the_slopes(name):
    kernel, _, twin = KERNELS[name]
    model = condition(POINTS, VALUES, SCALES, kernel=kernel, gradients=slopes(POINTS))
    step = 1e-7 * np.array([0.6, -0.8])
    (ahead, _), (behind, _) = predict(model, POINTS + step), predict(model, POINTS - step)
    assert_allclose((ahead + behind) / 2, VALUES, atol=1e-8)
    assert_allclose((ahead - behind) / 2, slopes(POINTS) @ step, atol=1e-12)
    # The first slope is uncorrelated with the first value, and its variance is the kernel's curvature.
    curvature = 2 * (1 - twin([[0, 0]], [[1e-5, 0]])[0, 0]) / 1e-10
    assert_allclose(model.whitener[1, 1] ** -2, curvature, rtol=1e-3)


def test_a_failed_factorization_raises_the_nugget_and_records_it():
    matrix = np.ones((3, 3)) - 5e-9 * np.eye(3)
    inverse, nugget = jax.jit(_linalg.guarded_inverse_factor)(matrix, 1e-12, np.ones(3))
    assert_allclose(nugget, 1e-8)
    assert_allclose(inverse @ (matrix + 1e-8 * np.eye(3)) @ inverse.T, np.eye(3), atol=1e-6)


def test_a_large_factor_is_inverted_by_halves():
    factor = np.linalg.cholesky(np.cov(np.random.default_rng(0).normal(size=(131, 400))))
    assert_allclose(jax.jit(_linalg.invert_lower)(factor), np.linalg.inv(factor), atol=1e-12)


@pytest.mark.default_precision
def test_single_precision_loses_a_little_accuracy():
    mean, variance, _, _ = posterior(*(array.astype(np.float32) for array in (POINTS, VALUES, SCALES, TARGETS)))
    assert mean.dtype == variance.dtype == np.float32
    assert_all_close([mean, variance], reference(KERNELS["matern52"][2], "constant", POINTS, VALUES, TARGETS)[:2], 1e-3)


def test_wrong_input_is_named():
    with pytest.raises(ValueError, match=r"points of shape \(n, d\) and values \(n,\)"):
        kriging.condition(POINTS, VALUES[:, None], SCALES)
    with pytest.raises(ValueError, match="trend must be one of"):
        kriging.condition(POINTS, VALUES, SCALES, trend="cubic")
    with pytest.raises(ValueError, match="needs the process variance"):
        condition(POINTS, VALUES, SCALES, noise=0.1)
    with pytest.raises(ValueError, match="the limit is 5000"):
        condition(np.zeros((6000, 1)), np.zeros(6000), 1.0)
    with pytest.raises(ValueError, match="2 columns"):
        predict(condition(POINTS, VALUES, SCALES), np.zeros((4, 3)))
    with pytest.raises(ValueError, match=r"gradients of shape \(14, 2\)"):
        condition(POINTS, VALUES, SCALES, gradients=VALUES)
