"""The problems of the files in this folder. Run as a script under the second release, it wrote them."""

import json
import shutil
from pathlib import Path

import numpy as np

import jaxrobust as rb

HERE = Path(__file__).parent


def plate(x, u):
    width, depth, load = x["width"], x["depth"], u["load"]
    return {"margin": 5 - (width - load) ** 2 - (depth - 1) ** 2, "life": 1e3 * 0.1 ** (load * depth / width)}


def plate_problem(least_life):
    """Both goals count low values as bad, so both outputs were modelled with their signs reversed."""
    return rb.Problem(
        plate,
        {"width": rb.Box(1, 3), "depth": rb.Box(0.5, 2)},
        {"load": rb.Box(1, 2)},
        objective=rb.Maximize("margin"),
        constraints=[rb.Limit("life", lower=least_life)],
        units={"width": "mm", "life": "h"},
    )


def tie(x):
    return {"stress": 40 / (x["diameter"] ** 2 * x["bars"]), "unread": x["diameter"]}


def mass(x):
    return x["bars"] * x["diameter"] ** 2 + 0.3 * x["bars"]


def joint(u):
    return {"slip": 3 - u["load"] / u["grip"], "crush": 9 - u["load"] * u["grip"]}


PLATE, EDITED_PLATE = plate_problem(100), plate_problem(150)
TIE = rb.Problem(
    tie,
    {"diameter": rb.Box(1, 3), "bars": rb.Integer(1, 4)},
    objective=rb.Minimize(mass),
    constraints=[rb.Limit("stress", lower=2, upper=5)],
)
JOINT = rb.Reliability(
    joint, {"load": rb.Gumbel(2, 0.3), "grip": rb.LogNormal(1.5, 0.3)}, below={"slip": 0.5, "crush": 1}
)
PROBES = {
    "plate": [[1.5, 1.0, 2.0], [2.5, 0.7, 1.2]],
    "tie": [[1.7, 2.0], [2.6, 4.0]],
    "joint": [[2.5, 1.1], [2.0, 1.5]],
}


def save_model(name, model):
    rb.save_model(HERE / f"{name}.model", model)
    return np.array(model.predict(PROBES[name])).tolist()


def write_study():
    shutil.rmtree(HERE / "plate", ignore_errors=True)
    runs = rb.study(PLATE, 2, 16, save=HERE / "plate")
    summary = {name: np.asarray(getattr(runs, name)).tolist() for name in ("value", "interval", "constraints")}
    summary["x"] = {name: values.tolist() for name, values in runs.x.items()}
    return {"study": summary, "plate": save_model("plate", runs[1].model)}


def answer(campaign, calls):
    for _ in range(calls):
        point = campaign.ask()
        campaign.tell(point, plate({"width": point[0], "depth": point[1]}, {"load": point[2]}))


def write_campaign():
    path = HERE / "plate.campaign"
    path.unlink(missing_ok=True)
    with rb.Campaign(PLATE, path, budget=20, seed=3) as campaign:
        answer(campaign, 3)
        campaign.tell(campaign.ask(), error="the rig jammed")
        answer(campaign, 9)
    with rb.Campaign(EDITED_PLATE, path) as campaign:
        answer(campaign, 2)
        pending = campaign.ask()
        points, outputs = campaign.evaluations
        found = {"changes": campaign.changes, "pending": pending.tolist(), "points": points.tolist()}
        found["outputs"] = np.where(np.isnan(outputs), None, outputs).tolist()
    Path(f"{path}.lock").unlink(missing_ok=True)
    return {"campaign": found}


def write():
    expected = write_study() | write_campaign()
    expected["tie"] = save_model("tie", rb.minimize(TIE, 10).model)
    expected["joint"] = save_model("joint", rb.minimize(JOINT, 16).model)
    (HERE / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    write()
