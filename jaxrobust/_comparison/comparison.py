"""What `rb.compare` returns, and its tables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrobust._comparison import latex
from jaxrobust._comparison.statistics import holm, median_interval, signed_rank_test
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import evaluations
from jaxrobust._results import Result
from jaxrobust._statement import checks

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]  # A cell is text, a count or a float.

TEST_KEYS = ("problem", "method", "against", "wins", "ties", "losses", "p")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `rb.compare` found. Run `i` of every method has the same seed, so the runs come in pairs.

    Attributes:
        studies: each study, by `(problem, method)`.
        regrets: by the same keys, each run's regret after each of `calls[problem]`, of shape `(runs, checkpoints)`.
            A regret is the true objective less the optimum, or the relative error of a probability. It is infinite
            without a feasible answer.
        calls: for each problem, the numbers of calls at which the runs were scored.
        targets: for each problem, the regret that counts as solved.
        notes: a sentence for each method whose initial design was changed to a common one.
    """

    studies: dict[tuple[str, str], Result]
    regrets: dict[tuple[str, str], np.ndarray]
    calls: dict[str, np.ndarray]
    targets: dict[str, float]
    notes: tuple[str, ...] = ()

    def calls_to_target(self, problem: str, method: str) -> np.ndarray:
        """Return, for each run, the calls from which its answer stays within the target.

        Args:
            problem, method: their names in this comparison.

        Returns:
            Shape `(runs,)`. It is infinite for a run whose last answer is not within the target.
        """
        is_within = self.regrets[problem, method] <= self.targets[problem]
        stays_within = np.logical_and.accumulate(is_within[:, ::-1], axis=1)[:, ::-1]
        checkpoint = np.where(stays_within, self.calls[problem], np.inf).min(1)
        calls_made = np.asarray(self.studies[problem, method].calls)
        return np.where(np.isfinite(checkpoint), np.minimum(checkpoint, calls_made), np.inf)

    def table(self, kind: str = "summary") -> list[Row]:
        """Return one of the comparison's tables.

        Args:
            kind: "summary", for each problem and method; "runs"; "regrets", for each run and number of calls; "tests",
                Wilcoxon's signed-rank test of each pair of methods, with Holm's correction within a problem; or
                "profile", the share of all runs that are solved within so many calls per variable plus one.

        Returns:
            A dict for each row, as `pandas.DataFrame` takes them.
        """
        tables = {"summary": _summary, "runs": _runs, "regrets": _regrets, "tests": _tests, "profile": _profile}
        checks.choice("kind", kind, tuple(tables))
        return list(tables[kind](self))

    def to_frame(self, kind: str = "summary") -> pandas.DataFrame:
        """Return a table as a pandas data frame.

        Args:
            kind: as for `table`.

        Returns:
            The data frame.
        """
        import pandas

        return pandas.DataFrame(self.table(kind))

    def write(self, path: PathLike, kind: str = "summary") -> None:
        """Write a table to a file.

        Args:
            path: the file. It is a workbook if its name ends with .xlsx, a LaTeX `tabular` that needs no package if
                it ends with .tex, and otherwise CSV.
            kind: as for `table`.
        """
        rows = self.table(kind)
        keys = tuple(rows[0]) if rows else TEST_KEYS  # A single method has no tests.
        if Path(path).suffix.lower() != ".tex":
            cells = [["inf" if cell == math.inf else cell for cell in row.values()] for row in rows]
            evaluations.save_table(path, [keys, *cells])
        elif kind == "summary":
            write_file(path, latex.summary(rows, self.targets, self.notes).encode())
        else:
            write_file(path, latex.table(keys, rows, self.notes).encode())

    def __repr__(self) -> str:
        from jaxrobust._report import printing

        return printing.comparison(self)


def method_names(comparison: Comparison) -> list[str]:
    """Return the names of the methods that were run, in order."""
    return list(dict.fromkeys(method for _, method in comparison.studies))


def _summary(comparison: Comparison) -> Iterator[Row]:
    for (problem, method), regrets in comparison.regrets.items():
        final = regrets[:, -1]
        needed = comparison.calls_to_target(problem, method)
        row: Row = {"problem": problem, "method": method, "runs": len(final)}
        for key, values in (("regret", final), ("calls_to_target", needed)):
            low, median, high = median_interval(values).tolist()
            row |= {key: median, f"{key}_low": low, f"{key}_high": high}
        row["solved"] = float(np.isfinite(needed).mean())
        row["infeasible"] = float(np.isinf(final).mean())
        row["warned"] = float(np.mean(comparison.studies[problem, method].doubts != 0))
        yield row


def _runs(comparison: Comparison) -> Iterator[Row]:
    for (problem, method), study in comparison.studies.items():
        needed = comparison.calls_to_target(problem, method)
        for run, calls in enumerate(np.asarray(study.calls)):
            yield {
                "problem": problem,
                "method": method,
                "run": run,
                "calls": int(calls),
                "regret": float(comparison.regrets[problem, method][run, -1]),
                "calls_to_target": float(needed[run]),
            }


def _regrets(comparison: Comparison) -> Iterator[Row]:
    for (problem, method), regrets in comparison.regrets.items():
        for (run, checkpoint), regret in np.ndenumerate(regrets):
            calls = int(comparison.calls[problem][checkpoint])
            yield {"problem": problem, "method": method, "run": run, "calls": calls, "regret": float(regret)}


def _tests(comparison: Comparison) -> Iterator[Row]:
    """The tests are on the logarithm of the final regrets. Two solved runs tie, and so do two infeasible ones."""
    for problem, target in comparison.targets.items():
        scores = {
            method: np.log(np.clip(regrets[:, -1], max(target, 1e-300), 1e300))
            for (name, method), regrets in comparison.regrets.items()
            if name == problem
        }
        pairs = list(itertools.combinations(scores, 2))
        differences = [scores[method] - scores[against] for method, against in pairs]
        p_values = holm(np.array([signed_rank_test(difference) for difference in differences]))
        for (method, against), difference, p in zip(pairs, differences, p_values, strict=True):
            wins = int((difference < 0).sum())
            ties = int((difference == 0).sum())
            losses = int((difference > 0).sum())
            yield dict(zip(TEST_KEYS, (problem, method, against, wins, ties, losses, float(p)), strict=True))


def _profile(comparison: Comparison) -> Iterator[Row]:
    """The data profile of Moré and Wild (2009). A problem that a method cannot take counts as unsolved."""
    runs = len(next(iter(comparison.regrets.values())))
    total = runs * len(comparison.targets)
    for method in method_names(comparison):
        by_problem = [
            comparison.calls_to_target(problem, method) / (study.problem.space.dimension + 1)
            for (problem, name), study in comparison.studies.items()
            if name == method
        ]
        needed = np.concatenate(by_problem)
        for calls in np.unique(np.append(needed[np.isfinite(needed)], 0)).tolist():
            yield {"method": method, "calls_per_variable": calls, "solved": int((needed <= calls).sum()) / total}
