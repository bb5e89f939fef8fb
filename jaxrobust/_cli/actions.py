"""What each command does."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import numpy as np

import jaxrobust
from jaxrobust._analysis import design_vector
from jaxrobust._campaign import (
    Campaign,
    Observer,
    ProblemFile,
    Store,
    campaign_path,
    last_verification,
    method_names,
    read_problem_file,
    verify_campaign,
)
from jaxrobust._cli import summaries
from jaxrobust._files import Evaluation, evaluations, tables, text
from jaxrobust._runners import Result, check_simulator, checked_data, plain, printing
from jaxrobust._simulators import Command, NamedFunction
from jaxrobust._statement import Method, Problem, Status, Task, checks, forms, in_float64
from jaxrobust.methods import Composed, default_method


class Job(NamedTuple):
    """A problem with its settings: those on the command line, or else the file's."""

    name: Path
    problem: Task
    method: Method | None
    budget: int | None
    seed: int | None
    workers: int
    campaign: Path | None
    benchmark: Any


def _job(
    target: str | Path,
    campaign: Path | None = None,
    budget: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    settings: Sequence[str] = (),
) -> Job:
    path, benchmark = Path(target), None
    if path.is_file() or path.suffix.lower() == ".toml":
        if not path.is_file():
            raise FileNotFoundError(f"there is no problem file {path}; `jaxrobust init` writes one")
        stated, campaign = read_problem_file(path), campaign or campaign_path(path)
    else:
        benchmark = jaxrobust.problems.get(str(target))
        path, stated = Path(f"{benchmark.name}.toml"), ProblemFile(benchmark.problem, None, benchmark.budget, None, 1)
    chosen = stated.method if method is None else method_names.named_method(method)
    if settings:
        chosen = method_names.configured(
            chosen or default_method(stated.problem), method_names.parse_settings(settings)
        )
    if budget is None:
        budget = max(filter(None, (stated.budget, _stored_budget(campaign))), default=stated.budget)
    if budget is None:
        raise ValueError(f"{path} has no budget; add a line such as `budget = 50` at its top")
    seed = stated.seed if seed is None else seed
    return Job(path.with_suffix(""), stated.problem, chosen, budget, seed, stated.workers, campaign, benchmark)


def _stored_budget(campaign: Path | None) -> int | None:
    if campaign is None or not campaign.exists():
        return None
    with contextlib.closing(Store(campaign)) as store:
        return store.settings().get("budget")


def _drive(job: Job, keep_results: bool = False) -> Campaign:
    return Campaign(
        job.problem, job.campaign, budget=job.budget, seed=job.seed, method=job.method, keep_results=keep_results
    )


def _visit(file: Path, campaign: Path | None, create: bool = False) -> Observer:
    """The campaign with the settings that it has, whatever options it was started with."""
    job = _job(file, campaign, budget=_stored_budget(campaign or campaign_path(file)))
    assert job.campaign is not None
    if _stored_budget(job.campaign):
        return Observer(job.problem, job.campaign)
    if not create:
        raise FileNotFoundError(f"there is no campaign {job.campaign} yet; start one with solve, ask or import")
    return Observer(job.problem, job.campaign, budget=job.budget, seed=job.seed, method=job.method)


def _note(message: str) -> None:
    click.echo(message, err=True)


def list_problems() -> None:
    rows = [("name", "kind", "inputs", "budget", "")]
    for benchmark in map(jaxrobust.problems.get, jaxrobust.problems.names()):
        problem = benchmark.problem
        size = problem.space.point_size
        rows.append((benchmark.name, problem.kind, str(size), str(benchmark.budget), benchmark.description))
    click.echo(printing.columns(rows))


def list_methods(name: str | None) -> None:
    if name is None:
        rows = [("name", "solves", "")]
        for known, kind in method_names.catalogue().items():
            rows.append((known, ", ".join(kind.kinds), (inspect.getdoc(kind) or "").partition("\n")[0]))
        click.echo(printing.columns(rows))
        return
    method = method_names.named_method(name)
    click.echo(f"{inspect.getdoc(method)}\n\nSettings and their defaults (None is settled from the problem):")
    values = ((field.name, getattr(method, field.name)) for field in dataclasses.fields(method))
    click.echo(printing.columns([(f"  {key}", getattr(value, "__name__", repr(value))) for key, value in values]))


