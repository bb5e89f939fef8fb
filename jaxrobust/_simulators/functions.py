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
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._calls import CallNotMade, in_order
from jaxrobust._statement import checks, digest
from jaxrobust._text import suggestion

Identity = tuple[tuple[str, str], ...]

_IMPORT_LINE = re.compile(r"^\s*(?:from|import)\s.*", re.MULTILINE)


class _Loaded(NamedTuple):
    """A simulator's module, its files, and the digests that they had when it was loaded."""

    module: ModuleType
    paths: list[Path]
    digests: Identity


_loading = threading.RLock()
_loaded: dict[tuple[Path, str], _Loaded] = {}  # By the problem file's folder and the source that it names.


@dataclass(frozen=True)
class NamedFunction:
    """A function that is loaded on first use in each process.

    It holds only names and digests, so it can be pickled for a worker, and `ask` and `tell` never import the code.

    Attributes:
        here: The problem file's folder.
        source: A file such as `model.py`, or a module such as `package.module`.
        name: The function's name in it.
        outputs: If given, a direct call turns a returned dict of numbers into a list in this order.
        identity: The function's name and a digest of each of its files, as they were when the problem was read.
    """

    here: Path
    source: str
    name: str
    outputs: tuple[str, ...] | None = None
    identity: Identity = ()

    def __post_init__(self) -> None:
        checks.assign(self, identity=(("the function", self.name), *_digests(self.here, self.source)))

    def __str__(self) -> str:
        return f"{self.source}:{self.name}"

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.load())

    def __call__(self, *arguments: object, **keywords: object) -> Any:
        returned = self.load()(*arguments, **keywords)
        if self.outputs is not None and isinstance(returned, Mapping):
            values = in_order(self.outputs, returned, single=False)
            return values if all(np.size(value) == 1 for value in values) else returned
        return returned

    def as_returned(self, *arguments: object, **keywords: object) -> Any:
        """Call the function for a run. Code that cannot be loaded is no failure of the point."""
        try:
            function = self.load()
        except ImportError as error:
            raise CallNotMade(str(error)) from error
        return function(*arguments, **keywords)

    def load(self) -> Callable[..., Any]:
        """The function itself. An `ImportError` says why it cannot be had."""
        with _loading:
            module = self._module()
        function = getattr(module, self.name, None)
        if not callable(function):
            defined = [name for name, value in vars(module).items() if callable(value)]
            raise ImportError(f"{self.source} has no function {self.name!r}; {suggestion(self.name, defined)}")
        return function

    def _module(self) -> ModuleType:
        """The module as it was when the problem was read. A worker outlives many runs, so it may have to reload it."""
        key = self.here, self.source
        digests = self.identity[1:]
        if key in _loaded and _loaded[key].digests == digests:
            return _loaded[key].module

        # A worker that starts late must not run other code than those that started before it.
        if edited := sorted(set(digests) ^ set(_digests(self.here, self.source))):
            part, _ = edited[0]
            raise ImportError(f"{part} was edited after the problem file was read; start the run again")
        paths = _source_files(self.here, self.source)
        try:
            _forget(_loaded_namesakes(paths))
            module = _import(self.here, self.source)
        except Exception as error:
            raise ImportError(f"cannot load {self.source}: {type(error).__name__}: {error}") from error
        _loaded[key] = _Loaded(module, paths, digests)
        return module


def _digests(here: Path, source: str) -> Identity:
    return tuple((f"the file {path.name}", _digest_of_code(path)) for path in _source_files(here, source))


def _digest_of_code(path: Path) -> str:
    """A digest that comments and layout do not change."""
    try:
        return digest(ast.unparse(ast.parse(path.read_bytes())))[:16]
    except (SyntaxError, ValueError):
        return "unreadable"


def _source_files(here: Path, source: str) -> list[Path]:
    """The simulator's file, and those beside it that it imports, however indirectly."""
    own = here / source
    if not source.endswith(".py"):
        own = here / (source.replace(".", "/") + ".py")
    found = [own] if own.is_file() else []
    for path in found:  # The list grows as its files are read.
        for candidate in _possible_imports(path, folders=(path.parent, own.parent, here)):
            if candidate.is_file() and candidate not in found:
                found.append(candidate)
    return found


def _possible_imports(path: Path, folders: tuple[Path, ...]) -> Iterator[Path]:
    """Every file in `folders` that a word on one of the import lines of `path` could name."""
    for line in _IMPORT_LINE.findall(path.read_text(errors="replace")):
        words = [word.replace(".", "/") for word in re.findall(r"\w[\w.]*", line)]
        # In "from package import name", the name may be a module of the package.
        submodules = [f"{words[1]}/{word}" for word in words[2:]]
        for folder in folders:
            for module in (*words, *submodules):
                yield folder / f"{module}.py"
                yield folder / module / "__init__.py"


def _loaded_namesakes(paths: list[Path]) -> list[Path]:
    """The files of earlier simulators that Python would take for these: older versions, or another folder's."""
    names = {path.name for path in paths}
    return [path for loaded in _loaded.values() for path in loaded.paths if path.name in names]


def _forget(paths: list[Path]) -> None:
    """Make Python import these files afresh."""
    stale = {str(path) for path in paths}
    for name, module in list(sys.modules.items()):
        if getattr(module, "__file__", None) in stale:  # Built-in modules have no file.
            del sys.modules[name]
    for path in stale:
        Path(importlib.util.cache_from_source(path)).unlink(missing_ok=True)
    importlib.invalidate_caches()


def _import(here: Path, source: str) -> ModuleType:
    """Import a file or a module. Modules beside it can be imported from it, as they can from a script."""
    if not source.endswith(".py"):
        _add_to_path(here)
        return importlib.import_module(source)

    path = here / source
    _add_to_path(path.parent)
    spec = importlib.util.spec_from_file_location(f"{path.stem}_{zlib.crc32(bytes(path)):08x}", path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    # The source is compiled here because a quick edit can leave its cached bytecode stale.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _add_to_path(folder: Path) -> None:
    """Put a folder first, before those of earlier simulators."""
    if str(folder) in sys.path:
        sys.path.remove(str(folder))
    sys.path.insert(0, str(folder))
