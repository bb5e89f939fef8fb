"""Studies: the same runs however they are made, and the folder that keeps them."""

import csv
import json
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_programs import compilations

import jaxrobust as rb
from jaxrobust._calls.simulator import frozen_simulator
from jaxrobust._programs import xla
from jaxrobust._programs.programs import Programs
from jaxrobust._runners import engines
from jaxrobust._runners.plan import make_plan
from jaxrobust._statement import digest

TRACES = []


@dataclass(frozen=True)
class RandomSearch(rb.methods.Method):
    """A method that compiles quickly."""

    tag: int = 0

    def init(self, problem, key, budget, data=None):
        return key, jnp.zeros(problem.space.split), jnp.array(jnp.inf, float)

    def ask(self, problem, state, pending=None):
        TRACES.append(self.tag)
        key, draw = jax.random.split(state[0])
        return (key, *state[1:]), problem.space.design(jax.random.uniform(draw, (problem.space.design_size,)))

    def tell(self, problem, state, point, outputs):
        return state[0], jnp.where(outputs[0] < state[2], point, state[1]), jnp.fmin(outputs[0], state[2])

    def result(self, problem, state):
        return rb.methods.Answer(*state[1:])


def bowl(x, key):
    return x @ x + 0.01 * jax.random.normal(key)


def factored(x):
    """A simulator that calls LAPACK."""
    return jnp.linalg.cholesky(jnp.eye(40) + jnp.outer(*[jnp.tile(x, 20)] * 2)).sum()


def assorted(x):
    table = jnp.sin(jnp.arange(3000.0).reshape(50, 60) * x[0])
    square = table[:16, :16] @ table[16:32, :16]
    counts = jnp.zeros(4).at[jnp.array([0, 2, 2])].add(jax.scipy.special.ndtr(x[1]))
    return (
        (table @ table[0] + table[:, 1] @ table[:, :50]).sum()
        + square.max()
        + counts.at[3].set(5)[table[0, :4].argmax()]
    )


BOX = rb.Box([-1, -1], 1)
SETTINGS = {"noise": "estimate", "names": {"design": ["=1+1", "a;@b"]}}
PROBLEM = rb.Problem(bowl, BOX, **SETTINGS)


def study(runs=7, problem=PROBLEM, budget=20, **options):
    return rb.study(problem, runs, budget, **{"method": RandomSearch(), "seed": 5, **options})


def sweep(**options):
    """Two cases that differ in a number, and in which some calls fail."""
    cases = [rb.Problem(lambda x, shift: jnp.sqrt(x[0] + shift), BOX, parameters=shift) for shift in (0.3, 0.6)]
    return study(11, cases, method=rb.methods.OnePlusOne(), **options)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-15)


@pytest.fixture
def made(monkeypatch):
    """The runs that threads make; `made.interrupt` names one at which Ctrl-C arrives."""

    class Made(list):
        interrupt = None

    log, threaded = Made(), engines.threaded

    def watched(*arguments):
        engine = threaded(*arguments)

        def execute(keys, programs):
            if keys[0, 0] == log.interrupt:
                raise KeyboardInterrupt
            log.append(int(keys[0, 0]))
            return engine.execute(keys, programs)

        return engine._replace(execute=execute, threads=1)

    monkeypatch.setattr(engines, "threaded", watched)
    return log


def test_run_zero_is_that_of_the_other_runners():
    runs = study()
    assert len(np.unique(runs.value)) == 7
    single = rb.run(PROBLEM, key=jax.random.key(5), budget=20, method=RandomSearch())
    for other in (single, rb.minimize(PROBLEM, 20, seed=5, method=RandomSearch())):
        np.testing.assert_allclose(runs.evaluations.outputs[0], other.evaluations.outputs, rtol=1e-12)
    assert not np.isin(study(seed=6).value, runs.value).any()


@pytest.mark.parametrize("chunk", [None, 3])
def test_vmap_makes_the_same_runs_in_uneven_chunks(chunk):
    assert_same(study(mode="vmap", chunk=chunk), study(9)[:7])


