"""`rb.compare`, and the tables of its result."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._comparison.scoring import Judge
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import evaluations
from jaxrobust._results import Result, printing
from jaxrobust._runners import make_plan, study
from jaxrobust._statement import Method, Task, checks, digest
from jaxrobust.methods import default_method
from jaxrobust.problems import Benchmark, get

RESAMPLES = 2000
_LATEX = {c: rf"\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}

Rows = list[dict[str, Any]]


def median_interval(values: np.ndarray) -> np.ndarray:
    """The median over the first axis, between the ends of its 95% bootstrap interval. Infinite values count too."""
    picks = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))
    ranks = np.sort(picks, 1)[:, len(values) // 2]  # the median of a resample is the value of its median rank
    low, high = np.quantile(ranks, [0.025, 0.975], method="nearest")
    ordered = np.sort(values, 0)
    return np.stack([ordered[min(low, len(values) - 1 - high)], np.median(values, 0), ordered[high]])


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `rb.compare` found. Run `i` of every method has the same seed, so the runs come in pairs.

    Attributes:
        studies: each study, by `(problem, method)`.
        regrets: by the same keys, a row for each run with its regret after each of `calls[problem]`. That is the true
            objective less the optimum, or a probability's relative error; infinite without a feasible answer.
        targets: for each problem, the regret that counts as solved.
    """

    studies: dict[tuple[str, str], Result]
    regrets: dict[tuple[str, str], np.ndarray]
    calls: dict[str, np.ndarray]
    targets: dict[str, float]

    def calls_to_target(self, problem: str, method: str) -> np.ndarray:
        """For each run, the calls from which its answer stays within the target; infinite if the last is not."""
        solved = np.cumprod(self.regrets[problem, method][:, ::-1] <= self.targets[problem], 1)[:, ::-1]
        first = np.where(solved, self.calls[problem], np.inf).min(1)
        return np.where(np.isfinite(first), np.minimum(first, self.studies[problem, method].calls), np.inf)

    def table(self, kind: str = "summary") -> Rows:
        """Tidy rows, as `pandas.DataFrame` takes them.

        Args:
            kind: "summary", for each problem and method; "runs"; "regrets", for each run and number of calls; "tests",
                Wilcoxon's signed-rank test of each pair of methods, with Holm's correction within a problem; or
                "profile", the share of all runs that are solved within so many calls per variable plus one.
        """
        checks.choice("kind", kind, ("summary", "runs", "regrets", "tests", "profile"))
        return list(getattr(self, f"_{kind}")())

    def _summary(self) -> Iterator[dict[str, Any]]:
        for (problem, method), regrets in self.regrets.items():
            final, needed = regrets[:, -1], self.calls_to_target(problem, method)
            row = {"problem": problem, "method": method, "runs": len(final)}
            for name, values in (("regret", final), ("calls_to_target", needed)):
                low, middle, high = median_interval(values).tolist()
                row |= {name: middle, f"{name}_low": low, f"{name}_high": high}
            shares = np.isfinite(needed), np.isinf(final), self.studies[problem, method].doubts != 0
            yield row | {
                name: float(share.mean())
                for name, share in zip(("solved", "infeasible", "warned"), shares, strict=True)
            }

    def _runs(self) -> Iterator[dict[str, Any]]:
        for (problem, method), runs in self.studies.items():
            columns = runs.calls, self.regrets[problem, method][:, -1], self.calls_to_target(problem, method)
            for run, (calls, regret, needed) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
                yield {
                    "problem": problem,
                    "method": method,
                    "run": run,
                    "calls": calls,
                    "regret": regret,
                    "calls_to_target": needed,
                }

    def _regrets(self) -> Iterator[dict[str, Any]]:
        for (problem, method), regrets in self.regrets.items():
            for (run, i), regret in np.ndenumerate(regrets):
                yield {
                    "problem": problem,
                    "method": method,
                    "run": run,
                    "calls": int(self.calls[problem][i]),
                    "regret": float(regret),
                }

    def _tests(self) -> Iterator[dict[str, Any]]:
        """On the logarithm of the final regrets, with two that are solved as a tie."""
        from scipy.stats import wilcoxon

        for problem, target in self.targets.items():
            finals = {
                m: np.log(np.clip(r[:, -1], max(target, 1e-300), 1e300))
                for (p, m), r in self.regrets.items()
                if p == problem
            }
            pairs = [(a, b, finals[a] - finals[b]) for a, b in itertools.combinations(finals, 2)]
            raw = np.array([wilcoxon(change[change != 0]).pvalue if change.any() else 1.0 for *_, change in pairs])
            order = np.argsort(raw)
            adjusted = np.minimum(np.maximum.accumulate(raw[order] * np.arange(len(raw), 0, -1)), 1)[np.argsort(order)]
            for (a, b, change), p in zip(pairs, adjusted.tolist(), strict=True):
                counts = {
                    "wins": int((change < 0).sum()),
                    "ties": int((change == 0).sum()),
                    "losses": int((change > 0).sum()),
                }
                yield {"problem": problem, "method": a, "against": b, **counts, "p": p}

    def _profile(self) -> Iterator[dict[str, Any]]:
        """The data profile of Moré and Wild (2009). A problem that a method cannot take counts as unsolved."""
        total = len(self.targets) * len(next(iter(self.regrets.values())))
        for method in dict.fromkeys(method for _, method in self.studies):
            own = [(p, runs.problem.space.dimension + 1) for (p, m), runs in self.studies.items() if m == method]
            needed = np.concatenate([self.calls_to_target(problem, method) / size for problem, size in own])
            for calls in np.unique(np.append(needed[np.isfinite(needed)], 0)).tolist():
                yield {"method": method, "calls_per_variable": calls, "solved": int((needed <= calls).sum()) / total}

    def to_frame(self, kind: str = "summary") -> Any:
        """A `table` as a pandas data frame."""
        import pandas

        return pandas.DataFrame(self.table(kind))

    def write(self, path: PathLike, kind: str = "summary") -> None:
        """A `table` as CSV, or as a workbook or a LaTeX `tabular` if the name ends with .xlsx or .tex."""
        rows = self.table(kind)
        cells = [list(rows[0]), *(list(row.values()) for row in rows)] if rows else [[]]
        if Path(path).suffix.lower() != ".tex":
            return evaluations.save_table(
                path, [[cell if cell != math.inf else "inf" for cell in row] for row in cells]
            )
        head, *lines = (" & ".join(_as_latex(cell) for cell in row) + r" \\" for row in cells)
        columns = "".join("l" if isinstance(cell, str) else "r" for cell in cells[-1])
        text = "\n".join([rf"\begin{{tabular}}{{{columns}}}", head, r"\hline", *lines, r"\end{tabular}", ""])
        write_file(path, text.encode())

    def __repr__(self) -> str:
        def ranged(row: dict[str, Any], name: str) -> str:
            return "{:.3g} ({:.3g} to {:.3g})".format(*(row[name + end] for end in ("", "_low", "_high")))

        lines: list[Any] = [
            ("problem", "method", "median regret (95%)", "calls to target (95%)", "solved", "infeasible", "warned")
        ]
        for row in self.table():
            shares = (f"{row[name]:.0%}" for name in lines[0][-3:])
            lines.append(
                (row["problem"], row["method"], ranged(row, "regret"), ranged(row, "calls_to_target"), *shares)
            )
        return printing.columns(lines)


