"""The `jaxrobust` command: its options and its errors. JAX is imported only once a command runs."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import click

import jaxrobust

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A scheduler's SIGTERM, or a closed terminal, then ends the running programs, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
    former = {number: signal.signal(number, signal.default_int_handler) for number in heeded}
    try:
        yield
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            with _terminate_as_interrupt():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. A campaign or a saved study resumes with the same command.", err=True)
            if any(thread.name.startswith("jaxrobust") for thread in threading.enumerate()):
                os._exit(130)  # Python would wait for the calls that the user has just chosen to leave
            ctx.exit(130)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except (ValueError, TypeError, OSError, ImportError, RuntimeError, CancelledError) as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(str(error) or repr(error)) from error


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxrobust.__version__, prog_name="jaxrobust")
@click.option("--traceback", is_flag=True, help="Show where an error came from.")
def main(traceback: bool) -> None:
    """Optimization under uncertainty for costly simulators.

    Try `jaxrobust solve absorber`, or start your own problem with `jaxrobust init`.
    """


def _runs() -> Any:
    from jaxrobust._cli import runs

    return runs


def _records() -> Any:
    from jaxrobust._cli import records

    return records


def _options(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_campaign = click.option("--campaign", type=_NEW_FILE, help="The campaign file.  [default: beside the problem file]")
_stored = _options(click.argument("file", type=_FILE), _campaign)
_keep = click.option("--keep-results", is_flag=True, help="Keep the calls so far although the simulator has changed.")
_run = _options(
    click.option("--budget", type=int, help="The most simulator calls."),
    click.option("--seed", type=int, help="The seed of the run."),
    click.option(
        "--method",
        help="One of `jaxrobust methods`, or a preset such as EGRO.paper.  [default: chosen from the problem]",
    ),
    click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="A setting of the method."),
)
_shown = _options(
    click.option("--figure", type=_NEW_FILE, help="Where to save the figure (.png, .svg, .pdf)."),
    click.option("--no-figure", is_flag=True, help="Save no figure."),
    click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON."),
    click.option("--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]"),
)


@main.command()
def problems() -> None:
    """List the benchmark problems."""
    _runs().list_problems()


@main.command()
@click.argument("name", required=False)
def methods(name: str | None) -> None:
    """List the methods, or describe one and its settings."""
    _runs().list_methods(name)


@main.command()
@click.argument("file", type=_NEW_FILE, default="problem.toml")
def init(file: Path) -> None:
    """Write a starter problem file and its simulator."""
    from jaxrobust._cli.starter import write_starter

    problem, model = write_starter(file if file.suffix else file.with_suffix(".toml"))
    click.echo(f"Wrote {problem} and {model}. Edit them, then give the first to `jaxrobust solve`.")


@main.command()
@click.argument("file", type=_FILE)
@click.argument("values", nargs=-1, metavar="[NAME=VALUE]...")
def check(**options: Any) -> None:
    """Make one call, and show what the simulator is given and where each output comes from.

    Variables that are not given take their central values. The call is no part of a campaign.
    """
    _records().check(**options)


@main.command()
@click.argument("target", metavar="PROBLEM")
@_run
@_campaign
@_keep
@click.option("--workers", type=int, help="How many calls run at once.")
@click.option("--dask", metavar="ADDRESS", help="Send the calls to this Dask scheduler, or its scheduler file.")
@_shown
def solve(**options: Any) -> None:
    """Solve a benchmark or a problem file.

    PROBLEM is one of `jaxrobust problems`, or a problem file. A file's evaluations are kept in a campaign as they
    finish: the same command resumes it, and a higher --budget continues it. Limits, measures, formulas, ranges and
    the method may be edited in between; every call is kept.
    """
    _runs().solve(**options)


@main.command()
@click.argument("target", metavar="PROBLEM")
@click.option("--runs", type=int, default=50, show_default=True, help="How many independent runs.")
@_run
@click.option("--save", type=click.Path(file_okay=False, path_type=Path), help="A folder for every run's results.")
@_shown
def study(**options: Any) -> None:
    """Repeat a run over many seeds.

    PROBLEM is a benchmark, or a problem file whose simulator is written with jax.numpy.
    """
    _runs().study(**options)


@main.command()
@click.argument("targets", nargs=-1, required=True, metavar="PROBLEM...")
@click.option("-m", "--method", "names", multiple=True, required=True, help="Such as default, EGRO or EGRO.paper.")
@click.option("--runs", type=int, default=50, show_default=True, help="How many runs of each.")
@click.option("--budget", type=int, help="The most simulator calls.  [default: each problem's own]")
@click.option("--seed", type=int, default=0, help="The seed of the studies.")
@click.option("--target", type=float, help="The regret that counts as solved.")
@click.option("--save", type=click.Path(file_okay=False, path_type=Path), help="A folder from which it can resume.")
@click.option("--table", type=_NEW_FILE, help="Where to save the summary (.csv, .xlsx, .tex).")
@_shown
def compare(**options: Any) -> None:
    """Run several methods on several problems, with common seeds.

    Each PROBLEM is as for `study`. Give --method once for each method.
    """
    _runs().compare(**options)


@main.command()
@_stored
@click.option("-n", "--count", type=click.IntRange(1, 256), default=1, help="How many points to ask for.")
@_keep
@_run
def ask(**options: Any) -> None:
    """Print the next points to simulate, as CSV.

    Answer them with `tell`, or fill in the blank cells and `import` the file.
    """
    _records().ask(**options)


@main.command()
@_stored
@click.argument("values", nargs=-1, metavar="NAME=VALUE...")
@click.option("--call", type=int, help="The number of the call, as `ask` printed it.")
@click.option("--failed", metavar="CAUSE", help="The call gave no outputs, for this reason.")
def tell(**options: Any) -> None:
    """Record the outcome of one call.

    Give every output, and either --call or every variable. A point that was never asked costs no call.
    """
    _records().tell(**options)


@main.command()
@_stored
@click.option("--call", "calls", type=int, multiple=True, help="Only this call.  [default: every failed call]")
def retry(**options: Any) -> None:
    """Have failed calls made again, at no further cost."""
    _records().retry(**options)


@main.command()
@_stored
@click.option("--call", type=int, help="The call, which is then pending again.")
@click.option("--row", type=int, help="Or the row of `export`, for data that were never asked.")
def withdraw(**options: Any) -> None:
    """Take back a mistaken outcome. The campaign's history keeps it."""
    _records().withdraw(**options)


