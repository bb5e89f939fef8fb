"""The lock by which a campaign has one driver at a time."""

from __future__ import annotations

import contextlib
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
