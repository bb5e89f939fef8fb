"""A fitted model as a JSON description and named arrays.

Only `surrogate_to_schema` and `surrogate_from_schema`, with their helpers in this file, know how a `Surrogate` is laid
out in memory. Any array may have leading axes, as those of a study's runs have.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._files import codec
from jaxrobust._files.schema.parts import numbers
from jaxrobust._statement import Json, Statement, encode
from jaxrobust.kriging import Family, Prior
from jaxrobust.surrogate import Data, EntryParameters, Surrogate, role_of

Arrays = dict[str, np.ndarray]
Ranges = dict[str, list[list[float]]]
"""For each named group of hyperparameters, the lowest and the highest value of each one in it."""

PRIOR_ARRAYS = ("points", "center", "span", "length_scales", "shape")
KRIGING_ARRAYS = (
    *("values", "mask", "noise", "nugget", "variance"),
    *("coefficients", "weights", "whitener", "whitened_basis", "trend_factor"),
)
OUTLIER = 3  # This is the one mark that has no side.


class Stored(NamedTuple):
    """What a file holds of a model."""

    description: Json
    arrays: Arrays


class Modelled(NamedTuple):
    """How an output was modelled: as `sign * (output - offset)`, which passes from safe to unsafe at `limit`."""

    name: str
    sign: int
    offset: float
    limit: float | None


def _marks_times(sign: int, marks: np.ndarray) -> np.ndarray:
    """The marks of `sign` times an output. Reversing an output turns its floor into a ceiling."""
    return np.where(marks == OUTLIER, marks, sign * marks).astype(np.int8)


def output_arrays(
    modelled: Modelled, observed: np.ndarray, repeats: np.ndarray, marks: np.ndarray | None, noise: np.ndarray | None
) -> Arrays:
    """The observations of one output, in the user's terms.

    Args:
        modelled: the sign and the offset that are to be undone.
        observed: the modelled value and then any slopes, shape `(..., rows, 1 + slopes)`.
        repeats, marks, noise: each of shape `(..., rows)`.
    """
    is_empty = (repeats == 0) & (observed == 0).all(-1)
    values = modelled.sign * observed[..., 0].astype(float) + modelled.offset
    arrays = {"values": np.where(is_empty, np.nan, values)}
    if observed.shape[-1] > 1:
        arrays["slopes"] = modelled.sign * observed[..., 1:]
    if marks is not None:
        arrays["marks"] = _marks_times(modelled.sign, marks)
    if noise is not None:
        arrays["noise"] = noise
    return arrays


def named_hyperparameters(positions: np.ndarray, ranges: Ranges) -> Arrays:
    """Split the last axis of `positions` into the groups of `ranges`, and leave out those that are empty."""
    sizes = [len(pairs) for pairs in ranges.values()]
    if positions.shape[-1] != sum(sizes):
        raise ValueError(f"a model has {positions.shape[-1]} hyperparameters in place of {sum(sizes)}")
    groups = np.split(positions, np.cumsum(sizes)[:-1], axis=-1)
    return {name: group for name, group in zip(ranges, groups, strict=True) if group.shape[-1]}


def with_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The inverse of `with_prefix`. Arrays with other names are left out."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _as_fields(arrays: Arrays, names: tuple[str, ...]) -> dict[str, Array]:
    """Some arrays as a model's fields. They stay NumPy arrays, which keep float64 whatever JAX's flags."""
    return {name: cast(Array, arrays[name]) for name in names}


def _ranges_of(family: Family) -> Ranges:
    ranges = family.ranges()
    of_inputs = {"input_warps": numbers(ranges.input_warps)} if ranges.input_warps else {}
    return {
        "log_length_scales": numbers(ranges.log_length_scales),
        "kernel_shape": numbers(ranges.shape),
        "log_noise": numbers(ranges.log_noise),
        **of_inputs,
        "warp_strength": numbers(ranges.warp[:1]),
        "warp_kind": numbers(ranges.warp[1:]),
    }


def _family_to_schema(family: Family) -> Json:
    of_inputs = {"input_decades": list(family.decades)} if family.decades else {}
    return {
        "kernel": encode(family.kernel),
        "trend": family.trend,
        "trend_is_sample_mean": family.centred and family.trend == "zero",
        "noise": family.noise,
        "restricted_likelihood": family.regularized,
        "warp_evidence": family.evidence,
        "warp_low_tails": family.low_tails,
        **of_inputs,
        "ranges": _ranges_of(family),
    }


def _family_from_schema(description: Json) -> Family:
    return Family(
        kernel=codec.decode(description["kernel"]),
        trend=description["trend"],
        dimension=len(description["ranges"]["log_length_scales"]),
        noise=description["noise"],
        regularized=description["restricted_likelihood"],
        warp=bool(description["ranges"]["warp_strength"]),
        evidence=description["warp_evidence"],
        centred=description["trend_is_sample_mean"],
        low_tails=description["warp_low_tails"],
        decades=tuple(description.get("input_decades", ())),
    )


def _modelled(problem: Statement) -> list[Modelled]:
    """How each of the problem's outputs is modelled."""
    outputs = []
    for output, name in enumerate(problem.output_names):
        role = role_of(problem, output)
        limit = None if math.isnan(role.limit) else float(role.sign * (role.limit - role.offset)) + 0.0
        outputs.append(Modelled(name, role.sign, float(role.offset), limit))
    return outputs


