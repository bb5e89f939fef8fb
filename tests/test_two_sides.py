"""A failure probability with thresholds on both sides."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb
from jaxrobust._campaign.edits import statement_edits
from jaxrobust._files import statement_from_schema, statement_to_schema

INPUTS = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1)}
SIDES = {"below": {"p": 8.5}, "above": {"v": 3.0, "p": 12.0}}
EXACT = 1 - (stats.norm.cdf(2) - stats.norm.cdf(-1.5)) * stats.norm.cdf(1.5)


def network(u):
    return {"v": 2 * u["b"], "p": 10 + u["a"]}


def test_each_side_of_each_output_is_a_limit_state():
    named = rb.Reliability(None, INPUTS, **SIDES)
    assert named.output_names == ("p", "v")
    assert named.excess(np.array([9.0, 4.0])).tolist() == [-0.5, -3, 1]
    listed = rb.Reliability(None, INPUTS, below=0, above=[1, 5])
    assert listed.excess(np.array([2.0, 3.0])).tolist() == [-2, 1, -3, -2]
    with pytest.raises(ValueError, match="both below and above"):
        _ = named.sign


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        ({"below": {"p": 2}, "above": {"p": 2}}, "p would always fail"),
        ({"below": {"p": 2}, "above": 3}, "as dicts by output, or neither"),
        ({"below": [0, 0], "above": [1, 1, 1]}, "below= has 2 thresholds, but above= has 3"),
        ({"below": {}, "above": {}}, "0 thresholds"),
    ],
)
def test_sides_that_contradict_each_other_are_refused(sides, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rb.Reliability(None, INPUTS, **sides)


def test_both_sides_are_read_from_a_file_stored_and_compared(tmp_path):
    (tmp_path / "p.toml").write_text(
        "[environment]\na = { mean = 0, std = 1 }\n[failure]\nv = { above = 3 }\np = { below = 8.5, above = 12 }"
    )
    problem = rb.load_problem(tmp_path / "p.toml")
    assert problem.excess(np.array([4.0, 9.0])).tolist() == [1, -0.5, -3]
    stored = json.loads(json.dumps(statement_to_schema(problem), sort_keys=True))
    assert statement_from_schema(stored).terms == problem.terms
    edits = statement_edits({**stored, "below": None}, stored)
    assert edits == ["the threshold below which it fails was none, and is now p 8.5"]


@pytest.mark.parametrize(
    ("method", "budget", "error"),
    [
        (rb.methods.FORM(), 30, 0.02),
        pytest.param(rb.methods.MonteCarlo(), 4000, 0.12, marks=pytest.mark.slow),
        pytest.param(rb.methods.SubsetSimulation(), 4000, 0.3, marks=pytest.mark.slow),
        pytest.param(rb.methods.AKIS(), 30, 0.05, marks=pytest.mark.slow),
    ],
)
def test_a_method_finds_the_probability_of_all_the_sides(method, budget, error):
    result = rb.failure_probability(network, INPUTS, **SIDES, budget=budget, method=method)
    assert result.probability == pytest.approx(EXACT, rel=error)
    if result.model is not None:
        assert len(result.design_points) == 3
