"""Named groups of limits, each with its own allowed risk."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.stats import norm

import jaxrobust as rb
from jaxrobust._analysis import audit
from jaxrobust._analysis.probing import PythonSource
from jaxrobust._files import statement_from_schema, statement_to_schema
from jaxrobust._report import sheets
from jaxrobust._results import Trace

SERVICE = rb.Chance(0.1, joint="service")
COLLAPSE = rb.Chance(1e-3, joint="collapse")
LOADS = {"s": rb.Normal(0, 1), "r": rb.Normal(0, 1)}


def frame(x, u):
    """The two outputs are independent, and in very different units."""
    return {"drift": u["s"] - x["t"], "shear": 1e3 * (u["r"] - x["t"])}


def stated(service=SERVICE, collapse=COLLAPSE, simulator=frame, environment=LOADS, objective=None):
    limits = [
        rb.Limit("drift", upper=0, measure=service),
        rb.Limit("drift", upper=1, measure=collapse),
        rb.Limit("shear", upper=0, measure=SERVICE),
        rb.Limit("shear", upper=1e3, measure=COLLAPSE),
    ]
    objective = objective or rb.Minimize(lambda x: x["t"])
    return rb.Problem(simulator, {"t": rb.Box(1, 4)}, environment, objective=objective, constraints=limits)


PROBLEM = stated()


def true_risks(t):
    return {"service": 1 - norm.cdf(t) ** 2, "collapse": 1 - norm.cdf(t + 1) ** 2}


def result_at(t, model=None):
    calls = rb.surrogate.Evaluations(np.array([[1.0, 0, 0], [3, 1, 1]]), np.array([[-1.0, -1e3], [-2, -2e3]]))
    return rb.Result(
        u=np.full(2, np.nan),
        perturbation=np.zeros(0),
        x=np.array([t]),
        value=t,
        interval=np.full(2, t),
        constraints=np.array([-1, 1, -1e3, 1e3]),
        feasible=True,
        calls=2,
        status=rb.Status.BUDGET,
        near_failures=False,
        evaluations=calls,
        trace=Trace(np.ones((2, 1)), np.ones(2), np.ones((2, 2))),
        model=model,
        problem=PROBLEM,
        constraint_probabilities=np.array([0.01, 4e-4, 0.01, 4e-4]),
        joint_probabilities=np.array([0.0199, 8e-4, 0.0199, 8e-4]),
    )


@pytest.mark.parametrize(("t", "met"), [(1.5, [False] * 4), (2.0, [True, False] * 2), (2.5, [True] * 4)])
def test_each_group_is_verified_against_its_own_risk(t, met):
    found = rb.verify(PROBLEM, {"t": t})
    assert found.group_risks == pytest.approx(true_risks(t), rel=0.05)
    assert (found.robust <= [0, 1, 0, 1e3]).tolist() == met
    assert found.feasible == all(met)
    assert f"collapse (drift or shear) fails with probability {found.group_risks['collapse']:.3g} (95%" in repr(found)


def test_a_group_is_verified_in_the_case_that_is_worst_for_it():
    def loaded(x, u):
        scale, shift = u["case"]
        return frame(x, {name: scale * u[name] + shift for name in "sr"})

    cases = rb.Scenarios({"steady": [0.2, 1.8], "gusty": [1, 0]})
    found = rb.verify(stated(simulator=loaded, environment={"case": cases, **LOADS}), {"t": 2})
    expected = {"service": true_risks(1)["service"], "collapse": true_risks(2)["collapse"]}
    assert found.group_risks == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(("t", "verdict"), [(2.0, "fails"), (2.6, "holds")])
def test_an_audit_corrects_a_group_for_the_errors_of_all_its_members(t, verdict):
    class Biased:
        """It is too hopeful about the output with the small unit."""

        def predict(self, points):
            t, s, r = points.T
            return np.stack([s - t - 0.15, 1e3 * (r - t)], 1), None

    found = audit(PROBLEM, result_at(t, Biased()), np.array([t]), PythonSource(PROBLEM, 0, []), 200, 0)
    service, collapse = found.findings
    assert (service.name, service.verdict, collapse.verdict) == ("group service (drift or shear)", "holds", verdict)
    assert {"service": service.found, "collapse": collapse.found} == pytest.approx(true_risks(t), rel=0.15)


def test_a_group_is_printed_and_reported_beside_its_allowance_and_its_members_are_not():
    result = result_at(2.3)
    assert result.group_risks == {"service": 0.0199, "collapse": 8e-4}
    risks = [line for line in repr(result).splitlines() if line.startswith("risk")]
    assert "collapse (drift or shear) fails with probability 0.0008 (reliability index 3.16); allowed 0.001" in risks[1]
    assert not any("allowed" in line for line in risks[2:])
    (sheet,) = [sheet for sheet in sheets.of_answer(result) if sheet.title == "Risks"]
    assert sheet.rows[1][:3] == ("group collapse (drift or shear)", "0.0008", "0.001")
    assert sheet.rows[2][:3] == ("drift", "0.01", "with its group")
    assert "the group" not in repr(dataclasses.replace(result, joint_probabilities=np.full(4, np.nan)))


def test_slips_in_a_group_are_refused_or_logged(caplog):
    with pytest.raises(ValueError, match=r"collapse \(drift or shear\) has \[0.01, 0.001\]"):
        stated(collapse=rb.Chance(0.01, joint="collapse"))
    with pytest.raises(ValueError, match="called 'Collapse' and 'collapse'"):
        stated(collapse=rb.Chance(1e-3, joint="Collapse"))
    with pytest.raises(ValueError, match="the name of a group"):
        rb.Chance(0.1, joint="no")
    stated(collapse=rb.Chance(1e-3, joint="colapse"))
    assert "'colapse' holds only the limit on drift" in caplog.text


def test_groups_are_stated_in_a_file_and_stored(tmp_path):
    (tmp_path / "frame.toml").write_text("""
        budget = 20
        design.t = [1, 4]
        environment.s = { mean = 0, std = 1 }
        [constraints]
        drift = { upper = 1, probability = 1e-3, joint = "collapse" }
        shear = { upper = 1, probability = 1e-3, joint = "collapse" }
        crack = { upper = 1, probability = 0.1, joint = "true" }
        sag = { upper = 1, probability = 0.1, joint = true }
    """)
    problem = rb.load_problem(tmp_path / "frame.toml")
    stored = statement_from_schema(json.loads(json.dumps(statement_to_schema(problem))))
    assert [limit.measure.joint for limit in stored.stated_goals.limits] == ["collapse", "collapse", True, True]


@pytest.mark.slow
def test_the_default_meets_the_group_that_governs():
    result = rb.minimize(PROBLEM, 20)
    assert result.feasible
    assert 0.85e-3 <= true_risks(result.x["t"])["collapse"] <= 1e-3  # The answer keeps a margin for its sample's error.
    assert result.group_risks == pytest.approx(true_risks(result.x["t"]), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_rare_risk_of_three_modes_in_six_variables_is_kept_and_stated(seed):
    def modes(x, u):
        loads = (u["u"][:3] + u["u"][3:]) / 2**0.5
        return {"p": loads[0] - x["t"], "q": loads[1] - x["t"], "r": 1e3 * (loads[2] - x["s"])}

    problem = rb.Problem(
        modes,
        {"t": rb.Box(2, 6), "s": rb.Box(2, 6)},
        {"u": rb.Normal([0] * 6, 1)},
        objective=rb.Minimize(lambda x: x["t"] + x["s"]),
        constraints=[rb.Limit(name, upper=0, measure=rb.Chance(1e-4, joint="collapse")) for name in "pqr"],
    )
    result = rb.minimize(problem, 44, seed=seed)
    true = 1 - norm.cdf(result.x["t"]) ** 2 * norm.cdf(result.x["s"])
    print(true, result.group_risks)
    assert result.feasible and 0.6e-4 < true <= 1e-4
    assert result.group_risks["collapse"] == pytest.approx(true, rel=0.3)


@pytest.mark.slow
def test_a_trade_off_gives_the_risks_of_its_design():
    result = rb.minimize(stated(objective=[rb.Minimize(lambda x: x["t"]), rb.Minimize("drift")]), 16)
    assert result.group_risks["service"] == pytest.approx(true_risks(result.x["t"])["service"], rel=0.3)
