import dataclasses
import pickle
from pathlib import Path

import jax
import loky
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._calls import CallNotMade
from jaxrobust._files.problem_file.method_names import catalogue, configured, named_method, parse_settings
from jaxrobust._files.problem_file.reading import read_problem_file
from jaxrobust._simulators.formulas import Formula

CLEAN = (Path(__file__).with_name("data") / "beam.toml").read_text("utf-8")
DESIGN = "[design]\na = [0, 1]\nb = 2\n"
BOX, NAMES = rb.Box([0, 2], [1, 2]), {"design": ["a", "b"]}


def load(folder, content):
    (path := folder / "задача 1.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_problem_file(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("[design]", "[Design]").replace("mean", "MEAN").replace("lognormal", "Log-Normal"),
        CLEAN.replace("1e-3", "1.0D-3").replace("80.5", '"80,5"').replace("40\n", "4e1\n"),
        CLEAN.replace('"höhe" =', "höhe\u00a0="),
        b"# Tr\xe4ger\n" + CLEAN.encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    problem, method, budget, seed, workers, tolerance = load(tmp_path, content)
    assert (method, budget, seed, workers, tolerance) == (None, 40, 1, 1, 0)
    assert problem.replace(cheap_constraints=()) == rb.Problem(
        None,
        rb.Box([20, 40], [80.5, 160]),
        rb.Joint([rb.LogNormal(3500, 500.25)]),
        objective=rb.CVaR(0.9),
        constraints=[rb.Chance(1e-3, joint=True)],
        names={"design": ["width", "höhe"], "environment": ["load"], "outputs": ["mass", "overstress"]},
    )
    assert problem.cheap_constraints[0](np.array([10.0, 100.0])) == 70


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("", {}),
        ("[simulator]\nnoise = 'Estimate'", {"noise": "estimate"}),
        ("[simulator]\nnoise = [0.1, 0]\n[constraints]\ng1 = {}", {"noise": [0.1, 0], "constraints": 1}),
        ("[environment]\nu1 = [1, 2]\nu2 = 5", {"environment": rb.Box([1, 5], [2, 5])}),
        ("[environment]\nu1 = {center = 1, radius = 2}\nu2 = 5", {"environment": rb.Ball([2, 0], [1, 5])}),
        ("[perturbation]\nB = [-1, 1]", {"perturbation": rb.Box([0, -1], [0, 1])}),
        ("[perturbation]\na.radius = 0.1\nb.radius = 0.1", {"perturbation": rb.Ball(0.1)}),
        (
            "[perturbation]\na.std = 0.1\n[objective]\nmeasure = 'mean plus std'\nr = 2",
            {"perturbation": rb.Joint([rb.Normal(0, 0.1), rb.Normal(0, 0)]), "objective": rb.MeanPlusStd(2)},
        ),
        (
            """[environment]
            u1 = {distribution = 'uniform', lower = 0, upper = 1}
            u2 = {distribution = 'truncated-normal', mean = 1, std = 2, lower = 0}
            [correlation]
            u2.u1 = 0.5
            [objective]
            measure = 'quantile'
            level = 0.9
            conditional = true
            [constraints]
            g1 = 'variance'
            g2.probability = 0.1""",
            {
                "environment": rb.Joint([rb.Uniform.between(0, 1), rb.TruncatedNormal(1, 2, 0)], [[1, 0.5], [0.5, 1]]),
                "objective": rb.Quantile(0.9, conditional=True),
                "constraints": [rb.Variance(), rb.Chance(0.1)],
            },
        ),
    ],
)
def test_each_kind_of_problem_is_that_of_python(tmp_path, content, arguments):
    assert load(tmp_path, DESIGN + content).problem == rb.Problem(None, BOX, names=NAMES, **arguments)


def test_a_failure_probability(tmp_path):
    content = "[environment]\nu1 = {distribution = 'gumbel', mean = 1, std = 2}\n[failure]\ng1.above = 3\ng2.above = 4"
    assert load(tmp_path, content).problem == rb.Reliability(None, [rb.Gumbel(1, 2)], above=[3, 4])


