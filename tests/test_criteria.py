import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxrobust import criteria

SCORES = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
MEANS, STDS = np.array([-2.0, -0.3, 0.0, 0.4, 1.5]), np.array([0.7, 1.0, 0.2, 2.0, 1.0])
BEST = 0.25

# Each criterion as a function of mean and standard deviation, and the function of the outcome that it averages.
EXPECTATIONS = {
    "PI": (lambda m, s: criteria.probability_of_improvement(m, s, BEST), lambda y, s: y < BEST),
    "EI": (lambda m, s: criteria.expected_improvement(m, s, BEST), lambda y, s: np.maximum(BEST - y, 0)),
    "deterioration": (lambda m, s: criteria.expected_deterioration(m, s, BEST), lambda y, s: np.maximum(y - BEST, 0)),
    "feasibility": (criteria.probability_of_feasibility, lambda y, s: y <= 0),
    "margin": (criteria.expected_margin, lambda y, s: np.maximum(-y, 0)),
    "EFF": (criteria.expected_feasibility, lambda y, s: np.maximum(2 * s - abs(y), 0)),
    "contour": (criteria.contour_improvement, lambda y, s: np.maximum((1.96 * s) ** 2 - y**2, 0)),
}
CRITERIA = {name: pair[0] for name, pair in EXPECTATIONS.items()} | {
    "log EI": lambda m, s: criteria.log_expected_improvement(m, s, 0.0),
    "log feasibility": criteria.log_probability_of_feasibility,
    "U": criteria.deviation_number,
    "log EQI": lambda m, s: criteria.log_expected_quantile_improvement(m, s, 0.0, 0.3),
    "noiseless log EQI": lambda m, s: criteria.log_expected_quantile_improvement(m, s, 0.0, 0.0),
    "log EI of a maximum": lambda m, s: criteria.log_expected_improvement_of_maximum(
        jnp.stack([m, 2 * m - s]), jnp.stack([s, s / 2]), 0.0
    ),
}
log_ei_of_maximum = jax.jit(criteria.log_expected_improvement_of_maximum)


def with_gradients(function):
    return jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1))))


@pytest.mark.parametrize("name", EXPECTATIONS)
def test_criteria_agree_with_stratified_monte_carlo(name):
    criterion, outcome = EXPECTATIONS[name]
    expected = [outcome(mean + std * SCORES, std).mean() for mean, std in zip(MEANS, STDS, strict=True)]
    assert_allclose(jax.jit(criterion)(MEANS, STDS), expected, atol=1e-5)


@pytest.mark.parametrize("name", CRITERIA)
def test_gradients_are_right_and_finite_everywhere(name):
    function = with_gradients(CRITERIA[name])
    sizes = np.array([0, 1e-300, 1e-100, 1e-12, 1e-3, 1, 37.6, 1e6, 1e12])
    mean, std = (grid.ravel() for grid in np.meshgrid(np.r_[-sizes, sizes], sizes))
    value, slopes = function(mean, std)
    assert np.isfinite([value, *slopes]).all()

    rng, step = np.random.default_rng(0), 1e-6
    mean, std = rng.normal(0, 3, len(mean)), rng.uniform(0.1, 2, len(mean))
    for slope, (dm, ds) in zip(function(mean, std)[1], step * np.eye(2), strict=True):
        change = function(mean + dm, std + ds)[0] - function(mean - dm, std - ds)[0]
        assert_allclose(slope, change / (2 * step), rtol=1e-5, atol=1e-6)


@pytest.mark.default_precision
@pytest.mark.parametrize("name", ["log EI", "log feasibility", "noiseless log EQI", "log EI of a maximum"])
def test_gradients_are_finite_in_single_precision(name):
    sizes = np.array([0, 1e-12, 1e-3, 1, 13, 1e6], np.float32)
    mean, std = (grid.ravel() for grid in np.meshgrid(np.r_[-sizes, sizes], sizes))
    value, slopes = with_gradients(CRITERIA[name])(mean, std)
    assert value.dtype == np.float32
    assert np.isfinite([value, *slopes]).all()


