"""Fitted models on disk: a NumPy archive of arrays with a JSON description, and no pickle."""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust import kriging
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import codec
from jaxrobust._statement import Task, encode
from jaxrobust.kriging import BOTH_TAILS, HIGH_TAIL, STRENGTHS
from jaxrobust.surrogate import Surrogate

FORMAT, VERSION = "jaxrobust model", 2
MAX_MODEL_BYTES = 2 * 2**30


def save_model(path: PathLike, model: Surrogate | kriging.Model) -> None:
    """Save a result's `model`, or an `rb.kriging.Model`, under exactly the name `path`."""
    if not isinstance(model, Surrogate | kriging.Model):
        raise TypeError(f"expected a result's model or an rb.kriging.Model, got {model!r:.80}")
    if isinstance(model, Surrogate):
        model = model._without_code()
    arrays: dict[str, Any] = {}
    description = {"format": FORMAT, "version": VERSION, "model": encode(model, arrays)}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, description=np.array(json.dumps(description)), **arrays)
    write_file(path, buffer.getvalue())


def load_model(path: PathLike) -> Any:
    """The model that `save_model` wrote. The class of a kernel of your own must be defined first."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        arrays = {}
        if size <= MAX_MODEL_BYTES:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            description = json.loads(str(arrays["description"]))
            version = {FORMAT: description["version"]}[description["format"]]
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise ValueError(f"{path} is not a model saved by jaxrobust, or it is damaged") from error
    if size > MAX_MODEL_BYTES:
        raise ValueError(f"{path} unpacks to {size} bytes; the limit is {MAX_MODEL_BYTES // 2**30} GiB")
    if version not in (1, VERSION):
        raise ValueError(f"{path} has model format {version}, and this jaxrobust reads {VERSION}; upgrade jaxrobust")
    model = codec.decode(description["model"], arrays)
    if version == 1 and isinstance(model, Surrogate):
        positions: Any = upgraded(model.positions, model.problem) if model.family.warp else model.positions
        return dataclasses.replace(model, positions=positions, family=dataclasses.replace(model.family, centred=True))
    return model


def upgraded(positions: Any, problem: Task) -> np.ndarray:
    """Hyperparameters of format 1, whose warp had strengths up to 16, and two tails if its output had a limit."""
    strength = positions[..., -1:] * (16 - STRENGTHS[0]) / (STRENGTHS[1] - STRENGTHS[0])
    kinds = np.where(np.isnan(problem.limits), HIGH_TAIL, BOTH_TAILS)[:, None] / BOTH_TAILS
    return np.concatenate([positions[..., :-1], strength, kinds + 0 * strength], -1).astype(positions.dtype)
