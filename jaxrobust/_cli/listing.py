"""The commands that list the benchmarks and the methods."""

from __future__ import annotations

import dataclasses
import inspect

import click

import jaxrobust
from jaxrobust._files import method_names
from jaxrobust._text import layout


def list_problems() -> None:
    """Print a line for each benchmark."""
    rows = [("name", "kind", "inputs", "budget", "description")]
    for name in jaxrobust.problems.names():
        benchmark = jaxrobust.problems.get(name)
        inputs = benchmark.problem.space.point_size
        rows.append((name, benchmark.problem.kind, str(inputs), str(benchmark.budget), benchmark.description))
    click.echo(layout.columns(rows))


def list_methods() -> None:
    """Print a line for each method."""
    rows = [("name", "solves", "description")]
    for name, method_class in method_names.catalogue().items():
        summary = (inspect.getdoc(method_class) or "").partition("\n")[0]
        rows.append((name, ", ".join(method_class.kinds), summary))
    click.echo(layout.columns(rows))


def describe_method(name: str) -> None:
    """Print a method's documentation and its settings."""
    method = method_names.named_method(name)
    rows = []
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        rows.append((f"  {field.name}", value.__name__ if inspect.isroutine(value) else repr(value)))
    click.echo(f"{inspect.getdoc(method)}\n")
    click.echo("These are its settings and their defaults. None means that it is chosen from the problem.")
    click.echo(layout.columns(rows))
