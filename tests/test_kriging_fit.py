"""The likelihood, its gradient, and the search for hyperparameters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from jaxrobust import kriging
from jaxrobust.kriging._family import Family, Sample
from jaxrobust.kriging._warp import Warp

POINTS, TARGETS = np.split(stats.qmc.Halton(2, rng=0).random(60), [40])
NOISE = 0.1 * np.random.default_rng(0).normal(size=40)
EVERY = np.ones(40, bool)

fit = jax.jit(lambda *data, **options: kriging.fit(*data, jax.random.key(0), **options))
predict = jax.jit(kriging.predict)
log_likelihood = jax.jit(kriging.log_likelihood)


def response(points):
    return np.sin(9 * points[:, 0]) + np.cos(5 * points[:, 1]) * points[:, 0]


VALUES = response(POINTS)


def deviance(matrix, basis, values, restricted=False):
    """Minus twice the concentrated log likelihood; only up to a constant if it is restricted."""
    precision = np.linalg.inv(matrix)
    gram = basis.T @ precision @ basis
    residual = values - basis @ np.linalg.solve(gram, basis.T @ precision @ values)
    n = len(values) - restricted * len(gram)
    log_det = np.linalg.slogdet(matrix)[1] + restricted * np.linalg.slogdet(gram)[1]
    return n * (np.log(2 * np.pi * (residual @ precision @ residual) / n) + 1) + log_det


@pytest.mark.parametrize(
    ("family", "slopes"),
    [
        (Family(kriging.PowerExponential(), "quadratic", 2), False),
        (Family(kriging.Blend(), "linear", 2, "guard", regularized=True, warp=True), False),
        (Family(kriging.Matern32(), "zero", 2, "known"), False),
        (Family(kriging.Matern52(), "constant", 2, "estimate"), True),
    ],
    ids=["power", "regularized", "known noise", "slopes"],
)
def test_the_likelihood_gradient_agrees_with_finite_differences(family, slopes):
    values = np.c_[VALUES, POINTS][:12, : 1 + 2 * slopes]
    sample = Sample(POINTS[:12], values, np.arange(12) != 3, np.full(12, 0.01))
    loss = jax.jit(jax.value_and_grad(family.loss))
    position = np.linspace(0.35, 0.7, len(family.bounds()[0]))
    steps = 1e-6 * np.eye(len(position))
    changes = [(loss(position + step, sample)[0] - loss(position - step, sample)[0]) / 2e-6 for step in steps]
    assert_allclose(loss(position, sample)[1], changes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("restricted", [False, True])
def test_the_loss_is_the_likelihood_up_to_a_constant(restricted):
    family = Family(kriging.Matern52(), "linear", 2, regularized=restricted)
    sample = Sample(POINTS, VALUES[:, None], EVERY, np.zeros(40))
    unpenalized = jax.jit(lambda position: family.loss(position, sample) - family.decode(position, sample)[-1])
    low, high = family.bounds()
    offsets = [
        2 * unpenalized((np.log(scales) - low) / (high - low))
        - deviance(kernels.Matern(scales, nu=2.5)(POINTS), np.c_[EVERY, POINTS], VALUES, restricted)
        for scales in ([0.1, 0.2], [0.4, 0.3], [0.05, 1.0])
    ]
    assert np.ptp(offsets) < 1e-6


def test_the_fit_reaches_the_maximum_that_scipy_finds():
    best = optimize.minimize(
        lambda logs: deviance(kernels.Matern(np.exp(logs), nu=2.5)(POINTS), np.ones((40, 1)), VALUES) / 2,
        [-1, -1],
        method="Nelder-Mead",
    )
    model = fit(POINTS, VALUES)
    assert_allclose(log_likelihood(model), -best.fun, atol=1e-3)
    assert_allclose(model.length_scales, np.exp(best.x), rtol=0.01)


def test_the_fit_ignores_units_and_row_order():
    mean, variance = predict(fit(POINTS, VALUES), TARGETS)
    low, width, order = np.array([1e-19, 1e9]), np.array([1e-14, 9e9]), np.random.default_rng(0).permutation(40)
    for scale, offset in [(1e-12, 0), (1e12, 0), (1e6, 1e12)]:
        moved = predict(fit(low + width * POINTS[order], scale * VALUES[order] + offset), low + width * TARGETS)
        assert_allclose((moved[0] - offset) / scale, mean, atol=1e-4)
        assert_allclose(moved[1] / scale**2, variance, rtol=0.01)


@pytest.mark.parametrize("level", [0.0, 1e-12, 1e12])
def test_fitting_a_constant_output(level):
    mean, variance = predict(fit(POINTS, np.full(40, level)), TARGETS)
    assert_allclose(mean, level, rtol=1e-9)
    assert (np.sqrt(variance) <= 1e-9 * level + 1e-100).all()


def test_fitting_with_repeated_points_failed_calls_and_a_fixed_variable():
    points = np.c_[np.tile(np.linspace(0, 1, 20), 2), np.full(40, 0.5)]
    points[30:, 0] += 1e-8
    values, targets = np.where(np.arange(40) == 7, np.nan, response(points)), np.c_[TARGETS[:, 0], np.full(20, 0.5)]
    assert_allclose(predict(fit(points, values), targets)[0], response(targets), atol=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("noise", ["estimate", 0.01])
def test_a_noisy_fit_agrees_with_scikit_learn(noise):
    white = kernels.WhiteKernel(0.01, (1e-6, 1) if noise == "estimate" else "fixed")
    twin = GaussianProcessRegressor(1.0 * kernels.Matern([0.3, 0.3], nu=2.5) + white).fit(POINTS, VALUES + NOISE)
    model = jax.jit(lambda y: kriging.fit(POINTS, y, jax.random.key(0), trend="zero", noise=noise))(VALUES + NOISE)
    assert_allclose(log_likelihood(model), twin.log_marginal_likelihood_value_, atol=1e-3)
    assert_allclose(model.noise, twin.kernel_.k2.noise_level, rtol=0.03)
    assert_allclose(predict(model, TARGETS)[0], twin.predict(TARGETS), atol=5e-3)


def test_a_warm_start_alone_keeps_the_maximum():
    model = fit(POINTS, VALUES)
    again = kriging.fit(POINTS, VALUES, jax.random.key(1), start=model, restarts=0)
    assert_allclose(log_likelihood(again), log_likelihood(model), atol=1e-4)


@pytest.mark.slow
def test_gradients_in_any_units_improve_the_fit():
    units, (a, b) = np.array([1e-6, 1e3]), POINTS[:12].T
    gradients = np.c_[9 * np.cos(9 * a) + np.cos(5 * b), -5 * a * np.sin(5 * b)] / units
    enhanced = fit(POINTS[:12] * units, VALUES[:12], gradients=gradients)
    plain = fit(POINTS * units, np.where(np.arange(40) < 12, VALUES, np.nan))
    errors = [np.std(predict(model, TARGETS * units)[0] - response(TARGETS)) for model in (enhanced, plain)]
    assert errors[0] < errors[1] / 3


@jax.jit
def through(warp, y):
    t, slope = jax.jvp(warp.forward, (y,), (0 * y + warp.span,))
    return t, warp.backward(t), slope, warp.slope(y)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("strength", [1e-18, 1.0, 16.0])
def test_the_warp_is_monotone_and_invertible(strength, two_sided, sign):
    y = np.linspace(1, 12, 50)
    t, back, slope, stated = through(Warp(2.0, 5.0, strength, 0.3, two_sided, sign), y)
    assert (np.diff(t) > 0).all()
    assert_allclose(back, y)
    assert_allclose(stated, slope)


@pytest.mark.slow
def test_a_prior_and_a_fixed_length_scale_give_the_maximum_that_scipy_finds():
    def log_prior(length_scales, shape, noise_ratio):
        return -20 * jax.numpy.log(length_scales[1] / 2) ** 2

    def loss(log_scale):
        matrix = kernels.Matern([3.0, np.exp(log_scale)], nu=2.5)(10 * POINTS)
        return deviance(matrix, np.ones((40, 1)), VALUES) / 2 + 20 * (log_scale - np.log(2)) ** 2

    best = optimize.minimize_scalar(loss, bounds=(-2, 3))
    model = kriging.fit(10 * POINTS, VALUES, jax.random.key(0), length_scales=[3.0, np.nan], log_prior=log_prior)
    assert_allclose(model.length_scales, [3.0, np.exp(best.x)], rtol=0.005)


@pytest.mark.slow
def test_a_fixed_variance_agrees_with_scikit_learn():
    kernel = kernels.ConstantKernel(3.0, "fixed") * kernels.Matern([0.3, 0.3], nu=2.5) + kernels.WhiteKernel(0.01)
    twin = GaussianProcessRegressor(kernel).fit(POINTS, VALUES + NOISE)
    model = kriging.fit(POINTS, VALUES + NOISE, jax.random.key(0), trend="zero", noise="estimate", variance=3.0)
    assert_allclose(model.variance, 3.0)
    assert_allclose(log_likelihood(model), twin.log_marginal_likelihood_value_, atol=1e-3)


@pytest.mark.slow
def test_a_tuned_position_holds_the_fixed_values_even_beyond_their_bounds():
    family = Family(kriging.Blend(), "constant", 2, "guard", regularized=True, warp=True)
    sample = Sample(POINTS, VALUES[:, None], EVERY, np.zeros(40))
    fixed = kriging.Assumptions(length_scales=(np.nan, 500.0), shape=(-2.0, np.nan))

    @jax.jit
    def tuned():
        warm = family.tune(sample, family.initial(), np.full(8, 0.5), 1, 5, 5, assumptions=fixed)
        again = family.tune(sample, warm, np.full(8, 0.5), 0, 5, 5, True, fixed)
        return family.model(again.position, sample)[0]

    model = tuned()
    assert_allclose([model.length_scales[1], model.shape[0]], [500, -2])


@pytest.mark.parametrize(
    "fixed", [{"length_scales": [1, -1]}, {"length_scales": [1, 1, 1]}, {"variance": 0.0}, {"shape": [1, 2]}]
)
def test_wrong_fixed_values_are_named(fixed):
    with pytest.raises(ValueError, match=f"{next(iter(fixed))} must be"):
        kriging.fit(POINTS, VALUES, jax.random.key(0), **fixed)


@pytest.mark.slow
def test_the_gradient_through_a_fit_follows_the_hyperparameters():
    def total(points, values):
        model = kriging.fit(points, values, jax.random.key(0))
        return jax.numpy.log(model.length_scales).sum() + kriging.predict(model, TARGETS[0])[0]

    def exactly(points, values):
        def loss(logs):
            return deviance(kernels.Matern(np.exp(logs), nu=2.5)(points), np.ones((40, 1)), values)

        logs = optimize.minimize(loss, [-1, -1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}).x
        return logs.sum() + predict(kriging.condition(points, values, np.exp(logs)), TARGETS[0])[0]

    by_points, by_values = jax.jit(jax.grad(total, (0, 1)))(POINTS, VALUES)
    rng = np.random.default_rng(0)
    step = 1e-4 * rng.normal(size=40)
    assert_allclose(by_values @ step, (exactly(POINTS, VALUES + step) - exactly(POINTS, VALUES - step)) / 2, rtol=0.02)
    step = 1e-5 * rng.normal(size=(40, 2))
    change = (exactly(POINTS + step, VALUES) - exactly(POINTS - step, VALUES)) / 2
    assert_allclose(np.vdot(by_points, step), change, rtol=0.02)
