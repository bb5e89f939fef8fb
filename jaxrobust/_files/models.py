"""Fitted models on disk: a NumPy archive of named arrays with a JSON description, and no pickle."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np

from jaxrobust import kriging
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import old_versions
from jaxrobust._files.schema.model import (
    Stored,
    kriging_from_schema,
    kriging_to_schema,
    statement_of,
    surrogate_from_schema,
    surrogate_to_schema,
)
from jaxrobust._files.schema.statement import statement_from_schema, statement_to_schema
from jaxrobust._programs import by_kept_program
from jaxrobust._statement import Statement, in_float64
from jaxrobust.surrogate import Surrogate, compiled_by

FORMAT = "jaxrobust model"
VERSION = 3
MAX_MODEL_BYTES = 2 * 2**30

# What the libraries raise for an archive that is cut short or has altered bytes. RuntimeError is for one that
# claims to be encrypted or to have an unknown compression, and MemoryError for an array that claims a huge shape.
UNREADABLE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error)


def save_model(path: PathLike, model: Surrogate | kriging.Model) -> None:
    """Save a fitted model, so that `rb.load_model` can read it in this release or any later one.

    Args:
        path: the file to write, under exactly this name. It is replaced in one step if it exists.
        model: a result's `model`, or an `rb.kriging.Model`. The code of the problem's closed forms is not saved.
    """
    if isinstance(model, Surrogate):
        problem = statement_of(model)
        description, arrays = surrogate_to_schema(model)
        description = {"kind": "surrogate", "statement": statement_to_schema(problem), **description}
        arrays["points"] = _points_in_user_units(problem, arrays["inputs"], arrays["count"])
    elif isinstance(model, kriging.Model):
        description, arrays = kriging_to_schema(model)
        description = {"kind": "kriging", **description}
    else:
        raise TypeError(f"expected a result's model or an rb.kriging.Model, got {model!r:.80}")

    text = json.dumps({"format": FORMAT, "version": VERSION, **description}, allow_nan=False)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, description=np.array(text), **arrays)
    write_file(path, buffer.getvalue())


def _points_in_user_units(problem: Statement, inputs: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The calls for readers of the file. The model is rebuilt from its own `inputs`, which are exact."""
    with in_float64():
        points = np.asarray(jax.jit(problem.space.from_unit)(inputs.astype(float)))
    is_call = np.arange(inputs.shape[-2]) < count[..., None]
    return np.where(is_call[..., None], points, np.nan)


def load_model(path: PathLike) -> Surrogate | kriging.Model:
    """Read a model that `rb.save_model` wrote, in this release or an earlier one.

    Loading imports nothing and runs no code from the file. If the model has a kernel or a measure of your own,
    define its class first.

    Args:
        path: the file.

    Returns:
        The same kind of model as was saved: a `Surrogate`, or an `rb.kriging.Model`.

    Raises:
        ValueError: if the file is damaged, is no model, or has a newer format.
    """
    stored = _read_archive(path)
    version = stored.description["version"]
    if version not in (1, 2, VERSION):
        raise ValueError(f"{path} has model format {version}, and this jaxrobust reads {VERSION}; upgrade jaxrobust")
    try:
        if version != VERSION:
            stored = old_versions.model(stored)
        if stored.description["kind"] == "kriging":
            return kriging_from_schema(stored)
        problem = statement_from_schema(stored.description["statement"])
        return compiled_by(by_kept_program, surrogate_from_schema(stored, problem))
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise _not_a_model(path) from error


def _not_a_model(path: PathLike) -> ValueError:
    return ValueError(f"{path} is not a model saved by jaxrobust, or it is damaged")


def _read_archive(path: PathLike) -> Stored:
    """The contents of a model's file of any version. Its size is checked before anything is unpacked."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as index:
                size = sum(member.file_size for member in index.infolist())
            if size <= MAX_MODEL_BYTES:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                description = json.loads(str(arrays.pop("description")))
        except (*UNREADABLE, OSError) as error:
            raise _not_a_model(path) from error
    if size > MAX_MODEL_BYTES:
        raise ValueError(f"{path} unpacks to {size} bytes; the limit is {MAX_MODEL_BYTES // 2**30} GiB")
    if not isinstance(description, dict) or description.get("format") != FORMAT or "version" not in description:
        raise _not_a_model(path)
    return Stored(description, arrays)
