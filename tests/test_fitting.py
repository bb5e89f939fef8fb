"""Distributions that are fitted to measurements."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrobust as rb
from jaxrobust._campaign.edits import statement_edits
from jaxrobust._files import statement_from_schema, statement_to_schema
from jaxrobust._statement import lower, variables_in_words

TRUE = {
    "normal": stats.norm(5, 1),
    "lognormal": stats.lognorm(0.6, scale=3),
    "gumbel": stats.gumbel_r(1, 2),
    "weibull": stats.weibull_min(6, scale=4),
    "gamma": stats.gamma(3, scale=2),
}


def question(distribution):
    return rb.Reliability(None, {"q": distribution, "r": rb.Normal(0, 1)}, below=0)


@pytest.mark.parametrize("family", TRUE)
def test_a_fit_has_the_quantiles_of_the_likeliest_member_in_any_unit(family):
    values = TRUE[family].rvs(40, random_state=0)
    fixed = {} if family in ("normal", "gumbel") else {"floc": 0}
    likeliest = TRUE[family].dist(*TRUE[family].dist.fit(values, **fixed))
    scores = np.array([-3.0, 0.5, 4.0])
    for unit in (1, 1e-12, 1e11):
        quantiles = rb.fit_distribution(values * unit, family).from_normal(scores[:, None])[:, 0]
        assert_allclose(quantiles / unit, likeliest.ppf(special.ndtr(scores)), rtol=2e-4)


@pytest.mark.parametrize("family", TRUE)
def test_enough_measurements_pick_their_own_family(family):
    fit = rb.fit_distribution(TRUE[family].rvs(5000, random_state=1))
    assert fit.family == family
    assert_allclose([fit.mean, fit.std], [TRUE[family].mean(), TRUE[family].std()], rtol=0.05)


def test_measurements_with_almost_no_scatter_keep_it():
    values = 100 + 1e-5 * stats.norm.rvs(size=200, random_state=0)
    assert_allclose(rb.fit_distribution(values).std, values.std(), rtol=0.01)


@pytest.mark.parametrize(
    ("values", "family", "message"),
    [
        ([1, 2], None, "at least 3"),
        ([1, 2, np.nan], None, "must be finite"),
        (np.ma.masked_equal([1, 2, 3, -999], -999), None, "masked"),
        ([[1, 2], [3, 4]], None, "flat"),
        ([2, 2, 2], None, "every measurement is 2"),
        ([0, 1, 2], "lognormal", "positive measurements"),
        ([1, 2, 3], "cauchy", "one of 'normal'"),
    ],
)
def test_measurements_that_cannot_be_fitted_are_refused(values, family, message):
    with pytest.raises(ValueError, match=message):
        rb.fit_distribution(values, family)


@pytest.mark.parametrize(("name", "family"), [("gamma", "gamma"), ("best-fit", None)])
def test_a_fit_is_read_from_a_file_stored_and_put_in_words(tmp_path, name, family):
    (tmp_path / "q.txt").write_text("1\n2\n3\n2.5\n")
    (tmp_path / "p.toml").write_text(
        f'[environment]\nq = {{ distribution = "{name}", samples = "q.txt" }}\nr = {{ mean = 0, std = 1 }}\n'
        "[failure]\ng1 = { below = 0 }"
    )
    problem = rb.load_problem(tmp_path / "p.toml")
    assert problem.environment == question(rb.fit_distribution([1, 2, 3, 2.5], family)).environment
    assert variables_in_words(problem.environment)[0].endswith("fitted to 4 measurements")

    stored = json.loads(json.dumps(statement_to_schema(problem)))
    assert statement_from_schema(stored).environment == problem.environment
    (edit,) = statement_edits(stored, statement_to_schema(question(rb.fit_distribution([1, 2, 3], "normal"))))
    assert edit.endswith("is now normal with mean 2, std 0.816496580928, fitted to 3 measurements")


def test_methods_are_given_the_distribution_without_its_measurements():
    fit = rb.fit_distribution([1, 2, 4], "lognormal")
    assert lower(question(fit))[0] == lower(question(rb.LogNormal(fit.mean, fit.std)))[0]
