"""Features in combination, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust._calls.returns import as_outputs
from jaxrobust._statement import reduce_outputs

MEASURED = [*np.linspace(1, 3, 19), 9]
SCALE, NORMAL = {"a": rb.Box(0.5, 4)}, {"n": rb.Normal(0, 1)}


def scaled(x, u):
    return {"y": x["a"], "z": x["a"] * u["n"]}


def limited(environment, simulator=scaled, **limit):
    return rb.Problem(simulator, SCALE, environment, objective=rb.Maximize("y"), constraints=[rb.Limit("z", **limit)])


@pytest.mark.slow
@pytest.mark.parametrize(("allowed", "best", "risk"), [(0.045, 10 / 9, 0), (0.05, 10 / 3, 0.05), (0.06, 10 / 3, 0.05)])
def test_a_chance_over_samples_does_not_bridge_their_gaps(allowed, best, risk):
    result = rb.minimize(limited({"n": rb.Samples(MEASURED)}, upper=10, measure=rb.Chance(allowed)), 25)
    assert result.feasible and 0.995 * best < result.x["a"] <= best
    assert result.constraint_probabilities[0] == pytest.approx(risk)


@pytest.mark.parametrize(("allowed", "quantile"), [(0.045, 9), (0.05, 3)])
def test_few_samples_are_verified_exactly(allowed, quantile):
    problem = limited({"n": rb.Samples(MEASURED)}, upper=10, measure=rb.Chance(allowed))
    found = rb.verify(problem, {"a": 1.2}, budget=50)
    assert found.robust[1] == pytest.approx(1.2 * quantile) and found.feasible == (quantile == 3)
    assert found.calls == 21 and found.yield_interval == pytest.approx([0.95, 0.95])


@given(st.integers(0, 12), st.integers(0, 12))
def test_the_two_ends_of_a_chance_share_its_probability(below, above):
    problem = limited(NORMAL, lower=-1, upper=1, measure=rb.Chance(0.105))
    z = np.array([-2.0] * below + [2.0] * above + [0.0] * (100 - below - above))
    rows = reduce_outputs(problem.measures, jnp.stack([z, z - 1, -1 - z]), jnp.full(100, 0.01), gaps=True)
    assert (rows[1:] <= 0).all() == (below + above <= 10)


def test_a_far_end_leaves_the_whole_chance_to_the_near_one():
    problem, best = limited(NORMAL, lower=-40, upper=4, measure=rb.Chance(0.03)), 4 / stats.norm.isf(0.03)
    assert [rb.verify(problem, {"a": share * best}).feasible for share in (0.99, 1.01)] == [True, False]


@pytest.mark.parametrize(
    ("shift", "highest"),
    [(lambda u: u["b"] - u["c"] + u["d"], 3), (lambda u: 2 - 4 * ((u["b"] - 0.3) ** 2 + (u["c"] + 0.4) ** 2), 2)],
    ids=["in a corner", "inside"],
)
def test_verification_seeks_the_worst_member_of_sets_beside_distributions(shift, highest):
    environment = NORMAL | dict.fromkeys("bcd", rb.Box(-1, 1))
    problem = limited(
        environment, lambda x, u: {"y": x["a"], "z": u["n"] + shift(u)}, upper=3.5, measure=rb.Chance(0.01)
    )
    found = rb.verify(problem, {"a": 1}, budget=200)
    assert found.robust[1] == pytest.approx(highest + stats.norm.isf(0.01), abs=0.2)
    assert not found.feasible and found.calls <= 200


def test_calls_that_fail_more_often_than_a_chance_allows_are_not_feasible():
    def fragile(x, u):
        return {"y": x["a"], "z": np.nan if u["n"] > 1 else u["n"]}

    assert not rb.verify(limited(NORMAL, fragile, upper=2, measure=rb.Chance(0.01)), {"a": 1}, budget=50).feasible


def test_a_quantile_in_the_good_tail_is_remarked_on(caplog):
    limited(NORMAL, lower=3, measure=rb.Quantile(0.01))
    assert not caplog.text
    limited(NORMAL, lower=3, measure=rb.Quantile(0.99))
    assert "use Quantile(0.01)" in caplog.text


@pytest.mark.thorough
def test_earlier_data_and_models_are_matched_by_name():
    def priced(x):
        return {"y": x["a"] + {"steel": 0, "alu": 5}[x["m"]], "z": 4 - x["a"]}

    def stated(options, order, goal, limit):
        design = {"a": rb.Box(0, 4), "m": rb.Choice(options)}
        design = {name: design[name] for name in order}
        return rb.Problem(priced, design, objective=rb.Minimize(goal), constraints=[rb.Limit(limit, upper=3)])

    first, second = stated(["steel", "alu"], "am", "y", "z"), stated(["alu", "steel"], "ma", "z", "y")
    result = rb.minimize(first, 14)
    listed = [{"a": 1.0, "m": "alu"}] * 2, [priced({"a": 1.0, "m": "alu"})] * 2
    for data in (result.evaluations, listed):
        with rb.Campaign(second, budget=30, data=data) as campaign:
            (option, a), outputs = campaign.evaluations.points.T, campaign.evaluations.outputs
        np.testing.assert_allclose(outputs.T, [4 - a, a + 5 * (option == 0)])

    at = {"a": 1.5, "m": "steel"}
    np.testing.assert_allclose(result.model.predict(at)[0], [1.5, 2.5], atol=0.02)
    swapped = rb.verify(stated(["steel", "alu"], "am", "z", "y"), at, model=result.model)
    np.testing.assert_allclose(swapped.robust, [2.5, 1.5], atol=0.02)
    with pytest.raises(ValueError, match="variables and options"):
        rb.verify(second, at, model=result.model)
    with pytest.raises(ValueError, match="'m' is not a variable"):
        rb.minimize(rb.Problem(priced, {"a": rb.Box(0, 4)}, objective=rb.Minimize("y")), 9, data=result.evaluations)


def test_slopes_variances_and_thresholds_follow_their_outputs_by_name():
    def stated(**more):
        goals = {"objective": rb.Minimize("m"), "constraints": [rb.Limit("s", upper=1)]}
        return rb.Problem(None, {"a": rb.Box(0, 1), "b": rb.Box(0, 1)}, **goals, **more)

    listed, outputs = {"names": {"outputs": ["s", "unread", "m"]}}, {"s": 1.0, "m": 2.0}
    for more, returned in (
        ({}, (outputs, {"s": [5, 6], "m": {"b": 4, "a": 3}})),
        (listed, ([1, 0, 2], [[5, 6], [0, 0], [3, 4]])),
    ):
        assert as_outputs(stated(gradient="returned", **more), returned).tolist() == [2, 1, 3, 4, 5, 6]
    assert as_outputs(stated(noise="returned", **listed), ([1, 0, 2], [7, 0, 8])).tolist() == [2, 1, 8, 7]
    assert stated(noise=[7, 0, 8], **listed).noise == (8, 7)
    with pytest.raises(ValueError, match="must be a dict"):
        as_outputs(stated(gradient="returned"), (outputs, np.eye(2)))
    with pytest.raises(ValueError, match="noise as a dict"):
        stated(noise=[7, 8])
    assert rb.Reliability(None, NORMAL, above={"b": 9, "a": 14}, names={"outputs": ["a", "b"]}).thresholds == (14, 9)


@pytest.mark.slow
def test_the_optimum_under_a_two_sided_chance_has_the_slope_of_both_ends():
    problem = rb.Problem(
        lambda x, u: {"z": x["w"] + u["n"]},
        {"w": rb.Box(-3, 3)},
        NORMAL,
        objective=rb.Minimize(lambda x: x["w"]),
        constraints=[rb.Limit("z", lower=-2, upper=2, measure=rb.Chance(0.06))],
    )

    def exact(scale):
        return optimize.brentq(lambda w: stats.norm.sf([(2 + w) / scale, (2 - w) / scale]).sum() - 0.06, -2, 0)

    slope = jax.jacfwd(lambda scale: rb.optimum(problem, scale=scale, start={"w": -0.3 * scale}).value)(1.0)
    assert slope == pytest.approx((exact(1.001) - exact(0.999)) / 0.002, rel=0.1)


@pytest.mark.slow
def test_direct_monte_carlo_warns_of_a_quantile_of_five_samples():
    result = rb.minimize(limited(NORMAL, upper=4, measure=rb.Quantile(0.9)), 60, method=rb.methods.DirectMC())
    assert any("biased" in warning for warning in result.warnings)
