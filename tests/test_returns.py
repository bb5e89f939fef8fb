"""What a simulator returns goes by its names and labels, or is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._calls import OutputError, as_outputs, in_order, readings_of

OUTPUTS = pd.Series({"mass": 1.0, "stress": 2.0})
JACOBIAN = pd.DataFrame([[3.0, 4.0], [5.0, 6.0]], index=["mass", "stress"], columns=["a", "b"])


def stated(**options):
    design = {"a": rb.Box(0, 1), "b": rb.Box(0, 1)}
    limits = [rb.Limit("stress", upper=1)]
    return rb.Problem(None, design, objective=rb.Minimize("mass"), constraints=limits, **options)


@given(st.permutations(["mass", "stress"]), st.permutations(["mass", "stress"]), st.permutations(["a", "b"]))
def test_pandas_objects_go_by_their_labels_in_any_order(outputs, rows, columns):
    jacobian = JACOBIAN.loc[rows, columns]
    for form in (jacobian, dict(jacobian.iterrows())):
        assert as_outputs(stated(gradient="returned"), (OUTPUTS[outputs], form)).tolist() == [1, 2, 3, 4, 5, 6]
    variances = 10 * OUTPUTS[rows]
    assert as_outputs(stated(noise="returned"), (OUTPUTS[outputs], variances)).tolist() == [1, 2, 10, 20]


def test_a_series_gives_its_other_entries_as_readings():
    returned = pd.Series({"time": 7.0, "stress": 2.0, "mass": 1.0})
    assert as_outputs(stated(), returned).tolist() == [1, 2]
    assert readings_of(stated(), returned) == {"time": 7.0}


def test_a_lone_gradient_goes_by_its_labels():
    problem = rb.Problem(None, {"a": rb.Box(0, 1), "b": rb.Box(0, 1)}, gradient="returned")
    assert as_outputs(problem, (1.0, pd.Series({"b": 3.0, "a": 2.0}))).tolist() == [1, 2, 3]


def test_a_series_of_nan_is_a_failed_call_and_other_labels_are_refused():
    assert np.isnan(as_outputs(stated(), pd.Series({"diverged": np.nan}))).all()
    with pytest.raises(OutputError, match="no label 'stress'"):
        as_outputs(stated(), pd.Series({"mass": 1.0, "strain": 2.0}))


def test_an_unlabelled_jacobian_is_refused_beside_outputs_in_another_order():
    problem = stated(gradient="returned")
    assert as_outputs(problem, (OUTPUTS, JACOBIAN.to_numpy())).tolist() == [1, 2, 3, 4, 5, 6]
    with pytest.raises(OutputError, match="labels too"):
        as_outputs(problem, (OUTPUTS[::-1], JACOBIAN.to_numpy()))


def test_letter_case_is_ignored_only_where_that_is_no_guess():
    assert in_order(["t", "stress"], {"T": 1, "t": 2, "Stress": 3}) == [2, 3]
    with pytest.raises(OutputError, match="either could be"):
        in_order(["Temp"], {"temp": 1, "TEMP": 2})
