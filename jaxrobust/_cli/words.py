"""Small pieces of what the command prints."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable

import click


def note(message: str) -> None:
    """Print a remark on standard error, so that standard output holds only the answer."""
    click.echo(message, err=True)


def print_json(data: object) -> None:
    """Print JSON data on standard output."""
    click.echo(json.dumps(data, indent=2))


def number_or_null(value: float) -> float | None:
    """Return a number as JSON data, which has neither NaN nor infinity."""
    return float(value) if math.isfinite(value) else None


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 call" and "3 calls"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(calls: Iterable[int]) -> str:
    """Return the numbers of calls, separated by commas."""
    return ", ".join(map(str, calls))


def one_line(text: str, most: int | None = None) -> str:
    """Return text that a user or a program wrote, without the characters that would control a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)[:most]
