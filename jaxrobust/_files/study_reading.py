"""Files of runs in format 2, as `study_folder` reads them."""

from __future__ import annotations

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._statement import Doubt, Task
from jaxrobust.kriging import BOTH_TAILS, HIGH_TAIL, STRENGTHS, Family

FORMAT, VERSION = "jaxrobust-study", 2
HEADER, CLOSED_FORM = "study.json", "closed form"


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


def upgraded(positions: Any, problem: Task) -> np.ndarray:
    """Hyperparameters of format 1, whose warp had strengths up to 16, and two tails if its output had a limit."""
    strength = positions[..., -1:] * (16 - STRENGTHS[0]) / (STRENGTHS[1] - STRENGTHS[0])
    kinds = np.where(np.isnan(problem.limits), HIGH_TAIL, BOTH_TAILS)[:, None] / BOTH_TAILS
    return np.concatenate([positions[..., :-1], strength, kinds + 0 * strength], -1).astype(positions.dtype)
