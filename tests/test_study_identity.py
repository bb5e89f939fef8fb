"""A study that a release saved is known by digests of its functions, so today's traces of them must be the same."""

import jax
import jax.numpy as jnp
import pytest

import jaxrobust as rb
from jaxrobust._runners.repeats import Study
from jaxrobust._runners.study_identity import identity


def area(x):
    return x["width"] * x["height"]


def slenderness(x):
    return x["height"] / x["width"]


def beam(x, u):
    return {"stress": u["load"] / (x["width"] * x["height"] ** 2), "life": area(x) / u["load"]}


NAMED = {"design": {"width": rb.Box(1, 2), "height": rb.Box(1, 9, log=True)}, "environment": {"load": rb.Box(1, 3)}}
PROBLEMS = {
    "positional": rb.Problem(
        lambda x: [1 - x[0] * x[1]],
        rb.Box([0, 0], 3),
        constraints=1,
        cheap_objective=lambda x: x.sum(),
        cheap_constraints=[lambda x: x[0] - 2, lambda x: x - 2.5],
    ),
    "named": rb.Problem(
        beam,
        **NAMED,
        objective=rb.Maximize(area),
        constraints=[rb.Limit("stress", upper=2), rb.Limit(slenderness, lower=0.5, upper=3)],
        cheap_constraints=lambda x: x["width"] - 1.9,
    ),
    "trade-off": rb.Problem(
        beam, **NAMED, objective=[rb.Minimize(area), rb.Maximize(slenderness)], constraints=rb.Limit("life", lower=1)
    ),
    "discrete": rb.Problem(
        lambda x, scale: scale * x["width"] * {"steel": 1.0, "oak": 2.0}[x["material"]],
        {"width": rb.Integer(1, 9), "material": rb.Choice(["steel", "oak"])},
        cheap_constraints=lambda x: x["width"] - 7,
        parameters=2.0,
    ),
    "gradient": rb.Problem(lambda x: jnp.sin(x) @ x, rb.Box([0, 0], 3), gradient="autodiff"),
}

# The first digits of what the second release wrote for the simulator, the cheap objective and the cheap constraints.
RELEASED = {
    "positional": ["bdcff238e143", "df6500d15024", "1d2d4962ebad"],
    "named": ["45df49482158", "f50e57509b9a", "80220dbcccae"],
    "trade-off": ["45055f999f4c", "1c1931a2416e", None],
    "discrete": ["281088609863", None, "6cd14d572c9e"],
    "gradient": ["45a6d5e879f4", None, None],
}


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="another version of JAX may trace the functions differently")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_functions_trace_as_they_did_in_the_second_release(name):
    programs = identity(Study(PROBLEMS[name], 1, 30, 0, None, None, None, None, "float64"))["programs"]
    found = [programs[function] for function in ("simulator", "cheap_objective", "cheap_constraints")]
    assert [digest and digest[:12] for digest in found] == RELEASED[name]
