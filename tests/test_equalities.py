"""Closed-form linear equalities, which hold to rounding."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxrobust as rb
from jaxrobust._cli.commands import main

SHARES = {name: rb.Box(0, 1) for name in "abcd"}
PLIES = {name: rb.Integer(1, 12) for name in "abcde"}


def weighted(**weights):
    return lambda x: sum(weight * x[name] for name, weight in weights.items())


def total(x):
    return sum(x.values())


def equal(function, value, **settings):
    return rb.Limit(function, lower=value, upper=value, **settings)


def stated(design, *limits, simulator=None, **settings):
    return rb.Problem(simulator, design, **{"objective": rb.Minimize("y"), **settings}, constraints=list(limits))


def snapped(problem, count=256):
    space = problem.space
    return np.asarray(jax.jit(lambda key: space.design(space.designs(key, count)))(jax.random.key(0)))


CASES = {
    "a mixture": (SHARES, [[1, 1, 1, 1]], [1], 250),
    "two, one of them twice": (SHARES, [[1, 1, 1, 1], [3, -1, 0, 0], [6, -2, 0, 0]], [1, 0.2, 0.4], 240),
    "scales": ({"a": rb.Box(1e-3, 10, log=True), "b": rb.Box(1e6, 2e6), "c": 2.0}, [[1e5, 1, 1]], [2.1e6], 200),
    "plies": (PLIES, [[1] * 5], [16], 150),
    "coins": ({name: rb.Integer(0, 20) for name in "abc"}, [[3, 5, 7]], [100], 35),
    "catalogues": ({name: rb.Levels([0.1, 0.2, 0.4, 0.7, 1.1]) for name in "abcd"}, [[1] * 4], [2.0], 25),
    "mixed": (
        {"a": rb.Integer(1, 64, log=True), "b": rb.Box(0, 3), "c": rb.Choice(["x", "y"])},
        [[1, 1, 0]],
        [10.5],
        6,
    ),
}


@pytest.mark.parametrize(
    "name", [name if name in ("a mixture", "coins") else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_candidates_meet_the_equalities_and_are_spread(name):
    design, matrix, targets, least_distinct = CASES[name]
    functions = [weighted(**{key: a for key, a in zip(design, row, strict=True) if a}) for row in matrix]
    problem = stated(design, *map(equal, functions, targets))
    designs = snapped(problem)
    assert_allclose(designs @ np.transpose(matrix), np.tile(targets, (256, 1)), rtol=1e-13)
    assert len(np.unique(designs.round(9), axis=0)) >= least_distinct


@pytest.mark.slow
@pytest.mark.default_precision
def test_whole_numbers_meet_a_sum_in_float32_too():
    assert (snapped(stated(PLIES, equal(total, 16))).sum(1) == 16).all()


@pytest.mark.parametrize(
    ("design", "limit"),
    [
        (SHARES, equal(lambda x: x["a"] * x["b"], 0.2)),
        (SHARES, equal(lambda x: x["a"] + jnp.maximum(x["b"], 0.05), 1)),
        (SHARES, equal(total, 1, tolerance=0.05)),
        ({name: rb.Levels([0.3333, 0.6]) for name in "abc"}, equal(total, 1)),
        ({"a": rb.Box(0, 1), "c": rb.Choice([1, 2])}, equal(lambda x: x["a"] * x["c"], 1)),
    ],
    ids=["a product", "a kink", "a stated band", "no exact design", "a slope for each option"],
)
def test_other_equalities_keep_their_band(design, limit):
    assert stated(design, limit).equalities is None


def test_a_traced_target_keeps_its_band():
    def excess(target):
        return stated(SHARES, equal(total, target, tolerance=1e-3)).cheap_excess(jnp.full(4, 0.25))

    assert_allclose(jax.jit(excess)(1.0), [-1e-3, -1e-3])


def test_the_search_finds_the_optimum_on_the_plane_with_a_bound_and_a_constraint_active():
    space = stated(SHARES, equal(total, 1)).space

    def rows(x):
        return jnp.stack([((x - jnp.array([0.9, 0.6, 0.5, -0.5])) ** 2).sum(), x[0] - 0.4])

    seeds = jnp.full((1, 4), 0.5)
    found = jax.jit(lambda key: rb.search.constrained_minimum(rows, key, seeds, lattice=space.lattice))
    x = found(jax.random.key(0)).x
    assert_allclose(x, [0.4, 0.35, 0.25, 0], atol=1e-6)
    assert abs(x.sum() - 1) < 1e-14


@pytest.mark.slow
def test_check_calls_a_design_that_meets_the_closed_forms_or_says_which_it_breaks(tmp_path):
    (tmp_path / "mix.py").write_text("def mix(x):\n    return x[0] + x[1] + x[2] + 10 * (x[0] <= 0.1)\n")
    (tmp_path / "mix.toml").write_text("""
        design = { a = [0, 1], b = [0, 1], c = [0, 1] }
        constraints.whole = { formula = "a + b + c", lower = 1, upper = 1 }
        constraints.little = { formula = "a", upper = 0.1 }
        simulator.python = "mix.py:mix"
    """)
    output = CliRunner().invoke(main, ["check", str(tmp_path / "mix.toml")], catch_exceptions=False).output
    assert output.split()[-2:] == ["objective", "11"] and "breaks" not in output
    output = CliRunner().invoke(main, ["check", str(tmp_path / "mix.toml"), "a=0.5"], catch_exceptions=False).output
    assert "breaks       little = 0.5, which must be at most 0.1" in output


LOADS = np.array([9, 4, 1, 16, 2.5])
TARGET = np.array([0.9, 0.6, 0.5, -0.5])
NEAREST = np.array([0.9, 0.6, 0.5, 1 / 3]) - 1 / 3  # the point of the simplex that is nearest to the target


def vector(x):
    return np.array(list(x.values()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_plies_are_shared_out(seed):
    problem = stated(PLIES, equal(total, 16), simulator=lambda x: {"y": (LOADS / vector(x)).sum()})
    result = rb.minimize(problem, 40, seed=seed)
    best = min((LOADS / plies).sum() for plies in itertools.product(range(1, 13), repeat=5) if sum(plies) == 16)
    assert (result.evaluations.points.sum(1) == 16).all()
    assert len(np.unique(result.evaluations.points, axis=0)) == 40
    assert result.value == pytest.approx(best)


def blend(x, u=None):
    return {"y": ((vector(x) - TARGET) ** 2).sum() + (0 if u is None else u["u"]), "z": x["a"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"environment": {"u": rb.Box(0, 0.1)}},
        {"environment": {"u": rb.Normal(0, 0.1)}},
        {"environment": {"u": rb.Normal(0, 0.1)}, "objective": rb.Minimize("y", rb.CVaR(0.9))},
        {"objective": [rb.Minimize("y"), rb.Minimize("z")]},
    ],
    ids=["EGO", "MinMaxBounds", "Simultaneous", "RiskBounds", "TradeOff"],
)
def test_every_call_and_the_answer_of_each_default_is_a_mixture(settings):
    result = rb.minimize(stated(SHARES, equal(total, 1), simulator=blend, **settings), 40)
    assert_allclose(result.evaluations.points[:, :4].sum(1), 1, rtol=1e-13)
    assert result.feasible and not result.warnings
    best = vector(result.x)
    if result.front is not None:
        assert_allclose(vector(result.front.x).sum(0), 1, rtol=1e-13)
        best = vector(result.front.x)[:, 0]
    assert best.sum() == pytest.approx(1, rel=1e-13)
    assert_allclose(best, NEAREST, atol=0.02)


@pytest.mark.slow
def test_a_campaign_keeps_a_mixed_sum_on_a_log_scale_under_a_chance(tmp_path):
    def stack(x, u):
        return {"y": x["a"] + 0.1 * (x["n"] - 3) ** 2, "strength": x["a"] + u["u"]}

    design = {"a": rb.Box(0.1, 10, log=True), "b": rb.Box(0, 4), "n": rb.Integer(1, 8)}
    limits = equal(total, 10), rb.Limit("strength", lower=1, measure=rb.Chance(0.00135))
    problem = stated(design, *limits, simulator=stack, environment={"u": rb.Normal(0, 0.1)})
    with rb.Campaign(problem, tmp_path / "stack.campaign", budget=30) as campaign:
        result = campaign.run()
    assert_allclose(result.evaluations.points[:, :3].sum(1), 10, rtol=1e-13)
    assert result.feasible and total(result.x) == pytest.approx(10, rel=1e-13)
    assert result.x == pytest.approx({"a": 1.3, "b": 3.7, "n": 5}, abs=0.02)


def smooth_blend(x, target):
    return {"y": ((jnp.stack(list(x.values())) - target) ** 2).sum()}


@pytest.mark.slow
def test_the_differentiable_optimum_and_its_derivative_lie_on_the_plane():
    problem = stated(SHARES, equal(total, 1), simulator=smooth_blend, parameters=TARGET)

    def design(target):
        found = rb.optimum(problem, target)
        x = jnp.stack(list(found.x.values()))
        return x, (x, found.status)

    slopes, (x, status) = jax.jacfwd(design, has_aux=True)(jnp.array(TARGET))
    assert status == rb.Status.CONVERGED
    assert_allclose(x, NEAREST, atol=1e-12)
    assert_allclose(slopes, np.pad(np.eye(3) - 1 / 3, (0, 1)), atol=1e-9)


RANDOM = {"environment": {"u": rb.Normal(0, 0.1)}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "budget", "settings"),
    [
        (rb.methods.CMAES(), 600, {}),
        (rb.methods.OnePlusOne(), 3000, RANDOM),
        (rb.methods.Penalized(method=rb.methods.OnePlusOne()), 600, {}),
        (
            rb.methods.Relaxation(outer=rb.methods.CMAES(), inner=rb.methods.OnePlusOne(), outer_budget=300),
            1500,
            {"environment": {"u": rb.Box(0, 0.1)}},
        ),
    ],
    ids=["CMAES", "OnePlusOne", "Penalized", "Relaxation"],
)
def test_the_methods_for_cheap_functions_keep_to_the_mixture(method, budget, settings):
    result = rb.minimize(stated(SHARES, equal(total, 1), simulator=blend, **settings), budget, method=method)
    assert_allclose(result.evaluations.points[:, :4].sum(1), 1, rtol=1e-13)
    assert result.feasible and total(result.x) == pytest.approx(1, rel=1e-13)
    assert_allclose(vector(result.x), NEAREST, atol=0.02)


@pytest.mark.slow
def test_the_published_two_stages_keep_to_the_mixture():
    def strength(x, u):
        return {"z": x["a"] + u["u"]}

    limits = equal(total, 1), rb.Limit("z", lower=0.2, measure=rb.Chance(0.1))
    cost = rb.Minimize(lambda x: x["a"] + (x["b"] - 2) ** 2)
    problem = stated({name: SHARES[name] for name in "abc"}, *limits, simulator=strength, objective=cost, **RANDOM)
    result = rb.minimize(problem, 25, method=rb.methods.QuantileRBDO.paper())
    assert_allclose(result.evaluations.points[:, :3].sum(1), 1, rtol=1e-13)
    assert result.feasible and total(result.x) == pytest.approx(1, rel=1e-13)
    assert result.x["a"] == pytest.approx(0.2 + 0.128, abs=0.01)
