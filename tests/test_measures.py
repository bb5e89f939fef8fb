import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrobust as rb
from jaxrobust._statement import Chance, CVaR, Mean, MeanPlusStd, Quantile, Variance, WorstCase, reduce_outputs
from jaxrobust._statement.sampling import normal_samples

N = 4096
SCORES = np.random.default_rng(0).permutation(special.ndtri((np.arange(N) + 0.5) / N))
PLANE = special.ndtri(stats.qmc.Sobol(2, rng=0).random(N)).T
EQUAL = np.full(N, 1 / N)
TWIN = stats.lognorm(0.5)
TRUTH = {
    Mean(): TWIN.mean(),
    Variance(): TWIN.var(),
    MeanPlusStd(2): TWIN.mean() + 2 * TWIN.std(),
    Quantile(0.1): TWIN.ppf(0.1),
    Quantile(0.9): TWIN.ppf(0.9),
    CVaR(0.9): TWIN.mean() * special.ndtr(0.5 - special.ndtri(0.9)) / 0.1,
    Chance(0.05): TWIN.isf(0.05),
}
estimate = jax.jit(
    jax.value_and_grad(lambda measure, values, weights: measure.estimate(values, weights), 1), static_argnums=0
)
outputs = jax.jit(reduce_outputs, static_argnums=0, static_argnames="objective")


@pytest.mark.parametrize("measure", TRUTH, ids=str)
def test_estimators_agree_with_lognormal_closed_forms(measure):
    assert_allclose(estimate(measure, np.exp(0.5 * SCORES), EQUAL)[0], TRUTH[measure], rtol=5e-3)
    wide = 2 * SCORES
    assert_allclose(estimate(measure, np.exp(0.5 * wide), np.exp(-3 / 8 * wide**2))[0], TRUTH[measure], rtol=2e-4)


@pytest.mark.parametrize("measure", TRUTH, ids=str)
def test_gradients_agree_with_finite_differences(measure):
    values, direction = np.exp(0.5 * SCORES), 1e-7 * PLANE[0]
    change = estimate(measure, values + direction, EQUAL)[0] - estimate(measure, values - direction, EQUAL)[0]
    assert_allclose(estimate(measure, values, EQUAL)[1] @ direction, change / 2, rtol=1e-4)


@pytest.mark.parametrize("measure", TRUTH, ids=str)
def test_a_constant_output_is_its_own_measure(measure):
    value, gradient = estimate(measure, np.full(N, 3.0), EQUAL)
    assert_allclose(value, 0 if measure == Variance() else 3, atol=1e-12)
    assert np.isfinite(gradient).all()


@given(
    st.sampled_from([m for m in TRUTH if m != Variance()]), st.floats(-12, 12), st.floats(-10, 10), st.integers(0, 99)
)
def test_measures_follow_the_units_and_ignore_the_order_of_samples(measure, exponent, offset, seed):
    rng, scale = np.random.default_rng(seed), 10**exponent
    weights, order = rng.random(N), rng.permutation(N)
    moved = estimate(measure, scale * (SCORES[order] + offset), weights[order])[0]
    assert_allclose(moved / scale - offset, estimate(measure, SCORES, weights)[0], atol=1e-9)


def test_small_samples_given_as_lists():
    assert WorstCase().estimate([1, 4, 2, 3]) == 4
    assert_allclose(Mean().estimate([1, 4, 2, 3], [3, 1, 0, 0]), 1.75)
    assert_allclose(estimate(CVaR(0.625), np.array([1.0, 4, 2, 3]), None)[0], (4 + 3 / 2) / 1.5)
    assert estimate(Quantile(0.9), np.array([7.0]), None)[0] == 7


@pytest.mark.parametrize("probability", [1e-3, 1e-6])
def test_a_rare_chance_constraint_on_widened_samples(probability):
    measure = Chance(probability)
    scores, weights = jax.jit(lambda key: normal_samples(key, N, 2, measure.tail))(jax.random.key(0))
    value = jax.jit(measure.estimate)(scores @ np.array([0.6, 0.8]), weights)
    assert_allclose(stats.norm.sf(value), probability, rtol=0.1)


def test_bounds_enclose_the_measure_of_any_values_within_their_errors():
    rng, measures = np.random.default_rng(0), tuple(TRUTH)
    values, errors = np.tile(np.exp(0.5 * SCORES), (len(TRUTH), 1)), rng.uniform(0, 0.2, (len(TRUTH), N))
    low, high = outputs(measures, values, EQUAL, -errors), outputs(measures, values, EQUAL, errors)
    for signs in (0, 0.99, -0.99, 0.9 * np.sign(SCORES), -0.9 * np.sign(SCORES), rng.uniform(-1, 1, N)):
        inside = outputs(measures, values + signs * errors, EQUAL, 0 * errors)
        assert (low < inside).all() and (inside < high).all()


