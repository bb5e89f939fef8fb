"""Problems that between them use every part of a statement, and the names that the package offers.

Run as a script under the second release, it wrote statements.json, methods.json and interface.json.
"""

import dataclasses
import enum
import inspect
import json
import types
from pathlib import Path

import jaxrobust as rb

HERE = Path(__file__).parent


@dataclasses.dataclass(frozen=True)
class StoredMoment(rb.Measure):
    order: int

    def reduce(self, values, weights):
        return weights @ values**self.order


def weight(x):
    return x["width"] ** 2


def slenderness(x):
    return x["width"] / 3


def first_entry(x):
    return x[0]


WIDTH = {"width": rb.Box(1, 3)}
PROBLEMS = {
    "arrays": rb.Problem(None, rb.Box([0, 1], [2, 1]), rb.Ball(0.5, [1, 2]), constraints=2, gradient="returned"),
    "cheap": rb.Problem(
        None,
        rb.Box([0, 1], 2),
        perturbation=rb.Normal(0, 0.1),
        constraints=[rb.Chance(0.01, joint=True), rb.Chance(0.01, joint=True)],
        cheap_objective=first_entry,
        cheap_constraints=[first_entry, first_entry],
        noise=[0.1, 0.2],
        names={"design": ["a", "b"], "outputs": ["yield", "buckling"]},
    ),
    "conditional": rb.Problem(
        None,
        rb.Integer(1, 5),
        rb.Joint([rb.Weibull(2, 0.5), rb.Uniform.between(0, 1)], [[1, 0.3], [0.3, 1]]),
        objective=rb.Quantile(0.9, conditional=True),
        constraints=[rb.CVaR(0.95), StoredMoment(3)],
        noise="estimate",
    ),
    "discrete": rb.Problem(
        None,
        {
            **WIDTH,
            "holes": rb.Box([0, 0], [1, 2]),
            "ohms": rb.Box(1, 1e4, log=True),
            "gauge": rb.Levels([1.5, 0.5]),
            "bolts": rb.Levels([4, 6]),
            "alloy": rb.Choice(["steel", "brass"]),
        },
        {
            "case": rb.Scenarios({"idle": [0, 1], "full": [3, 2], "storm": [5, 9]}),
            "supplier": rb.Choice(["near", "far"]),
            "speed": rb.Scenarios([3, 1, 2]),
        },
        perturbation={"width": rb.Relative(rb.Box(-0.1, 0.1)), "holes": rb.Ball(0.1)},
        objective=rb.Minimize(weight),
        constraints=[
            rb.Limit("life", lower=10),
            rb.Limit(slenderness, upper=0.9),
            rb.Limit("stress", lower=-4, upper=5),
            rb.Limit("gap", lower=2, upper=2),
        ],
        cheap_constraints=slenderness,
        censored={"life": (None, 1e3), "stress": (-8, 9)},
        noise={"stress": 0.25},
        units={"width": "mm", "weight": "kg"},
    ),
    "trade-off": rb.Problem(
        None,
        WIDTH,
        {
            "gusts": rb.Samples([3.0, 1.0, 3.0, 7.0], [0.1, 0.2, 0.3, 0.7]),
            "soil": rb.Samples([[1, 2], [0, 5], [1, 2], [4, 4]], [1, 2, 3, 0]),
            "snow": rb.TruncatedNormal(1, 2, lower=0),
            "range": rb.Box(0, 1),
        },
        objective=[rb.Maximize("flow", rb.MeanPlusStd(2)), rb.Minimize(rb.Limit("heat", lower=3)), rb.Maximize(weight)],
        constraints=[rb.Limit("flow", upper=2, measure=rb.Variance()), rb.Limit("heat", lower=1, upper=9)],
        names={"outputs": ["heat", "unread", "flow"]},
        fidelities=[1, 3, 7],
    ),
    "measures": rb.Problem(
        None,
        WIDTH,
        rb.Normal(0, 1),
        objective=[rb.Maximize("a", rb.Variance()), rb.Maximize(rb.Limit("b", upper=2))],
        constraints=[
            rb.Limit("c", lower=3, measure=rb.Variance()),
            rb.Limit("d", lower=4, measure=StoredMoment(2)),
            rb.Limit("e", lower=5, upper=6, measure=rb.Chance(0.1)),
            rb.Limit("f", lower=7, measure=rb.Quantile(0.1)),
            rb.Limit("g", lower=8, upper=8),
            rb.Limit("h", lower=9, measure=rb.CVaR(0.9)),
            rb.Limit("a", upper=1),
        ],
    ),
    "above": rb.Reliability(None, [rb.Gumbel(1, 2), rb.Normal(0, 1)], above=2, outputs=2),
    "below": rb.Reliability(
        None,
        {"load": rb.LogNormal([1, 2], 0.2), "span": 4},
        below={"slip": 0.5, "crush": 1},
        failed_calls="failures",
        censored={"slip": (0, None)},
        fidelities=[1, 10],
    ),
}


