"""The importance sampler and the iteration to a design point, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust.methods.reliability import _mixture
from jaxrobust.methods.reliability._akis import _mostly_bounds
from jaxrobust.methods.risk._chances import allotted_risks
from jaxrobust.surrogate import ImportanceSample, design_point


@jax.jit
def two_half_spaces(key, normal, index):
    centres = jnp.stack([index * normal, -index * normal, 0 * normal])
    sample = ImportanceSample.draw(key, centres, [1, 1.3, 2], (4096, 2048, 1000), along=normal)
    is_outside = jnp.abs(sample.scores @ normal) > index
    few = sample.resample(key, jnp.where(is_outside, 0, -jnp.inf), 64)
    return sample.weights @ is_outside, few.weights.sum(), few.weights @ (few.scores @ normal > 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_mixture_weighs_two_separate_half_spaces_and_its_resample_keeps_the_weight(seed):
    rng = np.random.default_rng(seed)
    normal = stats.uniform_direction(5).rvs(random_state=rng)
    index = rng.uniform(0.5, 6)
    total, resampled, one_side = two_half_spaces(jax.random.key(seed), normal, index)
    assert total == pytest.approx(2 * stats.norm.sf(index), rel=0.05)
    assert resampled == pytest.approx(total)
    assert one_side == pytest.approx(stats.norm.sf(index), rel=0.12)


def test_a_mixture_of_unequal_parts_is_refused():
    with pytest.raises(ValueError, match="for each component"):
        ImportanceSample.draw(jax.random.key(0), [[0.0], [1.0]], [1.0], [8, 8])


@pytest.mark.parametrize("index", [3.0, -3.0])
def test_the_stated_sampling_error_covers_the_real_one_on_either_side(index):
    def estimate(key):
        mixture = _mixture.Mixture.around(jnp.tile(jnp.array([index, 0]), (24, 1)))
        return _mixture.probability(lambda scores: scores[:, 0] > index, mixture, key, 2)

    probabilities, errors = jax.vmap(estimate)(jax.random.split(jax.random.key(0), 20))
    assert (np.abs(probabilities - stats.norm.sf(index)) < 2 * errors).all()
    assert (errors < 0.05 * stats.norm.sf(3)).all()


@pytest.mark.parametrize(("enough", "least", "most"), [(0.0, 0.002, 0.005), (1.0, 0.005, 0.02)])
def test_sampling_stops_at_the_precision_that_is_asked_for_and_states_it_truly(enough, least, most):
    probabilities, errors = _until_precise(enough * stats.norm.sf(3))
    assert least < np.median(errors) / stats.norm.sf(3) < most
    assert 0.6 < np.sqrt(np.mean(((probabilities - stats.norm.sf(3)) / errors) ** 2)) < 1.6


@jax.jit
def _until_precise(enough):
    normals = jnp.full((24, 4), 0.5)

    def estimate(key):
        mixture = _mixture.Mixture.around(3 * normals)
        return _mixture.probability(lambda scores: scores @ normals[0] > 3, mixture, key, 128, enough)

    return jax.lax.map(estimate, jax.random.split(jax.random.key(0), 16))


def curved(scores):
    return scores[0] + 0.5 * scores[1] - 0.1 * scores[1] ** 2 - 3


def test_both_iterations_find_scipys_design_point():
    nearest = optimize.minimize(lambda u: u @ u, [1, 1], constraints={"type": "eq", "fun": curved}, tol=1e-12)
    tangent = design_point(curved, jnp.zeros(2))
    np.testing.assert_allclose(tangent.scores, nearest.x, atol=1e-5)
    assert tangent.index == pytest.approx(nearest.fun**0.5)
    on_the_sphere = design_point(curved, jnp.array([-0.1, 0.1]), index=nearest.fun**0.5)
    np.testing.assert_allclose(on_the_sphere.scores, nearest.x, atol=1e-5)


def test_the_iteration_stays_where_there_is_no_slope():
    np.testing.assert_array_equal(design_point(lambda scores: 0 * scores[0] - 1, jnp.ones(2)).scores, [1, 1])


def test_the_ends_of_a_two_sided_chance_never_get_more_than_its_risk():
    problem = rb.Problem(
        lambda x, u: {"cost": x[0], "a": u[0], "b": u[0]},
        rb.Box(0, 1),
        rb.Normal(0, 1),
        objective=rb.Minimize("cost"),
        constraints=[
            rb.Limit("a", lower=-1, upper=1, measure=rb.Chance(0.02)),
            rb.Limit("b", upper=1, measure=rb.Chance(0.1)),
        ],
    )
    reached = 10 ** np.random.default_rng(0).uniform(-6, 0, (200, 4))
    reached[:3] = [[np.nan] * 4, [0] * 4, [np.nan, 0.02, 0, 0]]
    allotted = np.asarray(jax.vmap(lambda row: allotted_risks(problem, row))(reached))
    np.testing.assert_allclose(allotted[:, 1] + allotted[:, 2], 0.02)
    np.testing.assert_allclose(allotted[:, 3], 0.1)
    np.testing.assert_allclose(allotted[:3, 1], [0.01, 0.01, 0.0199])


@pytest.mark.parametrize(("side", "safe_end"), [("below", 1), ("above", -1)])
def test_only_calls_that_are_censored_on_the_safe_side_count_as_bounds(side, safe_end):
    task = rb.Reliability(None, rb.Normal(0, 1), **{side: 0})

    def are_mostly_bounds(mark):
        data = rb.surrogate.Data.start(task, 5)
        marks = jnp.array([[mark]] * 3 + [[0]] * 2)
        return _mostly_bounds(task, data._replace(repeats=1 * (marks[:, 0] != 3), marks=marks))[0]

    assert are_mostly_bounds(safe_end)
    assert are_mostly_bounds(4 * safe_end)  # This marks a call of which only the side is read.
    assert not are_mostly_bounds(-safe_end)
    assert not are_mostly_bounds(3)  # This marks an outlier.
