"""From the files that a program leaves to its readings, and from those to the simulator's outputs."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._simulators import readout
from jaxrobust._simulators.formulas import Formula
from jaxrobust._text import text

STDOUT, STDERR = "stdout.log", "stderr.log"


class CallFailed(RuntimeError):
    """The program timed out, exited with an error, or left no readable output."""


@dataclass(frozen=True, eq=False)
class Outputs:
    """How a call's folder is read.

    Attributes:
        formulas: for each number that the simulator returns, its formula of readings and variables, or its reading.
        file, places: where readings are, unless they have a place of their own.
        failure, success: patterns of which none, and all, must occur in the logs or in `file`.
    """

    formulas: dict[str, Formula | str]
    variables: tuple[str, ...]
    file: str = STDOUT
    places: dict[str, readout.Place] = field(default_factory=dict)
    failure: tuple[str, ...] = ()
    success: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """Of the readings that the formulas need."""
        known = {"pi", *map(text.fold, self.variables)}
        used = (
            [out] if isinstance(out, str) else [n for n in out.names if text.fold(n) not in known]
            for out in self.formulas.values()
        )
        return list(dict.fromkeys(name for names in used for name in names))

    @property
    def identity(self) -> dict[str, Any]:
        sources = {name: "".join(out.source.split()) for name, out in self.formulas.items() if isinstance(out, Formula)}
        places = {name: list(dataclasses.astuple(place)) for name, place in self.places.items()}
        return {"formulas": sources, "reading": [self.file, places, list(self.failure), list(self.success)]}

    def _check_patterns(self, folder: Path) -> None:
        paths = [folder / name for name in dict.fromkeys((STDOUT, STDERR, self.file)) if (folder / name).is_file()]
        logs = "\n".join(text.decode(text.read_bytes(path, readout.MAX_OUTPUT_BYTES)) for path in paths)
        for pattern in self.failure:
            if found := re.search(pattern, logs, re.MULTILINE):
                raise CallFailed(f"the program reported {text.printable(found[0])[:200]!r}")
        for pattern in self.success:
            if not re.search(pattern, logs, re.MULTILINE):
                raise CallFailed(f"the program never reported {pattern!r}")

    def _paths(self, folder: Path) -> list[Path]:
        places = readout.Place(self.file), *self.places.values()
        return [path for place in places for path in place.paths(folder)]

    def mark_stale(self, folder: Path) -> None:
        """Backdate the results that were copied in with the inputs, so that `read` knows whether they were replaced."""
        for path in self._paths(folder):
            os.utime(path, (0, 0))

    def read(self, folder: Path) -> dict[str, readout.Reading]:
        placed = {text.fold(name): name for name in self.places}
        plain, file, found = [name for name in self.names if text.fold(name) not in placed], self.file, {}
        try:
            if self.failure or self.success:
                self._check_patterns(folder)
            if stale := [path.relative_to(folder) for path in self._paths(folder) if not path.stat().st_mtime]:
                raise CallFailed(f"{stale[0]} is an old result that came with the files; the program did not write it")
            if plain:
                values = readout.read_values(text.read_bytes(folder / file, readout.MAX_OUTPUT_BYTES), plain)
                found = {
                    n: each._replace(source=f"{file}, {each.source}") for n, each in zip(plain, values, strict=True)
                }
            spelt = placed | {text.fold(name): name for name in self.names}
            for name, place in self.places.items():
                file = place.file
                found[spelt[text.fold(name)]] = place.read(folder, name)
        except FileNotFoundError:
            raise CallFailed(f"the program wrote no {file}") from None
        except (OSError, ValueError) as error:
            raise CallFailed(f"cannot read {file}: {error}") from None
        return found

    def computed(self, readings: Mapping[str, float], point: np.ndarray) -> np.ndarray:
        """The outputs. It raises a `KeyError` for a reading that is missing."""
        known = {"pi": math.pi, **dict(zip(map(text.fold, self.variables), point, strict=True))}

        def value(out: Formula | str) -> Any:
            if isinstance(out, str):
                return readings[out]
            plain = [formula for formula in self.formulas.values() if isinstance(formula, str)]
            return out(
                {
                    n: known[text.fold(n)] if text.fold(n) in known and n not in plain else readings[n]
                    for n in out.names
                },
                np,
            )

        with np.errstate(all="ignore"):
            return np.array([value(out) for out in self.formulas.values()], float)
