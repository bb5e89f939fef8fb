"""What a report says of distributions that were fitted to measurements."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb
from jaxrobust._report import fits
from jaxrobust._results import ReliabilityResult, Trace

MEASURED = stats.norm(10, 1).ppf((np.arange(30) + 0.5) / 30)
FIT = rb.fit_distribution(MEASURED, "normal")
INPUTS = {"load": FIT, "idle": FIT}


class Exact:
    """A model of `load - x`, or of the load alone."""

    def predict(self, points):
        return points[:, -2:-1] - points[:, :-2].sum(1, keepdims=True), None


def result_of(problem, value, x=(), model=Exact()):  # noqa: B008
    kind = ReliabilityResult if problem.kind == "reliability" else rb.Result
    space = problem.space
    return kind(
        x=np.array(x, float),
        value=value,
        interval=np.full(2, value),
        constraints=np.zeros(len(x)),
        feasible=True,
        u=np.full(2, np.nan),
        perturbation=np.zeros(0),
        calls=1,
        status=rb.Status.BUDGET,
        near_failures=False,
        evaluations=rb.surrogate.Evaluations(np.ones((1, space.point_size)), np.ones((1, 1))),
        trace=Trace(np.ones((1, space.split)), np.full(1, value), np.full((1, 2), value)),
        model=model,
        problem=problem,
    )


def probability(threshold):
    question = rb.Reliability(None, INPUTS, above={"stress": threshold})
    return result_of(question, stats.norm(FIT.mean, FIT.std).sf(threshold))


def test_the_share_of_failures_beyond_the_measurements_is_that_of_the_closed_form():
    normal = stats.norm(FIT.mean, FIT.std)
    load, idle = fits.fits_found(probability(11.8))
    assert load.beyond.share == pytest.approx(normal.sf(MEASURED[-1]) / normal.sf(11.8), rel=0.03)
    assert load.beyond.typical == pytest.approx(normal.isf(normal.sf(11.8) / 2), abs=0.02)
    assert idle.beyond is None


def test_a_common_failure_lies_within_the_measurements():
    result = probability(10.5)
    assert fits.warnings_of(result, fits.fits_found(result)) == []


def test_a_chance_is_decided_in_its_own_tail_even_of_a_perturbation():
    problem = rb.Problem(
        None,
        {"t": rb.Box(0, 20)},
        {"load": rb.Normal(0, 0.1), "idle": FIT},
        perturbation={"t": FIT},
        objective=rb.Minimize(lambda x: x["t"]),
        constraints=[rb.Limit("stress", upper=0, measure=rb.Chance(1e-3))],
    )
    result = result_of(problem, 1.0, [1.0])
    (warning,) = fits.warnings_of(result, fits.fits_found(result))
    assert "100% of the outcomes that decide the limit on stress, the perturbation of t lies below the least" in warning


def test_the_page_draws_each_fit_and_warns_without_a_model_too(tmp_path):
    rb.report(tmp_path / "report.html", dataclasses.replace(probability(13), model=None))
    page = (tmp_path / "report.html").read_text()
    assert "rarer than one in the 30 measurements of load" in page
    assert "The normal distribution of idle, against its measurements." in page
    assert "lognormal" in page