def _as_latex(cell: Any) -> str:
    if isinstance(cell, str):
        return "{" + "".join(_LATEX.get(character, character) for character in printing.number(cell)) + "}"
    return (
        r"$\infty$"
        if cell == math.inf
        else re.sub(
            r"e([+-]\d+)",
            lambda m: rf"\cdot 10^{{{int(m[1])}}}",
            f"${cell:.3g}$" if isinstance(cell, float) else str(cell),
        )
    )


def _by_name(given: Any, name: Callable[[Any], str], what: str) -> dict[str, Any]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    named = dict(given) if isinstance(given, Mapping) else {name(item): item for item in items}
    if not named or (not isinstance(given, Mapping) and len(named) < len(items)):
        raise ValueError(f"give at least one {what}; if two have one name, give a dict with a name for each")
    return named


def _able(problem: Task, methods: dict[str, Any], budget: int, common: bool) -> dict[str, Method]:
    """The methods that solve this kind of problem, checked, and with the largest of their initial designs for all."""
    chosen = {name: method or default_method(problem) for name, method in methods.items()}
    chosen = {
        name: method for name, method in chosen.items() if problem.kind in getattr(method, "kinds", [problem.kind])
    }
    if not chosen:
        raise ValueError(f"none of the methods solves a {problem.kind} problem")
    prepared = {name: make_plan(problem, method, budget)[0].method for name, method in chosen.items()}
    free = [name for name, method in chosen.items() if common and getattr(method, "initial", 0) is None]
    size = max((prepared[name].initial for name in free), default=None)  # type: ignore[attr-defined]
    return chosen | {name: dataclasses.replace(chosen[name], initial=size) for name in free}


