"""Sweeps, comparisons, and studies that are read without their simulator."""

import dataclasses
import json
import shutil
import subprocess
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
from jaxrobust._comparison import Comparison, median_interval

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
    assert len(found.notes) == 1 and found.notes[0] in repr(found)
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


def test_the_figure_draws_the_regrets_of_the_table(comparison):
    found, _ = comparison
    for row in found.table():
        ax = rb.plot.regret(found, row["problem"], ax=Figure().subplots())
        (curve,) = [line for line in ax.lines if line.get_label() == row["method"]]
        assert curve.get_ydata()[-1] == row["regret"]
        assert ax.get_ylim()[0] <= row["regret"] and (row["regret"] > 0 or ax.get_yscale() == "symlog")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and Poppler")
@pytest.mark.parametrize("kind", ["summary", "tests"])
def test_latex_sets_the_table_within_a_page_and_keeps_names_as_text(comparison, tmp_path, kind):
    found, _ = comparison
    names = {"CMA_ES & co": r"[a] \relax 5% $#", "constant": "*<b>|--{c}"}
    studies = {(problem, names[method]): runs for (problem, method), runs in found.studies.items()}
    regrets = {(problem, names[method]): values for (problem, method), values in found.regrets.items()}
    Comparison(studies, regrets, found.calls, found.targets, ("A note.",)).write(tmp_path / "table.tex", kind)
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\noindent\input{table}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, text=True)
    assert all(words in text for words in (*names.values(), "A note."))
    assert kind != "summary" or "Overfull" not in (tmp_path / "paper.log").read_text()


def test_a_changed_initial_design_is_announced_before_any_run(caplog):
    methods = {"ours": None, "EGRO": rb.methods.EGRO.paper(), "set": dataclasses.replace(rb.methods.EGRO(), initial=5)}
    with pytest.raises(ValueError, match="runs must"):
        rb.compare("f1", methods, runs=0, budget=60)
    (message,) = caplog.messages
    assert "On f1, ours starts from the common initial design of 20 points" in message


def test_earlier_data_reach_the_runs_of_their_own_problem():
    data = np.array([[1.0, -1.0]]), np.array([2.0])
    with pytest.raises(ValueError, match="data must be a dict with keys among 'a', 'b'"):
        rb.compare({"a": case(1.0), "b": case(2.0)}, METHODS, 2, 20, data=data)
    problems = {"a": case(1.0)}
    found = rb.compare(problems, rb.methods.OnePlusOne(), 2, 20, data={"a": data})
    np.testing.assert_array_equal(found.studies["a", "OnePlusOne"].evaluations.points[:, 0], [[1, -1]] * 2)


@pytest.mark.slow
def test_a_comparison_in_float32_is_judged_in_float64():
    """The optimum is on a bound that float32 cannot hold."""
    problem = rb.Problem(lambda x: {"y": x["a"]}, {"a": rb.Box(0.7, 2)}, objective=rb.Minimize("y"))
    found = rb.compare(problem, rb.methods.OnePlusOne(), 4, 100, dtype="float32", mode="vmap", chunk=2)
    assert found.studies["problem", "OnePlusOne"].value.dtype == np.float32
    assert found.regrets["problem", "OnePlusOne"].dtype == np.float64
    assert 0 <= found.table()[0]["regret"] < 1e-3
