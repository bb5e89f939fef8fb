import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxrobust as rb
from jaxrobust._statement import sampling
from jaxrobust._statement.coordinates import block_of
from jaxrobust._statement.distributions import (
    Gumbel,
    Joint,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
    Weibull,
    as_distribution,
)

FAMILIES = {
    "normal": (Normal, stats.norm(3, 2)),
    "lognormal": (LogNormal, stats.lognorm(0.7, scale=5)),
    "uniform": (Uniform, stats.uniform(-1, 4)),
    "gumbel": (Gumbel, stats.gumbel_r(2, 3)),
    "weibull": (Weibull, stats.weibull_min(1.7, scale=4)),
    "skewed weibull": (Weibull, stats.weibull_min(0.5, scale=1e-9)),
}
PAIRS = {name: (family(twin.mean(), twin.std()), twin) for name, (family, twin) in FAMILIES.items()} | {
    "truncated": (TruncatedNormal(1, 2, -3, 5), stats.truncnorm(-2, 2, 1, 2)),
    "one-sided": (TruncatedNormal(1, 2, lower=0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "far tail": (TruncatedNormal(0, 1, 7, 9), stats.truncnorm(7, 9)),
}
SCORES = np.linspace(-5, 5, 41)[:, None]


def quantiles(twin, scores):
    return np.where(scores < 0, twin.ppf(special.ndtr(scores)), twin.isf(special.ndtr(-scores)))


@pytest.mark.parametrize("name", PAIRS)
def test_maps_and_slopes_agree_with_scipy(name):
    distribution, twin = PAIRS[name]

    @jax.jit
    def maps(scores, values):
        return [
            jax.jvp(f, (at,), (jnp.ones_like(at),))
            for f, at in ((distribution.from_normal, scores), (distribution.to_normal, values))
        ]

    expected = quantiles(twin, SCORES)
    (values, slopes), (scores, inverse_slopes) = maps(SCORES, expected)
    assert_allclose(values, expected, rtol=1e-7, atol=1e-12 * twin.std())
    assert_allclose(scores, SCORES, atol=1e-6)
    assert_allclose(slopes, stats.norm.pdf(SCORES) / twin.pdf(expected), rtol=1e-6)
    assert_allclose(slopes * inverse_slopes, 1, rtol=1e-5)


@pytest.mark.parametrize("twin", [stats.gamma(2.5, scale=1e-15), stats.beta(2, 5), stats.t(4, 1e9, 1e7)])
def test_a_frozen_scipy_distribution(twin):
    distribution, scores = as_distribution(twin, "u"), SCORES + 0.001
    values = distribution.from_normal(scores)
    assert_allclose(values, quantiles(twin, scores), rtol=2e-5)
    assert_allclose(distribution.to_normal(values), scores, atol=1e-9)


@pytest.mark.parametrize("family", [Normal, LogNormal, Uniform, Gumbel, Weibull, TruncatedNormal])
def test_a_zero_standard_deviation_makes_a_constant(family):
    distribution = family([2, 3], [0, 0.5])

    @jax.jit
    def round_trip(scores):
        values, slopes = jax.jvp(distribution.from_normal, (scores,), (jnp.ones_like(scores),))
        return values, slopes, distribution.to_normal(values)

    values, slopes, scores = map(np.asarray, round_trip(np.tile(SCORES, 2)))
    assert_array_equal(distribution.varies, [False, True])
    assert_array_equal(np.c_[values[:, 0], slopes[:, 0], scores[:, 0]], [[2, 0, 0]] * len(SCORES))
    assert_allclose(scores[:, 1:], SCORES, atol=1e-8)


def test_a_uniform_variable_between_bounds():
    values = Uniform.between([0, 2], [1, 6]).from_normal(np.tile(SCORES, 2))
    assert_allclose(values, stats.uniform([0, 2], [1, 4]).ppf(special.ndtr(SCORES)), atol=1e-14)


def test_a_gaussian_copula_keeps_the_marginals_and_sets_the_rank_correlation():
    correlation = np.array([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]])
    twins = [PAIRS["lognormal"][1], PAIRS["gumbel"][1], stats.gamma(3)]
    joint = Joint([PAIRS["lognormal"][0], PAIRS["gumbel"][0], twins[2]], correlation)
    draws = np.asarray(jax.jit(joint.sample, static_argnums=1)(jax.random.key(0), 20_000))
    assert min(stats.kstest(column, twin.cdf).pvalue for column, twin in zip(draws.T, twins, strict=True)) > 0.01
    assert_allclose(stats.spearmanr(draws).statistic, 6 / math.pi * np.arcsin(correlation / 2), atol=0.02)
    assert_allclose(np.cov(np.asarray(jax.jit(joint.to_normal)(draws)).T), np.eye(3), atol=0.03)


def test_a_constant_inside_a_copula_leaves_the_others_their_spread():
    joint = Joint([Normal([0, 5, 0], [1, 0, 2])], [[1, 0.5, 0.4], [0.5, 1, 0.5], [0.4, 0.5, 1]])
    loadings = np.asarray(joint.from_normal(np.eye(3))) - [0, 5, 0]
    assert_allclose(loadings.T @ loadings, [[1, 0, 0.8], [0, 0, 0], [0.8, 0, 4]], atol=1e-12)


def test_a_correlated_joint_can_be_part_of_another():
    pair = Joint([Normal([0, 0], 1)], [[1, 0.6], [0.6, 1]])
    nested, flat = Joint([Normal(0, 1), pair]), Joint([Normal([0] * 3, 1)], [[1, 0, 0], [0, 1, 0.6], [0, 0.6, 1]])
    assert_allclose(nested.from_normal(np.eye(3)), flat.from_normal(np.eye(3)))
    assert_allclose(nested.factor, flat.factor)
    with pytest.raises(ValueError, match="single correlation matrix"):
        Joint([nested], np.eye(3))


def test_tables_serve_either_precision_in_one_process():
    table = as_distribution(stats.norm(), "u")
    function = jax.jit(lambda x: table.from_normal(x + sampling.sobol_table(4, 1)))
    for double in (False, True):
        with jax.enable_x64(double):
            values = function(jnp.zeros((4, 1)))
        assert_allclose(values, sampling.sobol_table(4, 1), atol=1e-12 if double else 1e-6)


def test_distributions_are_compared_by_family_and_parameters():
    assert (
        len({Normal(1, 2), Normal([1.0], (2,)), LogNormal(1, 2), TruncatedNormal(1, 2, 0), TruncatedNormal(1, 2)}) == 4
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal(0, -1), "standard deviation .* must not be negative"),
        (lambda: Normal(math.nan, 1), "mean must be finite"),
        (lambda: Normal([0, 0], [1, 1, 1]), "mean has 2, std has 3"),
        (lambda: LogNormal(0, 1), "mean of a LogNormal must be positive"),
        (lambda: Weibull(-1, 1), "mean of a Weibull must be positive"),
        (lambda: Uniform.between(2, 1), "reversed"),
        (lambda: TruncatedNormal(0, 1, 2, 1), "lower < upper"),
        (lambda: TruncatedNormal(0, -1, -1, 1), "must not be negative"),
        (lambda: TruncatedNormal(0, 1, 50, 60), "holds no probability"),
        (lambda: Joint([]), "non-empty list"),
        (lambda: Joint([stats.poisson(3)]), "part 0 of Joint .* continuous"),
        (lambda: Joint([stats.norm]), "frozen"),
        (lambda: Joint([stats.norm([0, 1], 1)]), "one scipy.stats distribution per variable"),
        (lambda: Joint([stats.norm(0, -1)]), "check its parameters"),
    ],
)
def test_wrong_parameters_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (0.5, "2 by 2"),
        ([[1, 0.5], [0.5]], "2 by 2"),
        ([[1, 0.5], [0.2, 1]], "symmetric"),
        ([[1, math.nan], [math.nan, 1]], "finite"),
        ([[1, math.inf], [math.inf, 1]], "finite"),
        ([[4, 0.5], [0.5, 1]], "ones on its diagonal"),
        ([[1, 1.2], [1.2, 1]], "positive definite"),
    ],
)
def test_an_invalid_correlation_matrix_is_named(matrix, message):
    with pytest.raises(ValueError, match=f"correlation matrix .*{message}"):
        Joint([Normal([0, 0], 1)], matrix)