def test_a_joint_chance_constraint_is_zero_where_the_system_fails_that_often():
    """Two independent limit states, in very different units, that each fail with probability 1 - sqrt(0.9)."""
    edge, units = special.ndtri(math.sqrt(0.9)), np.array([1e-6, 1e6])
    joint = (Chance(0.1, joint=True),) * 2
    for shift in (0.0, 0.5):
        risks = outputs(joint, (PLANE - edge + shift) * units[:, None], EQUAL, objective=False)
        assert_allclose(risks / units, shift, atol=0.01)


def test_a_conditional_quantile_ignores_infeasible_outcomes():
    measures = Quantile(0.9, conditional=True), Chance(0.5)
    risks = outputs(measures, np.stack([SCORES, 1e6 * (SCORES - 0.5)]), EQUAL)
    assert_allclose(risks, [stats.truncnorm(-np.inf, 0.5).ppf(0.9), -0.5e6], rtol=5e-3)


def test_a_conditional_quantile_with_nothing_feasible_stays_finite():
    measures = Quantile(0.9, conditional=True), Chance(0.5)
    function = jax.value_and_grad(lambda values: reduce_outputs(measures, values, jnp.asarray(EQUAL))[0])
    value, gradient = jax.jit(function)(np.stack([SCORES, np.ones(N)]))
    assert_allclose(value, special.ndtri(0.9), atol=1e-3)
    assert np.isfinite(gradient).all()


def measures_of(**goals):
    """A function from a sample of the output "y" to the measures of the terms that these goals make."""
    problem = rb.Problem(None, {"a": rb.Box(0, 1)}, {"n": rb.Normal(0, 1)}, **goals)
    return lambda y: problem.measure(jnp.stack([term.of_source(y) for term in problem.terms]), jnp.asarray(EQUAL))


@pytest.mark.parametrize(
    ("objective", "slope"),
    [(rb.Minimize(rb.Limit("y", upper=2)), 1), (rb.Minimize(rb.Limit("y", lower=-2)), -1)],
    ids=["above", "below"],
)
def test_a_probability_as_objective_is_its_normal_score_and_has_a_slope_beyond_the_sample(objective, slope):
    measures = measures_of(objective=objective)
    score = jax.jit(jax.value_and_grad(lambda shift: measures(SCORES + shift)[0]))
    assert_allclose(score(0.0), [-2, slope], rtol=0.01)
    far_score, far_slope = score(-10.0 * slope)
    assert far_score < -5
    assert 0 < far_slope * slope < np.inf


def test_an_equality_holds_within_its_tolerance_and_on_neither_side_of_it():
    measures = jax.jit(measures_of(objective=rb.Minimize("y"), constraints=[rb.Limit("y", lower=50, upper=50)]))
    for mean in (49.94, 49.96, 50.0, 50.04, 50.06):
        assert_allclose(measures(SCORES + mean)[1:], [mean - 50.05, 49.95 - mean], atol=1e-9)


@pytest.mark.parametrize("measure", [Quantile, CVaR, Chance])
@pytest.mark.parametrize("value", [0, 1, -0.1, 95, math.nan, "0.9"])
def test_a_probability_outside_the_open_interval_is_named(measure, value):
    with pytest.raises(ValueError, match=f"{measure.__name__} must be a probability strictly between 0 and 1"):
        measure(value)


def test_a_negative_multiple_of_the_deviation_is_named():
    with pytest.raises(ValueError, match="r must not be negative"):
        MeanPlusStd(-1)


def test_a_users_spread_is_not_mirrored_in_silence(caplog):
    class Deviation(rb.Measure):
        def reduce(self, values, weights):
            return jnp.sqrt(weights @ (values - weights @ values) ** 2)

    class Entropic(rb.Measure):
        def reduce(self, values, weights):
            return jax.nn.logsumexp(values, b=weights)

    def stated(objective):
        return rb.Problem(None, rb.Box(0, 1), rb.Normal(0, 1), objective=objective)

    stated(rb.Minimize("y", Deviation()))
    stated(rb.Maximize("y", Entropic()))
    assert not caplog.text
    stated(rb.Maximize("y", Deviation()))
    assert "Deviation measures a spread" in caplog.text
