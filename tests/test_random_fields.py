"""Random fields against closed forms, and in files, campaigns and programs."""

import json
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from campaign_toys import Walk
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust._calls import Call, earlier, evaluate
from jaxrobust._files import statement_from_schema, statement_to_schema
from jaxrobust._report import statement_sheets
from jaxrobust._statement import NamedEvaluations, lower

SPAN = 4.0
CENTRES = (np.arange(40) + 0.5) * SPAN / 40


def soil(length=2.5):
    return rb.RandomField([0, 1, 2, 3, 4, 5], rb.LogNormal(30, 6), length=length, kernel="gaussian")


def footing(field, simulator=None, **settings):
    return rb.Reliability(simulator, {"load": rb.Normal(20, 2), "soil": field}, below={"margin": 0}, **settings)


def margin(u):
    return {"margin": u["soil"].mean() - u["load"]}


def test_the_eigenvalues_are_those_of_the_exponential_kernel_on_an_interval():
    """They are `2 b / (1 + (b w)^2)`, where `w tan(w a) = 1 / b` or `tan(w a) = -b w`, on an interval of `2 a`."""
    a, b = 2.0, 3.0
    positions = (np.arange(400) + 0.5) * 2 * a / 400
    field = rb.RandomField(positions, rb.Normal(0, 1), length=b)
    frequencies = [optimize.brentq(lambda w, k=k: w * a - np.arctan2(1, b * w) - k * np.pi / 2, 0, 9) for k in range(6)]
    found = (field.modes**2).mean(0)[:6] * 2 * a
    assert_allclose(found, 2 * b / (1 + (b * np.array(frequencies)) ** 2), rtol=1e-3)


@pytest.mark.parametrize("variance", [0.9, 0.99, 1])
@pytest.mark.parametrize("kernel", ["exponential", "gaussian"])
def test_the_fewest_terms_keep_the_covariance_at_every_position_even_a_lonely_one(kernel, variance):
    positions = np.vstack([np.random.default_rng(0).random((60, 2)) * [6, 1], [30, 9]])
    field = rb.RandomField(positions, rb.Normal(0, 1), length=[5, 1], kernel=kernel, variance=variance)
    distances = np.linalg.norm((positions[:, None] - positions) / [5, 1], axis=-1)
    true = np.exp(-(distances ** (1 if kernel == "exponential" else 2)))
    assert_allclose(field.modes @ field.modes.T, true, atol=1 - variance + 1e-8)
    assert (field.modes[:, :-1] ** 2).sum(1).min() < variance <= field.variance_kept + 1e-9


def test_a_lognormal_field_has_its_marginal_and_the_covariance_of_its_closed_form():
    field = rb.RandomField([0, 1, 3], rb.LogNormal(30, 15), length=2, variance=1)
    draws = field.values(stats.qmc.MultivariateNormalQMC(np.zeros(3), rng=0).random(2**15))
    log_variance = np.log1p(0.25)
    marginal = stats.lognorm(log_variance**0.5, scale=30 * np.exp(-log_variance / 2))
    assert_allclose(np.quantile(draws, [0.01, 0.5, 0.99], axis=0).T, [marginal.ppf([0.01, 0.5, 0.99])] * 3, rtol=0.01)
    assert_allclose(np.cov(draws.T)[0], 30**2 * np.expm1(log_variance * np.exp(-np.array([0, 1, 3]) / 2)), rtol=0.02)


def test_each_position_may_have_its_own_marginal():
    field = rb.RandomField([0, 1, 3], rb.Normal([10, 20, 30], [1, 2, 0]), length=2, variance=1)
    assert_allclose(field.values([1, 0, 0]), [10, 20, 30] + field.modes[:, 0] * [1, 2, 0])


def test_the_terms_on_a_symmetric_mesh_do_not_depend_on_the_eigensolver(monkeypatch):
    square = np.reshape(np.meshgrid(range(8), range(8)), (2, -1)).T
    first = rb.RandomField(square, rb.Normal(0, 1), length=4)
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: scipy.linalg.eigh(matrix, lower=False, driver="evr"))
    assert_allclose(rb.RandomField(square, rb.Normal(0, 1), length=4).modes, first.modes, atol=1e-5)


def test_the_simulator_gets_the_values_and_methods_get_standard_normals():
    field = soil()
    problem = footing(field, margin)
    point = np.array([21, 0.5, -1, 2])
    expected = [field.values(point[1:]).mean() - 21]
    assert_allclose(pickle.loads(pickle.dumps(Call(problem, 0)))(point, 0), expected)
    assert_allclose(jax.jit(lambda point: evaluate(problem, point, jax.random.key(0)))(jnp.array(point)), expected)
    plain = rb.Reliability(None, {"load": rb.Normal(20, 2), "xi": rb.Normal([0, 0, 0], 1)}, below=0)
    assert lower(problem)[0] == lower(plain)[0]


def test_a_field_is_stored_and_reported():
    problem = footing(soil(), units={"soil": "kPa"})
    stored = statement_from_schema(json.loads(json.dumps(statement_to_schema(problem))))
    assert stored.random_fields == problem.random_fields
    variables, fields, _ = statement_sheets.of_problem(stored)
    assert [row[0] for row in variables.rows] == ["load"]
    assert fields.rows[0][0] == "soil [kPa]"
    assert fields.rows[0][-1].startswith("3 terms, with at least 97.1%")


