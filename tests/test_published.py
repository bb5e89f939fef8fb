"""The parts of the papers' methods, each against an independent account of it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust import methods, search
from jaxrobust._statement import crude
from jaxrobust.kriging import Family, Sample
from jaxrobust.methods.risk._direct_mc import DirectMC

BRANIN = rb.problems.get("branin")


def on_cube(z):
    return BRANIN.problem.simulator(15 * z + jnp.array([-5.0, 0.0])) + 0.1 * z[0]


def test_direct_samples_where_scipys_does():
    ours, theirs, function = [], [], jax.jit(on_cube)

    def logged(z):
        # The callback may run in another thread, which has no float64.
        jax.debug.callback(lambda z: ours.append(tuple(z.tolist())), (1e9 * z).round().astype(jnp.int32))
        return on_cube(z)

    x, value = search.DIRECT(100).minimize(logged, None, 2)
    jax.effects_barrier()

    def logged_by_scipy(z):
        theirs.append(tuple((1e9 * z).round().astype(int).tolist()))
        return float(function(z))

    found = optimize.direct(logged_by_scipy, [(0, 1)] * 2, maxfun=200, locally_biased=False)
    assert set(theirs[:60]) <= set(ours)
    assert value == pytest.approx(found.fun, abs=1e-3) and np.allclose(x, found.x, atol=2e-3)


@pytest.mark.parametrize("searcher", [search.DIRECT(300), search.Multistart(search.CMA(80))])
def test_other_searches_keep_to_constraints(searcher):
    x, _ = jax.jit(lambda key: searcher.minimize(jnp.sum, key, 2, constraints=lambda x: 0.2 - x.prod()[None]))(
        jax.random.key(0)
    )
    assert x.prod() >= 0.2 and x.sum() == pytest.approx(2 * 0.2**0.5, abs=5e-3)


def test_a_solver_of_the_users_is_used_under_constraints():
    def stubborn(function, start):
        return jnp.full(2, 0.25), function(jnp.full(2, 0.25))

    bowl = search.Multistart(stubborn, 4, 1).minimize(
        lambda x: ((x - 0.26) ** 2).sum(), jax.random.key(0), 2, constraints=lambda x: x - 2
    )
    np.testing.assert_array_equal(bowl[0], 0.25)


def test_a_zero_trend_returns_to_zero_far_from_the_data():
    sample = Sample(jnp.linspace(0, 0.1, 5)[:, None], 50 + jnp.arange(5.0)[:, None], jnp.ones(5, bool), jnp.zeros(5))
    for regularized in (False, True):
        model, warp = Family(rb.kriging.Gaussian(), "zero", 1, regularized=regularized).model(jnp.zeros(1), sample)
        assert warp.backward(rb.kriging.predict(model, jnp.ones(1))[0]) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [-2000, 2000])
def test_mimarek2_with_a_zero_mean_solves_a_saddle_whose_values_lie_far_from_zero(offset):
    problem = rb.Problem(lambda x, u: offset + (x[0] - 5) ** 2 - (u[0] - 5) ** 2, rb.Box(0, 10), rb.Box(0, 10))
    result = rb.minimize(problem, 60, method=methods.MiMaReK2.paper())
    assert result.x[0] == pytest.approx(5, abs=0.1) and result.value == pytest.approx(offset, abs=0.05)


def test_ego_as_published_calls_the_maximum_of_plain_ei_up_to_its_last_call():
    def wave(x):
        return np.sin(9 * x) + x

    result = rb.minimize(rb.Problem(wave, rb.Box(0, 1)), 7, method=methods.EGO.paper(initial=6))
    x, grid = result.evaluations.points[:6, 0], np.linspace(0, 1, 2001)

    def fitted(scale):
        """Ordinary Kriging in NumPy: the concentrated likelihood, and EI on the grid."""
        matrix, cross = (np.exp(-(((a[:, None] - x) / scale) ** 2)) for a in (x, grid))
        inverse = np.linalg.inv(matrix + 1e-13 * np.eye(6))
        mean = inverse.sum(0) @ wave(x) / inverse.sum()
        variance, weights = (wave(x) - mean) @ inverse @ (wave(x) - mean) / 6, cross @ inverse
        std = (
            np.sqrt(variance * np.abs(1 - (weights * cross).sum(1) + (1 - weights.sum(1)) ** 2 / inverse.sum())) + 1e-12
        )
        u = (wave(x).min() - mean - weights @ (wave(x) - mean)) / std
        return 6 * np.log(variance) + np.linalg.slogdet(matrix)[1], std * (u * stats.norm.cdf(u) + stats.norm.pdf(u))

    improvement = min(map(fitted, np.geomspace(0.02, 1, 400)), key=lambda pair: pair[0])[1]
    assert result.evaluations.points[6, 0] == pytest.approx(grid[improvement.argmax()], abs=2e-3)


@given(st.integers(5, 60), st.sampled_from([0.5, 0.8, 0.9]))
def test_a_crude_quantile_is_an_order_statistic(n, level):
    values = np.pad(np.random.default_rng(n).normal(size=n), (0, 60 - n))
    found = crude([rb.Quantile(level)])[0].estimate(values, 1.0 * (np.arange(60) < n))
    assert found == np.sort(values[:n])[int(np.ceil(n * level - 1e-9)) - 1]


def test_each_estimate_of_a_mean_has_the_variance_of_the_slides():
    draws, problem = np.random.default_rng(0).normal(size=(7, 1)), rb.problems.get("michalewicz-2d").problem
    found = DirectMC(samples=7, variances="each")._estimates(problem, jnp.asarray(draws))
    np.testing.assert_allclose(found, [draws.mean(), draws.var(ddof=1) / 7])


def test_a_quadratic_penalty_has_its_minimum_just_outside():
    problem = rb.Problem(lambda x: jnp.array([x[0] ** 2, 1 - x[0]]), rb.Box(-2, 2), constraints=1)
    result = rb.minimize(problem, 400, method=methods.Penalized(method=methods.CMAES(), price=9.0))
    assert result.x[0] == pytest.approx(0.9, abs=1e-4) and result.constraints[0] == pytest.approx(0.1, abs=1e-4)
    assert not result.feasible


HALF_LINE = rb.Problem(lambda x: jnp.array([x[0] ** 2, 1 - x[0]]), rb.Box(-2, 2), constraints=1)


@dataclass(frozen=True)
class Warns(methods.Method):
    """It calls one feasible design, and answers with the warnings that it is given."""

    doubts: int = 0
    near_failures: bool = False

    def init(self, problem, key, budget, data=None):
        return jnp.full(1, 1.5)

    def ask(self, problem, state, pending=None):
        return state, state

    def tell(self, problem, state, point, outputs):
        return state

    def result(self, problem, state):
        return methods.Answer(state, state[0], doubts=self.doubts, near_failures=self.near_failures)


@pytest.mark.parametrize(
    ("inner", "words"),
    [
        (Warns(), []),
        (Warns(doubts=int(rb.surrogate.Doubt.MOVING)), ["still moving"]),
        (Warns(near_failures=True), ["calls that failed"]),
    ],
)
def test_a_penalty_keeps_the_warnings_of_its_inner_method(inner, words):
    result = rb.minimize(HALF_LINE, 2, method=methods.Penalized(method=inner))
    assert len(result.warnings) == len(words)
    assert all(word in warning for word, warning in zip(words, result.warnings, strict=True))


def test_a_penalty_asks_for_screening_when_its_inner_method_sees_a_jump():
    method = methods.Penalized().prepare(HALF_LINE, 12)

    @jax.jit
    def is_irregular_after(x, objective):
        state = method.init(HALF_LINE, jax.random.key(0), 12)
        for design in (1.1, 1.4, 1.9):
            state = method.tell(HALF_LINE, state, jnp.array([design]), HALF_LINE.simulator([design]))
        state = method.tell(HALF_LINE, state, jnp.array([x]), jnp.array([objective, 1 - x]))
        return method.is_irregular(HALF_LINE, state)

    assert not is_irregular_after(1.4001, 1.4001**2)
    assert is_irregular_after(1.4001, 3.0)


def test_the_presets_for_the_absorber_have_the_settings_of_its_paper():
    """The paper has powers up to 2, a zero mean, DIRECT, epsilon = 1e-4, epsilon_EI = 1e-6 and n_max = 20."""
    first, second = methods.MiMaReK1.absorber_paper(), methods.MiMaReK2.absorber_paper()
    for method in (first, second):
        assert (method.tolerance, method.relative, method.iterations) == (1e-4, False, 20)
    assert (first.outer.tolerance, first.inner.tolerance, second.ei_tolerance) == (1e-6, 1e-6, 1e-6)
    for model in (first.outer, first.inner, second):
        assert (model.kernel, model.trend) == (rb.kriging.PowerExponential(rough=True), "zero")
        assert model.plain and not model.relative and isinstance(model.search, search.DIRECT)
    assert methods.MiMaReK1.absorber_paper(iterations=5).iterations == 5


@pytest.mark.slow
def test_a_round_on_the_absorber_keeps_to_its_step_limits_and_finds_the_worst_frequency():
    absorber = rb.problems.get("absorber")
    result = rb.minimize(absorber.problem, 100, method=methods.MiMaReK1.absorber_paper(rounds=1))
    points = result.evaluations.points
    in_step_2 = points[:, 2] == points[0, 2]
    assert 20 <= in_step_2.sum() <= 20 + 20 and 10 <= (~in_step_2).sum() <= 10 + 20
    np.testing.assert_allclose(points[~in_step_2, :2] - result.x, 0, atol=1e-12)
    assert result.value == pytest.approx(absorber.true_values(result.x)[0], rel=0.01)


@pytest.mark.parametrize(("method", "wanders"), [(methods.OnePlusOne.paper, False), (methods.OnePlusOne, True)])
def test_only_the_slides_strategy_needs_a_strict_gain_to_replace_its_parent(method, wanders):
    plateau = rb.Problem(lambda x: 1 + 0 * x[0], rb.Box(-1e3, 1e3))
    points = rb.minimize(plateau, 24, method=method(start=0, step=1 / 2e3)).evaluations.points
    assert (np.abs(points).max() > 5) == wanders  # The first step is 1, and the parent starts at 0.


@pytest.mark.slow
def test_the_strategies_of_the_slides_follow_their_updates():
    problem = rb.Problem(lambda x: x[0] + 3 * x[1] + x[2], rb.Box([-1e4] * 3, 1e4))
    settings = {"start": [0, 0, 0], "step": 1 / 2e4}
    points, values = rb.minimize(problem, 3000, method=methods.OnePlusOne.paper(**settings)).evaluations
    parents = points[[values[:call].argmin() for call in range(1, 3000)]]
    assert (points[1:] - parents).std() == pytest.approx(1, rel=0.03)

    points, values = rb.minimize(problem, 4000, method=methods.CMAES.paper(population=2000, **settings)).evaluations
    step = points[np.argsort(values[:2000, 0])[:1000]].mean(0)
    covariance = 7 / 9 * np.eye(3) + 2 / 9 * 1000 * np.outer(step, step)
    np.testing.assert_allclose(
        np.cov(np.linalg.solve(np.linalg.cholesky(covariance), (points[2000:] - step).T)), np.eye(3), atol=0.1
    )


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: methods.EGO(quantile=0.9), "for a noisy objective"),
        (lambda: methods.EGO(quantile=0.9, criterion=rb.criteria.expected_improvement), "not both"),
        (lambda: methods.CMAES.paper(restarts=2), "takes no restarts"),
        (lambda: methods.OnePlusOne.paper(tolerance=1e-3), "takes no tolerance"),
    ],
)
def test_a_setting_that_would_do_nothing_is_refused(method, message):
    with pytest.raises(ValueError, match=message):
        rb.minimize(BRANIN.problem, 20, method=method())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["three-constraints", "column"])
def test_the_two_stages_reach_the_optimum_to_within_their_sampling_error(name):
    benchmark = rb.problems.get(name)
    result = rb.minimize(benchmark.problem, 80, method=methods.QuantileRBDO.paper())
    assert result.value == pytest.approx(benchmark.optimum, rel=0.02) and result.calls < 80
    assert bool(result.warnings) == (name == "three-constraints")
