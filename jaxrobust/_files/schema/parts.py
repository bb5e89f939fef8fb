"""The parts of a statement as JSON: sets, discrete variables, distributions and risk measures.

Each part is an object whose `kind` says which other keys it has. docs/reference/formats.md lists them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from jax.typing import ArrayLike

from jaxrobust._files import codec
from jaxrobust._statement import (
    Ball,
    Box,
    Chance,
    Choice,
    CVaR,
    Distribution,
    Finite,
    Fitted,
    Gumbel,
    Integer,
    Joint,
    Json,
    Levels,
    LogNormal,
    Mean,
    MeanPlusStd,
    Measure,
    Normal,
    Quantile,
    RandomField,
    Samples,
    Scenarios,
    TruncatedNormal,
    Uniform,
    Variance,
    Weibull,
    WorstCase,
    checks,
    distributions,
    encode,
    families,
    fitting,
)

Part = Box | Ball | Finite | Distribution

_GIVEN_BY_MOMENTS = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform, "gumbel": Gumbel, "weibull": Weibull}
_MEASURES_WITHOUT_SETTINGS = {"worst_case": WorstCase, "mean": Mean, "variance": Variance}
_QUANTILES_IN_A_TABLE = 4097


def numbers(values: ArrayLike | Iterable[object]) -> list:
    """Nested lists of Python floats."""
    return np.asarray(values, float).tolist()


def with_open_ends(ends: Iterable[float]) -> list[float | None]:
    """JSON has no infinity, so an open end is null."""
    return [float(end) if math.isfinite(end) else None for end in ends]


def _with_infinite_ends(ends: list[float | None], infinity: float) -> list[float]:
    return [infinity if end is None else end for end in ends]


def _custom(value: object) -> Json:
    """An instance of the user's own class is stored by the name of that class and by its settings."""
    return {"kind": "custom", "name": type(value).__name__, "description": encode(value)}


def _scale(part: Integer | Levels) -> Json:
    """The key is left out for a linear scale, which is the only one that formats 1 and 2 had."""
    return {"log": True} if part.log else {}


def part_to_schema(part: Part) -> Json:
    """A set, a discrete variable or a distribution as JSON."""
    if isinstance(part, Box):
        return {"kind": "box", "lower": numbers(part.lower), "upper": numbers(part.upper), "log": part.log}
    if isinstance(part, Ball):
        return {"kind": "ball", "radius": numbers(part.radius), "center": numbers(part.center)}
    if isinstance(part, Integer):
        return {"kind": "integer", "lower": part.lower, "upper": part.upper, **_scale(part)}
    if isinstance(part, Levels):
        return {"kind": "levels", "values": numbers(part.numbers), "whole": part.whole, **_scale(part)}
    if isinstance(part, Choice):
        return {"kind": "choice", "labels": list(part.labels)}
    if isinstance(part, Scenarios) and part.labels:
        labels = list(part.labels)
        return {"kind": "cases", "labels": labels, "features": numbers(part.features), "digest": part.contents}
    if isinstance(part, Scenarios):
        return {"kind": "scenarios", "values": numbers(part.numbers)}
    if isinstance(part, Samples):
        return {
            "kind": "samples",
            "values": numbers(part.numbers),
            "cumulative_weights": numbers(part.edges),
            "rows": None if part.rows is None else numbers(part.rows),
            **({"distribution": part.name} if isinstance(part, families.Discrete) else {}),
        }
    assert isinstance(part, Distribution)
    return _distribution_to_schema(part)


def _distribution_to_schema(part: Distribution) -> Json:
    """A subclass of one of our distributions may have another map, so only the exact classes go by a kind."""
    for kind, family in _GIVEN_BY_MOMENTS.items():
        if type(part) is family:
            return {"kind": kind, "mean": numbers(part.mean), "std": numbers(part.std)}
    if type(part) is TruncatedNormal:
        return {
            "kind": "truncated_normal",
            "mean": numbers(part.mean),
            "std": numbers(part.std),
            "lower": with_open_ends(part.lower),
            "upper": with_open_ends(part.upper),
        }
    if type(part) is Fitted:
        moments = {"mean": float(part.mean), "std": float(part.std)}
        return {"kind": "fitted", "family": part.family, **moments, "measurements": numbers(part.measurements)}
    if type(part) is families.OfFamily:
        return {"kind": part.family, **part.arguments}
    if type(part) is distributions._Tabulated:
        is_known = not np.isnan(part.quantiles).any()
        return {"kind": "tabulated", "quantiles": numbers(part.quantiles) if is_known else None}
    if type(part) is Joint:
        return {
            "kind": "joint",
            "parts": [_distribution_to_schema(marginal) for marginal in part.parts],
            "correlation": None if part.correlation is None else numbers(part.correlation),
        }
    return _custom(part)


