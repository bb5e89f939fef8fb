"""Fitted models on disk: a NumPy archive of arrays with a JSON description, and no pickle."""

from __future__ import annotations

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust import kriging
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import codec
from jaxrobust._statement import encode
from jaxrobust.surrogate import Surrogate

FORMAT, VERSION = "jaxrobust model", 1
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
    if version != VERSION:
        raise ValueError(f"{path} has model format {version}, and this jaxrobust reads {VERSION}; upgrade jaxrobust")
    return codec.decode(description["model"], arrays)