@main.command("import")
@_stored
@click.argument("table", type=_FILE)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file leaves it in doubt.")
@click.option("--force", is_flag=True, help="Accept values far outside the ranges.")
def import_(**options: Any) -> None:
    """Add the evaluations in a CSV or .xlsx file.

    They answer pending calls, or count as earlier data. Rows that the campaign already holds are passed over.
    """
    _records().import_table(**options)


@main.command()
@_stored
@click.argument("table", type=_NEW_FILE, required=False)
@click.option("--pending", is_flag=True, help="Write the calls that await an outcome instead.")
@click.option("--force", is_flag=True, help="Replace TABLE if it exists.")
def export(**options: Any) -> None:
    """Write the evaluations as CSV, to TABLE or the screen; as a workbook if TABLE ends with .xlsx."""
    _records().export(**options)


@main.command()
@_stored
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON.")
def status(**options: Any) -> None:
    """Show how far a campaign is, even while it runs."""
    _records().status(**options)


@main.command()
@_stored
@click.argument("values", nargs=-1, metavar="[NAME=VALUE]...")
@click.option("--budget", type=int, required=True, help="The most simulator calls, beside the campaign's.")
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def verify(**options: Any) -> None:
    """Check the recommended design, or that with the given changes, on the simulator itself.

    Its calls are stored, so the same command resumes. It exits with 4 if they contradict the answer.
    """
    _records().verify(**options)


@main.command()
@_stored
@click.option("-o", "--output", type=_NEW_FILE, help="The HTML file.  [default: beside the campaign]")
@click.option("--model", type=_NEW_FILE, help="Also save the fitted model, for rb.load_model.")
@click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
def report(**options: Any) -> None:
    """Print the answer so far and write an HTML report."""
    _records().report(**options)