@pytest.mark.parametrize(("tag", "options"), [(1, {}), (2, {"mode": "vmap", "chunk": 4})])
def test_a_users_method_is_traced_once_in_a_study_and_compiled_once_in_all(tag, options, monkeypatch):
    monkeypatch.setattr(engines, "usable_cores", lambda: 4)
    study(11, method=RandomSearch(tag), seed=0, **options)
    assert TRACES.count(tag) == 1
    with compilations() as events:
        study(11, method=RandomSearch(tag), seed=1, **options)
    assert TRACES.count(tag) == 2
    assert "backend_compile_duration" not in dict(events)


def test_failed_calls_take_the_same_course_in_both_modes():
    problem = rb.Problem(lambda x: jnp.sqrt(x[0]), BOX)
    runs = study(problem=problem)
    assert np.isnan(runs.evaluations.outputs).any() and (runs.calls == 20).all()
    assert_same(runs, study(problem=problem, mode="vmap"))


@pytest.mark.parametrize(("simulator", "fusible"), [(assorted, True), (factored, False)])
def test_a_loop_is_fused_only_if_it_can_be_and_computes_the_same(simulator, fusible):
    assert xla.fusible(jax.make_jaxpr(simulator)(jnp.zeros(2))) == fusible
    points, outputs = study(2, rb.Problem(simulator, BOX))[1].evaluations
    np.testing.assert_allclose(outputs[:, 0], jax.jit(jax.vmap(simulator))(points), rtol=1e-9)


def test_chunks_shrink_to_fit_the_working_memory(monkeypatch):
    programs = Programs(make_plan(PROBLEM, RandomSearch(), 1000)[0], frozen_simulator(PROBLEM))
    assert engines.vectorized(programs, None, 500, None, False).width == 500
    monkeypatch.setattr(engines, "CPU_WORKING_BYTES", 2**22)
    width = engines.vectorized(programs, None, 500, None, False).width
    result_bytes = 1000 * 8 * 8  # Each call has a point, an output, and a design, value and interval in the trace.
    assert 2**22 / 4 < width * result_bytes <= 2**22


def test_a_chunk_is_narrowed_when_the_code_for_failed_calls_needs_more_memory(monkeypatch):
    widths = []

    def working_bytes(batches, runs):
        widths.append(runs)
        return runs * engines.CPU_WORKING_BYTES // (3 if batches.may_fail else 8)

    monkeypatch.setattr(engines._Batches, "working_bytes", working_bytes)
    problem = rb.Problem(lambda x: jnp.sqrt(x[0]), BOX)
    assert_same(study(problem=problem, mode="vmap"), study(problem=problem))
    assert widths == [7, 7, 3]


@pytest.mark.default_precision
def test_precision_is_an_argument_and_not_a_global_setting():
    assert study().value.dtype == np.float64
    assert study(dtype=np.float32).evaluations.points.dtype == np.float32
    assert study().value.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_the_bar_is_drawn_only_on_request_off_a_terminal(capsys):
    study()
    assert capsys.readouterr().err == ""
    study(progress=True)
    assert "7/7" in capsys.readouterr().err


def test_the_folder_can_be_read_without_the_package(tmp_path):
    runs = study(save=tmp_path, chunk=3)
    header = json.loads((tmp_path / "study.json").read_text())
    assert (header["format"], header["version"], header["study"]["seed"]) == ("jaxrobust-study", 3, 5)
    chunks = [dict(np.load(path, allow_pickle=False)) for path in tmp_path.glob("runs-*.npz")]
    assert sorted(np.concatenate([chunk["run"] for chunk in chunks])) == list(range(7))
    for chunk in chunks:
        assert len(chunk["run"]) <= 3 and set(chunk) == {"run", "study", *header["arrays"]}
        np.testing.assert_array_equal(chunk["evaluations.points"], runs.evaluations.points[chunk["run"]])
    names, *rows = csv.reader((tmp_path / "summary.csv").read_text().splitlines())
    assert names == ["run", "status", "calls", "feasible", "value", "low", "high", "x._1_1", "x.a__b", "warnings"]
    assert [float(row[4]) for row in rows] == list(runs.value)


