"""Compiled programs on disk. They are code, so only files that no other user could have written are read."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

import jaxrobust
from jaxrobust._disk import write_file
from jaxrobust._programs import xla
from jaxrobust._statement import default_device

MAX_BYTES = 2**29
_SUFFIX = ".program"
_SEAL_BYTES = hashlib.sha256().digest_size
_ABANDONED_SECONDS = 3600  # A draft this old is one that a killed process left.
_WRITABLE_BY_OTHERS = 0o022

Built = TypeVar("Built")


@functools.cache
def code_stamp() -> str:
    """Names this very source and version of JAX. A kept state or program means something only to its own code."""
    sources = hashlib.sha256()
    for path in sorted(Path(jaxrobust.__file__).parent.rglob("*.py")):
        sources.update(path.read_bytes())
    return f"jaxrobust {jaxrobust.__version__} {sources.hexdigest()[:16]}, jax {jax.__version__}"


@functools.cache
def _processor() -> str:
    """Its model and instruction sets or, where those cannot be read, this very machine."""
    with contextlib.suppress(OSError):
        first_core, _, _ = Path("/proc/cpuinfo").read_text().partition("\n\n")
        lines = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first_core, re.MULTILINE)
        if lines:
            return " ".join(lines)
    return f"{platform.machine()} {platform.node()}"


def environment() -> str:
    """All that a compiled program depends on, besides what it computes."""
    versions = jax.__version__, jaxlib.__version__, np.__version__
    device = default_device()
    hardware = _processor(), device.id, device.device_kind, device.client.platform_version
    compiler = xla.CPU_OPTIONS, xla.is_tested_version(), os.environ.get("XLA_FLAGS")
    settings = {name: value for name, value in jax.config.values.items() if not re.search("cache|_log", name)}
    return repr((versions, hardware, compiler, settings))


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS


def _folder() -> Path | None:
    """The folder for programs; None if they are not to be kept, or cannot be kept safely."""
    chosen = os.environ.get("JAXROBUST_CACHE") or jax.config.values["jax_compilation_cache_dir"]
    is_off = str(chosen).lower() in ("off", "0", "false", "no")
    is_remote = "://" in str(chosen)
    if is_off or is_remote:
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    folder = Path(chosen or Path(home, "jaxrobust")).expanduser()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _seal(key: str, content: bytes) -> bytes:
    """The first bytes of a file, which show that it is whole and that it belongs under this key."""
    return hashlib.sha256(key.encode() + content).digest()


def _content(key: str) -> bytes | None:
    folder = _folder()
    if folder is None:
        return None
    path = folder / f"{key}{_SUFFIX}"
    with path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            return None
        seal = file.read(_SEAL_BYTES)
        content = file.read()
    if seal != _seal(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # This marks it as recently used.
    return content


def read(key: str, build: Callable[[Any], Built]) -> Built | None:
    """`build` of what was kept under `key`; None if that is missing, damaged or unusable, whatever the reason."""
    with contextlib.suppress(Exception):
        content = _content(key)
        if content is not None:
            return build(pickle.loads(content))
    return None


def write(key: str, value: Callable[[], object]) -> None:
    """Keep `value()` under `key`, if that is possible."""
    with contextlib.suppress(Exception):
        folder = _folder()
        if folder is not None:
            content = pickle.dumps(value())
            write_file(folder / f"{key}{_SUFFIX}", _seal(key, content) + content, 0o600)
            _tidy(folder)


def _tidy(folder: Path) -> None:
    """Delete abandoned drafts, and the least recently used programs beyond `MAX_BYTES`."""
    total = 0
    for path in sorted(folder.glob(f"*{_SUFFIX}"), key=os.path.getmtime, reverse=True):
        total += path.stat().st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
    for path in folder.glob(".*.part"):
        if os.path.getmtime(path) < time.time() - _ABANDONED_SECONDS:
            path.unlink(missing_ok=True)
