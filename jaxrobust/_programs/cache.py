"""Compiled programs on disk. They are code, so only files that no other user could have written are read."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxrobust
from jaxrobust._disk import write_file
from jaxrobust._programs import xla
from jaxrobust._statement import default_device

MAX_BYTES = 2**29
_SUFFIX = ".program"
_ABANDONED = 3600  # seconds after which a draft is one that a killed process left


@functools.cache
def code_stamp() -> str:
    """A kept state or program means something only to the code that wrote it."""
    sources = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(jaxrobust.__file__).parent.rglob("*.py")))))
    return f"jaxrobust {jaxrobust.__version__} {sources.hexdigest()[:16]}, jax {jax.__version__}"


@functools.cache
def _processor() -> str:
    """Its model and instruction sets or, where those cannot be read, this very machine."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if lines := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE):
            return " ".join(lines)
    return f"{platform.machine()} {platform.node()}"


def environment() -> str:
    """All that a program depends on, besides its own text."""
    settings = {name: value for name, value in jax.config.values.items() if not re.search("cache|_log", name)}
    device, flags = default_device(), os.environ.get("XLA_FLAGS")
    hardware = _processor(), device.id, device.device_kind, device.client.platform_version
    return repr((jax.__version__, jaxlib.__version__, np.__version__, xla.CPU_OPTIONS, flags, hardware, settings))


def _private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _folder() -> Path | None:
    chosen = os.environ.get("JAXROBUST_CACHE") or jax.config.values["jax_compilation_cache_dir"]
    if str(chosen).lower() in ("off", "0", "false", "no") or "://" in str(chosen):
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    folder = Path(chosen or Path(home, "jaxrobust")).expanduser()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _private(folder.stat()) else None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str, build: Callable[[Any], Any]) -> Any:
    """`build` of what was kept under `key`; None if that is missing, damaged or unusable, whatever the reason."""
    with contextlib.suppress(Exception):
        if folder := _folder():
            with (path := folder / f"{key}{_SUFFIX}").open("rb") as file:
                seal, content = file.read(32), file.read() if _private(os.fstat(file.fileno())) else b""
            if seal == _seal(key, content):
                with contextlib.suppress(OSError):
                    os.utime(path)
                return build(pickle.loads(content))
    return None


def write(key: str, value: Callable[[], Any]) -> None:
    """Keep `value()` if that is possible, and drop the least recently used beyond `MAX_BYTES`."""
    with contextlib.suppress(Exception):
        if folder := _folder():
            content, room = pickle.dumps(value()), MAX_BYTES
            write_file(folder / f"{key}{_SUFFIX}", _seal(key, content) + content, 0o600)
            for path in sorted(folder.glob(f"*{_SUFFIX}"), key=os.path.getmtime, reverse=True):
                if (room := room - path.stat().st_size) < 0:
                    path.unlink(missing_ok=True)
            for path in folder.glob(".*.part"):
                if os.path.getmtime(path) < time.time() - _ABANDONED:
                    path.unlink(missing_ok=True)