def part_from_schema(stored: Json) -> Part:
    """The inverse of `part_to_schema`. Options and named cases come back as their labels."""
    kind = stored["kind"]
    if kind in _GIVEN_BY_MOMENTS:
        return _GIVEN_BY_MOMENTS[kind](stored["mean"], stored["std"])
    if kind in families.FAMILIES:
        return families.FAMILIES[kind](**{key: value for key, value in stored.items() if key != "kind"})
    match kind:
        case "box":
            return Box(stored["lower"], stored["upper"], log=stored["log"])
        case "ball":
            return Ball(stored["radius"], stored["center"])
        case "integer":
            return Integer(stored["lower"], stored["upper"], log=stored.get("log", False))
        case "levels":
            number_type = int if stored["whole"] else float
            return Levels([number_type(value) for value in stored["values"]], log=stored.get("log", False))
        case "choice":
            return Choice(stored["labels"])
        case "scenarios":
            return Scenarios(stored["values"])
        case "cases":
            return _cases_from_schema(stored)
        case "samples":
            return _samples_from_schema(stored)
        case "truncated_normal":
            lower = _with_infinite_ends(stored["lower"], -math.inf)
            upper = _with_infinite_ends(stored["upper"], math.inf)
            return TruncatedNormal(stored["mean"], stored["std"], lower, upper)
        case "tabulated":
            quantiles = stored["quantiles"] or [math.nan] * _QUANTILES_IN_A_TABLE
            return distributions._Tabulated(tuple(quantiles))
        case "fitted":
            return fitting.fitted(stored["family"], stored["mean"], stored["std"], stored["measurements"])
        case "joint":
            return Joint([part_from_schema(marginal) for marginal in stored["parts"]], stored["correlation"])
        case "custom":
            return codec.decode(stored["description"])
    raise ValueError(f"{kind!r} is no kind of variable that this jaxrobust knows")


def _cases_from_schema(stored: Json) -> Scenarios:
    """The members may be any objects, so they are not stored. A model needs only their features."""
    labels = stored["labels"]
    cases = Scenarios(dict(zip(labels, stored["features"], strict=True)))
    features = tuple(tuple(row) for row in stored["features"])
    checks.assign(cases, features=features, contents=stored["digest"], _members=list(labels))
    return cases


def _samples_from_schema(stored: Json) -> Samples:
    # A weight that was lost in the rounding of the sum must stay positive, or its member would be dropped.
    weights = np.maximum(np.diff(stored["cumulative_weights"]), np.finfo(float).tiny)
    samples: Samples
    if "distribution" in stored:
        samples = families.Discrete(stored["values"], weights, stored["distribution"])
    elif stored["rows"] is None:
        samples = Samples(stored["values"], weights)
    else:
        row_weights = np.zeros(len(stored["rows"]))
        row_weights[np.array(stored["values"], int)] = weights
        samples = Samples(stored["rows"], row_weights)
    # Summing the weights again may change the last digit.
    checks.assign(samples, edges=tuple(stored["cumulative_weights"]))
    return samples


def field_to_schema(field: RandomField) -> Json:
    """A random field as JSON. Its terms follow from these settings."""
    return {
        "positions": numbers(field.positions),
        "marginal": _distribution_to_schema(field.marginal),
        "length": numbers(field.length),
        "kernel": field.kernel,
        "variance": field.variance,
    }


def field_from_schema(stored: Json) -> RandomField:
    """The inverse of `field_to_schema`."""
    settings = {key: stored[key] for key in ("length", "kernel", "variance")}
    return RandomField(stored["positions"], part_from_schema(stored["marginal"]), **settings)


def measure_to_schema(measure: Measure) -> Json:
    """A risk measure as JSON."""
    for kind, measure_type in _MEASURES_WITHOUT_SETTINGS.items():
        if type(measure) is measure_type:
            return {"kind": kind}
    if type(measure) is MeanPlusStd:
        return {"kind": "mean_plus_std", "r": float(measure.r)}
    if type(measure) is Quantile:
        return {"kind": "quantile", "level": float(measure.level), "conditional": bool(measure.conditional)}
    if type(measure) is CVaR:
        return {"kind": "cvar", "level": float(measure.level)}
    if type(measure) is Chance:
        joint = measure.joint if isinstance(measure.joint, str) else bool(measure.joint)
        return {"kind": "chance", "probability": float(measure.probability), "joint": joint}
    return _custom(measure)


def measure_from_schema(stored: Json) -> Measure:
    """The inverse of `measure_to_schema`. The class of a measure of the user's own must be defined."""
    kind = stored["kind"]
    if kind in _MEASURES_WITHOUT_SETTINGS:
        return _MEASURES_WITHOUT_SETTINGS[kind]()
    match kind:
        case "mean_plus_std":
            return MeanPlusStd(stored["r"])
        case "quantile":
            return Quantile(stored["level"], conditional=stored["conditional"])
        case "cvar":
            return CVaR(stored["level"])
        case "chance":
            return Chance(stored["probability"], joint=stored["joint"])
        case "custom":
            return codec.decode(stored["description"])
    raise ValueError(f"{kind!r} is no risk measure that this jaxrobust knows")
