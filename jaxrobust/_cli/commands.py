"""The options and the help of the `jaxrobust` command.

Each command imports its own module only when it runs, so that `--help` and `init` do not wait for JAX.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxrobust
from jaxrobust._cli.group import Group

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)

_Command = Callable[..., None]
_Decorator = Callable[[_Command], _Command]


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxrobust.__version__, prog_name="jaxrobust")
@click.option("--traceback", is_flag=True, help="Show where an error came from.")
def main(traceback: bool) -> None:
    """Optimization under uncertainty for costly simulators.

    Try `jaxrobust solve absorber`, or start your own problem with `jaxrobust init`.
    """


def _options(*options: _Decorator) -> _Decorator:
    """Combine options that several commands share into one decorator."""

    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_campaign_option = click.option(
    "--campaign", type=_NEW_FILE, help="The campaign file.  [default: beside the problem file]"
)
_file_and_campaign = _options(click.argument("file", type=_FILE), _campaign_option)
_keep_results_option = click.option(
    "--keep-results", is_flag=True, help="Keep the calls so far although the simulator has changed."
)
_run_options = _options(
    click.option("--budget", type=int, help="The most simulator calls."),
    click.option("--seed", type=int, help="The seed of the run."),
    click.option(
        "--method",
        help="One of `jaxrobust methods`, or a preset such as EGRO.paper.  [default: chosen from the problem]",
    ),
    click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="A setting of the method."),
)
_tolerance_option = click.option(
    "--tolerance", type=float, help="Stop once the answer is settled to this share of its value; 0 uses every call."
)
_output_options = _options(
    click.option("--figure", type=_NEW_FILE, help="Where to save the figure (.png, .svg, .pdf)."),
    click.option("--no-figure", is_flag=True, help="Save no figure."),
    click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON."),
    click.option("--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]"),
)


@main.command()
def problems() -> None:
    """List the benchmark problems."""
    from jaxrobust._cli import listing

    listing.list_problems()


@main.command()
@click.argument("name", required=False)
def methods(name: str | None) -> None:
    """List the methods, or describe one and its settings."""
    from jaxrobust._cli import listing

    if name is None:
        listing.list_methods()
    else:
        listing.describe_method(name)


@main.command()
@click.argument("file", type=_NEW_FILE, default="problem.toml")
def init(file: Path) -> None:
    """Write a starter problem file and its simulator."""
    from jaxrobust._cli.starter import write_starter

    if not file.suffix:
        file = file.with_suffix(".toml")
    simulator = write_starter(file)
    click.echo(f"Wrote {file} and {simulator}. Edit them, then give the first to `jaxrobust solve`.")


@main.command()
@click.argument("file", type=_FILE)
@click.argument("values", nargs=-1, metavar="[NAME=VALUE]...")
def check(**options: Any) -> None:
    """Make one call, and show what the simulator is given and where each output comes from.

    Variables that are not given take their central values. The call is no part of a campaign.
    """
    from jaxrobust._cli import checking

    checking.check(**options)


@main.command()
@click.argument("target", metavar="PROBLEM")
@_run_options
@_tolerance_option
@_campaign_option
@_keep_results_option
@click.option("--workers", type=int, help="How many calls run at once.")
@click.option(
    "--processes/--no-processes",
    default=None,
    help="Run a Python simulator in processes, not threads.  [default: for a problem file with several workers]",
)
@click.option("--dask", metavar="ADDRESS", help="Send the calls to this Dask scheduler, or its scheduler file.")
@_output_options
def solve(**options: Any) -> None:
    """Solve a benchmark or a problem file.

    PROBLEM is one of `jaxrobust problems`, or a problem file. A file's evaluations are kept in a campaign as they
    finish: the same command resumes it, and a higher --budget continues it. Limits, measures, formulas, ranges and
    the method may be edited in between; every call is kept.
    """
    from jaxrobust._cli import runs

    runs.solve(**options)


@main.command()
@click.argument("target", metavar="PROBLEM")
@click.option("--runs", type=int, default=50, show_default=True, help="How many independent runs.")
@_run_options
@click.option("--save", type=click.Path(file_okay=False, path_type=Path), help="A folder for every run's results.")
@_output_options
def study(**options: Any) -> None:
    """Repeat a run over many seeds.

    PROBLEM is a benchmark, or a problem file whose simulator is written with jax.numpy.
    """
    from jaxrobust._cli import runs

    runs.study(**options)


@main.command()
@click.argument("targets", nargs=-1, required=True, metavar="PROBLEM...")
@click.option("-m", "--method", "names", multiple=True, required=True, help="Such as default, EGRO or EGRO.paper.")
@click.option("--runs", type=int, default=50, show_default=True, help="How many runs of each.")
@click.option("--budget", type=int, help="The most simulator calls.  [default: each problem's own]")
@click.option("--seed", type=int, default=0, help="The seed of the studies.")
@click.option("--target", type=float, help="The regret that counts as solved.")
@click.option("--save", type=click.Path(file_okay=False, path_type=Path), help="A folder from which it can resume.")
@click.option("--table", type=_NEW_FILE, help="Where to save the summary (.csv, .xlsx, .tex).")
@_output_options
def compare(**options: Any) -> None:
    """Run several methods on several problems, with common seeds.

    Each PROBLEM is as for `study`. Give --method once for each method.
    """
    from jaxrobust._cli import runs

    runs.compare(**options)


@main.command()
@_file_and_campaign
@click.option("-n", "--count", type=click.IntRange(1, 256), default=1, help="How many points to ask for.")
@_keep_results_option
@_run_options
@_tolerance_option
def ask(**options: Any) -> None:
    """Print the next points to simulate, as CSV.

    Answer them with `tell`, or fill in the blank cells and `import` the file.
    """
    from jaxrobust._cli import records

    records.ask(**options)


@main.command()
@_file_and_campaign
@click.argument("values", nargs=-1, metavar="NAME=VALUE...")
@click.option("--call", type=int, help="The number of the call, as `ask` printed it.")
@click.option("--missing", multiple=True, metavar="NAME", help="The call lacks this output, and the others count.")
@click.option("--failed", metavar="CAUSE", help="The call gave no outputs, for this reason.")
def tell(**options: Any) -> None:
    """Record the outcome of one call.

    Give every output that is not --missing, and either --call or every variable.
    A point that was never asked costs no call.
    Write an array as T=[1,2.5,3], or as T=@FILE for a file with a number on each line.
    """
    from jaxrobust._cli import records

    records.tell(**options)


@main.command()
@_file_and_campaign
@click.option("--call", "calls", type=int, multiple=True, help="Only this call.  [default: every failed call]")
def retry(**options: Any) -> None:
    """Have failed calls made again, at no further cost."""
    from jaxrobust._cli import records

    records.retry(**options)


@main.command()
@_file_and_campaign
@click.option("--call", type=int, help="The call, which is then pending again.")
@click.option("--row", type=int, help="Or the row of `export`, for data that were never asked.")
def withdraw(**options: Any) -> None:
    """Take back a mistaken outcome. The campaign's history keeps it."""
    from jaxrobust._cli import records

    records.withdraw(**options)


