"""A statement is stored as plain JSON, and that of an earlier format translates to the same JSON."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._files import old_versions, statement_from_schema, statement_to_schema

FOLDER = Path(__file__).parent / "data" / "release-2"
RELEASED = json.loads((FOLDER / "statements.json").read_text())
PROBLEMS = runpy.run_path(str(FOLDER / "statements.py"))["PROBLEMS"]


def through_json(problem):
    return json.loads(json.dumps(statement_to_schema(problem), allow_nan=False, sort_keys=True))


def test_a_statement_reads_as_the_user_wrote_it():
    problem = rb.Problem(
        None,
        {"width": rb.Box(1, 3)},
        {"load": rb.Normal(2, 0.1)},
        objective=rb.Maximize("life"),
        constraints=[rb.Limit("stress", upper=5, measure=rb.Chance(0.01))],
        censored={"life": (None, 1e3)},
        units={"width": "mm"},
    )
    assert statement_to_schema(problem) == {
        "kind": "optimization",
        "design": {
            "names": ["width"],
            "keys": [{"name": "width", "size": 1}],
            "parts": [{"kind": "box", "lower": [1], "upper": [3], "log": False}],
        },
        "environment": {
            "names": ["load"],
            "keys": [{"name": "load", "size": 1}],
            "parts": [{"kind": "normal", "mean": [2], "std": [0.1]}],
        },
        "perturbation": None,
        "outputs": [{"name": "life", "shape": []}, {"name": "stress", "shape": []}],
        "named_goals": True,
        "returned": None,
        "objectives": [{"sense": "maximize", "of": "output", "name": "life", "measure": {"kind": "mean"}}],
        "limits": [
            {
                "of": "output",
                "name": "stress",
                "measure": {"kind": "chance", "probability": 0.01, "joint": False},
                "lower": None,
                "upper": 5,
                "tolerance": None,
            }
        ],
        "cheap_constraints": [],
        "gradient": None,
        "noise": None,
        "censored": {"life": [None, 1e3], "stress": [None, None]},
        "fidelities": None,
        "units": {"width": "mm"},
    }


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_statement_is_read_back_as_it_was(name):
    problem = PROBLEMS[name]
    read = statement_from_schema(through_json(problem))
    assert statement_to_schema(read) == statement_to_schema(problem)
    for field in ("design", "environment", "perturbation", "forms", "variable_names", "noise", "censored"):
        assert getattr(read, field) == getattr(problem, field), field


@pytest.mark.parametrize("holder", ["campaign", "model", "study"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_description_translates_to_the_statement_of_its_problem(name, holder):
    expected = statement_to_schema(PROBLEMS[name])
    if "cheap_constraints" in expected:
        count = len(expected["cheap_constraints"]) if holder == "study" else 0
        expected["cheap_constraints"] = ["closed form"] * count
    assert old_versions.statement(RELEASED[name][holder]) == expected


def test_a_scipy_distribution_is_read_back_with_its_quantiles():
    read = statement_from_schema(through_json(rb.Reliability(None, scipy.stats.gamma(3), above=1)))
    assert read.environment.from_normal(np.zeros(1))[0] == pytest.approx(scipy.stats.gamma(3).median())


def test_named_cases_are_read_back_as_their_labels():
    read = statement_from_schema(through_json(PROBLEMS["discrete"]))
    assert list(read.environment.parts[0].members) == ["idle", "full", "storm"]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.floats(1e-30, 1e3)), min_size=1), st.booleans())
def test_samples_keep_their_members_and_weights_exactly(table, as_rows):
    table = np.array(table)
    samples = rb.Samples(table[:, :2] if as_rows else table[:, 0], table[:, 2])
    problem = rb.Problem(None, rb.Box(0, 1), samples)
    assert statement_from_schema(through_json(problem)).environment == problem.environment


def test_a_closed_form_that_was_read_back_refuses_to_give_a_number():
    read = statement_from_schema(through_json(PROBLEMS["cheap"]))
    with pytest.raises(ValueError, match="holds no code"):
        read.cheap_objective(np.ones(2))


def test_a_measure_whose_class_is_not_defined_is_named():
    stored = json.loads(json.dumps(through_json(PROBLEMS["conditional"])).replace("StoredMoment", "Unheard"))
    with pytest.raises(ValueError, match="Unheard is not part of jaxrobust"):
        statement_from_schema(stored)