def _figure_path(figure: Path | None, no_figure: bool, default: str) -> Path | None:
    """Checked before the run, which may be long."""
    path = None if no_figure else figure or Path(default)
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
        raise ValueError(f"the figure's name must end with .png, .svg or .pdf, got {path}")
    if path and not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    return path


def _show(job: Job, result: Result, figure: Path | None, as_json: bool) -> None:
    truth = summaries.truth(job.benchmark, result) if job.benchmark else {}
    if as_json:
        click.echo(json.dumps(summaries.as_data(result) | truth, indent=2))
    else:
        click.echo(
            "\n".join([repr(result), *(f"{key:<13}{value:.6g}" for key, value in truth.items() if value is not None)])
        )
    if figure:
        from jaxrobust._report import overview

        cheap = summaries.cheap_simulator(job.benchmark) if job.benchmark else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            overview(result, cheap, job.benchmark and job.benchmark.optimum).savefig(figure, dpi=130)
        _note(f"Saved {figure}")


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[tuple[Any, int]]:
    """The executor of a Dask scheduler, and how many threads its workers have."""
    if address is None:
        yield None, 1
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--dask needs Dask: install jaxrobust with its `dask` extra") from None
    with Client(scheduler_file=address) if Path(address).is_file() else Client(address) as client:
        yield client.get_executor(), min(sum(client.nthreads().values()), 256)


def solve(
    workers: int | None,
    dask: str | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    progress: bool | None,
    keep_results: bool,
    **stated: Any,
) -> None:
    job = _job(**stated)
    figure = _figure_path(figure, no_figure, f"{job.name}.png")
    if job.problem.simulator is None:
        raise ValueError(
            f"{stated['target']} names no [simulator]; add one, or run its calls by hand with ask and tell"
        )
    if isinstance(job.problem.simulator, NamedFunction):
        job.problem.simulator.load()
    with _drive(job, keep_results) as campaign, _cluster(dask) as (executor, threads):
        if kept := campaign._store.tally()[1]:
            _note(f"Resuming {job.campaign}, with {kept} successful call(s).")
        if workers is None:
            workers = job.workers if job.workers != 1 else max(threads, 1)
        shown = sys.stderr.isatty() if progress is None else progress
        result = campaign.run(workers=workers, executor=executor, progress=shown)
    _show(job, result, figure, as_json)


def study(
    runs: int,
    save: Path | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    progress: bool | None,
    **stated: Any,
) -> None:
    job = _job(**stated)
    figure = _figure_path(figure, no_figure, f"{job.name}-study.png")
    if not (job.benchmark or isinstance(job.problem.simulator, NamedFunction)):
        raise ValueError("a study compiles the simulator, so it needs a Python function written with jax.numpy")
    assert job.budget is not None
    result = jaxrobust.study(
        job.problem, runs, job.budget, seed=job.seed or 0, method=job.method, progress=progress, save=save
    )
    _show(job, result, figure, as_json)


def compare(
    targets: Sequence[str],
    names: Sequence[str],
    budget: int | None,
    table: Path | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    **options: Any,
) -> None:
    jobs = {target: _job(target, budget=budget) for target in targets}
    methods = {name: None if name == "default" else method_names.named_method(name) for name in names}
    figure, budgets = _figure_path(figure, no_figure, "comparison.png"), {k: job.budget or 0 for k, job in jobs.items()}
    if table and not table.parent.is_dir():
        raise FileNotFoundError(f"cannot write {table}: there is no folder {table.parent}")
    found = jaxrobust.compare(
        {k: job.benchmark or job.problem for k, job in jobs.items()}, methods, budget=budgets, **options
    )
    click.echo(summaries.comparison(found, as_json))
    if table:
        found.write(table)
    if figure:
        from jaxrobust._report import panels

        panels(found).savefig(figure, dpi=130)
    for path in filter(None, (table, figure)):
        _note(f"Saved {path}")


