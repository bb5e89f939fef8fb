"""What results print, from results whose numbers are set by the test."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust._results import Trace
from jaxrobust._text import layout


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Known(rb.surrogate.Surrogate):
    """A model that predicts `rig`, with an error in the mass that its deviation owns up to."""

    __hash__ = object.__hash__

    def predict(self, points):
        means = np.array([list(rig({"a": a}, {"load": load, "heat": heat}).values()) for a, load, heat in points])
        means[:, 0] += 0.01 * points[:, 1]
        return means, np.full_like(means, 0.02)


def rig(x, u):
    return {"mass": x["a"], "gap": x["a"] + u["load"]}


def stated(environment, measure=None):
    limits = [rb.Limit("gap", lower=0.5, upper=5.5, measure=measure)]
    units = {"gap": "mm", "mass": "kg"}
    return rb.Problem(
        rig, {"a": rb.Box(1, 3)}, environment, objective=rb.Minimize("mass"), constraints=limits, units=units
    )


SETS = stated({"load": rb.Box(-1, 3), "heat": rb.Box(0, 1)})
POINTS = np.array([[2.0, -1, 0], [2, 3, 1], [1, 0, 0.5], [3, 1, 0.2]])
OUTPUTS = np.column_stack([POINTS[:, 0], POINTS[:, 0] + POINTS[:, 1]])


def result_of(problem, **changes):
    result = rb.Result(
        x=np.array([2.0]),
        value=2.0,
        interval=np.array([1.9, 2.1]),
        constraints=np.array([5.0]),
        feasible=True,
        u=POINTS[1, 1:],
        perturbation=np.zeros(0),
        calls=4,
        status=rb.Status.BUDGET,
        near_failures=False,
        evaluations=rb.surrogate.Evaluations(POINTS, OUTPUTS),
        trace=Trace(np.ones((4, 1)), np.ones(4), np.ones((4, 2))),
        model=None,
        problem=problem,
        constraint_intervals=np.array([[4.9, 5.1]]),
        constraint_probabilities=np.array([np.nan]),
        worst_points=POINTS[[1, 1]] if problem is SETS else None,
    )
    return dataclasses.replace(result, **changes)


def lines(result, label):
    return [line[layout.LABEL_WIDTH :] for line in repr(result).splitlines() if line.startswith(label)]


def test_a_worst_case_names_only_the_variables_on_which_the_model_shows_it_to_depend():
    data = rb.surrogate.Data(POINTS, OUTPUTS[..., None], np.ones(4, int), np.zeros(4, bool), np.int32(4))
    result = result_of(SETS, model=Known(SETS, None, data._replace(marks=np.diag([2, 0, 0, 0])[:, :2]), None))
    assert lines(result, "worst case") == ["of gap at load = 3"]
    assert set(result.governing) == {"mass", "gap"}


def test_without_a_model_a_worst_case_is_named_only_if_the_calls_of_the_design_differ():
    assert lines(result_of(SETS), "worst case") == ["of gap at load = 3, heat = 1"]


def test_a_limit_is_printed_with_its_side_its_interval_and_its_unit():
    assert lines(result_of(SETS), "limit") == [
        "highest value of gap = 5 mm (95% interval 4.9 to 5.1); must be from 0.5 mm to 5.5 mm"
    ]


def test_a_limit_that_is_barely_broken_looks_broken():
    unknown = np.full((1, 2), np.nan)
    result = result_of(SETS, constraints=np.array([0.49999999]), constraint_intervals=unknown, feasible=False)
    assert lines(result, "limit") == ["lowest value of gap = 0.49999999 mm; must be from 0.5 mm to 5.5 mm: violated"]


def test_a_variance_is_in_the_square_of_the_unit_and_a_chance_has_its_index():
    loads = {"load": rb.Normal(0, 1), "heat": rb.Normal(0, 1)}
    assert lines(result_of(stated(loads, rb.Variance())), "limit")[0].startswith("variance of gap = 5 mm^2")
    result = result_of(stated(loads, rb.Chance(0.01)), constraint_probabilities=np.array([0.00135]))
    assert lines(result, "risk") == [
        "gap breaks its limit with probability 0.00135 (reliability index 3); allowed 0.01 (reliability index 2.33)"
    ]


def test_a_study_counts_the_runs_without_an_answer_the_infeasible_and_the_warned():
    runs = [result_of(SETS), result_of(SETS, value=4.0, doubts=2), result_of(SETS, value=np.nan, feasible=False)]
    study = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    assert repr(study).splitlines()[1].split()[-5:] == ["3", "1", "2", "3", "4"]
    assert lines(study, "no answer") == ["1 run, which the table leaves out"]
    assert lines(study, "feasible") == ["2 of 3 runs"]
    assert lines(study, "warning")[0].startswith("in 1 run, the answer was still moving")


def test_a_traced_result_prints_without_its_numbers():
    assert repr(jax.eval_shape(lambda: result_of(SETS))) == "Result(...)"


@pytest.mark.parametrize("seed", range(3))
def test_the_printed_ends_of_an_interval_differ_and_are_its_ends(seed):
    generator = np.random.default_rng(seed)
    for low, width in zip(generator.normal(size=100) * 1e3, 10 ** generator.uniform(-10, 0, 100), strict=True):
        high = low + width * abs(low)
        first, second = map(float, layout.interval(low, high).split(" to "))
        assert first < second
        np.testing.assert_allclose([first, second], [low, high], rtol=1e-5)


@pytest.mark.slow
def test_printing_loads_nothing_that_draws():
    program = "import sys, jaxrobust._report; assert not {'matplotlib', 'jinja2'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_calls_that_were_not_taken_at_their_value_are_counted_by_reason():
    marks = np.array([[2, -1], [0, -1], [0, 0], [3, 0]])
    data = rb.surrogate.Data(POINTS, OUTPUTS[..., None], np.ones(4, int), np.zeros(4, bool), np.int32(4), marks=marks)
    result = result_of(SETS, model=Known(SETS, None, data, None))
    assert lines(result, "calls") == [
        "4 simulator calls; 2 taken as clipped values; 1 taken as sentinel values; 1 left out as outliers"
    ]
    assert result_of(SETS).reinterpreted == {}
