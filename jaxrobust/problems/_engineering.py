"""Small physical models whose worst-case design is hard in ways that polynomials are not."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Ball, Box, Problem, unrounded
from jaxrobust.problems._benchmark import Benchmark


def steering(x: Array, u: Array) -> Array:
    """How far, in degrees, a trapezoid linkage turns the outer wheel from rolling without slip. The track is one."""
    arm = x[0]
    slant = jnp.radians(x[1])
    inner = jnp.radians(u[0])  # the turn of the inner wheel
    wheelbase = 1.8

    rod = 1 - 2 * arm * jnp.sin(slant)
    across = 1 - arm * jnp.sin(slant + inner)
    back = arm * jnp.cos(slant + inner)
    diagonal = jnp.sqrt(across**2 + back**2)
    opening = jnp.arccos((arm**2 + diagonal**2 - rod**2) / (2 * arm * diagonal))
    outer = opening + jnp.arctan2(back, across) + slant - math.pi / 2
    ideal = jnp.arctan2(wheelbase * jnp.sin(inner), wheelbase * jnp.cos(inner) + jnp.sin(inner))
    return jnp.degrees(jnp.abs(outer - ideal))


def blade(x: Array, u: Array) -> Array:
    """The vibration of a blade with two lightly damped modes, driven by three harmonics of the shaft speed."""
    tuning = x[0]
    position = x[1]  # of the damper, along the blade
    speed = u[0]

    grip = jnp.sin(position * math.pi * np.array([0.5, 1.5])) ** 2
    frequencies = tuning * jnp.asarray([1.0, 2.3]) / jnp.sqrt(1 + 0.2 * grip)
    ratio = speed * jnp.asarray([[1.0], [2.0], [3.0]]) / frequencies[None]
    detuning = (1 - ratio**2) ** 2
    damping = 0.005 + 0.02 * grip[None]
    gain = 1 / (detuning + (2 * damping * ratio) ** 2)
    return speed**2 * jnp.sqrt((gain * np.outer([1, 0.5, 0.3], [1, 0.6]) ** 2).sum())


def reactor(x: Array, u: Array) -> Array:
    """Waste per unit of product from a batch reaction A -> B -> C with Arrhenius rates, in hours and kelvins."""
    temperature = x[0] + u[0]
    coldness = 1 / temperature - 1 / 350
    duration = x[1]
    forming = u[1] * 8 * jnp.exp(-8000 * coldness)
    decaying = 1e-3 * (jnp.exp(-2000 * coldness) + jnp.exp(-16000 * coldness))
    net = forming - decaying
    product = -forming / net * jnp.exp(-decaying * duration) * jnp.expm1(-net * duration)
    return 1 / product - 1


def coating(x: Array) -> Array:
    """The mean reflectance, in percent, of two films on glass at two laser lines. Thicknesses are in nanometres."""
    wavenumbers = 2 * math.pi / np.array([532, 850])
    electric = jnp.ones(2) + 0j
    magnetic = jnp.full(2, 1.52) + 0j
    for index, thickness in ((2.3, x[0]), (1.38, x[1])):
        # The film's characteristic matrix carries both fields from its lower face to its upper one.
        cos = jnp.cos(thickness * index * wavenumbers)
        sin = 1j * jnp.sin(thickness * index * wavenumbers)
        electric_above = cos * electric + sin * magnetic / index
        magnetic = sin * index * electric + cos * magnetic
        electric = electric_above
    reflection = (electric - magnetic) / (electric + magnetic)
    return 100 * (reflection.real**2 + reflection.imag**2).mean()


def truss(x: Array, u: Array) -> Array:
    """The deflection of a two-bar truss of unit volume under a unit load, then each bar's excess over buckling."""
    runs = x[0] + jnp.asarray([1.0, -1.0])  # from each support to the loaded joint
    rise = x[1]
    angle = jnp.radians(u[0])

    lengths = jnp.sqrt(runs**2 + rise**2)
    areas = jnp.stack([x[2], 1 - x[2]]) / lengths
    tensions = jnp.asarray([1.0, -1.0]) * lengths * (jnp.sin(angle) * rise + jnp.cos(angle) * runs[::-1]) / (2 * rise)
    work = tensions * lengths**2 / areas
    deflection = jnp.sqrt((work[0] - work[1]) ** 2 + ((work[1] * runs[0] - work[0] * runs[1]) / rise) ** 2) / 2
    return jnp.append(deflection, -tensions * lengths**2 / (10 * areas**2) - 1)


