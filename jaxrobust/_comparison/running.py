"""`rb.compare`: the checks of its arguments, the common initial design, and the studies."""

from __future__ import annotations

import dataclasses
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax.typing import DTypeLike

from jaxrobust._comparison.comparison import Comparison
from jaxrobust._comparison.scoring import Judge
from jaxrobust._disk import PathLike
from jaxrobust._runners import make_plan, study
from jaxrobust._statement import Method, Statement, digest
from jaxrobust.methods import default_method
from jaxrobust.problems import Benchmark, get

Subject = str | Benchmark | Statement

LONGEST_FOLDER_NAME = 40


@runtime_checkable
class _HasInitialDesign(Protocol):
    """A method that begins with an initial design, whose size it chooses itself if `initial` is None."""

    initial: int | None


class _Contest(NamedTuple):
    """One problem of a comparison, with the methods that can solve it."""

    judge: Judge
    budget: int
    data: Any
    methods: dict[str, Method]


def compare(
    problems: Subject | Sequence[Subject] | Mapping[str, Subject],
    methods: Method | Sequence[Method | None] | Mapping[str, Method | None] | None,
    runs: int = 50,
    budget: int | Mapping[str, int] | None = None,
    *,
    seed: int = 0,
    target: float | Mapping[str, float] | None = None,
    common_start: bool = True,
    data: object = None,
    save: PathLike | None = None,
    progress: bool | None = None,
    mode: str | None = None,
    chunk: int | None = None,
    dtype: DTypeLike = "float64",
    batch: int = 1,
) -> Comparison:
    """Make a study of each method on each problem of its kind, with common seeds, and judge it on the true functions.

    Args:
        problems: a list of benchmarks or of their names; or a dict by name, which may also hold an `rb.Problem`.
            Without a known optimum, regrets are from the best design that any run found.
        methods: a list, or a dict by name. None stands for each problem's default.
        runs: the number of runs of each method on each problem.
        budget: the most calls in a run, for all problems or as a dict by name. By default it is each benchmark's own.
        target: the regret that counts as solved, for all problems or as a dict by name. By default it is a thousandth
            of the interquartile range of the true objective over the designs, or 5% of a probability.
        common_start: whether the methods whose `initial` is not set share one initial design, of the largest size
            that any of them would choose. Each change is logged, and kept in the comparison's `notes`.
        data: earlier evaluations, as `rb.study` takes them, which every run is given. With several problems, it is a
            dict by the names of those that have any.
        save: a folder, which gets one inside it for each study. The same call then resumes.
        seed, progress, mode, chunk, dtype, batch: as in `rb.study`. The answers are always judged in float64.

    Returns:
        A `Comparison`, which prints as its summary.
    """
    subjects = _by_name(problems, _problem_name, "problem")
    named_methods = _by_name(methods, _method_name, "method")
    data_by_problem = _data_by_problem(data, list(subjects))

    contests = {}
    notes: list[str] = []
    for name, subject in subjects.items():
        contest = _contest(name, subject, named_methods, _of_problem(budget, name), data_by_problem.get(name))
        own_sizes = _own_initial_sizes(contest)
        if common_start:
            contest = _with_common_start(contest, own_sizes)
            notes += _changes_in_words(name, own_sizes)
        contests[name] = contest
    for note in notes:
        logging.getLogger("jaxrobust").warning("%s Pass common_start=False to keep its own.", note)

    found = Comparison({}, {}, {}, {}, tuple(notes))
    for name, contest in contests.items():
        judge = contest.judge
        found.calls[name] = judge.checkpoints(contest.budget)
        histories = {}
        for label, method in contest.methods.items():
            found.studies[name, label] = study(
                judge.problem,
                runs,
                contest.budget,
                seed=seed,
                method=method,
                data=contest.data,
                save=None if save is None else Path(save, _folder(name), _folder(label)),
                progress=progress,
                mode=mode,
                chunk=chunk,
                dtype=dtype,
                batch=batch,
            )
            histories[label] = judge.history(found.studies[name, label], found.calls[name])
        reference = judge.reference(list(histories.values()))
        for label, history in histories.items():
            found.regrets[name, label] = history - reference
        stated_target = _of_problem(target, name)
        found.targets[name] = judge.target() if stated_target is None else stated_target
    return found


