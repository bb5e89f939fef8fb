"""The verification of a campaign's design on its simulator, with every call stored."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxrobust._analysis import Audit, Finding, audit
from jaxrobust._calls import Call, guarded
from jaxrobust._campaign.store import Store
from jaxrobust._files import evaluation
from jaxrobust._results import Result, plain
from jaxrobust._simulators import Command
from jaxrobust._statement import Problem, digest


def _simulator(settings: dict[str, Any]) -> str:
    return digest([settings.get(key) for key in ("simulator", "code", "formulas", "reading", "values")])


def _subject(store: Store) -> list[int]:
    """What a verdict is about: it lapses with an edit or with another evaluation."""
    return [store.epoch().number, len(store.evaluations())]


def verify_campaign(store: Store, problem: Problem, result: Result, x: np.ndarray, budget: int) -> Audit:
    """The same budget asks for the same points, so those that are stored are not called again."""
    settings, simulator = store.settings(), problem.simulator
    held = store.checks(identity := _simulator(settings))
    call: Any = Call(problem, settings["seed"] ^ 1).outcome
    if isinstance(simulator, Command):
        call = simulator.within(simulator.folder / "verify").session().call

    def outputs(point: np.ndarray, index: int) -> np.ndarray:
        if problem.noise is not None or point.tobytes() not in held:
            outcome = guarded(call, point, index, problem.width)[0]
            row = evaluation(None, point, outcome.outputs, outcome.error)
            store.add_check(identity, row)
            held[point.tobytes()] = row.outputs
        return np.full(problem.width, np.nan) if (found := held[point.tobytes()]) is None else found

    def source(points: np.ndarray, first: int) -> np.ndarray:
        return np.array([outputs(point, first + i) for i, point in enumerate(points)])

    found = audit(problem, result, x, source, budget, settings["seed"])
    if np.array_equal(x, plain(result).x):
        store.update(verification=[_subject(store), *found])
    return found


def last_verification(store: Store) -> Audit | None:
    subject, design, findings, *counts = store.settings().get("verification", [None, "", []])
    return Audit(design, [Finding(*row) for row in findings], *counts) if subject == _subject(store) else None
