import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxrobust._statement import Chance, Mean, Problem, Quantile, Reliability, WorstCase
from jaxrobust._statement.distributions import Joint, LogNormal, Normal
from jaxrobust._statement.sets import Ball, Box

LINE, SQUARE, NORMAL = Box(0, 1), Box([0, 0], [1, 1]), Normal(0, 1)


def simulator(x, u=None):
    return x.sum()


def test_bounds_may_be_integers_lists_tuples_or_arrays():
    assert len({Box([0, 0], [1, 1]), Box((0.0, 0.0), 1), Box(np.zeros(2), jnp.ones(2, int))}) == 1


@pytest.mark.default_precision
def test_problem_data_keep_full_precision_whatever_the_flag():
    assert Box(0.1, 1 + 1e-12).upper == (1 + 1e-12,)
    assert Normal(0.1, 1e-50).std == (1e-50,)


@pytest.mark.parametrize(
    ("uncertainty", "kind", "objective"),
    [
        ({}, "deterministic", WorstCase()),
        ({"environment": LINE}, "worst-case", WorstCase()),
        ({"perturbation": Ball(0.1)}, "worst-case", WorstCase()),
        ({"environment": stats.gamma(2)}, "random", Mean()),
        ({"perturbation": NORMAL}, "random", Mean()),
    ],
)
def test_the_uncertainty_sets_the_kind_and_the_default_measure(uncertainty, kind, objective):
    problem = Problem(simulator, SQUARE, **uncertainty)
    assert (problem.kind, problem.objective) == (kind, objective)


def test_equal_statements_are_interchangeable_as_static_arguments():
    first, second = (Problem(simulator, Box([0], [1]), LINE, constraints=n) for n in (1, [WorstCase()]))
    other = Problem(lambda x, u: x, LINE, LINE, constraints=1)
    assert first == second and hash(first) == hash(second)
    assert first != other
    assert first.statement() == other.statement()


def test_names_and_noise_follow_the_outputs():
    problem = Problem(simulator, SQUARE, LINE, constraints=2, noise=0.5, names={"design": ["größe", "幅"]})
    assert problem.variable_names == ("größe", "幅", "u1")
    assert problem.output_names == ("objective", "g1", "g2")
    assert problem.noise == (0.5, 0.5, 0.5)
    assert Problem(simulator, LINE, noise=0).noise is None


def test_cheap_functions_see_the_design_in_its_own_units():
    problem = Problem(
        simulator,
        Box([10, 3], [20, 3]),
        constraints=1,
        cheap_objective=lambda x: x[0] * x[1],
        cheap_constraints=[lambda x: x - 1, lambda x: -x[0]],
    )
    assert problem.output_names == ("g1",)
    assert_allclose(problem.cost(jnp.array([0.5])), 45)
    assert_allclose(problem.rules(jnp.array([0.5])), [14, 2, -15])


def test_excess_is_positive_on_the_failing_side():
    assert_allclose(Reliability(simulator, NORMAL, below=1).excess(jnp.array([0.0])), [1])
    assert_allclose(Reliability(simulator, [NORMAL, NORMAL], above=[1, 2]).excess(jnp.array([0.0, 5.0])), [-1, 3])


SPACES = {
    "mixed units": Problem(simulator, Box([1e-19, 1e9], [1e-14, 1e10]), Box(-3, 7)),
    "fixed variables": Problem(simulator, Box([0, 2, 0], [1, 2, 5]), Box([4, 0], [4, 1])),
    "ball and environment": Problem(simulator, SQUARE, Ball(2, [1, -1]), perturbation=Ball([0.1, 0.3])),
    "perturbed constant": Problem(simulator, Box([0, 2], [1, 2]), perturbation=Box(-0.1, 0.2)),
    "random": Problem(
        simulator, SQUARE, Joint([LogNormal(2, 1), Normal([1, 5], [3, 0])], np.eye(3) / 2 + 0.5), perturbation=NORMAL
    ),
}


@pytest.mark.parametrize("name", SPACES)
def test_the_three_coordinate_systems_agree(name):
    space = SPACES[name].space
    x, w = (
        np.random.default_rng(0).random((50, space.design_size)),
        np.random.default_rng(1).random((50, space.scenario_size)),
    )

    @jax.jit
    def maps(x, w):
        point, z = space.point(x, w), space.embed(x, w)
        return point, z, space.unit(point), space.from_unit(z), space.unit_design(space.design(x))

    point, z, unit, point_again, x_again = maps(x, w)
    assert z.shape == (50, space.model_size)
    assert z.min() >= 0 and z.max() <= 1
    assert_allclose(unit, z, atol=1e-12)
    assert_allclose(point_again, point, rtol=1e-10)
    assert_allclose(x_again, x, atol=1e-12)


def test_compiled_slopes_of_a_point_are_the_widths_of_the_bounds():
    space = Problem(simulator, Box([0.3, -1.7], [2.1, 3.3]), Box(0.7, 1.9), perturbation=Box(-0.1, 0.3)).space
    x, w = np.random.default_rng(0).random((200, 2)), np.random.default_rng(1).random((200, 3))
    slopes = jax.jit(jax.vmap(jax.grad(lambda x, w: jnp.log(space.point(x, w) + 2).sum(), (0, 1))))(x, w)
    rates = 1 / (np.asarray(jax.jit(space.point)(x, w)) + 2)
    assert_allclose(slopes[0], rates[:, :2] * [1.8, 5])
    assert_allclose(slopes[1], rates * [0.4, 0.4, 1.2])


