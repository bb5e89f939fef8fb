"""The evolution strategies, against known optima and the theory of the sphere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb
from jaxrobust._calls import Outcome
from jaxrobust._runners.driver import Driver
from jaxrobust.methods import CMAES, OnePlusOne
from jaxrobust.methods.evolution._penalty import Penalty
from jaxrobust.search import SearchDistribution

SQUARE = rb.Box([-5, -5], 5)
BOWL = rb.Problem(lambda x: ((x - 1) ** 2).sum(), SQUARE)
SEQUENTIAL = {"mirrored": True, "sequential": True}


def test_fold_is_onto_the_cube_and_unfold_inverts_it():
    inside = np.linspace(0, 1, 101)
    np.testing.assert_allclose(SearchDistribution.fold(SearchDistribution.unfold(inside)), inside, atol=1e-14)
    folded = np.asarray(SearchDistribution.fold(np.linspace(-7, 7, 14001)))
    assert folded.min() >= 0 and folded.max() <= 1 and np.abs(np.diff(folded)).max() < 1.001e-3


@pytest.mark.parametrize("n", [7, 250, 9000])
def test_ranks_are_scipys_with_failures_last(n):
    values = np.random.default_rng(0).integers(5, size=n) * np.where(np.arange(n) % 4, 1, np.nan)
    np.testing.assert_array_equal(
        SearchDistribution.ranks(values) + 1, stats.rankdata(np.nan_to_num(values, nan=9), "ordinal")
    )


def test_ranks_are_a_permutation_when_compiled_with_the_arithmetic_before_them():
    @jax.jit
    def ranked(coefficients, values):
        return SearchDistribution.ranks(Penalty(*coefficients, last=None).merit(values))

    rng = np.random.default_rng(0)
    for _ in range(50):
        assert sorted(ranked(rng.random((3, 1)), rng.normal(size=(10, 2))).tolist()) == list(range(10))


def test_a_maximum_under_a_lower_limit_is_found_in_the_users_signs():
    problem = rb.Problem(
        lambda x: {"gain": 7 - x @ x, "reach": x[0]},
        SQUARE,
        objective=rb.Maximize("gain"),
        constraints=[rb.Limit("reach", lower=2)],
    )
    result = rb.minimize(problem, 1500, method=CMAES(restarts=0))
    assert result.feasible and result.value == pytest.approx(3, abs=1e-4)
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-2)


def test_cma_as_an_acquisition_solver():
    search = rb.search.Multistart(rb.search.CMA(generations=60), candidates=16, starts=1)
    x, _ = jax.jit(lambda key: search.minimize(lambda x: jnp.abs(x[0] - 0.3) + x[1], key, 2))(jax.random.key(0))
    np.testing.assert_allclose(x, [0.3, 0], atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"mirrored": True}], ids=str)
def test_a_rotated_ellipsoid_is_learned(options):
    shape = np.geomspace(1, 1e3, 6)[:, None] * stats.ortho_group.rvs(6, random_state=0)
    problem = rb.Problem(lambda x: ((shape @ (x - 1)) ** 2).sum(), rb.Box([-5] * 6, 5))
    runs = rb.study(problem, 10, 10000, method=CMAES(restarts=0, **options))
    assert (runs.status == rb.Status.CONVERGED).all()
    assert np.median(runs.trace.value[:, 3500]) < 1e-8  # an isotropic search would need millions of calls
    np.testing.assert_allclose(runs.x, 1, atol=1e-7)


def test_restarts_with_a_growing_population_solve_rastrigin():
    problem = rb.Problem(lambda x: ((x - 1) ** 2 + 20 * jnp.sin(np.pi * x) ** 2).sum(), rb.Box([-5] * 4, 5))
    assert rb.study(problem, 10, 40000, method=CMAES()).value.max() < 1e-8


def test_sequential_selection_skips_calls_and_mirrors_only_after_a_failure():
    driver, parent, sizes = Driver(BOWL, CMAES(start=[2, 2], step=0.01, **SEQUENTIAL), 100, 0), None, []
    for _ in range(12):
        generation = []
        while len(generation) < 4 and not (generation and (parent is None or generation[-1][0] < parent[0])):
            point = driver.ask()
            generation.append((BOWL.simulator(point), point))
            driver.tell(Outcome(point, np.array([generation[-1][0]])))
        for (_, first), (_, second) in zip(generation[::2], generation[1::2], strict=False):
            np.testing.assert_allclose((first + second) / 2, parent[1], atol=1e-12)
        parent = min(generation, key=lambda pair: pair[0])
        sizes.append(len(generation))
    assert {1, 2} <= set(sizes)


@pytest.mark.parametrize("method", [CMAES(restarts=0), CMAES(restarts=0, **SEQUENTIAL), OnePlusOne(restarts=0)])
def test_costly_and_cheap_constraints_and_a_bound_in_any_units(method):
    problem = rb.Problem(
        lambda x: [1e4 * (x @ x), 1e-3 * (1 - x[0]), x[1] - 4],
        rb.Box([-5, -5, 0.5, -5], 5),
        constraints=2,
        cheap_constraints=lambda x: 2 - x[1],
    )
    runs = rb.study(problem, 10, 8000, method=method)
    assert runs.feasible.all() and (runs.x[:, :3] >= [1, 2, 0.5]).all()
    np.testing.assert_allclose(runs.value, 5.25e4, rtol=1e-5)
    assert np.nanmin(runs.evaluations.points[..., 2]) >= 0.5


@pytest.mark.parametrize("method", [CMAES(restarts=0), OnePlusOne(restarts=1)])
def test_failed_calls_are_left_behind_and_an_impossible_constraint_is_reported(method):
    problem = rb.Problem(lambda x: [jnp.sqrt(x[0] + 3), 1 + ((x - 1) ** 2).sum()], SQUARE, constraints=1)
    runs = rb.study(problem, 10, 3000, method=method)
    assert np.isnan(runs.evaluations.outputs[:, :30]).any()
    assert (runs.status == rb.Status.INFEASIBLE).all()
    np.testing.assert_allclose(runs.x, 1, atol=1e-2)


@pytest.mark.parametrize(("method", "regret"), [(CMAES(restarts=2), 0.05), (OnePlusOne(samples=4), 0.15)])
def test_with_noise_the_value_is_not_a_lucky_draw(method, regret):
    problem = rb.Problem(lambda x, key: BOWL.simulator(x) + jax.random.normal(key), SQUARE, noise="estimate")
    runs = rb.study(problem, 40, 4000, method=method)
    truth = ((runs.x - 1) ** 2).sum(1)
    assert np.median(truth) < regret
    assert abs(np.mean(runs.value - truth)) < 0.06
    assert np.mean((runs.interval[:, 0] < truth) & (truth < runs.interval[:, 1])) >= 0.85
    assert np.nanmin(runs.evaluations.outputs, (1, 2)).max() < -1.5


def test_a_quantile_and_a_chance_constraint_by_sampling():
    problem = rb.Problem(
        lambda x, u: [x[0] + u[0], 1 - x[0]],
        rb.Box(0, 5),
        rb.Normal(0, 1),
        perturbation=rb.Normal(0, 0.5),
        objective=rb.Quantile(0.9),
        constraints=rb.Chance(0.01),
    )
    runs = rb.study(problem, 10, 40000, method=CMAES(restarts=0))
    np.testing.assert_allclose(runs.x, 1 + 0.5 * stats.norm.isf(0.01), atol=0.15)
    np.testing.assert_allclose(runs.value, runs.x[:, 0] + 1.25**0.5 * stats.norm.ppf(0.9), atol=0.1)
    assert runs.feasible.all()


def test_the_order_of_answers_and_points_never_asked_change_nothing():
    plain, shuffled = (Driver(BOWL, CMAES(restarts=0), 100, 3) for _ in range(2))
    for _ in range(3):
        pending = []
        while (point := shuffled.ask(pending)) is not None:
            pending.append(point)
            np.testing.assert_array_equal(plain.ask(), point)
            plain.tell(Outcome(point, np.array([BOWL.simulator(point)])))
        assert (len(pending), shuffled.status) == (6, rb.Status.WAITING)
        shuffled.tell(Outcome(np.ones(2), np.zeros(1)), asked=False)
        for point in pending[:0:-1]:
            shuffled.tell(Outcome(point, np.array([BOWL.simulator(point)])))
        np.testing.assert_array_equal(shuffled.ask(), pending[0])  # given up, so it is asked again
        shuffled.tell(Outcome(pending[0], np.array([BOWL.simulator(pending[0])])))
    assert shuffled.result().value == 0 < plain.result().value


def test_earlier_data_give_the_start():
    result = rb.minimize(BOWL, 20, method=OnePlusOne(), data=([[4, 4], [1.1, 1], [9, 9]], [18, 0.01, -1]))
    np.testing.assert_allclose(result.evaluations.points[3], [1.1, 1])
    assert 0 <= result.value <= 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": 0}, "step"),
        ({"population": 2}, "population"),
        ({"population": 7, "mirrored": True}, "even"),
        ({"restarts": -1}, "restarts"),
        ({"start": [9, 0]}, "start must be"),
        ({"start": [0, 0, 0]}, "start must be"),
        ({"start": [np.nan, 0]}, "finite"),
        ({"samples": 3}, "repeat the same call"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        rb.minimize(BOWL, 100, method=CMAES(**options))