def _with_explicit_limits(outputs: list[Modelled]) -> list[Modelled]:
    """Without a limit, the two tails of a warp part at zero, so the same hyperparameters make the same model."""
    return [modelled._replace(limit=modelled.limit or 0.0) for modelled in outputs]


def statement_of(model: Surrogate) -> Statement:
    """The problem of a model as the user stated it."""
    if not isinstance(model.problem, Statement):
        raise ValueError("this model is of a task without names; save the model of a result")
    return model.problem


def surrogate_to_schema(model: Surrogate) -> Stored:
    """A result's model, apart from its problem."""
    data = model.data
    outputs = _modelled(statement_of(model))
    description = _family_to_schema(model.family)
    description["outputs"] = [modelled._asdict() for modelled in outputs]

    shared = {"inputs": data.z, "repeats": data.repeats, "failed": data.failed, "count": data.count}
    arrays = {name: np.asarray(array) for name, array in shared.items()}
    if data.entries is not None:
        arrays["entries"] = np.asarray(data.entries)
    if model.of_entries is not None:
        arrays["entry_positions"] = np.asarray(model.of_entries.positions)
        arrays["entry_knees"] = np.asarray(model.of_entries.knees)
    for output, modelled in enumerate(outputs):
        as_it_came = modelled._replace(sign=1, offset=0.0)
        marks = None if data.marks is None else np.asarray(data.marks)[..., output]
        noise = None if data.noise is None else np.asarray(data.noise)[..., output]
        own = output_arrays(as_it_came, np.asarray(data.y)[..., output, :], arrays["repeats"], marks, noise)
        if data.partial is not None:
            own |= _partial_arrays(
                own["values"], np.asarray(data.y)[..., output, 0], np.asarray(data.partial)[..., output]
            )
        own |= named_hyperparameters(np.asarray(model.positions)[..., output, :], description["ranges"])
        arrays |= with_prefix(f"outputs.{output}.", own)
    return Stored(description, arrays)


def surrogate_from_schema(stored: Stored, problem: Statement, like: Surrogate | None = None) -> Surrogate:
    """The inverse of `surrogate_to_schema`.

    Args:
        stored: the description and the arrays.
        problem: the problem as the user stated it.
        like: a model whose kind of Kriging the result must have, as the runs of one study must.
    """
    description, arrays = stored
    fitted = [Modelled(**output) for output in description["outputs"]]
    if _with_explicit_limits(fitted) != _with_explicit_limits(_modelled(problem)):
        raise ValueError("the model was fitted to other outputs, or under other signs, than its problem has")
    family = _family_from_schema(description) if like is None else like.family
    outputs = {name: under_prefix(f"outputs.{index}.", arrays) for index, name in enumerate(problem.output_names)}
    dtype = arrays["inputs"].dtype

    y = np.stack([_observed(own) for own in outputs.values()], axis=-2).astype(dtype)
    fields = {"z": arrays["inputs"], "y": y, **{name: arrays[name] for name in ("repeats", "failed", "count")}}
    for name in ("marks", "noise"):
        if f"outputs.0.{name}" in arrays:
            fields[name] = np.stack([own[name] for own in outputs.values()], axis=-1)
    if "entries" in arrays:
        fields["entries"] = arrays["entries"]
    of_entries = None
    if "entry_knees" in arrays and family.decades == tuple(description.get("input_decades", ())):
        of_entries = EntryParameters(cast(Array, arrays["entry_positions"]), cast(Array, arrays["entry_knees"]))
    if problem.may_lack_outputs:
        no_rows = np.zeros_like(arrays["failed"])
        fields["partial"] = np.stack([own.get("partial", no_rows) for own in outputs.values()], axis=-1)
    data = Data(**_as_fields(fields, tuple(fields)))
    positions = np.stack([_positions(own, description, family) for own in outputs.values()], axis=-2)
    return Surrogate(problem.statement(), family, data, cast(Array, positions), of_entries)


