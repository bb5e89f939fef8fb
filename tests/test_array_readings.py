"""Generated curves in a solver's files: a reader gives the whole curve or refuses, and never another one."""

import json
import random

import numpy as np
import pytest
from scipy import integrate, interpolate

from jaxrobust._simulators import Axis, CallFailed, Formula, Outputs, Place
from jaxrobust._simulators.axes import resampled

FORMATS = ("{:15.6E}", "{:.8g}", "{:12.5f}")
INTERRUPTIONS = (
    [""],
    ["WARNING: slow convergence"],
    ["step size reduced"],
    ["# restart"],
    ["\f", "PAGE 2", ""],
    ["-" * 30],
    ["the Jacobian was updated"] * 20,
)


def random_curve(rng):
    """Rows of a time and two values as they are printed, and the numbers that they spell."""
    form = rng.choice(FORMATS)
    times = np.cumsum([rng.uniform(0.01, 1) for _ in range(rng.randrange(4, 40))])
    cells = [[form.format(value) for value in (time, rng.gauss(0, 50), rng.gauss(0, 1))] for time in times]
    return cells, np.array(cells, float)


def read_or_none(folder, place, lines, end="\n"):
    (folder / "out").write_bytes(end.join(lines).encode())
    try:
        return place.read(folder, "q").value
    except ValueError:
        return None


def layouts(rng, cells):
    """The same rows under each kind of place: the lines above them, the rows, and the place of the second column."""
    spaced = ["  ".join(row) for row in cells]
    separator = rng.choice((",", ";", "\t", "   "))
    delimited = [separator.join(cell.strip() for cell in row) for row in cells]
    return [
        ([], spaced, Place("out", column=2)),
        (["time q v"], spaced, Place("out", column=-2)),
        (["Solver 4.1", "", "History of the roof", ""], spaced, Place("out", after="History", column=2)),
        (["Solver 4.1", separator.join(["time", "q", "v"])], delimited, Place("out", column="q")),
        ([], [f"t = {time} q = {q}" for time, q, _ in cells], Place("out", pattern=r"q = +(\S+)")),
    ]


@pytest.mark.parametrize("seed", range(20))
def test_a_curve_is_read_whole(tmp_path, seed):
    rng = random.Random(seed)
    cells, numbers = random_curve(rng)
    for above, rows, place in layouts(rng, cells):
        below = rng.choice(([], [""], ["", "Normal termination"]))
        found = read_or_none(tmp_path, place, [*above, *rows, *below], rng.choice(("\n", "\r\n")))
        np.testing.assert_array_equal(found, numbers[:, 1])


@pytest.mark.parametrize("seed", range(20))
def test_an_interrupted_curve_is_read_whole_or_refused(tmp_path, seed):
    rng = random.Random(seed)
    cells, numbers = random_curve(rng)
    for above, rows, place in layouts(rng, cells):
        for interruption in (*INTERRUPTIONS, above):
            if place.after and interruption is above:
                continue  # A repeated anchor begins another block, and the last one counts.
            cut = rng.randrange(2, len(rows))
            found = read_or_none(tmp_path, place, [*above, *rows[:cut], *interruption, *rows[cut:]])
            assert found is None or np.array_equal(found, numbers[:, 1]), (place, interruption)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("damage", ["NaN", "*******", "diverged", "1.2.3"])
def test_a_damaged_entry_is_never_passed_over(tmp_path, seed, damage):
    rng = random.Random(seed)
    cells, _ = random_curve(rng)
    row = rng.choice((0, len(cells) - 1, rng.randrange(len(cells))))
    cells[row][1] = damage
    for above, rows, place in layouts(rng, cells):
        found = read_or_none(tmp_path, place, [*above, *rows])
        assert found is None or (len(found) == len(cells) and np.isnan(found[row])), place


@pytest.mark.parametrize(
    "lines", [["t,q,v", "about 0.5,1,2", "1.5,3,4", "2.5,5,6"], ["t,q,v", "0.5,1,2", ",,", "1.5,3,4", "2.5,5,6"]]
)
def test_a_curve_does_not_lose_or_become_its_first_row(tmp_path, lines):
    assert read_or_none(tmp_path, Place("out", column=2), lines) is None


def test_the_next_block_is_no_part_of_an_array(tmp_path):
    first = [" stresses (elem, s) for set A", "", " 1 10.0", " 2 20.0", ""]
    place = Place("out", after="stresses", column=2)
    for second in ([" strains (elem, e) for set B", "", " 3 0.1"], ["REACTIONS", " 1 0.1"], ["Mass", " 7.5"]):
        np.testing.assert_array_equal(read_or_none(tmp_path, place, [*first, *second]), [10, 20])


