"""Correlation by name, for distributions and for measured samples."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrobust as rb
from jaxrobust._campaign.edits import statement_edits
from jaxrobust._files import statement_from_schema, statement_to_schema

NORMAL = rb.Normal(0, 1)
COIN = rb.Samples([0, 1])


def question(inputs, correlation):
    return rb.Reliability(None, inputs, below=0, correlation=correlation)


def scenarios(space, n=20_000):
    scores = np.random.default_rng(0).normal(size=(n, space.scenario_size))
    return jnp.full((n, space.design_size), 0.5), space.sample(jnp.asarray(scores))


def test_named_distributions_become_the_joint_distribution_of_their_matrix():
    problem = question({"a": rb.Gumbel(3, 1), "b": rb.Normal([0, 1], 2)}, {("b_2", "a"): 0.5})
    matrix = [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]
    assert problem.environment == rb.Joint([rb.Gumbel(3, 1), rb.Normal([0, 1], 2)], matrix)
    assert problem.correlation == {("a", "b_2"): 0.5}


def test_samples_follow_the_copula_across_a_set_and_keep_their_own_distribution():
    inputs = {"coin": COIN, "case": rb.Box(2, 3), "fixed": 7, "q": rb.Normal([0, 5], [0, 2]), "other": COIN}
    space = question(inputs, {("coin", "q_2"): 0.6, ("coin", "other"): -0.5, ("q_1", "coin"): 0.9}).space
    x, w = scenarios(space)
    points = space.point(x, w)
    coin, case, _, _, q, other = np.asarray(points).T
    assert_allclose([coin.mean(), other.mean(), q.mean(), q.std()], [0.5, 0.5, 5, 2], atol=0.03)
    # Two standard normal variables are both positive with the probability 1/4 + arcsin(rho) / (2 pi).
    both = [np.mean(coin * (q > 5)), np.mean(coin * other), np.mean(other * (q > 5)), np.mean(coin * (case > 2.5))]
    assert_allclose(both, 0.25 + np.arcsin([0.6, -0.5, 0, 0]) / (2 * np.pi), atol=0.01)

    z = space.embed(x, w)
    assert_allclose(z, space.unit(points), atol=1e-5)
    assert_allclose(space.from_unit(z), points, atol=1e-4)
    assert_allclose(space.point(*space.decompose(z)), points, atol=1e-4)


def test_correlated_samples_are_never_weighed_as_if_they_were_independent():
    space = question({"a": COIN, "b": COIN}, {("a", "b"): 0.9}).space
    assert space.outcomes(100) is None
    assert space.point(*space.every_point()).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]


def test_relative_perturbations_are_correlated_by_the_names_of_their_variables():
    error = rb.Relative(rb.Normal(0, 0.1))
    design = {"a": rb.Box(1, 3), "b": rb.Box(0, 1), "c": rb.Box(10, 30)}
    problem = rb.Problem(None, design, perturbation={"a": error, "c": error}, correlation={("a", "c"): -0.7})
    points = problem.space.point(*scenarios(problem.space))
    assert_allclose(np.cov(points[:, ::2].T), [[0.04, -0.28], [-0.28, 4]], rtol=0.04)
    assert statement_from_schema(statement_to_schema(problem)).perturbation == problem.perturbation
    with pytest.raises(ValueError, match="'b' has no perturbation"):
        rb.Problem(None, design, perturbation={"a": error}, correlation={("a", "b"): 0.5})
    with pytest.raises(ValueError, match="which is in the environment"):
        rb.Problem(None, design, {"u": NORMAL}, perturbation={"a": error}, correlation={("u", "a"): 0.5})


def test_a_correlation_may_be_traced():
    def second(rho):
        space = question({"a": COIN, "b": NORMAL}, {("a", "b"): rho}).space
        return space.point(jnp.zeros(1), space.sample(jnp.array([1.0, 2.0])))[1]

    assert_allclose(jax.grad(second)(0.6), 1 - 2 * 0.6 / 0.8, rtol=1e-5)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ([[1, 0.5], [0.5, 1]], "must be a dict"),
        ({"ab": 0.5}, "must be a dict"),
        ({("a", "b"): "0.5"}, "must be a dict"),
        ({("a", "bb"): 0.5}, "did you mean 'b'"),
        ({("a", "b"): 1}, "strictly between"),
        ({("a", "b"): np.nan}, "must be finite"),
        ({("a", "a"): 0.5}, "can only be 1"),
        ({("a", "b"): 0.5, ("b", "a"): 0.2}, "as 0.5 and as 0.2"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, "of a, b, c cannot all hold"),
        ({("a", "box"): 0.5}, "'box' is a set"),
        ({("a", "rows"): 0.5}, "draws whole rows"),
    ],
)
def test_a_mistaken_correlation_is_named(correlation, message):
    inputs = {"a": NORMAL, "b": COIN, "c": NORMAL, "box": rb.Box(0, 1), "rows": rb.Samples([[1, 2], [3, 1]])}
    with pytest.raises((TypeError, ValueError), match=message):
        question(inputs, correlation)


def test_a_whole_matrix_may_be_given_but_not_beside_another():
    whole = {("a", "a"): 1.0, ("a", "b"): 0.3, ("b", "a"): 0.3, ("b", "b"): 1.0}
    assert question({"a": NORMAL, "b": NORMAL}, whole).correlation == {("a", "b"): 0.3}
    with pytest.raises(ValueError, match="in one way"):
        question({"j": rb.Joint([NORMAL] * 2, [[1, 0.5], [0.5, 1]]), "b": COIN}, {("j_1", "b"): 0.3})


def test_a_file_correlates_samples_and_a_campaign_names_an_edit(tmp_path):
    (tmp_path / "p.toml").write_text("""
        [environment]
        p = { mean = 0, std = 1 }
        q = { mean = 1, std = 0.1 }
        r = { samples = [1, 2, 3] }
        [correlation]
        p.q = 0.2
        R.q = 0.5
        [failure]
        g1 = { below = 0 }
    """)
    problem = rb.load_problem(tmp_path / "p.toml")
    assert problem.correlation == {("p", "q"): 0.2, ("q", "r"): 0.5}
    stored = json.loads(json.dumps(statement_to_schema(problem)))
    assert statement_from_schema(stored).environment == problem.environment

    edited = question({"p": NORMAL, "q": rb.Normal(1, 0.1), "r": rb.Samples([1, 2, 3])}, {("p", "q"): 0.2})
    edits = statement_edits(stored, statement_to_schema(edited))
    assert edits == ["the correlation of q and r was 0.5, and is now none"]


def test_monte_carlo_finds_the_probability_of_a_correlated_pair():
    result = rb.failure_probability(
        lambda u: u["coin"] * u["q"],
        {"coin": COIN, "q": NORMAL},
        above=0.5,
        correlation={("coin", "q"): 0.9},
        budget=1000,
        method=rb.methods.MonteCarlo(),
    )
    exact = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).cdf([0, -0.5])
    assert stats.norm.sf(0.5) / 2 < result.interval[0] < exact < result.interval[1]
