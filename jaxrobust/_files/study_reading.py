"""Reading a study's folder, in any format and without its simulator."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._disk import PathLike
from jaxrobust._files import codec
from jaxrobust._files.models import upgraded
from jaxrobust._results import ReliabilityResult, Result, Trace, presented
from jaxrobust._statement import Doubt, Evaluations, Front, Reliability, Task, digest
from jaxrobust.kriging import Family
from jaxrobust.methods import Composed, MiMaReK1, MiMaReK2
from jaxrobust.surrogate import Data, Specification, Surrogate

FORMAT, VERSION = "jaxrobust-study", 2
HEADER, CLOSED_FORM = "study.json", "closed form"


def read_header(folder: Path) -> dict[str, Any]:
    path = folder / HEADER
    try:
        header = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not the header of a jaxrobust study; save to another folder")
    if header.get("version") not in (1, VERSION):
        raise ValueError(f"{path} has format version {header.get('version')}; this jaxrobust reads {VERSION}")
    return header


@contextlib.contextmanager
def usable(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot use {path}: {error}. Delete that file to have its runs made again") from None


def read_chunk(
    path: Path, study: str, problem: Task, family: Family | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The numbers of its runs, and its arrays in today's format."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as chunk:
        if str(chunk["study"]) != study:
            raise ValueError("it belongs to a different study")
        runs, arrays = chunk["run"], {name: chunk[name] for name in chunk if name not in ("study", "run")}
    if runs.ndim != 1 or runs.dtype.kind not in "iu" or (runs < 0).any():
        raise ValueError("its run numbers are not valid")
    return runs, arrays if "doubts" in arrays else _upgraded(arrays, problem, family)


def _upgraded(arrays: dict[str, np.ndarray], problem: Task, family: Family | None) -> dict[str, np.ndarray]:
    """Format 1 had no warnings, no marks on its data, and a simpler warp or none."""
    unknown = np.full_like(arrays["constraints"], np.nan)
    arrays |= {"constraint_probabilities": unknown, "constraint_intervals": np.stack([unknown] * 2, -1)}
    arrays["doubts"] = arrays["near_failures"] * np.int32(Doubt.FAILED_CALLS)
    if problem.space.sets.any():
        arrays["worst_points"] = np.full(
            (len(unknown), problem.measured, problem.space.point_size), np.nan, unknown.dtype
        )
    if family is not None and (positions := arrays.get("model.positions")) is not None:
        if family.trend != "zero":
            lacking = len(family.bounds()[0]) - positions.shape[-1]
            padded = np.pad(positions, ((0, 0), (0, 0), (0, max(lacking, 0))))
            arrays["model.positions"] = upgraded(positions, problem) if lacking == 1 else padded
        else:  # these were fitted about the sample's mean, so they are fitted again on first use
            arrays["model.positions"] = np.full(
                (*positions.shape[:-1], len(family.bounds()[0])), np.nan, positions.dtype
            )
    if "model.data.y" in arrays:
        arrays["model.data.marks"] = np.zeros(arrays["model.data.y"].shape[:-1], np.int8)
    return arrays


def as_saved(method: Any, path: Any) -> Any:
    """The presets of format 1 were not yet the papers' methods. A study that was begun with one goes on with it."""
    if not (
        isinstance(method, MiMaReK1 | MiMaReK2) and isinstance(path, str | os.PathLike) and Path(path, HEADER).is_file()
    ):
        return method
    kind, header = type(method), read_header(Path(path))
    if header["version"] != 1 or method not in (kind.paper(), kind.absorber_paper()):
        return method
    former = _from_brief(header["study"]["method"])
    if type(former) is not kind or (former.tolerance, former.relative) != (method.tolerance, method.relative):
        return method
    logging.getLogger("jaxrobust").warning("%s goes on with the earlier preset that it was begun with.", path)
    return former


def _unabridged(brief: Any) -> Any:
    """The description of which a header's `study` is the short form."""
    if isinstance(brief, dict):
        fields = {name: _unabridged(part) for name, part in brief.items() if name != "type"}
        if isinstance(name := fields.get("criterion"), str):
            fields["criterion"] = {"function": name}
        if isinstance(fields.get("quantiles"), str):  # a SciPy distribution, of which only a digest was kept
            fields["quantiles"] = [{"float": "nan"}] * 4097
        return {"type": brief["type"], "fields": fields}
    if isinstance(brief, list):
        return list(map(_unabridged, brief))
    return {"float": brief} if brief in ("inf", "-inf", "nan") else brief


def _from_brief(brief: Any) -> Any:
    return codec.decode(_unabridged(brief))


def _closed_form(x: Any) -> Any:
    raise ValueError("a saved study holds no code; pass its problem to rb.study with save= to get its closed forms")


def _problem(header: dict[str, Any]) -> Task:
    described = header.get("statement") or _unabridged(header["study"]["problem"])
    fields = dict(described["fields"])
    cost, rules = fields.get("cheap_objective"), fields.get("cheap_constraints")
    problem = codec.decode(
        {**described, "fields": fields | {"simulator": None, "cheap_objective": None, "cheap_constraints": []}}
    )
    if isinstance(problem, Reliability):
        return problem
    return problem.replace(cheap_objective=cost and _closed_form, cheap_constraints=(_closed_form,) * bool(rules))


def _family(header: dict[str, Any], problem: Task) -> Family | None:
    """None if there is no model, or if this process lacks its kernel or its method."""
    with contextlib.suppress(codec.UnknownPart):
        if "family" in header:
            return codec.decode(header["family"])
        if "model.positions" in header["arrays"]:
            method = _from_brief(header["study"]["method"])
            model = method.loop(problem).model if isinstance(method, Composed) else Specification(warp=False)
            return model._family(problem)
    return None


def load_study(path: PathLike) -> Result:
    """The finished runs in the folder of a study. It needs neither the simulator nor the JAX that made them."""
    folder = Path(path)
    if not (folder / HEADER).is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a study: it has no {HEADER}")
    header, chunks = read_header(folder), []
    family = _family(header, problem := _problem(header))
    for file in sorted(folder.glob("runs-*.npz")):
        with usable(file):
            chunks.append(read_chunk(file, digest(header["study"]), problem, family))
    if not chunks:
        raise ValueError(f"{folder} holds no finished run yet")
    rows = np.unique(np.concatenate([runs for runs, _ in chunks]), return_index=True)[1]
    arrays: dict[str, Any] = {name: np.concatenate([chunk[name] for _, chunk in chunks])[rows] for name in chunks[0][1]}

    def under(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    fields: dict[str, Any] = {name: array for name, array in arrays.items() if "." not in name}
    fields |= {"evaluations": Evaluations(**under("evaluations.")), "trace": Trace(**under("trace.")), "model": None}
    fields |= {"readings": under("readings."), "front": Front(**under("front.")) if under("front.") else None}
    if family is not None:
        fields["model"] = Surrogate(problem.posed(), family, Data(**under("model.data.")), arrays["model.positions"])
    return presented((ReliabilityResult if isinstance(problem, Reliability) else Result)(**fields, problem=problem))
