"""The simulator of a problem file."""

from __future__ import annotations

import dataclasses
import math
import re
import shlex
from pathlib import Path, PurePath
from typing import Any

from jaxrobust._files.problem_file.sections import Section
from jaxrobust._files.problem_file.variable_tables import spelt
from jaxrobust._simulators import STDOUT, Formula, NamedFunction, Outputs, Template, external, readout
from jaxrobust._statement import Task, checks, forms

COMMAND = ("command", "templates", "files", "stdin", "output", "outputs", "read", "failure", "success", "timeout")
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1")


def simulator_of(table: Section, problem: Task, path: Path) -> Any:
    if "python" in table:
        table.only("python", "noise", "gradient", "failed_calls", "arguments")
        source, _, name = table.string("python").rpartition(":")
        with table.at("python"):
            if not (source and name.isidentifier()):
                raise ValueError('expected a function, as in "model.py:simulate" or "package.module:simulate"')
            if source.endswith(".py"):
                _existing(path.parent, source)
        return NamedFunction(path.parent, source, name, None if problem.goals else problem.output_names)
    return _command(table, problem, path) if any(key in table for key in COMMAND) else None


def _existing(here: Path, name: str) -> Path:
    if not (here / name).exists():
        raise ValueError(f"there is no {name!r} in {here}")
    return here / name


def _inside(table: Section, key: str, name: str) -> str:
    with table.at(key):
        if PurePath(name).anchor or ".." in PurePath(name).parts or not PurePath(name).parts:
            raise ValueError(f"{name!r} must be a file inside the folder of the call")
    return name


def _command(table: Section, problem: Task, path: Path) -> external.Command:
    here, names = path.parent, [*external.placeholders(problem), *external.EXTRAS]
    with table.at("command"):
        listed = isinstance(table.data.get("command"), list)
        words = table.strings("command") if listed else shlex.split(table.string("command"))
        if not words:
            raise ValueError("it names no program")
        if not listed and (found := [word for word in words if word in _SHELL_WORDS]):
            raise ValueError(f"no shell is used, so {found[0]!r} has no effect; use stdin, output or a script")
        arguments = [Template(word, names if i else ["here"], f"word {i + 1}") for i, word in enumerate(words)]
        if problem.gradient == "autodiff":
            raise ValueError('a program cannot be differentiated; have it print gradients, with gradient = "returned"')
    with table.at("templates"):
        if isinstance(table.data.get("templates"), dict):
            renamed = table.section("templates", None)
            sources = {target: renamed.string(target) for target in renamed.data}
        else:
            sources = {PurePath(source).name: source for source in table.strings("templates")}
        templates = {
            _inside(table, "templates", target): Template.read(_existing(here, source), names)
            for target, source in sources.items()
        }
    with table.at("files"):
        files = {_existing(here, name).name: name for name in table.strings("files")}
        if any(path.is_relative_to((here / name).resolve()) for name in files.values()):
            raise ValueError("a folder that holds the problem file cannot be copied into each call; use {{here}}")
    formulas, outputs = table.section("outputs", None), dict[str, Any]((name, name) for name in problem.value_names)
    for name in formulas.data:
        with formulas.at(name):
            outputs[spelt(name, list(outputs), "an output")] = Formula(formulas.string(name))
    stdin = table.string("stdin") if "stdin" in table else None
    with table.at("stdin"):
        if stdin is not None:
            stdin = spelt(stdin, [*templates, *files], "one of the templates or files")
    with table.at("timeout"):
        if not (timeout := table.number("timeout", math.inf)) > 0:
            raise ValueError(f"expected a positive number of seconds, got {timeout:g}")
    return external.Command(
        arguments=tuple(arguments),
        problem=problem,
        outputs=_outputs(table, outputs, problem),
        here=here,
        folder=path.with_suffix(".campaign.calls"),
        templates=templates,
        files=tuple(files.values()),
        stdin=stdin,
        timeout=timeout,
    )


def _pattern(pattern: str, groups: int = 0) -> str:
    try:
        if re.compile(pattern).groups < groups:
            raise ValueError(f"the pattern {pattern!r} needs the number in brackets, as in 'mass = (\\S+)'")
    except re.error as error:
        raise ValueError(f"{pattern!r} is not a regular expression: {error}; put \\ before * ( [ and ?") from None
    return pattern


def _place(entry: Section, file: str) -> readout.Place:
    with entry.at():
        row, column = entry.whole("row"), entry.whole("column")
        if 0 in (row, column):
            raise ValueError("rows and columns count from 1, or from -1 at the end")
        if "pattern" in entry:
            entry.only("file", "pattern", "after", "reduce")
        elif row and not ("after" in entry or column):
            raise ValueError("a row needs a column, or a line to come after")
        return readout.Place(
            _inside(entry, "file", entry.string("file")) if "file" in entry else file,
            _pattern(entry.string("pattern"), 1) if "pattern" in entry else None,
            entry.string("after") if "after" in entry else None,
            row,
            column,
            entry.choice("reduce", list(readout.REDUCTIONS)) if "reduce" in entry else None,
        )


def _outputs(table: Section, formulas: dict[str, Any], problem: Task) -> Outputs:
    file = _inside(table, "output", table.string("output")) if "output" in table else STDOUT
    read, keys = table.section("read", None), [field.name for field in dataclasses.fields(readout.Place)]
    patterns = []
    for key in ("failure", "success"):
        with table.at(key):
            patterns.append(tuple(map(_pattern, table.strings(key))))
    for name, part in zip(problem.variable_names, problem.columns, strict=True):
        used = {checks.fold(each) for formula in formulas.values() for each in getattr(formula, "names", ())}
        if forms.by_index(part) and checks.fold(name) in used:
            raise ValueError(f"simulator.outputs: {name!r} is not a number, so a formula cannot use it")
    places = {name: _place(read.section(name, keys), file) for name in read.data}
    return Outputs(formulas, problem.variable_names, file, places, *patterns)
