"""Numbers from a solver's own files, and tables from spreadsheets."""

import numpy as np
import openpyxl
import pandas
import pytest
from campaign_toys import Walk
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._calls.earlier import checked_data
from jaxrobust._simulators import CallFailed, Outputs
from jaxrobust._simulators.named_values import read_values
from jaxrobust._simulators.readings import Wanted
from jaxrobust._simulators.readout import Place

NUMBERS = st.floats(-1e90, 1e90).map(lambda value: float(f"{value:.6E}"))
PANEL = rb.Problem(
    None,
    {"width": rb.Box(20, 80), "ribs": rb.Integer(2, 8), "alloy": rb.Choice(["steel", "=1+1"])},
    objective=rb.Minimize("mass"),
    units={"width": "mm", "mass": "kg"},
)


@pytest.mark.parametrize(
    ("output", "value"),
    [
        ("CD = 0.01\nCL/CD = 90", 0.01),
        ("CL = 0.9  CD = 0.01   => CDf = 0.004", 0.01),
        ("CD: 0.01\nallowable CD = 250", 0.01),
        ('{"CD": 0.01, "old": {"CD": 3}}', 0.01),
    ],
)
def test_a_name_matches_whole(output, value):
    assert read_values(output.encode(), [Wanted("CD")])[0].value == value


@pytest.mark.parametrize(
    "output", ["CL/CD = 90", "allowable CD = 250", '{"CD": [1, 2]}', '{"a": {"CD": 1}, "b": {"CD": 2}}']
)
def test_part_of_a_name_or_of_a_list_is_not_taken(output):
    with pytest.raises(ValueError, match=r"ambiguous|list"):
        read_values(output.encode(), [Wanted("CD")])