def _problem_name(subject: object) -> str:
    if isinstance(subject, Benchmark):
        return subject.name
    return subject if isinstance(subject, str) else "problem"


def _method_name(method: object) -> str:
    return "default" if method is None else type(method).__name__


def _by_name(given: object, name_of: Callable[[object], str], what: str) -> dict[str, Any]:
    """Return one item, a list of them or a dict of them as a dict."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        items = given if isinstance(given, list | tuple) else [given]
        pairs = [(name_of(item), item) for item in items]
    named = dict(pairs)
    if not named or len(named) < len(pairs):
        raise ValueError(f"give at least one {what}; if two have one name, give a dict with a name for each")
    return named


def _of_problem(setting: object, name: str) -> Any:
    """Return one problem's value of a setting that is given for all of them, or as a dict by name."""
    return setting.get(name) if isinstance(setting, Mapping) else setting


def _data_by_problem(data: object, names: list[str]) -> Mapping[str, Any]:
    """A dict is by problem if all its keys name problems. Any other may be the columns of one problem's data."""
    if data is None:
        return {}
    if isinstance(data, Mapping) and set(data) <= set(names):
        return data
    if len(names) > 1:
        raise ValueError(
            f"evaluations belong to one problem, so data must be a dict with keys among {', '.join(map(repr, names))}"
        )
    return {names[0]: data}


def _contest(name: str, subject: object, methods: dict[str, Any], budget: int | None, data: object) -> _Contest:
    if isinstance(subject, str):
        subject = get(subject)
    if not isinstance(subject, Benchmark | Statement):
        raise TypeError(f"expected a benchmark, its name or an rb.Problem, got {subject!r:.80}")
    if budget is None and isinstance(subject, Benchmark):
        budget = subject.budget
    if budget is None:
        raise ValueError(f"{name} has no budget of its own; give budget=")
    judge = Judge(subject)

    able = {}
    for label, given in methods.items():
        method = default_method(judge.problem) if given is None else given
        if not isinstance(method, Method):
            raise TypeError(f"method must be an object such as rb.methods.EGO(), got {method!r}")
        if judge.problem.kind in method.kinds:
            able[label] = method
    if not able:
        raise ValueError(f"none of the methods solves a {judge.problem.kind} problem")
    return _Contest(judge, budget, data, able)


def _own_initial_sizes(contest: _Contest) -> dict[str, int]:
    """Check every method, and return the size of the initial design of each that is left to choose it."""
    sizes = {}
    for label, method in contest.methods.items():
        plan, _ = make_plan(contest.judge.problem, method, contest.budget, contest.data)
        is_free = isinstance(method, _HasInitialDesign) and method.initial is None
        if is_free and isinstance(plan.method, _HasInitialDesign) and plan.method.initial is not None:
            sizes[label] = plan.method.initial
    return sizes


def _with_common_start(contest: _Contest, own_sizes: dict[str, int]) -> _Contest:
    methods: dict[str, Any] = dict(contest.methods)
    for label in own_sizes:
        methods[label] = dataclasses.replace(methods[label], initial=max(own_sizes.values()))
    return contest._replace(methods=methods)


def _changes_in_words(problem: str, own_sizes: dict[str, int]) -> list[str]:
    common = max(own_sizes.values(), default=0)
    return [
        f"On {problem}, {label} starts from the common initial design of {common} points, not from its own of {size}."
        for label, size in own_sizes.items()
        if size != common
    ]


def _folder(name: str) -> str:
    """Return a name as that of a folder, which stays inside the comparison's and apart from the others."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())[:LONGEST_FOLDER_NAME]
    return plain if plain == name else f"{plain}-{digest(name)[:6]}"
