"""The one way in which a file is written."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_file(path: PathLike, data: bytes, mode: int = 0o666) -> None:
    """Replace a file in one step, so that a full disk or a kill leaves the former one whole."""
    target = Path(path)
    if target.exists() and not target.is_file():  # a pipe or a device
        target.write_bytes(data)
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
