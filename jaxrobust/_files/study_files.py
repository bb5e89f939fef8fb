"""The files of a study's folder: a JSON header, and archives that each hold some finished runs."""

from __future__ import annotations

import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxrobust import __version__
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import codec, old_versions
from jaxrobust._files.models import UNREADABLE
from jaxrobust._files.schema.model import Stored
from jaxrobust._files.schema.runs import named_leaves, runs_from_schema, runs_to_schema
from jaxrobust._files.schema.statement import statement_from_schema, statement_to_schema
from jaxrobust._results import Result, presented
from jaxrobust._statement import Json, Statement, Status, digest

FORMAT = "jaxrobust-study"
VERSION = 3
HEADER = "study.json"


class _Archive(NamedTuple):
    """One file of runs, translated to today's format from the `version` in which it was written."""

    path: Path
    version: int
    run_numbers: np.ndarray
    stored: Stored


def new_header(study: Json, problem: Statement, template: Result) -> Json:
    """The header of a new folder.

    Args:
        study: what makes two studies the same experiment. Each file of runs carries its digest.
        problem: the problem as the user stated it.
        template: the shape and the type of each array of one run's result.
    """
    blank_run = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), template)
    arrays = runs_to_schema(blank_run, problem).arrays
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": {"jaxrobust": __version__, "jax": jax.__version__},
        "study": study,
        "statement": statement_to_schema(problem),
        "arrays": {name: {"shape": list(array.shape), "dtype": str(array.dtype)} for name, array in arrays.items()},
        "status_codes": {status.name.lower(): int(status) for status in Status},
    }


def read_header(folder: Path) -> Json:
    """The header of a folder as it was written, in any version up to today's."""
    path = folder / HEADER
    try:
        header = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not the header of a jaxrobust study; save to another folder")
    if header.get("version") not in (1, 2, VERSION):
        raise ValueError(f"{path} has format version {header.get('version')!r}; this jaxrobust reads {VERSION}")
    if not isinstance(header.get("study"), dict):
        raise ValueError(f"{path} is damaged: it does not say which study the folder holds")
    return header


def stored_statement(header: Json) -> Json:
    """The statement in a header of any version, as `statement_to_schema` has it."""
    if header["version"] == VERSION:
        return header["statement"]
    return old_versions.statement(old_versions.problem_of_study(header))


def write_runs(path: Path, study: str, run_numbers: np.ndarray, results: Result, problem: Statement) -> None:
    """Write some finished runs to one file.

    Args:
        path: the file, which appears whole or not at all.
        study: the digest of the header's `study`.
        run_numbers: which runs these are, shape `(runs,)`.
        results: those runs alone, with designs as arrays and a leading axis of that length.
        problem: the problem as the user stated it.
    """
    description, arrays = runs_to_schema(results, problem)
    if description["model"] is not None:
        # The description goes with the arrays, since a folder may hold the runs of several releases.
        arrays["model_description"] = np.array(json.dumps(description["model"], allow_nan=False))
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, study=study, run=run_numbers, **arrays)
    write_file(path, buffer.getvalue())


def read_runs(path: Path, header: Json, problem: Statement, like: Result) -> tuple[np.ndarray, Result]:
    """Read a file of runs, of any version, for a study that goes on.

    Args:
        path: the file.
        header: that of its folder.
        problem: the problem as the user stated it.
        like: the shape and the type of each array of one run's result.

    Returns:
        The numbers of the runs, and their results as a pytree like `like` with a leading run axis.
    """
    archive = _read_archive(path, header)
    with _remedy_if_damaged(path):
        found = named_leaves(runs_from_schema(archive.stored, problem, like))
        leaves = []
        for name, wanted in named_leaves(like).items():
            leaf = found[name]
            if leaf.shape != (len(archive.run_numbers), *wanted.shape) or leaf.dtype != wanted.dtype:
                raise ValueError(f"its array {name} has shape {leaf.shape} and type {leaf.dtype}")
            leaves.append(leaf)
    return archive.run_numbers, jax.tree.unflatten(jax.tree.structure(like), leaves)


@contextlib.contextmanager
def _remedy_if_damaged(path: Path) -> Iterator[None]:
    try:
        yield
    except UNREADABLE as error:
        raise ValueError(f"cannot use {path}: {error}. Delete that file to have its runs made again") from None


def _read_archive(path: Path, header: Json) -> _Archive:
    with path.open("rb") as file, _remedy_if_damaged(path):
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as contents:
                arrays = dict(contents)
        except OSError as error:  # A damaged index sends the reader to a place outside the file.
            raise ValueError(error) from error
        study = str(arrays.pop("study"))
    if study != digest(header["study"]):
        # The file itself is sound, so the remedy must not be to delete it.
        raise ValueError(
            f"cannot use {path}: it belongs to a different study, or {HEADER} has been edited. "
            "Move the file to its own folder, or restore the header"
        )

    with _remedy_if_damaged(path):
        run_numbers = arrays.pop("run")
        if run_numbers.ndim != 1 or run_numbers.dtype.kind not in "iu" or (run_numbers < 0).any():
            raise ValueError("its run numbers are not valid")

        version = old_versions.version_of_runs(arrays)
        if version is not None:
            return _Archive(path, version, run_numbers, old_versions.runs(header, arrays))
        model = json.loads(str(arrays.pop("model_description", "null")))
        return _Archive(path, VERSION, run_numbers, Stored({"model": model}, arrays))


def load_study(path: PathLike) -> Result:
    """Read the finished runs of a saved study. It needs neither the simulator nor the JAX that made them.

    Args:
        path: the folder that was given to `rb.study` as `save`.

    Returns:
        The runs in the order of their numbers, as one `Result` whose arrays have a leading run axis. Its `model` is
        None if the models have a kernel of your own whose class is not defined.
    """
    folder = Path(path)
    if not (folder / HEADER).is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a study: it has no {HEADER}")
    header = read_header(folder)
    try:
        problem = statement_from_schema(stored_statement(header))
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{folder / HEADER} is damaged: its statement of the problem cannot be read") from error
    archives = [_read_archive(file, header) for file in sorted(folder.glob("runs-*.npz"))]
    if not archives:
        raise ValueError(f"{folder} holds no finished run yet")

    if not all(_has_known_kernel(archive.stored) for archive in archives):
        archives = [archive._replace(stored=Stored({"model": None}, archive.stored.arrays)) for archive in archives]
    # The models of all runs take the form of the newest ones, so that they can be stacked.
    newest = max(archives, key=lambda archive: archive.version)
    with _remedy_if_damaged(newest.path):
        like = runs_from_schema(newest.stored, problem)
    leaves = []
    for archive in archives:
        with _remedy_if_damaged(archive.path):
            leaves.append(jax.tree.leaves(runs_from_schema(archive.stored, problem, like)))

    run_numbers = np.concatenate([archive.run_numbers for archive in archives])
    _, rows = np.unique(run_numbers, return_index=True)
    stacked = [np.concatenate(parts)[rows] for parts in zip(*leaves, strict=True)]
    return presented(jax.tree.unflatten(jax.tree.structure(like), stacked))


def _has_known_kernel(stored: Stored) -> bool:
    if stored.description["model"] is None:
        return False
    try:
        codec.decode(stored.description["model"]["kernel"])
    except codec.UnknownPart:
        return False
    return True
