"""Risk measures on the models, and the methods' parts, on problems whose models are exact from the first calls."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxrobust as rb
from jaxrobust._statement import lower
from jaxrobust.methods.risk._front import reference_points, undominated
from jaxrobust.methods.risk._mean_process import NODES, mean_process
from jaxrobust.surrogate import Doubt, Evaluations, Loop, Posterior, Risks, Specification

KEY = jax.random.key(0)
CALLS = 12


def task_of(problem):
    return lower(problem)[0].replace(may_fail=False)


def posterior_of(task, simulator, rule, doubts=0):
    """A linear trend fits these simulators exactly, so the hyperparameters need no search."""
    space = task.space
    points = space.from_unit(stats.qmc.LatinHypercube(space.model_size, rng=0).random(CALLS) * jnp.ones(()))
    points = jax.lax.optimization_barrier(points)  # Otherwise XLA would work out the whole test while compiling it.
    model = Specification(trend="linear", warp=False, screen=False)
    state = Loop(rule, model).init(task, KEY, 1, Evaluations(points, jax.vmap(simulator)(points)))
    state = state._replace(estimate=state.estimate._replace(doubts=jnp.int32(doubts)))
    return Posterior(task, model, state, CALLS, None), state.memory


@pytest.mark.slow
def test_a_probability_is_minimized_along_an_equality():
    """P[n + b - a - 2 c > 0] is worst at b = 1 and, where a + c = 3, least at the highest c."""
    problem = rb.Problem(
        None,
        {"a": rb.Box(0, 4), "c": rb.Box(0, 1)},
        {"n": rb.Normal(0, 1), "b": rb.Box(-1, 1)},
        objective=rb.Minimize(rb.Limit("g", upper=0)),
        constraints=[rb.Limit("sum", lower=3, upper=3, tolerance=0.01, measure=rb.Mean())],
    )
    task = task_of(problem)

    def simulator(point):
        a, c, n, b = point
        return jnp.stack([n + b - a - 2 * c, a + c])

    @jax.jit
    def solve(key):
        posterior, memory = posterior_of(task, simulator, rb.methods.RiskBounds())
        risks = Risks(posterior, key, 256, cases=memory.cases).renewed(memory.designs[:1], 0, key)
        x = risks.optimum(0, key, memory.designs, passes=30)
        return task.space.design(x), risks.assess(x, 0), task.space.scenario(risks.worst_cases(x)[0])[1]

    design, (score, upper_side, lower_side), worst = solve(KEY)
    assert_allclose(design, [2.01, 1], atol=1e-4)
    assert_allclose([upper_side, lower_side], [0, -0.02], atol=1e-4)
    assert_allclose(stats.norm.cdf(score), stats.norm.cdf(-3.01), rtol=0.05)
    assert worst[1] == 1


@pytest.mark.slow
def test_a_group_of_chances_has_the_slopes_of_its_true_quantile_from_few_samples():
    """Either of n + 2 a and m + 2 a - b passes 3, which they are equally likely to do where b is zero."""
    group = rb.Chance(0.1, joint=True)
    problem = rb.Problem(None, rb.Box([0, -1], 1), rb.Normal([0, 0], 1), constraints=[group, group])
    task = task_of(problem)

    def simulator(point):
        a, b, n, m = point
        return jnp.stack([a + 3 * b, n + 2 * a - 3, m + 2 * a - b - 3])

    @jax.jit
    def slopes(x):
        posterior, _ = posterior_of(task, simulator, rb.methods.RiskBounds())
        risks = Risks(posterior, KEY, 4096)
        return jax.jacfwd(lambda x: (risks._bound_for_a_search(x, 0, None),) * 2, has_aux=True)(x)

    jacobian, (_, *limits) = slopes(jnp.array([0.5, 0.5]))
    assert_allclose(limits, stats.norm.ppf(0.9**0.5) - 2, atol=0.02)
    assert_allclose(jacobian, [[1, 6], [2, -1], [2, -1]], rtol=0.15)


def test_a_closed_form_is_exact_and_the_bounds_on_a_chance_enclose_its_quantile():
    problem = rb.Problem(
        None,
        {"a": rb.Box(0, 4)},
        {"n": rb.Normal(0, 1)},
        objective=rb.Maximize(lambda x: x["a"] ** 2),
        constraints=[rb.Limit("g", lower=-1, measure=rb.Chance(0.05))],
    )
    task = task_of(problem)

    @jax.jit
    def at(x, key):
        posterior, _ = posterior_of(task, lambda point: point[:1] + 2 * point[1:], rb.methods.RiskBounds())
        risks = Risks(posterior, key, 1024)
        return jax.lax.map(lambda beta: risks.assess(x, beta), jnp.array([-2.0, 2.0])), risks.probabilities(x)

    (low, high), probabilities = at(jnp.array([0.5]), KEY)
    assert_allclose([low[0], high[0]], -4)
    assert low[1] < -3 + 2 * stats.norm.isf(0.05) < high[1] < low[1] + 0.5
    assert_allclose(probabilities, [np.nan, stats.norm.sf(1.5)], rtol=0.03)


@given(st.floats(0, 0.15), st.floats(0, 0.15))
def test_two_ends_keep_to_their_allowed_risks_just_if_their_sum_does(above, below):
    limit = rb.Limit("g", lower=-1, upper=1, measure=rb.Chance(0.1))
    problem = rb.Problem(
        None, {"a": rb.Box(0, 1)}, {"n": rb.Normal(0, 1)}, objective=rb.Minimize("f"), constraints=[limit]
    )
    allowed = problem.allowed_risks(jnp.array([np.nan, above, below]))
    assert np.isnan(allowed[0])
    if abs(above + below - 0.1) > 1e-12:
        assert (above <= allowed[1] and below <= allowed[2]) == (above + below < 0.1)
    assert_allclose(problem.allowed_risks(jnp.full(3, np.nan))[1:], 0.05)


ONE_BY_ONE = rb.Problem(None, rb.Box(0, 1), rb.Normal(0, 1))


def test_mc_kriging_does_not_keep_the_warnings_of_an_earlier_step():
    method = rb.methods.MCKriging()

    @jax.jit
    def doubts():
        posterior, memory = posterior_of(task_of(ONE_BY_ONE), lambda point: point[:1], method, Doubt.MISFIT)
        return method.propose(posterior, memory, KEY).answer.doubts

    assert doubts() == 0


@pytest.mark.parametrize(("last", "expected"), [(0.45, False), (1e30, True)])
def test_direct_monte_carlo_reports_a_sentinel_value_as_soon_as_it_is_told(last, expected):
    task = task_of(ONE_BY_ONE)
    method = rb.methods.DirectMC(samples=1)
    state = jax.jit(lambda: method.init(task, KEY, CALLS))()
    for design, output in zip(np.linspace(0, 1, 10), [*np.linspace(0, 1, 9) ** 2, last], strict=True):
        state = told_directly(method, task, state, design, output)
    assert is_irregular(method, task, state) == expected


is_irregular = jax.jit(rb.methods.DirectMC.is_irregular, static_argnums=0)


@jax.jit(static_argnums=0)
def told_directly(method, task, state, design, output):
    """The state after an estimate of one call, without the search that `ask` would make for its design."""
    point = jnp.stack([design, 0.0])
    asked = state._replace(design=point[:1], points=point[None], told=jnp.zeros(1, bool))
    return method.tell(task, asked, point, output[None])


def test_direct_monte_carlo_estimates_the_terms_and_leaves_closed_forms_to_ego():
    problem = rb.Problem(
        None,
        {"a": rb.Box(0, 1)},
        {"n": rb.Normal(0, 1)},
        objective=rb.Minimize(lambda x: x["a"]),
        constraints=[rb.Limit("g", lower=1, upper=5, measure=rb.Mean())],
    )
    method = rb.methods.DirectMC(samples=3)
    inner = method._over_designs(task_of(problem))
    estimates = method._estimates(task_of(problem), jnp.array([[1.0], [2.0], [6.0]]))
    assert_allclose(inner.values(jnp.array([0.25]), estimates), [0.25, 3 - 5, 1 - 3])


@dataclass(frozen=True)
class Growing(rb.kriging.Kernel):
    def pair(self, a, b, shape):
        return (1 + a @ b) * jnp.exp(-((a - b) ** 2).sum())


def test_the_prior_variance_of_a_mean_follows_a_kernel_that_is_not_stationary():
    task = task_of(ONE_BY_ONE)

    @jax.jit
    def variances(x):
        points = jnp.array([[0.0, 0.0], [0.5, 1.0], [1.0, 0.3]])
        model = rb.kriging.condition(points, points[:, 0], 0.3, kernel=Growing())
        scores, _ = task.space.draw(jax.random.key(0), NODES)
        nodes = jax.vmap(task.space.embed, (None, 0))(x, task.space.sample(scores))
        return rb.kriging.integrated_moments(mean_process(task, model), x)[1], rb.kriging.covariance(
            model, nodes
        ).mean()

    assert_allclose(*variances(jnp.array([0.9])), rtol=1e-6)


@given(st.integers(0, 99))
def test_the_undominated_rows_are_those_of_the_definition(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 4, (12, 2)).astype(float)
    is_allowed = rng.random(12) < 0.8
    allowed = {tuple(row) for row in rows[is_allowed]}
    front = [row for row in allowed if not any(other != row and np.less_equal(other, row).all() for other in allowed)]
    assert sorted(map(tuple, rows[np.asarray(undominated(rows, is_allowed))])) == sorted(front)


@pytest.mark.parametrize("objectives", [2, 3])
def test_reference_points_are_distinct_and_lie_on_one_simplex(objectives):
    points = reference_points(objectives, 64)
    assert np.unique(points, axis=0).shape == (64, objectives)
    assert points.min() == 0
    assert_allclose(points.sum(1), points.max())