def test_logarithms_hold_far_into_the_tail():
    u = np.r_[-np.geomspace(1e6, 1, 200), np.linspace(-38.6, -36.6, 400), np.linspace(-21, 8, 400)]
    # EI / cdf is the mean shortfall below u: Laplace's continued fraction in the tail, and direct elsewhere.
    fraction = np.zeros_like(u)
    for k in range(300, 0, -1):
        fraction = k / (np.maximum(-u, 3) + fraction)
    log_cdf = special.log_ndtr(u)
    shortfall = np.where(u < -3, fraction, u + np.exp(stats.norm.logpdf(u) - log_cdf))

    value, (slope, _) = with_gradients(CRITERIA["log EI"])(-u, np.ones_like(u))
    assert_allclose(value, log_cdf + np.log(shortfall), rtol=1e-12, atol=1e-10)
    assert_allclose(slope, -1 / shortfall, rtol=1e-8)
    assert_allclose(jax.jit(criteria.log_probability_of_feasibility)(-u, 1.0), log_cdf, rtol=1e-12, atol=1e-14)


def test_a_certain_prediction_gives_the_plain_improvement():
    value, (slope, _) = with_gradients(CRITERIA["EI"])(np.array([-1.0, BEST, 1.0]), np.zeros(3))
    assert_allclose(value, [1 + BEST, 0, 0], atol=1e-100)
    assert_allclose(slope[::2], [-1, 0], atol=1e-12)


def test_the_deviation_number():
    assert_allclose(jax.jit(criteria.deviation_number)(MEANS, STDS), abs(MEANS) / STDS)


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_quantile_improvement_agrees_with_simulated_observations(noise):
    expected = []
    for mean, std in zip(MEANS, STDS, strict=True):
        gain = std**2 / (std**2 + noise)
        later = mean + gain * np.sqrt(std**2 + noise) * SCORES + stats.norm.ppf(0.9) * std * np.sqrt(1 - gain)
        expected.append(np.maximum(BEST - later, 0).mean())
    assert_allclose(jax.jit(criteria.expected_quantile_improvement)(MEANS, STDS, BEST, noise), expected, atol=1e-5)


def test_the_improvement_of_one_maximum_is_plain_ei():
    mean = np.r_[np.geomspace(1e6, 1, 30), np.linspace(-12, 12, 97), -1e6]
    expected = jax.jit(criteria.log_expected_improvement)(mean, 1.0, 0.0)
    assert_allclose(log_ei_of_maximum(mean[:, None], 1.0, 0.0), expected, rtol=1e-12, atol=1e-6)


def test_the_improvement_of_a_maximum_agrees_with_monte_carlo():
    draws = MEANS + STDS * np.random.default_rng(0).normal(size=(400_000, 5))
    gains = np.maximum(2 - draws.max(1), 0)
    value = jax.jit(criteria.expected_improvement_of_maximum)(MEANS, STDS, 2.0)
    assert abs(value - gains.mean()) < 4 * gains.std() / np.sqrt(len(gains))


def reference_log_ei(means, stds, best):
    """The integral of the product of distribution functions, on many panels with edges at each one's bends."""
    knees = (best - means)[:, None] + stds[:, None] * np.array([-8, -3, 0, 3, 8])
    edges = np.unique(np.r_[0, knees[knees > 0], np.geomspace(1e-12, 1e3, 60)])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    half = np.diff(edges)[:, None] / 2
    depths = edges[:-1, None] + half * (nodes + 1)
    return special.logsumexp(special.log_ndtr((best - depths[..., None] - means) / stds).sum(-1), b=half * weights)


def test_the_improvement_of_a_maximum_with_spreads_of_any_size():
    rng = np.random.default_rng(0)
    for _ in range(200):
        stds = 10 ** rng.uniform(-4, 0.5, 5)
        means = rng.normal(0, 0.5, 5)
        best = means.max() + rng.choice([-1e-3, 1e-3, 0.1, 1, 5])
        assert_allclose(log_ei_of_maximum(means, stds, best), reference_log_ei(means, stds, best), atol=1e-3)