@unrounded
def quiet_seat(x: Array, u: Array) -> Array:
    """The level, in dB, of a tone from one corner of a 5 m by 4 m room, as a sum over its damped modes."""
    orders = np.indices((4, 4)).reshape(2, -1)
    along, across = orders * math.pi / np.array([[5], [4]])
    k = 2 * math.pi * u[0] / 343
    shapes = jnp.cos(x[0] * along) * jnp.cos(x[1] * across) * 2.0 ** (orders > 0).sum(0)
    detuning = along**2 + across**2 - k**2
    damping = 0.2 * k**2
    response = k**2 * shapes / (detuning**2 + damping**2)
    return 10 * jnp.log10((response @ detuning) ** 2 + (damping * response.sum()) ** 2 + 1)


def _names(design: str, environment: str, outputs: str) -> dict[str, list[str]]:
    return {"design": design.split(), "environment": environment.split(), "outputs": outputs.split()}


def benchmarks() -> list[Benchmark]:
    return [
        Benchmark(
            "steering",
            "The error of a steering linkage over its travel, with a kink where it changes sign",
            Problem(steering, Box([0.08, 10], [0.25, 35]), Box(0, 35), names=_names("arm slant", "turn", "error")),
            optimum=0.33190080709,
            x=[0.08, 22.59949696],
            budget=60,
        ),
        Benchmark(
            "blade",
            "Tune and damp a blade whose sharp resonances lie in the range of shaft speeds",
            Problem(
                blade, Box([0.8, 0.1], [1.7, 0.9]), Box(0.7, 1.1), names=_names("tuning damper", "speed", "amplitude")
            ),
            optimum=3.9509654574,
            x=[1.374007292, 0.3241600266],
            budget=120,
        ),
        Benchmark(
            "reactor",
            "The waste of a batch reactor, which spans decades",
            Problem(
                reactor,
                Box([300, 0.2], [390, 8]),
                Box([-5, 0.7], [5, 1]),
                names=_names("temperature duration", "drift activity", "waste"),
            ),
            optimum=0.0040835754257,
            x=[345.1840662, 2.133670569],
            budget=100,
        ),
        Benchmark(
            "coating",
            "An antireflection coating with many local optima and errors in its thicknesses",
            Problem(
                coating,
                Box([20, 20], [400, 400]),
                perturbation=Box(-12, 12),
                names=_names("titania fluoride", "", "reflectance"),
            ),
            optimum=1.809861818,
            x=[357.5562147, 121.8718699],
            budget=100,
        ),
        Benchmark(
            "truss",
            "The stiffest two-bar truss that buckles under no direction of the load",
            Problem(
                truss,
                Box([-0.5, 0.3, 0.3], [1, 1.5, 0.85]),
                Box(-20, 80),
                constraints=2,
                names=_names("offset height share", "direction", "deflection left_buckling right_buckling"),
            ),
            optimum=4.309931945,
            x=[0.1666771045, 0.7484278599, 0.5959576681],
            budget=80,
        ),
        Benchmark(
            "quiet-seat",
            "The quietest place in a room, for a listener who moves and a tone that drifts",
            Problem(
                quiet_seat,
                Box([0.5, 0.5], [4.5, 3.5]),
                Box(50, 80),
                perturbation=Ball(0.25),
                names=_names("along across", "frequency", "level"),
            ),
            optimum=13.285776267,
            x=[3.902835401, 1.993795974],
            budget=120,
        ),
    ]