@main.command("import")
@_file_and_campaign
@click.argument("table", type=_FILE)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file leaves it in doubt.")
@click.option("--force", is_flag=True, help="Accept values far outside the ranges.")
def import_(**options: Any) -> None:
    """Add the evaluations in a CSV or .xlsx file.

    They answer pending calls, or count as earlier data. Rows that the campaign already holds are passed over.
    """
    from jaxrobust._cli import records

    records.import_table(**options)


@main.command()
@_file_and_campaign
@click.argument("table", type=_NEW_FILE, required=False)
@click.option("--pending", is_flag=True, help="Write the calls that await an outcome instead.")
@click.option("--force", is_flag=True, help="Replace TABLE if it exists.")
def export(**options: Any) -> None:
    """Write the evaluations as CSV, to TABLE or the screen; as a workbook if TABLE ends with .xlsx."""
    from jaxrobust._cli import looking

    looking.export(**options)


@main.command()
@_file_and_campaign
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON.")
def status(**options: Any) -> None:
    """Show how far a campaign is, even while it runs. This changes nothing."""
    from jaxrobust._cli import looking

    looking.status(**options)


@main.command()
@_file_and_campaign
@click.argument("values", nargs=-1, metavar="[NAME=VALUE]...")
@click.option("--budget", type=int, required=True, help="The most simulator calls, beside the campaign's.")
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def verify(**options: Any) -> None:
    """Check the recommended design, or that with the given changes, on the simulator itself.

    Its calls are stored, so the same command resumes. It exits with 4 if they contradict the answer.
    """
    from jaxrobust._cli import checking

    checking.verify(**options)


@main.command()
@_file_and_campaign
@click.option("-o", "--output", type=_NEW_FILE, help="The HTML file.  [default: beside the campaign]")
@click.option("--model", type=_NEW_FILE, help="Also save the fitted model, for rb.load_model.")
@click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
def report(**options: Any) -> None:
    """Print the answer so far and write an HTML report."""
    from jaxrobust._cli import looking

    looking.report(**options)
