"""The `[simulator]` table of a problem file."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path, PurePath

from jaxrobust._files.problem_file.array_tables import Arrays
from jaxrobust._files.problem_file.command_words import check_path, check_pattern, words_of
from jaxrobust._files.problem_file.sections import Section, spelling_among
from jaxrobust._simulators import (
    EXTRAS,
    REDUCTIONS,
    STDOUT,
    Command,
    Formula,
    NamedFunction,
    Outputs,
    Place,
    Template,
    discrete_names,
    needed_outputs,
    placeholders,
    with_companions,
)
from jaxrobust._statement import Statement, forms
from jaxrobust._text import text

_PYTHON_KEYS = ("python", "noise", "gradient", "failed_calls", "arguments")
_READING_KEYS = ("output", "outputs", "read", "optional", "failure", "success")
_COMMAND_KEYS = ("command", "templates", "files", "stdin", *_READING_KEYS, "timeout")
_WHERE_KEYS = ("file", "pattern", "after", "row", "column")
_PLACE_KEYS = (*_WHERE_KEYS, "reduce", "axis", "steps")
SIMULATOR_KEYS = (*_PYTHON_KEYS, *_COMMAND_KEYS)


def note_axes(table: Section, arrays: Arrays) -> None:
    """Note the axes of each reading in the `[simulator]` table, and those that its formulas take from them."""
    reads = table.section("read", None)
    for name in reads.data:
        if axes := arrays.axes_named_in(reads.section(name, _PLACE_KEYS)):
            arrays.along[name] = axes
    formulas = table.section("outputs", None)
    of_outputs = {}
    for name in formulas.data:
        with formulas.at(name):
            of_outputs[name] = arrays.axes_of_formula(Formula(formulas.string(name)))
    arrays.along |= of_outputs


def simulator_of(table: Section, problem: Statement, path: Path, arrays: Arrays) -> NamedFunction | Command | None:
    """Build the simulator that the table names.

    Args:
        table: The `[simulator]` table, which may be empty.
        problem: The statement, so far without a simulator.
        path: The absolute path of the problem file.
        arrays: The file's axes and constants.

    Returns:
        A Python function, an external program, or None if the calls are to be made by hand.
    """
    if "python" in table:
        return _function(table, problem, path.parent)
    if any(key in table for key in _COMMAND_KEYS):
        return _command(table, problem, path, arrays)
    return None


def _function(table: Section, problem: Statement, here: Path) -> NamedFunction:
    table.only(*_PYTHON_KEYS)
    source, _, name = table.string("python").rpartition(":")
    with table.at("python"):
        if not (source and name.isidentifier()):
            raise ValueError('expected a function, as in "model.py:simulate" or "package.module:simulate"')
        if source.endswith(".py"):
            _existing(here, source)
    return NamedFunction(here, source, name, None if problem.named_goals else problem.given.outputs)


def _command(table: Section, problem: Statement, path: Path, arrays: Arrays) -> Command:
    names = [*placeholders(problem), *EXTRAS]
    discrete = discrete_names(problem)
    with table.at("command"):
        arguments = _arguments(table, names, discrete)
        if problem.gradient == "autodiff":
            raise ValueError('a program cannot be differentiated; have it print gradients, with gradient = "returned"')
    with table.at("templates"):
        templates = _templates(table, path.parent, names, discrete)
    with table.at("files"):
        files = _files(table, path)

    stdin = None
    if "stdin" in table:
        with table.at("stdin"):
            stdin = spelling_among(table.string("stdin"), [*templates, *files], "one of the templates or files")
    with table.at("timeout"):
        timeout = table.number("timeout", math.inf)
        if not timeout > 0:
            raise ValueError(f"expected a positive number of seconds, got {timeout:g}")
    return Command(
        arguments=arguments,
        problem=problem,
        outputs=_outputs(table, problem, arrays),
        here=path.parent,
        folder=path.with_suffix(".campaign.calls"),
        templates=templates,
        files=tuple(files.values()),
        stdin=stdin,
        timeout=timeout,
    )


def _arguments(table: Section, names: Sequence[str], discrete: Collection[str]) -> tuple[Template, ...]:
    if isinstance(table.data.get("command"), list):
        program, *words = words_of(table.strings("command"))
    else:
        program, *words = words_of(table.string("command"))
    arguments = [Template(word, names, f"word {number}", discrete=discrete) for number, word in enumerate(words, 2)]
    return Template(program, ["here"], "word 1"), *arguments


def _templates(table: Section, here: Path, names: Sequence[str], discrete: Collection[str]) -> dict[str, Template]:
    """Each template, under its name in a call's folder."""
    if isinstance(table.data.get("templates"), dict):
        renamed = table.section("templates", None)
        sources = {target: renamed.string(target) for target in renamed.data}
    else:
        sources = _by_file_name(table.strings("templates"), "give one another name, in a table of templates")
    return {
        _inside(target): Template.read(_existing(here, source), names, discrete) for target, source in sources.items()
    }


def _files(table: Section, problem_file: Path) -> dict[str, str]:
    """Each file or folder to copy, under its name in a call's folder."""
    names = table.strings("files")
    for name in names:
        if problem_file.is_relative_to(_existing(problem_file.parent, name).resolve()):
            raise ValueError("a folder that holds the problem file cannot be copied into each call; use {{here}}")
    return _by_file_name(names, "copy their folders instead")


def _by_file_name(paths: Sequence[str], remedy: str) -> dict[str, str]:
    named: dict[str, str] = {}
    for path in paths:
        name = PurePath(path).name
        if PurePath(named.get(name, path)) != PurePath(path):
            raise ValueError(f"{named[name]!r} and {path!r} would both be {name} in the call's folder; {remedy}")
        named[name] = path
    return named