def ask(file: Path, count: int, keep_results: bool, **stated: Any) -> None:
    rows: list[Evaluation] = []
    with _drive(_job(file, **stated), keep_results) as campaign:
        while len(rows) < count and (point := campaign.ask()) is not None:
            rows.append(Evaluation(campaign._store.issued(), point, None, None))
        click.echo(tables.format_table(evaluations.tabulated(campaign._problem, rows)), nl=False)
        if len(rows) < count:
            stop = Status[campaign._store.asks(after=campaign._store.steps() - 1)[0].status]
            _note(f"No more points for now; {stop}")
    if not rows:
        raise click.exceptions.Exit(3)


def _assignments(values: Sequence[str], names: Sequence[str], problem: Task) -> dict[str, float]:
    parts = dict(zip(problem.variable_names, problem.columns, strict=True))
    known, given = {text.fold(name): name for name in names}, dict[str, float]()
    for assignment in values:
        name, equals, value = (
            assignment.partition("=")
            if text.fold(assignment.partition("=")[0]) in known
            else assignment.rpartition("=")
        )
        if not equals:
            raise ValueError(f"expected NAME=VALUE, such as {names[-1]}=1.5, got {assignment!r}")
        if text.fold(name) not in known:
            raise ValueError(f"{name!r} is not a variable or an output; {text.suggestion(name, names)}")
        if known[text.fold(name)] in given:
            raise ValueError(f"{name!r} is given twice")
        part = parts.get(name := known[text.fold(name)])
        given[name] = forms.number_of(part, value, name) if getattr(part, "labels", ()) else text.lone_number(value)
    return given


def tell(file: Path, campaign: Path | None, values: Sequence[str], call: int | None, failed: str | None) -> None:
    with _visit(file, campaign, create=True) as observer:
        variables, outputs = observer._problem.variable_names, observer._problem.value_names
        given = _assignments(values, [*variables, *outputs], observer._problem)
        if failed is not None and any(name in given for name in outputs):
            raise ValueError("a failed call has no outputs; give either them or --failed")
        asked = {} if call is None else dict(zip(variables, observer._pending_call(call), strict=True))
        given = asked | given
        if missing := [name for name in (*variables, *(outputs if failed is None else ())) if name not in given]:
            remedy = "; to answer a call that was asked, give --call" if missing[0] in variables else ""
            raise ValueError(f"there is no value for {', '.join(missing)}{remedy}")
        numbers = np.array([given[name] for name in outputs]) if failed is None else None
        if numbers is not None and observer._problem.width > observer._problem.outputs:
            numbers = tuple(np.split(numbers, [observer._problem.outputs]))  # type: ignore[assignment]
        before, point = observer.pending, np.array([given[name] for name in variables])
        low, high = observer._ends
        for i in np.flatnonzero((low < high) & (np.abs(point - (low + high) / 2) > 1.5 * (high - low))):
            raise ValueError(
                f"{variables[i]} = {point[i]:g} is far outside {low[i]:g} to {high[i]:g}; import --force accepts it"
            )
        observer.tell(point, numbers, error=failed, call=call)
        answered = sorted(before.keys() - observer.pending.keys())
        click.echo(f"Recorded call {call or answered[0]}." if answered else "Recorded as data, at no cost in calls.")


def import_table(file: Path, campaign: Path | None, table: Path, decimal: str | None, force: bool) -> None:
    with _visit(file, campaign, create=True) as observer:
        problem, most = observer._problem, evaluations.MAX_ROWS
        if isinstance(observer._method, Composed):
            most = checks.MAX_KRIGING_ROWS + len(observer.evaluations.points) + 200
        reader = problem.simulator.outputs if isinstance(problem.simulator, Command) else None
        names = [name for name in reader.names if name not in problem.value_names] if reader else []
        rows = evaluations.read_rows(table, problem, decimal, float(force), names, most)
        if reader and names and len(names) == len(reader.names):  # the outputs may be those of other formulas
            rows = [
                evaluations.evaluation(
                    row.call, row.point, reader.computed(row.readings, row.point), None, row.readings
                )
                if row.readings and len(row.readings) == len(names)
                else row
                for row in rows
            ]
        before = len(observer.pending)
        new = observer._add(rows, imported=True)
        answered = before - len(observer.pending)
        click.echo(
            f"Read {len(rows)} evaluation(s): {answered} answered calls, {new - answered} are new data, "
            f"{len(rows) - new} were known."
        )


