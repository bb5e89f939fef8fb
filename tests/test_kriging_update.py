"""More observations, and what they would be worth, against conditioning afresh."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxrobust import kriging
from jaxrobust.kriging._model import build

POINTS, TARGETS = np.split(stats.qmc.Halton(2, rng=0).random(16), [12])
VALUES = np.sin(5 * POINTS[:, 0]) + POINTS[:, 1] ** 2
ROWS = np.arange(12)


@jax.jit
def noisy(mask, points=POINTS, values=VALUES):
    return kriging.condition(points, values, 0.4, trend="linear", variance=2.0, noise=0.01, mask=mask)


@jax.jit
def summary(model):
    mean, _ = kriging.predict(model, TARGETS)
    return jnp.r_[mean, kriging.covariance(model, TARGETS).ravel(), kriging.log_likelihood(model)]


@jax.jit
def fill_in_a_scan(model, points, values):
    return jax.lax.scan(lambda model, new: (kriging.update(model, *new, fill=True), None), model, (points, values))[0]


def test_several_points_are_appended_with_the_models_noise():
    model = jax.jit(kriging.update)(noisy(ROWS < 9), POINTS[9:], VALUES[9:])
    assert model.points.shape == (15, 2)
    assert_allclose(summary(model), summary(noisy(ROWS < 12)), rtol=1e-8)


def test_a_few_very_noisy_points_do_not_set_the_noise_of_a_new_one():
    model = dataclasses.replace(noisy(ROWS < 9), noise=np.r_[1e6, np.full(8, 0.01), np.zeros(3)])
    assert jax.jit(kriging.update)(model, POINTS[9:], VALUES[9:]).noise[-1] == 0.01


@given(st.permutations(range(12)))
def test_padding_anywhere_is_filled_in_a_scan(order):
    new = np.array(order[:3])
    model = fill_in_a_scan(noisy(~np.isin(ROWS, new)), POINTS[new], VALUES[new])
    assert model.mask.all()
    assert_allclose(summary(model), summary(noisy(ROWS < 12)), rtol=1e-8)


def test_a_value_that_is_not_finite_stays_padding():
    model = fill_in_a_scan(noisy(ROWS < 9), POINTS[9:], np.r_[np.nan, VALUES[10:]])
    assert_allclose(summary(model), summary(noisy(ROWS != 9)), rtol=1e-8)


def test_running_out_of_padding_is_never_a_number():
    assert np.isnan(summary(fill_in_a_scan(noisy(ROWS < 10), POINTS[9:], VALUES[9:]))).all()
    with pytest.raises(ValueError, match="too little padding for 3 more points"):
        kriging.update(noisy(ROWS < 10), POINTS[9:], VALUES[9:], fill=True)


@pytest.mark.slow
def test_fantasized_points_keep_their_prediction_through_an_update():
    @jax.jit
    def both():
        known = noisy(ROWS < 8)
        ratios = jnp.full(12, 0.005)
        believer = build(known.prior, known.values, known.mask, ratios, variance=known.variance, fantasized=ROWS == 8)
        values = jnp.asarray(VALUES).at[8].set(kriging.predict(known, known.points[8])[0])
        points = jnp.asarray(POINTS).at[8].set(known.points[8])
        return kriging.update(believer, POINTS[9:], VALUES[9:], fill=True), noisy(ROWS < 12, points, values)

    updated, afresh = both()
    assert_allclose(summary(updated), summary(afresh), rtol=1e-7)


def test_the_variance_reduction_of_a_weighted_sum_equals_conditioning_afresh():
    weights = np.array([0.5, -1.0, 2.0, 0.3])

    def variance(mask):
        return weights @ summary(noisy(mask))[4:20].reshape(4, 4) @ weights

    expected = [variance(ROWS < 9) - variance((ROWS < 9) | (new == ROWS)) for new in (9, 10, 11)]
    reduction = jax.jit(lambda model: kriging.variance_reduction(model, TARGETS, weights=weights)(POINTS[9:]))
    assert_allclose(reduction(noisy(ROWS < 9)), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_known_point_is_worth_nothing_even_where_the_model_is_nearly_singular():
    points = stats.qmc.Halton(2, rng=1).random(60)

    @jax.jit
    def reductions():
        model = kriging.condition(points, np.sin(points.sum(1)), 0.7, kernel=kriging.Gaussian())
        return kriging.variance_reduction(model, TARGETS + 0.5)(np.r_[points, TARGETS + 0.5])

    known, new = np.split(reductions(), [60])
    assert known.max() < 0.1 * new.max()


def test_wrong_shapes_are_named():
    model = noisy(ROWS < 9)
    narrow = TARGETS[:, :1]
    calls = [
        lambda: kriging.covariance(model, narrow),
        lambda: kriging.covariance(model, TARGETS, narrow),
        lambda: kriging.update(model, narrow, 0.0),
        lambda: kriging.variance_reduction(model, narrow),
        lambda: kriging.variance_reduction(model, TARGETS)(narrow),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="2 columns"):
            jax.eval_shape(call)
    with pytest.raises(ValueError, match=r"value must be one value, or one for each point \(4\)"):
        kriging.update(model, TARGETS, VALUES)
    process = kriging.integrate(model, lambda x: narrow, np.full(4, 0.25))
    with pytest.raises(ValueError, match=r"nodes\(x\) must have shape \(4, 2\)"):
        jax.eval_shape(functools.partial(kriging.integrated_moments, process), np.zeros(1))
