"""Further distributions and vectors in the problem file, and discrete distributions from SciPy."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrobust as rb
from jaxrobust._campaign.edits import statement_edits
from jaxrobust._files import statement_from_schema, statement_to_schema
from jaxrobust._statement import forms, from_score, variables_in_words

SCORES = np.linspace(-4, 4, 17)


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "p.toml").write_text(text)
        return rb.load_problem(tmp_path / "p.toml")

    return loaded


def question(entry):
    return f"[environment]\nq = {{ {entry} }}\n[failure]\np = {{ below = 0 }}"


def stored_again(problem):
    return statement_from_schema(json.loads(json.dumps(statement_to_schema(problem), sort_keys=True)))


@pytest.mark.parametrize(
    ("entry", "twin", "words"),
    [
        ('distribution = "beta", mean = 5, std = 2, lower = 1, upper = 11', stats.beta(2, 3, 1, 10), "Beta: mean 5"),
        ('distribution = "gamma", mean = 12, cov = 0.5', stats.gamma(4, scale=3), "Gamma: mean 12, std 6"),
        ('distribution = "triangular", lower = 1, mode = 2, upper = 5', stats.triang(0.25, 1, 4), "Triangular: lower"),
        ('distribution = "triangular", lower = 1, upper = 5', stats.triang(0.5, 1, 4), "Triangular: lower 1, mode 3"),
        ("mean = -20, cov = 0.1", stats.norm(-20, 2), "Normal: mean -20, std 2"),
        ('distribution = "uniform", mean = 6, cov = 0.5', stats.uniform(6 - 27**0.5, 108**0.5), "Uniform: mean 6"),
    ],
)
def test_a_family_in_a_file_has_the_quantiles_of_scipy_and_keeps_its_name(load, entry, twin, words):
    problem = load(question(entry))
    values = problem.environment.from_normal(jnp.asarray(SCORES)[:, None])[:, 0]
    assert_allclose(values, twin.ppf(special.ndtr(SCORES)), rtol=1e-5)
    assert variables_in_words(problem.environment)[0].startswith(words)
    assert stored_again(problem).environment == problem.environment


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('distribution = "beta", mean = 0.5, std = 0.5, lower = 0, upper = 1', "between 0 and 0.5"),
        ('distribution = "beta", mean = 2, std = 0.1, lower = 0, upper = 1', "lower < mean < upper"),
        ('distribution = "beta", mean = 2, std = 0.1, lower = 0, upper = inf', "upper must be finite"),
        ('distribution = "gamma", mean = -1, std = 1', "positive mean"),
        ('distribution = "triangular", lower = 0, mode = 2, upper = 1', "a mode between them"),
        ("mean = 1, std = 1, cov = 1", "either std or cov"),
        ("mean = 0, cov = 0.1", "which is zero"),
        ("mean = 1, cov = -0.1", "cov must not be negative"),
        ("mean = [1, 2], std = [1, 2, 3]", "mean has 2, std has 3"),
        ("mean = [], std = 1", "at least 1"),
        ("mean = 1, std = 1, size = 1e9", "the limit is"),
        ('scenarios = ["a", "b"], size = 2', "a vector holds numbers"),
    ],
)
def test_a_mistake_in_a_distribution_is_named(load, entry, message):
    with pytest.raises(ValueError, match=f"environment.q.*{message}"):
        load(question(entry))


def test_vectors_in_a_file_state_what_vectors_in_python_do(load):
    problem = load("""
        [design]
        t = { lower = 2, upper = [8, 9, 10], unit = "mm" }
        n = { integer = [1, 4], size = 2 }
        [environment]
        load = { distribution = "gumbel", mean = [40, 50], cov = 0.2 }
        [perturbation]
        T = { std = 0.1, relative = true }
        [objective]
        name = "mass"
    """)
    twin = rb.Problem(
        None,
        {"t": rb.Box(2, [8, 9, 10]), "n_1": rb.Integer(1, 4), "n_2": rb.Integer(1, 4)},
        {"load": rb.Gumbel([40, 50], [8, 10])},
        perturbation={"t": rb.Relative(rb.Normal(0, 0.1))},
    )
    assert problem.variable_names == twin.variable_names
    assert problem.label("t_3") == "t_3 [mm]"
    x, w = np.random.default_rng(0).uniform(size=(2, 5))
    point = np.asarray(problem.space.point(x, w))
    assert_allclose(point, twin.space.point(x, w), rtol=1e-6)
    design, environment = (forms.present(*group) for group in problem.groups(point))
    assert_allclose(np.hstack([design["t"], design["n"], environment["load"]]), point)
    assert design["n"].dtype.kind == "i"
    assert stored_again(problem).forms == problem.forms


def test_a_vector_does_not_silently_replace_a_variable_or_outgrow_its_design(load):
    with pytest.raises(ValueError, match="both a variable and an entry"):
        load("[design]\nt_1 = [0, 1]\nt = { lower = 0, upper = 1, size = 2 }")
    with pytest.raises(ValueError, match="std has 3, the design variable has 2"):
        load("[design]\nt = { lower = 0, upper = 1, size = 2 }\n[perturbation]\nt = { std = [1, 1, 1] }")


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "twin", [stats.poisson(3), stats.dlaplace(2, loc=-4), stats.rv_discrete(values=([0.5, 2, 70], [0.2, 0.7, 0.1]))]
)
def test_a_discrete_distribution_has_the_quantiles_of_scipy_far_into_its_tails(twin, x64):
    problem = rb.Reliability(None, {"n": twin}, above=1)
    scores = np.linspace(-6.5, 6.5, 40)
    with jax.enable_x64(x64):
        points = problem.space.point(jnp.zeros((40, 1)), from_score(jnp.asarray(scores))[:, None])
        assert_allclose(points[:, 0], twin.ppf(special.ndtr(scores)))
        assert_allclose(problem.space.from_unit(problem.space.unit(points)), points)
    assert stored_again(problem).environment == problem.environment


def test_a_count_reaches_the_simulator_as_an_int_and_is_known_by_its_name():
    before = rb.Reliability(None, {"n": stats.poisson(3), "q": rb.Normal(0, 1)}, above=1)
    now = rb.Reliability(None, {"n": stats.poisson(4), "q": rb.Normal(0, 1)}, above=1)
    assert type(forms.present(*before.groups(np.array([2.0, 0.5]))[0])["n"]) is int
    assert variables_in_words(before.environment)[0].startswith("poisson(3)")
    edits = statement_edits(statement_to_schema(before), statement_to_schema(now))
    assert edits == ["the environment n was poisson(3), and is now poisson(4)"]
    assert rb.Reliability(None, [stats.poisson(3), rb.Normal(0, 1)], above=1).environment == before.environment


@pytest.mark.parametrize(
    ("twin", "message"),
    [
        (stats.zipf(1.5), "more than 10000"),
        (stats.randint(0, 20_000), "more than 10000"),
        (stats.poisson(-1), "check its parameters"),
        (stats.poisson([1, 2]), "one scipy.stats distribution per variable"),
        (stats.poisson, "its parameters"),
    ],
)
def test_a_discrete_distribution_that_cannot_be_listed_is_refused(twin, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rb.Reliability(None, {"n": twin}, above=1)
