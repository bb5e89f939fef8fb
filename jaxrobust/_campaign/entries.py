"""An evaluation as a campaign stores it, which is independent of the problem's present limits and formulas."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._calls import Values
from jaxrobust._campaign.values import decode_values, encode_values


class Origin(enum.StrEnum):
    """Where an evaluation came from, which decides whether its call's folder may be read again."""

    SIMULATOR = "simulator"
    TOLD = "told"  # It was told or imported, so a folder with its number is that of another attempt.
    FORMER_SIMULATOR = "former simulator"  # It failed, and then the simulator was repaired. It stays failed.
    UNKNOWN = "unknown"  # Formats 1 and 2 did not say.


class Readout(NamedTuple):
    """What one recipe makes of a call.

    Attributes:
        recipe: the number of the recipe.
        outputs: the problem's outputs by name. A failed call may have some of them.
        readings: whatever else the simulator gave, by name.
        error: why the call counts as failed, or None.
    """

    recipe: int
    outputs: Values
    readings: Values
    error: str | None

    @property
    def has_values(self) -> bool:
        return bool(self.outputs or self.readings)


class Entry(NamedTuple):
    """One evaluation as it arrived. No edit of the problem changes it.

    Attributes:
        call: its number, from one, or None for a point that was never asked.
        point: what the simulator received, with each option as its place in the campaign's own list of options.
        readout: what the recipe of that time made of the call.
        origin: where it came from.
        raised: whether the simulator raised an exception, as against returning a number that is not finite.
    """

    call: int | None
    point: np.ndarray
    readout: Readout
    origin: Origin
    raised: bool

    def as_json(self) -> dict[str, Any]:
        """Return the entry as JSON data, for the journal and the history."""
        return {
            "call": self.call,
            "point": self.point.tolist(),
            "recipe": self.readout.recipe,
            "outputs": encode_values(self.readout.outputs),
            "readings": encode_values(self.readout.readings),
            "error": self.readout.error,
            "origin": self.origin.value,
            "raised": self.raised,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Entry:
        """Return the entry that `as_json` described."""
        outputs = decode_values(data["outputs"])
        readings = decode_values(data["readings"])
        readout = Readout(data["recipe"], outputs, readings, data["error"])
        return cls(data["call"], np.array(data["point"], float), readout, Origin(data["origin"]), data["raised"])
