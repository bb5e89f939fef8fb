"""The problems of the files in this folder. Run as a script under the first release, it wrote them."""

import dataclasses
import inspect
import json
import shutil
import types
from pathlib import Path

import jax
import numpy as np

import jaxrobust as rb

HERE = Path(__file__).parent


def saddle(x, u):
    return (x[0] - 0.6 * u[0]) ** 2 + 0.1 * x[0]


def strength(x):
    return [1 - x[0]]


def margin(u):
    return 3 - (u[0] + u[1]) / 2**0.5


WORST = rb.Problem(saddle, rb.Box([0], [10]), rb.Box([0], [10]))
CHEAP = rb.Problem(strength, rb.Box([0], [2]), constraints=1, cheap_objective=lambda x: x[0])
RISK = rb.Reliability(margin, rb.Joint([rb.Normal(0, 1), rb.Gumbel(0, 1)], [[1, 0.2], [0.2, 1]]), below=0)
BOWL = rb.Problem(lambda x: (x[0] - 1) ** 2 + x[1] ** 4, rb.Box([-2, -2], 2), cheap_constraints=lambda x: x[0] - 1.5)
PROBES = {"worst": [[3.0, 9.0], [5.0, 1.0]], "cheap": [[1.5], [0.3]], "risk": [[2.0, 2.0], [0.0, 0.5]]}


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found]


def interface():
    """The parameters of every public function, class and method, by dotted name."""
    found, holders = {}, [("", rb)]
    holders += [(f"{n}.", m) for n in rb.__all__ if isinstance(m := getattr(rb, n), types.ModuleType)]
    for prefix, module in holders:
        for name in module.__all__:
            found[prefix + name] = parameters(value := getattr(module, name))
            if isinstance(value, type):
                fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
                found |= {f"{prefix}{name}.{field}": [] for field in fields}
                for member in (member for member in dir(value) if not member.startswith("_")):
                    found[f"{prefix}{name}.{member}"] = parameters(getattr(value, member, None))
    return found


def commands(main):
    groups = {"": main, **main.commands}
    return {name: [word for option in group.params for word in option.opts] for name, group in groups.items()}


def write(main):
    expected = {"interface": interface(), "commands": commands(main)}
    with rb.Campaign(WORST, HERE / "worst.campaign", budget=24, seed=2, data=([[1.0, 1.0]], [0.26])) as campaign:
        for call in range(14):
            point = campaign.ask()
            outcome = {"error": "the rig jammed"} if call == 3 else {"outputs": saddle(point[:1], point[1:])}
            campaign.tell(point, **outcome)
        expected["pending"] = campaign.ask().tolist()
        expected["points"] = campaign.evaluations.points.tolist()
    for name, problem, budget in (("worst", WORST, 16), ("cheap", CHEAP, 8), ("risk", RISK, 16)):
        model = rb.minimize(problem, budget).model
        rb.save_model(HERE / f"{name}.model", model)
        expected[name] = np.array(model.predict(PROBES[name])).tolist()
    with jax.enable_x64(True):
        x = np.linspace(0, 3, 8)[:, None]
        model = rb.kriging.fit(x, np.sin(x[:, 0]), jax.random.key(0))
        rb.save_model(HERE / "plain.model", model)
        expected["plain"] = np.array(rb.kriging.predict(model, [[1.0]])).tolist()
    for name, problem, budget in (("bowl", BOWL, 14), ("saddle", WORST, 12)):
        shutil.rmtree(HERE / name, ignore_errors=True)
        runs = rb.study(problem, 2, budget, save=HERE / name)
        expected[name] = {"x": runs.x.tolist(), "predicted": np.array(runs[1].model.predict([0.5, 0.5])).tolist()}
    (HERE / "worst.campaign.lock").unlink(missing_ok=True)
    (HERE / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")