def _partial_arrays(stored: np.ndarray, values: np.ndarray, partial: np.ndarray) -> Arrays:
    """One output's values, with those of partial rows even if they are zero, and which rows those are."""
    return {"values": np.where(partial, values, stored), "partial": partial}


def _observed(own: Arrays) -> np.ndarray:
    """The values and any slopes of one output, side by side."""
    values = np.where(np.isnan(own["values"]), 0, own["values"])[..., None]
    if "slopes" not in own:
        return values
    return np.concatenate([values, own["slopes"]], axis=-1)


def _can_take_hyperparameters(wanted: Json, stored: Json) -> bool:
    """Whether hyperparameters of the `stored` kind of Kriging make the same model in the `wanted` kind."""
    deciding = ("kernel", "trend", "trend_is_sample_mean", "noise", "restricted_likelihood")
    loses_warp = stored["ranges"]["warp_strength"] and not wanted["ranges"]["warp_strength"]
    has_other_shape = len(stored["ranges"]["kernel_shape"]) != len(wanted["ranges"]["kernel_shape"])
    warps_other_inputs = "input_decades" in stored and stored["input_decades"] != wanted.get("input_decades")
    if loses_warp or has_other_shape or warps_other_inputs:
        return False
    return not any(codec.difference(stored[key], wanted[key], key) for key in deciding)


def _positions(own: Arrays, description: Json, family: Family) -> np.ndarray:
    """One output's hyperparameters as `family` lays them out, or NaN if they must be fitted again on first use."""
    wanted = _family_to_schema(family)
    *leading, _ = own["log_length_scales"].shape
    groups = []
    for name, ranges in wanted["ranges"].items():
        if not _can_take_hyperparameters(wanted, description):
            groups.append(np.full((*leading, len(ranges)), np.nan))
        elif description["ranges"].get(name):
            groups.append(_rescaled(own[name], description["ranges"][name], ranges))
        else:
            groups.append(np.zeros((*leading, len(ranges))))  # The lowest warp leaves an output or an input as it is.
    return np.concatenate(groups, axis=-1).astype(own["log_length_scales"].dtype)


def _rescaled(shares: np.ndarray, stored_ranges: list[list[float]], ranges: list[list[float]]) -> np.ndarray:
    """The shares of `ranges` that stand for the same values as `shares` of the `stored_ranges`."""
    if stored_ranges == ranges:
        return shares
    stored_low, stored_high = np.array(stored_ranges).T
    low, high = np.array(ranges).T
    return (stored_low + shares * (stored_high - stored_low) - low) / (high - low)


def kriging_to_schema(model: kriging.Model) -> Stored:
    """An `rb.kriging.Model`, with its factorization."""
    prior = model.prior
    description = {"kernel": encode(prior.kernel), "trend": prior.trend, "with_slopes": bool(prior.with_slopes)}
    arrays = {name: np.asarray(getattr(prior, name)) for name in PRIOR_ARRAYS}
    if prior.input_warps is not None:
        arrays["input_warps"] = np.asarray(prior.input_warps)
    arrays |= {name: np.asarray(getattr(model, name)) for name in KRIGING_ARRAYS}
    return Stored(description, arrays)


def kriging_from_schema(stored: Stored) -> kriging.Model:
    """The inverse of `kriging_to_schema`."""
    description, arrays = stored
    prior = Prior(
        kernel=codec.decode(description["kernel"]),
        trend=description["trend"],
        with_slopes=description["with_slopes"],
        **_as_fields(arrays, PRIOR_ARRAYS),
        input_warps=cast(Array | None, arrays.get("input_warps")),
    )
    return kriging.Model(prior=prior, **_as_fields(arrays, KRIGING_ARRAYS))
