"""Models of the user's own in the loop, fixed hyperparameters, and draws of the terms."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrobust as rb
from jaxrobust.surrogate import Evaluations, Loop, Observations, Regressor, Specification
from jaxrobust.surrogate._loop import stages_of

KEY = jax.random.key(0)


@dataclass(frozen=True)
class Quadratic(Regressor):
    """Bayesian linear regression on all the terms up to the second degree, with a fitted noise."""

    def features(self, z):
        z = jnp.pad(z - 0.5, ((0, 0), (1, 0)), constant_values=1)
        rows, columns = np.triu_indices(z.shape[1])
        return z[:, rows] * z[:, columns]

    def start(self, observations, key):
        return 1e-10

    def fit(self, observations, last, key):
        if observations.noise is None:
            return last
        mean, _ = self.moments(self.condition(1e-10, observations), observations.points)
        return ((observations.values - mean) ** 2).mean(where=observations.mask)

    def condition(self, noise, observations):
        basis = self.features(observations.points) * observations.mask[:, None]
        inverse = jnp.linalg.inv(basis.T @ basis + 1e-2 * noise * jnp.eye(basis.shape[1]))
        return inverse @ basis.T @ observations.values, noise * inverse, noise

    def moments(self, conditioned, z):
        weights, covariance, _ = conditioned
        basis = self.features(z)
        return basis @ weights, ((basis @ covariance) * basis).sum(1)

    def covariance(self, conditioned, a, b):
        return self.features(a) @ conditioned[1] @ self.features(b).T

    def paths(self, conditioned, key, count):
        weights = jax.random.multivariate_normal(key, *conditioned[:2], (count,), method="svd")
        return lambda z: weights @ self.features(z).T

    def noise(self, conditioned):
        return conditioned[2]


def posterior_of(problem, model, points, outputs, pending=None):
    """The posterior of a loop's step on these calls."""
    loop = Loop(rb.methods.EGO(), model, initial=2)
    stages = stages_of(loop, problem)
    step = stages.fit(stages.begin(loop.init(problem, KEY, 2, Evaluations(points, outputs)), pending))
    return stages._posterior(step.state._replace(data=step.data), pending)


def two_sided(**settings):
    goals = {"objective": rb.Maximize(lambda x: x["a"]), "constraints": [rb.Limit("gap", lower=3, upper=8)]}
    return rb.Problem(None, {"a": rb.Box(0, 4)}, **goals, **settings).replace(may_fail=False)


POINTS = np.linspace(0, 4, 9)[:, None]
GAPS = 2 + POINTS**2 + 0.3 * np.cos(40 * POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Quadratic(), Specification()])
def test_draws_of_the_terms_have_their_moments_and_share_an_output(model):
    @jax.jit
    def found():
        terms = posterior_of(two_sided(noise="estimate"), model, POINTS, GAPS).terms
        x, w = jnp.array([[0.1], [0.45]]), jnp.full(1, 0.5)
        draws = terms.paths(KEY, 4000)(x, w)
        return terms.moments(x, w), terms.covariance(x, jnp.stack([w, w])), draws, terms.values(draws)

    (means, stds), covariance, draws, values = found()
    assert_allclose(draws.mean(1), means, atol=0.07 * stds.max())
    assert_allclose(draws.std(1), stds, rtol=0.07, atol=1e-12)
    assert_allclose(np.cov(draws[1].T), covariance[1], atol=0.1 * covariance[1].max())
    assert_allclose(values[0], np.tile([-0.4, -1.8], (4000, 1)))
    assert_allclose(values[1] + values[2], -5)  # The two sides are gap - 8 and 3 - gap.


def test_a_regressor_gives_least_squares_in_the_users_units_and_is_told_of_pending_calls():
    @jax.jit
    def found():
        posterior = posterior_of(two_sided(noise="estimate"), Quadratic(), POINTS, GAPS, jnp.array([[1.8], [np.nan]]))
        x, w = jnp.array([0.45]), jnp.full(1, 0.5)
        means, stds = posterior.terms.moments(x, w)
        _, later = posterior.fantasized.moments(x, w)
        reduction = posterior.terms.variance_reduction(x, w[None], w[None], jnp.ones((3, 1)))
        return posterior.terms.values(means), stds**2 - later**2, reduction[:, 0], posterior.errors[0, :9]

    values, gained, reduction, errors = found()
    gap = np.polyval(np.polyfit(POINTS[:, 0], GAPS[:, 0], 2), 1.8)
    assert_allclose(np.sort(values[1:]), np.sort([gap - 8, 3 - gap]), rtol=1e-4)
    assert_allclose(gained, reduction, rtol=1e-6)
    assert 0.005 < np.abs(errors).max() < 0.1


def traced_run(problem, method):
    return jax.eval_shape(lambda key: rb.run(problem, key=key, budget=20, method=method).x, KEY)


