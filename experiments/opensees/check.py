"""Run the tutorial on the braced frame, and check its answer on OpenSees alone.

python experiments/opensees/check.py [--samples 20000] [--keep FOLDER]

The risk at the tutorial's design is counted by plain Monte Carlo. The optimum is found by SciPy's COBYLA on a fixed
quasi-random sample. Both fit the measurements themselves.
"""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from frame import shake
from scipy import optimize, stats

HERE = Path(__file__).resolve().parent
PAGE = HERE.parents[1] / "docs" / "tutorials" / "frame.md"
ALLOWED = 0.02
STRONG = 0.25  # Only this share of the pulses, those of the highest velocity, is run in the search for the optimum.


def follow_tutorial(folder):
    """Run the page's code in a folder, and return its variables."""
    shutil.copy(HERE / "measured.csv", folder)
    variables = {"__name__": "tutorial"}
    with contextlib.chdir(folder):
        for code in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL):
            exec(code, variables)
    return variables


def inputs_at(scores):
    """The steel, the velocity and the period at normal scores of shape `(samples, 3)`."""
    logs = np.log(np.loadtxt(HERE / "measured.csv", delimiter=",", skiprows=1))
    return np.exp(logs.mean(0) + logs.std(0) * scores)


def usage(areas, inputs):
    """For each row of inputs, the largest share of its limit that any entry of either history takes."""
    shares = []
    for steel, velocity, period in inputs:
        histories = shake({"area": areas}, {"steel": steel, "velocity": velocity, "period": period})
        shares.append(max(np.abs(histories["drift"]).max() / 1.5, np.abs(histories["shear"]).max() / 2250))
    return np.array(shares)


def risk(areas, samples):
    """The probability of damage, and its standard error."""
    share = np.mean(usage(areas, inputs_at(np.random.default_rng(0).normal(size=(samples, 3)))) > 1)
    return share, np.sqrt(share * (1 - share) / samples)


def optimum(start, samples=4096):
    """The areas of least mass at which the allowed share of a quasi-random sample is damaged."""
    cube = stats.qmc.Sobol(3, rng=0).random(samples)
    is_strong = cube[:, 1] > 1 - STRONG
    inputs = inputs_at(stats.norm.ppf(cube))
    rank = round(ALLOWED * samples)

    def slack(logs):
        highest = np.sort(usage(np.exp(logs), inputs[is_strong]))[::-1]
        return 1 - highest[rank - 8 : rank + 8].mean()  # The mean of some neighbours smooths the quantile.

    found = optimize.minimize(
        lambda logs: np.log(np.exp(logs).sum()),
        np.log(start),
        method="COBYLA",
        bounds=np.log([(25, 70), (15, 55), (8, 35)]),
        constraints={"type": "ineq", "fun": slack},
        options={"rhobeg": 0.15, "tol": 3e-3, "catol": 1e-3},
    )
    if not found.success or (usage(np.exp(found.x), inputs[~is_strong]) > 1).mean() > ALLOWED / 50:
        raise RuntimeError("the search failed, or the weaker pulses matter too")
    return np.exp(found.x)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=20_000, help="of the Monte Carlo estimate")
    parser.add_argument("--keep", type=Path, help="an existing folder for the campaign and the report")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = follow_tutorial(arguments.keep or folder)["result"]
    share, error = risk(result.x["area"], arguments.samples)
    best = optimum([45, 35, 15])
    print("\n| | areas, cm2 | mass, kg | risk |\n|---|---|---|---|")
    print(f"| reported | {result.x['area'].round(1)} | {result.value:.1f} | {result.group_risks['damage']:.4f} |")
    print(f"| Monte Carlo at that design | | | {share:.4f} +- {error:.4f} |")
    print(f"| brute force | {best.round(1)} | {5.5 * best.sum():.1f} | {ALLOWED} |")


if __name__ == "__main__":
    main()