def test_a_cheap_objective_has_a_gradient(tmp_path):
    problem = load(tmp_path, DESIGN + "[objective]\nformula = '-a^2 + pi * max(a, b)'\n[constraints]\ng = {}").problem
    assert problem.output_names == ("g",)
    np.testing.assert_allclose(jax.grad(problem.cheap_objective)(np.array([-3.0, 2.0])), [6, np.pi])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("[environment]", "[enviroment]"), "unknown key 'enviroment'; did you mean 'environment'"),
        (CLEAN.replace("upper", "uper"), "design.höhe: unknown key 'uper'; did you mean 'upper'"),
        (CLEAN.replace("lognormal", "lognromal"), "environment.load.distribution: .* did you mean 'lognormal'"),
        (CLEAN.replace("3 * width", "3 * widht"), "slenderness.formula: 'widht' .* did you mean 'width'"),
        (CLEAN.replace("level = 0.9", ""), "objective.level: it is missing"),
        (CLEAN.replace("cvar", "mean"), "objective: 'level' does not apply"),
        (CLEAN.replace("level = 0.9", "level = 0,9"), "line 15, column 10.*decimal point"),
        (CLEAN.replace("80.5", "80,5"), "design.width: expected .* got 3 numbers"),
        (CLEAN.replace("[20, 80.5]", "[90, 80]"), "design.width: the bounds are reversed"),
        (CLEAN.replace("3500", "'3,500'"), "load.mean: '3,500' could"),
        (CLEAN.replace('"mass"', "\u201cmass\u201d"), "line 13.*straight quotes"),
        (CLEAN.replace('"mass"', '"Width"'), "used twice"),
        (CLEAN.encode("cp1252"), "line 7 is not UTF-8"),
        (CLEAN + "[method]\nname = 'RiskBound'", "did you mean 'RiskBounds'"),
        (CLEAN + "[method]\ninital = 4", "did you mean 'initial'"),
        (CLEAN + "[simulator]\npython = 'absent.py:f'", "no 'absent.py'"),
        (CLEAN + "[simulator]\ncommand = 'solver > out.txt'", "no shell"),
        (CLEAN + "[simulator]\ncommand = 'solver {{widht}}'", "did you mean 'width'"),
        (CLEAN + "[simulator]\ncommand = 'solver'\noutput = '../out'", "inside the folder"),
        (DESIGN + "[environment]\nu = [0, 1]\nv = [0, 1]\n[correlation]\nu.v = 0.5", "must have distributions"),
        ("[design]\n" + "".join(f"x{i} = [0, 1]\n" for i in range(1001)), "the limit is 1000"),
        ("#" * (2**20 + 1), "limit of 1 MiB"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("", r"under \[design\]"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "bytes",
)
def test_mistakes_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


@pytest.mark.parametrize(
    "source", ["open('f')", "a.real", "a[0]", "(lambda: 1)()", "a if a else 1", "'a'", "1 < 2", ""]
)
def test_a_formula_is_only_arithmetic(source):
    with pytest.raises(ValueError, match=r"formula|only numbers|no function"):
        Formula(source)


@given(st.floats(0.1, 10), st.floats(0.1, 10))
def test_formulas_follow_the_usual_precedence(a, b):
    formula = Formula("2 * lambda^2 / {wall thickness} - 1.5e-1 * sqrt(lambda) + 2^-1 + 1.e1")
    assert formula({"lambda": a, "wall thickness": b}, np) == pytest.approx(2 * a**2 / b - 0.15 * a**0.5 + 10.5)


def test_a_python_simulator_loads_late_and_travels(tmp_path):
    (tmp_path / "my model.py").write_text("def f(x):\n    return {'G': x[1], 'objective': x[0]}\n")
    problem = load(tmp_path, DESIGN + "[constraints]\ng = {}\n[simulator]\npython = 'my model.py:f'").problem
    assert pickle.loads(pickle.dumps(problem)).simulator([3, 4]) == [3, 4]
    problem = load(tmp_path, DESIGN + "[simulator]\npython = 'my model.py:ff'").problem
    with pytest.raises(ImportError, match="did you mean 'f'"):
        problem.simulator([3, 4])


def test_methods_by_name(tmp_path):
    search = dataclasses.replace(rb.methods.EGO().search, starts=8)
    expected = rb.methods.EGO(initial=9, kernel=rb.kriging.Matern32(), search=search)
    content = DESIGN + "[method]\nname = 'ego'\ninitial = 9\nkernel = 'matern32'\nsearch.starts = 8"
    assert load(tmp_path, content).method == expected
    assert (
        configured(named_method("EGO"), parse_settings(["initial=9", "kernel=Matern32", "search.starts=8"])) == expected
    )
    assert all(named_method(name.lower()) == getattr(rb.methods, name)() for name in catalogue())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (r"'C:\solver\run.exe job'", [r"C:\solver\run.exe", "job"]),
        (r"""'"C:\My Tools\run.exe" ..\job.inp'""", [r"C:\My Tools\run.exe", r"..\job.inp"]),
        (r"'\\server\share\run.exe'", [r"\\server\share\run.exe"]),
        (r"""'"\\server\share\run.exe"'""", [r"\\server\share\run.exe"]),
        (r"'python {{here}}\run.py out\{{call}}'", ["python", r"{{here}}\run.py", r"out\{{call}}"]),
        (r"'C:\\solver\\run.exe'", [r"C:\solver\run.exe"]),
        (r"'my\ solver \*.inp #1'", ["my solver", "*.inp", "#1"]),
        (r'''"""grep '\\d' "a\\"b" """''', ["grep", r"\d", 'a"b']),
        (r'["printf", "a = 1\n"]', ["printf", "a = 1\n"]),
    ],
)
def test_a_command_keeps_the_backslashes_that_were_meant(tmp_path, command, words):
    simulator = load(tmp_path, f"{DESIGN}[simulator]\ncommand = {command}").problem.simulator
    assert [argument.source for argument in simulator.arguments] == words


