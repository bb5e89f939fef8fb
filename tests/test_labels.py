"""pandas objects go by their labels, and a Choice of numbers is never mistaken for its positions."""

import itertools

import numpy as np
import pandas
import pytest

import jaxrobust as rb
from jaxrobust._calls import checked_data, earlier
from jaxrobust._statement import Evaluations, NamedEvaluations, forms

PLATE = rb.Problem(None, {"w": rb.Box(1, 50), "t": rb.Box(1, 50)}, objective=rb.Minimize("mass"), units={"w": "mm"})
UNNAMED = rb.Problem(None, rb.Box([1, 1], [50, 50]))
NOZZLE = rb.Problem(None, {"nozzle": rb.Choice([1, 2, 3]), "gap": rb.Box(0, 1)}, objective=rb.Minimize("loss"))
FRAME = pandas.DataFrame({"w": [2.0, 4.0], "t": [3.0, 5.0], "T": [40.0, 41.0], "mass": [6.0, 20.0]})


def test_the_order_of_labels_never_matters():
    for order in itertools.permutations(FRAME):
        frame = FRAME[list(order)]
        variables = frame.drop(columns="mass")
        for data in (
            frame,
            frame.rename(columns={"t": "t [mm]", "mass": "Mass"}),
            (variables, frame.mass),
            (variables, frame[["mass"]]),
            (variables, [6, 20]),
            ([[2, 3], [4, 5]], frame),
            ([row for _, row in variables.iterrows()], frame.mass),
            (variables.to_dict("records"), [{"mass": 6}, {"mass": 20}]),
        ):
            np.testing.assert_array_equal(np.hstack(checked_data(PLATE, data)), [[2, 3, 6], [4, 5, 20]])
        for point in (frame.iloc[0], frame[:1], (frame.iloc[0][:2], frame.iloc[0][2:])):
            np.testing.assert_array_equal(earlier.checked_point(PLATE, point), [2, 3])
        np.testing.assert_array_equal(forms.vector_of(PLATE.design, None, frame.iloc[0], "x", ["w", "t"]), [2, 3])


def test_labels_that_say_nothing_go_by_position():
    for problem, points in ((UNNAMED, FRAME[["w", "t"]]), (PLATE, pandas.DataFrame([[2, 3], [4, 5]]))):
        np.testing.assert_array_equal(np.hstack(checked_data(problem, (points, FRAME.mass))), [[2, 3, 6], [4, 5, 20]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((FRAME[["w", "mass"]], FRAME.mass), "no label 't'"),
        ((FRAME[["w", "t"]], FRAME.t), "is the column 't'"),
        ((FRAME[["w", "t"]][::-1], FRAME.mass), "different pandas indexes"),
        ((FRAME[["w", "t"]], [1, 2, 3]), "as many outputs as points"),
        (FRAME.rename(columns={"T": "t"}), "2 columns that could stand for 't'"),
        (FRAME.rename(columns={"w": "w [m]"}), "w is in m here, and in mm"),
        ((FRAME.rename(columns={"w": "w [m]"}), FRAME.mass), "w is in m here, and in mm"),
    ],
)
def test_labels_that_disagree_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        checked_data(PLATE, data)


@pytest.mark.parametrize("make", [rb.Box, rb.Normal, rb.Samples])
def test_arguments_whose_indexes_disagree_are_refused(make):
    first = pandas.Series({"w": 1.0, "t": 2.0})
    second = pandas.Series({"t": 3.0, "w": 4.0})
    assert make(first, second[first.index]) == make([1, 2], [4, 3])
    with pytest.raises(ValueError, match="different pandas indexes"):
        make(first, second)


def test_a_choice_of_numbers_is_read_as_it_was_meant_or_refused():
    rng = np.random.default_rng(0)
    refusals = 0
    for _ in range(60):
        options = rng.choice(6, 3, replace=False).tolist()
        problem = rb.Problem(None, {"nozzle": rb.Choice(options)}, objective=rb.Minimize("loss"))
        positions = rng.integers(3, size=(2, 1))
        values = np.array(options)[positions]
        outputs = np.ones((2, 1))
        for data in (Evaluations(positions, outputs), pandas.DataFrame({"nozzle": values[:, 0] * 1.0, "loss": 1})):
            np.testing.assert_array_equal(checked_data(problem, data).points, positions)
        for points in (values.tolist(), values, positions):
            try:
                np.testing.assert_array_equal(checked_data(problem, (points, outputs)).points, positions)
            except ValueError as error:
                assert "by its position" in str(error)
                refusals += 1
    assert 0 < refusals < 90


def test_one_point_with_a_choice_of_numbers():
    for point in ({"nozzle": 3, "gap": 0.5}, pandas.Series({"gap": 0.5, "nozzle": 3}), [3, 0.5], np.array([2, 0.5])):
        np.testing.assert_array_equal(earlier.checked_point(NOZZLE, point), [2, 0.5])
    with pytest.raises(ValueError, match="by its position"):
        earlier.checked_point(NOZZLE, [2, 0.5])
    with pytest.raises(ValueError, match="by its position"):
        forms.vector_of(NOZZLE.design, None, [2, 0.5], "x")

    lone = rb.Problem(None, rb.Choice([1, 2, 3])).design
    assert forms.vector_of(lone, None, forms.present(lone, None, np.array([1.0])), "x") == [1]


@pytest.mark.parametrize("kind", [rb.Levels, rb.Scenarios, rb.Samples])
def test_a_finite_variable_has_up_to_ten_thousand_members(kind):
    assert kind(range(10_000)).count == 10_000
    with pytest.raises(ValueError, match="the limit is 10000"):
        kind(range(10_001))


def test_evaluations_of_another_problem_go_by_name_and_lose_their_padding():
    other = rb.Problem(None, {"gap": rb.Box(0, 1), "nozzle": rb.Choice([3, 1, 2])}, objective=rb.Minimize("loss"))
    points = np.array([[0.5, 0], [0.25, 1], [np.nan, np.nan]])
    outputs = np.array([[7], [np.nan], [np.nan]])
    data = NamedEvaluations.of(Evaluations(points, outputs), other)
    np.testing.assert_array_equal(np.hstack(checked_data(NOZZLE, data)), [[2, 0.5, 7], [0, 0.25, np.nan]])
