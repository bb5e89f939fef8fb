"""A Python function named in a problem file, as the simulator."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import inspect
import sys
import threading
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrobust._files import fold, suggestion
from jaxrobust._runners import OutputError

_loading = threading.RLock()


@functools.cache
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
    spec.loader.exec_module(module)
    return module


@dataclass(frozen=True)
class NamedFunction:
    """Loaded on first use in each process, so it can be sent to workers, and ask and tell never import it."""

    here: Path
    source: str
    name: str
    outputs: tuple[str, ...]

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.load())

    def load(self) -> Callable[..., Any]:
        try:
            with _loading:
                module = _module(self.here, self.source)
        except Exception as error:
            raise ImportError(f"cannot load {self.source}: {type(error).__name__}: {error}") from error
        if not callable(function := getattr(module, self.name, None)):
            defined = [name for name, value in vars(module).items() if callable(value)]
            raise ImportError(f"{self.source} has no function {self.name!r}; {suggestion(self.name, defined)}")
        return function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        returned = self.load()(*arguments, **keywords)
        if not isinstance(returned, Mapping):
            return returned
        values = {fold(str(name)): value for name, value in returned.items()}
        for name in self.outputs:
            if fold(name) not in values:
                raise OutputError(f"{self.name} returned no {name!r}; it returned {', '.join(map(str, returned))}")
        return [values[fold(name)] for name in self.outputs]