def test_an_interrupted_study_resumes_and_can_grow_or_shrink(tmp_path, made):
    whole, made.interrupt = study(9), 4
    with pytest.raises(KeyboardInterrupt):
        study(save=tmp_path)
    made.interrupt = None
    for runs, new in ((7, [4, 5, 6]), (9, [7, 8]), (3, [])):
        made.clear()
        assert_same(study(runs, save=tmp_path), whole[:runs])
        assert made == new


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 6}, "seed is 5, not 6"),
        ({"budget": 21}, "budget is 20, not 21"),
        ({"dtype": "float32"}, "dtype"),
        ({"method": RandomSearch(3)}, "method.tag is 0, not 3"),
        ({"data": ([[0, 0]], [1])}, "earlier data"),
        ({"problem": rb.Problem(bowl, rb.Box([-2, -1], 1), **SETTINGS)}, r"problem.design.parts\[0\].lower"),
        ({"problem": PROBLEM.replace(simulator=lambda x, key: bowl(x, key) + 1e-9)}, "simulator is a different"),
    ],
)
def test_a_different_study_is_refused_with_the_reason(tmp_path, change, reason):
    study(2, save=tmp_path)
    with pytest.raises(ValueError, match=reason):
        study(2, save=tmp_path, **change)


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("runs-000000.npz", lambda old: old[:100], "Delete that file"),
        ("study.json", lambda old: old[:100], "not valid JSON"),
        ("study.json", lambda old: old.replace(b'"version": 3', b'"version": 4'), "format version 4"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, name, damage, words):
    study(2, save=tmp_path)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(ValueError, match=words):
        study(2, save=tmp_path)


def test_a_changed_table_cannot_resume_a_study(tmp_path):
    table = np.ones(400)

    @dataclass(frozen=True)
    class Scaled(RandomSearch):
        def result(self, problem, state):
            return rb.methods.Answer(state[1], jnp.mean(state[2] * table))

    cases = {
        "simulator is a different program": {"problem": rb.Problem(lambda x: jnp.mean(x[0] * table), BOX)},
        "method of your own is a different program": {"method": Scaled()},
    }
    for reason, options in cases.items():
        study(1, save=tmp_path / reason, **options)
        table[200] = 2
        with pytest.raises(ValueError, match=reason):
            study(2, save=tmp_path / reason, **options)
        table[200] = 1
        assert len(study(2, save=tmp_path / reason, **options).x) == 2


def test_a_released_study_that_knew_the_users_code_by_name_is_read_but_not_continued(tmp_path, caplog):
    saved = study(2, save=tmp_path)
    header = json.loads((tmp_path / "study.json").read_text())
    header["study"]["problem"] = header["study"].pop("programs")
    (tmp_path / "study.json").write_text(json.dumps(header))
    for file in tmp_path.glob("runs-*.npz"):
        np.savez(file, **dict(np.load(file)) | {"study": digest(header["study"])})

    assert_same(study(2, save=tmp_path), saved)
    assert "a change in its code cannot be seen" in caplog.text
    with pytest.raises(ValueError, match="no runs can be added"):
        study(3, save=tmp_path)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        study(save=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"runs": 0}, "runs"),
        ({"mode": "gpu"}, "mode"),
        ({"chunk": 0}, "chunk"),
        ({"save": __file__}, "is a file"),
        ({"dtype": "float16"}, "dtype"),
        ({"runs": 100_000, "budget": 1_000_000}, "the limit is 8 GiB"),
    ],
)
def test_bad_settings_are_refused_before_any_run(options, words, made):
    with pytest.raises(ValueError, match=words):
        study(**options)
    assert not made
