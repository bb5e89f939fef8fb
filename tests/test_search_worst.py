"""The constrained multistart, the search for worst scenarios and the min-max, against closed forms and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxrobust as rb
from jaxrobust import search
from jaxrobust.search._quadratic import quadratic_step

compiled_step = jax.jit(quadratic_step, static_argnums=3)


def for_seeds(function, count=8):
    return jax.jit(jax.vmap(lambda seed: function(jax.random.key(seed))))(np.arange(count))


@pytest.mark.parametrize("size", [2, 5])
@given(seed=st.integers(0, 10_000), radius=st.sampled_from([0.3, 1e-3, 1e-6]), slope=st.sampled_from([1, 1e-3]))
def test_a_quadratic_step_is_as_good_as_scipys_at_any_scale(size, seed, radius, slope):
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(6, size)) * np.repeat([slope, 1], 3)[:, None]
    values = random.normal(size=6) * np.repeat([slope, 1], 3)
    root = random.normal(size=(size, size))
    hessian = slope * (root @ root.T + 0.1 * np.eye(size))

    def model(step):
        rows = values + jacobian @ step
        return rows[:3].max() + step @ hessian @ step / 2, rows[3:].max(initial=0)

    # SciPy finds the least violation first, and then the best step that has it.
    box = [(-1, 1)] * size
    elastic = np.column_stack([jacobian[3:], -np.ones(3)])
    least_violation = optimize.linprog(np.eye(size + 1)[-1], elastic, -values[3:], bounds=[*box, (0, None)]).fun

    def slacks(v):
        rows = values + jacobian @ v[:size]
        return np.append(v[-1] - rows[:3] / slope, least_violation - rows[3:])

    reference = optimize.minimize(
        lambda v: v[-1] + v[:size] @ hessian @ v[:size] / 2 / slope,
        np.append(np.zeros(size), 5),
        bounds=[*box, (None, None)],
        constraints={"type": "ineq", "fun": slacks},
        method="SLSQP",
        tol=1e-12,
    )
    bound = np.full(size, radius)
    step, _ = compiled_step(hessian / radius, values * radius, jacobian, 3, -bound, bound, 25)
    objective, violation = model(np.asarray(step) / radius)
    assert violation <= least_violation + 1e-6
    if least_violation == 0:
        assert objective / slope == pytest.approx(reference.fun, abs=1e-6)


def test_the_constrained_minimum_leaves_the_basin_of_its_seed_and_reports_infeasibility():
    @jax.jit
    def solve(least):
        def rows(x):
            return jnp.stack([jnp.cos(4 * np.pi * x[0]) - x[0] + x[1], least - x[1]])

        return search.constrained_minimum(rows, jax.random.key(0), jnp.array([[0.25, 0.9]]))

    found = solve(0.4)
    assert_allclose(found.x, [0.75 + np.arcsin(1 / (4 * np.pi)) / (4 * np.pi), 0.4], atol=1e-6)
    assert found.values[1] <= 0
    assert found.merit == found.values[0]
    impossible = solve(1.5)
    assert impossible.merit >= 1e12
    assert_allclose(impossible.x[1], 1, atol=1e-6)


def test_discrete_designs_agree_with_enumeration():
    design = {"a": rb.Integer(0, 20), "b": rb.Integer(0, 20), "kind": rb.Choice(["p", "q", "r"]), "t": rb.Box(0, 1)}
    space = rb.Problem(lambda x: 0.0, design).space

    def cost(a, b, bonus, t):
        return ((a - 1.3 * b) ** 2 + 0.1 * (a + b - 25.4) ** 2) / 100 - bonus + t

    def rows(x):
        a, b, t = 20 * x[0], 20 * x[1], x[-1]
        return jnp.stack([cost(a, b, x[2:5] @ jnp.array([0, 0.2, 0.1]), t), a / 100 - t])

    grid = np.array(list(itertools.product(range(21), repeat=2))).T
    levels = space.lattice.snap(jnp.linspace(0, 1, 200)[:, None] * jnp.ones(6)[None])
    a, b = 20 * np.unique(levels[:, 0])[grid]
    seeds = jnp.full((1, 6), 0.1)
    found = for_seeds(lambda key: search.constrained_minimum(rows, key, seeds, lattice=space.lattice), 4)
    assert_allclose(found.x, space.lattice.snap(found.x), atol=1e-12)
    assert_allclose(found.merit, cost(a, b, 0.2, a / 100).min(), atol=1e-6)


def test_held_coordinates_do_not_move():
    found = search.polish(lambda x: ((x - 0.3) ** 2).sum()[None], jnp.array([0.9, 0.9]), held=np.array([True, False]))
    assert found.x[0] == 0.9
    assert_allclose(found.x[1], 0.3, atol=1e-6)


def test_each_output_gets_its_own_worst_scenario_in_both_forms():
    def outputs(w):
        ripples = jnp.cos(6 * np.pi * (w[0] - 0.62)) - 3 * (w[0] - 0.62) ** 2 - (w[1] - 0.2) ** 2
        return jnp.stack([ripples, jnp.where(w[0] > 0.8, jnp.nan, w[1] - w[0])])

    def both(key):
        shared = search.worst_scenarios(outputs, key, jnp.zeros((0, 2)), batch_size=16)
        own = search.worst_scenarios(lambda ws: jax.vmap(outputs)(ws).diagonal(), key, jnp.full((2, 1, 2), 0.5))
        return shared, own

    for worst in for_seeds(both, 4):
        assert_allclose(worst.scenarios, [[[0.62, 0.2], [0, 1]]] * 4, atol=1e-3)
        assert_allclose(worst.values, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("absorber", 1e-5),
        ("P5", 1e-3),
        *(pytest.param(name, 1e-5, marks=pytest.mark.slow) for name in ("f1", "f3", "f4", "f5", "f6")),
        *(pytest.param(name, 1e-3, marks=pytest.mark.slow) for name in ("P1", "P2", "P3", "P4")),
    ],
)
def test_minmax_solves_published_problems_in_any_units(name, tolerance):
    """The absorber's optimum has two tied peaks, and those of P1 to P5 have active constraints."""
    benchmark = rb.problems.get(name)
    problem = benchmark.problem
    space = problem.space

    def function(x, w):
        point = space.point(x, w)
        arguments = jnp.split(point, [space.split]) if problem.environment else [point]
        return 1e6 * problem.simulator(*arguments)

    best = for_seeds(lambda key: search.minmax(function, key, space.design_size, space.scenario_size))
    truth = benchmark.true_values(space.design(best.x))
    assert_allclose(truth[:, 0], benchmark.optimum, rtol=0, atol=tolerance)
    assert_allclose(best.values / 1e6, truth, rtol=0, atol=tolerance)
    assert best.feasible.all()
    assert (truth[:, 1:] <= 0).all()


@pytest.mark.slow
def test_minmax_says_when_no_design_is_feasible():
    best = search.minmax(lambda x, w: jnp.stack([x[0], 0.1 + w[0] - x[0]]), jax.random.key(0), 1, 1)
    assert not best.feasible
    assert_allclose(best.values, [1, 0.1], atol=1e-6)


def test_wrong_shapes_are_named():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="scalar or a vector"):
        search.minmax(jnp.outer, key, 2, 2)
    with pytest.raises(ValueError, match="design_size must be at least 1"):
        search.minmax(jnp.dot, key, 0, 2)
    with pytest.raises(ValueError, match="seeds must"):
        search.worst_scenarios(jnp.sum, key, jnp.zeros(2))
    with pytest.raises(ValueError, match="seeds must"):
        search.constrained_minimum(jnp.sin, key, jnp.zeros(2))
    with pytest.raises(ValueError, match="must return a vector"):
        search.constrained_minimum(jnp.sum, key, jnp.zeros((1, 2)))
