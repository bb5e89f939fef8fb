"""Claiming a campaign's path: the lock by which it has one driver at a time, and what an empty file means."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

import filelock


@contextlib.contextmanager
def only_driver(path: Path, refusal: str = "close that one, or wait for it to finish") -> Iterator[None]:
    """Hold the campaign's lock. The operating system releases it when the process ends, however that happens."""
    lock = filelock.FileLock(f"{path}.lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise RuntimeError(f"{path} is open in another driver; {refusal}") from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def claimed(path: Path, drives: bool, can_start: bool) -> Iterator[None]:
    """Check the path, hold the lock for a driver, and leave no empty file behind if a new campaign is refused."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot keep a campaign in {path}: there is no folder {path.parent}")
    with only_driver(path) if drives else contextlib.nullcontext():
        existed = path.exists()
        if _is_empty(path):
            _check_empty_file(path, can_start)
        try:
            yield
        finally:
            if not existed and _is_empty(path):
                path.unlink()


def _is_empty(path: Path) -> bool:
    return path.is_file() and path.stat().st_size == 0


def _check_empty_file(path: Path, can_start: bool) -> None:
    """Let an empty file become a new campaign only if nothing suggests that it once was one."""
    has_had_calls = Path(f"{path}.outcomes").exists() or any(Path(f"{path}.calls").glob("[0-9]*"))
    if has_had_calls or not can_start:
        raise ValueError(f"{path} is empty; restore it from a backup, or delete it to start a new campaign")
    logging.getLogger("jaxrobust").warning("%s is empty, so a new campaign starts in it.", path)