def test_one_problem_compiles_in_either_precision_in_one_process():
    point = jax.jit(Problem(simulator, Box([0, 2, 0], [1, 2, 5]), LINE).space.point)
    for double in (True, False):
        with jax.enable_x64(double):
            assert_allclose(point(jnp.full(2, 0.5), jnp.ones(1)), [0.5, 2, 2.5, 1])


def test_fixed_variables_have_no_coordinate_and_keep_their_value():
    space = SPACES["fixed variables"].space
    assert (space.design_size, space.scenario_size, space.model_size) == (2, 1, 3)
    assert_array_equal(space.point(jnp.array([0.5, 0.5]), jnp.array([0.25])), [0.5, 2, 2.5, 4, 0.25])
    idle = Problem(simulator, Box(3, 3)).space
    assert_array_equal(idle.point(jnp.array([0.7]), jnp.array([0.2])), [3])


def test_scenarios_stay_in_a_ball_and_samples_fill_it_evenly():
    space = Problem(simulator, SQUARE, perturbation=Ball([0.1, 0.3])).space
    radii = jax.jit(lambda w: jnp.linalg.norm(space.scenario(w)[0] / np.array([[0.1, 0.3]]), axis=1))
    rng = np.random.default_rng(0)
    assert_allclose(radii(rng.random((2000, 2))).max(), 1)
    assert stats.kstest(radii(jax.jit(space.sample)(rng.normal(size=(2000, 2)))) ** 2, "uniform").pvalue > 0.01


@given(
    st.sampled_from([-1.0, 0.0, 1.0]),
    st.floats(-19, 12),
    st.floats(1e-4, 10),
    st.floats(0, 1),
    st.sampled_from([False, True]),
)
def test_designs_stay_inside_their_bounds_after_rounding(sign, exponent, relative_width, inside, double):
    lower = sign * 10**exponent
    upper = lower + relative_width * 10**exponent
    with jax.enable_x64(double):
        designs = Problem(simulator, Box(lower, upper)).space.design(jnp.array([[0.0], [inside], [1.0]]))
    designs = np.asarray(designs, np.float64)
    assert lower <= designs.min() and designs.max() <= upper


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box([0, 2], [1, 1]), "variable 1 are reversed"),
        (lambda: Box(0, math.inf), "upper bound must be finite"),
        (lambda: Box([0, math.nan], 1), "lower bound must be finite, but entry 1"),
        (lambda: Box([0, 0], [1, 1, 1]), "lengths differ"),
        (lambda: Box([[0, 1], [0, 1]], 1), "flat"),
        (lambda: Box([], []), "non-empty"),
        (lambda: Box("low", 1), "lower bound must be a number"),
        (lambda: Box(None, 1), "lower bound must be a number"),
        (lambda: Box(np.zeros(10**6), 1), "the limit is 1000"),
        (lambda: Ball(-1), "radius must not be negative"),
        (lambda: Problem(3, LINE), "must be callable"),
        (lambda: Problem(simulator, [0, 1]), "design must be an rb.Box"),
        (lambda: Problem(simulator, LINE, [NORMAL, NORMAL]), "rb.Joint"),
        (lambda: Problem(simulator, SQUARE, perturbation=Ball([1, 1, 1])), "3 variables but the design has 2"),
        (lambda: Problem(simulator, LINE, NORMAL, constraints=1), "no worst case"),
        (lambda: Problem(simulator, LINE, LINE, objective=Quantile(0.9)), "needs a distribution"),
        (lambda: Problem(simulator, LINE, NORMAL, objective=Chance(0.1)), "is a constraint"),
        (lambda: Problem(simulator, LINE, NORMAL, objective=Mean), "expected a risk measure"),
        (lambda: Problem(simulator, LINE, NORMAL, objective=Quantile(0.9, conditional=True)), "with constraints"),
        (lambda: Problem(simulator, LINE, constraints=10**9), "the limit is 100"),
        (lambda: Problem(simulator, LINE, constraints=1.5), "whole number"),
        (lambda: Problem(simulator, LINE, noise=-1), "noise variance must not be negative"),
        (lambda: Problem(simulator, LINE, noise="guess"), '"estimate"'),
        (lambda: Problem(simulator, LINE, noise=[1, 2]), "2 variances but the simulator has 1"),
        (lambda: Problem(simulator, LINE, gradient="adjoint"), "gradient must be one of"),
        (lambda: Problem(simulator, LINE, cheap_objective=jnp.sum), "constraints only"),
        (lambda: Problem(simulator, LINE, cheap_constraints=lambda x: math.sin(x[0])), "jax.numpy"),
        (lambda: Problem(simulator, SQUARE, names={"design": ["a"]}), "2 non-empty strings"),
        (lambda: Problem(simulator, SQUARE, names={"design": ["a", "A"]}), "used twice"),
        (lambda: Reliability(simulator, NORMAL), "give below=, above= or both"),
        (lambda: Reliability(simulator, NORMAL, below=1, above=0), "would always fail"),
        (lambda: Reliability(simulator, LINE, below=0), "inputs must hold an rb distribution"),
    ],
)
def test_wrong_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
