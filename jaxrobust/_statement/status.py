"""Why a run stopped, and why its answer may not be trusted."""

from __future__ import annotations

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """Why a run stopped. Compiled runs and studies hold the integer codes, which compare equal to these."""

    RUNNING = 0
    CONVERGED = 1
    BUDGET = 2
    INFEASIBLE = 3
    FAILED = 4
    NO_FAILURE_FOUND = 5
    LIMIT = 6
    WAITING = 7
    EXHAUSTED = 8
    STOPPED = 9

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        words = self.name.lower().replace("_", " ")
        return f"{words}: {self.message}"

    def __format__(self, spec: str) -> str:
        if spec.endswith("d"):
            return format(int(self), spec)
        return format(str(self), spec)


_MESSAGES = {
    Status.RUNNING: "calls remain in the budget; continue the run to improve the answer.",
    Status.CONVERGED: "the method's stopping rule was met; tighten its tolerance to go on.",
    Status.BUDGET: "every call was used; raise the budget if the interval or the gap bound is too wide.",
    Status.INFEASIBLE: (
        "no design was found that meets the constraints, and x is the one that violates them least; "
        "relax the constraints, widen the bounds or raise the budget."
    ),
    Status.FAILED: "too few simulator calls succeeded to give an answer; check the simulator and the bounds.",
    Status.NO_FAILURE_FOUND: (
        "no failing sample was found, so only the upper end of the interval is informative; "
        "raise the budget or use a method for rare events."
    ),
    Status.LIMIT: (
        "the method stopped at a limit of its own on iterations or samples, or with warnings that it cannot clear; "
        "see any warnings, or raise that limit to go on."
    ),
    Status.WAITING: "the next point depends on calls that are still pending; tell their results first.",
    Status.EXHAUSTED: "every combination of the discrete variables has been tried, so more calls could add nothing.",
    Status.STOPPED: "the callback ended the run before its budget was used.",
}


class Doubt(enum.IntFlag):
    """The causes of a warning, as flags. A method sets them in the `doubts` of its answer, combined with `|`.

    >>> int(rb.surrogate.Doubt.MOVING.when(True) | rb.surrogate.Doubt.MISFIT.when(False))
    2
    """

    MISFIT = 1
    MOVING = 2
    EXTRAPOLATION = 4
    FAILED_CALLS = 8
    CENSORED = 16
    OUTLIERS = 32
    IMPRECISE = 64
    SAMPLING = 128
    CONTRADICTED = 256
    PRECISION = 512
    UNFINISHED = 1024

    def when(self, condition: ArrayLike) -> Array:
        """This flag where `condition` holds, and zero elsewhere. The condition may be traced."""
        return jnp.where(condition, int(self), 0).astype(jnp.int32)


WARNINGS = {
    Doubt.MISFIT: (
        "the model predicts its own calls badly near the answer; check the simulator for jumps or noise "
        '(noise="estimate"), raise the budget, or check the answer with rb.verify.'
    ),
    Doubt.MOVING: "the answer was still moving in the last calls; raise the budget.",
    Doubt.EXTRAPOLATION: "the answer rests on a region or a tail that no call reached; raise the budget.",
    Doubt.FAILED_CALLS: (
        "calls that failed, or gave a sentinel value, touch the answer, which is a guess there; "
        "mend the simulator or narrow the ranges."
    ),
    Doubt.CENSORED: (
        "clipped values, sentinel values or a jump touch the answer; have the simulator return the value before it is "
        "clipped."
    ),
    Doubt.OUTLIERS: "calls that their close neighbours contradict were left out; check the simulator for glitches.",
    Doubt.IMPRECISE: (
        "the probability is not known to within 10%; raise the budget or, with dozens of inputs and cheap calls, "
        "use rb.methods.SubsetSimulation."
    ),
    Doubt.SAMPLING: (
        "the samples are so few that a measure is biased, or a risk uncertain by more than 10%; raise samples, or "
        "use the default method."
    ),
    Doubt.CONTRADICTED: (
        "the calls themselves contradict the answer; look at result.evaluations, declare any floor or ceiling with "
        "censored=, or check the answer with rb.verify."
    ),
    Doubt.PRECISION: (
        "float32 hides part of what the calls show, so the design may fall short by about 1e-3 of the outputs' "
        'ranges; for more, use dtype="float64" or enable jax_enable_x64.'
    ),
    Doubt.UNFINISHED: (
        "the search is unfinished, and a design near this one may be better by more than 1%; raise the budget."
    ),
}
