"""The manual's table of JAX's transforms, cell by cell."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb

PAGE = (Path(__file__).parents[1] / "docs" / "how-to" / "differentiate.md").read_text()
ROWS = {
    name: cells.split(" | ") for name, cells in re.findall(r"^\| `(\S+)` \| ((?:yes|no) \| .*) \|$", PAGE, re.MULTILINE)
}
STRATEGY, GRID = rb.methods.OnePlusOne(), np.linspace(0, 3, 12)[:, None]


def bowl(centre):
    return rb.Problem(lambda x, c: (x[0] - c) ** 2 + c**2, rb.Box(-5, 5), parameters=centre)


@functools.cache
def fitted():
    return rb.minimize(rb.Problem(lambda x: x[0] ** 2, rb.Box(0, 3)), 14).model


SQUARES = {  # each is the square of its argument
    "rb.optimum": lambda t: rb.optimum(bowl(t)).value,
    "rb.kriging.predict": lambda t: rb.kriging.predict(
        rb.kriging.condition(GRID, GRID[:, 0] ** 2, 1.0, trend="quadratic"), t[None]
    )[0],
    "result.model.predict": lambda t: fitted().predict(t[None])[0][0],
    "rb.criteria": lambda t: rb.criteria.expected_improvement(0.0, t**2 * np.sqrt(2 * np.pi), 0.0),
    "Measure.estimate": lambda t: rb.Mean().estimate(jnp.stack([t**2 - t, t**2 + t])),
    "rb.run": lambda t: rb.run(bowl(t), key=jax.random.key(0), budget=200, method=STRATEGY).value,
    "rb.minimize": lambda t: rb.minimize(bowl(t), 200, method=STRATEGY).value,
    "rb.study": lambda t: rb.study(bowl(t), 1, 200, method=STRATEGY).value[0],
}
TRANSFORMS = [
    (jax.jit, 2.25),
    (lambda f: lambda t: jax.vmap(f)(t[None])[0], 2.25),
    (jax.grad, 3),
    (jax.jacfwd, 3),
    (jax.hessian, 2),
]


@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.thorough
def test_each_transform_is_right_or_says_what_to_use(name):
    assert ROWS.keys() == SQUARES.keys()
    if name == "result.model.predict":
        fitted()
    for works, (transform, expected) in zip(ROWS[name], TRANSFORMS, strict=True):
        if works == "yes":
            assert jax.jit(transform(SQUARES[name]))(jnp.array(1.5)) == pytest.approx(expected, rel=0.01)
        else:
            with pytest.raises(TypeError, match=r"use rb\.(optimum|run)"):
                transform(SQUARES[name])(jnp.array(1.5))