def compare(
    problems: Any,
    methods: Any,
    runs: int = 50,
    budget: int | Mapping[str, int] | None = None,
    *,
    seed: int = 0,
    target: float | Mapping[str, float] | None = None,
    common_start: bool = True,
    save: PathLike | None = None,
    progress: bool | None = None,
    mode: str | None = None,
) -> Comparison:
    """A study of each method on each problem of its kind, with common seeds, judged on the true functions.

    Args:
        problems: a list of benchmarks or their names; or a dict by name, which may also hold an `rb.Problem`. Without
            a known optimum, regrets are from the best design that any run found.
        methods: a list, or a dict by name. None stands for each problem's default.
        budget: for all problems, or a dict by name; by default each benchmark's own.
        target: the regret that counts as solved, for all or by name. By default a thousandth of the interquartile
            range of the true objective over the designs, or 5% of a probability.
        common_start: give the Kriging methods whose `initial` is not set one initial design, of the largest size.
        save: a folder, with one in it for each study. The same call resumes.
        seed, progress, mode: as in `rb.study`.
    """
    subjects = _by_name(
        problems, lambda each: getattr(each, "name", each if isinstance(each, str) else "problem"), "problem"
    )
    named = _by_name(methods, lambda each: "default" if each is None else type(each).__name__, "method")
    plans = {}
    for name, given in subjects.items():
        subject = get(given) if isinstance(given, str) else given
        if not isinstance(subject, Benchmark | Task):
            raise TypeError(f"expected a benchmark, its name or an rb.Problem, got {subject!r:.80}")
        calls = (budget.get(name) if isinstance(budget, Mapping) else budget) or getattr(subject, "budget", None)
        if calls is None:
            raise ValueError(f"{name} has no budget of its own; give budget=")
        judge = Judge(subject)
        plans[name] = judge, calls, _able(judge.problem, named, calls, common_start)
    found = Comparison({}, {}, {}, {})
    for name, (judge, calls, able) in plans.items():
        goal, found.calls[name] = target.get(name) if isinstance(target, Mapping) else target, judge.checkpoints(calls)
        found.targets[name], histories = judge.target() if goal is None else goal, {}
        for label, method in able.items():
            place = None if save is None else Path(save, _folder(name), _folder(label))
            found.studies[name, label] = study(
                judge.problem, runs, calls, seed=seed, method=method, save=place, progress=progress, mode=mode
            )
            histories[name, label] = judge.history(found.studies[name, label], found.calls[name])
        reference = judge.reference(list(histories.values()))
        found.regrets.update({key: history - reference for key, history in histories.items()})
    return found


def _folder(name: str) -> str:
    """A name as a folder's, which stays inside the comparison's and apart from the others."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40]
    return plain if plain == name else f"{plain}-{digest(name)[:6]}"