@given(
    st.lists(st.lists(NUMBERS, min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from(["{:14.6E}", "{:.6E}, ", "{:.6e}\t"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_a_block_under_its_last_anchor_is_read_by_row_and_column(tmp_path_factory, rows, form, end):
    block = [" ".join(map(form.format, row)) for row in rows]
    lines = ["stresses at time 0", "1 2 3", "", "stresses at time 1", "", " sxx syy szz", *block, "", "masses", "7 8 9"]
    ((folder := tmp_path_factory.mktemp("call")) / "out").write_bytes(end.join(lines).encode())
    assert Place("out", after="stresses", row=-1, column=1).read(folder, "s").value == rows[-1][0]
    assert (
        Place("out", after="stresses", column=2, reduce="max-abs").read(folder, "s").value == np.abs(rows)[:, 1].max()
    )


@given(st.binary(max_size=60) | st.text("s=1.-e \n,[]{}:*", max_size=40).map(str.encode))
def test_any_output_is_read_or_makes_a_failed_call(tmp_path_factory, content):
    ((folder := tmp_path_factory.mktemp("call")) / "out").write_bytes(content)
    for places in ({}, {"s": Place("out", after="s", column=1)}, {"s": Place("o*", pattern=r"s=(\S+)")}):
        try:
            assert isinstance(Outputs({"s": "s"}, (), "out", places).read(folder)["s"].value, float)
        except CallFailed as error:
            assert "cannot read" in str(error)


@pytest.mark.parametrize(
    ("row", "peak"),
    [
        ("2-9.00000E+02", 900),
        ("2*******", None),
        ("2 900.0****", None),
        ("2 900.0 L", None),
        ("2 diverged", None),
        ("2,,900", None),
        ("2\t\t900\t1", None),
    ],
)
def test_a_damaged_row_does_not_cut_a_block_short(tmp_path, row, peak):
    (tmp_path / "out").write_text(f"stresses\n 1 10.0\n {row}\n 3 500.0\n3 elements were read\n")
    place = Place("out", after="stresses", column=2, reduce="max-abs")
    if peak:
        assert place.read(tmp_path, "s").value == peak
    else:
        with pytest.raises(ValueError, match="on line 3"):
            place.read(tmp_path, "s")


@pytest.mark.parametrize(
    "output", ["s = 1.5 E+03", "s = 1.5 x 10^3", "s (max) = 9\ns (min) = 1", '{"s": {"max": 9}, "limits": {"s": 1}}']
)
def test_a_number_that_could_be_another_is_not_taken(output):
    with pytest.raises(ValueError, match=r"exponent|ambiguous|object"):
        read_values(output.encode(), [Wanted("s")])


def test_the_outermost_key_and_the_anchors_own_line_count(tmp_path):
    assert read_values(b'{"s": "200.5", "limits": {"s": 150}}', [Wanted("s")])[0].value == 200.5
    assert np.isnan(read_values(b'{"s": null, "initial": {"s": 3}}', [Wanted("s")])[0].value)
    (tmp_path / "out").write_text("peak 1\nFinal peak 5\n")
    assert Place("out", r"peak (\S+)", after="Final").read(tmp_path, "s").value == 5


def test_the_last_file_is_the_last_in_counting_order(tmp_path):
    for step in range(1, 13):
        (tmp_path / f"step{step}.res").write_text(f"s = {step}")
    assert Place("step*.res", reduce="last").read(tmp_path, "s").value == 12


@pytest.mark.parametrize("writes", [False, True])
def test_a_result_that_came_with_the_inputs_is_not_read(tmp_path, writes):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/out").write_text("42")
    command = '["sh", "-c", "echo {{x}} > case/%s"]' % ("out" if writes else "log")
    (tmp_path / "p.toml").write_text(
        f'[design]\nx = [0, 1]\n[simulator]\ncommand = {command}\nfiles = ["case"]\noutput = "case/out"'
    )
    simulator = rb.load_problem(tmp_path / "p.toml").simulator
    if writes:
        assert simulator([0.5]) == [0.5]
    else:
        with pytest.raises(CallFailed, match="old result"):
            simulator([0.5])


def test_several_files_make_one_array_and_patterns_decide_on_failure(tmp_path):
    for name, content in {"1.res": "peak 3", "2.res": "peak -7", "stdout.log": "Convergence failed\ns = 279"}.items():
        (tmp_path / name).write_text(content)
    lowest = Place("*.res", r"peak (\S+)", reduce="min").read(tmp_path, "s")
    assert (lowest.value, lowest.source) == (-7, "2.res, line 1: peak -7 (min of 2)")
    assert Place("*.res", r"peak (\S+)").read(tmp_path, "s").value.tolist() == [3, -7]
    for patterns, message in (
        ({"failure": ("Convergence failed",)}, "reported"),
        ({"success": ("Done",)}, "never reported"),
    ):
        with pytest.raises(CallFailed, match=message):
            Outputs({"s": "s"}, (), **patterns).read(tmp_path)


def test_the_point_that_is_recorded_is_the_one_that_was_written(tmp_path):
    (tmp_path / "p.toml").write_text('[design]\nx = [0, 1]\n[simulator]\ncommand = ["echo", "{{x:.2f}}"]')
    points, outputs = rb.minimize(rb.load_problem(tmp_path / "p.toml"), 5, method=Walk()).evaluations
    np.testing.assert_array_equal(points, outputs)


@given(
    st.lists(st.tuples(st.floats(20, 80), st.integers(2, 8), st.integers(0, 1), NUMBERS), min_size=1, max_size=4),
    st.sampled_from(["t.csv", "t.xlsx"]),
)
def test_tables_and_frames_hold_choices_as_text_and_read_back(tmp_path_factory, rows, name):
    path, table = tmp_path_factory.mktemp("table") / name, np.array(rows, float)
    result = rb.Result(*[0] * 10, (table[:, :3], table[:, 3:]), None, None, PANEL)
    rb.write_csv(path, result)
    np.testing.assert_allclose(np.hstack(rb.read_csv(path, PANEL)), table, rtol=1e-15)
    frame = (pandas.read_csv if name == "t.csv" else pandas.read_excel)(path)
    assert frame["ribs"].dtype.kind == "i" and list(frame.columns)[:4] == ["width [mm]", "ribs", "alloy", "mass [kg]"]
    if name == "t.xlsx":
        assert all(cell.data_type != "f" for row in openpyxl.load_workbook(path).active for cell in row)
        np.testing.assert_allclose(np.hstack(checked_data(PANEL, frame)), table, rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("width [m],ribs,alloy,mass\n30,2,steel,1", "width is in m here, and in mm"),
        ("width,ribs,alloy,mass\n0.03,2,steel,1\n0.05,2,steel,1", "another unit, off by a factor of about 1000"),
        ("width,ribs,alloy,mass\n30,2.5,steel,1", "ribs = 2.5, which is none of its values"),
        ("width,ribs,alloy,mass\n30,2,stel,1", "did you mean 'steel'"),
        ("PK\x03\x04 broken", "not an .xlsx workbook"),
    ],
)
def test_data_that_cannot_be_right_are_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "t").write_text(content)
    with pytest.raises(ValueError, match=message):
        rb.read_csv(tmp_path / "t", PANEL)