def parameters(function):
    """The name and the kind of each parameter, and whether it may be left out."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, each.default is not each.empty] for each in found]


def members(kind):
    """The public methods, properties, fields and constants of a class, apart from those that Python gives it."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxrobust")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    if issubclass(kind, enum.Enum):
        names |= set(kind.__members__)
    return sorted(name for name in names if not name.startswith("_"))


def class_interface(name, kind):
    return {f"{name}.{member}": parameters(getattr(kind, member, None)) for member in members(kind)}


def interface():
    """The parameters of every public function, class and member, by dotted name."""
    modules = {"": rb}
    modules |= {f"{name}.": getattr(rb, name) for name in rb.__all__ if isinstance(getattr(rb, name), types.ModuleType)}
    found = {}
    for prefix, module in modules.items():
        for name in module.__all__:
            value = getattr(module, name)
            # An enumeration has the signature that its version of Python gives it.
            found[prefix + name] = [] if isinstance(value, enum.EnumType) else parameters(value)
            if isinstance(value, type):
                found |= class_interface(prefix + name, value)
    return found


def returned_classes():
    """The classes that users meet as results though no module offers their names, wherever they are defined."""
    wanted = "ReliabilityResult Trace Front Evaluations NamedEvaluations Verification Finding Optimum Comparison Space"
    [getattr(rb, name) for name in rb.__all__]
    found = {}
    pending = [object]
    while pending:
        for kind in type.__subclasses__(pending.pop()):
            pending.append(kind)
            if kind.__name__ in wanted.split() and str(kind.__module__).startswith("jaxrobust."):
                found |= class_interface(kind.__name__, kind)
    return found


def commands(main):
    """Every spelling of every flag and argument of each command."""
    groups = {"": main, **main.commands}
    return {
        name: [word for option in group.params for word in (*option.opts, *option.secondary_opts)]
        for name, group in groups.items()
    }


def methods():
    """Each method with its default settings, each preset, and some methods with parts of their own."""
    found = {}
    for name in rb.methods.__all__:
        kind = getattr(rb.methods, name)
        if isinstance(kind, type) and issubclass(kind, rb.methods.Method) and name != "Method":
            found[name] = kind()
            found |= {f"{name}.{preset}": getattr(kind, preset)() for preset in dir(kind) if preset.endswith("paper")}
    found["Loop"] = rb.surrogate.Loop(rb.methods.EGO(), rb.surrogate.Specification(kernel=rb.kriging.Matern32()))
    return found


def write_json(name, data):
    (HERE / name).write_text(json.dumps(data, separators=(",", ":")) + "\n")


def write():
    from jaxrobust._campaign.identity import describe
    from jaxrobust._cli.commands import main
    from jaxrobust._statement import encode

    write_json("interface.json", {"names": interface() | returned_classes(), "commands": commands(main)})
    write_json("methods.json", {name: encode(method) for name, method in methods().items()})
    descriptions = {}
    for name, problem in PROBLEMS.items():
        without_code = problem.posed().replace(cheap_objective=None, cheap_constraints=())
        descriptions[name] = {
            "study": encode(problem.statement(), name=lambda _: "closed form"),
            "model": encode(without_code),
            "campaign": describe(problem)["problem"],
        }
    write_json("statements.json", descriptions)


if __name__ == "__main__":
    write()
