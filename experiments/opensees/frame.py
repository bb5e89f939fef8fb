"""A braced frame of three storeys in OpenSees, whose braces yield under a pulse of ground motion. Units: kN, m, s."""

import numpy as np
import openseespy.opensees as ops

TIMES = np.linspace(0.04, 3, 75)  # The histories are returned at these instants.
STOREYS = (1, 2, 3)

STEPS_BETWEEN = 2
HEIGHT = 3.5
MASS = 120  # This is that of each floor, in tonnes.
COLUMNS = 15e3  # This is the stiffness of a storey without its braces.
COSINE = 0.86  # The braces are 7 m long, and lie at this angle to the floor.


def shake(x, u):
    """Run the frame whose braces have the areas `x["area"]`, in cm2, and return its histories."""
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for storey, area in zip(STOREYS, 1e-4 * np.asarray(x["area"]), strict=True):
        stiffness = 205e6 * area * COSINE**2 / 7
        strength = 1e3 * u["steel"] * area * COSINE
        ops.node(storey, 0.0, "-mass", MASS)
        ops.uniaxialMaterial("Steel02", storey, strength, stiffness, 0.02, 10, 0.925, 0.15)
        ops.uniaxialMaterial("Elastic", 10 + storey, COLUMNS)
        ops.element("zeroLength", storey, storey - 1, storey, "-mat", storey, 10 + storey, "-dir", 1, 1)

    # The ground's velocity is one cycle of a sine with the peak u["velocity"], under a smooth window.
    step = TIMES[0] / STEPS_BETWEEN
    phase = np.minimum(np.arange(len(TIMES) * STEPS_BETWEEN + 2) * step / u["period"], 1)
    velocity = 1.3 * u["velocity"] * np.sin(2 * np.pi * phase) * np.sin(np.pi * phase)
    ops.timeSeries("Path", 1, "-dt", step, "-values", *np.gradient(velocity, step))
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.rayleigh(0.7, 0, 0, 0)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-10, 30)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")

    floors, shear = [], []
    for time in TIMES:
        if ops.analyze(STEPS_BETWEEN, step) != 0:
            raise RuntimeError(f"no convergence at {time:.2f} s")
        floors.append([0, *(ops.nodeDisp(storey, 1) for storey in STOREYS)])
        shear.append(ops.eleForce(1, 2))
    return {"drift": 100 * np.diff(floors).T / HEIGHT, "shear": np.array(shear)}
