"""The differentiable optimum, against closed forms and finite differences of re-solved problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb


def absorber(x, u, p):
    mu, zeta1 = p
    zeta2, beta, ratio = x[0], u[0], u[0] / x[1]
    real = ratio**2 * (beta**2 - 1) - beta**2 * (1 + mu) - 4 * zeta1 * zeta2 * beta * ratio + 1
    imaginary = zeta1 * beta * (ratio**2 - 1) + zeta2 * ratio * (beta**2 * (1 + mu) - 1)
    return jnp.hypot(1 - ratio**2, 2 * zeta2 * ratio) / jnp.hypot(real, 2 * imaginary)


def with_jacobian(solve):
    """`theta -> ([value, x...], their Jacobian, status)` as one compiled program."""

    def flat(theta):
        found = solve(theta)
        figures = jnp.append(found.value, found.x)
        return figures, (figures, found.status)

    compiled = jax.jit(jax.jacrev(flat, has_aux=True))

    def call(theta):
        jacobian, (figures, status) = compiled(np.asarray(theta, float))
        return np.asarray(figures), np.asarray(jacobian), status

    return call


def check_against_differences(call, theta, benchmark):
    figures, jacobian, status = call(theta)
    assert status == rb.Status.CONVERGED
    # By brute force, the design has the value claimed, which is the least there is, and is feasible.
    found = benchmark.true_values(figures[1:])
    np.testing.assert_allclose([found[0], benchmark.optimum], figures[0], rtol=1e-9)
    assert (found[1:] < 1e-10).all()
    steps = 1e-5 * np.eye(len(theta))
    differences = np.stack([(call(theta + step)[0] - call(theta - step)[0]) / 2e-5 for step in steps], 1)
    np.testing.assert_allclose(jacobian, differences, rtol=1e-5, atol=1e-6)
    return jacobian


@pytest.mark.slow
def test_the_absorber_whose_two_peaks_tie():
    benchmark = rb.problems.get("absorber")
    problem = rb.Problem(absorber, benchmark.problem.design, benchmark.problem.environment)
    jacobian = check_against_differences(with_jacobian(lambda p: rb.optimum(problem, p)), [0.1, 0.1], benchmark)
    assert (jacobian[0] < 0).all()  # more mass and more damping both help


@pytest.mark.slow
def test_p1_whose_constraint_is_active():
    benchmark = rb.problems.get("P1")

    def shifted(x, u, p):
        return benchmark.problem.simulator(x, u) + jnp.stack([p["tilt"] * x[0], p["margin"]])

    problem = rb.Problem(shifted, benchmark.problem.design, benchmark.problem.environment, constraints=1)
    call = with_jacobian(lambda t: rb.optimum(problem, {"tilt": t[0], "margin": t[1]}, scale=t[2:]))
    jacobian = check_against_differences(call, [0.0, 0.0, 1.0, 1.0], benchmark)
    assert (jacobian[0, 1:] > 0).all()  # a tighter constraint and wider tolerances both cost


@pytest.mark.slow
def test_a_ball_with_a_cheap_cost_and_an_active_bound():
    """min x1 + c x2 with x1 + 2 x2 >= 3 under an elliptic error: x1 is on its bound, or x2 if c is above 2."""
    problem = rb.Problem(
        lambda x, p: p - x[0] - 2 * x[1],
        rb.Box([0.5, 0.25], 5),
        perturbation=rb.Ball(0.2),
        constraints=1,
        cheap_objective=lambda x: x[0] + 1.5 * x[1],
    )

    def exact(t):
        x = jnp.stack([0.5, (t[0] + 0.2 * jnp.hypot(t[1], 2 * t[2]) - 0.5) / 2])
        return jnp.append(x[0] + 1.5 * x[1], x)

    call, theta = with_jacobian(lambda t: rb.optimum(problem, t[0], scale=t[1:])), np.array([3.0, 1.0, 1.5])
    figures, jacobian, status = call(theta)
    assert status == rb.Status.CONVERGED
    np.testing.assert_allclose(figures, exact(theta), atol=1e-9)
    np.testing.assert_allclose(jacobian, jax.jacobian(exact)(theta), atol=1e-8)
    assert call([30.0, 1.0, 1.0])[2] == rb.Status.INFEASIBLE


def test_a_risk_measure_of_a_distribution():
    """The mean of (x - p)^2 + (x u)^2 is least at x = p / (1 + s^2), for u of standard deviation s."""
    problem = rb.Problem(lambda x, u, p: (x[0] - p) ** 2 + (x[0] * u[0]) ** 2, rb.Box(-3, 3), rb.Normal(0, 1))

    def exact(t):
        return jnp.stack([(t[0] * t[1]) ** 2, t[0]]) / (1 + t[1] ** 2)

    theta = np.array([2.0, 0.5])
    figures, jacobian, status = with_jacobian(lambda t: rb.optimum(problem, t[0], scale=t[1], start=[0]))(theta)
    assert status == rb.Status.CONVERGED
    np.testing.assert_allclose(figures, exact(theta), rtol=5e-3)
    np.testing.assert_allclose(jacobian, jax.jacobian(exact)(theta), rtol=5e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, TypeError, r"simulator of \(x, u\)"),
        ({"parameters": "heavy"}, TypeError, "parameters must be numbers"),
        ({"parameters": [0.1, 0.1], "scale": [1, 2, 3]}, ValueError, "scale must hold 1"),
        ({"parameters": [0.1, 0.1], "scale": -1}, ValueError, "scale must be between"),
        ({"parameters": [0.1, 0.1], "start": [0.5, 9]}, ValueError, "start must be between"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        rb.optimum(rb.Problem(absorber, rb.Box([0, 0.1], 2), rb.Box(0, 2.5)), **arguments)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives_follow_the_closed_form():
    """The worst u is at p, so x = p^2 / (1 + p) and the value is p^5 / (1 + p) + sin(p)."""
    problem = rb.Problem(
        lambda x, u, p: p * x[0] ** 2 + (x[0] - p**2) ** 2 + jnp.sin(p) - (u[0] - p) ** 2, rb.Box(-3, 3), rb.Box(0, 2)
    )

    def found(p):
        best = rb.optimum(problem, p, start=[0.0])
        return jnp.append(best.x, best.value)

    def exact(p):
        return jnp.array([p**2 / (1 + p), p**5 / (1 + p) + jnp.sin(p)])

    for transform in (jax.jacfwd, jax.hessian, lambda f: lambda p: jax.jvp(f, (p,), (2.0,))[1]):
        np.testing.assert_allclose(transform(found)(0.7), transform(exact)(0.7), rtol=1e-7)
