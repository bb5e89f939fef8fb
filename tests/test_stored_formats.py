"""Models and studies in today's format: what their files hold, and how they take in those of earlier formats."""

import dataclasses
import json
import runpy
import shutil
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._files import read_header, read_runs, statement_to_schema, write_runs
from jaxrobust._results import plain
from jaxrobust._statement import Front, digest

FIRST = Path(__file__).parent / "data" / "release-1"
SECOND = FIRST.with_name("release-2")
second = types.SimpleNamespace(**runpy.run_path(str(SECOND / "stored.py")))
PROBLEMS = runpy.run_path(str(SECOND / "statements.py"))["PROBLEMS"]


def contents(path):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(str(arrays.pop("description"))), arrays


def rewrite(path, description, arrays):
    with path.open("wb") as file:
        np.savez(file, description=json.dumps(description), **arrays)


def assert_same_leaves(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.fixture(scope="module")
def saved_plate(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "plate.model"
    rb.save_model(path, rb.load_model(SECOND / "plate.model"))
    return path


def test_a_model_holds_its_calls_as_the_simulator_returned_them(saved_plate):
    description, arrays = contents(saved_plate)
    assert description["version"] == 3
    assert description["outputs"] == [
        {"name": "margin", "sign": -1, "offset": 0, "limit": None},
        {"name": "life", "sign": -1, "offset": 100, "limit": 0},
    ]
    width, depth, load = arrays["points"].T
    returned = second.plate({"width": width, "depth": depth}, {"load": load})
    np.testing.assert_allclose(arrays["outputs.0.values"], returned["margin"], rtol=1e-12)
    np.testing.assert_allclose(arrays["outputs.1.values"], returned["life"], rtol=1e-12)


def test_the_two_sides_of_a_limit_are_stored_as_one_output(tmp_path):
    model = rb.load_model(SECOND / "tie.model")
    rb.save_model(tmp_path / "model", model)
    description, arrays = contents(tmp_path / "model")
    assert [output["name"] for output in description["outputs"]] == ["stress"]
    diameter, bars = arrays["points"][:10].T
    np.testing.assert_allclose(arrays["outputs.0.values"][:10], 40 / diameter**2 / bars, rtol=1e-12)
    assert np.isnan(arrays["points"][10:]).all() and np.isnan(arrays["outputs.0.values"][10:]).all()
    assert_same_leaves(rb.load_model(tmp_path / "model"), model)


def test_hyperparameters_keep_their_values_under_other_ranges(saved_plate, tmp_path):
    description, arrays = contents(saved_plate)
    low, high = description["ranges"]["log_length_scales"][0]
    description["ranges"]["log_length_scales"] = [[0, 1]] * 3
    for name in ("outputs.0.log_length_scales", "outputs.1.log_length_scales"):
        arrays[name] = low + arrays[name] * (high - low)
    rewrite(tmp_path / "model", description, arrays)
    np.testing.assert_allclose(rb.load_model(tmp_path / "model").positions, rb.load_model(saved_plate).positions)


def test_a_ceiling_is_stored_as_a_ceiling_though_the_output_was_modelled_reversed(saved_plate, tmp_path):
    model = rb.load_model(saved_plate)
    marks = np.zeros_like(model.data.marks)
    marks[:3, 1] = [1, -2, 3]
    marked = dataclasses.replace(model, data=model.data._replace(marks=marks))
    rb.save_model(tmp_path / "model", marked)
    assert contents(tmp_path / "model")[1]["outputs.1.marks"][:4].tolist() == [1, -2, 3, 0]
    assert_same_leaves(rb.load_model(tmp_path / "model"), marked)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("extra", [{"gradient": "returned"}, {"noise": "returned"}], ids=["slopes", "variances"])
def test_slopes_and_returned_variances_are_kept(extra, dtype, tmp_path):
    problem = rb.Problem(None, {"x": rb.Box(0, 2)}, objective=rb.Maximize("gain"), **extra)
    rng = np.random.default_rng(0)
    data = rb.surrogate.Data(
        z=rng.random((4, 1), dtype),
        y=rng.random((4, 1, 2 if problem.gradient else 1), dtype),
        repeats=np.ones(4, np.int32),
        failed=np.zeros(4, bool),
        count=np.array(4, np.int32),
        noise=None if problem.gradient else rng.random((4, 1), dtype),
    )
    with jax.enable_x64(dtype is np.float64):
        model = rb.surrogate.Surrogate.unfitted(problem.statement(), data)
    rb.save_model(tmp_path / "model", model)
    assert_same_leaves(rb.load_model(tmp_path / "model"), model)
    if problem.gradient:
        np.testing.assert_array_equal(contents(tmp_path / "model")[1]["outputs.0.slopes"], data.y[:, 0, 1:])


@pytest.mark.parametrize(
    ("name", "point"),
    [("discrete", [2.1, 0.5, 1, 30, 1.5, 6, 1, 2, 1, 3]), ("trade-off", [2, 7, 1, 0.4, 0.25, 1])],
)
def test_a_model_of_any_variables_holds_its_statement_and_its_points(name, point, tmp_path):
    problem = PROBLEMS[name]
    data = rb.surrogate.Data(
        z=np.asarray(jax.jit(problem.space.unit)(np.array([point], float))),
        y=np.zeros((1, problem.outputs, 1)),
        repeats=np.zeros(1, np.int32),
        failed=np.ones(1, bool),
        count=np.array(1, np.int32),
        partial=np.zeros((1, problem.outputs), bool) if problem.may_lack_outputs else None,
    )
    model = rb.surrogate.Surrogate.unfitted(problem.statement(), data)
    rb.save_model(tmp_path / "model", model)
    description, arrays = contents(tmp_path / "model")
    assert description["statement"] == statement_to_schema(problem)
    np.testing.assert_allclose(arrays["points"], [point])
    assert_same_leaves(rb.load_model(tmp_path / "model"), model)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_model_of_any_goals_opens_under_the_sign_and_offset_of_its_fit(name, tmp_path):
    problem = json.loads((SECOND / "statements.json").read_text())[name]["model"]
    rows = len(problem["fields"]["output_names"])
    outputs = len(PROBLEMS[name].output_names)
    description, arrays = contents(SECOND / "joint.model")
    fields = description["model"]["fields"]
    fields["problem"] = problem
    data = {key: field["array"] for key, field in fields["data"]["fields"].items() if field}
    arrays[data["y"]] = np.ones((len(arrays[data["z"]]), rows, 1))
    arrays[data["marks"]] = np.zeros((len(arrays[data["z"]]), rows), np.int8)
    arrays[fields["positions"]["array"]] = np.full((outputs, 7), 0.5)
    rewrite(tmp_path / "model", description, arrays)
    # A model is refused if today's signs, offsets or limits differ from those in its file.
    assert rb.load_model(tmp_path / "model").positions.tolist() == [[0.5] * 7] * outputs


def test_the_models_of_all_runs_are_saved_together(tmp_path):
    models = rb.load_study(SECOND / "plate").model
    rb.save_model(tmp_path / "models", models)
    assert_same_leaves(rb.load_model(tmp_path / "models"), models)


def test_a_model_that_was_fitted_under_another_sign_is_refused(saved_plate, tmp_path):
    description, arrays = contents(saved_plate)
    description["outputs"][0]["sign"] = 1
    rewrite(tmp_path / "model", description, arrays)
    with pytest.raises(ValueError, match="other signs"):
        rb.load_model(tmp_path / "model")


def test_a_model_that_lacks_an_array_is_called_damaged(saved_plate, tmp_path):
    description, arrays = contents(saved_plate)
    del arrays["outputs.1.kernel_shape"]
    rewrite(tmp_path / "model", description, arrays)
    with pytest.raises(ValueError, match="damaged"):
        rb.load_model(tmp_path / "model")


@settings(max_examples=100)
@given(place=st.floats(0, 1, exclude_max=True), flipped=st.integers(1, 255))
def test_a_model_with_an_altered_byte_is_refused_or_unchanged(saved_plate, place, flipped):
    damaged = bytearray(saved_plate.read_bytes())
    damaged[int(place * len(damaged))] ^= flipped
    path = saved_plate.with_name("damaged.model")
    path.write_bytes(damaged)
    try:
        model = rb.load_model(path)
    except ValueError as error:
        assert "damaged" in str(error) or "the limit is" in str(error)
    else:
        assert_same_leaves(model, rb.load_model(saved_plate))


@pytest.mark.parametrize("source", [FIRST / "bowl", FIRST / "saddle", SECOND / "plate"], ids=lambda path: path.name)
def test_a_folder_may_hold_runs_of_several_formats(source, tmp_path):
    folder = shutil.copytree(source, tmp_path / "study")
    before = rb.load_study(folder)
    second_run = jax.tree.map(lambda leaf: leaf[1:], plain(before))
    study = digest(read_header(folder)["study"])
    write_runs(folder / "runs-000001.npz", study, np.array([1]), second_run, before.problem)
    assert "model.outputs.0.values" in np.load(folder / "runs-000001.npz")
    assert_same_leaves(rb.load_study(folder), before)


def test_a_front_readings_and_a_model_of_the_users_own_are_read_back(tmp_path):
    runs = plain(rb.load_study(SECOND / "plate"))
    table = np.arange(12.0).reshape(2, 3, 2)
    runs = dataclasses.replace(
        runs,
        front=Front(table, table + 1, np.stack([table, table], -1), np.ones((2, 2))),
        readings={"peak.time": table[:, :, 0]},
        cost=np.array([3.5, 4.0]),
        model={"weights": table, "pair": (table[:, 0], table[:, 1])},
    )
    header = {"study": {"seed": 1}}
    write_runs(tmp_path / "runs.npz", digest(header["study"]), np.array([4, 7]), runs, runs.problem)
    one_run = jax.tree.map(lambda leaf: leaf[0], runs)
    numbers, read = read_runs(tmp_path / "runs.npz", header, runs.problem, one_run)
    assert numbers.tolist() == [4, 7]
    assert_same_leaves(read, runs)


def test_an_edited_header_is_named_and_no_finished_run_is_said_to_be_damaged(tmp_path):
    folder = shutil.copytree(SECOND / "plate", tmp_path / "study")
    header = read_header(folder)
    header["study"]["seed"] = 1
    (folder / "study.json").write_text(json.dumps(header))
    with pytest.raises(ValueError, match=r"has been edited\. Move the file"):
        rb.load_study(folder)


def test_a_study_whose_kernel_is_not_defined_is_read_without_its_models(tmp_path):
    folder = shutil.copytree(SECOND / "plate", tmp_path / "study")
    header = read_header(folder)
    header["family"]["fields"]["kernel"]["type"] = "Unheard"
    (folder / "study.json").write_text(json.dumps(header))
    runs = rb.load_study(folder)
    assert runs.model is None
    np.testing.assert_array_equal(runs.value, rb.load_study(SECOND / "plate").value)