def test_the_calls_of_another_field_are_refused(tmp_path):
    before, after = footing(soil(2.5)), footing(soil(2.6))
    assert before.space.point_size == after.space.point_size
    calls = NamedEvaluations.of(rb.surrogate.Evaluations(np.ones((1, 4)), np.ones((1, 1))), before)
    assert len(earlier.checked_data(footing(soil(2.5)), calls).points) == 1
    with pytest.raises(ValueError, match="soil_"):
        earlier.checked_data(after, calls)
    with rb.Campaign(before, budget=12, path=tmp_path / "footing.campaign") as campaign:
        campaign.tell(np.ones(4), {"margin": 1})
    with pytest.raises(ValueError, match="another random field soil"):
        rb.Campaign(after, budget=12, path=tmp_path / "footing.campaign")


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: rb.RandomField(np.zeros((2, 50)), rb.Normal(0, 1), length=1), "a row each"),
        (lambda: rb.RandomField([0, np.nan], rb.Normal(0, 1), length=1), "finite"),
        (lambda: rb.RandomField([0, 1, 2], rb.Normal([0, 0], 1), length=1), "one for each of 3"),
        (lambda: rb.RandomField([0, 1], rb.Normal(0, 1), length=0), "must be positive"),
        (lambda: rb.RandomField([0, 1], rb.Normal(0, 1), length=1, variance=95), "between 0 and 1"),
        (lambda: rb.Problem(None, rb.Box(0, 1), soil()), "give it a name in the environment"),
        (lambda: rb.Problem(None, {"a": rb.Box(0, 1)}, perturbation={"a": soil()}), "cannot be a RandomField"),
        (lambda: footing(soil(), gradient="returned"), "cannot be combined with a random field"),
    ],
)
def test_a_mistake_is_named(state, message):
    with pytest.raises((TypeError, ValueError), match=message):
        state()


def footing_file(folder, positions):
    (folder / "soil.txt").write_text("{{soil}}\n")
    (folder / "solve.py").write_text(
        "import sys\nsoil = [float(line) for line in open('soil.txt')]\n"
        "print('margin =', sum(soil) / 6 - float(sys.argv[1]) + soil[5] - float(sys.argv[2]))"
    )
    (folder / "footing.toml").write_text(f"""
        failure.margin = {{ below = 0 }}
        environment.load = {{ mean = 20, std = 2 }}
        [environment.soil]
        distribution = "lognormal"
        mean = 30
        cov = 0.2
        positions = {positions}
        length = 2.5
        kernel = "gaussian"
        unit = "kPa"
        [simulator]
        command = ['{sys.executable}', "solve.py", "{{{{load}}}}", "{{{{soil.6}}}}"]
        templates = ["soil.txt"]
        files = ["solve.py"]
    """)
    return folder / "footing.toml"


@pytest.mark.parametrize("positions", ["[0, 1, 2, 3, 4, 5]", "{ first = 0, last = 5, count = 6 }", "'nodes.txt'"])
def test_a_program_gets_the_field_of_a_problem_file(positions, tmp_path):
    (tmp_path / "nodes.txt").write_text("# x\n0\n1.0\n2\n\n3e0\n4\n5\n")
    problem = rb.load_problem(footing_file(tmp_path, positions))
    assert problem.variable_names == footing(soil()).variable_names
    assert problem.label("soil") == "soil [kPa]"
    values = soil().values([1, -1, 0.5])
    assert_allclose(problem.simulator({"load": 21, "soil": values}), values.mean() - 21, rtol=1e-9)
    with pytest.raises(ValueError, match="cannot make these values"):
        problem.simulator({"load": 21, "soil": [30, 40, 30, 40, 30, 40]})


def test_a_comma_in_a_file_of_positions_is_not_guessed_at(tmp_path):
    (tmp_path / "nodes.txt").write_text("0,5\n1,5\n")
    with pytest.raises(ValueError, match=r"nodes\.txt, line 1: write decimal points"):
        rb.load_problem(footing_file(tmp_path, "'nodes.txt'"))


def tip_deflection(modulus, load):
    """Timoshenko's cantilever, 1 m deep and 0.2 m thick, with Poisson's ratio 0.3."""
    bending = (SPAN - CENTRES) ** 2 / (0.2 / 12)
    shear = 2.6 / (5 / 6 * 0.2)
    return load * ((bending + shear) / modulus).mean(-1) * SPAN


@pytest.mark.slow
def test_the_published_cantilever(tmp_path):
    """The reference is Monte Carlo on the whole covariance matrix, with the load integrated exactly."""
    covariance = np.exp(-np.abs(CENTRES[:, None] - CENTRES) / 3)
    moduli = 1e5 + 1e4 * np.random.default_rng(0).multivariate_normal(np.zeros(40), covariance, 400_000)
    reference = stats.norm(10, 2**0.5).sf(0.2 / tip_deflection(moduli, 1)).mean()
    assert round(1 - reference, 2) == 0.99  # as published

    inputs = {"modulus": rb.RandomField(CENTRES, rb.Normal(1e5, 1e4), length=3), "load": rb.Normal(10, 2**0.5)}
    result = rb.failure_probability(lambda u: {"tip": tip_deflection(**u)}, inputs, above={"tip": 0.2}, budget=60)
    print(reference, result, result.importance_by_name)
    assert result.probability == pytest.approx(reference, rel=0.05)
    assert list(result.importance_by_name) == ["modulus", "load"]
    assert sum(result.importance_by_name.values()) == pytest.approx(1)
    rb.report(tmp_path / "report.html", result)
    assert "The terms of the field modulus together" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("variance", "warnings"), [(0.6, 1), (0.95, 0)])
def test_a_field_that_loses_much_of_its_variance_warns(variance, warnings):
    field = rb.RandomField(np.arange(6), rb.Normal(0, 1), length=3, variance=variance)
    problem = rb.Problem(lambda x, u: x[0] + u["soil"].max(), rb.Box(0, 1), {"soil": field})
    result = rb.minimize(problem, 3, method=Walk())
    assert sum("the field soil leave out" in warning for warning in result.warnings) == warnings
