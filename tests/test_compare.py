"""Sweeps, comparisons, and studies that are read without their simulator."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import stats
from test_programs import compilations

import jaxrobust as rb
from jaxrobust._cli.commands import main
from jaxrobust._comparison import median_interval

RELEASE = Path(__file__).parent / "data" / "release-1"
METHODS = {"CMA_ES & co": rb.methods.CMAES(), "constant": rb.methods.OnePlusOne.paper()}


def shifted(x, p):
    return ((x - p["centre"]) ** 2).sum() + p["floor"]


def case(centre):
    return rb.Problem(
        shifted, rb.Box([-5, -5], 5 + centre), parameters={"centre": centre * np.array([1, -1]), "floor": 2 * centre}
    )


@pytest.mark.parametrize("mode", ["threads", "vmap"])
def test_a_sweep_of_parameters_and_settings_is_one_program(mode, tmp_path):
    def sweep(centres, **options):
        methods = [rb.methods.OnePlusOne(step=0.1 * centre) for centre in centres]
        return rb.study(list(map(case, centres)), 2, 300, method=methods, mode=mode, **options)

    first = sweep([1.0, 2.0, 3.0], save=tmp_path)
    with compilations() as events:
        second = sweep([3.0, 0.5, 1.5])
    assert "backend_compile_duration" not in dict(events)
    for runs, centre in zip(first + second, [1, 2, 3, 3, 0.5, 1.5], strict=True):
        np.testing.assert_allclose(runs.x, [[centre, -centre]] * 2, atol=1e-3)
        np.testing.assert_allclose(runs.value, 2 * centre, atol=1e-5)
    np.testing.assert_allclose(first[2].evaluations.points, second[0].evaluations.points)
    np.testing.assert_array_equal(rb.load_study(tmp_path / "case-1").x, first[1].x)


@pytest.mark.slow
def test_one_simulator_with_parameters_serves_the_runners_and_the_optimum():
    def solved(centre):
        return rb.run(case(centre), key=jax.random.key(0), budget=300, method=rb.methods.OnePlusOne()).value

    assert rb.minimize(case(1.0), 300, method=rb.methods.OnePlusOne()).value == pytest.approx(2)
    assert rb.verify(case(1.0), [1, 0]).nominal == pytest.approx(3)
    np.testing.assert_allclose(jax.vmap(solved)(jnp.array([1.0, 2.0])), [2, 4])
    assert jax.grad(lambda centre: rb.optimum(case(centre)).value)(1.0) == pytest.approx(2)
    for transform in (jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))):
        with pytest.raises(TypeError, match=r"use rb\.optimum"):
            transform(solved)(1.0)
    assert jax.grad(lambda centre: centre * jax.lax.stop_gradient(solved(centre)))(1.0) == pytest.approx(2)
    for runner in (lambda problem: rb.minimize(problem, 9), lambda problem: rb.study(problem, 2, 9)):
        with pytest.raises(TypeError, match=r"use rb\.run"):
            jax.jit(lambda centre, runner=runner: runner(case(centre)).value)(1.0)


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    return rb.compare({"branin": "branin", "../own": case(1.0)}, METHODS, 12, 500, save=folder), folder


def test_a_comparison_agrees_with_its_runs_and_with_scipy(comparison):
    found, folder = comparison
    finals = [rb.problems.get("branin").gap(found.studies["branin", name].x) for name in METHODS]
    summary, target = found.to_frame().set_index(["problem", "method"]), found.targets["branin"]
    np.testing.assert_allclose(summary.loc["branin", "regret"], np.median(finals, 1))
    assert summary.loc[("../own", "CMA_ES & co"), "solved"] == 1 and len(list(folder.glob("*/*/study.json"))) == 4
    reached = found.studies["branin", "constant"].trace.value - 10 / (8 * np.pi) <= target
    np.testing.assert_array_equal(
        found.calls_to_target("branin", "constant"), np.where(reached.any(1), reached.argmax(1) + 1, np.inf)
    )
    test = found.table("tests")[0]
    assert test["p"] == pytest.approx(stats.wilcoxon(*np.log(np.maximum(finals, target))).pvalue, rel=0.3)
    assert test["wins"] + test["ties"] + test["losses"] == 12 and test["wins"] > test["losses"]
    profile = found.to_frame("profile").groupby("method")["solved"].max()
    np.testing.assert_allclose(profile, summary.groupby("method")["solved"].mean())


def test_a_comparison_is_written_drawn_and_resumed(comparison, tmp_path):
    found, folder = comparison
    found.write(tmp_path / "t.csv", "runs")
    pandas.testing.assert_frame_equal(pandas.read_csv(tmp_path / "t.csv"), found.to_frame("runs"))
    found.write(tmp_path / "t.tex")
    assert r"{CMA\_ES \& co}" in (tmp_path / "t.tex").read_text()
    assert len(rb.plot.regret(found, "branin", ax=Figure().subplots()).lines) == 3
    assert len(rb.plot.profile(found, ax=Figure().subplots()).lines) == 2
    written = {path: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}
    again = rb.compare(["branin"], METHODS, 12, 500, save=folder)
    assert again.table() == found.table()[:2] and written == {
        path: path.stat().st_mtime_ns for path in folder.rglob("*.npz")
    }


def test_the_command_compares_presets(tmp_path):
    words = ["compare", "branin", "-m", "CMAES", "-m", "OnePlusOne.paper", "--runs", "12", "--budget", "500", "--json"]
    done = CliRunner().invoke(
        main, [*words, "--figure", str(tmp_path / "f.png"), "--table", str(tmp_path / "t.xlsx")], catch_exceptions=False
    )
    assert json.loads(done.stdout)["tests"][0]["against"] == "OnePlusOne.paper"
    assert len(pandas.read_excel(tmp_path / "t.xlsx")) == 2 and (tmp_path / "f.png").stat().st_size


def test_the_interval_of_a_median_covers_it():
    low, _, high = median_interval(np.random.default_rng(0).exponential(size=(31, 2000)))
    assert 0.92 < ((low < np.log(2)) & (np.log(2) < high)).mean() < 0.99


@pytest.mark.slow
def test_kriging_methods_share_their_initial_design():
    found = rb.compare("f1", {"ours": None, "EGRO": rb.methods.EGRO.paper()}, 2, 24)
    np.testing.assert_allclose(*(runs.evaluations.points[:, :16] for runs in found.studies.values()))


@pytest.mark.parametrize("name", ["bowl", "saddle"])
def test_a_released_study_is_read_without_its_simulator_under_any_jax(name):
    runs, expected = rb.load_study(RELEASE / name), json.loads((RELEASE / "expected.json").read_text())[name]
    assert runs.x.tolist() == expected["x"] and "2 runs" in repr(runs)
    np.testing.assert_allclose(runs[1].model.predict([0.5, 0.5])[0], expected["predicted"][0], rtol=1e-4)


def test_a_saved_study_of_a_named_problem_is_read_as_it_was_returned(tmp_path):
    problem = rb.Problem(
        lambda x: {"y": x["a"], "spare": 2 * x["a"]},
        {"a": rb.Box(1, 2)},
        objective=rb.Maximize(lambda x: -x["a"]),
        constraints=[rb.Limit("y", lower=1.5)],
    )
    runs = rb.study(problem, 3, 50, method=rb.methods.OnePlusOne(), save=tmp_path, chunk=2)
    read = rb.load_study(tmp_path)
    assert repr(read) == repr(runs) and repr(read[1]) == repr(runs[1])
    jax.tree.map(
        np.testing.assert_array_equal, (read.x, read.readings, read.trace), (runs.x, runs.readings, runs.trace)
    )