def saddle(x, u):
    return (x[0] - 0.6 * u[0]) ** 2 + 0.1 * x[0]


@dataclass(frozen=True)
class Flat(Specification):
    def moments(self, conditioned, z):
        return jnp.zeros(()), jnp.ones(())


class Unwritten(Regressor):
    pass


def test_a_mistake_is_named_before_any_call():
    def never(x):
        raise AssertionError

    with pytest.raises(ValueError, match="Simultaneous uses the algebra of Kriging"):
        rb.minimize(
            rb.Problem(saddle, rb.Box(0, 1), rb.Normal(0, 1)), 20, method=Loop(rb.methods.Simultaneous(), Flat())
        )
    with pytest.raises(ValueError, match="shown no gradient="):
        rb.minimize(rb.Problem(never, rb.Box(0, 1), gradient="returned"), 20, method=Loop(rb.methods.EGO(), Flat()))
    with pytest.raises(NotImplementedError, match="must define condition"):
        rb.minimize(rb.Problem(never, rb.Box(0, 1)), 20, method=Loop(rb.methods.EGO(), Unwritten()))
    with pytest.raises(ValueError, match="length_scales must be one number, or 1 for"):
        rb.minimize(
            rb.Problem(never, rb.Box(0, 1)), 20, method=Loop(rb.methods.EGO(), Specification(length_scales=[1, 2]))
        )
    with pytest.raises(ValueError, match="length_scales must be positive"):
        Specification(length_scales=[1, 0])


@pytest.mark.slow
def test_a_method_that_a_subclass_of_ours_overrides_is_the_one_that_is_used():
    with pytest.raises(TypeError, match=r"Flat\.moments must give two arrays of shape"):
        traced_run(rb.Problem(lambda x: x[0], rb.Box(0, 1)), Loop(rb.methods.EGO(), Flat()))


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["zero", "linear"])
def test_ours_is_a_regressor_with_fixed_hyperparameters(trend):
    model = Specification(kernel=rb.kriging.Matern52(), trend=trend, length_scales=0.3, nugget="none", plain=True)
    z, values, targets = POINTS / 4, 5 + 3 * np.sin(POINTS[:, 0]), jnp.array([[0.06], [0.7]])

    @jax.jit
    def both():
        seen = Observations(jnp.array(z), jnp.array(values), jnp.ones(9, bool), None, 0.0, 1.0)
        conditioned = model.condition(model.fit(seen, model.start(seen, KEY), KEY), seen)
        wanted = rb.kriging.condition(z, values, 0.3, kernel=rb.kriging.Matern52(), trend=trend)
        return model.moments(conditioned, targets), rb.kriging.predict(wanted, targets)

    assert_allclose(*both(), rtol=1e-5)


@pytest.mark.slow
def test_the_loop_keeps_fixed_length_scales_and_heeds_a_prior():
    def log_prior(length_scales, shape, noise_ratio):
        return -1e4 * jnp.log(length_scales[1] / 2.5) ** 2

    model = Specification(kernel=rb.kriging.Matern52(), length_scales=(0.4, np.nan), log_prior=log_prior)
    points = np.random.default_rng(0).random((12, 2))

    @jax.jit
    def length_scales():
        problem = rb.Problem(None, rb.Box([0, 0], [1, 1]))
        return posterior_of(problem, model, points, np.sin(6 * points).sum(1, keepdims=True)).known.model.length_scales

    assert_allclose(length_scales(), [[0.4, 2.5]], rtol=0.02)


@pytest.mark.slow
def test_the_worst_case_default_runs_on_a_regressor(tmp_path):
    def fragile(x, u):
        return np.nan if x[0] > 8.5 else saddle(x, u)

    problem = rb.Problem(fragile, rb.Box(0, 10), rb.Box(0, 10))
    with rb.Campaign(
        problem, tmp_path / "c", budget=14, method=Loop(rb.methods.MinMaxBounds(), Quadratic())
    ) as campaign:
        result = campaign.run()
    assert (result.x[0], result.value) == pytest.approx((3, 9.3), abs=1e-3)
    assert result.model.predict([3.0, 0.0])[0][0] == pytest.approx(9.3, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "problem"),
    [
        (rb.methods.RiskBounds(), rb.Problem(saddle, rb.Box(0, 1), rb.Normal(0, 1), objective=rb.CVaR(0.9))),
        (rb.methods.AKIS(), rb.Reliability(lambda u: 3 - u[0], rb.Normal(0, 1), below=0)),
    ],
    ids=["RiskBounds", "AKIS"],
)
def test_the_other_rules_can_be_traced_on_a_regressor(rule, problem):
    assert traced_run(problem, Loop(rule, Quadratic())).shape == (problem.space.split,)
