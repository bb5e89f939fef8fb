"""The verification of a campaign's design on its simulator, with every call stored."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxrobust._analysis import Audit, Finding, audit
from jaxrobust._calls import Call, Outcome, guarded
from jaxrobust._campaign.entries import Readout
from jaxrobust._campaign.record import Record, outcome_of
from jaxrobust._campaign.sources import Source
from jaxrobust._campaign.watch import Watch
from jaxrobust._results import Result, plain
from jaxrobust._simulators import Command
from jaxrobust._statement import Json, Problem, checks


class _StoredSimulator:
    """The simulator, which is not called again at a point whose outputs the campaign has, unless it is noisy."""

    def __init__(self, record: Record) -> None:
        problem = record.problem
        source = Source(**record.store.setting("simulator"))
        self._record = record
        self._revision = source.revision
        self._watch = Watch(problem, source)
        self._held: dict[bytes, Readout] = {}
        for number, recipe in record.reader.recipes.items():
            if recipe.computes_like(record.reader.recipe):
                self._held |= record.store.checks(source.revision, number)
        self._call: Callable[[np.ndarray, int], Outcome]
        if isinstance(problem.simulator, Command):
            self._call = problem.simulator.within(problem.simulator.folder / "verify").session().call
        else:
            # The other seed keeps the noise of these calls independent of the campaign's.
            self._call = Call(problem, record.store.setting("seed") ^ 1).outcome

    def __call__(self, points: np.ndarray, first_index: int) -> np.ndarray:
        return np.array([self._outputs(point, index) for index, point in enumerate(points, first_index)])

    def _holds(self, key: bytes) -> bool:
        """Whether there is a call at a point, with all that the derived quantities now read."""
        readout = self._held.get(key)
        if readout is None or readout.error is not None:
            return readout is not None
        known = {checks.fold(name) for name in (*readout.outputs, *readout.readings)}
        return all(checks.fold(name) in known for name, _ in self._record.problem.shapes)

    def _outputs(self, point: np.ndarray, index: int) -> np.ndarray:
        problem = self._record.problem
        stored_point = self._record.numbering.stored(point)
        key = stored_point.tobytes()
        if problem.noise is not None or not self._holds(key):
            outcome, _ = guarded(self._call, point, index, problem.width)
            self._watch.check()
            self._held[key] = self._record.readout(outcome)
            self._record.store.add_check(self._revision, stored_point, self._held[key])
        return outcome_of(problem, point, self._held[key]).outputs


def _subject(record: Record) -> Json:
    """Return what a verdict is about. It lapses with an edit or with another evaluation."""
    return {"epoch": record.store.epoch().number, "evaluations": len(record.store.entries())}


def verify_campaign(record: Record, result: Result, design: np.ndarray, budget: int) -> Audit:
    """Check a design on the simulator. The same budget asks for the same points, so a repeated check costs no calls.

    Args:
        record: the campaign, whose problem has a design and a simulator.
        result: its answer so far. The verdict is stored if `design` is that answer's.
        design: the design to check, of shape `(design_size,)`.
        budget: the most calls, which do not count against the campaign's.

    Returns:
        What the calls show about each goal.
    """
    assert isinstance(record.problem, Problem)
    subject = _subject(record)
    found = audit(record.problem, result, design, _StoredSimulator(record), budget, record.store.setting("seed"))
    if np.array_equal(design, plain(result).x):
        findings = [
            {"name": each.name, "claim": each.claim, "found": each.found, "error": each.error, "verdict": each.verdict}
            for each in found.findings
        ]
        counts = {"calls": found.calls, "failed": found.failed}
        record.store.update(verification={"subject": subject, "design": found.design, "findings": findings, **counts})
    return found


def last_verification(record: Record) -> Audit | None:
    """Return the verification of the campaign's answer, unless there is none or it has lapsed."""
    stored = record.store.setting("verification")
    if stored is None or stored["subject"] != _subject(record):
        return None
    findings = [Finding(**finding) for finding in stored["findings"]]
    return Audit(stored["design"], findings, stored["calls"], stored["failed"])
