"""Problems stated by name: limits, discrete variables, scenarios, trade-offs and fidelities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stated_problems
import trade_offs
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import jaxrobust as rb
from jaxrobust._files.problem_file.reading import read_problem_file
from jaxrobust._statement import join, split

pytestmark = pytest.mark.default_precision


def never(*arguments, **keywords):
    pytest.fail("the simulator was called")


@pytest.mark.slow
def test_a_mixed_design_under_load_cases_is_optimal_feasible_and_verified(tmp_path):
    case, seen = stated_problems.ribbed_panel(), []

    def watched(x, u):
        seen.append(x)
        return stated_problems.panel(x, u) | {"plate area": 60 * x["plate"]}

    result = rb.minimize(case.problem.replace(simulator=watched), case.budget)
    truth, error, safe = case.score(result)
    assert result.feasible and safe and error < 0.01 and result.interval[0] <= truth <= result.interval[1]
    assert all(type(x["ribs"]) is int and x["alloy"] in stated_problems.ALLOYS for x in [*seen, result.x])
    assert result.x["plate"] in (4, 5, 6, 8, 10) and len(np.unique(result.evaluations.points, axis=0)) == case.budget
    built = result.x | {"plate": 0.95 * result.x["plate"]}
    usages = {
        name: stated_problems.panel(built, {"case": load})["usage"] for name, load in stated_problems.LOADS.items()
    }
    assert result.governing["usage"]["case"] == max(usages, key=usages.get)
    np.testing.assert_allclose(
        rb.verify(case.problem, result.x, budget=120).robust[:2], [truth, max(usages.values())], rtol=1e-4
    )
    frame = result.to_frame()
    assert list(frame["alloy"]) == [x["alloy"] for x in seen] and list(frame["plate area"]) == [
        60 * x["plate"] for x in seen
    ]
    rb.report(tmp_path / "report.html", result)
    assert f">{result.x['alloy']}<" in (tmp_path / "report.html").read_text()
    rb.save_model(tmp_path / "model", result.model)
    points = result.evaluations.points[-3:]
    np.testing.assert_allclose(
        rb.load_model(tmp_path / "model").predict(points)[0], result.evaluations.outputs[-3:], rtol=1e-3
    )


@pytest.mark.thorough
def test_a_finite_space_is_used_up_without_a_repeat():
    design = {"n": rb.Integer(1, 3), "kind": rb.Choice(["a", "b"])}
    problem = rb.Problem(lambda x: {"gain": x["n"] * (1 + (x["kind"] == "b"))}, design, objective=rb.Maximize("gain"))
    result = rb.minimize(problem, 20)
    assert (result.x, result.value, result.calls, result.status) == ({"n": 3, "kind": "b"}, 6, 6, rb.Status.EXHAUSTED)


def test_named_goals_keep_the_users_signs_in_compiled_runs():
    def simulator(x):
        return {"lift": 5 - (jnp.log10(x["size"]) - 1) ** 2 - x["trim"] ** 2, "moment": x["trim"] - 1}

    problem = rb.Problem(
        simulator,
        {"size": rb.Box(1e-2, 1e3, log=True), "trim": rb.Box(-3, 3)},
        objective=rb.Maximize("lift"),
        constraints=[rb.Limit("moment", lower=-0.5, upper=0.5), rb.Limit(lambda x: x["size"], upper=100)],
    )
    runs = rb.study(problem, 2, 3000, method=rb.methods.CMAES())
    np.testing.assert_allclose(
        [runs.x["size"], runs.x["trim"], runs.value], [[10] * 2, [0.5] * 2, [4.75] * 2], rtol=1e-3
    )
    np.testing.assert_allclose(runs[0].constraints, [-0.5, 10], rtol=1e-3)
    with jax.enable_x64(True):
        assert rb.optimum(problem).value == pytest.approx(4.75)


@pytest.mark.slow
def test_a_measure_over_samples_is_taken_at_its_worst_over_a_set():
    measured = np.random.default_rng(0).gamma(2, size=200)
    problem = rb.Problem(
        lambda x, u: {"loss": (x["x"] - u["wind"] - u["bias"]) ** 2},
        {"x": rb.Box(0, 6)},
        {"wind": rb.Samples(measured), "bias": rb.Box(0, 1)},
        objective=rb.Minimize("loss"),
    )
    result = rb.minimize(problem, 40)
    assert result.x["x"] == pytest.approx(measured.mean() + 0.5, abs=0.03)
    assert result.value == pytest.approx(measured.var() + 0.25, rel=0.03)


@pytest.mark.slow
def test_a_probability_is_taken_at_its_worst_over_scenarios():
    inputs = {"load": rb.Normal(0, 1), "case": rb.Scenarios({"calm": 0.0, "storm": 1.0, "gust": 0.5})}
    result = rb.failure_probability(lambda u: {"stress": u["load"] + u["case"]}, inputs, above={"stress": 4}, budget=40)
    assert (
        result.probability == pytest.approx(stats.norm.sf(3), rel=0.05)
        and result.governing["probability"]["case"] == "storm"
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in stated_problems.CASES if name != "ribbed-panel"])
def test_the_stated_problems_are_solved(name):
    case = stated_problems.CASES[name]()
    _, error, safe = case.score(rb.minimize(case.problem, case.budget))
    assert safe and error < (0.02 if name.endswith("index") else 0.01)


@pytest.mark.slow
def test_a_front_is_undominated_true_and_nearly_whole(tmp_path):
    objectives = [rb.Minimize("branin"), rb.Maximize("minus currin")]
    problem = rb.Problem(
        lambda x: trade_offs.branin_currin(x) * [1, -1],
        rb.Box([0, 0], 1),
        objective=objectives,
        names={"outputs": ["branin", "minus currin"]},
    )
    with rb.Campaign(problem, tmp_path / "c", budget=50) as campaign:
        front = (result := campaign.run()).front
    true = trade_offs.branin_currin(front.x)
    assert trade_offs.hypervolume(true, trade_offs.REFERENCE) > 0.98 * 59.3601
    assert len(true) > 30 and (np.diff(front.values, axis=0) > 0).all()
    assert ((front.intervals[..., 0] <= true * [1, -1]) & (true * [1, -1] <= front.intervals[..., 1])).mean() > 0.9
    chosen = front.best(None, -3.0)
    assert chosen.values[0] == front.values[front.intervals[:, 1, 0] >= -3, 0].min()
    assert rb.plot.front(result, ax=Figure().subplots()).get_ylabel() == "minus currin"
    rb.report(tmp_path / "report.html", result)
    assert "Trade-off" in (tmp_path / "report.html").read_text()


def forrester(x):
    return (6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4)


@pytest.mark.parametrize(
    "coarse",
    [lambda x: 0.5 * forrester(x) + 10 * (x[0] - 0.5) - 5, lambda x: forrester(1 - x) - 3],
    ids=["helpful", "misleading"],
)
@pytest.mark.thorough
def test_the_answer_is_about_the_true_level_and_the_budget_counts_cost(coarse):
    problem = rb.Problem(lambda x, fidelity: (coarse, forrester)[fidelity](x), rb.Box(0, 1), fidelities=[0.05, 1])
    result = rb.minimize(problem, 15)
    levels = result.evaluations.points[:, -1]
    assert result.value == pytest.approx(forrester(result.x)) == pytest.approx(-6.02074, abs=1e-2)
    assert (
        result.cost == pytest.approx(0.05 * (levels == 0).sum() + (levels == 1).sum())
        and result.cost <= 15 < result.calls
    )


WIDTH = {"width": rb.Box(1, 2)}


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda: rb.Levels([1, 2, 2]), "holds 2.0 2 times"),
        (lambda: rb.Choice(["a", "A"]), "give each once"),
        (lambda: rb.Integer(1.5, 3), "whole number"),
        (lambda: rb.Box(0, 1, log=True), "range above zero"),
        (lambda: rb.Limit("sag"), "'sag' needs upper=, lower= or both"),
        (lambda: rb.Limit("sag", lower=2, upper=1), "reversed"),
        (lambda: rb.Samples([1, 2], weights=[1]), "2 numbers"),
        (lambda: rb.Problem(never, WIDTH, perturbation={"widht": rb.Normal(0, 1)}), "did you mean 'width'"),
        (lambda: rb.Problem(never, WIDTH, units={"widht": "mm"}), "did you mean 'width'"),
        (lambda: rb.Problem(never, {"n": rb.Integer(1, 3)}, perturbation=rb.Normal(0, 1)), "'n' is a whole number"),
        (lambda: rb.Problem(never, WIDTH, fidelities=[1, 0.1]), "costliest level last"),
        (
            lambda: rb.minimize(rb.Problem(never, {"n": rb.Integer(1, 3)}), 9, method=rb.methods.CMAES()),
            "use rb.methods.EGO",
        ),
        (
            lambda: rb.minimize(
                rb.Problem(lambda x: {"mas": 1}, WIDTH, objective=rb.Minimize("mass")), 9, method=rb.methods.CMAES()
            ),
            "no 'mass'; did you mean 'mas'",
        ),
    ],
)
def test_mistakes_are_named(statement, message):
    with pytest.raises((ValueError, TypeError), match=message):
        statement()


IN_TOML = """
budget = 30
fidelities = [1, 20]
[design]
damping = { lower = 1e-4, upper = 0.1, log = true }
ribs = { integer = [2, 8] }
plate = { levels = [4, 5, 6], unit = "mm" }
alloy = { choice = ["steel", "aluminium"] }
[environment]
load = { distribution = "gumbel", mean = 3500, std = 400 }
case = { scenarios = { lift = [1, 0], gust = [0, 1] } }
wind = { samples = [1, 2, 4] }
[perturbation]
plate = { lower = -0.05, upper = 0.05, relative = true }
[[objective]]
name = "mass"
[[objective]]
name = "lift"
maximize = true
measure = "quantile"
level = 0.1
[constraints]
stress = { upper = 150, measure = "chance", probability = 1e-3 }
sag = { lower = -6, upper = 6 }
"""


def test_a_problem_file_states_what_python_does(tmp_path):
    (tmp_path / "p.toml").write_text(IN_TOML)
    stated = rb.Problem(
        None,
        {
            "damping": rb.Box(1e-4, 0.1, log=True),
            "ribs": rb.Integer(2, 8),
            "plate": rb.Levels([4, 5, 6]),
            "alloy": rb.Choice(["steel", "aluminium"]),
        },
        {
            "load": rb.Gumbel(3500, 400),
            "case": rb.Scenarios({"lift": [1, 0], "gust": [0, 1]}),
            "wind": rb.Samples([1, 2, 4]),
        },
        perturbation={"plate": rb.Relative(rb.Box(-0.05, 0.05))},
        objective=[rb.Minimize("mass"), rb.Maximize("lift", rb.Quantile(0.1))],
        constraints=[rb.Limit("stress", upper=150, measure=rb.Chance(1e-3)), rb.Limit("sag", lower=-6, upper=6)],
        units={"plate": "mm"},
        fidelities=[1, 20],
    )
    read = read_problem_file(tmp_path / "p.toml").problem
    for name in (
        "design",
        "stated",
        "goals",
        "variable_names",
        "output_names",
        "units",
        "fidelities",
        "features",
        "forms",
    ):
        assert getattr(read, name) == getattr(stated, name), name
    x, w = (np.random.default_rng(0).random((20, size)) for size in (read.space.design_size, read.space.scenario_size))
    np.testing.assert_allclose(
        read.space.point(jnp.asarray(x), jnp.asarray(w)), stated.space.point(jnp.asarray(x), jnp.asarray(w))
    )


DESIGNS = [rb.Box(1, 3), rb.Box(0.01, 10, log=True), rb.Levels([1, 2, 5])]
ERRORS = [rb.Box(-0.1, 0.1), rb.Normal(0, 0.1), rb.Scenarios([-0.1, 0.1]), rb.Samples([-0.1, 0, 0.1])]
SURROUNDINGS = [rb.Box(1, 100, log=True), rb.Ball(1, [0, 0]), rb.Gumbel(1, 0.1), rb.Scenarios([[1, 0], [0, 2]])]


@given(st.sampled_from(DESIGNS), st.sampled_from(ERRORS), st.booleans(), st.sampled_from(SURROUNDINGS))
@pytest.mark.thorough
def test_any_mix_of_variables_maps_to_the_cube_and_back_with_its_numbers_traced(design, error, relative, environment):
    problem = rb.Problem(
        None,
        {"a": design, "c": rb.Choice(["p", "q"])},
        {"u": environment},
        perturbation={"a": rb.Relative(error) if relative else error},
    )
    skeleton, numbers = split(problem.posed(), lift=True)

    def there_and_back(numbers):
        space = join(skeleton, numbers).space
        x, w = space.lattice.snap(jnp.full(space.design_size, 0.4)), jnp.full(space.scenario_size, 0.6)
        return space.embed(x, w), space.unit(space.point(x, w))

    np.testing.assert_allclose(*jax.jit(there_and_back)(numbers), atol=1e-9)