@pytest.mark.parametrize("design", [sampling.latin_hypercube, sampling.sobol])
def test_designs_put_one_point_in_each_slice_of_each_axis(design):
    points, others = np.asarray(jax.jit(jax.vmap(lambda seed: design(jax.random.key(seed), 64, 3)))(np.arange(2)))
    assert_array_equal(np.sort(np.floor(64 * points), 0).T, [np.arange(64)] * 3)
    assert abs(np.corrcoef(points.T) - np.eye(3)).max() < 0.4
    assert (points != others).all()


@pytest.mark.parametrize(("dimension", "tail"), [(2, 0.5), (2, 1e-3), (1, 1e-7), (6, 1e-3)])
def test_weighted_normal_samples_resolve_their_tail(dimension, tail):
    draw = jax.jit(lambda key: sampling.normal_samples(key, 2**14, dimension, tail))
    scores, weights = map(np.asarray, draw(jax.random.key(0)))
    assert_allclose(weights.sum(), 1)
    assert_allclose((scores.T * weights) @ scores, np.eye(dimension), atol=0.02)
    assert_allclose(weights @ (scores.sum(1) / math.sqrt(dimension) > stats.norm.isf(tail)), tail, rtol=0.1)


@pytest.mark.parametrize(("count", "log"), [(7, False), (10_000, False), (10_000, True)])
def test_a_coordinate_stands_for_the_nearest_level(count, log):
    rng = np.random.default_rng(count)
    levels = rng.lognormal(size=count)
    w = rng.uniform(-0.1, 1.1, (50, 1))
    scaled = np.log(levels) if log else levels
    nearest = levels[np.abs(scaled.min() + w * np.ptp(scaled) - scaled).argmin(1)]
    np.testing.assert_array_equal(jax.jit(block_of(rb.Levels(levels, log=log)).values)(w)[:, 0], nearest)