@pytest.mark.parametrize(
    "lines",
    [
        r'command = "C:\tools\run.exe"',
        r'command = ["bin\new.exe"]',
        r'command = ["python", "{{here}}\test.py"]',
        r'command = ["run", "D:\new"]',
        'command = "run"\n' + r'failure = ["\bDIVERGED\b"]',
        'command = "run"\n' + r'success = "done\b"',
        'command = "run"\n' + r'output = "out\results"',
        'command = "run"\n' + r'read.s = { pattern = "\bs = (.*)" }',
    ],
)
def test_a_backslash_that_toml_has_eaten_is_refused(tmp_path, lines):
    with pytest.raises(ValueError, match="single quotes"):
        load(tmp_path, f"{DESIGN}[simulator]\n{lines}")


def test_two_files_of_one_name_are_refused(tmp_path):
    for folder in ("fine", "coarse"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mesh").write_text("")
    with pytest.raises(ValueError, match="would both be mesh"):
        load(tmp_path, DESIGN + "[simulator]\ncommand = 'run'\nfiles = ['fine/mesh', 'coarse/mesh']")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[perturbation]\na = [-1, 1]\nA = [-2, 2]", "'a' is given twice"),
        ("[environment]\nu = {mean = 0, std = 1}\nv = {mean = 0, std = 1}\n[correlation]\nu.v = 0.5\nv.u = 0.2", "0.5"),
    ],
)
def test_two_entries_that_disagree_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, DESIGN + content)


def test_a_second_limit_on_an_output_keeps_its_ceiling(tmp_path):
    content = DESIGN + "[constraints]\nsag = {upper = 5, ceiling = 9}\nrise = {output = 'sag', lower = 1%s}"
    assert load(tmp_path, content % "").problem == load(tmp_path, content % ", ceiling = 9").problem


def test_a_function_that_is_edited_before_a_worker_loads_it_is_not_run(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    return 1\n")
    content = DESIGN + "[simulator]\npython = 'model.py:f'"
    sent = pickle.dumps(load(tmp_path, content).problem.simulator)
    (tmp_path / "model.py").write_text("def f(x):\n    return 2\n")
    with pytest.raises(CallNotMade, match=r"model\.py was edited"):
        pickle.loads(sent).as_returned([0, 2])
    assert load(tmp_path, content).problem.simulator([0, 2]) == 2


@pytest.mark.slow
def test_a_python_simulator_runs_in_a_process_of_loky(tmp_path):
    (tmp_path / "beside.py").write_text("GAIN = 3\n")
    (tmp_path / "model.py").write_text("from beside import GAIN\n\nf = lambda x: GAIN * x[0]\n")
    simulator = load(tmp_path, DESIGN + "[simulator]\npython = 'model.py:f'").problem.simulator
    assert simulator([1, 2]) == 3
    with loky.ProcessPoolExecutor(1) as pool:
        assert pool.submit(simulator, [2, 2]).result() == 6


def test_a_choice_of_numbers_goes_by_its_values(tmp_path):
    content = "[design]\nnozzle.choice = [1, 2, 3]\n[simulator]\ncommand = ['echo', '{{nozzle}}']\n"
    simulator = load(tmp_path, content).problem.simulator
    assert [simulator({"nozzle": nozzle})[0] for nozzle in (1, 2, 3)] == [1, 2, 3]
    for formula in ("outputs.objective = '2 * nozzle'", "[constraints]\ng.formula = 'nozzle'"):
        with pytest.raises(ValueError, match="list numbers as levels"):
            load(tmp_path, content + formula)


def test_a_catalogue_may_have_ten_thousand_levels(tmp_path):
    problem = load(tmp_path, f"[design]\nsize.levels = {list(range(10_000))}").problem
    assert len(problem.columns[0].numbers) == 10_000
    with pytest.raises(ValueError, match=r"design\.size: .*10,?000"):
        load(tmp_path, f"[design]\nsize.levels = {list(range(10_001))}")


@pytest.mark.parametrize("source", ["twin_model.py", "twin_model"])
def test_two_folders_with_files_of_one_name_keep_their_own_simulators(tmp_path, source):
    simulators = []
    for gain in (2, 3):
        (folder := tmp_path / str(gain)).mkdir()
        (folder / "twin_constants.py").write_text(f"GAIN = {gain}\n")
        (folder / "twin_model.py").write_text("from twin_constants import GAIN\n\nf = lambda x: GAIN * x[0]\n")
        simulators.append(load(folder, DESIGN + f"[simulator]\npython = '{source}:f'").problem.simulator)
    assert [simulator([1, 2]) for simulator in simulators * 2] == [2, 3, 2, 3]


def test_a_tolerance_is_a_share_of_the_value(tmp_path):
    assert load(tmp_path, "tolerance = 0.02\n[design]\nx = [0, 1]").tolerance == 0.02
    with pytest.raises(ValueError, match="tolerance: expected a share"):
        load(tmp_path, "tolerance = 2\n[design]\nx = [0, 1]")
