"""Whole numbers and catalogues on a logarithmic scale."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust._files import on_stored_scales, problem_as_saved, statement_from_schema, statement_to_schema
from jaxrobust._statement import variables_in_words

E12 = [1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2]
OHMS = [round(mantissa * 10**exponent, 1) for exponent in range(1, 7) for mantissa in E12]


def problem_of(variable, **arguments):
    return rb.Problem(None, {"gain": rb.Box([0, 0], 1), "r": variable}, objective=rb.Minimize("error"), **arguments)


@pytest.mark.parametrize(
    ("values", "log"),
    [
        (OHMS, True),
        ([1, 10, 100], True),
        ([1, 2, 4, 8, 16, 32, 64], False),
        (range(1, 1001), False),
        ([1, 50, 100, 150, 200], False),
        ([0, 1, 10, 100, 1000], False),
        ([1, 1000], False),
        ([5], False),
    ],
)
def test_only_a_catalogue_that_is_geometric_over_decades_takes_a_log_scale_by_itself(values, log):
    assert rb.Levels(values).log is log
    assert not rb.Levels(values, log=False).log


@pytest.mark.parametrize(
    "variable", [rb.Levels(OHMS), rb.Levels(np.geomspace(1e-9, 1, 1500)), rb.Integer(4, 4096, log=True)]
)
def test_coordinates_are_linear_in_the_logarithm_and_snap_to_the_nearest_ratio(variable):
    space = rb.Problem(None, variable).space
    values = np.array(variable.numbers, float)
    expected = np.log(values / values[0]) / np.log(values[-1] / values[0])
    units = space.unit_design(jnp.asarray(values)[:, None])
    np.testing.assert_allclose(units[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(space.design(units)[:, 0], values, rtol=1e-6)
    np.testing.assert_allclose(space.design(units, clip=False)[:, 0], values, rtol=1e-4)

    x = np.random.default_rng(0).uniform(-0.1, 1.1, (len(values), 1))
    distances = np.abs(space.snap(jnp.asarray(x)) - x)[:, 0]
    np.testing.assert_allclose(distances, np.abs(x - expected).min(1), atol=2e-6)


def test_a_relative_perturbation_keeps_the_log_scale_of_a_catalogue():
    space = rb.Problem(None, {"r": rb.Levels(OHMS)}, perturbation={"r": rb.Relative(rb.Box(-0.05, 0.05))}).space
    expected = np.log(330 / 9.5) / np.log(8.2e6 * 1.05 / 9.5)
    np.testing.assert_allclose(space.unit(jnp.array([330.0])), [expected], rtol=1e-5)


def test_a_log_scale_is_refused_where_it_cannot_hold():
    with pytest.raises(ValueError, match="above zero"):
        rb.Levels([0, 1, 10], log=True)
    with pytest.raises(ValueError, match="above zero"):
        rb.Integer(0, 10, log=True)
    with pytest.raises(ValueError, match="only in the design"):
        rb.Problem(None, rb.Box(0, 1), rb.Levels(OHMS, log=True))
    assert rb.Problem(None, rb.Box(0, 1), rb.Levels(OHMS)).kind == "worst-case"


@pytest.mark.parametrize(
    ("entry", "variable"),
    [
        ("levels = [1, 10, 100]", rb.Levels([1, 10, 100], log=True)),
        ("levels = [1, 10, 100], log = false", rb.Levels([1, 10, 100], log=False)),
        ("levels = [1, 2, 4], log = true", rb.Levels([1, 2, 4], log=True)),
        ("integer = [4, 4096], log = true", rb.Integer(4, 4096, log=True)),
        ("integer = [4, 4096]", rb.Integer(4, 4096)),
    ],
)
def test_the_scale_is_read_stored_and_printed(tmp_path, entry, variable):
    (tmp_path / "p.toml").write_text(f"[design]\nr = {{ {entry} }}")
    problem = rb.load_problem(tmp_path / "p.toml")
    assert problem.design.parts == (variable,)
    assert statement_from_schema(statement_to_schema(problem)).design == problem.design
    assert variables_in_words(variable)[0].endswith("on a log scale") is variable.log


def test_a_stored_linear_catalogue_stays_linear_unless_the_user_says_otherwise(caplog):
    linear = problem_of(rb.Levels(OHMS, log=False))
    stored = statement_to_schema(linear)
    assert on_stored_scales(problem_of(rb.Levels(OHMS)), stored).design == linear.design
    assert "r spans decades" in caplog.text
    for variable in (rb.Levels(OHMS, log=True), rb.Levels(OHMS[1:])):
        assert on_stored_scales(problem_of(variable), stored).design.parts[-1].log


def test_a_campaign_keeps_its_linear_scale_until_the_user_edits_it(tmp_path):
    path = tmp_path / "run.campaign"
    with rb.Campaign(problem_of(rb.Levels([1, 10, 100], log=False)), path, budget=5) as campaign:
        campaign.tell({"gain_1": 0.5, "gain_2": 0.5, "r": 10}, {"error": 1.0})
    with rb.Campaign(problem_of(rb.Levels([1, 10, 100])), path) as campaign:
        assert campaign.changes == ()
    with rb.Campaign(problem_of(rb.Levels([1, 10, 100], log=True)), path) as campaign:
        assert campaign.changes == ("the design r was one of 1; 10; 100, and is now one of 1; 10; 100, on a log scale",)


def test_a_saved_study_keeps_its_linear_scale(tmp_path):
    (tmp_path / "study.json").write_text(
        json.dumps(
            {
                "format": "jaxrobust-study",
                "version": 3,
                "study": {},
                "statement": statement_to_schema(problem_of(rb.Levels(OHMS, log=False))),
            }
        )
    )
    assert not problem_as_saved(problem_of(rb.Levels(OHMS)), tmp_path).design.parts[-1].log
    assert problem_as_saved(problem_of(rb.Levels(OHMS)), tmp_path / "new").design.parts[-1].log
