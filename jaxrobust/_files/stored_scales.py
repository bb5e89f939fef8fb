"""A stored run keeps the scale on which it searched each catalogue, unless the user states another."""

from __future__ import annotations

import copy
import dataclasses
import logging
import os
from pathlib import Path

from jaxrobust._disk import PathLike
from jaxrobust._files.study_files import HEADER, read_header, stored_statement
from jaxrobust._statement import Json, Levels, Mixed, Statement, checks


def on_stored_scales(problem: Statement, stored: Json) -> Statement:
    """Return the problem with which a stored campaign or study goes on.

    A catalogue that spans decades takes a log scale by itself, whereas every catalogue of formats 1 and 2 is linear.
    The program that began such a run must find it as it was, with the same unit coordinates.

    Args:
        problem: The problem as the user states it now.
        stored: The statement that the file holds, as `statement_to_schema` has it.

    Returns:
        The problem, with a linear scale for each catalogue that chose its own scale and is stored with a linear one.
    """
    if not isinstance(problem.design, Mixed):
        return problem
    linear = _linear_catalogues(stored)
    parts = []
    column = 0
    for part in problem.design.parts:
        name = problem.variable_names[column]
        column += part.size
        if isinstance(part, Levels) and part.chose_log_scale and linear.get(name) == list(part.numbers):
            logging.getLogger("jaxrobust").warning(
                "%s spans decades, but keeps the linear scale with which this run was begun, on which its small "
                "values are hard to tell apart. State log=True to change that, or log=False to keep it.",
                name,
            )
            part = copy.copy(part)
            checks.assign(part, log=False, chose_log_scale=False)
        parts.append(part)
    design = dataclasses.replace(problem.design, parts=tuple(parts))
    return problem if design == problem.design else problem.replace(design=design)


def problem_as_saved(problem: Statement, path: PathLike | None) -> Statement:
    """Return the problem with which the study at `path` goes on, if there is one."""
    if not (isinstance(problem, Statement) and isinstance(path, str | os.PathLike) and Path(path, HEADER).is_file()):
        return problem
    header = read_header(Path(path))
    if (
        header["version"] < 3 and problem.parameters is not None
    ):  # Its simulator was traced with no integers among them.
        problem = problem.replace(parameters=problem.parameters.as_reals())
    try:
        stored = stored_statement(header)
    except (KeyError, IndexError, TypeError, AttributeError):
        return problem  # Opening the folder will say that it is damaged.
    return on_stored_scales(problem, stored)


def _linear_catalogues(stored: Json) -> dict[str, list[float]]:
    """Return the values of each catalogue on a linear scale, by its name."""
    catalogues: dict[str, list[float]] = {}
    try:
        names = stored["design"]["names"]
        column = 0
        for part in stored["design"]["parts"]:
            if part["kind"] == "levels" and not part.get("log"):
                catalogues[names[column]] = part["values"]
            column += len(part["lower"]) if part["kind"] == "box" else 1
    except (KeyError, IndexError, TypeError):
        return {}  # The file is damaged or has no design, which the comparison of the two statements will say.
    return catalogues