def test_certain_members_of_a_maximum():
    """With one member certain to be 0, the improvement below 1 is that of the other less what it gains below 0."""
    expected = criteria.expected_improvement(0.3, 0.8, np.array([1.0, 0.0])) @ np.array([1, -1])
    means = np.array([0, 0.3, -1, -2, -3])
    assert_allclose(np.exp(log_ei_of_maximum(means, np.array([0, 0.8, 0, 0, 0]), 1.0)), expected, rtol=1e-6)
    assert_allclose(np.exp(log_ei_of_maximum(means, np.zeros(5), 1.0)), 0.7, rtol=1e-9)


def test_masked_members_of_a_maximum_are_ignored_whatever_they_hold():
    mask = np.array([True, True, False, True, False])
    function = jax.jit(jax.value_and_grad(criteria.log_expected_improvement_of_maximum, (0, 1, 2)))
    value, slopes = function(np.where(mask, MEANS, np.nan), np.where(mask, STDS, np.nan), 1.0, mask)
    assert_allclose(value, reference_log_ei(MEANS[mask], STDS[mask], 1.0), atol=1e-6)
    assert np.isfinite(np.hstack(slopes)).all()


@given(st.floats(-12, 12), st.floats(-100, 100))
def test_the_improvement_of_a_maximum_follows_the_units_of_the_output(exponent, offset):
    scale = 10**exponent
    moved = log_ei_of_maximum((MEANS + offset) * scale, STDS * scale, (BEST + offset) * scale)
    assert_allclose(moved - np.log(scale), log_ei_of_maximum(MEANS, STDS, BEST), atol=1e-9)


@jax.jit
def log_joint(means, covariance, best, mask=True):
    stds = jnp.sqrt(jnp.diag(covariance))
    return criteria.log_expected_improvement_of_maximum(means, stds, best, mask, correlation=covariance)


def covariance_over(length):
    places = np.linspace(0, 1, 5)
    return np.exp(-0.5 * ((places[:, None] - places) / length) ** 2) * np.outer(STDS, STDS)


@pytest.mark.parametrize("length", [0.3, 1.0, 100.0])
def test_the_joint_improvement_of_a_maximum_agrees_with_monte_carlo(length):
    covariance = covariance_over(length)
    draws = np.random.default_rng(0).multivariate_normal(MEANS, covariance, 1_000_000)
    gains = np.maximum(1 - draws.max(1), 0)
    assert_allclose(np.exp(log_joint(MEANS, covariance, 1.0)), gains.mean(), rtol=0.01)


@pytest.mark.parametrize("best", [5.0, 0.0, -5.0, -60.0])
def test_the_joint_improvement_has_the_right_limits_far_into_the_tail(best):
    assert_allclose(log_joint(MEANS, np.diag(STDS**2), best), reference_log_ei(MEANS, STDS, best), atol=0.01)
    one = criteria.log_expected_improvement(1.5, 1.0, best)
    assert_allclose(log_joint(MEANS, np.ones((5, 5)), best), one, atol=0.01)


def test_the_joint_improvement_ignores_masked_members_and_takes_certain_ones():
    mask = np.array([True, True, False, True, False])
    covariance = np.diag(np.where(mask, STDS**2, np.nan))
    found = log_joint(np.where(mask, MEANS, np.nan), covariance, 1.0, mask)
    assert_allclose(found, reference_log_ei(MEANS[mask], STDS[mask], 1.0), atol=0.01)
    assert_allclose(np.exp(log_joint(MEANS, np.zeros((5, 5)), 2.0)), 0.5, rtol=1e-6)
    stds = np.array([0, 1.0, 0, 0, 1.0])
    assert_allclose(log_joint(MEANS, np.diag(stds), 1.0), log_ei_of_maximum(MEANS, stds, 1.0), atol=0.01)


@pytest.mark.slow
def test_the_gradient_of_the_joint_improvement():
    def value(t):
        return log_joint(MEANS + t * STDS, (1 - t) * covariance_over(1.0) + t * t * np.eye(5), 1.0)

    function = jax.jit(jax.value_and_grad(value))
    assert_allclose(function(0.2)[1], (function(0.2 + 1e-6)[0] - function(0.2 - 1e-6)[0]) / 2e-6, rtol=1e-3)
    assert np.isfinite(function(0.0)).all()
