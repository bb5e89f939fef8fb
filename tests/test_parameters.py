"""What a JAX simulator may be given as parameters, and how it is differentiated."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrobust as rb
from jaxrobust._calls import Call, frozen_simulator, parameter_vector

BOX = rb.Box([-1, -1], [1, 1])
NUMBERS = {
    "index": 1,
    "large": np.array([-(2**31), 2**31 - 1, -1], np.int32),
    "seed": np.uint32(2**32 - 3),
    "small": np.int8(-7),
    "mask": np.array([True, False]),
    "impedance": 3 - 4j,
    "weights": np.array([[0.5, 0.25]]),
}


@pytest.mark.parametrize("in_float64", [True, False])
def test_every_leaf_keeps_its_value_and_its_kind_under_jit(in_float64):
    numbers = copy.deepcopy(NUMBERS)  # JAX remembers the type to which it has once converted an array.
    given = numbers | {"key": jax.random.key(2**32 - 5), "activation": jnp.tanh, "mode": "fast"}

    def simulator(x, p):
        assert p["mode"] == "fast" and p["activation"] is jnp.tanh
        is_same = [jnp.array_equal(p[name], value) for name, value in numbers.items()]
        is_same.append(jnp.array_equal(jax.random.bits(p["key"]), jax.random.bits(given["key"])))
        assert [jnp.asarray(p[name]).dtype for name in numbers] == [jnp.asarray(x).dtype for x in numbers.values()]
        return x[p["index"]] + 10 * jnp.stack(is_same).sum()

    with jax.enable_x64(in_float64):
        problem = rb.Problem(simulator, BOX, parameters=given)
        outputs, _ = frozen_simulator(problem).jitted(jnp.array([0, 0.5]), jax.random.key(0), parameter_vector(problem))
    assert outputs.tolist() == [80.5]


def test_a_python_simulator_gets_python_integers():
    problem = rb.Problem(None, BOX, parameters={"plies": 3, "huge": np.int64(2**62 + 1), "flag": True})
    tree = pickle.loads(pickle.dumps(problem.parameters)).tree
    assert tree == {"plies": 3, "huge": 2**62 + 1, "flag": True}
    assert (type(tree["plies"]), type(tree["flag"])) == (int, bool)


@pytest.mark.default_precision
@pytest.mark.parametrize(
    ("simulator", "given", "expected"),
    [
        (lambda x, kelvin: x[0] * kelvin**4, 300, 8.1e9),
        (lambda x, modulus: x[0] * modulus, 210_000_000_000, 2.1e11),
        (lambda x, length: x[0] * length**-1, 4, 0.25),
        (lambda x, index: x[2 * index - 1] + (index.dtype.kind == "i"), 1, 3),
    ],
)
def test_a_python_integer_that_stands_for_a_real_does_not_overflow_in_float32(simulator, given, expected):
    problem = rb.Problem(simulator, BOX, parameters=given)
    outputs, _ = frozen_simulator(problem).jitted(jnp.array([1.0, 2.0]), jax.random.key(0), parameter_vector(problem))
    assert_allclose(outputs, [expected], rtol=1e-6)


def test_traced_integers_stay_integers():
    def entry(index):
        return jnp.array([4.0, 5.0, 6.0])[rb.Problem(None, BOX, parameters=(index, 0.5)).parameters.tree[0]]

    assert_array_equal(jax.vmap(entry)(jnp.array([2, 0])), [6, 4])


@jax.custom_vjp
def cubes(x):
    return (x**3).sum()


cubes.defvjp(lambda x: (cubes(x), x), lambda x, cotangent: (3 * cotangent * x**2,))


def in_a_loop(x):
    total, _ = jax.lax.scan(lambda total, _: (total + cubes(x), None), 0.0, length=2)
    return total


def test_autodiff_takes_a_simulator_that_has_only_reverse_mode():
    problem = rb.Problem(lambda x: [in_a_loop(x), x[0] * x[1]], BOX, constraints=1, gradient="autodiff")
    assert_allclose(Call(problem, 0)(np.array([0.5, -1.0]), 0), [-1.75, -0.5, 1.5, 6, -1, 0.5])


def test_what_cannot_be_differentiated_says_what_to_use():
    def on_the_host(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises(TypeError, match=r'cannot differentiate it.*gradient="returned"'):
        rb.minimize(rb.Problem(on_the_host, BOX, gradient="autodiff"), 12)
    with pytest.raises(TypeError, match="JAX cannot trace"):
        rb.minimize(rb.Problem(lambda x: float(x[0]), BOX, gradient="autodiff"), 12)
    with pytest.raises(TypeError, match="custom_jvp"):
        rb.optimum(rb.Problem(in_a_loop, BOX))