def export(file: Path, campaign: Path | None, table: Path | None, pending: bool, force: bool) -> None:
    if table and table.is_file() and not force:
        raise FileExistsError(f"{table} exists already; give --force to replace it")
    with _visit(file, campaign) as observer:
        waiting = [Evaluation(call, point, None, None) for call, point in observer.pending.items()]
        content = evaluations.tabulated(observer._problem, waiting if pending else observer._store.evaluations())
    if table is None:
        click.echo(tables.format_table(content), nl=False)
    else:
        evaluations.save_table(table, content)


def status(file: Path, campaign: Path | None, as_json: bool) -> None:
    with _visit(file, campaign) as observer:
        state = summaries.progress(observer._store, observer._problem)
    click.echo(json.dumps(state, indent=2) if as_json else summaries.progress_text(state))


def report(file: Path, campaign: Path | None, output: Path | None, model: Path | None, as_json: bool) -> None:
    from jaxrobust._report import Record, write_report

    with _visit(file, campaign) as observer:
        result, record = observer.result(), Record(last_verification(observer._store), observer._store.history())
    click.echo(json.dumps(summaries.as_data(result), indent=2) if as_json else repr(result))
    output = output or (campaign or file).with_suffix(".html")
    write_report(output, result, file.stem, record)
    _note(f"Saved {output}")
    if model:
        if result.model is None:
            raise ValueError("this campaign's method fits no model, so there is none to save")
        jaxrobust.save_model(model, result.model)
        _note(f"Saved {model}")


def _driver(file: Path, campaign: Path | None) -> Campaign:
    """As `_visit`, for what must not happen while a run goes on."""
    with _visit(file, campaign) as observer:
        return Campaign(observer._problem, observer._path)


def retry(file: Path, campaign: Path | None, calls: Sequence[int]) -> None:
    with _driver(file, campaign) as driver:
        again = ", ".join(map(str, driver.retry(*calls)))
    click.echo(f"Pending again, for the next solve: {again}." if again else "No call has failed.")


def withdraw(file: Path, campaign: Path | None, call: int | None, row: int | None) -> None:
    with _driver(file, campaign) as driver:
        driver.withdraw(call, row=row)
    click.echo(f"Call {call} is pending again." if call else f"Withdrew row {row}.")


def _simulated(file: Path, problem: Task) -> None:
    if problem.simulator is None:
        raise ValueError(f"{file} names no [simulator]")
    check_simulator(problem)


def check(file: Path, values: Sequence[str]) -> None:
    problem = read_problem_file(file).problem
    _simulated(file, problem)
    space, given = problem.space, _assignments(values, problem.variable_names, problem)
    with in_float64():
        centre = np.asarray(jax.jit(space.point)(np.full(space.design_size, 0.5), np.full(space.scenario_size, 0.5)))
    point = np.array([given.get(name, value) for name, value in zip(problem.variable_names, centre, strict=True)])
    checked_data(problem, (point[None], np.zeros((1, problem.width))))
    for line in summaries.trial(problem, point):
        click.echo(line)


def verify(file: Path, campaign: Path | None, budget: int, values: Sequence[str], as_json: bool) -> None:
    with _visit(file, campaign) as observer:
        problem = observer._problem
        if not isinstance(problem, Problem):
            raise ValueError("verify checks a design, and a failure probability has none; raise the budget instead")
        _simulated(file, problem)
        names, result = problem.variable_names[: problem.space.split], observer.result()
        given = dict(zip(names, plain(result).x, strict=True)) | _assignments(
            values, names, problem.replace(perturbation=None)
        )
        if not np.isfinite([*given.values(), result.value]).all():
            raise ValueError("the campaign has no design yet; solve it first")
        found = verify_campaign(observer._store, problem, result, design_vector(problem, list(given.values())), budget)
    click.echo(json.dumps(summaries.audit_data(found), indent=2) if as_json else summaries.audit_text(found))
    if found.verdict == "contradicted":
        raise click.exceptions.Exit(4)
