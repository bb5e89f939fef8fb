"""A Python function named in a problem file, as the simulator."""

from __future__ import annotations

import ast
import importlib
import importlib.util
import inspect
import re
import sys
import threading
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrobust._calls import CallNotMade, in_order
from jaxrobust._statement import checks, digest
from jaxrobust._text import suggestion

_loading = threading.RLock()


_loaded: dict[tuple[Path, str], tuple[str, Any]] = {}


def _sources(here: Path, source: str) -> list[Path]:
    """The simulator's file and those beside it that it imports, however indirectly."""
    own = here / (source if source.endswith(".py") else source.replace(".", "/") + ".py")
    found = [own] if own.is_file() else []
    for path in found:  # which grows
        for line in re.findall(r"^\s*(?:from|import)\s.*", path.read_text(errors="replace"), re.MULTILINE):
            names = [name.replace(".", "/") for name in re.findall(r"\w[\w.]*", line)]
            names += [f"{names[1]}/{name}" for name in names[2:]]
            trials = (
                base / f"{name}{end}"
                for base in (path.parent, own.parent, here)
                for name in names
                for end in (".py", "/__init__.py")
            )
            found += [trial for trial in dict.fromkeys(trials) if trial.is_file() and trial not in found]
    return found


def _meaning(path: Path) -> str:
    """A digest that comments and layout do not change."""
    try:
        return digest(ast.unparse(ast.parse(path.read_bytes())))[:16]
    except (SyntaxError, ValueError):
        return "unreadable"


def _current(here: Path, source: str, stamp: str) -> Any:
    """A worker outlives many runs, so it loads the code again whenever a run brings another `stamp`."""
    if (here, source) in _loaded and _loaded[here, source][0] != stamp:
        stale = set(map(str, _sources(here, source)))
        for name in [name for name, module in list(sys.modules.items()) if getattr(module, "__file__", None) in stale]:
            del sys.modules[name]
        for path in stale:
            Path(importlib.util.cache_from_source(path)).unlink(missing_ok=True)
        importlib.invalidate_caches()
        del _loaded[here, source]
    if (here, source) not in _loaded:
        _loaded[here, source] = stamp, _module(here, source)
    return _loaded[here, source][1]


def _module(here: Path, source: str) -> Any:
    """Modules beside the file can be imported from it, as they can from a script."""
    path = here / source
    folder = str(path.parent if source.endswith(".py") else here)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    if not source.endswith(".py"):
        return importlib.import_module(source)
    spec = importlib.util.spec_from_file_location(f"{path.stem}_{zlib.crc32(bytes(path)):08x}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))  # not from bytecode, which a quick edit leaves stale
    return module


@dataclass(frozen=True)
class NamedFunction:
    """Loaded on first use in each process, so it can be sent to workers, and ask and tell never import it."""

    here: Path
    source: str
    name: str
    outputs: tuple[str, ...] | None = None  # in which order a direct call gives a dict's values, if as a list
    identity: tuple[tuple[str, str], ...] = ()  # of each file, when the problem was read

    def __post_init__(self) -> None:
        files = tuple((f"the file {path.name}", _meaning(path)) for path in _sources(self.here, self.source))
        checks.assign(self, identity=(("the function", self.name), *files))

    def __str__(self) -> str:
        return f"{self.source}:{self.name}"

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.load())

    def load(self) -> Callable[..., Any]:
        try:
            with _loading:
                module = _current(self.here, self.source, str(self.identity))
        except Exception as error:
            raise ImportError(f"cannot load {self.source}: {type(error).__name__}: {error}") from error
        if not callable(function := getattr(module, self.name, None)):
            defined = [name for name, value in vars(module).items() if callable(value)]
            raise ImportError(f"{self.source} has no function {self.name!r}; {suggestion(self.name, defined)}")
        return function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        returned = self.load()(*arguments, **keywords)
        return (
            returned if self.outputs is None or not isinstance(returned, Mapping) else in_order(self.outputs, returned)
        )

    def as_returned(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            function = self.load()
        except ImportError as error:
            raise CallNotMade(str(error)) from error
        return function(*arguments, **keywords)