def test_the_pages_of_a_listing_are_joined_and_two_listings_are_not(tmp_path):
    heading = ["Index   frequency       gain", "-" * 40]
    rows = [f"{i}\t{100 * (i + 1):e}\t{-i / 2:e}\t" for i in range(6)]
    place = Place("out", column="gain")
    paged = ["AC Analysis", *heading, *rows[:4], "\f", *heading, *rows[4:], "Done"]
    np.testing.assert_array_equal(read_or_none(tmp_path, place, paged), -np.arange(6) / 2)
    twice = [*heading, *rows[:4], "", "Second run", *heading, *rows]
    assert read_or_none(tmp_path, place, twice) is None
    assert len(read_or_none(tmp_path, Place("out", column="gain", after="Second run"), twice)) == 6


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        ({"q": [1, 2.5, "3e1"]}, [1, 2.5, 30]),
        ({"results": {"q": [[1, 2], [3, 4]]}}, [1, 2, 3, 4]),
        ({"q": [1, None]}, [1, np.nan]),
        ({"q": [7]}, 7),
        ({"q": [[1, 2], [3]]}, None),
        ({"q": [1, [2, 3]]}, None),
        ({"q": [1, True]}, None),
        ({"q": []}, None),
        ({"a": {"q": [1, 2]}, "b": {"q": [1, 3]}}, None),
    ],
)
def test_a_json_list_is_an_array(tmp_path, document, expected):
    np.testing.assert_equal(read_or_none(tmp_path, Place("out"), [json.dumps(document)]), expected)


def test_axes_give_an_array_its_shape_and_check_its_size(tmp_path):
    axes = Axis("element", (1, 2)), Axis("point", (1, 2, 3))
    place = Place("out", column=2, axes=axes)
    lines = [f"{i} {i}.5" for i in range(6)]
    np.testing.assert_array_equal(read_or_none(tmp_path, place, lines), [[0.5, 1.5, 2.5], [3.5, 4.5, 5.5]])
    (tmp_path / "out").write_text("\n".join(lines[:5]))
    with pytest.raises(ValueError, match="has 5 numbers, and should have 2 of element by 3 of point"):
        place.read(tmp_path, "q")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("log", [False, True])
def test_varying_steps_are_resampled_as_scipy_interpolates_them(tmp_path, seed, log):
    rng = random.Random(seed)
    cells, numbers = random_curve(rng)
    times, values, _ = numbers.T
    axis = Axis("time", tuple(np.linspace(times[0], times[-1], 17)), log)
    place = Place("out", column=2, axes=(axis,), steps=Place("out", column=1))
    scale = np.log if log else np.asarray
    expected = interpolate.make_interp_spline(scale(times), values, k=1)(scale(axis.values))
    for rows in (cells, cells[::-1]):
        found = read_or_none(tmp_path, place, ["  ".join(row) for row in rows])
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([0, 0.5, 0.9], "does not cover the axis time from 0 to 1; the solver may have stopped early"),
        ([0.1, 0.5, 1], "does not cover"),
        ([0, 1.2, 1], "turn back from 1.2 to 1"),
        ([0, np.nan, 1], "step number 2 is not a finite number"),
        ([0, 1], "3 numbers, but 2 steps"),
    ],
)
def test_a_curve_is_never_extrapolated_or_sorted(steps, message):
    with pytest.raises(ValueError, match=message):
        resampled(np.array([1.0, 2, 3]), np.array(steps, float), Axis("time", (0, 0.5, 1)))


def test_resampling_hides_neither_a_failure_nor_a_peak(tmp_path):
    axis = Axis("time", (0, 2, 4))
    place = Place("out", column=2, axes=(axis,), steps=Place("out", column=1))
    (tmp_path / "out").write_text("0 0\n1 NaN\n2 1\n3.999999 0")
    assert np.isnan(place.read(tmp_path, "q").value).all()
    (tmp_path / "out").write_text("0 0\n1 4\n2 1\n3.999999 0")
    assert place.read(tmp_path, "q").missed == pytest.approx(0.75)


def test_formulas_reduce_arrays_as_scipy_does():
    time = np.sort(np.random.default_rng(0).uniform(0, 3, 30))
    q = np.sin(3 * time) - 0.2
    expected = {
        "max(abs(q))": np.abs(q).max(),
        "min(q) + sum(q^2) + mean(q)": q.min() + q @ q + q.sum() / 30,
        "rms(q)": np.linalg.norm(q) / 30**0.5,
        "last(q) - first(q)": q[29] - q[0],
        "integral(q, time)": integrate.trapezoid(q, time),
        "at(q, time, 1.5)": interpolate.make_interp_spline(time, q, k=1)(1.5),
        "at(q, -time, -1.5)": interpolate.make_interp_spline(time, q, k=1)(1.5),
        "at(q, time, 4)": np.nan,
        "at(time, q, 0)": np.nan,
        "max(q, 0) / max(q)": np.where(q > 0, q, 0) / q.max(),
    }
    for source, value in expected.items():
        np.testing.assert_allclose(Formula(source)({"q": q, "time": time}, np), value, rtol=1e-12, err_msg=source)
        assert bool(Formula(source).unreduced) == bool(np.ndim(value))


def test_arrays_of_two_shapes_fail_the_call():
    outputs = Outputs({"gap": Formula("a - b")}, ())
    with pytest.raises(CallFailed, match=r"gap it combines arrays of the shapes \(2, 3\) and \(3,\)"):
        outputs.computed({"a": np.ones((2, 3)), "b": np.ones(3)}, np.zeros(0))
