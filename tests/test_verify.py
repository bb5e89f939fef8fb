"""`rb.verify`, against brute force and closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import jaxrobust as rb
from jaxrobust._analysis import audit
from jaxrobust._analysis.probing import PythonSource


@pytest.mark.parametrize("name", ["absorber", "f2", "P1", "P4", "P5"])
def test_worst_cases_agree_with_brute_force_and_are_attained(name):
    benchmark = rb.problems.get(name)
    problem, found = benchmark.problem, rb.verify(benchmark.problem, benchmark.x, samples=512)
    np.testing.assert_allclose(found.robust, benchmark.true_values(benchmark.x), rtol=1e-7, atol=1e-6)
    for j, worst in enumerate(found.robust):
        arguments = (benchmark.x + found.perturbation[j],) if problem.perturbation else (benchmark.x, found.u[j])
        assert np.ravel(problem.simulator(*arguments))[j] == pytest.approx(worst, abs=1e-10)


def test_yield_on_a_disc_is_a_share_of_its_area():
    problem = rb.Problem(lambda x: [x @ x, x[0] - 1.25], rb.Box([0, 0], 2), perturbation=rb.Ball(0.5), constraints=1)
    found = rb.verify(problem, [1, 0])
    share = 1 - (math.acos(0.5) - 0.5 * math.sqrt(0.75)) / math.pi
    assert found.total_yield == pytest.approx(share, abs=2e-3)
    assert found.yield_interval[0] < share < found.yield_interval[1]
    np.testing.assert_allclose([found.nominal, found.robust], [[1, -0.25], [2.25, 0.25]], atol=1e-8)
    assert not found.feasible
    assert all(words in repr(found) for words in ("nominal", "worst case", "x1 = 1.5 (shifted by +0.5)", "NO", "80."))


def test_risk_measures_of_a_normal_output():
    problem = rb.Problem(
        lambda x, u: jnp.stack([x[0] + u[0], u[0] - 6.5]),
        rb.Box(0, 2),
        rb.Normal(0, 2),
        objective=rb.CVaR(0.9),
        constraints=rb.Chance(1e-3),
    )
    found = rb.verify(problem, 1)
    exact = [1 + 2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, 2 * stats.norm.isf(1e-3) - 6.5]
    np.testing.assert_allclose(found.robust, exact, atol=5e-3)
    assert 1 - found.total_yield == pytest.approx(stats.norm.sf(3.25), rel=0.02)
    assert found.feasible
    assert "CVaR" in repr(found)


@pytest.mark.parametrize(("budget", "accuracy"), [(8, 1), (60, 1e-3), (300, 1e-7)])
def test_a_python_simulator_stays_within_its_budget_and_its_set(budget, accuracy):
    seen = []

    def simulator(x, u):
        seen.append(u)
        return float(x[0]) + math.sin(3 * u[0]) + float(u[1])

    found = rb.verify(rb.Problem(simulator, rb.Box(0, 1), rb.Box([0, -1], 1)), [0.5], budget=budget)
    assert found.calls == len(seen) <= budget
    assert (np.abs(seen) <= 1).all()
    assert 2.5 - accuracy < found.robust[0] <= 2.5


def test_failed_calls_count_against_the_yield():
    def simulator(x, u):
        if u[0] > 0.75:
            raise RuntimeError("no mesh")
        return [u[0], -1.0]

    found = rb.verify(rb.Problem(simulator, rb.Box(0, 1), rb.Box(0, 1), constraints=1), 0, budget=257)
    assert found.total_yield == pytest.approx(0.75, abs=0.01)
    assert found.robust[0] == pytest.approx(0.75, abs=1e-4)
    assert "failed" in repr(found)
    with pytest.raises(ValueError, match="calls at this design failed") as raised:
        rb.verify(rb.Problem(simulator, rb.Box(0, 1), rb.Box(0.8, 1), constraints=1), 0, budget=10)
    assert "no mesh" in str(raised.value.__cause__)


def test_a_model_stands_in_for_the_simulator():
    """The model is of f(x) alone, so it also answers for a tolerance that the run knew nothing of."""
    box = rb.Box(-2, 2)
    model = rb.minimize(rb.Problem(lambda x: (x[0] - 0.3) ** 2, box), 10, method=rb.methods.EGO(initial=9)).model
    found = rb.verify(rb.Problem(None, box, perturbation=rb.Box(-0.5, 0.5)), 0.5, model=model, samples=64)
    assert found.calls == 0
    np.testing.assert_allclose([*found.nominal, *found.robust, *found.perturbation[0]], [0.04, 0.49, 0.5], atol=5e-3)


@pytest.mark.parametrize(
    ("x", "arguments", "error", "words"),
    [
        ([0.5], {}, TypeError, "give budget="),
        ([2.0], {"budget": 50}, ValueError, "x1 = 2.0 is outside"),
        ([0.5, 0.5], {"budget": 50}, ValueError, "length is 2"),
        ([np.nan], {"budget": 50}, ValueError, "finite"),
        ([0.5], {"budget": 3}, ValueError, "at least 8"),
        ([0.5], {"budget": 50, "samples": 50}, ValueError, "below the budget"),
        ([0.5], {"model": "kriging"}, TypeError, "model must be"),
    ],
)
def test_bad_input_is_refused_before_any_call(x, arguments, error, words):
    calls = []
    problem = rb.Problem(lambda x, u: calls.append(float(x[0])), rb.Box(0, 1), rb.Box(0, 1))
    with pytest.raises(error, match=words):
        rb.verify(problem, x, **arguments)
    assert not calls


def section(x):
    return x[0] + 10 * x[1]


SECTION = rb.Problem(section, rb.Box([0, 0], 5), names={"design": ["width", "height"]}, units={"width": "mm"})


@pytest.mark.parametrize("form", [pandas.Series, lambda columns: pandas.DataFrame([columns])])
def test_a_pandas_design_is_read_by_its_labels_in_the_array_form(form):
    assert rb.verify(SECTION, form({"height": 2.0, "width [mm]": 1.0}), budget=1).nominal == 21
    with pytest.raises(ValueError, match="no label 'width'"):
        rb.verify(SECTION, form({"height": 2.0, "depth": 1.0}), budget=1)
    with pytest.raises(ValueError, match="width is in cm"):
        rb.verify(SECTION, form({"height": 2.0, "width [cm]": 1.0}), budget=1)
    with pytest.raises(ValueError, match=r"got \[9\. 1\.\]"):
        rb.optimum(SECTION, start=form({"height": 1.0, "width": 9.0}))


def area(x):
    return x["a"] ** 2


def slenderness(x):
    return 2 * x["a"]


def gauge():
    """At a = 2 the gap runs from 1 to 5, and the mass is 2 whatever the load."""
    return rb.Problem(
        lambda x, u: {"gap": x["a"] + u["load"], "mass": x["a"]},
        {"a": rb.Box(1, 3)},
        {"load": rb.Box(-1, 3)},
        objective=rb.Minimize(area),
        constraints=[rb.Limit(slenderness, upper=3), rb.Limit("gap", lower=2, upper=6), rb.Limit("mass", upper=9)],
    )


def test_closed_forms_and_each_side_of_a_limit_are_printed_for_what_they_are():
    found = rb.verify(gauge(), {"a": 2}, budget=65)
    np.testing.assert_allclose([found.nominal, found.robust], [[3, 3, 2], [5, 1, 2]])
    assert [" ".join(line.split()) for line in repr(found).splitlines()[-5:]] == [
        "area minimize 4 4",
        "slenderness at most 3 4 4 NO",
        "gap at most 6 3 5 yes 100% load = 3",
        "gap at least 2 3 1 NO 75% load = -1",
        "mass at most 9 2 2 yes 100%",
    ]


def test_an_audit_gives_a_closed_form_beside_its_own_limit():
    problem = gauge()
    calls = rb.surrogate.Evaluations(np.array([[1.0, 0], [3, 3]]), np.array([[1.0, 1], [6, 3]]))
    unknown = dict.fromkeys(["value", "constraints", "feasible", "u", "perturbation", "calls", "status", "trace"])
    x = np.array([1.25])
    result = rb.Result(
        x, interval=np.ones(2), near_failures=False, evaluations=calls, model=None, problem=problem, **unknown
    )
    found = audit(problem, result, x, PythonSource(problem, 0, []), 65, 0)
    assert [tuple(finding) for finding in found.findings] == [
        ("slenderness", "at most 3", 2.5, 0, "holds"),
        ("gap", "from 2 to 6 (lowest value)", 0.25, 0, "fails"),
        ("mass", "at most 9 (worst case)", 1.25, 0, "holds"),
    ]


def test_a_noisy_simulator_is_called_many_times_in_each_of_a_few_outcomes():
    generator = np.random.default_rng(0)
    problem = rb.Problem(
        lambda x, u: u["load"] + generator.normal(), rb.Box(0, 1), {"load": rb.Samples([1.0, 1.0, 4.0])}, noise=1.0
    )
    found = rb.verify(problem, [0.5], budget=401)
    assert found.calls == 401
    assert found.robust[0] == pytest.approx(2, abs=0.16)  # three standard errors