def _existing(here: Path, name: str) -> Path:
    path = here / check_path(name)
    if not path.exists():
        raise ValueError(f"there is no {name!r} in {here}")
    return path


def _inside(name: str) -> str:
    path = PurePath(check_path(name))
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"{name!r} must be a file inside the folder of the call")
    return name


def _result_file(table: Section, key: str, default: str) -> str:
    if key not in table:
        return default
    with table.at(key):
        name = table.string(key)
        check_path(table.data[key])  # A tab at either end is gone from `name`.
        return _inside(name)


def _outputs(table: Section, problem: Statement, arrays: Arrays) -> Outputs:
    file = _result_file(table, "output", STDOUT)
    reads = table.section("read", None)
    outputs = Outputs(
        formulas=_formulas(table.section("outputs", None), problem),
        variables=problem.variable_names,
        file=file,
        places={name: _place(reads.section(name, _PLACE_KEYS), file, arrays) for name in reads.data},
        failure=_patterns(table, "failure"),
        success=_patterns(table, "success"),
        units=dict(problem.units or ()),
        constants=arrays.constants,
    )
    with table.at("outputs"):
        outputs.check_names()
        _check_variables_are_numbers(outputs, problem)
    with table.at("optional"):
        return dataclasses.replace(outputs, optional=_optional(table.strings("optional"), outputs, problem))


def _optional(listed: Sequence[str], outputs: Outputs, problem: Statement) -> tuple[str, ...]:
    """The readings that a call may leave out: those listed, and their gradients or variances."""
    if listed and not problem.may_lack_outputs:
        raise ValueError("this problem has one output, without which nothing of a call counts; leave optional out")
    names = [spelling_among(name, outputs.names, "a number or an array that is read") for name in listed]
    return tuple(with_companions(outputs.names, names))


def _formulas(table: Section, problem: Statement) -> dict[str, Formula | str]:
    """Each output's formula. One that has none is read under its own name."""
    formulas: dict[str, Formula | str] = {name: name for name in needed_outputs(problem)}
    for name in table.data:
        with table.at(name):
            formulas[spelling_among(name, list(formulas), "an output")] = Formula(table.string(name))
    return formulas


def _check_variables_are_numbers(outputs: Outputs, problem: Statement) -> None:
    """A point holds an option by its position, which a formula must never compute with."""
    formulas = [formula for formula in outputs.formulas.values() if isinstance(formula, Formula)]
    used = {name for formula in formulas for name in formula.names} - set(outputs.names)
    folded = {text.fold(name) for name in used}
    for name, part in zip(problem.variable_names, problem.columns, strict=True):
        if forms.by_index(part) and text.fold(name) in folded:
            raise ValueError(f"{name!r} is not a number, so a formula cannot use it; list numbers as levels")


def _patterns(table: Section, key: str) -> tuple[str, ...]:
    with table.at(key):
        return tuple(_pattern(pattern) for pattern in table.strings(key))


def _pattern(pattern: str, *, needs_group: bool = False) -> str:
    try:
        compiled = re.compile(check_pattern(pattern))
    except re.error as error:
        raise ValueError(f"{pattern!r} is not a regular expression: {error}; put \\ before * ( [ and ?") from None
    if needs_group and not compiled.groups:
        raise ValueError(f"the pattern {pattern!r} needs the number in brackets, as in 'mass = (\\S+)'")
    return pattern


def _place(entry: Section, default_file: str, arrays: Arrays) -> Place:
    with entry.at():
        place = _where(entry, default_file)
        reduction = entry.optional_choice("reduce", list(REDUCTIONS))
        axes = arrays.axes_named_in(entry)
        if reduction is not None and axes:
            raise ValueError("reduce makes one number, which has no axis; leave it out, and reduce in a formula")
        steps = None
        if "steps" in entry:
            if len(axes) != 1:
                raise ValueError('steps are resampled onto one axis; say which, as in axis = "time"')
            steps = _steps(entry, place)
        return dataclasses.replace(place, reduce=reduction, axes=axes, steps=steps)


def _steps(entry: Section, values: Place) -> Place:
    """Where the solver's steps are. The file and the anchor are those of the values, unless the entry gives others."""
    stated = entry.section("steps", _WHERE_KEYS)
    with stated.at():
        steps = _where(stated, values.file)
        if "file" not in stated and "after" not in stated and (steps.pattern or steps.column):
            steps = dataclasses.replace(steps, after=values.after)
        return steps


def _where(entry: Section, default_file: str) -> Place:
    row = entry.whole("row")
    column = _column(entry)
    if 0 in (row, column):
        raise ValueError("rows and columns count from 1, or from -1 at the end")

    pattern = None
    if "pattern" in entry:
        entry.only("file", "pattern", "after", "reduce", "axis", "steps")
        pattern = _pattern(entry.string("pattern"), needs_group=True)
    after = None
    if "after" in entry:
        after = check_pattern(entry.string("after"))
    if row is not None and column is None and after is None:
        raise ValueError("a row needs a column, or a line to come after")
    if row is not None and isinstance(column, str):
        raise ValueError('a column that goes by its heading is read whole; give its number, or reduce = "last"')
    return Place(_result_file(entry, "file", default_file), pattern, after, row, column)


def _column(entry: Section) -> int | str | None:
    """A column's number, or else its heading."""
    given = entry.data.get("column")
    if isinstance(given, str) and not text.is_number(given):
        return entry.string("column")
    return entry.whole("column")
